"""Going on by values, where derivatives have left a minimum in doubt.

They fail at a corner, a wall or a stair, and in noise. If the probes show one of those, a simplex
goes on from the answer, and either finds lower ground or shows that there is none. A stall at a
smooth point is left as it is, because a simplex would see less there than the gradient did.
"""

import math

from ..._arrays import Array, Backend, EpsPower
from ..._engine.status import Status
from ..._problem.constraints import as_list
from ..._problem.methods import resolve_method
from ..._solve.answers import Answers
from ..._solve.solver import OUTSIDE_DOMAIN, Solver, Trials
from ...methods import BFGS, LBFGS, SQP, Method
from ...methods._nelder_mead import Continuation, NelderMead
from .doubts import suspects, without_slope
from .probes import MOST_ALONG, Probes

# Beyond this many variables a simplex that finds nothing is too weak a proof, and too costly.
# Empirical: examples/benchmarks/rough.py.
_MOST_VARIABLES = 20
_SLIGHT = EpsPower(0.5)  # of the cost: a gain that is no reason to give up an answer
# A corner or a wall is found to this share of x, at a quarter less than a simplex's usual cost.
_XTOL = EpsPower(0.3)


def with_values(solver: Solver, answers: Answers) -> Answers:
    """Let a simplex finish the problems that have ended where their function is not smooth."""
    xp, term, n = solver.xp, solver.term, solver.batch.n
    if isinstance(term.method, NelderMead):
        return _with_gradients(solver, answers, solver.posed.index) if term.covariance else answers
    method = resolve_method(term.method, n, term.constraints)
    is_usual = isinstance(method, BFGS | LBFGS | SQP) and not as_list(term.constraints)
    if solver.stopped or solver.blames_jac:
        return answers
    is_suspect = suspects(solver, answers) & is_usual
    doubted = None if term.is_model else without_slope(solver, answers)  # `with_stairs` has those
    if doubted is None and xp.none_marked(is_suspect):
        return answers
    if method._prepare(solver.batch)._subspace(solver.batch) is not None:
        return answers
    is_suspect = is_suspect & (n <= _MOST_VARIABLES)
    everywhere = xp.broadcast_to((is_suspect & ~answers.success)[:, None], answers.x.shape)
    doubted = everywhere if doubted is None else doubted | everywhere
    if (limit := solver.options.maxfev) is not None:  # which the probes must not pass either
        can_pay = answers.nfev + MOST_ALONG * (n + 1) <= limit
        is_suspect, doubted = is_suspect & can_pay, doubted & can_pay[:, None]

    probes = Probes(solver, answers)
    is_rough = probes.is_rough(is_suspect)
    if n > _MOST_VARIABLES or not is_usual:  # no simplex follows, so one line is enough
        on_stairs = probes.along(doubted).has_stairs
        return answers._replace(nfev=answers.nfev + probes.nfev).stalled(xp, on_stairs)
    for j in range(n):
        variable = doubted & ~is_rough[:, None] & (xp.arange(0, n) == j)
        line = probes.along(variable)
        # A floor between two corners, as a median's is, has no curvature to prove it a minimum.
        is_rough = is_rough | line.has_stairs | (line.is_floor & solver.has_corners)
    answers = answers._replace(nfev=answers.nfev + probes.nfev)
    (index,) = xp.nonzero(is_rough)
    return _continued(solver, answers, index) if index.shape[0] else answers


def _by(solver: Solver, method: Method) -> Solver:
    """Return a solver of the same problems by another method."""
    other = solver.quiet()
    other.posed, other.doubts_slopes = other.posed.with_term(method=method), False
    return other


def _continued(solver: Solver, answers: Answers, index: Array) -> Answers:
    """Run a simplex from these problems' answers, and keep what it has found or confirmed."""
    xp, old = solver.xp, answers.take(solver.xp, index)
    columns = [xp.real_numbers(a)[:, None] for a in (answers.cost, answers.nit, answers.nfev)]
    earlier = xp.reshape(xp.concat([answers.x, *columns], axis=1), (*solver.batch.shape, -1))
    simplex = _by(solver, Continuation(earlier=earlier))
    if solver.options.xtol is None:
        simplex = simplex.with_options(solver.options._replace(xtol=_XTOL(xp)))
    new = simplex.solve(Trials(index), tolerated=OUTSIDE_DOMAIN)
    solver.stopped = simplex.stopped
    is_lower = new.cost < old.cost - _SLIGHT(xp) * xp.abs(old.cost)
    taken = is_lower | (~old.success & (new.success | new.has(Status.MAXFEV, Status.STOPPED)))
    is_same = xp.all(new.x == old.x, axis=-1)
    new = new._replace(
        nfev=xp.maximum(new.nfev - old.nfev, 0 * new.nfev),  # as its count went on from that
        grad=xp.choose(is_same, old.grad, new.grad),
        optimality=xp.where(is_same, old.optimality, new.optimality),
        history_fun=_joined(xp, old.history_fun, new.history_fun),
        history_gnorm=_joined(xp, old.history_gnorm, new.history_gnorm),
    )
    answers = answers.put(xp, index, new, taken)
    return _with_gradients(solver, answers, index) if solver.term.covariance else answers


def _joined(xp: Backend, old: Array, new: Array) -> Array:
    """Return a history whose entries are the earlier solve's, as far as that has any."""
    if old is None or new is None:
        return old
    room = xp.full((old.shape[0], max(0, new.shape[1] - old.shape[1])), math.nan)
    old = xp.concat([old, room], axis=1)[:, : new.shape[1]]
    return xp.where(xp.isnan(old), new, old)


def _with_gradients(solver: Solver, answers: Answers, index: Array) -> Answers:
    """Add the gradients at these answers, which their errors need and a simplex never takes."""
    xp = solver.xp
    there = _by(solver, LBFGS()).evaluate(index, xp.take(answers.x, index, axis=0))
    slopes = there._replace(status=None, cost=None, nit=None)
    return answers.put(xp, index, slopes, xp.isfinite(there.cost))
