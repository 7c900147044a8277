"""A rank-two update of many symmetric matrices, and a product with them, in one pass.

These are too large to trace, and NumPy's several passes cost more than the rest of a round.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..._arrays.backend import Array
from .codegen import jit, policy, prologue

_WIDTH = 16  # entries at a time
_LEAST_ENTRIES = 50_000  # below this, NumPy is too quick for compiling to pay


def add_and_apply(
    matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
) -> tuple[Array, Array] | None:
    """`Backend.add_squares_and_apply`, or `None` if that is better left to NumPy."""
    k, n = plus.shape
    least = {"never": np.inf, "always": 1}.get(policy(), _LEAST_ENTRIES)
    if matrix.size < least or n < _WIDTH or matrix.shape != (k, n, n):
        return None
    kernel = _kernel(n, matrix.itemsize)
    if kernel is None:
        return None
    matrix = np.require(matrix, requirements=("C", "W"))
    sides = ((scale, (k,)), (plus, (k, n)), (minus, (k, n)), (vector, (k, n)))
    others = [np.ascontiguousarray(np.broadcast_to(*side), matrix.dtype) for side in sides]
    product = np.zeros((k, n), matrix.dtype)
    kernel(k, matrix, *others, product)
    return matrix, product


@lru_cache(maxsize=32)
def _kernel(n: int, itemsize: int) -> Callable[..., None] | None:
    try:
        return jit(_source(n, "double" if itemsize == 8 else "float"), 6)
    except (ImportError, OSError):  # the last: executable memory is denied
        return None


def _source(n: int, real: str) -> str:
    """One loop over the rows of all the matrices, and one along each row."""
    whole, rest = n - n % _WIDTH, n % _WIDTH
    return f"""
{prologue(6)}
  %rows = mul i64 %k, {n}
  br label %row
row:
  %i = phi i64 [0, %entry], [%next_i, %rest]
  %problem = udiv i64 %i, {n}
  %vector = mul i64 %problem, {n}
  %start = mul i64 %i, {n}
  {_load("%s", real, real, 1, "%problem")}
  {_load("%p", real, real, 2, "%i")}
  {_load("%q", real, real, 3, "%i")}
  {_load("%g", real, real, 4, "%i")}
  br label %along
along:
  %j = phi i64 [0, %row], [%next_j, %along]
  {_update("%a", real, _WIDTH, "%j")}
  %next_j = add i64 %j, {_WIDTH}
  %more_j = icmp slt i64 %next_j, {whole}
  br i1 %more_j, label %along, label %rest
rest:
  {_update("%b", real, rest, str(whole)) if rest else ""}
  %next_i = add i64 %i, 1
  %more_i = icmp slt i64 %next_i, %rows
  br i1 %more_i, label %row, label %done
done:
  ret void
}}"""


def _load(name: str, real: str, loaded: str, array: int, index: str) -> str:
    return (
        f"{name}.at = getelementptr {real}, ptr %data{array}, i64 {index}\n"
        f"{name} = load {loaded}, ptr {name}.at, align 1\n"
    )


def _update(v: str, real: str, width: int, column: str) -> str:
    """m = s m + (p p' - q q') and out += m g, for part of a row. Local names start with `v`."""
    vector = f"<{width} x {real}>"
    splats = "".join(
        f"{v}{x}1 = insertelement {vector} poison, {real} %{x}, i32 0\n"
        f"{v}{x} = shufflevector {vector} {v}{x}1, {vector} poison, "
        f"<{width} x i32> zeroinitializer\n"
        for x in "spqg"
    )
    return f"""{splats}
  {v}entry = add i64 %start, {column}
  {v}other = add i64 %vector, {column}
  {_load(f"{v}m", real, vector, 0, f"{v}entry")}
  {_load(f"{v}ps", real, vector, 2, f"{v}other")}
  {_load(f"{v}qs", real, vector, 3, f"{v}other")}
  {v}pp = fmul {vector} {v}p, {v}ps
  {v}qq = fmul {vector} {v}q, {v}qs
  {v}change = fsub {vector} {v}pp, {v}qq
  {v}scaled = fmul {vector} {v}s, {v}m
  {v}sum = fadd {vector} {v}scaled, {v}change
  store {vector} {v}sum, ptr {v}m.at, align 1
  {_load(f"{v}out", real, vector, 5, f"{v}other")}
  {v}term = fmul {vector} {v}sum, {v}g
  {v}total = fadd {vector} {v}out, {v}term
  store {vector} {v}total, ptr {v}out.at, align 1"""
