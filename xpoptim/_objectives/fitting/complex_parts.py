"""Complex residuals as real ones: along one axis, the real parts and then the imaginary."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, Backend
from ..._calls.function import returned_array


def both_parts(xp: Any, array: Array, axis: int) -> Array:
    is_complex = xp.isdtype(array.dtype, "complex floating")
    return xp.concat(
        [xp.real(array), xp.imag(array)] if is_complex else [array, 0 * array], axis=axis
    )


def rejoined(xp: Backend, array: Array, axis: int) -> Array:
    array = xp.moveaxis(array, axis, -1)
    half, dtype = array.shape[-1] // 2, xp.complex64 if array.dtype == xp.float32 else xp.complex128
    real, imag = (xp.astype(part, dtype) for part in (array[..., :half], array[..., half:]))
    with np.errstate(all="ignore"):
        return xp.moveaxis(real + 1j * imag, -1, axis)


@dataclass(frozen=True, eq=False)
class InParts:
    """A function of `least_squares`, whose outputs have so many axes after that of the points."""

    function: Callable[..., Any]
    extra_axes: tuple[int, ...]
    xp: Any

    def __call__(self, x: Array, *args: Any) -> Any:
        xp, returned, parts = self.xp, self.function(x, *args), []
        outputs = returned if len(self.extra_axes) > 1 else [returned]
        for output, extra in zip(outputs, self.extra_axes, strict=True):
            shape = (*x.shape[:-1], -1, *x.shape[-1:] * extra)
            array = xp.reshape(returned_array(xp, "an output", output), shape)
            parts.append(both_parts(xp, array, -1 - extra))
        return parts if len(parts) > 1 else parts[0]

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, self.extra_axes

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "InParts":
        return replace(self, function=convert(self.function), xp=convert(np))
