"""Where each named parameter lies in x, and how the user's function is given them.

The engine sees one flat vector. `Named` turns that into the arrays and the dict that the function
takes, and works out the ties. It is traced with the function, so the compiler knows none of this.
A tied parameter keeps its place in x, where equal bounds pin it to a value that nothing reads.
"""

import graphlib
import inspect
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, choose_backend
from .._calls.function import returned_array
from .._results.names import Shapes, entry_names, places_of
from .options import suggestion

# The tied parameter's name, the function that gives it, and the names of that function's arguments.
Tie: TypeAlias = tuple[str, Callable[..., Any], tuple[str, ...]]


class Layout(NamedTuple):
    """The parameters' names and shapes, in the order of x. A plain vector has none."""

    shapes: Shapes = ()
    ties: tuple[Tie, ...] = ()  # each comes after those that it uses
    as_dict: bool = False  # the function takes a dict, and not a vector

    @property
    def is_plain(self) -> bool:
        """Whether every entry of x reaches the function as it is."""
        return not (self.ties or self.as_dict or any(shape for _, shape in self.shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def place(self, option: str, name: Any) -> tuple[slice, tuple[int, ...]]:
        """Return the entries of x and the shape of a parameter, or of one entry such as "a[0]"."""
        if name in (places := places_of(self.shapes)):
            return places[name]
        # Python spells a function's arguments so: a micro sign becomes the Greek letter.
        if (spelt := unicodedata.normalize("NFKC", str(name))) in places:
            return places[spelt]
        if name in (entries := entry_names(self.shapes)):
            return slice(first := entries.index(name), first + 1), ()
        known = (f"{key} of shape {shape}" if shape else key for key, shape in self.shapes)
        raise ValueError(
            f"{option} names {name!r}, but the parameters are {', '.join(known):.300}."
            f"{suggestion(str(name), places)}"
        )

    def marks(self, option: str, names: Any) -> np.ndarray:
        """Mark the entries of x that belong to these names."""
        marks = np.zeros(self.size, bool)
        for name in names:
            marks[self.place(option, name)[0]] = True
        return marks

    @property
    def tied(self) -> np.ndarray:
        return self.marks("fixed", (name for name, *_ in self.ties))


def ties_of(functions: Mapping[str, Callable[..., Any]], names: Sequence[str]) -> tuple[Tie, ...]:
    """Read the functions among `fixed`, in an order in which they can be worked out."""
    uses = {name: _arguments(name, function, names) for name, function in functions.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " needs ".join(map(repr, error.args[1][::-1]))
        raise ValueError(f"the ties in fixed go round in a circle: {circle}") from None
    return tuple((name, functions[name], uses[name]) for name in order if name in functions)


def _arguments(name: str, function: Callable[..., Any], names: Sequence[str]) -> tuple[str, ...]:
    """Return the parameters that a tie takes. Any other argument must have a default."""
    if name not in names:
        raise ValueError(f"fixed ties {name!r}, but only a whole parameter can be tied: {names}")
    arguments = inspect.signature(function).parameters.values()
    for argument in arguments:
        is_optional = argument.default is not argument.empty
        if argument.kind is argument.POSITIONAL_ONLY or not (argument.name in names or is_optional):
            raise ValueError(
                f"fixed[{name!r}] takes {argument}, but a tie's arguments must be named as the "
                f"parameters are: {', '.join(names):.300}.{suggestion(argument.name, names)}"
            )
    return tuple(argument.name for argument in arguments if argument.name in names)


@dataclass(frozen=True, kw_only=True, eq=False)
class Named:
    """A function of the user's, as one of the engine's flat variables."""

    function: Callable[..., Any] | None  # with none, it gives x with its ties worked out
    layout: Layout
    order: tuple[int, ...] | None  # which entry of x each of the engine's is, if not in turn
    is_model: bool  # it takes data and then each parameter, rather than x first
    returns: tuple[str, ...]  # "values", "jacobian", or a Jacobian that is "unused"
    xp: Any

    def __call__(self, first: Any, *rest: Any) -> Any:
        xp, (shapes, ties, as_dict) = self.xp, self.layout
        if self.is_model:
            entries, rest = rest[: self.layout.size], rest[self.layout.size :]
            values = self._from_entries(entries)
        elif self.order is not None:
            values = self._from_entries([first[..., i] for i in range(len(self.order))])
        else:
            values = {
                name: xp.reshape(first[..., place], (*first.shape[:-1], *shape))
                if shape
                else first[place.start if first.ndim == 1 else (..., place.start)]
                for name, (place, shape) in places_of(shapes).items()
            }
        for name, tie, arguments in ties:
            values[name] = _tied(name, tie(**{key: values[key] for key in arguments}), values[name])
        if self.function is None:
            return self._flat(values)
        if self.is_model:
            returned = self.function(first, *values.values(), *rest)
        else:
            returned = self.function(values if as_dict else self._flat(values), *rest)
        if len(self.returns) == 1:
            return returned if self.returns == ("values",) else self._derivative(returned)
        value, derivative = returned
        return value if self.returns[1] == "unused" else (value, self._derivative(derivative))

    def _from_entries(self, entries: Sequence[Array]) -> dict[str, Array]:
        """Group single entries, which may be numbers or columns, into the parameters."""
        if self.order is not None:
            entries = [entries[self.order.index(i)] for i in range(len(entries))]
        xp, lead = self.xp, tuple(entries[0].shape)
        return {
            name: xp.reshape(xp.stack(list(entries[place]), axis=-1), (*lead, *shape))
            if shape
            else entries[place.start]
            for name, (place, shape) in places_of(self.layout.shapes).items()
        }

    def _flat(self, values: Mapping[str, Any]) -> Array:
        """Join arrays by name along one last axis, in the order of x."""
        xp, parts = self.xp, []
        for name, shape in self.layout.shapes:
            if name not in values:
                raise ValueError(f"jac returned a dict that lacks {name!r}")
            array = returned_array(xp, repr(name), values[name], real=False)
            if tuple(array.shape[array.ndim - len(shape) :]) != shape:
                raise ValueError(f"jac gave {name!r} the shape {tuple(array.shape)}, not {shape}")
            parts.append(
                xp.reshape(array, (*array.shape[: array.ndim - len(shape)], math.prod(shape)))
            )
        lead = np.broadcast_shapes(*(tuple(part.shape[:-1]) for part in parts))
        return xp.concat(
            [xp.broadcast_to(part, (*lead, part.shape[-1])) for part in parts], axis=-1
        )

    def _derivative(self, given: Any) -> Array:
        """Return a derivative, which may come as a dict, with a last axis in the engine's order."""
        given = self._flat(given) if isinstance(given, Mapping) else given
        if self.order is None:
            return given
        xp, given = self.xp, returned_array(self.xp, "the output of jac", given)
        given = xp.broadcast_to(given, (*given.shape[:-1], len(self.order)))
        return xp.stack([given[..., i] for i in self.order], axis=-1)

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, *self.layout, self.order, self.is_model, self.returns

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Named":
        return replace(
            self,
            function=convert(self.function),
            layout=self.layout._replace(ties=convert(self.layout.ties)),
            xp=self.xp if convert(np) is np else convert(np),
        )


def of_entries(
    function: Callable[..., Any], shapes: Shapes | None, like: Array
) -> Callable[..., Any]:
    """Return a model, of data and of parameters that may be arrays, as one of single entries."""
    if shapes is None:
        return function
    how: Any = {"order": None, "is_model": True, "returns": ("values",)}
    return Named(function=function, layout=Layout(shapes), xp=choose_backend({"x": like}), **how)


def _tied(name: str, value: Any, placeholder: Array) -> Array:
    """Broadcast a tie's value to the shape of its parameter."""
    if value is None:
        raise TypeError(f"the tie fixed[{name!r}] returned None")
    value = 0 * placeholder + value
    if value.shape != placeholder.shape:
        raise ValueError(
            f"the tie fixed[{name!r}] gave shape {tuple(value.shape)}, but expected "
            f"{tuple(placeholder.shape)}"
        )
    return value
