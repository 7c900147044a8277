"""A fit's priors at a point: what they add to its cost, to its factor and to its errors.

They cost a few operations on the factor, and no pass over the points.

With C the cost of the data and P that of the priors, the fit minimises C + v P, where v is the
variance of the noise. If that is not known, it is to be 2 (C + v P) / dof at the answer. The
condition for this fixed point is that C / (1 - u) be least, with u = 2 P / dof, so one solve finds
it. Beyond `most_strain` that multiplier goes on as a straight line, so that any start has a cost.
An answer that ends there is finished by iterating v.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, Backend
from ..._batch.rows import Rows
from ..factor import Factor
from ..priors import Priors, Terms, picked, scattered
from .error_models import Passes
from .factors.dense import DenseFactor

# A density whose logarithm is straight or convex gets this share of its squared slope as its
# curvature, so that its row can carry that slope. It would give an error of a thousand widths.
_LEAST_CURVATURE = 1e-6


def most_strain(priors: Priors) -> float:
    """Return the u at which the priors have raised the variance fourfold, or else doubled it.

    A density that is not normal may lie far below its peak without any quarrel with the data.
    """
    return 0.75 if priors.are_normal else 0.5


class Weighing(NamedTuple):
    """The cost is `multiplier` C + `added`, and its gradient `multiplier` (C' + `variance` P')."""

    multiplier: Array
    added: Array
    per_cost: Array  # the variance is `per_cost` C + `given`
    given: Array

    @classmethod
    def of(cls, rows: Any, priors: Priors, total: Array, points: Array) -> Self:
        """Weigh priors whose terms add up to `total`, for fits of so many points."""
        xp = rows.xp
        if priors.variance is None or priors.spent is None:
            return cls(0 * total + 1, total, 0 * total, 0 * total + 1)
        given, count = rows.of(priors.variance)[:, 0], xp.sum(rows.of(priors.shares), axis=-1)
        dof = xp.maximum(points + count - rows.of(priors.spent)[:, 0], 1.0)
        strain, is_given = 2 * total / dof, given == given
        within = 1 / (1 - xp.minimum(strain, most_strain(priors)))
        multiplier = within + within * within * xp.maximum(strain - most_strain(priors), 0.0)
        given = xp.where(is_given, given, 0.0)
        per_cost = xp.where(is_given, 0.0, 2 * within * within / (multiplier * dof))
        return cls(xp.where(is_given, 1.0, multiplier), given * total, per_cost, given)

    def whole(self, cost: Array) -> Array:
        return self.multiplier * cost + self.added

    def of_data(self, whole: Array) -> Array:
        return (whole - self.added) / self.multiplier

    def variance(self, cost: Array) -> Array:
        return self.per_cost * cost + self.given


class Posterior:
    """The priors of some problems at x, where the engine's variables may have been reordered."""

    def __init__(
        self, rows: Rows, priors: Priors, x: Array, points: Array, *, is_reordered: bool = False
    ) -> None:
        xp, self._n, self._places = rows.xp, x.shape[1], priors.variables(is_reordered)
        self._xp, self._slopes = xp, None
        if not priors.has_formulas:
            rows.real_arrays()
        if priors.ties is None:
            entries = picked(xp, x, self._places)
        else:
            entries, self._slopes = _tied(rows, priors, x, is_reordered)
        shares = rows.of(priors.shares)
        self._terms: Terms = priors.terms(xp, entries, rows.of(priors.numbers), shares)
        self.count, self.total = xp.sum(shares, axis=-1), xp.sum(self._terms.value, axis=-1)
        self.weighing = Weighing.of(rows, priors, self.total, points)

    def _roots(self) -> Array:
        xp, (_, slope, curvature) = self._xp, self._terms
        return xp.sqrt(xp.maximum(curvature, _LEAST_CURVATURE * slope * slope))

    def joined(self, factor: Factor, variance: Array, multiplier: Array = None) -> DenseFactor:
        """Return the factor of the data with the priors' rows beneath, times any `multiplier`."""
        assert isinstance(factor, DenseFactor)
        xp, roots = self._xp, self._xp.sqrt(variance)[:, None] * self._roots()
        slope = variance[:, None] * self._terms.slope
        if self._slopes is None:
            diagonal, slope = (scattered(xp, a, self._places, self._n) for a in (roots, slope))
            matrix = _with_diagonal(xp, factor, diagonal, slope)
        else:
            below = xp.concat(
                [self._slopes * roots[:, None, :], xp.ratio(slope, roots)[:, None, :]], axis=1
            )
            matrix = xp.algebra.triangularise(
                xp, xp.concat([factor.matrix.mT, below], axis=-1), self._n
            )
        return DenseFactor(
            matrix if multiplier is None else matrix * xp.sqrt(multiplier)[:, None, None]
        )

    def with_rows(self, passes: Passes, variance: Array) -> Passes:
        """Return the passes with the priors' rows beneath any factor that they give."""
        return passes._replace(factor=lambda given: self.joined(passes.factor(given), variance))

    def sandwiched(self, inverse: Array, scatter: Array, variance: Array) -> Array:
        """Return the covariance where the priors' `variance` v is not the data's `scatter` s.

        With M the `inverse` of J'J + v H, that is M (s J'J + v^2 H) M = s M + v (v - s) M H M.
        """
        xp, roots = self._xp, self._roots()
        known = xp.where(xp.isfinite(inverse), inverse, 0.0)
        if self._slopes is None:
            moves = known * scattered(xp, roots, self._places, self._n)[:, None, :]
        else:
            moves = known @ (self._slopes * roots[:, None, :])
        excess = xp.ratio(variance * (variance - scatter), scatter)[:, None, None]
        return inverse + excess * xp.algebra.times_transpose(xp, moves)


def _tied(rows: Rows, priors: Priors, x: Array, is_reordered: bool) -> tuple[Array, Array]:
    """Return the priors' entries with the ties worked out, and their slopes, (k, n, priors)."""
    xp, ties, order = rows.xp, priors.ties, priors.order if is_reordered else None
    assert ties is not None
    rows.real_arrays()
    x = x if order is None else picked(xp, x, tuple(map(int, np.argsort(order))))
    everyone = xp.flags(rows.k, True)
    x, slopes, _ = ties.evaluate(rows, x, ties.first_steps(rows), lambda _: everyone, None)
    slopes = slopes if order is None else picked(xp, slopes.mT, order).mT
    return picked(xp, x, priors.places), xp.ratio(picked(xp, slopes, priors.places), 1.0)


def _with_diagonal(xp: Backend, factor: DenseFactor, diagonal: Array, slope: Array) -> Array:
    """Return [R, z] with a diagonal's rows beneath, whose residuals add `slope` to the gradient.

    Damping gives the new R, and z as if those residuals were zero. They add R^-T slope to it.
    """
    lengths = factor.lengths(xp)
    least = xp.maximum(xp.eps * lengths, 2 * xp.tiny**0.5)  # so that no pivot is zero
    upper = xp.algebra.damped(xp, xp.triangular(factor.matrix), xp.maximum(diagonal, least))
    square = xp.triangular(upper[..., :-1])
    right = upper[..., -1] + xp.vecmat(slope, xp.algebra.invert_upper(xp, square))
    is_empty = (lengths == 0) & (diagonal == 0)
    return xp.triangular(
        xp.where(is_empty[..., None], 0.0, xp.concat([square, right[..., None]], axis=-1))
    )
