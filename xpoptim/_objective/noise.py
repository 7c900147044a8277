"""Measuring the noise in a function's values."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from .._arrays import Array, Backend
from .batch import Rows
from .budget import Budget
from .differences import Box, inward

_POINTS = 6


def magnitude(xp: Backend, output: Array, ndim: int) -> Array:
    """The size of a scalar output, which has `ndim` axes, or of a vector, which has one more."""
    return xp.abs(output) if output.ndim == ndim else xp.norm(output)


def generic_pattern(xp: Backend, n: int) -> Array:
    """n numbers in [0.5, 1) with no simple relation, so that no symmetry hides a direction."""
    return 0.5 + 0.5 * (xp.real_numbers(xp.arange(1, n + 1)) * 0.6180339887498949 % 1.0)


def measure_noise(
    values: Callable[..., Array],
    rows: Rows,
    x: Array,
    centre: Array,
    wanted: Array,
    budget: Budget,
    box: Box,
    inputs: tuple[Any, ...] = (),
) -> Array:
    """The standard deviation of the noise in the output near x; zero for unwanted rows.

    Fourth differences along a short line remove the smooth part of a function and multiply the
    variance of independent noise by 70 (Moré and Wild, "Estimating computational noise").
    """
    xp = rows.xp
    noise = xp.zeros((rows.k,))
    size = rows.size(rows.zoom(x) * x)
    spacing = xp.eps**0.45 * size * generic_pattern(xp, x.shape[1])
    widest = 0.1 * rows.extent(x)
    # Values rounded to a coarser grid than their dtype's are all equal over a short line.
    for rung in range(9):
        wanted = budget.spend(wanted, _POINTS + (rung > 0))
        if not bool(xp.any(wanted)):
            break
        step = xp.where(wanted[:, None], inward(xp, x, spacing, box, _POINTS), 0.0)
        table = [centre]
        for i in range(1, _POINTS + 1):
            table.append(rows.where(wanted, values, (rows.inside(x + i * step), *inputs), centre))
        variation = sum(magnitude(xp, b - a, 1) for a, b in pairwise(table))
        spread = _spread(xp, table)
        if rung:
            beside = rows.inside(x + (_POINTS - 1e-6) * step)
            tilt = rows.where(wanted, values, (beside, *inputs), centre) - table[-1]
            # Stairs can fit a cubic by chance, but this line climbs at most 30^2 of them.
            spread = xp.maximum(spread, variation / 3000)
            # A line that ends on a smooth slope has only met the edge of a plateau.
            tilt = magnitude(xp, tilt, 1)
            spread = xp.where((tilt > 0) & (tilt < 1e-5 * variation), 0.0, spread)
        noise = xp.where(wanted & xp.isfinite(spread), spread, noise)
        wanted = wanted & (variation == 0) & xp.any(spacing < widest, axis=-1)
        spacing = xp.minimum(30 * spacing, widest)
    return noise


def _spread(xp: Backend, table: list[Array]) -> Array:
    for _ in range(4):
        table = [b - a for a, b in pairwise(table)]
    return sum(magnitude(xp, difference, 1) for difference in table) / (len(table) * 70**0.5)
