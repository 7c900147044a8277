"""What a fit's residuals show. They are not noise if neighbours along t resemble each other.

Of N independent residuals, the correlation of neighbours is near normal, with variance 1 / N.
Von Neumann, "Distribution of the ratio of the mean square successive difference to the variance",
1941.
"""

import numpy as np

from ..._arrays import Array, Backend, EpsPower, one_pass, to_host

# Standard deviations. Noise is beyond the first in about one fit of a million, which keeps a good
# batch fast. A fit that is being searched already is held to the second.
_PLAIN, SUGGESTIVE = 5.0, 2.5
_STRONG = 0.6  # a correlation that is plain even in a few points, if it is suggestive
_ROUNDING = EpsPower(1.5)  # of the variance; so the residuals have lost a quarter of the digits
# Places for each mean gap of an uneven t. The fastest wave is then off by under 23 degrees.
_FINER = 4


def in_order(xp: Backend, residuals: Array, t: Array) -> tuple[Array, Array]:
    """Return the residuals, (k, points), and t, (1 or k, points), with t rising or falling."""
    if xp.none_marked(_are_out_of_order(xp, t)):
        return residuals, t
    order = xp.argsort(t, axis=-1, stable=True)
    residuals = xp.take_along_axis(residuals, xp.broadcast_to(order, residuals.shape), axis=1)
    return residuals, xp.take_along_axis(t, order, axis=1)


@one_pass
def _are_out_of_order(xp: Backend, t: Array) -> Array:
    rising, falling = t[:, 1:] >= t[:, :-1], t[:, 1:] <= t[:, :-1]
    return ~(xp.all(rising, axis=-1) | xp.all(falling, axis=-1))


def are_above_rounding(xp: Backend, r_squared: Array) -> Array:
    return 1 - r_squared > _ROUNDING(xp)


def clipped(xp: Backend, residuals: Array, f_scale: float | None) -> Array:
    """Limit the residuals under a robust loss, as outliers would hide a pattern."""
    return residuals if f_scale is None else xp.tanh(residuals / (3 * f_scale))


def patterns(xp: Backend, residuals: Array, dof: Array) -> tuple[Array, Array]:
    """Mark the rows of `residuals`, (k, points) and in order, that are not noise, or may not be."""
    size, points = xp.vecdot(residuals, residuals), residuals.shape[1]
    # A wave of four points a turn shows only in the next neighbour but one.
    correlation, further = (
        xp.vecdot(residuals[:, lag:], residuals[:, : points - lag]) / size
        for lag in (1, min(2, points))
    )
    score = xp.maximum(xp.abs(correlation), xp.abs(further)) * xp.sqrt(xp.real_numbers(dof))
    suggestive = score > SUGGESTIVE
    return (score > _PLAIN) | (suggestive & (correlation > _STRONG)), suggestive


def periodogram(residuals: Array, t: Array | None, length: int) -> np.ndarray:
    """Return the squared sums against waves of 0, 1, ... turns in `length` mean gaps of t.

    Uneven points are moved to the nearest places of a finer grid. The work is on the host, as a
    GPU's transform is in a library that may not be installed.
    """
    values, (k, points), finer = to_host(residuals), residuals.shape, 1
    if t is not None:
        low, span = _range(t := to_host(t))
        places = np.rint(
            np.nan_to_num((t - low) / span, posinf=0, neginf=0) * (_FINER * (points - 1))
        ).astype(int)
        if not np.all(np.abs(np.diff(places, axis=1)) == _FINER):
            finer, places = _FINER, places + _FINER * points * np.arange(k)[:, None]
            values = np.bincount(places.ravel(), values.ravel(), k * finer * points).reshape(k, -1)
    sums = np.fft.rfft(values, finer * length)[:, : length // 2 + 1]
    return sums.real**2 + sums.imag**2


def strongest_wave(xp: Backend, residuals: Array, t: Array) -> Array:
    """Return the periodogram's highest peak, in turns for each unit of t.

    The padding puts it within an eighth of a turn over the whole curve.
    """
    (residuals, t), points = in_order(xp, residuals, t), t.shape[1]
    length = 2 ** (4 * points - 1).bit_length()
    turns = periodogram(residuals, t, length).argmax(axis=1)
    return xp.convert(turns * (points - 1) / (length * _range(to_host(t))[1][:, 0]), xp.dtype)


def _range(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least of each row's finite entries, and their span, as columns."""
    is_finite = np.isfinite(t)
    low = np.min(t, axis=1, keepdims=True, where=is_finite, initial=np.inf)
    return low, np.max(t, axis=1, keepdims=True, where=is_finite, initial=-np.inf) - low
