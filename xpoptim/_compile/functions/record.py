"""All that belongs to an elementwise function, in one record."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ..._arrays import to_host
from ..errors import UntraceableError
from ..scalars.graph import Node

Expansion = TypeVar("Expansion", bound=Callable[..., Node])


@dataclass(frozen=True, eq=False)
class Function:
    name: str  # of its ufunc, in NumPy or in scipy.special
    expansion: Callable[..., Node]  # into the graph's own operations
    # From the value and the arguments, the derivative by each argument.
    partials: Callable[..., Sequence[Any]] | None = None
    # It is expanded at once, and so differentiated through its expansion.
    composite: bool = False
    math: str | None = ""  # its name in `math`, if another; `None` if that function differs
    # At the edge of its domain, the last bit of an argument decides its value.
    delicate: bool = False
    on_truths: bool = False  # its arguments are truth values
    # From a getter of a library's functions by name, this one; if the library has none like it.
    formula: Callable[[Callable[[str], Any]], Callable[..., Any]] | None = None

    def on_arrays(self, xp: Any) -> Callable[..., Any]:
        """Return the library's own function, which owes nothing to the expansion."""
        getter = partial(_from_library, xp)
        return getter(self.name) if self.formula is None else self.formula(getter)

    def __call__(self, *arguments: Node) -> Node:
        if self.composite:
            return self.expansion(*arguments)
        return arguments[0].graph.function(self, *arguments)


def _from_library(xp: Any, name: str) -> Any:
    """Find a function in the array library, or else in CuPy's or SciPy's special functions."""
    for known in (name, name.replace("arc", "a"), name.replace("power", "pow")):
        if hasattr(xp, known):
            return getattr(xp, known)
    is_cupy = "cupy" in xp.__name__
    if is_cupy and hasattr(special := importlib.import_module("cupyx.scipy.special"), name):
        return getattr(special, name)
    try:
        function = getattr(importlib.import_module("scipy.special"), name)
    except (ImportError, AttributeError) as error:
        raise UntraceableError(f"{xp.__name__} has no function {name}") from error

    def on_the_host(*arguments: Any) -> Any:
        return xp.asarray(function(*map(to_host, arguments)))

    return on_the_host if is_cupy else function


FUNCTIONS: dict[str, Function] = {}


def of(name: str, *arguments: Node) -> Node:
    """Apply a function in a form that can be differentiated, which its bare expansion cannot."""
    return FUNCTIONS[name](*arguments)


def elementary(
    partials: Callable[..., Sequence[Any]] | None, **fields: Any
) -> Callable[[Expansion], Expansion]:
    """Make the record of the function whose name and expansion this decorates."""

    def register(expansion: Expansion) -> Expansion:
        FUNCTIONS[expansion.__name__] = Function(expansion.__name__, expansion, partials, **fields)
        return expansion

    return register


def composite(names: str, formula: Callable[..., Node], **fields: Any) -> None:
    """Make the record of a function that is a formula in others, under each of its names."""
    for name in names.split():
        FUNCTIONS[name] = Function(name, formula, composite=True, **fields)
