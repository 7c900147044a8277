"""The measured curves of a fit, and the residuals that a model leaves in them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, is_array, to_backend
from ..._arrays.intake import beside
from ..._arrays.lazy import cached_property
from ..._batch.batch import PerProblem
from ..._batch.rows import Rows
from .complex_parts import both_parts


@dataclass(frozen=True, kw_only=True, eq=False)
class Curves:
    xp: Backend
    core: tuple[int, ...]  # the shape of one curve
    # "y", and if there are any: "sigma", "mask", "t", "sigma_t", the "whitening" of a covariance,
    # and the noise's "level" in the experiment to which each point belongs.
    arrays: Mapping[str, PerProblem]
    omits_nan: bool
    is_complex: bool = False  # then the last axis holds the real parts, and after them the others

    def description(self) -> Any:
        return self.core, tuple(self.arrays), self.omits_nan, self.is_complex

    @cached_property
    def is_plain(self) -> bool:
        return len(self.core) == 1 and not self.omits_nan and set(self.arrays) <= {"y", "t"}

    def taken(self, index: Array) -> "Curves":
        return replace(
            self, arrays={name: values.taken(index) for name, values in self.arrays.items()}
        )

    def own(self, rows: Rows) -> dict[str, Array]:
        pairs = self.arrays.items()
        return {name: rows.of(values) for name, values in pairs if name not in ("t", "sigma_t")}

    def missing(self, data: Mapping[str, Array]) -> Array | None:
        """Mark the points that are omitted, in y's shape."""
        missing = data.get("mask")
        for name in [name for name in ("y", "sigma") if name in data and self.omits_nan]:
            missing = (
                data[name] != data[name]
                if missing is None
                else missing | (data[name] != data[name])
            )
        return missing

    def weighted(
        self, xp: Any, array: Array, data: Mapping[str, Array], extra: tuple[int, ...] = ()
    ) -> Array:
        """Weight and flatten differences from y, or with an `extra` axis their derivatives."""
        widen, missing = (..., *[None] * len(extra)), self.missing(data)
        for name in [name for name in ("sigma", "level") if name in data]:
            array = array / data[name][widen]
        if missing is not None:
            array = xp.where(missing[widen], 0.0, array)
        lead = array.shape[: data["y"].ndim - len(self.core)]
        if len(self.core) > 1:
            array = xp.reshape(array, (*lead, math.prod(self.core), *extra))
        if "whitening" not in data:
            return array
        whitening = data["whitening"]
        if whitening.shape[-2] == whitening.shape[-1]:
            return whitening @ array if extra else (whitening @ array[..., None])[..., 0]
        # Its rows are the diagonals of a band, from the main one down, with zeros in front.
        after, total = (slice(None),) * len(extra), whitening[..., 0, :][widen] * array
        for lag in range(1, whitening.shape[-2]):
            earlier = [array[(..., slice(None, end), *after)] for end in (lag, -lag)]
            total = total + whitening[..., lag, :][widen] * xp.concat(earlier, axis=len(lead))
        return total

    def _flat(self, rows: Rows, array: Array) -> Array:
        return rows.xp.reshape(array, (rows.k, math.prod(self.core)))

    def has_missing(self, rows: Rows) -> Array:
        return rows.xp.any(self._flat(rows, self.missing(self.own(rows))), axis=-1)

    def count_missing(self, rows: Rows) -> Array:
        """Count each curve's omitted points, and those whose infinite sigma leaves no weight."""
        xp, data = rows.xp, self.own(rows)
        missing = self.missing(data)
        if "sigma" in data:
            missing = (
                xp.isinf(data["sigma"]) if missing is None else missing | xp.isinf(data["sigma"])
            )
        return (
            xp.zeros((rows.k,))
            if missing is None
            else xp.sum(self._flat(rows, xp.real_numbers(missing)), axis=-1)
        )

    def counts(self, rows: Rows) -> Array:
        """Return y, with zero for an omitted point, whose residual is zero too."""
        data = self.own(rows)
        missing = self.missing(data)
        return self._flat(
            rows, data["y"] if missing is None else rows.xp.where(missing, 0.0, data["y"])
        )

    def weighted_data(self, rows: Rows) -> tuple[Array, Array]:
        """Return ones and y, each weighted as a residual is."""
        xp, data = rows.xp, self.own(rows)
        ones = self.weighted(xp, xp.real_numbers((data["y"] != data["y"]) | True), data)
        return ones, self.weighted(xp, data["y"], data)


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A function of (t, *parameters) as one of x and the data, which gives weighted residuals."""

    curves: Curves
    function: Callable[..., Any]
    t: Any  # `None` if each problem has its own, as a trace is kept by this one's values
    returns: tuple[str, ...]  # "values", "jacobian", or both
    xp: Any
    subtracts: bool  # y from the model's values
    as_columns: bool  # a number for each curve in `batch_args` is shaped as a parameter is
    as_numbers: bool  # one curve's parameters are scalars, as SciPy's are, and not 0-d arrays

    def __call__(self, x: Array, *arrays: Array) -> Any:
        """Call the model at x, and return its weighted residuals, their Jacobian, or both."""
        data, n = dict(zip(self.curves.arrays, arrays, strict=False)), x.shape[-1]
        parameters, others = as_arguments(
            x, arrays[len(data) :], len(self.curves.core), self.as_numbers, self.as_columns
        )
        outputs = self.function(data.get("t", beside(x, self.t)), *parameters, *others)
        if len(self.returns) == 1:
            return self._weighted(outputs, self.returns[0], data, n)
        return tuple(
            self._weighted(*pair, data, n) for pair in zip(outputs, self.returns, strict=True)
        )

    def _for_each_row(self, x: Array, *arrays: Array) -> Array | None:
        """Return the residuals of many curves from a call for each, weighted all at once.

        The data may be those of one curve, for all the rows of x.
        """
        if (
            self.returns != ("values",)
            or self.curves.is_complex
            or not (self.as_numbers and isinstance(self.xp, Backend))
        ):
            return None
        xp, data = self.xp, dict(zip(self.curves.arrays, arrays, strict=False))
        others, y, outputs = arrays[len(data) :], data["y"][0, ...], []
        function, t, is_shared = self.function, beside(x, self.t), "t" not in data and not others
        for i in range(x.shape[0]):
            if not is_shared:
                row = i % data["y"].shape[0]
                t, rest = (
                    data["t"][row, ...] if "t" in data else t,
                    [xp.unwrap(a[row, ...]) for a in others],
                )
            output = function(t, *x[i, ...]) if is_shared else function(t, *x[i, ...], *rest)
            if type(output) is not type(y) or output.shape != y.shape:
                output = xp.broadcast_to(self._shaped(output, y, ()), y.shape)
            outputs.append(
                xp.own(output) if i + 1 < x.shape[0] else output
            )  # it may reuse its buffer
        return self._residuals(xp.stack_problems(outputs), data, ())

    def _weighted(self, output: Any, kind: str, data: dict[str, Array], n: int) -> Array:
        """Turn the model's values into weighted residuals, or its Jacobian into theirs."""
        xp, y, extra = self.xp, data["y"], () if kind == "values" else (n,)
        if self.curves.is_complex:
            half = y[..., : y.shape[-1] // 2]
            output = xp.broadcast_to(self._shaped(output, half, extra), (*half.shape, *extra))
            output = both_parts(xp, output, -1 - len(extra))
        elif type(output) is not type(y) or output.shape != (*y.shape, *extra):
            output = self._shaped(output, y, extra)
        return self._residuals(
            xp.broadcast_to(output, (*y.shape, *extra)) if extra or not self.subtracts else output,
            data,
            extra,
        )

    def _residuals(self, output: Array, data: dict[str, Array], extra: tuple[int, ...]) -> Array:
        with np.errstate(all="ignore"):
            array = output - data["y"] if self.subtracts and not extra else 1.0 * output
            return (
                array if self.curves.is_plain else self.curves.weighted(self.xp, array, data, extra)
            )

    def _shaped(self, output: Any, y: Array, extra: tuple[int, ...]) -> Array:
        """Return the model's output as an array that broadcasts to y, or say why it cannot."""
        xp, shape = self.xp, (*y.shape, *extra)
        what = "the output of jac" if extra else "the model's output"
        if not isinstance(xp, Backend):
            output = xp.asarray(output)
        elif not is_array(output) or isinstance(output, np.ma.MaskedArray):
            output = to_backend(xp, what, _dense(output), real=False)
        got = tuple(output.shape)
        if len(got) > len(shape) or any(
            a not in (1, b) for a, b in zip(got[::-1], shape[::-1], strict=False)
        ):
            # One problem's column, or an image that was flattened.
            lead = y.ndim - len(self.curves.core)
            flat = (*y.shape[:lead], math.prod(y.shape[lead:]), *extra)
            if got not in (flat, (*shape, 1)):
                raise ValueError(f"{what} has shape {got}, but expected {shape}, to match y")
            output = xp.reshape(output, shape)
        return output

    def _made_of(self) -> tuple[Any, ...]:
        return (
            self.function,
            self.t,
            self.returns,
            self.subtracts,
            self.as_columns,
            self.curves.description(),
        )

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Model":
        return replace(
            self,
            function=convert(self.function),
            t=convert(self.t),
            xp=self.xp if convert(np) is np else convert(np),
            as_numbers=True,
        )


def as_arguments(
    x: Array, others: tuple[Array, ...], axes: int, as_numbers: bool, as_columns: bool
) -> tuple[list[Array], tuple[Array, ...]]:
    """Shape the parameters and the `batch_args` to broadcast against data with so many axes."""
    n, ones = x.shape[-1], (None,) * (axes - 1)
    if x.ndim == 1:
        return [x[i] if as_numbers else x[i, ...] for i in range(n)], others
    if as_columns:
        others = tuple(a[(..., None, *ones)] if a.ndim == 1 else a for a in others)
    return [x[(slice(None), slice(i, i + 1), *ones)] for i in range(n)], others


def _dense(output: Any) -> Any:
    """Fill with NaN the masked values that a model of masked data may give."""
    return (
        np.ma.filled(output.astype(float), math.nan)
        if isinstance(output, np.ma.MaskedArray)
        else output
    )
