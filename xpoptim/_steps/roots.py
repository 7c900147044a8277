"""What follows Newton's method where it has shown no root: a look at the values, and more starts.

A Jacobian does not show all the rounding in a function: not that of terms which cancel, as at a
double root, nor that of an inner solver. So the noise is measured beside the point. If that does
not explain the residuals, the problem starts again from a few other points.
"""

import copy
from itertools import pairwise

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.rows import Rows
from .._certify.noise import generic_pattern
from .._engine.status import Status
from .._solve.answers import Answers
from .._solve.solver import OUTSIDE_DOMAIN, Solver, Trials

# Samples on each side, which give three fourth differences, and their spacing over x's scale: wide
# enough to climb the stairs of float32 within a function, and too short to show any curve.
_SAMPLES, _SPACING = 7, EpsPower(0.4)
_DEVIATIONS = 4.0  # of the noise, that a root's residual may be
_ROUNDING = EpsPower(1, 16)  # of an equation's terms
# An equation must change, over `_FAR` of x's scale, by far more than its residual. Otherwise it is
# all noise, as sin(x) + 2 is at a huge x.
_FAR, _SMALL = 0.01, EpsPower(0.2)
# Further starts, in typical sizes from x0. The first leaves a point of symmetry; the others cross
# the nearest humps of the residuals.
_RESTARTS = (0.3, -2.0, 2.0, -10.0, 10.0)
_UNSOLVED = (Status.NO_ROOT, Status.STALLED)


def with_roots(solver: Solver, answers: Answers) -> Answers:
    """Confirm the roots that noise has hidden, and solve the other problems from other starts."""
    xp, options = solver.xp, solver.options
    # Newton's method gives no heading where a slope is not finite, which another start may mend.
    (index,) = xp.nonzero(answers.has(*_UNSOLVED, Status.NONFINITE))
    if not index.shape[0] or solver.stopped:
        return answers
    answers = answers.put(xp, index, _judged(solver, answers.take(xp, index), index))
    if options.is_limited or options.is_followed:
        return answers
    again = copy.copy(solver).quiet()
    # Central differences resolve a double root, and do not share a trace's blindness to steps.
    again.doubts_slopes = solver.term.jac is None and (solver.may_jump or not solver.compiled)
    signs = 1 - 2 * xp.real_numbers(xp.arange(0, solver.batch.n) % 3 == 1)
    pattern = signs * generic_pattern(xp, solver.batch.n)
    for move in (None, *_RESTARTS):
        is_steep = answers.has(Status.NONFINITE) & xp.isfinite(answers.cost)
        (index,) = xp.nonzero(answers.has(*_UNSOLVED) | is_steep)
        if not index.shape[0]:
            break
        scales = Rows(solver.batch, index).scales
        if move is None:  # from where it ended, and so on the scale that x has there
            start = xp.take(answers.x, index, axis=0)
        else:
            start = scales.start + move * pattern * scales.typical
        tried = again.solve(Trials(index, start), tolerated=OUTSIDE_DOMAIN)
        (places,) = xp.nonzero(tried.has(*_UNSOLVED))
        if places.shape[0]:
            judged = _judged(solver, tried.take(xp, places), xp.take(index, places))
            tried = tried.put(xp, places, judged)
        answers = answers.put(xp, index, tried, tried.success)
    return answers


def _judged(solver: Solver, at: Answers, index: Array) -> Answers:
    """Give ROUNDING to the points at which each equation is zero to within its noise.

    Each side has its own estimate, and the lesser counts, so that a jump is not taken for noise. A
    jump that is below half the digits of the terms, as an adaptive integrator's is, counts as none.
    """
    xp, n, maxfev = solver.xp, solver.batch.n, solver.options.maxfev
    rows, cost = Rows(solver.batch, index), 2 * _SAMPLES + 2
    is_open = at.has(*_UNSOLVED)
    is_paid = is_open if maxfev is None else is_open & (at.nfev + cost <= maxfev)
    at = at.with_status(xp, is_open, Status.NO_ROOT).with_status(
        xp, is_open & ~is_paid, Status.MAXFEV
    )
    if xp.none_marked(is_paid):
        return at
    scale = xp.where(xp.abs(at.x) > rows.scales.smallest, xp.abs(at.x), rows.scales.typical)
    shares = [i * _SPACING(xp) for i in range(1, _SAMPLES + 1)] + [_FAR]
    moves = [side * share * generic_pattern(xp, n) * scale for side in (1, -1) for share in shares]
    values = _values(solver, rows, [rows.region.inside(at.x + move) for move in moves])
    sides = [values[first : first + _SAMPLES] for first in (0, _SAMPLES + 1)]
    inward = [xp.all(rows.region.inside(at.x + moves[i]) == at.x, axis=-1) for i in (0, -1)]
    ahead, behind = (_noise(xp, side) for side in sides)
    ahead = xp.where(inward[0][:, None] | xp.isnan(ahead), behind, ahead)
    noise = xp.where(inward[1][:, None] | xp.isnan(behind), ahead, xp.minimum(ahead, behind))

    sizes, terms = xp.abs(at.fun), xp.matvec(xp.abs(at.jac), xp.abs(at.x))
    crosses = (sides[0][-1] > 0) != (sides[1][-1] > 0)
    allowed = xp.where(crosses, HALF_PRECISION(xp) * terms, _ROUNDING(xp) * terms)
    changes = [xp.ratio(xp.abs(values[i] - at.fun), 1.0) for i in (_SAMPLES, -1)]
    is_small = sizes <= _SMALL(xp) * xp.maximum(*changes)
    is_zero = is_small & (sizes <= allowed + _DEVIATIONS * xp.ratio(noise, 1.0))
    is_root = is_paid & xp.all(is_zero, axis=-1)
    at = at._replace(nfev=at.nfev + cost * xp.integers(is_paid))
    return at.with_status(xp, is_root, Status.ROUNDING)


def _values(solver: Solver, rows: Rows, points: list[Array]) -> list[Array]:
    """Return the residuals of these rows at each of several points; NaN outside the domain."""
    xp = rows.xp
    index, x = xp.concat([rows.index] * len(points)), xp.concat(points, axis=0)
    residuals = solver.evaluate(index, x).fun
    return [residuals[i * rows.k : (i + 1) * rows.k, ...] for i in range(len(points))]


def _noise(xp: Backend, line: list[Array]) -> Array:
    """Return the deviation of each equation's noise, as `measure_noise` does of a whole vector."""
    for _ in range(4):
        line = [b - a for a, b in pairwise(line)]
    return sum(map(xp.abs, line)) / (len(line) * 70**0.5)
