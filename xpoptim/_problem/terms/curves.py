"""The term of `curve_fit`: the squares that a model leaves in measured curves."""

import contextlib
import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._arrays import Array, Backend, is_array, is_lazy, is_on_gpu, to_backend
from ..._arrays.intake import host_copy
from ..._calls.derivatives import Differentiable, differentiable
from ..._calls.function import Length
from ..._objectives.fitting.curves import Model
from ..._objectives.fitting.orthogonal import OrthogonalModel
from .. import curve_data, noise
from ..problem import FieldShapes, Input, Posed, Problem
from ..setup import shape_of
from .probing import probed
from .squares import Squares

# Steps to each point's shift in one coordinate of t. If the model's slope changes by 5% over t's
# error, they leave about 1e-4 of it. A fit for which they are too few is repeated with more.
_STEPS = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveSquares(Squares):
    subject = "the model was called for one curve"
    is_model = True

    t: Any
    y: Any
    sigma: Any = None
    axis: Any = -1
    batch_t: bool = False
    nan_policy: str | None = "propagate"
    sigma_t: Any = None
    data_cov: Any = None
    t_steps: int = 0  # that `OrthogonalModel` takes, once that has been raised above the usual
    gives: str = "residuals"  # as there

    @property
    def follows_signal(self) -> bool:
        """Whether sigma is a function of the model's values."""
        return callable(self.sigma)

    @property
    def has_errors_in_t(self) -> bool:
        return self.sigma_t is not None

    @property
    def has_extras(self) -> bool:
        is_plain = self.sigma_t is None and self.data_cov is None and not callable(self.sigma)
        return not is_plain or super().has_extras

    @property
    def samples(self) -> dict[str, Any]:
        return {"y": curve_data.unmasked(self.y)[0] if isinstance(self.y, list | tuple) else self.y}

    def data(self, xp: Backend) -> curve_data.Data:
        """Return the arrays on the back end, with each curve's axes last."""
        sigma = None if callable(self.sigma) else self.sigma
        data = curve_data.arranged(xp, self.t, self.y, sigma, self.axis, self.batch_t)
        if callable(self.sigma):
            return data._replace(sigma=noise.first_sigma(xp, self.sigma, data))
        return data

    def noise_model(self, is_complex: bool) -> Callable[..., Any]:
        """Return a function of the model's arguments that gives sigma, which `follows_signal`."""
        return noise.Deviations(
            function=self.function,
            sigma=self.sigma,
            has_jac=self.jac is True,
            is_complex=is_complex,
        )

    def _covariance(self, xp: Backend, data: curve_data.Data) -> Array | None:
        given = self.data_cov
        return None if given is None else noise.checked_covariance(xp, given, self.y, data)

    def _errors_of_t(self, xp: Backend, data: curve_data.Data) -> tuple[Array, Array | None]:
        return noise.errors_of_t(xp, self.sigma_t, self.t, data, self.axis, self.batch_t)

    def _forms(self, xp: Backend, data: curve_data.Data) -> list[Any]:
        if self.has_errors_in_t:  # which moves t, and so gives the model plain numbers
            return [data.t]
        return curve_data.forms_of(xp, self.t, data.t, self.batch_t)

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        with np.errstate(all="ignore"):
            data = self.data(xp)
            data = data._replace(t=curve_data.abscissae(xp, data.t, self.batch_t))
        if data.is_complex and (
            self.is_poisson or (isinstance(self.jac, str) and self.jac == "cs")
        ):
            raise ValueError("y is complex, which neither loss='poisson' nor jac='cs' can take")
        lead = tuple(data.y.shape[: data.y.ndim - data.axes])
        batch = problem.batch(xp, leading={"y": lead})
        with np.errstate(all="ignore"):
            if len(batch.shape) > len(lead) and not (self.batch_t or batch.data):
                self._refuse_vectors(problem, xp, data)
            curves = curve_data.curves_of(batch, data, self.nan_policy, self.batch_t)
            if self.has_errors_in_t:
                if data.is_complex:
                    raise ValueError(
                        "sigma_t needs real y, as a point's distance from the curve is one residual"
                    )
                errors = self._errors_of_t(xp, data)
                curves = noise.with_errors_of_t(batch, curves, data, *errors, self.nan_policy)
            if (cov := self._covariance(xp, data)) is not None:
                curves = noise.with_covariance(batch, curves, cov)
            usable, fit = curve_data.usable(batch, curves), self._fit(batch.is_alone)
            posed = Posed.of(problem, batch, usable, curves=curves, fit=fit)
            if self.is_poisson:
                curve_data.check_counts(batch, curves, posed.skipped)
        forms = self._forms(batch.xp, data)
        if problem.options.jit is not False and not self.batch_t and is_on_gpu(forms[0]):
            forms[0] = host_copy(forms[0], self.t)  # a trace may then sort it, say
        return probed(posed, forms)

    def _refuse_vectors(self, problem: Problem, xp: Backend, data: curve_data.Data) -> None:
        """Vectors in p0 mean a batch of starts, unless the model also takes them whole."""
        start, layout = problem.parameters.start, problem.parameters.layout
        if not (
            isinstance(start, Mapping) and layout.is_plain and any(map(shape_of, start.values()))
        ):
            return
        values = [to_backend(xp, "p0", start.get(name, 1.0)) for name, _ in layout.shapes]
        shape = None
        with contextlib.suppress(Exception):  # of the model alone, which then does not take them
            shape = self.function(data.t, *values).shape
        if shape == data.core:
            raise ValueError(
                "p0 is ambiguous: its vectors would make a batch of starts, but the model also "
                "takes them whole. Give their lengths in shapes if they are parameters, or else "
                "broadcast y to the batch."
            )

    def differentiable(self, posed: Posed) -> Differentiable:
        batch, curves, form = posed.batch, posed.curves, posed.form
        function, jac = posed.named(self.function, self.jac)
        kind: Callable[..., Model] = Model
        if "sigma_t" in curves.arrays:
            kind, function = self._orthogonal(posed), _Values(function) if jac is True else function
            jac = jac if jac in ("2-point", "3-point") else None
        model = partial(
            kind,
            curves=curves,
            t=None if "t" in curves.arrays else form.t,
            xp=batch.xp,
            as_columns=form.as_columns,
            as_numbers=batch.row_by_row,
            subtracts=not self.is_poisson,
        )
        return differentiable(
            "model",
            model(
                function=function, returns=("values", "jacobian") if jac is True else ("values",)
            ),
            model(function=jac, returns=("jacobian",)) if callable(jac) else jac,
            batch,
            Length(
                "points",
                math.prod(curves.arrays["sigma_t"].core if self.gives == "t" else curves.core),
            ),
            data=[*curves.arrays.values(), *batch.data],
            may_be_for_one=True,
            calling=form.calling,
            first_step=self._first_step(posed),
            fresh_output=jac is not True and not callable(jac),
        )

    def _orthogonal(self, posed: Posed) -> Callable[..., Model]:
        """Return the kind of model that finds each point's shift in t."""
        curves = posed.curves
        layout = noise.layout_of(curves.arrays["sigma_t"].core, curves.core)
        steps = self.t_steps or (_STEPS if layout == "one" else 2 * _STEPS)
        return partial(OrthogonalModel, steps=steps, layout=layout, gives=self.gives)

    def arranged(self, n: int) -> tuple[Self, int]:
        y = self.y if is_array(self.y) else np.ma.asarray(self.y)
        axes = curve_data.curve_axes(self.axis, y.ndim)

        def moved(array: Any) -> Any:
            array = array if is_array(array) else np.asarray(array, float)
            return curve_data.axes_last(np, array, y.ndim, axes)

        # The caller may change a common t before the graph is computed.
        is_own = self.batch_t and len(shape_of(self.t)) == y.ndim
        t = moved(self.t) if is_own else self.t if is_lazy(self.t) else copy.deepcopy(self.t)
        is_moved = self.sigma is not None and not callable(self.sigma) and y.ndim > 1
        sigma, axis = moved(self.sigma) if is_moved else self.sigma, tuple(range(-len(axes), 0))
        lies_as_y = len(shape_of(self.sigma_t)) == y.ndim and (is_own or len(shape_of(t)) < y.ndim)
        sigma_t = moved(self.sigma_t) if lies_as_y else self.sigma_t
        return replace(self, t=t, y=moved(y), sigma=sigma, sigma_t=sigma_t, axis=axis), len(axes)

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        inputs, axes = {}, len(self.axis)
        if self.sigma is not None and not callable(self.sigma):
            inputs["sigma"] = Input(self.sigma, axes if shape else 2 * axes)
        if self.data_cov is not None:
            inputs["data_cov"] = Input(self.data_cov, 2)
        if self.batch_t or is_lazy(self.t):
            inputs["t"] = Input(self.t, self._t_ndim(len(shape)))
        if self.sigma_t is not None:
            inputs["sigma_t"] = Input(self.sigma_t, self._t_ndim(len(shape)))
        return inputs

    def _t_ndim(self, batch_ndim: int) -> int:
        ndim = len(shape_of(self.t))
        return max(ndim - batch_ndim, 1) if self.batch_t else ndim

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        shape, axes = shape_of(self.y), len(self.axis)
        shapes = self._fields(n, is_alone, shape[-axes:])
        if self.has_errors_in_t and self.keep_fun:
            shapes["t_fitted"] = shape_of(self.t)[-self._t_ndim(len(shape) - axes) :]
        return shapes


@dataclass(frozen=True, eq=False)
class _Values:
    """A model that returns its Jacobian too, as one of its values alone."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)[0]

    def _made_of(self) -> tuple[Any, ...]:
        return (self.function,)

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "_Values":
        return _Values(convert(self.function))
