"""Testing, at every answer, that the derivatives of a trace are the slopes of its function.

Through a comparison, a rounding, a table or an integrator's held steps they may be anything: a
root by bisection has a derivative of zero. So each problem is moved a little both ways, and the
change in its cost is compared with what the gradients at the ends predict. One that fails is solved
again by differences. A function whose graph proves that it has no jumps is never tested.
The caller's own derivatives are tested only after a stall, so that the message can name them.
"""

from typing import NamedTuple

from .._arrays import Array, Backend, EpsPower, one_pass, sliced
from .._batch.rows import Rows
from .._batch.scales import Scales
from .._calls.derivatives import CENTRAL_STEP
from .._certify.noise import generic_pattern
from .._engine.status import Status
from .._solve.answers import Answers
from .._solve.solver import OUTSIDE_DOMAIN, Solver, Trials
from ..methods._nelder_mead import NelderMead
from .rough.doubts import ended_finite

# A fit is moved by a tenth of its errors, over which no valley bends; and if it fails, by the
# whole, over which the corners of a table average out. A wrong derivative fails both.
_SHARES_OF_ERROR = (0.1, 1.0)
# It passes if its curvature is right to this share, and its minimum to this share of an error.
_CURVATURE, _PLACE = 0.1, 0.05
_SAME_FIT = 0.2  # of an error, by which the values and errors of two routes may differ
# Any other function is moved by these shares of x's scale: in all variables, and in those that have
# no slope at all, which must go far enough to meet a step.
_NEARBY, _TO_A_STEP = 1e-3, 0.1
_ROUNDING, _INTEGRATED = EpsPower(1, 64), 1e-7  # of a value's terms; ten of a step's tolerance
_RIDGE = EpsPower(0.5)  # so that correlations which round to one still have a factor
_ENDED = (Status.CONVERGED, Status.ROUNDING, Status.STALLED, Status.UNBOUNDED)


class _Move(NamedTuple):
    """The change in the cost over a step, and the slopes along that step at its two ends."""

    change: Array
    first: Array
    last: Array


def with_tested_slopes(solver: Solver, answers: Answers) -> Answers:
    """Solve again by differences the problems whose derivatives are contradicted."""
    xp, index = solver.xp, contradicted(solver, answers)
    if index is None:
        return answers
    solver.doubts_slopes, old = True, answers.take(xp, index)
    scales, x = Rows(solver.batch, index).scales, xp.real_numbers(old.x)
    # A variable with no slope drifts by rounding, and from zero would take that as its size.
    x = xp.where(xp.abs(x - scales.start) < _NEARBY * scales.typical, scales.start, x)
    start = xp.choose(old.has(Status.UNBOUNDED), scales.start, x)
    new = solver.quiet().solve(Trials(index, start), tolerated=OUTSIDE_DOMAIN)
    # Differences do not see a stair either. The lowest is a true minimum; but in a fit it gives no
    # errors to its variables, and too small ones to the rest.
    is_on_a_stair = _is_on_a_stair(solver, new, index, or_lowest=solver.posed.fit is not None)
    is_unchecked = new.has(Status.NONFINITE)  # as at a wall, which differences cross
    differs = (is_on_a_stair | ~_agree(xp, old, new)) & ~is_unchecked
    solver.doubts_slopes = not xp.none_marked(differs)
    answers = answers.put(xp, index, old.stalled(xp, is_unchecked))
    return answers.put(xp, index, new.stalled(xp, is_on_a_stair), differs)


def with_tested_jac(solver: Solver, answers: Answers) -> Answers:
    """Note whether the caller's derivatives are why problems have stalled."""
    xp, options = solver.xp, solver.options
    if options.is_limited or xp.none_marked(is_stalled := answers.has(Status.STALLED)):
        return answers
    (index,) = xp.nonzero(is_stalled)
    solver.blames_jac = not xp.none_marked(
        _misses_its_slopes(solver, answers.take(xp, index), index)
    )
    spent = 2 * xp.integers(is_stalled)
    return answers._replace(nfev=answers.nfev + spent, njev=answers.njev + spent)


def _agree(xp: Backend, old: Answers, new: Answers) -> Array:
    """Mark the successful fits that differences have confirmed, as beside a corner they do."""
    if old.stderr is None:
        return old.success & False
    moves = xp.maximum(xp.abs(new.x - old.x), xp.abs(new.stderr - old.stderr))
    return old.success & xp.all(xp.isfinite(moves) & (moves <= _SAME_FIT * new.stderr), axis=-1)


def contradicted(solver: Solver, answers: Answers) -> Array | None:
    """Return the problems whose values contradict their derivatives, if there are any."""
    xp, options = solver.xp, solver.options
    if not solver.may_jump or isinstance(getattr(solver.term, "method", None), NelderMead):
        return None
    # Wrong slopes can use up our own limit on steps; one that the caller set is respected.
    statuses = (*_ENDED, Status.MAXITER) if options.maxiter is None else _ENDED
    (index,) = xp.nonzero(ended_finite(xp, answers.only("cost"), statuses))
    brief = answers.only("x", "cost", "grad", "cov")
    solver = solver if answers.x.dtype == xp.dtype else solver.in_double()
    if answers.cov is None:
        marks = (
            _falls_unforeseen(solver, brief.take(xp, index), index) if index.shape[0] else index < 0
        )
        index = xp.take(index, xp.nonzero(marks)[0])
    for share in () if answers.cov is None else _SHARES_OF_ERROR:
        if index.shape[0]:
            marks = _bends_unforeseen(solver, brief.take(xp, index), index, share)
            index = xp.take(index, xp.nonzero(marks)[0])
    return index if index.shape[0] else None


def _both_ways(solver: Solver, at: Answers, index: Array, step: Array) -> list[_Move]:
    """Evaluate the problems a step ahead of their answers and behind, as far as bounds allow."""
    return [
        _move(solver.xp, at, end) for end in _evaluated(solver, index, at.x + step, at.x - step)
    ]


def _evaluated(solver: Solver, index: Array, ahead: Array, behind: Array) -> list[Answers]:
    xp, k = solver.xp, index.shape[0]
    ends = solver.evaluate(xp.concat([index, index]), xp.concat([ahead, behind], axis=0))
    return [sliced(ends.only("x", "cost", "grad"), side) for side in (slice(k), slice(k, 2 * k))]


def _move(xp: Backend, at: Answers, end: Answers) -> _Move:
    taken = end.x - at.x
    slopes = (xp.sum(xp.where(taken == 0, 0.0, g * taken), axis=-1) for g in (at.grad, end.grad))
    return _Move(end.cost - at.cost, *slopes)


def _noise(solver: Solver) -> float:
    return max(_ROUNDING(solver.xp), _INTEGRATED * solver.integrates)


def _bends_unforeseen(solver: Solver, at: Answers, index: Array, share: float) -> Array:
    """Mark the fits whose costs miss the trapezoid of their gradients, over a share of an error."""
    points = _within_errors(solver.xp, at, Rows(solver.batch, index).scales, share)
    ahead, behind = _evaluated(solver, index, *points)
    return _misses_trapezoid(solver.xp, at, ahead, behind, share, _noise(solver))


@one_pass
def _within_errors(xp: Backend, at: Answers, scales: Scales, share: float) -> tuple[Array, Array]:
    errors, scale = xp.sqrt(xp.diagonal(at.cov)), scales.for_steps(at.x)
    is_known = xp.isfinite(errors)
    step = share * xp.where(is_known, errors * _mixed(xp, at.cov, is_known), _TO_A_STEP * scale)
    return at.x + step, at.x - step


@one_pass
def _misses_trapezoid(
    xp: Backend, at: Answers, first: Answers, second: Answers, share: float, rounding: float
) -> Array:
    errors, moves = xp.sqrt(xp.diagonal(at.cov)), [_move(xp, at, end) for end in (first, second)]
    ahead, behind = (move.change - (move.first + move.last) / 2 for move in moves)
    curvature = sum(xp.abs(move.last - move.first) for move in moves)  # 2 share^2 variances
    # A residual's terms are |x| / error deviations long, and the cost rounds as those do.
    terms = xp.largest(xp.ratio(at.x, errors)) * curvature / share**2
    noise = rounding * (at.cost + terms)
    misses_curvature = xp.abs(ahead + behind) > _CURVATURE / 2 * curvature + noise
    return misses_curvature | (xp.abs(ahead - behind) > _PLACE / share * curvature + noise)


def _mixed(xp: Backend, cov: Array, is_known: Array) -> Array:
    """Return a move of one standard error in all, as shares of each variable's own."""
    n, errors = cov.shape[1], xp.sqrt(xp.diagonal(cov))
    both = is_known[:, :, None] & is_known[:, None, :]
    correlations = xp.where(both, xp.ratio(cov, xp.outer(errors, errors)), 0.0)
    root = xp.algebra.cholesky_rows(xp, correlations + _RIDGE(xp) * xp.eye(n))
    pattern = generic_pattern(xp, n)
    return xp.ratio(xp.sum(root * pattern[:, None], axis=1), xp.sqrt(xp.sum(pattern * pattern)))


def _misses_its_slopes(solver: Solver, at: Answers, index: Array) -> Array:
    """Mark where, both ways over a short step, the change is not between the slopes at its ends.

    With a right gradient it is, corner or not.
    """
    xp, marks = solver.xp, index >= 0
    step, noise = (
        CENTRAL_STEP(xp) * _mixed_scale(solver, at, index),
        _noise(solver) * xp.abs(at.cost),
    )
    for change, first, last in _both_ways(solver, at, index, step):
        allowed = xp.abs(first - last) + _CURVATURE * xp.abs(first) + noise
        marks = marks & (xp.abs(change - (first + last) / 2) > allowed)
    return marks


def _falls_unforeseen(solver: Solver, at: Answers, index: Array) -> Array:
    """Mark the minima beside which the cost is lower than the slope at either end would make it.

    At a corner the slopes on its two sides differ, but the change still lies between them. A stall
    is marked too if the cost rises where its gradient says that it falls.
    """
    xp, marks = solver.xp, _is_on_a_stair(solver, at, index, or_lowest=True)
    if not xp.none_marked(is_stalled := at.has(Status.STALLED)):
        marks = marks | (is_stalled & _misses_its_slopes(solver, at, index))
    for move in _both_ways(solver, at, index, _NEARBY * _mixed_scale(solver, at, index)):
        least = 2 * xp.minimum(xp.minimum(move.first, move.last), 0.0)
        noise = _noise(solver) * (xp.abs(at.cost) + xp.abs(move.last) / _NEARBY)
        marks = marks | (move.change < least - noise)
    return marks


def _is_on_a_stair(solver: Solver, at: Answers, index: Array, *, or_lowest: bool) -> Array:
    """Mark the answers at which variables with no slope lower the cost, a little further off.

    With `or_lowest`, also those at which they raise it both ways, and still have no slope there.
    """
    xp, is_flat = solver.xp, at.grad == 0
    if at.cov is not None:
        is_flat = is_flat & ~xp.isfinite(xp.diagonal(at.cov))
    if xp.none_marked(is_flat):
        return index < 0
    step = xp.where(is_flat, _TO_A_STEP * _mixed_scale(solver, at, index), 0.0)
    ahead, behind = _both_ways(solver, at, index, step)
    least, noise = xp.minimum(ahead.change, behind.change), _noise(solver) * xp.abs(at.cost)
    is_lowest = (least > noise) & (ahead.last == 0) & (behind.last == 0)
    return (least < -noise) | (is_lowest & or_lowest)


def _mixed_scale(solver: Solver, at: Answers, index: Array) -> Array:
    scale = Rows(solver.batch, index).scales.for_steps(at.x)
    return generic_pattern(solver.xp, solver.batch.n) * scale
