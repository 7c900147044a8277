"""Measuring the curvature at a point, by short probes along conjugate directions.

Each probe is conjugate to the earlier ones, so a flat direction is measured directly, rather than
as the small difference of large entries of a Hessian.
"""

import math
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .batch import Rows
from .budget import Budget
from .differences import Box
from .noise import generic_pattern
from .objective import Objective, Point

# Up to this many variables every direction is probed. Beyond it the probes are a few steps of
# conjugate gradients, and the evidence covers their span.
_LARGEST_FULL_CHECK = 64
_KRYLOV_PROBES = 20


class Site(NamedTuple):
    """The point that is examined, and how."""

    point: Point
    context: Any
    room: Box
    zoom: Array  # `Rows.overall_zoom`
    width: Array  # of a probe, in each variable
    held: Array  # the variables that press against a bound
    gradient_noise: Array


class Survey(NamedTuple):
    """What the probes found. The fields from `reach` on have a column for each probe."""

    completed: Array  # the rows that could afford every probe
    step: Array  # to the minimum of the local model
    gain: Array
    climb: Array  # a move that adds about 1/2 to the value for each convex probe
    escape: Array  # the probe of most negative curvature, stretched to x's extent
    lowest: Array  # its curvature, or zero
    highest: Array  # the largest absolute curvature
    inverse_hessian: Array | None
    reach: Array  # the probe's length, over x's extent
    move: Array  # the same, over x's size
    curvature: Array  # absolute, and no less than its own error
    mismatch: Array
    turn: Array  # of the gradient


class _Probe(NamedTuple):
    offset: Array
    change: Array  # in the gradient
    rise: Array  # in the value
    slope: Array  # gradient' offset
    curvature: Array  # change' offset
    mismatch: Array  # between the change in value and the trapezoid rule on the slopes


def survey(
    objective: Objective, rows: Rows, site: Site, wanted: Array, budget: Budget, with_matrix: bool
) -> Survey:
    xp, x = rows.xp, site.point.x
    n, extent, size = x.shape[1], rows.extent(x), rows.size(site.zoom * x)
    full = n <= _LARGEST_FULL_CHECK
    free_width, travel = xp.where(site.held, 0.0, site.width), x - rows.start()
    residual = xp.where(site.held, 0.0, rows.reduced(site.point.gradient))
    step = climb = escape = xp.zeros(x.shape)
    gain = lowest = highest = xp.zeros((rows.k,))
    earlier: list[tuple[Array, Array]] = []
    findings: list[tuple[Array, ...]] = []
    factors = []
    for j in range(n if full else _KRYLOV_PROBES):
        wanted = budget.spend(wanted, objective.cost(rows, site.context))
        if full:
            direction = xp.where(xp.arange(0, n) == j, free_width, 0.0)
        else:
            pull = residual * free_width
            pull = xp.ratio(pull, xp.largest(pull)[:, None], generic_pattern(xp, n))
            direction = free_width * pull
        direction = _conjugated(rows, site, direction, earlier, travel)
        probe = _probe(objective, rows, site, direction, wanted)

        highest = xp.maximum(highest, xp.abs(probe.curvature))
        doubt = xp.dot(xp.abs(probe.offset), site.gradient_noise) + xp.eps**0.8 * 0.01 * highest
        curvature = xp.maximum(xp.abs(probe.curvature), doubt)
        # No curvature, and yet the gradient turns: a saddle such as xy, which the next probes
        # reveal if they are made conjugate to this one.
        turn = xp.largest(probe.change * free_width)
        pivot = xp.where(probe.curvature == 0, 1e-3 * turn, probe.curvature)
        usable = xp.abs(pivot) > doubt
        dual = xp.where(usable[:, None], xp.ratio(probe.change, pivot[:, None]), 0.0)
        earlier = [*(earlier if full else earlier[-1:]), (probe.offset, dual)]

        reach = xp.largest(probe.offset / extent)
        slope = xp.dot(residual, probe.offset)
        # The step stops at x's extent, unless the probe itself is nearly that long.
        stiffness = xp.maximum(curvature, xp.abs(slope) * xp.minimum(reach, 0.01))
        length = -xp.ratio(slope, stiffness)
        step = step + length[:, None] * probe.offset
        gain = gain - 0.5 * length * probe.slope
        convex = usable & (pivot > 0)
        moved = xp.where(convex, length, 0.0)[:, None] * probe.change
        residual = residual + xp.where(site.held, 0.0, rows.reduced(moved))
        unit = xp.ratio(probe.offset, xp.sqrt(stiffness)[:, None])
        climb = climb + xp.where(convex[:, None], unit, 0.0)
        if with_matrix and full and rows.batch.subspace is None:
            factors.append(unit)

        lower = probe.curvature < xp.minimum(lowest, -4 * doubt)
        if objective.differenced:  # across a kink, differences show a fall that the values deny
            lower = lower & (probe.rise < 0)
        escape = xp.where(lower[:, None], xp.ratio(probe.offset, reach[:, None]), escape)
        lowest = xp.where(lower, probe.curvature, lowest)
        findings.append((reach, xp.largest(probe.offset / size), curvature, probe.mismatch, turn))

    matrix = None
    if factors:
        factor = xp.columns(factors)
        matrix = factor @ factor.mT
    columns = (xp.columns(found) for found in zip(*findings, strict=True))
    return Survey(wanted, step, gain, climb, escape, lowest, highest, matrix, *columns)


def _conjugated(
    rows: Rows, site: Site, direction: Array, earlier: list[tuple[Array, Array]], travel: Array
) -> Array:
    """The direction, made conjugate to the earlier (offset, dual) pairs and one width long."""
    xp, width = rows.xp, site.width
    for offset, dual in earlier:
        direction = direction - xp.dot(dual, direction)[:, None] * offset
    direction = rows.confined(direction)
    direction = xp.ratio(direction, xp.largest(xp.ratio(direction, width))[:, None])
    # Downhill, or failing that onward, so that the far side of an inflection is seen.
    lean = xp.dot(site.point.gradient, direction)
    lean = xp.where(lean == 0, -xp.dot(xp.ratio(travel, width * width), direction), lean)
    return xp.where((lean >= 0)[:, None], -direction, direction)


def moved_within(xp: Backend, site: Site, move: Array) -> Array:
    """x + move, or x - move if only that fits into the room."""
    x, room = site.point.x, site.room
    if room is None:
        return x + move
    fits, back_fits = (
        xp.all((end >= room[0]) & (end <= room[1]), axis=-1) for end in (x + move, x - move)
    )
    return xp.clamp(xp.choose(~fits & back_fits, x - move, x + move), *room)


def _probe(objective: Objective, rows: Rows, site: Site, direction: Array, wanted: Array) -> _Probe:
    xp, point, context = rows.xp, site.point, site.context
    x = moved_within(xp, site, direction)

    def evaluate(part: Rows, x: Array, context: Any, active: Array) -> tuple[Array, Array]:
        found = objective.evaluate(part, x, context, active)[0]
        return found.value, found.gradient

    x = xp.choose(wanted, x, point.x)
    value, gradient = rows.where(
        wanted, evaluate, (x, context, wanted), (point.value, point.gradient)
    )
    offset, change = x - point.x, gradient - point.gradient
    slope, curvature = xp.dot(point.gradient, offset), xp.dot(change, offset)
    mismatch = xp.abs(value - point.value - slope - 0.5 * curvature)
    # Outside the function's domain nothing is learnt, which counts as no curvature.
    known = xp.isfinite(mismatch)
    return _Probe(
        offset,
        xp.where(known[:, None], change, 0.0),
        value - point.value,
        slope,
        xp.where(known, curvature, 0.0),
        xp.where(known, mismatch, math.nan),
    )
