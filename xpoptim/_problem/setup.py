"""From arrays as the caller gave them to a batch: its shape, start, data, bounds and scales."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Backend, to_backend
from .._batch.batch import Batch, PerProblem, padded_lead
from .._batch.bounds import bound_sides, check_order, like_variables
from .._compile.fusing.backend import tuned
from .options import Options, as_tuple


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of anything, without reading it; or () if it is no regular array."""
    try:
        return tuple(value.shape if hasattr(value, "shape") else np.shape(value))
    except (TypeError, ValueError, RuntimeError):  # ragged, or on a device
        return ()


def selection(batch: Batch, where: Any, usable: Array = None) -> tuple[Array, Array]:
    """Return the flat indices of the problems to solve and to skip; or `None` twice, for all.

    `usable` marks, in the flattened batch, the problems that have something to solve.
    """
    xp = batch.xp
    if where is not None:
        mask = xp.reshape(_wanted(xp, where, batch.shape), (batch.size,))
        usable = mask if usable is None else usable & mask
    if usable is None or xp.none_marked(~usable):
        return None, None
    return xp.nonzero(usable)[0], xp.nonzero(~usable)[0]


def _wanted(xp: Backend, where: Any, shape: tuple[int, ...]) -> Array:
    """Return the option `where`, in the batch's shape."""
    mask = to_backend(xp, "where", where, real=False)
    if mask.dtype != xp.bool:
        raise TypeError(f"where must hold booleans, but has dtype {mask.dtype}")
    padded_lead("where", tuple(mask.shape), tuple(mask.shape), shape)
    return xp.broadcast_to(mask, shape)


def broadcast(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the batch's shape that the named leading axes have in common."""
    common: tuple[int, ...] = ()
    for shape in shapes.values():
        a, b = ((1,) * (max(len(common), len(shape)) - len(s)) + s for s in (common, shape))
        if any(i != j and 1 not in (i, j) for i, j in zip(a, b, strict=True)):
            listed = ", ".join(f"{name} has {axes}" for name, axes in shapes.items() if axes)
            raise ValueError(f"the batch's axes must agree, but {listed}")
        common = tuple(j if i == 1 else i for i, j in zip(a, b, strict=True))
    return common


def batch_shape(
    options: Options,
    leading: Mapping[str, tuple[int, ...]],
    data: Mapping[str, tuple[int, ...]],
    last_resort: Mapping[str, tuple[int, ...]],
) -> tuple[int, ...]:
    """Find it in the axes of x0 and y; or else `batch_shape`, the data, or the rest."""
    shape, declared = broadcast(leading), options.batch_shape
    if declared is not None:
        if broadcast({**leading, "batch_shape": declared}) != declared:
            raise ValueError(f"batch_shape is {declared}, but the arrays are led by {shape}")
        return declared
    return shape or broadcast({name: s[:1] for name, s in data.items()}) or broadcast(last_resort)


def make_batch(
    xp: Backend,
    x0: Any,
    args: Any,
    options: Options,
    *,
    name: str = "x0",
    blocks: bool = False,
    bounds: Any = None,
    as_pairs: bool = False,
    leading: Mapping[str, tuple[int, ...]] | None = None,
    last_resort: Mapping[str, tuple[int, ...]] | None = None,
) -> Batch:
    """Check the arrays of a call against each other, and put them on the solve's device."""
    start = to_backend(xp, name, x0)
    if blocks and start.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(start.shape)}, but expected (blocks, block size), or the "
            "batch's axes before that"
        )
    variables = tuple(start.shape[-2:] if blocks else start.shape[-1:]) or (1,)
    n = math.prod(variables)
    if n == 0:
        raise ValueError(f"{name} has shape {tuple(start.shape)}, but needs at least one variable")
    xp = tuned(xp, n, may_compile=options.jit is not False)
    start = like_variables(xp, name, start, variables)
    data = {
        key: to_backend(xp, key, value, real=False)
        for key, value in options.named_batch_args.items()
    }
    sides: dict[str, Array] = {}
    if bounds is not None:
        given = zip(("lower", "upper"), bound_sides(bounds, n, as_pairs=as_pairs), strict=True)
        for side, value in given:
            key = f"bounds ({side})"
            sides[key] = like_variables(xp, key, value, variables)
    shape = batch_shape(
        options,
        {name: tuple(start.shape[:-1]), **(leading or {})},
        {key: tuple(array.shape) for key, array in data.items()},
        {key: tuple(side.shape[:-1]) for key, side in sides.items()} | dict(last_resort or {}),
    )
    for key, array in data.items():
        if array.ndim < len(shape):
            raise ValueError(
                f"{key} has shape {tuple(array.shape)}, but must start with the batch's axes, "
                f"{shape}; data that all problems share goes in args"
            )
    rows = partial(PerProblem, xp, batch_shape=shape)
    return Batch(
        xp=xp,
        shape=shape,
        variable_shape=variables,
        start=rows("x0", start, core_ndim=1),
        data=tuple(rows(key, a, core_ndim=a.ndim - len(shape)) for key, a in data.items()),
        args=as_tuple(args),
        row_by_row=options.vectorized is False or not shape,
        row_major=options.order == "C",
        box=_box(xp, sides, shape, options.where) if sides else None,
        x_scale=_x_scale(xp, options.x_scale, variables, shape),
    )


def _box(
    xp: Backend, sides: Mapping[str, Array], shape: tuple[int, ...], where: Any
) -> tuple[PerProblem, PerProblem] | None:
    """Check the bounds, and return them unless all are infinite."""
    lower, upper = sides.values()
    low, high = (PerProblem(xp, name, side, shape, 1) for name, side in sides.items())
    check_order(
        xp,
        "bounds",
        lower,
        upper,
        dead_members=True,
        skipped=None if where is None else ~_wanted(xp, where, shape),
    )
    return (low, high) if bool(xp.any(lower != -math.inf) | xp.any(upper != math.inf)) else None


def _x_scale(
    xp: Backend, given: Any, variables: tuple[int, ...], shape: tuple[int, ...]
) -> PerProblem | None:
    if given is None:
        return None
    scale = like_variables(xp, "x_scale", given, variables)
    if not bool(xp.all((scale > 0) & (scale < math.inf))):
        raise ValueError("x_scale must be positive and finite in every entry")
    return PerProblem(xp, "x_scale", scale, shape, 1)
