"""Factorisations, solves and sorts for the interpreter, by the array library's own functions.

A matrix for which the library would raise gives NaN, and harms no other in its stack.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arrays import Array, choose_backend
from . import operations as shaped


def computed(xp: Any, op: shaped.Algebraic, *inputs: Array) -> Array:
    """Return the operation's value for inputs whose leading axes are alike."""
    a = inputs[0]
    if isinstance(op, shaped.Order):
        return xp.argsort(a, axis=-1, stable=True)
    if isinstance(op, shaped.Eigenpairs):
        values, vectors = choose_backend({"matrices": a}).eigenpairs(a)
        return xp.concat([values[..., None, :], vectors], axis=-2)
    a = xp.tril(a) if isinstance(op, shaped.Cholesky) else a
    is_sound = xp.all(xp.isfinite(a), axis=(-2, -1), keepdims=True)
    a = xp.where(is_sound, a, xp.eye(*a.shape[-2:], dtype=a.dtype))
    match op:
        case shaped.Cholesky():
            result = _each(xp, xp.linalg.cholesky, a + xp.tril(a, k=-1).mT)
            is_sound &= xp.all(xp.linalg.diagonal(result) > 0, axis=-1)[..., None, None]
        case shaped.Solve(form="lower"):  # reversed it is upper, and then no rows are exchanged
            flipped = xp.flip(a, axis=(-2, -1)), xp.flip(inputs[1], axis=-2)
            result = xp.flip(_each(xp, xp.linalg.solve, *flipped), axis=-2)
        case shaped.Solve():
            result = _each(xp, xp.linalg.solve, a, inputs[1])
        case shaped.LogDeterminant():
            result, is_sound = xp.stack(tuple(xp.linalg.slogdet(a)), axis=-1), is_sound[..., 0]
        case _:
            u, sizes, vt = xp.linalg.svd(a, full_matrices=False)
            is_kept = sizes > inputs[1][..., None] * sizes[..., :1]
            result = vt.mT @ (u.mT / xp.where(is_kept, sizes, math.inf)[..., None])
    return xp.where(is_sound, result, math.nan)


def _each(xp: Any, function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a function whose result is shaped as its last argument, halving a stack that raises."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        flat = [xp.reshape(stack, (-1, *stack.shape[-2:])) for stack in stacks]
        if (half := flat[0].shape[0] // 2) == 0:
            return xp.full_like(stacks[-1], math.nan)
        parts = slice(half), slice(half, None)
        results = [_each(xp, function, *(stack[part] for stack in flat)) for part in parts]
        return xp.reshape(xp.concat(results), stacks[-1].shape)
