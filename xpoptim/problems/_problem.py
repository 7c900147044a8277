"""The form of a test problem, and helpers for writing one on any back end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace, device

from .._arrays import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem.

    Attributes
    ----------
    name
        With its size, where that varies.
    fun
        Maps x, (..., n), to (value, gradient): pass it with `jac=True`.
    x0, solution
        The start and a minimiser, as NumPy arrays (n,).
    minimum
        The value at the solution.
    constraints
        For `minimize`; empty for most.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.rosenbrock()
    >>> float(problem.fun(problem.solution)[0]) == problem.minimum
    True
    """

    name: str
    fun: Callable[[Array], tuple[Array, Array]]
    x0: Array
    solution: Array
    minimum: float = 0.0
    constraints: tuple[dict[str, Any], ...] = ()


def like(x: Array, constant: Any) -> Array:
    """Return a NumPy constant in the library, dtype and device of x."""
    return array_namespace(x).asarray(constant, dtype=x.dtype, device=device(x))


def interleaved(*parts: Array) -> Array:
    xp = array_namespace(parts[0])
    stacked = xp.stack(parts, axis=-1)
    return xp.reshape(stacked, (*stacked.shape[:-2], stacked.shape[-2] * len(parts)))


def chained(by_earlier: Array, by_later: Array) -> Array:
    """Return the gradient of a sum over neighbours, from each term's two derivatives."""
    xp = array_namespace(by_earlier)
    zero = xp.zeros_like(by_earlier[..., :1])
    return xp.concat([by_earlier, zero], axis=-1) + xp.concat([zero, by_later], axis=-1)


def check_size(n: int, least: int, multiple: int = 1) -> None:
    if n < least or n % multiple:
        also = f" and a multiple of {multiple}" if multiple > 1 else ""
        raise ValueError(f"n must be at least {least}{also}, but got {n}")
