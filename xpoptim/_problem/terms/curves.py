"""The term of `curve_fit`: the squares that a model leaves in measured curves."""

import contextlib
import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._arrays import Backend, is_array, is_lazy, is_on_gpu, to_backend
from ..._arrays.intake import host_copy
from ..._calls.derivatives import Differentiable, differentiable
from ..._calls.function import Length
from ..._objectives.fitting.curves import Model
from .. import curve_data
from ..problem import FieldShapes, Input, Posed, Problem
from ..setup import shape_of
from .probing import probed
from .squares import Squares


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

    @property
    def samples(self) -> dict[str, Any]:
        return {"y": curve_data.unmasked(self.y)[0] if isinstance(self.y, list | tuple) else self.y}

    def data(self, xp: Backend) -> curve_data.Data:
        """Return the arrays on the back end, with each curve's axes last."""
        return curve_data.arranged(xp, self.t, self.y, self.sigma, self.axis, self.batch_t)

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
            usable, fit = curve_data.usable(batch, curves), self._fit(batch.is_alone)
            posed = Posed.of(problem, batch, usable, curves=curves, fit=fit)
            if self.is_poisson:
                curve_data.check_counts(batch, curves, posed.skipped)
        forms = curve_data.forms_of(batch.xp, self.t, data.t, self.batch_t)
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
        model = partial(
            Model,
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
            Length("points", math.prod(curves.core)),
            data=[*curves.arrays.values(), *batch.data],
            may_be_for_one=True,
            calling=form.calling,
            first_step=self._first_step(posed),
            fresh_output=jac is not True and not callable(jac),
        )

    def arranged(self, n: int) -> tuple[Self, int]:
        y = self.y if is_array(self.y) else np.ma.asarray(self.y)
        axes = curve_data.curve_axes(self.axis, y.ndim)

        def moved(array: Any) -> Any:
            array = array if is_array(array) else np.asarray(array, float)
            return curve_data.axes_last(np, array, y.ndim, axes)

        # The caller may change a common t before the graph is computed.
        is_own = self.batch_t and len(shape_of(self.t)) == y.ndim
        t = moved(self.t) if is_own else self.t if is_lazy(self.t) else copy.deepcopy(self.t)
        sigma = moved(self.sigma) if self.sigma is not None and y.ndim > 1 else self.sigma
        axis = tuple(range(-len(axes), 0))
        return replace(self, t=t, y=moved(y), sigma=sigma, axis=axis), len(axes)

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        inputs, axes = {}, len(self.axis)
        if self.sigma is not None:
            inputs["sigma"] = Input(self.sigma, axes if shape else 2 * axes)
        if self.batch_t or is_lazy(self.t):
            ndim = len(shape_of(self.t))
            inputs["t"] = Input(self.t, max(ndim - len(shape), 1) if self.batch_t else ndim)
        return inputs

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        return self._fields(n, is_alone, shape_of(self.y)[-len(self.axis) :])
