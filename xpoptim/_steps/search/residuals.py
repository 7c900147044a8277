"""What a fit's residuals show. They are not noise if neighbours along t resemble each other.

Of N independent residuals, the correlation of neighbours is near normal, with variance 1 / N.
Von Neumann, "Distribution of the ratio of the mean square successive difference to the variance",
1941.
"""

import numpy as np

from ..._arrays import Array, Backend, EpsPower, to_host

# Standard deviations. Noise is beyond the first in about one fit of a million, which keeps a good
# batch fast. A fit that is being searched already is held to the second.
PLAIN, SUGGESTIVE = 5.0, 2.5
_STRONG = 0.6  # a correlation that is plain even in a few points, if it is suggestive
_TOO_FEW, _LITTLE = 30, 0.9  # points, and the share of the variance that they must then explain
_ROUNDING = EpsPower(1.5)  # of the variance; so the residuals have lost a quarter of the digits


def order_along(xp: Backend, t: Array) -> Array | None:
    """Return the points' order, (1 or k, points), or `None` if they are in order already."""
    rising, falling = t[:, 1:] >= t[:, :-1], t[:, 1:] <= t[:, :-1]
    is_sorted = xp.all(xp.all(rising, axis=-1) | xp.all(falling, axis=-1))
    return None if bool(is_sorted) else xp.argsort(t, axis=-1, stable=True)


def in_order(xp: Backend, residuals: Array, order: Array | None) -> Array:
    if order is None:
        return residuals
    return xp.take_along_axis(residuals, xp.broadcast_to(order, residuals.shape), axis=1)


def are_above_rounding(xp: Backend, r_squared: Array) -> Array:
    return 1 - r_squared > _ROUNDING(xp)


def clipped(xp: Backend, residuals: Array, f_scale: float | None) -> Array:
    """Limit the residuals under a robust loss, as outliers would hide a pattern."""
    return residuals if f_scale is None else xp.tanh(residuals / (3 * f_scale))


def have_a_pattern(
    xp: Backend, residuals: Array, order: Array | None, dof: Array, r_squared: Array, level: float
) -> Array:
    """Mark the rows of `residuals`, (k, points), that are not noise."""
    residuals = in_order(xp, residuals, order)
    size, points = xp.vecdot(residuals, residuals), residuals.shape[1]
    # A wave of four points a turn shows only in the next neighbour but one.
    correlation, further = (
        xp.vecdot(residuals[:, lag:], residuals[:, : points - lag]) / size
        for lag in (1, min(2, points))
    )
    score = xp.maximum(xp.abs(correlation), xp.abs(further)) * xp.sqrt(xp.real_numbers(dof))
    marks = (score > level) | ((correlation > _STRONG) & (score > SUGGESTIVE))
    marks = marks | ((dof < _TOO_FEW) & (r_squared < _LITTLE))
    return marks & are_above_rounding(xp, r_squared)


def strongest_wave(xp: Backend, residuals: Array, t: Array) -> Array:
    """Return the periodogram's highest peak, in turns for each unit of an evenly spaced t.

    The padding puts it within an eighth of a turn over the whole curve.
    """
    residuals, points = in_order(xp, residuals, order_along(xp, t)), t.shape[1]
    length = 2 ** (4 * points - 1).bit_length()
    # On the host, as a GPU's transform is in a library that may not be installed.
    turns = xp.convert(np.abs(np.fft.rfft(to_host(residuals), length)).argmax(axis=1))
    spacing = (xp.max(t, axis=1) - xp.min(t, axis=1)) / (points - 1)
    return xp.real_numbers(turns) / (length * spacing)
