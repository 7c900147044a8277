"""The adjusted t of a fit with `sigma_t`, which also shows whether each point's shift was found."""

import math
from dataclasses import replace

from .._arrays import Array, is_on_gpu
from .._batch.rows import Rows
from .._engine.status import Status
from .._solve.answers import Answers
from .._solve.solver import Solver, Trials
from .values import marks_at, values_at

# The steps of each later try. The first is enough unless the curve turns within a point's error.
MORE_STEPS = (6, 30)


def check_points_are_alone(solver: Solver) -> None:
    """Raise if the model's value at one point depends on the t of another."""
    xp, index = solver.xp, solver.posed.index[:1]
    if not index.shape[0]:
        return
    if not is_on_gpu(solver.batch.start.array):  # where one call is cheaper than compiling it
        solver = solver.with_options(solver.options._replace(jit=False))
    else:
        solver = solver.with_options(solver.options)
        solver.compiled = True
    function = replace(solver.term, gives="coupling").differentiable(solver.posed)
    start = Rows(solver.batch, index).scales.start
    if not xp.none_marked(values_at(solver, function, index, start)[0, :] > 0):
        raise ValueError(
            "sigma_t needs a model that treats each point alone, but this one's value at a point "
            "changes with the t of others, as under t - t[0], a mean, a convolution or an ODE"
        )


def with_fitted_t(solver: Solver, answers: Answers) -> Answers:
    """Add `t_fitted`. Fit again, with more steps, the curves in which a shift was not found."""
    xp, (index,) = solver.xp, solver.xp.nonzero(solver.xp.isfinite(answers.cost))
    answers, lost = located(solver, answers, index)
    # A fit may also have stalled on the rough shifts of its way.
    lost = lost | xp.take(answers.has(Status.STALLED), index)
    for steps in (steps for steps in MORE_STEPS if steps > solver.term.t_steps):
        if not (index := xp.take(index, xp.nonzero(lost)[0])).shape[0] or solver.stopped:
            return answers
        solver.posed = solver.posed.with_term(t_steps=steps)
        again = solver.quiet().solve(Trials(index, xp.take(answers.x, index, axis=0)))
        answers, lost = located(solver, answers.put(xp, index, again, index >= 0), index)
        lost = lost | again.has(Status.STALLED)
    return answers.stalled(xp, marks_at(solver, index, lost))


def located(solver: Solver, answers: Answers, index: Array) -> tuple[Answers, Array]:
    """Write these problems' `t_fitted`, and mark the successes in which a shift was not found."""
    xp, posed, k = solver.xp, solver.posed, index.shape[0]
    core, size, fitted = posed.curves.arrays["sigma_t"].core, solver.batch.size, answers.t_fitted
    is_kept, lost = solver.problem.term.keep_fun, index < 0  # type: ignore[attr-defined]
    if is_kept and fitted is None and (k < size or not k):
        fitted = xp.reshape(xp.full((size * math.prod(core),), math.nan), (size, *core))
    if k:
        function = replace(solver.term, gives="t").differentiable(posed)
        t = values_at(solver, function, index, xp.take(answers.x, index, axis=0))
        lost = xp.any(t == math.inf, axis=-1)
        t = xp.reshape(
            t if xp.none_marked(lost) else xp.where(xp.isinf(t), math.nan, t), (k, *core)
        )
        fitted = None if not is_kept else t if k == size else xp.put_rows(fitted, index, t)
    return answers._replace(t_fitted=fitted), lost & xp.take(answers.success, index)
