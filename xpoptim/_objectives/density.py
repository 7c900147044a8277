"""A log-density of (data, *parameters) as the negative log-likelihood of x and a sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend
from .._calls.function import returned_array
from .fitting.curves import as_arguments


@dataclass(frozen=True, kw_only=True, eq=False)
class Density:
    """Its arrays are the data, then any mask of the dropped points, and then `batch_args`."""

    function: Callable[..., Any]
    core: tuple[int, ...]  # the shape of one sample
    parts: int | None  # of the tuple of data, if it is one
    is_masked: bool
    xp: Any
    as_columns: bool  # these are as in `Model`
    as_numbers: bool
    returns: tuple[str, ...]

    def __call__(self, x: Array, *arrays: Array) -> Any:
        xp, count, lead = self.xp, self.parts or 1, tuple(x.shape[:-1])
        data, rest = arrays[0] if self.parts is None else arrays[:count], count + self.is_masked
        parameters, others = as_arguments(
            x, arrays[rest:], len(self.core), self.as_numbers, self.as_columns
        )
        extras = [() if kind == "values" else (x.shape[-1],) for kind in self.returns]
        try:
            outputs = self.function(data, *parameters, *others)
        except (ArithmeticError, ValueError) as error:
            # On one problem's real numbers, these are Python's own way to say NaN.
            means_nan = isinstance(error, ArithmeticError) or _is_of_math(error)
            if lead or not (means_nan and isinstance(xp, Backend)):
                raise
            sums = [xp.full(extra, math.nan) for extra in extras]
        else:
            mask = arrays[count] if self.is_masked else None
            pairs = zip(outputs if len(extras) > 1 else [outputs], extras, strict=True)
            sums = [self._summed(output, mask, lead, extra) for output, extra in pairs]
        return tuple(sums) if len(sums) > 1 else sums[0]

    def _summed(
        self, output: Any, mask: Array, lead: tuple[int, ...], extra: tuple[int, ...]
    ) -> Array:
        """Return minus the sum over the points. A derivative has one `extra` axis."""
        xp, name = self.xp, "jac" if extra else "logpdf"
        values = returned_array(xp, f"the value of {name}", output, real=True)
        shape, expected = tuple(values.shape), (*lead, *self.core, *extra)
        if shape == expected:
            values = (
                values if mask is None else xp.where(mask[(..., *[None] * len(extra))], 0.0, values)
            )
        elif self.is_masked:
            raise ValueError(
                f"some points are dropped, so {name} must give the log-density of each, of shape "
                f"{expected}, but it gave {shape}"
            )
        elif (lead or extra) and (
            shape[: len(lead)] != lead or math.prod(shape[len(lead) :]) != math.prod(extra)
        ):
            raise ValueError(
                f"{name} gave shape {shape}, but expected {expected} or {(*lead, *extra)}"
            )
        axes = tuple(range(len(lead), len(shape) - len(extra)))
        return -(xp.sum(values, axis=axes) if axes else values)

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, self.core, self.parts, self.is_masked, self.as_columns, self.returns

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Density":
        xp = self.xp if convert(np) is np else convert(np)
        return replace(self, function=convert(self.function), xp=xp, as_numbers=True)


def _is_of_math(error: Exception) -> bool:
    return str(error).startswith(("math domain error", "expected a positive", "expected a nonneg"))
