"""From residuals to a cost, and to the least-squares problem that models that cost nearby."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from ..._arrays import Array, EpsPower, to_backend
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from .curves import Curves

# Each gives rho, rho', and rho' + 2 z rho'', which is the curvature along a residual.
Rho: TypeAlias = Callable[[Rows, Array], tuple[Array, Array, Array]]

# An outlier has little or negative curvature, and steps that trusted it would be far too long.
# Empirical: the robust fits of tests/test_fitting.py.
_LEAST_CURVATURE = 0.3
# On average, a point that is no outlier costs less than this many times `f_scale` squared.
_GROSS = 10.0
# A mean this small says only that no count is expected. It is also about how far below zero an
# empty bin's may end.
_NO_COUNT = EpsPower(0.6)


@dataclass(frozen=True)
class Loss:
    """Half the sum of squares, and the base of the other losses."""

    f_scale: Any = None
    scales: PerProblem | None = None  # (1,): each problem's, in place of `f_scale`
    levels: PerProblem | None = None  # by which each point's residual, and so its scale, is divided

    def description(self) -> Any:
        return self.scales is None, self.levels is None

    def formula(self) -> Any:
        """Return what tells this loss from others of its class."""
        return None

    def scale(self, rows: Rows) -> Array:
        """Return the size at which a robust loss sets in, so that it broadcasts to residuals."""
        if self.scales is not None:
            return rows.of(self.scales)
        return self.f_scale if self.levels is None else self.f_scale / rows.of(self.levels)

    def cost(self, rows: Rows, residuals: Array) -> Array:
        return 0.5 * rows.xp.dot(residuals, residuals)

    def without_outliers(self, rows: Rows, cost: Array, points: Array) -> Array:
        """Return the cost less what gross outliers add to it.

        A fill value such as 1e20 must not make all that can still be gained look negligible.
        """
        scale = self.f_scale if self.scales is None else rows.of(self.scales)[:, 0]
        return cost if scale is None else rows.xp.minimum(cost, _GROSS * points * (scale * scale))

    def modelled(self, rows: Rows, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return residuals and a Jacobian with the cost's gradient, and about its curvature."""
        return residuals, jacobian

    def shown_jacobian(self, rows: Rows, residuals: Array, jacobian: Array) -> Array:
        return self.modelled(rows, residuals, jacobian)[1]

    def shown(self, rows: Rows, residuals: Array) -> Array:
        return residuals


@dataclass(frozen=True, kw_only=True)
class RobustLoss(Loss):
    """A loss as SciPy defines it: sum(rho(z)) f_scale^2 / 2, with z = (r / f_scale)^2."""

    rho: Rho

    def formula(self) -> Any:
        return self.rho.args if isinstance(self.rho, partial) else getattr(self.rho, "__name__", "")

    def _terms(self, rows: Rows, residuals: Array) -> tuple[Array, Array, Array]:
        scaled = residuals / self.scale(rows)
        return self.rho(rows, scaled * scaled)

    def cost(self, rows: Rows, residuals: Array) -> Array:
        scale, terms = self.scale(rows), self._terms(rows, residuals)[0]
        if self.scales is None and self.levels is None:
            return 0.5 * (scale * scale) * rows.xp.sum(terms, axis=-1)
        return 0.5 * rows.xp.sum(scale * scale * terms, axis=-1)

    def modelled(self, rows: Rows, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        xp, (_, slope, curvature) = rows.xp, self._terms(rows, residuals)
        root = xp.sqrt(xp.maximum(xp.maximum(curvature, _LEAST_CURVATURE * slope), xp.tiny))
        return residuals * (slope / root), jacobian * root[:, None, :]

    def shown_jacobian(self, rows: Rows, residuals: Array, jacobian: Array) -> Array:
        """Return the Jacobian with SciPy's weights."""
        xp, curvature = rows.xp, self._terms(rows, residuals)[2]
        return jacobian * xp.sqrt(xp.maximum(curvature, xp.eps))[:, None, :]

    def influence(self, rows: Rows, residuals: Array) -> Array:
        """Return the cost's slope along each residual."""
        return residuals * self._terms(rows, residuals)[1]


@dataclass(frozen=True, kw_only=True)
class PoissonLoss(Loss):
    """Half the deviance, minimised by Fisher's scoring.

    It is given the means in place of residuals, in which one far below its count would be lost.
    Where something was counted, a mean that is not positive has an infinite cost. In an empty bin
    a negative one meets a steep parabola instead, so that steps can slide along a mean of zero.
    """

    curves: Curves

    def formula(self) -> Any:
        return self.curves.description()

    def _terms(self, rows: Rows, means: Array) -> Array:
        xp, counts = rows.xp, self.curves.counts(rows)
        ratio, excess = means / counts, means - counts
        # As log1p, so that nothing cancels that is larger than the excess.
        correction = xp.where(ratio > 0.5, (excess / counts - (ratio - 1)) / ratio, 0.0)
        counted = xp.where(means < 0, math.inf, excess - counts * (xp.log(ratio) + correction))
        below = xp.minimum(means, 0.0)
        return xp.where(counts == 0, means + below * below * (0.5 / _NO_COUNT(xp)), counted)

    def cost(self, rows: Rows, residuals: Array) -> Array:
        return rows.xp.maximum(rows.xp.sum(self._terms(rows, residuals), axis=-1), 0.0)

    def variance(self, rows: Rows, means: Array) -> Array:
        xp, counts = rows.xp, self.curves.counts(rows)
        return xp.maximum(means, xp.where(counts == 0, _NO_COUNT(xp), xp.zeros((1,)) + xp.tiny))

    def modelled(self, rows: Rows, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        xp, counts, means = rows.xp, self.curves.counts(rows), residuals
        variance = self.variance(rows, means)
        excess = xp.where(counts == 0, variance + xp.minimum(means, 0.0), means - counts)
        weights = 1 / xp.sqrt(variance)
        return excess * weights, jacobian * weights[:, None, :]

    def shown(self, rows: Rows, residuals: Array) -> Array:
        size = rows.xp.sqrt(2 * rows.xp.maximum(self._terms(rows, residuals), 0.0))
        return rows.xp.where(residuals < self.curves.counts(rows), -size, size)


def _soft_l1(rows: Rows, z: Array) -> tuple[Array, Array, Array]:
    root = rows.xp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, 1 / (root * (1 + z))


def _huber(rows: Rows, z: Array) -> tuple[Array, Array, Array]:
    xp, root = rows.xp, rows.xp.sqrt(rows.xp.maximum(z, 1.0))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.real_numbers(z <= 1)


def _cauchy(rows: Rows, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return rows.xp.log1p(z), slope, (1 - z) * slope * slope


def _arctan(rows: Rows, z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return rows.xp.atan(z), slope, (4 * slope - 3) * slope


def _from_user(
    function: Callable[[Array], Any], rows: Rows, z: Array
) -> tuple[Array, Array, Array]:
    """Call a loss in SciPy's form, which maps a vector z to its rho, rho' and rho''."""
    rows.real_arrays()
    xp, size = rows.xp, math.prod(z.shape)
    terms = to_backend(xp, "the output of loss", function(xp.reshape(z, (size,))))
    if tuple(terms.shape) != (3, size):
        raise ValueError(f"loss returned shape {tuple(terms.shape)}, but expected {(3, size)}")
    rho, slope, bend = (xp.reshape(terms[i, :], z.shape) for i in range(3))
    return rho, slope, slope + 2 * z * bend


ROBUST: dict[str, Rho] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


def least_squares_loss(loss: Any, f_scale: Any) -> Loss:
    """Return the loss. For an `f_scale` of "auto", its `scales` are yet to be added."""
    if loss == "linear":
        return Loss()
    rho = partial(_from_user, loss) if callable(loss) else ROBUST[loss]
    return RobustLoss(f_scale=None if isinstance(f_scale, str) else float(f_scale), rho=rho)
