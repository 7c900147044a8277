"""Signs that a fit has missed something. None of them evaluates the model.

A fit that explains most of its data, and determines its parameters, has only to leave no pattern.
Any other is also looked at for a bump or a wave.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Backend, one_pass
from . import residuals

LITTLE = 0.5  # of the variance. Wrong waves at 50 uneven times explained up to 0.14.
_TOO_FEW, _MOST = 30, 0.9  # points to show a pattern, and the share that a fit must then explain
# Within the first of these errors a parameter is not told from zero, and noise can give the second.
_VAGUE, _WEAK = 3.0, 5.0
_TOGETHER = 0.3  # a correlation; that of a lone Gaussian's height and width is 1 / sqrt(3)
# The largest of N squared normal scores is near 2 ln N. Noise exceeds that by the first margin in a
# few curves of a hundred, and by the second in fewer than one of a thousand.
_MARGIN, _WIDE_MARGIN = 8.0, 16.0
# Of a coordinate's span. Points in no order are a third of it apart, and those of a grid far less.
_SCATTERED = 0.25


class Hints(NamedTuple):
    """Marks on fits."""

    pattern: Array  # neighbouring residuals are alike
    feature: Array  # it explains little or has a weak part, and leaves a bump or a wave
    blind: Array  # it explains too little, and its points could not show what it has missed
    dead: Array  # a part of it does nothing


def hints_of(xp: Backend, fits: Any, fun: Array, t: Array, *, is_searched: bool = False) -> Hints:
    """Judge k fits, by their `x`, `cov`, `dof` and `r_squared`, and their residuals, (k, points).

    `t` has the coordinates, (1 or k, coordinates, any). A fit that `is_searched` already is held
    to a lower bar for a pattern; unless it explains so little that there may be nothing to find.
    """
    along = t[:, 0, :] if tuple(t.shape[1:]) == (1, fun.shape[1]) else None
    fun, along = (fun, None) if along is None else residuals.in_order(xp, fun, along)
    scattered = t if along is None else None
    hints, is_keen = _at_first_sight(xp, fits, fun, scattered, is_searched)
    (rows,) = xp.nonzero(hints.feature)
    if not rows.shape[0]:
        return hints
    along = along if along is None or along.shape[0] == 1 else xp.gather(along, rows)
    excess = _excess(xp, xp.gather(fun, rows), along)
    marks = (excess > _WIDE_MARGIN) | (xp.take(is_keen, rows) & (excess > _MARGIN))
    return hints._replace(feature=xp.put_rows(hints.feature, rows, marks))


@one_pass
def _at_first_sight(
    xp: Backend, fits: Any, fun: Array, t: Array | None, is_searched: bool
) -> tuple[Hints, Array]:
    """Return hints whose `feature` is yet to be looked for; and where a faint one will count.

    `t` is given if the points do not lie along one coordinate.
    """
    inexact, little = residuals.are_above_rounding(xp, fits.r_squared), fits.r_squared < LITTLE
    plain, suggestive = residuals.patterns(xp, fun, fits.dof)
    pattern = inexact & (plain | (suggestive & ~little) if is_searched else plain)
    blind = (fits.dof < _TOO_FEW) & (fits.r_squared < _MOST)
    blind = blind if t is None else blind | (little & _are_scattered(xp, t))
    weak, dead = (pattern & False,) * 2 if fits.cov is None else _weak_parts(xp, fits.x, fits.cov)
    dead = dead & inexact
    feature = (little | dead | (weak & suggestive & inexact)) & ~pattern
    return Hints(pattern, feature, blind, dead), dead & ~little if is_searched else dead | little


def is_plainly_good(fit: Any, fun: Array, t: Array) -> bool:
    """Tell in a few operations that one fit on the host has no hint; or leave it to `hints_of`."""
    dof, r_squared = int(fit.dof), float(fit.r_squared)
    if (
        not r_squared >= (_MOST if dof < _TOO_FEW else LITTLE)
        or np.count_nonzero(t[1:] >= t[:-1]) < len(t) - 1
    ):
        return False
    size, near, far = fun.dot(fun), fun[1:].dot(fun[:-1]), fun[2:].dot(fun[:-2])
    score = max(abs(near), abs(far)) * math.sqrt(max(dof, 0))
    if not score <= residuals.SUGGESTIVE * size:
        return False
    cov, x = fit.cov.tolist(), fit.x.tolist()
    vague = [i for i, row in enumerate(cov) if not _VAGUE**2 * row[i] <= x[i] * x[i]]
    return all(cov[i][i] < math.inf for i in vague) and all(
        cov[i][p] * cov[i][p] <= _TOGETHER**2 * cov[i][i] * cov[p][p]
        for i, p in combinations(vague, 2)
    )


def _weak_parts(xp: Backend, x: Array, cov: Array) -> tuple[Array, Array]:
    """Mark the fits with two weak parameters; and with an undetermined one, or two vague together.

    A part that has found nothing leaves both its size and its shape vague. Parameters that are
    truly zero, such as a centre and a floor, are as near zero but seldom correlated.
    """

    def judged(x: Array, cov: Array, variances: Array, weak: Array) -> tuple[Array, Array]:
        vague = ~(_VAGUE**2 * variances <= x * x)
        coupled = cov * cov > _TOGETHER**2 * xp.outer(variances, variances)
        coupled = coupled & vague[:, :, None] & vague[:, None, :]
        # Each vague parameter is coupled to itself.
        has_pair = xp.any(xp.sum(xp.integers(coupled), axis=-1) > 1, axis=-1)
        is_dead = has_pair | ~xp.all(xp.isfinite(variances), axis=-1)
        return xp.sum(xp.integers(weak), axis=-1) > 1, is_dead

    variances = xp.diagonal(cov)
    weak = ~(_WEAK**2 * variances <= x * x)
    is_any = xp.any(weak, axis=-1)
    return xp.on_rows(is_any, judged, (x, cov, variances, weak), (is_any, is_any))


def _are_scattered(xp: Backend, t: Array) -> Array:
    """Mark the rows of t, (j, coordinates, any), in which neighbours in order are far apart."""
    steps = xp.sum(xp.abs(t[..., 1:] - t[..., :-1]), axis=-1) / t.shape[-1]
    return ~xp.all(steps <= _SCATTERED * (xp.max(t, axis=-1) - xp.min(t, axis=-1)), axis=-1)


def _excess(xp: Backend, fun: Array, t: Array | None) -> Array:
    """Return the variances that the best bump or wave would remove, beyond what chance gives."""
    points, sums, width = fun.shape[1], fun, 1
    power = residuals.periodogram(fun, t, 2 * points).max(axis=1)
    score = xp.maximum(xp.convert(2 * power / points, fun.dtype), xp.largest(fun) ** 2)
    while 4 * width <= points:
        sums, width = sums[:, width:] + sums[:, :-width], 2 * width
        score = xp.maximum(score, xp.largest(sums) ** 2 / width)
    return score * points / xp.vecdot(fun, fun) - 2 * math.log(points)
