"""The standard errors of the losses whose steps use weights that would misstate them.

Each model surveys the points at the answer, and then weighs the Jacobian anew. A survey is a sum
over the points, so arrays and kernels differ only in the `Passes` that they supply.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import Array, Backend
from ..._batch.rows import Rows
from ..factor import Factor
from .curves import Curves
from .losses import PoissonLoss, RobustLoss

# Passes that refine the residuals' typical size: enough if two fifths of them are 1e20.
_REFINEMENTS = 3
# The bandwidth that best estimates a normal density at its centre is 1.62 sigma / N^(1/5), and the
# typical size is about 0.67 sigma.
_BANDWIDTH = 2.4
_LEAST_BANDWIDTH = 0.01  # of f_scale: it misses a slope by 5e-5, and leaves float32 five digits
# The least scale at which psi is taken, as a share of the band. Empirical, from simulated fits:
# less overstates the errors of the losses that redescend, and more understates Huber's.
_OF_BAND = 0.6
_OUTLYING = 5.0  # typical sizes, which is over three sigma
INFLUENCES = 5  # the sums that `robust_variance` takes


class Survey(NamedTuple):
    """Sums over the points. `terms(rows, residuals, jacobian, given)` lists what is summed."""

    terms: Callable[[Rows, Array, Array, Array], list[Array]]
    given: int  # numbers for each problem
    sums: int


class Passes(NamedTuple):
    """The ways of going over the points again, at the answer."""

    sums: Callable[[str, Array], Array]  # of the named survey, from what it is given
    factor: Callable[[Array], Factor]  # of the Jacobian with the `weights` for what is given


class Measured(NamedTuple):
    factor: Factor  # from which the errors come
    influence: Array = None  # of a robust loss


class RobustErrors(NamedTuple):
    """Huber's covariance, K^2 (sum psi^2 / dof) / mean(psi')^2 (J'J)^-1, with psi = r rho'.

    K = 1 + (n / N) var(psi') / mean(psi')^2 (Huber, "Robust regression: asymptotics, conjectures
    and Monte Carlo", 1973). There are two changes. If `f_scale` is far below the noise, psi' is a
    spike that few residuals meet, so it is widened and averaged over a band. And a gross outlier
    says nothing of the parameters, so it counts for little in J and in N.
    """

    loss: RobustLoss
    curves: Curves | None

    def surveys(self, n: int) -> dict[str, Survey]:
        return {
            "sizes": Survey(self._sizes, 2, 3),
            "influence": Survey(self._influence, 2, INFLUENCES),
        }

    def given(self, n: int) -> int:
        return 1

    def measure(self, xp: Backend, passes: Passes, _: Factor, free: Array, dof: Array) -> Measured:
        """Find the residuals' typical size, which sets the band and tells the gross outliers."""
        count = xp.sum(xp.real_numbers(free), axis=-1)
        # The typical size, as log(size / f_scale): first the mean, then a centre without tails.
        centre = xp.zeros(dof.shape)
        for sharpness in (0.0, *[1.0] * _REFINEMENTS):
            sums = passes.sums("sizes", xp.stack([centre, 0 * centre + sharpness], axis=-1))
            # A small f_scale draws the fit through as many points as it has parameters.
            within = xp.maximum(sums[:, 2] - count, 0.0) / (1 + sharpness * centre * centre)
            centre = xp.ratio(sums[:, 0], sums[:, 1] + within)
        size = xp.full(centre.shape, math.e) ** centre
        band = _BANDWIDTH * (size - 1) * (dof + count) ** -0.2
        given = xp.stack([size, xp.maximum(band, _LEAST_BANDWIDTH)], axis=-1)
        return Measured(passes.factor(size[:, None]), passes.sums("influence", given))

    def weights(self, rows: Rows, residuals: Array, jacobian: Array, given: Array) -> Array:
        limit = _OUTLYING * self.loss.scale(rows) * given[:, :1]
        return limit / rows.xp.maximum(rows.xp.abs(residuals), limit)

    def _present(self, rows: Rows, residuals: Array) -> Array:
        """Return 1 for each point, or 0 if it is omitted."""
        if self.curves is None:
            return 1.0
        return rows.xp.real_numbers((residuals != 0) | (self.curves.weighted_data(rows)[0] != 0))

    def _sizes(self, rows: Rows, residuals: Array, jacobian: Array, given: Array) -> list[Array]:
        xp, ratio = rows.xp, rows.xp.abs(residuals) / self.loss.scale(rows)
        logs, beyond = xp.log(xp.maximum(ratio, 1.0)), xp.real_numbers(ratio > 1)
        weights = beyond / (1 + given[:, 1:] * (logs - given[:, :1]) ** 2)
        return [weights * logs, weights, self._present(rows, residuals) - beyond]

    def _influence(self, rows: Rows, r: Array, jacobian: Array, given: Array) -> list[Array]:
        """List psi^2, psi', psi'^2, each point's share in N, and the square of its noise."""
        present, stretch = self._present(rows, r), rows.xp.maximum(_OF_BAND * given[:, 1:], 1.0)

        def psi(r: Array) -> Array:
            return stretch * self.loss.influence(rows, r / stretch)

        band, share = (
            self.loss.scale(rows) * given[:, 1:],
            self.weights(rows, r, jacobian, given) ** 2,
        )
        slope = present * (psi(r + band) - psi(r - band)) / (2 * band)
        return [psi(r) ** 2, slope, slope * slope, present * share, (share * r) ** 2]


def robust_variance(xp: Backend, sums: Array, free: Array, is_known: bool) -> Array:
    """Return what multiplies (J'J)^-1, from the "influence" sums of a fit or of a whole set.

    Noise that `is_known` has a variance of 1, to which the loss adds what it wastes. Outliers are
    not part of that noise, so the measured variance counts where it is more.
    """
    squares, slopes, squared_slopes, points, noise = (sums[:, i] for i in range(INFLUENCES))
    mean, dof = slopes / points, points - free
    correction = 1 + free / points * (squared_slopes / (slopes * mean) - 1)
    variance = xp.where(mean > 0, (correction / mean) ** 2 * squares / dof, math.inf)
    if is_known:
        return xp.where(
            dof > 0, xp.maximum(1 + xp.maximum(variance - noise / dof, 0.0), variance), 1.0
        )
    return xp.where(dof > 0, variance, math.inf)


class CountErrors(NamedTuple):
    """Fisher's information, in which no empty bin is surer than one count would make it.

    A bin's weight is one over its mean, and an empty bin's mean may end at zero. Yet each free
    parameter could still move until it had put one count into the empty bins. The most that a bin
    would get of such a count is the least that its variance can be.
    """

    loss: PoissonLoss

    def surveys(self, n: int) -> dict[str, Survey]:
        return {"faint": Survey(self._faint, 1, 1), "slopes": Survey(self._slopes, 1, n)}

    def given(self, n: int) -> int:
        return n

    def measure(
        self, xp: Backend, passes: Passes, usual: Factor, free: Array, dof: Array
    ) -> Measured:
        """Return the factor for the errors, which is the `usual` one unless a bin is faint."""
        one = xp.zeros((dof.shape[0], 1)) + 1.0

        def floored() -> Factor:
            return passes.factor(xp.ratio(xp.real_numbers(free), passes.sums("slopes", one)))

        return Measured(xp.if_any(passes.sums("faint", one)[:, 0] > 0, floored, usual))

    def weights(self, rows: Rows, means: Array, jacobian: Array, given: Array) -> Array:
        xp, shares = rows.xp, rows.xp.abs(jacobian) * given[:, :, None]
        least = xp.where(self.loss.curves.counts(rows) == 0, xp.max(shares, axis=1), 0.0)
        return 1 / xp.sqrt(xp.maximum(self.loss.variance(rows, means), least))

    def _faint(self, rows: Rows, means: Array, jacobian: Array, count: Array) -> list[Array]:
        return [rows.xp.real_numbers((self.loss.curves.counts(rows) == 0) & (means < count))]

    def _slopes(self, rows: Rows, means: Array, jacobian: Array, _: Array) -> list[Array]:
        xp, is_empty = rows.xp, self.loss.curves.counts(rows) == 0
        columns = (jacobian[:, j, :] for j in range(jacobian.shape[1]))
        return [xp.where(is_empty, xp.abs(column), 0.0) for column in columns]
