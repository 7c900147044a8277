"""NumPy and CuPy, with the solver's own arithmetic compiled where that pays."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from ..._arrays import Array, Backend
from ..._arrays.numpy_backend import NarrowNumPyBackend, NumPyBackend
from ..policy import policy
from ..routines import squares
from ..targets.choice import target_for
from . import wide
from .passes import fused


class _WideBackend(NumPyBackend):
    def add_squares_and_apply(
        self, matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
    ) -> tuple[Array, Array]:
        inputs = (matrix, scale, plus, minus, vector)
        return squares.add_and_apply(*inputs) or super().add_squares_and_apply(*inputs)


def tuned(xp: Backend, n: int) -> Backend:
    """Return the back end to use for problems of n variables."""
    xp = xp.tuned(n)
    return _WideBackend(xp.device, xp.dtype) if type(xp) is NumPyBackend else xp


def fuse(
    xp: Backend,
    function: Callable[..., Any],
    key: Hashable,
    expected_rows: int,
    *,
    is_wide: bool = False,
) -> Callable[..., Any]:
    """Return `function(xp, *records)` as a function of the records, compiled if that is faster.

    Functions with equal keys must compute the same thing. No bit changes, unless the records are
    those of one problem that `is_wide`, for which the choice depends on nothing else.
    """
    if isinstance(xp, NarrowNumPyBackend):
        return fused(xp, function, key, expected_rows)
    target = target_for(xp) if is_wide and policy() != "never" else None
    if target is not None and not target.is_slow():
        return wide.fused(xp, function, key)
    return partial(function, xp)
