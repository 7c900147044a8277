"""The term of `maximum_likelihood`: minus the sum of a log-density over a sample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any, Self

import numpy as np

from ..._arrays import Array, Backend, is_array
from ..._calls.derivatives import Differentiable, differentiable
from ..._engine.state import Run
from ..._objectives.density import Density
from ..._objectives.fitting.curves import Curves
from .. import curve_data
from ..constraints import as_list
from ..problem import FieldShapes, Posed, Problem, Term
from .costs import CONSTRAINED_FIELDS, scalar_run, summed
from .probing import probed


def named_data(data: Any) -> dict[str, Any]:
    """Name the arrays of a sample, for messages. A tuple of numbers is one array."""
    is_several = isinstance(data, tuple) and any(hasattr(part, "__len__") for part in data)
    return {f"data[{i}]": part for i, part in enumerate(data)} if is_several else {"data": data}


@dataclass(frozen=True, kw_only=True, eq=False)
class LogDensity(Term):
    """Its samples are posed as `Curves`, with the first array of data as their y."""

    subject = "logpdf was called for one sample"
    is_model = is_long_sum = covariance = True

    data: dict[str, Any]  # as from `named_data`
    axis: Any = -1
    nan_policy: str | None = "propagate"
    method: Any = None  # the default, but where a simplex goes on from a corner

    @property
    def samples(self) -> dict[str, Any]:
        return {
            name: curve_data.unmasked(part)[0] if isinstance(part, list) else part
            for name, part in self.data.items()
        }

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        with np.errstate(all="ignore"):
            arrays, mask, axes = self._samples(xp)
        lead = np.broadcast_shapes(*(tuple(array.shape[:-axes]) for array in arrays))
        # Steps outside the support are ordinary, and are not worth a warning.
        quiet = {kind: "ignore" if act == "warn" else act for kind, act in np.geterr().items()}
        batch = replace(problem.batch(xp, leading={"data": lead}), user_errstate=quiet)
        rows = {
            name if i else "y": batch.per_problem(name, array, axes, real=array.dtype != xp.bool)
            for i, (name, array) in enumerate(zip(self.data, arrays, strict=True))
        }
        rows |= {} if mask is None else {"mask": batch.per_problem("the mask", mask, axes)}
        core = tuple(arrays[0].shape[-axes:])
        curves = Curves(xp=batch.xp, core=core, arrays=rows, omits_nan=False)
        usable = curve_data.usable(batch, curves)
        return probed(Posed.of(problem, batch, usable, curves=curves), [None])

    def _samples(self, xp: Backend) -> tuple[list[Array], Array | None, int]:
        """Return the arrays with a sample's axes last, the dropped points, and the axes' count."""
        pairs = {name: curve_data.unmasked(part) for name, part in self.data.items()}
        arrays = [curve_data.real_array(xp, name, part) for name, (part, _) in pairs.items()]
        try:
            shape = np.broadcast_shapes(*(tuple(part.shape) for part in arrays))
        except ValueError:
            shapes = ", ".join(str(tuple(part.shape)) for part in arrays)
            raise ValueError(
                f"the arrays of data must broadcast together, but are {shapes}"
            ) from None
        axes = curve_data.curve_axes(self.axis, len(shape), "data") if shape else ()
        core = tuple(shape[i] for i in axes)
        if not core or 0 in core:
            raise ValueError(f"data has shape {shape}, but expected (..., points)")
        masks = [xp.convert(mask) for _, mask in pairs.values() if mask is not None]
        if self.nan_policy in ("omit", "raise"):
            masks += (gaps := [xp.isnan(part) for part in arrays if xp.is_float_array(part)])
            if self.nan_policy == "raise" and not all(map(xp.none_marked, gaps)):
                raise ValueError("data holds NaN, and nan_policy is 'raise'")

        def arranged(array: Array) -> Array:
            array = curve_data.axes_last(xp, array, len(shape), axes)
            return xp.broadcast_to(array, (*array.shape[: -len(core)], *core))

        arrays, masks = (
            list(map(arranged, arrays)),
            [mask for mask in masks if not xp.none_marked(mask)],
        )
        if not masks:
            return arrays, None, len(core)
        mask = reduce(or_, map(arranged, masks))
        return [_filled(xp, part, mask, core) for part in arrays], mask, len(core)

    def differentiable(self, posed: Posed) -> Differentiable:
        batch, curves, form = posed.batch, posed.curves, posed.form
        function, jac = posed.named(self.function, self.jac)
        if isinstance(jac, str) and jac == "cs":
            raise ValueError("jac='cs' needs an analytic function, which a log-density seldom is")
        density = partial(
            Density,
            core=curves.core,
            parts=None if "data" in self.data else len(self.data),
            is_masked="mask" in curves.arrays,
            xp=batch.xp,
            as_columns=form.as_columns,
            as_numbers=batch.row_by_row,
        )
        likelihood = differentiable(
            "logpdf",
            density(
                function=function, returns=("values", "jacobian") if jac is True else ("values",)
            ),
            density(function=jac, returns=("jacobian",)) if callable(jac) else jac,
            batch,
            data=[*curves.arrays.values(), *batch.data],
            may_be_for_one=True,
            calling=form.calling,
        )
        return likelihood if posed.priors is None else summed(posed, likelihood, posed.priors)

    def run(self, posed: Posed) -> Run:
        return scalar_run(posed, self.method)

    def arranged(self, n: int) -> tuple[Self, int]:
        data = {name: a if is_array(a) else np.ma.asarray(a) for name, a in self.data.items()}
        ndim = max(array.ndim for array in data.values())
        axes = curve_data.curve_axes(self.axis, ndim, "data")
        data = {name: curve_data.axes_last(np, array, ndim, axes) for name, array in data.items()}
        return replace(self, data=data, axis=tuple(range(-len(axes), 0))), len(axes)

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        return replace(self, data={name: arrays[name] for name in self.data})

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        shapes: FieldShapes = {"grad": (n,), "cov": (n, n), "stderr": (n,)}
        shapes |= CONSTRAINED_FIELDS if as_list(self.constraints) else {}
        return shapes | dict.fromkeys(("cost", "dof", "aic", "bic"), ())


def _filled(xp: Backend, array: Array, mask: Array, core: tuple[int, ...]) -> Array:
    """Copy a sample's first point over the dropped, as even an unused NaN spoils a gradient."""
    array, mask = xp.broadcast_arrays(array, mask)
    flat, dropped = (xp.reshape(part, (-1, math.prod(core))) for part in (array, mask))
    first = xp.take_along_axis(flat, xp.argmin(xp.integers(dropped), axis=1, keepdims=True), axis=1)
    return xp.reshape(xp.where(dropped, first, flat), array.shape)
