"""Signs that a fit has missed something, though its residuals have no plain pattern.

None of them evaluates the model. A fit that explains most of its data, and determines its
parameters, is cleared by those numbers alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Backend, to_host
from . import residuals

_LITTLE = 0.5  # of the variance. Wrong waves at 50 uneven times explained up to 0.14.
_VAGUE = 3.0  # standard errors, within which a parameter is not told from zero
_TOGETHER = 0.3  # a correlation; that of a lone Gaussian's height and width is 1 / sqrt(3)
# The largest of N squared normal scores is near 2 ln N. Noise exceeds that by this margin in a few
# curves of a hundred.
_MARGIN = 8.0
_UNEVEN = 0.25  # of the mean gap: a shift of a point that turns the fastest wave by 45 degrees


class Hints(NamedTuple):
    """Marks on fits."""

    faint: Array  # it explains little, and the rest may not be noise
    dead: Array  # it explains much, but a part of it does nothing, and the rest is not noise


def hints_of(
    xp: Backend,
    x: Array,
    cov: Array,
    r_squared: Array,
    read: Callable[[Array], tuple[Array, Array | None]],
) -> Hints:
    """Judge k fits. `read` gives the residuals of some of those rows, and their abscissa if any."""
    little = r_squared < _LITTLE
    weak = (little | _have_a_dead_part(xp, x, cov)) & residuals.are_above_rounding(xp, r_squared)
    if xp.none_marked(weak):
        return Hints(weak, weak)
    (index,) = xp.nonzero(weak)
    fun, t = read(index)
    marks = _stand_out(xp, fun, t)
    marks = marks if t is None else marks | (xp.take(little, index) & _are_uneven(xp, t))
    marks = xp.put_rows(weak, index, marks)
    return Hints(marks & little, marks & ~little)


def _have_a_dead_part(xp: Backend, x: Array, cov: Array) -> Array:
    """Mark the fits with an undetermined parameter, or with two that are vague together.

    A component that has found nothing leaves both its size and its shape vague. Parameters that are
    truly zero, such as a centre and a floor, are as near zero but seldom correlated.
    """
    variances = xp.diagonal(cov)
    vague = ~(_VAGUE**2 * variances <= x * x)
    if xp.none_marked(is_any := xp.any(vague, axis=-1)):
        return is_any
    coupled = cov * cov > _TOGETHER**2 * xp.outer(variances, variances)
    coupled = coupled & vague[:, :, None] & vague[:, None, :]
    # Each vague parameter is coupled to itself.
    has_pair = xp.any(xp.sum(xp.integers(coupled), axis=-1) > 1, axis=-1)
    return has_pair | ~xp.all(xp.isfinite(variances), axis=-1)


def _are_uneven(xp: Backend, t: Array) -> Array:
    """Mark the rows of t, (j, points), along which a wave could hide from `_stand_out`."""
    t = xp.sort(t, axis=-1)
    gaps = t[:, 1:] - t[:, :-1]
    mean = (t[:, -1:] - t[:, :1]) / max(gaps.shape[1], 1)
    return xp.any(xp.abs(gaps - mean) > _UNEVEN * mean, axis=-1)


def _stand_out(xp: Backend, fun: Array, t: Array | None) -> Array:
    """Mark the residuals, (k, points), that hold a bump of any width, or a wave at even times."""
    fun = fun if t is None else residuals.in_order(xp, fun, residuals.order_along(xp, t))
    points, sums, width = fun.shape[1], fun, 1
    # Both scores are the fall in the sum of squares that fitting the feature would give.
    power = np.abs(np.fft.rfft(to_host(fun), 2 * points)).max(axis=1) ** 2
    score = xp.maximum(xp.convert(2 * power / points, fun.dtype), xp.largest(fun) ** 2)
    while 4 * width <= points:
        sums, width = sums[:, width:] + sums[:, :-width], 2 * width
        score = xp.maximum(score, xp.largest(sums) ** 2 / width)
    return score > (2 * math.log(points) + _MARGIN) * xp.vecdot(fun, fun) / points
