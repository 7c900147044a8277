"""The parameters of a call: their names, their start and bounds, and those that are fixed."""

import inspect
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array
from .._batch.bounds import Bounds, bound_sides, check_broadcasts
from .layout import Layout, ties_of
from .options import sizes
from .priors import Prior, priors_of
from .setup import broadcast, shape_of
from .sharing import Sharing, shared_names

# A bound this many times as far out as the interval's nearest point, or 1, stands for infinity.
_AS_GOOD_AS_INFINITE = 1e6


class Parameters(NamedTuple):
    """Its arrays are as the caller gave them, until they are `stacked`."""

    label: str  # of the start, in messages
    start: Any
    bounds: Any = None
    fixed: Mapping[str, Any] | None = None  # the values; the ties are in the layout
    layout: Layout = Layout()
    sharing: Sharing | None = None
    given: frozenset[str] | None = None  # the names that have a start, unless all have
    as_pairs: bool = False  # a sequence of bounds is a pair for each variable, as in `minimize`
    priors: tuple[Prior, ...] = ()

    @classmethod
    def of_model(
        cls, model: Callable[..., Any], extra: int, p0: Any, bounds: Any, fixed: Any, shapes: Any
    ) -> Self:
        """Take the names from the signature, after the data and before `extra` more arguments."""
        return cls._of_names(signature_names(model, extra), p0, bounds, fixed, shapes)

    @classmethod
    def of_models(
        cls, models: Sequence[Callable[..., Any]], extra: int, p0: Any, *options: Any
    ) -> tuple[Self, tuple[tuple[int, ...], ...]]:
        """Take the names from several signatures. Also return the places of each model's own."""
        each = [signature_names(model, extra) for model in models]
        if not all(each):
            raise ValueError(
                f"the signature of model[{each.index(())}] does not show its parameters, whose "
                "names say which of them the experiments have in common"
            )
        names = tuple(dict.fromkeys(itertools.chain(*each)))
        parameters = cls._of_names(names, p0, *options)
        if tuple(name for name, _ in parameters.layout.shapes) != names:
            raise ValueError(f"p0 must have an entry for each of {', '.join(names):.300}")
        return parameters, tuple(tuple(map(names.index, one)) for one in each)

    @classmethod
    def _of_names(
        cls, known: tuple[str, ...], p0: Any, bounds: Any, fixed: Any, shapes: Any
    ) -> Self:
        shapes = _checked_shapes(shapes)
        if p0 is None or isinstance(p0, Mapping):
            _refuse_lmfit(p0)
            names = known or _numbered(p0, bounds, fixed)
            if not names:
                raise ValueError(
                    "p0 is needed, because the model's signature does not show its parameters"
                )
            given = frozenset([*(p0 or ()), *_by_name("fixed", fixed)])
        else:
            if shapes and isinstance(p0, list | tuple) and not shape_of(p0):
                raise ValueError("p0 must list single entries; give arrays in a dict, by name")
            names, given = _names_for(known, shapes, (shape_of(p0) or (1,))[-1]), None
        return cls("p0", p0, bounds, given=given)._named(names, shapes, fixed)

    @classmethod
    def of_function(
        cls,
        x0: Any,
        bounds: Any,
        fixed: Any,
        shapes: Any,
        *,
        is_named: bool = False,
        as_pairs: bool = False,
    ) -> Self:
        """Take them from the keys of x0; or number them, if `is_named` or an option needs names."""
        plain, shapes = cls("x0", x0, bounds, as_pairs=as_pairs), _checked_shapes(shapes)
        if isinstance(x0, Mapping):
            _refuse_lmfit(x0)
            if not x0 or not all(isinstance(name, str) for name in x0):
                raise ValueError(f"x0 must have strings as its keys, but has {list(x0)!r:.60}")
            shapes = {name: shape_of(value) for name, value in x0.items()} | shapes
            return plain._named(tuple(x0), shapes, fixed, as_dict=True)
        if shapes:
            raise ValueError("shapes needs x0 to be a dict, as the function now takes one vector")
        if not (is_named or fixed is not None or isinstance(bounds, Mapping)):
            return plain
        return plain._named(_names_for((), {}, (shape_of(x0) or (1,))[-1]), {}, fixed)

    def _named(
        self, names: tuple[str, ...], shapes: Mapping[str, Any], fixed: Any, as_dict: bool = False
    ) -> Self:
        layout = Layout(tuple([(name, shapes.get(name, ())) for name in names]), (), as_dict)
        for name in shapes.keys() - set(names):
            Layout(tuple((known, ()) for known in names)).place("shapes", name)
        fixed = _by_name("fixed", fixed)
        if functions := {name: value for name, value in fixed.items() if callable(value)}:
            layout.marks("fixed", functions)
            layout = layout._replace(ties=ties_of(functions, names))
        values = {name: value for name, value in fixed.items() if name not in functions}
        return self._replace(layout=layout, fixed=values or None)

    def shared(self, names: Any, axis: Any) -> Self:
        """Add the options `shared` and `shared_axis`."""
        if not (names := shared_names(names, axis)):
            return self
        marks = self.layout.marks("shared", names)
        if (marks & self.layout.tied).any():
            raise ValueError("a tied parameter follows its tie; share those that it is tied to")
        order = tuple(map(int, np.argsort(marks, kind="stable")))
        return self._replace(sharing=Sharing(order, int(marks.sum()), axis))

    def with_prior(self, prior: Any) -> Self:
        """Add the option `prior`."""
        return (
            self
            if prior is None
            else self._replace(priors=priors_of(prior, self.layout, self.fixed))
        )

    @property
    def unstarted(self) -> np.ndarray | None:
        """Mark the entries of x that were given no start, if there are any."""
        marks = None if self.given is None else ~self.layout.marks(self.label, self.given)
        return marks if marks is not None and marks.any() else None

    @property
    def arrays(self) -> dict[str, Any]:
        """The start, or its parts, by which the array library and the dtype are chosen."""
        if not isinstance(self.start, Mapping):
            return {self.label: self.start}
        return {f"{self.label}[{name!r}]": value for name, value in self.start.items()}

    def stacked(self, xp: Any, convert: Callable[[str, Any], Array]) -> Self:
        """Turn what was given by name into a start, (..., n), and bounds that have no names."""
        start, bounds, n = self.start, self.bounds, self.layout.size
        is_whole = not (isinstance(start, Mapping) or (start is None and self.given is not None))
        if is_whole and not self.fixed and not isinstance(bounds, Mapping):
            return self

        def filled(option: str, values: Any, others: Array) -> Array:
            return _filled(xp, convert, self.layout, option, values or {}, others)

        pairs, sides = bounds if isinstance(bounds, Mapping) else {}, []
        unnamed = bound_sides(None if pairs is bounds else bounds, n, as_pairs=self.as_pairs)
        for i, side in enumerate(convert("bounds", side) for side in unnamed):
            check_broadcasts("bounds", tuple(side.shape), (n,))
            limits = {name: _pair(self.layout, name, pair)[i] for name, pair in pairs.items()}
            self.layout.marks("bounds", limits)
            sides.append(filled("bounds", {k: v for k, v in limits.items() if v is not None}, side))
        if is_whole or bounds is None:
            others = convert(self.label, start if is_whole else 1.0)
        else:
            others = _default_start(xp, *sides)
        start = filled(self.label, None if is_whole else start, others)
        if bounds is None and not self.fixed:
            return self._replace(start=start)
        start, lower, upper = (filled("fixed", self.fixed, array) for array in (start, *sides))
        return self._replace(start=start, bounds=Bounds(lower, upper), fixed=None)


def _filled(
    xp: Any,
    convert: Callable[[str, Any], Array],
    layout: Layout,
    option: str,
    values: Mapping[str, Any],
    others: Array,
) -> Array:
    """Return `others`, (..., n), with the named values in their places."""
    others = xp.broadcast_to(others, (*others.shape[:-1], layout.size))
    if not values:
        return others
    places = {name: layout.place(option, name) for name in values}
    parts, end = {}, 0
    for name, (place, shape) in sorted(places.items(), key=lambda entry: entry[1][0].start):
        if place.start < end:
            raise ValueError(
                f"{option} names {name!r} twice: as an entry, and with its whole array"
            )
        if place.start > end:
            parts[f"{option} before {name!r}"] = others[..., end : place.start]
        array = convert(label := f"{option}[{name!r}]", values[name])
        check_broadcasts(label, tuple(array.shape), shape)
        lead = tuple(array.shape[: max(array.ndim - len(shape), 0)])
        parts[label] = xp.reshape(
            xp.broadcast_to(array, (*lead, *shape)), (*lead, math.prod(shape))
        )
        end = place.stop
    if end < layout.size:
        parts[f"the rest of {option}"] = others[..., end:]
    lead = broadcast({label: tuple(part.shape[:-1]) for label, part in parts.items()})
    return xp.concat([xp.broadcast_to(p, (*lead, p.shape[-1])) for p in parts.values()], axis=-1)


def _by_name(option: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{option} must be a dict of values by parameter name, but got {given!r:.60}"
        )
    return given or {}


def _checked_shapes(given: Any) -> dict[str, tuple[int, ...]]:
    shapes = _by_name("shapes", given)
    return {name: sizes(f"shapes[{name!r}]", shape) or () for name, shape in shapes.items()}


def _refuse_lmfit(start: Any) -> None:
    if any(hasattr(value, "vary") for value in (start or {}).values()):
        raise TypeError(
            "the start holds lmfit's Parameters, whose limits and ties would be lost; "
            "pass their valuesdict(), and state the rest in bounds and fixed"
        )


def signature_names(model: Callable[..., Any], extra: int) -> tuple[str, ...]:
    """Return the model's arguments after the first, less the last `extra`; or none, for *args."""
    names = _positional_names(model)
    return names[1 : max(len(names) - extra, 1)]


def _positional_names(model: Callable[..., Any]) -> tuple[str, ...]:
    """Read a plain function's from its code, as a signature takes a tenth of a repeated fit."""
    if type(model) is FunctionType and not vars(model):
        return model.__code__.co_varnames[: model.__code__.co_argcount]
    try:
        arguments = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(
        p.name for p in arguments if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    )


def _numbered(*options: Any) -> tuple[str, ...]:
    """Return "p0", "p1" and so on, up to the last that any of these dicts names."""
    keys = (str(key) for option in options if isinstance(option, Mapping) for key in option)
    count = 1 + max((int(key[1:]) for key in keys if re.fullmatch(r"p\d+", key)), default=-1)
    return tuple(f"p{i}" for i in range(count))


def _names_for(known: tuple[str, ...], shapes: Mapping[str, Any], n: int) -> tuple[str, ...]:
    """Return the first parameters that have n entries in all: the known ones, or numbered ones."""
    for names in (known, (f"p{i}" for i in itertools.count())):
        taken, count = list[str](), 0
        for name in names:
            if count >= n:
                break
            taken.append(name)
            count += math.prod(shapes.get(name, ()))
        if count == n and (shapes.keys() <= set(taken) or not shapes.keys() <= set(known)):
            return tuple(taken)
    raise ValueError(f"p0 has {n} entries, which do not add up to parameters of shapes {shapes}")


def _pair(layout: Layout, name: str, pair: Any) -> tuple[Any, Any]:
    """Return a parameter's limits. For two entries, a pair for each would pass for (low, high)."""
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds[{name!r}] must be (low, high), with None for no bound, but got {pair!r:.60}"
        ) from None
    if layout.place("bounds", name)[1] == (2,):
        kinds = (list, tuple) if isinstance(pair, list) else tuple
        if isinstance(low, kinds) and isinstance(high, kinds):
            raise ValueError(
                f"bounds[{name!r}] = {pair!r:.60} could be a pair for each entry; write "
                f"([lows], [highs]), or name the entries, as '{name}[0]'"
            )
    return low, high


def _default_start(xp: Any, lower: Array, upper: Array) -> Array:
    """Choose as SciPy does: ones, or well inside the bounds; but not the middle of wide ones."""
    far = _AS_GOOD_AS_INFINITE * xp.maximum(xp.maximum(lower, -upper), 1.0)
    low, high = ~(lower <= -far), ~(upper >= far)
    one_sided = xp.where(low, lower + 1, xp.where(high, upper - 1, 1.0))
    return xp.where(low & high, (lower + upper) / 2, one_sided)
