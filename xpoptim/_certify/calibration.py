"""Fitting the steps of central differences to a function's noise and curvature.

A step that is a fixed fraction of x sees nothing when f holds a large constant, when its values
are coarser than their dtype, or when the start understates a variable's size. The gradient is
then zero, and would pass for proof of a minimum.
"""

import math
from functools import partial
from typing import NamedTuple

from .._arrays import HALF_PRECISION, Array
from .._batch.budget import Budget
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import CENTRAL_STEP, Differentiable, Steps, central_step
from .._calls.differences import Stencil
from . import thresholds
from .noise import magnitude, measure_noise

# Each pass costs 2n values, and changes a step by this factor at most. Both are empirical: a larger
# factor needs fewer passes, but may jump over the steps that work.
_PASSES = 10
_WIDENING = 100.0


class Calibration(NamedTuple):
    derivative: Array
    steps: Steps
    noise: Array  # in the output, (k,)
    curvature: Array = None  # of a scalar by each variable, if that is asked for


def calibrate(
    function: Differentiable,
    rows: Rows,
    x: Array,
    output: Array,
    before: Calibration,
    wanted: Array,
    budget: Budget,
    box: Box,
    content: Array | None = None,
) -> tuple[Calibration, Budget]:
    """Fit central steps in the wanted rows, and return `before` updated with their derivative.

    Rows that are `content` with their point need only steps that show a curvature.
    """
    xp = rows.xp
    step = central_step(rows, x, before.steps)

    sample = partial(differences.stencil, function.sampled)
    blank = xp.zeros(before.derivative.shape)
    samples = Stencil(step, -step, blank, blank)
    result, pending, noise = before, wanted, None
    unseen = xp.full(x.shape, False, xp.bool)
    horizon = _horizon(rows, x)
    blind = xp.zeros(x.shape)  # the longest step that showed nothing
    longest = step
    for remaining in reversed(range(_PASSES)):
        budget, pending = budget.spend(xp, pending, 2 * function.samples, 1)
        if not bool(xp.any(pending)):
            break
        moves = xp.where(pending[:, None], step, 0.0)
        samples = rows.where(pending, sample, (x, output, moves, box), samples)
        first, second = differences.parabola(xp, samples)
        slope, bend = magnitude(xp, first, 2), magnitude(xp, second, 2)
        if noise is None:
            noise, budget = _noise(
                function, rows, x, output, (slope, bend, step), pending, budget, box
            )
        if function.vector:
            inputs = (x, output, (slope, bend, step), pending, budget, box)
            jumps, wide, budget = _jumps(function, rows, *inputs, noise)
            noise = xp.maximum(noise, xp.largest(jumps))
        visible = thresholds.FAR_ABOVE_NOISE(xp) * noise[:, None]
        curved = thresholds.SIGNIFICANT**2 * noise[:, None]
        level = _is_level(rows, samples, slope)
        far_out = (step >= horizon) | (remaining == 0)
        inert = (samples.near == 0) | (level & far_out)
        if function.vector:  # nothing nearer, and no straight line here: there is no slope to see
            inert = inert | ((blind > 0) & (bend * step > slope) & (bend * step * step > curved))
        else:
            # Walls far above the noise enclose a floor that is really flat, not merely rounded.
            walls = xp.minimum(samples.near_change, samples.far_change)
            inert = inert | ((blind > 0) & (walls > visible))
        blind = xp.where(level, step, blind)
        first = xp.where(inert if first.ndim == 2 else inert[..., None], 0.0, first)
        unseen = xp.where(
            pending[:, None], inert & level & (xp.abs(samples.near) >= 0.9 * step), unseen
        )
        fitted = result.steps._replace(central=pending, fitted=xp.where(inert, 0.0, step))
        sound = pending & xp.all(xp.isfinite(slope), axis=-1)
        faintest = thresholds.SIGNIFICANT * noise[:, None] / (step * step)
        curvature = None
        if before.curvature is not None:  # a slope with no bend in sight may lead any distance
            straight = (bend <= faintest) & (slope > faintest * step)
            curvature = xp.where(straight, 0.0, xp.maximum(bend, faintest))
        result = xp.choose(sound, Calibration(first, fitted, noise, curvature), result)
        better = _better_step(rows, x, function.vector, step, slope, bend, noise[:, None])
        # Do not go back to where rounding hid everything.
        modest = slope * step <= visible
        better = xp.where(modest, xp.maximum(better, 10 * blind), better)
        better = xp.where(level, xp.minimum(_WIDENING * step, horizon), better)
        if remaining < _PASSES - 2:  # a start such as 1e-100 says nothing of a variable's size
            faint = (better >= _WIDENING * step) & (longest < HALF_PRECISION(xp))
            better = xp.where(faint, xp.maximum(better, HALF_PRECISION(xp)), better)
        # Within a factor of five the error changes little. A bound may forbid a longer step.
        cramped = xp.abs(samples.near) < 0.9 * step
        sharp = noise[:, None] < thresholds.SHARP_SLOPE(xp) * slope * step
        short = level | ((better > 5 * step) & ~sharp)
        poor = ~inert & ((better < step / 5) | (short & ~cramped))
        if function.vector:
            curves = (bend * step > thresholds.WIDE_STEP * slope) & (better < step / 1.5) & ~inert
            better, poor = xp.where(jumps > 0, wide, better), poor | curves | (jumps > 0)
        if content is not None:
            poor = poor & ~(content[:, None] & short & ~level & (bend > faintest))
        step = xp.where(poor, better, step)
        longest = xp.maximum(longest, step)
        pending = pending & xp.any(poor, axis=-1)
    return _beyond_the_horizon(function, rows, x, output, result, unseen, budget, box)


def _beyond_the_horizon(
    function: Differentiable,
    rows: Rows,
    x: Array,
    output: Array,
    calibration: Calibration,
    unseen: Array,
    budget: Budget,
    box: Box,
) -> tuple[Calibration, Budget]:
    """Look again at the variables that showed nothing, in case their scale is far too small.

    One counts only if the function is straight that far. The function may fail out there, and
    is forgiven.
    """
    xp, step = rows.xp, _horizon(rows, x)
    blank = xp.zeros(calibration.derivative.shape)
    for _ in range(thresholds.FAR_PASSES):
        budget, pending = budget.spend(xp, xp.any(unseen, axis=-1), 2 * function.samples)
        if xp.none_marked(pending):
            break
        step, unseen = (
            xp.minimum(thresholds.FAR_WIDENING(xp) * step, xp.huge**0.5),
            unseen & pending[:, None],
        )
        inputs = (x, output, xp.where(unseen, step, 0.0), box)
        sample = partial(differences.stencil, function.sampled)
        samples = rows.far_afield(pending, sample, inputs, Stencil(step, -step, blank, blank))
        first, second = differences.parabola(xp, samples)
        slope, offset = magnitude(xp, first, 2), xp.abs(samples.near)
        straight = unseen & (magnitude(xp, second, 2) * offset < 0.5 * slope) & xp.isfinite(slope)
        first = xp.where(
            straight if first.ndim == 2 else straight[..., None], first, calibration.derivative
        )
        steps = calibration.steps._replace(
            fitted=xp.where(straight, offset, calibration.steps.fitted)
        )
        calibration = calibration._replace(derivative=first, steps=steps)
        # A change of a few roundings shows neither the slope nor a bend.
        unseen = unseen & (slope * offset <= thresholds.SIGNIFICANT**2 * calibration.noise[:, None])
    return calibration, budget


def _horizon(rows: Rows, x: Array) -> Array:
    return 10 * rows.xp.maximum(rows.scales.for_steps(x), 1.0)


def _noise(
    function: Differentiable,
    rows: Rows,
    x: Array,
    output: Array,
    sampled: tuple[Array, Array, Array],
    wanted: Array,
    budget: Budget,
    box: Box,
) -> tuple[Array, Budget]:
    """Return the noise in the output: measured if in doubt, and no less than its rounding."""
    xp = rows.xp
    slope, bend, step = sampled
    least = magnitude(xp, output, 1)
    if function.vector:
        # Residuals are small differences of terms as large as x times their slope. When second
        # differences are negligible beside first ones, the noise is known to be harmless.
        least = xp.maximum(least, xp.max(slope * xp.abs(x), axis=-1))
        wanted = wanted & ~xp.all(bend * step < 100 * CENTRAL_STEP(xp) * slope, axis=-1)
    measured, budget = measure_noise(function.values, rows, x, output, wanted, budget, box)
    return xp.maximum(measured, xp.eps * xp.where(xp.isfinite(least), least, 0.0)), budget


def _jumps(
    function: Differentiable,
    rows: Rows,
    x: Array,
    output: Array,
    sampled: tuple[Array, Array, Array],
    wanted: Array,
    budget: Budget,
    box: Box,
    noise: Array,
) -> tuple[Array, Array, Budget]:
    """Return, by variable, noise in the residuals that only its samples met, and a longer step.

    An adaptive integrator is smooth between jumps, so a short line may show no noise. A bend that
    is a jump becomes less, beside the slope, over a longer step. A real one becomes more.
    """
    xp, (slope, bend, step) = rows.xp, sampled
    second, roughness = bend * step * step, bend * step / slope
    unexplained = second > thresholds.SIGNIFICANT * noise[:, None]
    suspect = wanted[:, None] & unexplained & (roughness > thresholds.JUMP_ROUGHNESS)
    wide = xp.minimum(_WIDENING * step, thresholds.LONG_STEP * rows.scales.for_steps(x))
    suspect = (
        suspect & (wide > 3 * step) & (second < thresholds.JUMP_SHARE * xp.norm(output)[:, None])
    )
    if xp.none_marked(suspect):
        return xp.zeros(x.shape), wide, budget
    budget, paid = budget.spend(xp, xp.any(suspect, axis=-1), 2 * function.samples)
    blank, moves = (
        xp.zeros((*x.shape, output.shape[1])),
        xp.where(suspect & paid[:, None], wide, 0.0),
    )
    sample = partial(differences.stencil, function.sampled)
    samples = rows.where(paid, sample, (x, output, moves, box), Stencil(wide, -wide, blank, blank))
    first, second_derivative = (xp.norm(part) for part in differences.parabola(xp, samples))
    smoother = second_derivative * wide < 0.3 * xp.minimum(roughness, 1.0) * first
    return xp.where(suspect & smoother, second, 0.0), wide, budget


def _is_level(rows: Rows, samples: Stencil, slope: Array) -> Array:
    """Mark the variables along which the samples show nothing to gain."""
    near, far = samples.near_change, samples.far_change
    if near.ndim == 2:  # also a plateau with a wall on one side
        return ((near == 0) & ~(far < 0)) | ((far == 0) & ~(near < 0))
    return (slope == 0) & (magnitude(rows.xp, near, 2) == 0)


def _better_step(
    rows: Rows, x: Array, vector: bool, step: Array, slope: Array, bend: Array, noise: Array
) -> Array:
    """Return the step that balances noise, noise / h, against truncation, h^2 |f'''|."""
    xp = rows.xp
    bend_seen, slope_seen = (
        bend * step * step > thresholds.SIGNIFICANT * noise,
        slope * step > thresholds.SIGNIFICANT * noise,
    )
    offset_factor, scale = rows.scales.offset_factors(x), rows.scales.for_steps(x)
    length = xp.maximum(offset_factor * scale, step)
    # A straight line that outruns x's scale shows that the start understated it.
    length = xp.where((step > scale) & ~bend_seen, 1e4 * step, length)
    if vector:  # f''' is about f' / length^2
        length = xp.where(bend_seen, xp.minimum(length, slope / bend), length)
        cube = noise / slope * length * length
    else:  # f''' is about f'' / length; on a straight line, f' / length stands in for f''
        cube = noise / xp.where(bend_seen, bend, xp.maximum(bend, slope / length)) * length
    balanced = cube ** (1 / 3)
    better = xp.maximum(balanced, HALF_PRECISION(xp) * rows.scales.for_accuracy(offset_factor * x))
    if vector:
        # A step along which the residuals are straight is not too long. Where they bend, their
        # noise already holds the rounding of x, and a floor could be wider than a spectral line.
        narrow = xp.where(balanced > 0, balanced, better)  # zero comes of overflow or underflow
        better = xp.where(bend_seen, narrow, xp.maximum(better, step))
    better = xp.where(bend_seen | slope_seen, xp.minimum(better, _WIDENING * step), math.nan)
    better = xp.where(xp.isfinite(better), better, _WIDENING * step)
    # Residuals that change alike on both sides have been stepped right over.
    too_wide = ~xp.isfinite(slope) | (bend_seen & ~slope_seen & vector)
    return xp.where(too_wide, step / _WIDENING, better)
