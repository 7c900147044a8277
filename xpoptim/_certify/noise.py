"""Measuring the noise in a function's values."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.budget import Budget
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.differences import inward
from . import thresholds

_POINTS = 6  # beyond x, which gives three fourth differences to average
# Values rounded to a coarser grid than their dtype's are all equal over a short line, so it is
# widened, up to a tenth of x's scale.
_LINES, _WIDENING = 9, 30
# A peak can be 1e-4 as wide as its position, and its shape must not be taken for the residuals'
# noise. This is still a hundred roundings in single precision, the only one that it limits.
_WITHIN_A_LINE = 1e-5


def magnitude(xp: Backend, output: Array, ndim: int) -> Array:
    """Return the size of a scalar output, with `ndim` axes, or of a vector, with one more."""
    return xp.abs(output) if output.ndim == ndim else xp.norm(output)


def generic_pattern(xp: Backend, n: int) -> Array:
    """Return n unrelated numbers in [0.5, 1), so that no symmetry hides a direction."""
    return 0.5 + 0.5 * (xp.real_numbers(xp.arange(1, n + 1)) * 0.6180339887498949 % 1.0)


class _Search(NamedTuple):
    noise: Array
    spacing: Array
    pending: Array  # every value on the last line was the same
    budget: Budget


def measure_noise(
    values: Callable[..., Array],
    rows: Rows,
    x: Array,
    centre: Array,
    wanted: Array,
    budget: Budget,
    box: Box,
    inputs: tuple[Any, ...] = (),
) -> tuple[Array, Budget]:
    """Return the standard deviation of the noise in the output near x; zero for unwanted rows.

    Fourth differences along a short line remove the smooth part of a function and multiply the
    variance of independent noise by 70 (Moré and Wild, "Estimating computational noise").
    """
    xp, widest = rows.xp, 0.1 * rows.scales.for_steps(x)

    def sample_line(attempt: Any, last: _Search) -> _Search:
        """Estimate the noise along one line, and widen it where all the values were equal."""
        widened = xp.counters(rows.k) + attempt > 0
        budget, wanted = last.budget.spend(xp, last.pending, _POINTS + xp.integers(widened))
        step = xp.where(wanted[:, None], inward(xp, x, last.spacing, box, _POINTS), 0.0)

        def value_at(multiple: Any, mask: Array) -> Array:
            at = rows.region.inside(x + multiple * step)
            return rows.where(mask, values, (at, *inputs), centre)

        table = xp.repeat_step(
            _POINTS,
            lambda i, table: (*table[1:], value_at(i + 1, wanted)),
            (centre,) * (_POINTS + 1),
        )
        variation = sum(magnitude(xp, b - a, 1) for a, b in pairwise(table))
        spread = _spread(xp, table)

        tilt = magnitude(xp, value_at(_POINTS - 1e-6, wanted & widened) - table[-1], 1)
        # Stairs can fit a cubic by chance, but a widened line climbs at most 30^2 of them. One
        # that ends on a smooth slope has only met the edge of a plateau.
        smooth = (tilt > 0) & (tilt < 1e-5 * variation)
        on_stairs = xp.where(smooth, 0.0, xp.maximum(spread, variation / 3000))
        spread = xp.where(widened, on_stairs, spread)
        return _Search(
            noise=xp.where(wanted & xp.isfinite(spread), spread, last.noise),
            spacing=xp.minimum(_WIDENING * last.spacing, widest),
            pending=wanted & (variation == 0) & xp.any(last.spacing < widest, axis=-1),
            budget=budget,
        )

    scale = rows.scales.for_accuracy(rows.scales.offset_factors(x) * x)
    share = thresholds.SHORT_DISTANCE(xp)
    share = min(share, _WITHIN_A_LINE) if centre.ndim == 2 else share
    spacing = share * scale * generic_pattern(xp, x.shape[1])
    first = _Search(noise=xp.zeros((rows.k,)), spacing=spacing, pending=wanted, budget=budget)
    final = xp.repeat_step(_LINES, sample_line, first, lambda search: search.pending)
    return final.noise, final.budget


def _spread(xp: Backend, table: Sequence[Array]) -> Array:
    for _ in range(4):
        table = [b - a for a, b in pairwise(table)]
    return sum(magnitude(xp, difference, 1) for difference in table) / (len(table) * 70**0.5)
