"""NumPy and CuPy, with the solver's own arithmetic compiled where that pays."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from ..._arrays import Array, Backend
from ..._arrays.numpy_backend import MOST_NARROW_VARIABLES, NarrowNumPyBackend, NumPyBackend
from ..._arrays.other_backends import CuPyBackend
from ..policy import policy
from ..routines import squares
from ..targets.cpu import Cpu
from . import wide
from .cupy_backend import FusingCuPyBackend
from .passes import fused

_ROUNDS_PER_PROBLEM = 30  # a guess, which only decides when compiling a round will pay


class _WideBackend(NumPyBackend):
    def add_squares_and_apply(
        self, matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
    ) -> tuple[Array, Array]:
        inputs = (matrix, scale, plus, minus, vector)
        return squares.add_and_apply(*inputs) or super().add_squares_and_apply(*inputs)


def tuned(xp: Backend, n: int, *, may_compile: bool) -> Backend:
    """Return the back end to use for problems of n variables.

    Unless it `may_compile`, a GPU runs nothing but CuPy's own kernels.
    """
    xp = xp.tuned(n)
    if type(xp) is CuPyBackend and may_compile and policy() != "never":
        return FusingCuPyBackend(xp.namespace, xp.device, xp.dtype)
    return _WideBackend(xp.device, xp.dtype) if type(xp) is NumPyBackend else xp


def fuse(
    xp: Backend,
    function: Callable[..., Any],
    key: Hashable,
    shape: tuple[int, int],
    *,
    is_wide: bool = False,
) -> Callable[..., Any]:
    """Return a round, `function(xp, *records)`, as a function of the records, compiled if faster.

    Functions with equal keys must compute the same thing. `shape` has the problems of the call and
    their variables, which may be many if the round `is_wide`. On a processor no bit changes, except
    for one such problem, for which the choice depends on nothing else.
    """
    size, n = shape
    if isinstance(xp, FusingCuPyBackend) and (is_wide or n <= MOST_NARROW_VARIABLES):
        return lambda *records: xp.fused(function, key, records)
    if isinstance(xp, NarrowNumPyBackend):
        return fused(xp, function, key, _ROUNDS_PER_PROBLEM * size)
    is_alone = is_wide and size == 1 and isinstance(xp, NumPyBackend)
    if is_alone and policy() != "never" and not Cpu().is_slow():
        return wide.fused(xp, function, key)
    return partial(function, xp)
