"""Bounds on the variables, in the forms that SciPy accepts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, Backend, is_array, to_backend


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper limits on the variables.

    `lb` and `ub` broadcast to x: a scalar, (n,) for limits that all problems share, or
    (..., n) for limits per problem. An infinite limit is none, and equal limits fix a variable.

    >>> import xpoptim as xo
    >>> xo.minimize(lambda x: (x[0] + 1) ** 2, [3.0], bounds=xo.Bounds(0, 5)).x
    array([0.])
    """

    lb: Any = -math.inf
    ub: Any = math.inf


def _without_none(side: Any, missing: float) -> Any:
    if side is None:
        return missing
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    if isinstance(side, list | tuple):
        return [_without_none(item, missing) for item in side]
    return float(side) if is_array(side) and side.ndim == 0 else side


def bound_sides(bounds: Any, n: int, *, as_pairs: bool) -> tuple[Any, Any]:
    """Return (lower, upper) as the caller gave them, with infinities for `None`."""
    if bounds is None:
        lower = upper = None
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = bounds.lb, bounds.ub
    elif as_pairs:
        expected = f"bounds must be {n} (low, high) pairs, or an object such as Bounds(lb, ub)"
        if hasattr(bounds, "to_numpy"):
            bounds = bounds.to_numpy()
        try:
            if is_array(bounds) and bounds.ndim == 2 and bounds.shape[1] == 2:
                lower, upper = bounds[:, 0], bounds[:, 1]
                count = bounds.shape[0]
            else:
                lower, upper = zip(*bounds, strict=True)
                count = len(lower)
        except (TypeError, ValueError):
            raise ValueError(f"{expected}, but got {bounds!r:.80}") from None
        if count not in (1, n):
            raise ValueError(f"{expected}, but got {count} pairs")
    else:
        try:
            lower, upper = bounds
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (lb, ub), or an object such as Bounds(lb, ub), but got "
                f"{bounds!r:.80}"
            ) from None
    return _without_none(lower, -math.inf), _without_none(upper, math.inf)


def like_variables(xp: Backend, name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return `value` as (..., n). Its last axes must broadcast to the variables' shape."""
    array = to_backend(xp, name, value)
    lead = tuple(array.shape[: max(array.ndim - len(shape), 0)])
    check_broadcasts(name, tuple(array.shape), shape)
    return xp.reshape(xp.broadcast_to(array, (*lead, *shape)), (*lead, math.prod(shape)))


def check_broadcasts(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if any(size not in (1, wanted) for size, wanted in zip(given[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} has shape {given}, but must broadcast to the variables, {shape}")


def check_order(
    xp: Backend,
    name: str,
    lower: Array,
    upper: Array,
    *,
    dead_members: bool = False,
    skipped: Array = None,
) -> None:
    """Raise `ValueError` unless every pair of bounds leaves room for a finite value.

    `skipped` marks, in the batch's shape, the problems whose bounds do not matter.
    """
    sound = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    for side in (lower, upper):
        if dead_members and side.ndim > 1:  # one problem's NaN is for its status to report
            sound = sound | xp.isnan(side)
    if skipped is not None and sound.ndim > 1:
        sound = sound | skipped[..., None]
    if bool(xp.all(sound)):
        return
    first = int(xp.argmin(xp.reshape(xp.integers(sound), (-1,))))
    low, high = (
        float(xp.reshape(xp.broadcast_to(side, sound.shape), (-1,))[first])
        for side in (lower, upper)
    )
    at = tuple(int(i) for i in np.unravel_index(first, tuple(sound.shape)))
    raise ValueError(
        f"{name}: each lower bound must be at most its upper bound and leave room for a finite "
        f"value, but at index {at} lower is {low} and upper is {high}"
    )
