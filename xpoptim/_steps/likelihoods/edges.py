"""Estimates at the edge of their range, where a likelihood has no maximum.

A log-likelihood has natural units, so what is a negligible change in it is known.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower, one_pass
from ..._batch.region import Region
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
_BEYOND = 8.0  # times the way, on from x: past the end of a floor between corners. Empirical.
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
    xp, brief = function.batch.xp, answers.only("x", "stderr")
    everyone = Rows(function.batch, xp.arange(0, function.batch.size))
    edges, is_suspect, suspect = _suspects(xp, brief, everyone.region, everyone.scales.start)
    for rows in function.tiles(xp.nonzero(is_suspect)[0]):
        at, marks = xp.take_rows((brief, suspect), rows.index)
        edges = xp.put_record(edges, rows.index, _probed(function, rows, at, marks))
    return edges


@one_pass
def _suspects(
    xp: Backend, answers: Answers, region: Region, start: Array
) -> tuple[Edges, Array, Array]:
    """Return edges that mark nothing; and marks on the problems and parameters to be tested."""
    x, (low, high) = answers.x, region.step_limits(answers.x)
    suspect = answers.stderr * _LEVEL**0.5 > xp.minimum(xp.abs(x - start), xp.abs(x))
    suspect = (suspect & answers.success[:, None]) | answers.has(*_STUCK)[:, None]
    return (
        Edges(x < x, xp.own(x), xp.full(x.shape, math.nan)),
        xp.any(suspect, axis=-1),
        suspect & (low < high),
    )


def along_a_ridge(solver: Solver, function: Differenced, answers: Answers) -> Array | None:
    """Mark the parameters that reach an edge only together, and along a curve, if any may.

    A negative binomial's n and p do. No straight line follows that, so the others are solved for.
    """
    batch, x = solver.batch, answers.x
    xp, n = batch.xp, batch.n
    (index,) = xp.nonzero(_are_vague(xp, answers.only("stderr")))
    if not index.shape[0]:
        return None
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
    return xp.put_rows(answers.x < answers.x, index, at_edge & (low < x) & (x < high))


@one_pass
def _are_vague(xp: Backend, answers: Answers) -> Array:
    return xp.any(xp.isinf(answers.stderr), axis=-1) & (answers.status <= Status.MAXITER.value)


def _back(xp: Backend, x: Array, start: Array, share: float) -> Array:
    """Return the point that lies this share of the way from x back to the start."""
    factor = start / x
    spans = (factor > _DECADES) | ((factor > 0) & (factor < 1 / _DECADES))
    return xp.where(spans, x * factor**share, x + share * (start - x))


def _is_level(xp: Backend, outer: Array, inner: Array, at_start: Array) -> Array:
    """Tell whether the cost is level between two neighbouring places on the way back."""
    step = xp.abs(inner - outer)
    return (step < _LEVEL) & ~(at_start - inner < xp.maximum(_FLATTER * step, _RISEN))


def _probed(function: Differenced, rows: Rows, at: Answers, suspect: Array) -> Edges:
    """Probe the suspect parameters for a level stretch or a wall, singly and then together."""
    xp, x = rows.xp, at.x
    value = function.values(rows, x, xp.flags(rows.k, True))
    places, singly = _places(xp, x, rows.scales.start, suspect)

    def values(moved: Array) -> Array:
        return function.values_around(rows, *_points(xp, x, places, moved))

    edges, together = _singly(xp, x, value, places, singly, values(singly))
    # Several may go together, as the coefficients of classes that a plane separates do.
    return _together(xp, at, rows.region, value, places, together, values(together), edges)


@one_pass
def _places(xp: Backend, x: Array, start: Array, suspect: Array) -> tuple[Array, Array]:
    """Return the places to probe, (k, places, n), and a way for each suspect alone, (k, n, n).

    A way marks the parameters that move to those places. `_levels_off` names the places.
    """
    nudge = _NUDGE(xp) * xp.maximum(xp.abs(x), _LEVEL * xp.abs(x - start))
    on_the_way = [_back(xp, x, start, share) for share in (*_BACK, -0.5, -1.0)]
    places = xp.stack([*on_the_way, x + _BEYOND * (x - start), start, x + nudge, x - nudge], axis=1)
    return places, suspect[:, None, :] & (xp.eye(x.shape[1]) > 0)


@one_pass
def _points(xp: Backend, x: Array, places: Array, ways: Array) -> tuple[Array, Array]:
    """Return each way's point at each place, (k, ways * places, n), and which are wanted."""
    (k, count, n), moved = ways.shape, ways[:, :, None, :]
    points = xp.where(moved, places[:, None, :, :], x[:, None, None, :])
    wanted = xp.broadcast_to(xp.any(moved, axis=-1), (k, count, places.shape[1]))
    return xp.reshape(points, (k, -1, n)), xp.reshape(wanted, (k, -1))


@one_pass
def _singly(
    xp: Backend, x: Array, value: Array, places: Array, ways: Array, values: Array
) -> tuple[Edges, Array]:
    """Return the edges of single parameters, and the way, (k, 1, n), of the suspects together."""
    edges, count = Edges(x < x, x, x * math.nan), places.shape[1]
    for j in range(x.shape[1]):
        moved, own = ways[:, j, :], values[:, j * count : (j + 1) * count]
        edges = _levels_off(xp, x, value, places, moved, own, edges)
        is_at_wall = xp.isfinite(own[:, -2] - value) != xp.isfinite(own[:, -1] - value)
        edges = edges._replace(marks=edges.marks | (moved & is_at_wall[:, None]))
    together = xp.any(ways, axis=1) & ~xp.any(edges.marks, axis=-1, keepdims=True)
    return edges, together[:, None, :]


@one_pass
def _together(
    xp: Backend,
    at: Answers,
    region: Region,
    value: Array,
    places: Array,
    way: Array,
    values: Array,
    edges: Edges,
) -> Edges:
    """Add what the last way shows. A success that a bound holds is at no edge."""
    edges = _levels_off(xp, at.x, value, places, way[:, 0, :], values, edges)
    low, high = region.step_limits(at.x)
    return edges._replace(marks=edges.marks & ~(((low == 0) | (high == 0)) & at.success[:, None]))


def _levels_off(
    xp: Backend, x: Array, value: Array, places: Array, moved: Array, values: Array, edges: Edges
) -> Edges:
    """Mark where the cost falls from the start to a level stretch, and stays down beyond x."""
    changes = (values[:, i] - value for i in range(values.shape[1]))
    *rungs, further, onward, beyond, rise, up, down = changes
    is_level, there, better, least = value < value, x, edges.better, -_RISEN
    for i, rung in enumerate(rungs):
        better = xp.choose(rung < least, xp.where(moved, places[:, i, :], x), better)
        least = xp.where(rung < least, rung, least)
    for i, (outer, inner) in enumerate(pairwise(rungs)):
        is_here = _is_level(xp, outer, inner, rise)
        is_level, there = is_level | is_here, xp.choose(is_here, places[:, i, :], there)
    # Rounding may also have stopped a solve short of the level stretch.
    is_short = ~is_level & (further < -_LEVEL) & xp.isnan(better[:, 0])
    better = xp.choose(is_short, xp.where(moved, places[:, len(rungs), :], x), better)
    rough = xp.abs(up + down) > _NOISY(xp) * xp.abs(value)
    rises_again = (onward > rise / 4) | (xp.isfinite(beyond) & (beyond > rise))
    marked = moved & (is_level & (rough | ~xp.isfinite(onward) | ~rises_again))[:, None]
    return Edges(edges.marks | marked, xp.where(marked, there, edges.x), better)
