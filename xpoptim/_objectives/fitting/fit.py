"""A fit apart from its function: its loss, its data, and what it reports.

Whatever reads the points is a sum over them or has an entry for each, so a kernel can take them in
pieces.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ..._arrays import Array, Backend
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from ..factor import Factor
from ..objective import Point, Scatter
from ..priors import Priors
from . import covariance
from .curves import Curves
from .error_models import INFLUENCES, CountErrors, Passes, RobustErrors, Survey, robust_variance
from .factors import arrow
from .factors.dense import DenseFactor
from .losses import Loss, PoissonLoss, RobustLoss
from .posterior import Posterior
from .precision import shortfall

# What a curve reports by itself, if it is a member of a set.
_OF_A_MEMBER = ("cost", "grad", "cov", "_root", "dof", "r_squared", "fun", "jac")


class Totals(NamedTuple):
    """Sums over the data alone, with w the weight of a residual."""

    weight: Array  # w^2
    weighted: Array  # w^2 y
    missing: Array


class Overall(NamedTuple):
    """What the last pass over the points needs to know of the whole curve."""

    known: Array  # the point's value and gradient are numbers
    constant: Array = None  # that fits the data best


class Costs(NamedTuple):
    """The costs of which R squared is made, without any robust loss."""

    total: Array  # of the best constant
    left: Array  # of the fit, if its loss is robust


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    loss: Loss
    keep_fun: bool = True
    keep_jac: bool = False
    absolute_sigma: bool = False
    curves: Curves | None = None
    judges_single: bool = False  # it reports the shortfall of float32, whatever it runs in
    shared: int = 0  # the last variables, which are pinned and belong to a set of curves
    is_brief: bool = False  # it reports only the cost and its gradient
    priors: Priors | None = None
    keeps_factor: bool = False  # it reports what its errors are made of, for active constraints

    @property
    def is_robust(self) -> bool:
        return isinstance(self.loss, RobustLoss)

    @property
    def error_model(self) -> RobustErrors | CountErrors | None:
        """Return what the errors come from, unless that is the factor of the last step."""
        if isinstance(self.loss, RobustLoss):
            return RobustErrors(self.loss, self.curves)
        return CountErrors(self.loss) if isinstance(self.loss, PoissonLoss) else None

    @property
    def needs_jacobian(self) -> bool:
        """Say whether the report needs the Jacobian itself, and not only its factor."""
        return self.keep_jac or (self.error_model is not None and not self.is_brief)

    def description(self) -> Any:
        """Return all that `point` and `statistics` depend on."""
        kind = type(self.loss), self.curves is None, self.shared, self.is_brief
        added = (
            self.loss.description(),
            self.priors and self.priors.description(),
            self.keeps_factor,
        )
        return *kind, *added, self.absolute_sigma, self.judges_single

    def arrays(self) -> list[PerProblem]:
        """List the arrays that it reads, apart from the curves."""
        arrays = [] if self.priors is None else self.priors.arrays()
        return arrays if self.loss.scales is None else [*arrays, self.loss.scales]

    def taken(self, index: Array, curves: Curves | None) -> Self:
        """Return this fit for a flat batch of these problems, which have these `curves`."""
        loss = self.loss
        if loss.scales is not None:
            loss = replace(loss, scales=loss.scales.taken(index))
        if loss.levels is not None and curves is not None:
            loss = replace(loss, levels=curves.arrays["level"])
        if loss is self.loss and self.priors is None:
            return self
        return replace(self, loss=loss, priors=self.priors and self.priors.taken(index))

    def blank_report(self, n: int, points: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the fields that one fit reports."""
        shapes = fit_fields(n, points, self.keep_fun, self.keep_jac, self.curves is not None)
        if self.is_brief:
            return {name: shapes[name] for name in ("cost", "grad")}
        parts: dict[str, tuple[int, ...]] = {}
        if self.keeps_factor:
            parts = {"_step_factor": (n, n + 1), "_final_factor": (n, n + 1)}
            parts |= {"_column_errors": (n,), "_points": ()}
            parts |= {"_influence": (INFLUENCES,)} if self.is_robust else {}
        if not self.shared:
            return shapes | parts | {"_shortfall": ()}
        kept = {name: shapes[name] for name in shapes if name in _OF_A_MEMBER}
        kept |= {"_influence": (INFLUENCES,)} if self.is_robust else {}
        return kept | parts | arrow.link_fields(n, self.shared)

    def with_scale(self, f_scale: Any) -> Self:
        return replace(self, loss=replace(self.loss, f_scale=f_scale))

    def with_length(self, points: int) -> Self:
        """Return this fit for curves of that many points in a row."""
        if self.curves is None:
            return self
        curves, loss = replace(self.curves, core=(points,)), self.loss
        return replace(
            self,
            curves=curves,
            loss=replace(loss, curves=curves) if isinstance(loss, PoissonLoss) else loss,
        )

    def _posterior(self, rows: Rows, x: Array, points: Array) -> Posterior | None:
        if self.priors is None:
            return None
        return Posterior(rows, self.priors, x, points, is_reordered=bool(self.shared))

    def value(self, rows: Rows, x: Array, cost: Array, points: Array) -> Array:
        """Return what is minimised, from the cost of the data."""
        posterior = self._posterior(rows, x, points)
        return cost if posterior is None else posterior.weighing.whole(cost)

    def point(self, rows: Rows, x: Array, value: Array, factor: Factor, points: Array) -> Point:
        """Return the point at x, from the cost and the factor of the data."""
        if (posterior := self._posterior(rows, x, points)) is not None:
            weighing = posterior.weighing
            factor = posterior.joined(factor, weighing.variance(value), weighing.multiplier)
            value = weighing.whole(value)
        scatter = Scatter(self.loss.without_outliers(rows, value, points), points)
        return Point(x, value, factor.gradient(rows.xp), factor=factor, scatter=scatter)

    # Over the points

    def totals(self, rows: Rows) -> Totals | None:
        if self.curves is None:
            return None
        xp, (ones, y) = rows.xp, self.curves.weighted_data(rows)
        return Totals(xp.dot(ones, ones), xp.dot(ones, y), self.curves.count_missing(rows))

    def surveys(self, n: int) -> dict[str, Survey]:
        return {} if self.error_model is None else self.error_model.surveys(n)

    def surveyed(
        self, rows: Rows, residuals: Array, jacobian: Array, name: str, given: Array
    ) -> Array:
        """Return the sums of one of the `surveys`, (k, sums)."""
        terms = self.surveys(rows.batch.n)[name].terms(rows, residuals, jacobian, given)
        return rows.xp.stack([rows.xp.sum(term, axis=-1) for term in terms], axis=-1)

    def final(
        self, rows: Rows, residuals: Array, jacobian: Array, given: Array
    ) -> tuple[Array, Array]:
        """Return the residuals and the Jacobian with the weights of the `error_model`."""
        assert self.error_model is not None
        weights = self.error_model.weights(rows, residuals, jacobian, given)
        return residuals * weights, jacobian * weights[:, None, :]

    def by_point(
        self, rows: Rows, residuals: Array, jacobian: Array, overall: Overall
    ) -> tuple[dict[str, Array], Costs | None]:
        """Return the fields that have an entry for each point, and what R squared is made of."""
        xp, fields = rows.xp, {}
        if self.keep_fun:
            fields["fun"] = self.loss.shown(rows, residuals)
        if self.keep_jac:
            shown = self.loss.shown_jacobian(rows, residuals, jacobian)
            fields["jac"] = xp.where(overall.known[:, None, None], shown.mT, math.nan)
        if self.curves is None:
            return fields, None
        ones, y = self.curves.weighted_data(rows)
        flat = overall.constant[:, None] * ones
        if isinstance(self.loss, PoissonLoss):
            total, left = self.loss.cost(rows, flat), xp.zeros((rows.k,))
        else:
            total = Loss().cost(rows, flat - y)
            left = Loss().cost(rows, residuals) if self.is_robust else xp.zeros((rows.k,))
        return fields, Costs(total, left)

    # From the sums

    def overall(self, xp: Backend, point: Point, totals: Totals | None) -> Overall:
        known = xp.isfinite(point.value) & ~xp.any(xp.isnan(point.gradient), axis=-1)
        return Overall(known, None if totals is None else totals.weighted / totals.weight)

    def statistics(
        self,
        rows: Rows,
        point: Point,
        passes: Passes | None,
        context: Any,
        sums: tuple[Totals | None, Costs | None],
    ) -> dict[str, Array]:
        """Return the fields that describe the fit as a whole, such as its covariance."""
        if self.is_brief:
            return {"cost": point.value, "grad": point.gradient}
        xp, box, (totals, costs) = rows.xp, rows.region.box, sums
        fixed = None if box is None else box[0] == box[1]
        points = point.scatter.points - (0.0 if totals is None else totals.missing)
        posterior, of_data = self._posterior(rows, point.x, point.scatter.points), point.value
        if posterior is not None:
            points, of_data = points + posterior.count, posterior.weighing.of_data(point.value)
            point = _without_multiplier(xp, point, posterior.weighing.multiplier)
        freedom = points - rows.batch.n
        freedom = freedom if fixed is None else freedom + xp.sum(xp.real_numbers(fixed), axis=-1)
        free = xp.full(point.x.shape, True, xp.bool) if fixed is None else ~fixed
        errors = covariance.jacobian_errors(rows, point, context)
        final, final_errors, influence, variance = point.factor, errors, None, None
        if passes is not None and self.error_model is not None:
            weight = None if posterior is None else posterior.weighing.variance(of_data)
            if posterior is not None and not self.is_robust:
                passes = posterior.with_rows(passes, weight)
            final, influence = self.error_model.measure(xp, passes, point.factor, free, freedom)
            if influence is not None:
                variance = robust_variance(xp, influence, points - freedom, self.absolute_sigma)
            if influence is not None and posterior is not None:
                # The data pull as J'J times the mean of psi', and the priors by their weight. A
                # factor that is passed on can have only one variance, and so takes the data's.
                weight = xp.ratio(weight, influence[:, 1] / influence[:, 3])
                if self.shared or self.keeps_factor:
                    weight = xp.ratio(variance, 1.0, weight)
                final = posterior.joined(final, weight)
            final_errors = covariance.jacobian_errors(rows, point._replace(factor=final), context)
        cov, root = final.inverse(xp, final_errors, fixed)
        if influence is not None and not self.shared:  # a set pools its curves' sums
            cov = cov if posterior is None else posterior.sandwiched(cov, variance, weight)
            cov = covariance.scaled(xp, cov, variance)
        elif not self.absolute_sigma:
            cov = covariance.scaled_by_scatter(xp, cov, point.value, freedom)
        parts: dict[str, Array] = {}
        if self.keeps_factor:
            parts = {"_step_factor": _matrix(point.factor), "_final_factor": _matrix(final)}
            parts |= {"_column_errors": xp.maximum(errors, final_errors), "_points": points}
            parts |= {} if influence is None else {"_influence": influence}
        cov = xp.where(self.overall(xp, point, None).known[:, None, None], cov, math.nan)
        fields = {
            "cost": point.value,
            "grad": point.gradient,
            "optimality": xp.largest(rows.region.projected(point.x, point.gradient)),
            "cov": cov,
            "stderr": xp.sqrt(xp.diagonal(cov)),
            "dof": xp.integers(freedom),
            "reduced_chi2": xp.where(freedom > 0, 2 * point.value / freedom, math.nan),
            "_root": root,
        }
        fields |= criteria(xp, point.value, points, points - freedom, self.absolute_sigma)
        data = None
        if totals is not None and costs is not None:
            fields["r_squared"] = 1 - (costs.left if self.is_robust else of_data) / costs.total
            mean = xp.abs(totals.weighted) / xp.sqrt(totals.weight)
            mean = xp.sqrt(totals.weighted) if isinstance(self.loss, PoissonLoss) else mean
            data = mean, xp.sqrt(2 * costs.total)
        if self.shared:
            kept = {name: field for name, field in fields.items() if name in _OF_A_MEMBER}
            links = arrow.links(rows, point, final, xp.maximum(errors, final_errors), self.shared)
            variances = xp.diagonal(cov) * (2 * point.scatter.cost / points)[:, None]
            vagueness = xp.largest(variances / rows.scales.for_steps(point.x) ** 2)
            links |= {} if influence is None else {"_influence": influence}
            return kept | links | parts | {"_points": points, "_vagueness": vagueness}
        judged = "f4" if self.judges_single or xp.itemsize == 4 else "f8"
        return fields | parts | {"_shortfall": shortfall(rows, point, errors, free, data, judged)}


def _matrix(factor: Factor) -> Array:
    assert isinstance(factor, DenseFactor)
    return factor.matrix


def _without_multiplier(xp: Backend, point: Point, multiplier: Array) -> Point:
    """Return the point with the gradient and the factor of C + v P, as `Weighing` has them."""
    factor = DenseFactor(_matrix(point.factor) / xp.sqrt(multiplier)[:, None, None])
    return point._replace(gradient=point.gradient / multiplier[:, None], factor=factor)


def criteria(
    xp: Backend, cost: Array, points: Array, free: Array, is_known: bool
) -> dict[str, Array]:
    """Return Akaike's and Schwarz's criteria, with the noise at its likeliest unless `is_known`."""
    misfit = 2 * cost if is_known else points * xp.log(2 * cost / points)
    return {"aic": misfit + 2 * free, "bic": misfit + xp.log(points) * free}


def fit_fields(
    n: int, points: tuple[Any, ...], keep_fun: bool, keep_jac: bool, of_curves: bool
) -> dict[str, tuple[Any, ...]]:
    """Return the shapes of one fit's fields."""
    shapes: dict[str, tuple[Any, ...]] = {"grad": (n,), "cov": (n, n), "stderr": (n,)}
    shapes["_root"] = (n * (n + 1) // 2,)
    shapes |= dict.fromkeys(
        ["cost", "optimality", "dof", "reduced_chi2", "aic", "bic", *["r_squared"] * of_curves], ()
    )
    return (
        shapes
        | ({"fun": points} if keep_fun else {})
        | ({"jac": (math.prod(points), n)} if keep_jac else {})
    )
