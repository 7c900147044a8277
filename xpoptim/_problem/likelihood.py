"""One call of `maximum_likelihood` as a run of the engine."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from .._arrays import Array, Backend
from .._batch.batch import Batch
from .._calls.derivatives import Differentiable, Replace, differentiable
from .._engine.state import Run
from .._objectives.density import Density
from .._objectives.fitting.curves import Curves
from .._objectives.scalar import ScalarObjective
from . import curve_data
from .estimation import Estimation, Form, Prepared
from .methods import resolve_method
from .options import Problem, make_execution, make_run, remakeable
from .parameters import resolved, stacker_for
from .setup import make_batch


def named_data(data: Any) -> dict[str, Any]:
    """A tuple of numbers is one sample."""
    is_several = isinstance(data, tuple) and any(hasattr(own, "__len__") for own in data)
    return {f"data[{i}]": own for i, own in enumerate(data)} if is_several else {"data": data}


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood(Estimation):
    """Its samples are `Curves`, with the first array of data as their y."""

    subject = "logpdf was called for one sample"

    data: dict[str, Any]  # as from `named_data`
    axis: Any

    def prepared(self, xp: Backend) -> Prepared:
        with np.errstate(all="ignore"):
            arrays, mask, axes = self._samples(xp)
            names, p0, bounds = resolved(stacker_for(xp), *self.parameters)
        core = tuple(arrays[0].shape[-axes:])
        lead = np.broadcast_shapes(*(tuple(own.shape[:-axes]) for own in arrays))
        batch = make_batch(
            xp, p0, (), self.common, name="p0", bounds=bounds, leading={"data": lead}
        )
        # Steps outside the support are ordinary, and are not worth a warning.
        quiet = {kind: "ignore" if own == "warn" else own for kind, own in np.geterr().items()}
        batch = replace(batch, user_errstate=quiet)
        own = {
            "y" if not i else name: batch.per_problem(
                name, array, axes, real=array.dtype != xp.bool
            )
            for i, (name, array) in enumerate(zip(self.data, arrays, strict=True))
        }
        own |= {} if mask is None else {"mask": batch.per_problem("the mask", mask, axes)}
        curves = Curves(xp=batch.xp, core=core, arrays=own, omits_nan=False)
        how = make_execution(batch, self.common, curve_data.usable(batch, curves))
        return Prepared(batch, curves, self._probed(batch, curves, [None], how), how, names)

    def _samples(self, xp: Backend) -> tuple[list[Array], Array | None, int]:
        """With a sample's axes last; the points that are dropped; and the number of those axes."""
        pairs = {name: curve_data.unmasked(own) for name, own in self.data.items()}
        arrays = [curve_data.real_array(xp, name, own) for name, (own, _) in pairs.items()]
        try:
            shape = np.broadcast_shapes(*(tuple(own.shape) for own in arrays))
        except ValueError:
            shapes = ", ".join(str(tuple(own.shape)) for own in arrays)
            raise ValueError(
                f"the arrays of data must broadcast together, but are {shapes}"
            ) from None
        axes = curve_data.curve_axes(self.axis, len(shape), "data") if shape else ()
        core = tuple(shape[i] for i in axes)
        if not core or 0 in core:
            raise ValueError(f"data has shape {shape}, but expected (..., points)")
        masks = [xp.convert(mask) for _, mask in pairs.values() if mask is not None]
        if self.nan_policy in ("omit", "raise"):
            masks += (gaps := [xp.isnan(own) for own in arrays if xp.is_float_array(own)])
            if self.nan_policy == "raise" and not all(map(xp.none_marked, gaps)):
                raise ValueError("data holds NaN, and nan_policy is 'raise'")

        def arranged(array: Array) -> Array:
            array = curve_data.axes_last(xp, array, len(shape), axes)
            return xp.broadcast_to(array, (*array.shape[: -len(core)], *core))

        arrays, masks = (
            list(map(arranged, arrays)),
            [own for own in masks if not xp.none_marked(own)],
        )
        if not masks:
            return arrays, None, len(core)
        mask = reduce(or_, map(arranged, masks))
        return [_filled(xp, own, mask, core) for own in arrays], mask, len(core)

    def function(self, batch: Batch, curves: Curves, form: Form) -> Differentiable:
        density = Density(
            function=self.model,
            core=curves.core,
            parts=None if "data" in self.data else len(self.data),
            is_masked="mask" in curves.arrays,
            xp=batch.xp,
            as_columns=form.as_columns,
            as_numbers=batch.row_by_row,
        )
        data = [*curves.arrays.values(), *batch.data]
        return differentiable(
            "logpdf", density, None, batch, data=data, may_be_for_one=True, calling=form.calling
        )

    def run(self, batch: Batch, curves: Curves, form: Form) -> Run:
        function, method = (
            self.function(batch, curves, form),
            resolve_method(None, batch.n, (), None),
        )

        def make(replaced: Replace) -> Run:
            return make_run(Problem(ScalarObjective(replaced(function))), method, self.common)

        return remakeable(make)


def _filled(xp: Backend, array: Array, mask: Array, core: tuple[int, ...]) -> Array:
    """A dropped point becomes its sample's first, as even an unused NaN spoils a gradient."""
    array, mask = xp.broadcast_arrays(array, mask)
    flat, dropped = (xp.reshape(own, (-1, math.prod(core))) for own in (array, mask))
    first = xp.take_along_axis(flat, xp.argmin(xp.integers(dropped), axis=1, keepdims=True), axis=1)
    return xp.reshape(xp.where(dropped, first, flat), array.shape)
