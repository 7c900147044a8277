"""Estimates at the edge of their range, where a likelihood has no maximum.

A log-likelihood has natural units, so what is a negligible change in it is known.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._solve.answers import Answers
from ..._solve.solver import OUTSIDE_DOMAIN, Solver, Trials
from ..errors.hessians import Differenced

# A move of z standard errors changes the cost by z^2 / 2, so these are those of z = 1/22 and 1/7.
# A stretch is level if it changes by less than the first, while the start is higher by the second.
_LEVEL, _RISEN = 1e-3, 1e-2
# The way back to the start is taken in eighths. On a parabola the first has 1/64 of the rise, so a
# level stretch must have a third of that at most.
_BACK, _FLATTER = [i / 8 for i in range(8)], 200
_DECADES = 1e3  # a way that spans this factor is taken evenly in the logarithm
# Over a nudge, a smooth cost has a second difference of about eps^0.8 of itself; more is rounding.
_NUDGE, _NOISY = EpsPower(0.4), EpsPower(0.7)
_STEPS = 100  # down to a ridge, from beside it; empirical, and only there to bound the work
# A start outside the support has no cost to compare with, so the way back ends short of it,
# by the first of these shares that is enough.
_SHORT_OF_START = (1e-3, 1e-2, 1e-1)
_STUCK = (Status.STALLED, Status.MAXITER, Status.UNBOUNDED)


class Edges(NamedTuple):
    marks: Array  # on the parameters
    x: Array  # no further out than it need be, as rounding makes a likelihood there seem greater
    better: Array  # a lower point on the way back or on, which such rounding has hidden; or NaN


def at_an_edge(function: Differenced, answers: Answers) -> Edges:
    """Find the parameters that have run to an edge. Only failures and vast errors are tested."""
    batch, x = function.batch, answers.x
    xp, none = batch.xp, answers.x < answers.x
    travel = xp.abs(x - Rows(batch, xp.arange(0, batch.size)).scales.start)
    suspect = answers.stderr * _LEVEL**0.5 > xp.minimum(travel, xp.abs(x))
    suspect = (suspect & answers.success[:, None]) | answers.has(*_STUCK)[:, None]
    inputs = Rows(batch, xp.arange(0, batch.size)), x, suspect
    wanted = xp.any(suspect, axis=-1)
    edges = xp.on_rows(
        wanted, partial(_probed, function), inputs, Edges(none, x, x * math.nan), only=True
    )
    low, high = inputs[0].region.step_limits(x)
    is_held = ((low == 0) | (high == 0)) & answers.success[:, None]
    return edges._replace(marks=edges.marks & ~is_held)


def along_a_ridge(solver: Solver, function: Differenced, answers: Answers) -> Array:
    """Mark the parameters that reach an edge only together, and along a curve.

    A negative binomial's n and p do. No straight line follows that, so the others are solved for.
    """
    batch, x, status = solver.batch, answers.x, answers.status
    xp, n, marks = batch.xp, batch.n, x < x
    is_vague = xp.any(xp.isinf(answers.stderr), axis=-1)
    (index,) = xp.nonzero(is_vague & (status <= Status.MAXITER.value))
    if not index.shape[0]:
        return marks
    (x, value), (low, high) = xp.take_rows((x, answers.cost), index), batch.limits(index)
    rows = Rows(function.batch, index)
    start, is_outside = rows.scales.start, xp.flags(rows.k, True)
    for short in _SHORT_OF_START:
        is_outside = is_outside & ~xp.isfinite(function.values(rows, start, is_outside))
        start = xp.choose(is_outside, start + short * (x - start), start)

    def change(j: int, share: float) -> Array:
        there, is_pinned = xp.clamp(_back(xp, x, start, share), low, high), xp.arange(0, n) == j
        box = xp.where(is_pinned, there, low), xp.where(is_pinned, there, high)
        trials = Trials.within(xp, index, there, box)
        return solver.solve(trials, maxiter=_STEPS, tolerated=OUTSIDE_DOMAIN).cost - value

    def levels_off(j: int) -> Array:
        inner, rise = change(j, _BACK[1]), change(j, 1.0)
        is_level = _is_level(xp, 0 * inner, inner, rise) & xp.isfinite(rise)
        onward = inner if xp.none_marked(is_level) else change(j, -1.0)
        return is_level & ~(xp.isfinite(onward) & (onward > rise / 4))

    at_edge = xp.stack([levels_off(j) for j in range(n)], axis=1)
    return xp.put_rows(marks, index, at_edge & (low < x) & (x < high))


def _back(xp: Backend, x: Array, start: Array, share: float) -> Array:
    """Return the point that lies this share of the way from x back to the start."""
    factor = start / x
    spans = (factor > _DECADES) | ((factor > 0) & (factor < 1 / _DECADES))
    return xp.where(spans, x * factor**share, x + share * (start - x))


def _is_level(xp: Backend, outer: Array, inner: Array, at_start: Array) -> Array:
    """Tell whether the cost is level between two neighbouring places on the way back."""
    step = xp.abs(inner - outer)
    return (step < _LEVEL) & ~(at_start - inner < xp.maximum(_FLATTER * step, _RISEN))


def _probed(function: Differenced, rows: Rows, x: Array, suspect: Array) -> Edges:
    """Probe the suspect parameters for a level stretch or a wall, singly and then together."""
    xp, n, start, (low, high) = rows.xp, x.shape[1], rows.scales.start, rows.region.step_limits(x)
    suspect, value = (
        suspect & (low < high),
        function.values(rows, x, xp.flags(rows.k, True)),
    )
    nudge = _NUDGE(xp) * xp.maximum(xp.abs(x), _LEVEL * xp.abs(x - start))
    back = partial(_back, xp, x, start)

    def change(moved: Array, there: Array) -> Array:
        return function.values(rows, xp.where(moved, there, x), xp.any(moved, axis=-1)) - value

    def levels_off(moved: Array, edges: Edges) -> Edges:
        """Mark where the cost falls from the start to a level stretch, and stays down beyond x."""
        rise, rungs = change(moved, start), [change(moved, back(share)) for share in _BACK]
        is_level, there, better, least = xp.flags(rows.k, False), x, edges.better, -_RISEN
        for share, rung in zip(_BACK, rungs, strict=True):
            better = xp.choose(rung < least, xp.where(moved, back(share), x), better)
            least = xp.where(rung < least, rung, least)
        for share, (outer, inner) in zip(_BACK, pairwise(rungs), strict=False):
            is_here = _is_level(xp, outer, inner, rise)
            is_level, there = is_level | is_here, xp.choose(is_here, back(share), there)
        rough = xp.abs(change(moved, x + nudge) + change(moved, x - nudge)) > _NOISY(xp) * xp.abs(
            value
        )
        onward = change(moved, back(-1.0))
        # Rounding may also have stopped a solve short of the level stretch.
        further = back(-0.5)
        is_short = ~is_level & (change(moved, further) < -_LEVEL) & xp.isnan(better[:, 0])
        better = xp.choose(is_short, xp.where(moved, further, x), better)
        marked = moved & (is_level & (rough | ~xp.isfinite(onward) | ~(onward > rise / 4)))[:, None]
        return Edges(edges.marks | marked, xp.where(marked, there, edges.x), better)

    edges = Edges(suspect & False, x, x * math.nan)
    for j in range(n):
        moved = suspect & (xp.arange(0, n) == j)
        up, down = (xp.isfinite(change(moved, x + step)) for step in (nudge, -nudge))
        edges = levels_off(moved, edges)
        edges = edges._replace(marks=edges.marks | (moved & (up ^ down)[:, None]))  # a wall
    # Several may go together, as the coefficients of classes that a plane separates do.
    return levels_off(suspect & ~xp.any(edges.marks, axis=-1, keepdims=True), edges)
