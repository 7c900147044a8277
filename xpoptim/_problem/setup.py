"""From a solver's arguments to its batch: library, dtype, shape, start, bounds and scales."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

from .._arrays import Array, Backend, choose_backend, is_array, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.bounds import bound_sides, check_order, like_variables
from .._compile.fusing.backend import tuned
from .options import CommonOptions, wanted


def as_tuple(args: Any) -> tuple[Any, ...]:
    """SciPy's rule: anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def named_batch_args(common: CommonOptions) -> dict[str, Any]:
    given = common.get("batch_args")
    # A list of arrays is several arguments, but a list of numbers is one.
    if given is None or (isinstance(given, list) and all(getattr(a, "ndim", 0) for a in given)):
        given = tuple(given or ())
    return {f"batch_args[{i}]": value for i, value in enumerate(as_tuple(given))}


def backend_for(
    common: CommonOptions, follow: Mapping[str, Any] | None = None, **arrays: Any
) -> Backend:
    """The arrays and `batch_args` decide. Those in `follow` do only if none of them is an array."""
    deciding = arrays | named_batch_args(common)
    if follow and not any(is_array(value) for value in deciding.values()):
        deciding |= dict([next(((k, v) for k, v in follow.items() if is_array(v)), ("", None))])
    return choose_backend(deciding)


def declared_shape(common: CommonOptions) -> tuple[int, ...] | None:
    given: Any = common.get("batch_shape")
    if given is None:
        return None
    shape = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in shape):
        raise ValueError(f"batch_shape must be a tuple of sizes, but got {given!r}")
    return tuple(int(size) for size in shape)


def broadcast(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch's shape that the named leading axes have in common."""
    common: tuple[int, ...] = ()
    for shape in shapes.values():
        a, b = ((1,) * (max(len(common), len(shape)) - len(s)) + s for s in (common, shape))
        if any(i != j and 1 not in (i, j) for i, j in zip(a, b, strict=True)):
            found = ", ".join(f"{name} has {axes}" for name, axes in shapes.items() if axes)
            raise ValueError(f"the batch's axes must agree, but {found}")
        common = tuple(j if i == 1 else i for i, j in zip(a, b, strict=True))
    return common


def batch_shape(
    common: CommonOptions,
    leading: Mapping[str, tuple[int, ...]],
    data: Mapping[str, tuple[int, ...]],
    last_resort: Mapping[str, tuple[int, ...]],
) -> tuple[int, ...]:
    """From the leading axes of x0 and y; else `batch_shape`; else the data; else the rest."""
    shape, declared = broadcast(leading), declared_shape(common)
    if declared is not None:
        if broadcast({**leading, "batch_shape": declared}) != declared:
            raise ValueError(f"batch_shape is {declared}, but the arrays are led by {shape}")
        return declared
    return shape or broadcast({name: s[:1] for name, s in data.items()}) or broadcast(last_resort)


def make_batch(
    xp: Backend,
    x0: Any,
    args: Any,
    common: CommonOptions,
    *,
    name: str = "x0",
    blocks: bool = False,
    bounds: Any = None,
    as_pairs: bool = False,
    leading: Mapping[str, tuple[int, ...]] | None = None,
    last_resort: Mapping[str, tuple[int, ...]] | None = None,
) -> Batch:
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
    xp = tuned(xp, n)
    start = like_variables(xp, name, start, variables)
    data = {
        key: to_backend(xp, key, value, real=False)
        for key, value in named_batch_args(common).items()
    }
    sides: dict[str, Array] = {}
    if bounds is not None:
        given = zip(("lower", "upper"), bound_sides(bounds, n, as_pairs=as_pairs), strict=True)
        for side, value in given:
            key = f"bounds ({side})"
            sides[key] = like_variables(xp, key, value, variables)
    shape = batch_shape(
        common,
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
        row_by_row=not (common.get("vectorized", True) and shape),
        row_major=common.get("order") == "C",
        box=_box(xp, sides, shape, common.get("where")) if sides else None,
        x_scale=_x_scale(xp, common.get("x_scale"), variables, shape),
    )


def _box(
    xp: Backend, sides: Mapping[str, Array], shape: tuple[int, ...], where: Any
) -> tuple[PerProblem, PerProblem] | None:
    lower, upper = sides.values()
    low, high = (PerProblem(xp, name, side, shape, 1) for name, side in sides.items())
    check_order(
        xp,
        "bounds",
        lower,
        upper,
        dead_members=True,
        skipped=None if where is None else ~wanted(xp, where, shape),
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
