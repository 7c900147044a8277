"""A fit's parameters by name: their start, their bounds, and those that are fixed."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from .._arrays import Array, Backend, to_backend
from .._batch.bounds import Bounds, bound_sides, check_broadcasts
from .options import suggestion
from .setup import broadcast

# A bound this many times as far out as the interval's nearest point, or 1, stands for infinity.
_AS_GOOD_AS_INFINITE = 1e6


_UNCOUNTED = {
    "p0": "p0 is needed, because the model's signature does not show its parameters",
    "x0": "x0 must be an array, or a dict whose keys are 'p0', 'p1' and so on",
}


class Parameters(NamedTuple):
    names: tuple[str, ...]
    start: Any
    bounds: Any


class Stacker(NamedTuple):
    """How to make arrays of values that may differ between problems."""

    convert: Callable[[str, Any], Array]
    xp: Any


def signature_names(model: Callable[..., Any], extra: int) -> tuple[str, ...]:
    """The model's parameters after `t`, less the last `extra`; none if it takes any number."""
    try:
        found = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return ()
    names = [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return tuple(names[1 : max(len(names) - extra, 1)])


def resolved(
    stacker: Stacker, known: tuple[str, ...], p0: Any, bounds: Any, fixed: Any, name: str = "p0"
) -> Parameters:
    """The start as (..., n), and the bounds in a form that has no names."""
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"fixed must be a dict of values by parameter name, but got {fixed!r:.60}")
    by_name, xp = {name: p0, "bounds": bounds, "fixed": fixed}, stacker.xp
    by_name = {option: given for option, given in by_name.items() if isinstance(given, Mapping)}
    start = None if p0 is None or name in by_name else stacker.convert(name, p0)
    names = _names(known, start, by_name)
    if not names and start is None:
        raise ValueError(_UNCOUNTED[name])
    for option, given in by_name.items():
        for key in given:
            if key not in names:
                raise ValueError(
                    f"{option} names {key!r}, but the parameters are {', '.join(names)}."
                    f"{suggestion(str(key), names)}"
                )
    if start is not None and not by_name:
        return Parameters(names, p0, bounds)

    def stacked(option: str, values: Mapping[str, Any], others: Array) -> Array:
        others = xp.broadcast_to(others, (*others.shape[:-1], len(names)))
        if not values:
            return others
        columns = [
            stacker.convert(f"{option}[{key!r}]", values[key]) if key in values else others[..., i]
            for i, key in enumerate(names)
        ]
        shape = broadcast(
            {f"{option}[{key!r}]": tuple(a.shape) for key, a in zip(names, columns, strict=True)}
        )
        return xp.stack([xp.broadcast_to(column, shape) for column in columns], axis=-1)

    sides = []
    for i, side in enumerate(
        bound_sides(None if "bounds" in by_name else bounds, len(names), as_pairs=False)
    ):
        values = {key: _pair(key, pair)[i] for key, pair in by_name.get("bounds", {}).items()}
        given = stacker.convert("bounds", side)
        check_broadcasts("bounds", tuple(given.shape), (len(names),))
        sides.append(stacked("bounds", {k: v for k, v in values.items() if v is not None}, given))
    start = stacked(
        name, by_name.get(name, {}), _default_start(xp, *sides) if start is None else start
    )
    if bounds is None and not fixed:
        return Parameters(names, start, None)
    start, lower, upper = (stacked("fixed", fixed or {}, array) for array in (start, *sides))
    return Parameters(names, start, Bounds(lower, upper))


def _names(
    known: tuple[str, ...], start: Array, by_name: Mapping[str, Mapping[str, Any]]
) -> tuple[str, ...]:
    numbers = [
        int(key[1:])
        for given in by_name.values()
        for key in given
        if re.fullmatch(r"p\d+", str(key))
    ]
    n = (
        (start.shape or (1,))[-1]
        if start is not None
        else len(known) or max(numbers, default=-1) + 1
    )
    return known[:n] if n <= len(known) else tuple(f"p{i}" for i in range(n))


def _pair(name: str, pair: Any) -> tuple[Any, Any]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be (low, high), with None for no bound, but got {pair!r:.60}"
        ) from None
    return low, high


def _default_start(xp: Any, lower: Array, upper: Array) -> Array:
    """SciPy's choice: ones, or a point well inside the bounds; but not the middle of wide ones."""
    far = _AS_GOOD_AS_INFINITE * xp.maximum(xp.maximum(lower, -upper), 1.0)
    low, high = ~(lower <= -far), ~(upper >= far)
    one_sided = xp.where(low, lower + 1, xp.where(high, upper - 1, 1.0))
    return xp.where(low & high, (lower + upper) / 2, one_sided)


def stacker_for(xp: Backend) -> Stacker:
    return Stacker(partial(to_backend, xp), xp)


def arrays_in(name: str, given: Any) -> dict[str, Any]:
    """The values of an option that may be a dict, for choosing the back end."""
    return (
        {f"{name}[{key!r}]": value for key, value in given.items()}
        if isinstance(given, Mapping)
        else {}
    )
