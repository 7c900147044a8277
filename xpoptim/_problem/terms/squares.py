"""The term of `least_squares`: a sum of squared residuals, or another loss of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from ..._arrays import Array, Backend, ComplexError
from ..._batch.bounds import like_variables
from ..._calls.derivatives import Differentiable, differentiable
from ..._calls.function import Length
from ..._certify.choice import for_fit
from ..._engine.state import Run
from ..._objectives.fitting.complex_parts import InParts
from ..._objectives.fitting.fit import Fit, fit_fields
from ..._objectives.fitting.losses import ROBUST, PoissonLoss, least_squares_loss
from ..._objectives.fitting.residuals import ResidualObjective
from ...methods._base import check_choice
from ...methods._levenberg import LevenbergMarquardt
from ..options import tolerance
from ..problem import FieldShapes, Posed, Problem, Term
from ..runs import Formulation, make_run
from ..sparsity import tested_sparsity

LossName: TypeAlias = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[..., Any]


def check_loss(loss: Any, f_scale: Any, intervals: Any, *others: str) -> None:
    """Check the options of a loss, which may also have one of the `others` names."""
    if not callable(loss):
        check_choice("loss", loss, ("linear", *ROBUST, *others))
    is_auto = isinstance(f_scale, str) and f_scale == "auto"
    if not is_auto and tolerance("f_scale", f_scale) in (None, 0, math.inf):
        raise ValueError(f"f_scale must be positive and finite, but got {f_scale!r}")
    if intervals is not None and (callable(loss) or loss in ROBUST):
        raise ValueError(
            "intervals cannot go with a robust loss, which is no likelihood, so they would miss "
            "their level. Give maximum_likelihood a density with heavy tails, such as Student's."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Squares(Term):
    """What sums of squares have in common, whether the user gives residuals or a model."""

    loss: Any = "linear"
    f_scale: Any = 1.0
    absolute_sigma: bool = False
    keep_fun: bool = True
    keep_jac: bool | None = None
    diff_step: Any = None

    @property
    def is_poisson(self) -> bool:
        return bool(self.loss == "poisson")

    @property
    def has_extras(self) -> bool:
        return isinstance(self.f_scale, str)

    @property
    def knows_noise(self) -> bool:
        return bool(self.absolute_sigma) or self.is_poisson

    def _fit(self, is_alone: bool) -> Fit:
        """Return what is reported. The curves, which Poisson's loss needs, are added for a run."""
        return Fit(
            loss=least_squares_loss("linear" if self.is_poisson else self.loss, self.f_scale),
            keep_fun=self.keep_fun,
            keep_jac=is_alone if self.keep_jac is None else self.keep_jac,
            absolute_sigma=self.knows_noise,
        )

    def _first_step(self, posed: Posed) -> Array | None:
        """Check `diff_step`, and return it in the order of the engine's variables."""
        if self.diff_step is None:
            return None
        xp, n = posed.batch.xp, posed.batch.n
        step = like_variables(xp, "diff_step", self.diff_step, (n,))
        if step.ndim > 1 or not bool(xp.all((step > 0) & (step < math.inf))):
            raise ValueError(f"diff_step must be positive, and a number or of shape ({n},)")
        return step if posed.order is None else xp.take(step, xp.convert(list(posed.order)))

    def run(self, posed: Posed) -> Run:
        loss = PoissonLoss(curves=posed.curves) if self.is_poisson else posed.fit.loss
        fit = replace(posed.fit, loss=loss, curves=posed.curves)
        objective = ResidualObjective(posed.function(), fit)
        return make_run(Formulation(objective, for_fit), LevenbergMarquardt(), posed.options)

    def _fields(self, n: int, is_alone: bool, points: tuple[Any, ...]) -> FieldShapes:
        shapes = fit_fields(n, points, self.keep_fun, self._fit(is_alone).keep_jac, self.is_model)
        shapes |= {"multipliers": (math.nan,), "violation": ()} if self.constraints else {}
        return {name.lstrip("_"): shape for name, shape in shapes.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Residuals(Squares):
    subject = "residual was called for one problem"

    jac_sparsity: Any = None
    in_parts: bool = False  # the residuals have turned out to be complex

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        batch = problem.batch(xp)
        return Posed.of(problem, batch, fit=self._fit(batch.is_alone), length=Length("points"))

    def tested(self, posed: Posed) -> Posed:
        """Test `jac_sparsity`, where it would be used, by calls of the function."""
        options = posed.options
        if self.jac_sparsity is None or options.jit or options.is_rehearsal:
            return posed
        # A tie gives its arguments the rows of the tied parameter too, which the pattern lacks.
        if posed.problem.parameters.layout.ties or posed.order is not None:
            return posed
        function = self.differentiable(posed)
        sparsity = tested_sparsity(
            function, self.jac_sparsity, posed.selected, in_parts=self.in_parts
        )
        return replace(posed, sparsity=sparsity).with_term(jac_sparsity=None)

    def differentiable(self, posed: Posed) -> Differentiable:
        batch, (function, jac) = posed.batch, posed.named(self.function, self.jac)
        if self.in_parts:
            function = InParts(function, (0, 1) if jac is True else (0,), batch.xp)
            jac = InParts(jac, (1,), batch.xp) if callable(jac) else jac
        step = self._first_step(posed)
        residual = differentiable("residual", function, jac, batch, posed.length, first_step=step)
        return replace(residual, sparsity=posed.sparsity)

    def amended(self, posed: Posed, error: Exception) -> Posed | None:
        needs_real = isinstance(self.jac, str) and self.jac in ("cs", "autodiff")
        if not isinstance(error, ComplexError) or self.in_parts or needs_real:
            return None
        return replace(posed, length=Length("points")).with_term(in_parts=True)

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        return self._fields(n, is_alone, (math.nan,))
