"""Independent evidence on whether a point is a minimum.

A method's own step is no proof: a quasi-Newton matrix that never explored a flat direction
predicts a tiny step far from the minimum. So the curvature is measured afresh, by short probes
along conjugate directions. Each probe is conjugate to the earlier ones, so a flat direction is
measured directly, rather than as the small difference of large entries of a Hessian.
"""

import math
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .batch import Rows
from .budget import Budget
from .differences import Box
from .noise import generic_pattern, measure_noise
from .objective import Evidence, Objective, Point

# Up to this many variables every direction is probed. Beyond it the probes are a few steps of
# conjugate gradients, and the evidence covers their span.
LARGEST_FULL_CHECK = 64
_KRYLOV_PROBES = 20


class _Probe(NamedTuple):
    offset: Array
    change: Array  # in the gradient
    slope: Array  # gradient' offset
    curvature: Array  # change' offset
    mismatch: Array  # between the change in value and the trapezoid rule on the slopes


def examine(
    objective: Objective,
    rows: Rows,
    point: Point,
    context: Any,
    noise: Array,
    wanted: Array,
    budget: Budget,
    *,
    thorough: Array,
    with_matrix: bool,
) -> Evidence:
    """Probe the wanted rows. Where `thorough`, measure the noise even if nothing suggests any."""
    xp, x = rows.xp, point.x
    n, size, extent = x.shape[1], rows.size(x), rows.extent(x)
    room = objective.probe_room(rows, point, context)
    noise = xp.maximum(noise, xp.eps * xp.abs(point.value))
    if objective.differenced:
        steps = objective.difference_steps(rows, x, context)
        # Wide enough for the change in the gradient to stand out from its noise.
        width = xp.minimum(10 * steps, xp.maximum(steps, 0.1 * extent))
        gradient_noise = noise[:, None] / steps
    else:
        width = xp.eps**0.45 * size
        gradient_noise = xp.eps * xp.abs(point.gradient)
    held = xp.zeros_like(x, dtype=xp.bool)
    step = xp.zeros(x.shape)
    if rows.box is not None:
        landing = rows.inside(x - xp.copysign(width, point.gradient))
        held = rows.blocked(landing, -point.gradient) & (point.gradient != 0)
        step = xp.where(held, landing - x, 0.0)
    if room is not None:
        width = xp.minimum(width, (room[1] - room[0]) / 2)
    free_width = xp.where(held, 0.0, width)
    gain = -xp.dot(point.gradient, step)
    residual = xp.where(held, 0.0, rows.reduced(point.gradient))
    travel = x - rows.start()

    full = n <= LARGEST_FULL_CHECK
    zero = xp.zeros((rows.k,))
    earlier: list[tuple[Array, Array]] = []
    findings: list[tuple[Array, ...]] = []
    escape, lowest, highest = xp.zeros(x.shape), zero, zero
    factors = []
    for j in range(n if full else _KRYLOV_PROBES):
        wanted = budget.spend(wanted, objective.cost(rows, context))
        if full:
            direction = xp.where(xp.arange(0, n) == j, free_width, 0.0)
        else:
            pull = residual * free_width
            direction = free_width * xp.ratio(
                pull, xp.largest(pull)[:, None], generic_pattern(xp, n)
            )
        for offset, dual in earlier:
            direction = direction - xp.dot(dual, direction)[:, None] * offset
        direction = rows.confined(direction)
        direction = xp.ratio(direction, xp.largest(xp.ratio(direction, width))[:, None])
        # Downhill, or failing that onward, so that the far side of an inflection is seen.
        lean = xp.dot(point.gradient, direction)
        lean = xp.where(lean == 0, -xp.dot(xp.ratio(travel, width * width), direction), lean)
        direction = xp.where((lean >= 0)[:, None], -direction, direction)
        probe = _probe(objective, rows, point, context, direction, wanted, room)

        highest = xp.maximum(highest, xp.abs(probe.curvature))
        doubt = xp.dot(xp.abs(probe.offset), gradient_noise) + xp.eps**0.8 * 0.01 * highest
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
        length = -xp.ratio(slope, xp.maximum(curvature, xp.abs(slope) * reach))
        step = step + length[:, None] * probe.offset
        gain = gain - 0.5 * length * probe.slope
        convex = usable & (pivot > 0)
        moved = xp.where(convex, length, 0.0)[:, None] * probe.change
        residual = residual + xp.where(held, 0.0, rows.reduced(moved))
        lower = probe.curvature < xp.minimum(lowest, -4 * doubt)
        escape = xp.where(lower[:, None], xp.ratio(0.1 * probe.offset, reach[:, None]), escape)
        lowest = xp.where(lower, probe.curvature, lowest)
        findings.append((reach, xp.largest(probe.offset / size), curvature, probe.mismatch, turn))
        if with_matrix and full and rows.batch.subspace is None:
            stiffness = xp.maximum(curvature, xp.abs(slope) * reach)
            factors.append(xp.ratio(probe.offset, xp.sqrt(stiffness)[:, None]))

    reach, move, curvature, mismatch, turn = (
        xp.columns(found) for found in zip(*findings, strict=True)
    )
    # The size of the terms that f is made of, judged by how much it changes over x's extent.
    terms = xp.abs(point.value) + xp.max(xp.ratio(curvature, reach * reach), axis=-1)
    # A mismatch matters if it would move the minimum by more than rounding can excuse.
    shifted = mismatch * move > xp.eps**0.3 * curvature
    if not objective.differenced:
        doubtful = xp.any(shifted & (mismatch > 10 * noise[:, None]), axis=-1)
        doubtful = wanted & (doubtful | thorough)
        measured = measure_noise(
            objective.values, rows, x, point.value, doubtful, budget, room, (context,)
        )
        noise = xp.maximum(noise, measured)
    excuse = 30 * xp.maximum(noise, xp.eps * xp.abs(point.value))[:, None]
    contradicted = xp.any(shifted & (mismatch > excuse), axis=-1)
    # How far x can move before the value rises above its noise.
    blur = xp.max(reach * xp.sqrt(xp.ratio(2 * noise[:, None], curvature)), axis=-1)
    noisy = noise > 1e3 * xp.eps * terms
    resolved = xp.where(noisy, blur <= xp.eps**0.25, blur <= xp.eps**0.125)
    if objective.differenced:
        # Differences cannot be wrong, but they can step over a feature narrower than themselves.
        contradicted = xp.any(mismatch > xp.maximum(2 * highest[:, None], excuse), axis=-1)
    else:
        resolved = resolved | ~noisy
    matrix = None
    if factors:
        factor = xp.columns(factors)
        matrix = factor @ factor.mT
    escape_reach = xp.largest(escape / width)
    return Evidence(
        step=rows.inside(x + step) - x if rows.box is not None else step,
        gain=gain,
        escape=escape,
        escape_gain=-0.5 * lowest * escape_reach * escape_reach,
        concave=lowest < -1e-3 * highest,
        contradicted=contradicted,
        noise=noise,
        resolved=resolved & xp.all(xp.isfinite(turn + mismatch), axis=-1),
        inverse_hessian=matrix,
    )


def _fits(xp: Backend, x: Array, room: tuple[Array, Array]) -> Array:
    return xp.all((x >= room[0]) & (x <= room[1]), axis=-1)


def _probe(
    objective: Objective,
    rows: Rows,
    point: Point,
    context: Any,
    direction: Array,
    wanted: Array,
    room: Box,
) -> _Probe:
    xp = rows.xp
    x = point.x + direction
    if room is not None:
        back = point.x - direction
        x = xp.clamp(xp.choose(~_fits(xp, x, room) & _fits(xp, back, room), back, x), *room)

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
        slope,
        xp.where(known, curvature, 0.0),
        xp.where(known, mismatch, math.nan),
    )
