"""The term of `least_squares`: a sum of squared residuals, or another loss of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from ..._arrays import Array, Backend, ComplexError
from ..._arrays.pattern import Pattern
from ..._arrays.sparse import sparse_matrix
from ..._batch.bounds import like_variables
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Replace, differentiable
from ..._calls.function import Length
from ..._calls.sparse_jacobian import NewEntriesError, Structure, WrongPatternError
from ..._certify.choice import for_fit
from ..._certify.fitting.sparse import for_sparse_fit
from ..._engine.state import Run
from ..._objectives.fitting.complex_parts import InParts, rejoined
from ..._objectives.fitting.fit import Fit, fit_fields
from ..._objectives.fitting.losses import ROBUST, PoissonLoss, least_squares_loss
from ..._objectives.fitting.residuals import ResidualObjective
from ..._objectives.fitting.sparse_residuals import MOST_WITH_ERRORS, SparseObjective, sparse_fields
from ...methods._base import check_choice
from ...methods._levenberg import LevenbergMarquardt
from ...methods._sparse_levenberg import SparseLevenbergMarquardt
from ..options import tolerance
from ..problem import FieldShapes, Posed, Problem, Term
from ..runs import Formulation, make_run, remakeable
from ..setup import shape_of
from ..sparsity import (
    check_dense_fits,
    ignore,
    is_large,
    large_pattern,
    pattern_of_jac,
    tested_sparsity,
    with_ties,
)

LossName: TypeAlias = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[..., Any]

# The usual limit grows with n, but the steps that a fit needs do not, and one that crawls would
# go on for hours.
_MOST_SPARSE_STEPS = 1000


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
    structure: Structure | None = None  # of a Jacobian that is kept sparse

    @property
    def _has_jac(self) -> bool:
        return self.jac is True or callable(self.jac)

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        batch = problem.batch(xp)
        return Posed.of(problem, batch, fit=self._fit(batch.is_alone), length=Length("points"))

    def tested(self, posed: Posed) -> Posed:
        """Choose between a sparse Jacobian and a dense one, for which `jac_sparsity` is tested."""
        options, n = posed.options, posed.batch.n
        if self.structure is not None or options.is_rehearsal or not posed.count:
            return posed
        if (pattern := self._pattern(posed)) is not None:
            return self._sparse(posed, pattern)
        if options.jit:
            return posed
        if is_large(0, n):
            check_dense_fits(self.differentiable(posed), posed.index[:1])
        # A tie gives its arguments the rows of the tied parameter too, which the pattern lacks.
        is_tied = posed.problem.parameters.layout.ties or posed.order is not None
        if self.jac_sparsity is None or is_tied:
            return posed
        function = self.differentiable(posed)
        sparsity = tested_sparsity(
            function, self.jac_sparsity, posed.selected, in_parts=self.in_parts
        )
        return replace(posed, sparsity=sparsity).with_term(jac_sparsity=None)

    def _pattern(self, posed: Posed) -> Pattern | None:
        """Return the pattern of a large Jacobian, from `jac_sparsity` or from a call of `jac`."""
        parameters, batch = posed.problem.parameters, posed.batch
        if parameters.sharing is not None or parameters.priors or self.constraints:
            return None
        pattern = large_pattern(self.jac_sparsity, batch.n, in_parts=self.in_parts)
        if parameters.layout.ties:  # with which `jac` is not used
            return pattern and with_ties(pattern, parameters.layout)
        if not self._has_jac:
            return pattern
        if self.in_parts or not batch.row_by_row:  # such a Jacobian is no one matrix
            return None
        # Dask has promised its chunks' fields before any call could show that `jac` is sparse.
        if pattern is not None or posed.options.whole_size or not is_large(0, batch.n):
            return pattern
        function, jac = posed.named(self.function, self.jac)
        rows = Rows(batch.quiet(), posed.index[:1])
        return pattern_of_jac(function if jac is True else jac, jac is True, rows)

    def _sparse(self, posed: Posed, pattern: Pattern) -> Posed:
        if posed.options.intervals is not None and posed.batch.n > MOST_WITH_ERRORS:
            raise ValueError(
                "intervals start from the covariance, which a sparse fit has only for up to "
                f"{MOST_WITH_ERRORS} variables, but this one has {posed.batch.n:,}"
            )
        return posed.with_term(structure=Structure(posed.batch.xp, pattern))

    def differentiable(self, posed: Posed) -> Differentiable:
        batch, (function, jac) = posed.batch, posed.named(self.function, self.jac)
        if self.in_parts:
            function = InParts(function, (0, 1) if jac is True else (0,), batch.xp)
            jac = InParts(jac, (1,), batch.xp) if callable(jac) else jac
        step = self._first_step(posed)
        if self.structure is not None:
            return self.structure.differentiable(function, jac, batch, posed.length, step)
        residual = differentiable("residual", function, jac, batch, posed.length, first_step=step)
        return replace(residual, sparsity=posed.sparsity)

    def run(self, posed: Posed) -> Run:
        if self.structure is None:
            return super().run(posed)

        def make(replaced: Replace) -> Run:
            function: Any = replaced(posed.function())
            formulation = Formulation(SparseObjective(function, posed.fit), for_sparse_fit)
            run = make_run(formulation, SparseLevenbergMarquardt(), posed.options)
            return run if posed.options.is_limited else replace(run, maxiter=_MOST_SPARSE_STEPS)

        return remakeable(make)

    def amended(self, posed: Posed, error: Exception) -> Posed | None:
        if isinstance(error, NewEntriesError):
            return self._sparse(posed, error.pattern)
        if isinstance(error, WrongPatternError):
            ignore(str(error))
            return posed.with_term(structure=None, jac_sparsity=None)
        needs_real = isinstance(self.jac, str) and self.jac in ("cs", "autodiff")
        if not isinstance(error, ComplexError) or self.in_parts or needs_real:
            return None
        return replace(posed, length=Length("points")).with_term(in_parts=True, structure=None)

    def sparse_jacobian(self, entries: Array) -> Any:
        """Return the result's `jac`, from the entries that the solve has kept."""
        assert self.structure is not None
        pattern, half = self.structure.pattern, self.structure.pattern.size // 2
        if self.in_parts:
            pattern = Pattern(pattern.places[:half], (pattern.shape[0] // 2, pattern.shape[1]))
            entries = rejoined(self.structure.xp, entries, -1)
        return sparse_matrix(pattern, entries)

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        shape = shape_of(self.jac_sparsity)
        if len(shape) != 2 or not is_large(shape[0], n):
            return self._fields(n, is_alone, (math.nan,))
        shapes = sparse_fields(n, (math.nan,), self.keep_fun)
        return {name.lstrip("_"): shape for name, shape in shapes.items()}
