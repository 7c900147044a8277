"""A function of named arguments that is held as a tree, so that it can be traced and recognised.

A node is ("name", name), ("value", constant), (operator's name, *operands), or ("call", function,
arguments, pairs of a keyword and an argument). The tracer converts the functions and constants.
"""

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

Node: TypeAlias = tuple[Any, ...]

POINTS = "_points"  # the name of a model's first argument
OPERATORS = {
    name: getattr(operator, name)
    for name in "add sub mul truediv floordiv mod pow neg pos abs lt le gt ge eq ne getitem".split()  # noqa: SIM905
}


@dataclass(frozen=True, eq=False)
class Formula:
    names: tuple[str, ...]
    tree: Node

    @classmethod
    def of_tie(cls, tree: Node) -> "Formula":
        """Return the function of those parameters that the tree uses."""
        return cls(tuple(dict.fromkeys(_names_in(tree))), tree)

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in self.names])

    def __call__(self, *values: Any, **named: Any) -> Any:
        return _value(self.tree, dict(zip(self.names, values, strict=not named)) | named)

    def _made_of(self) -> tuple[Any, ...]:
        return self.names, self.tree

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Formula":
        return Formula(self.names, convert(self.tree))


class Adapted(NamedTuple):
    """A model as `curve_fit` takes it, with what it says of its parameters, by name."""

    function: Callable[..., Any]
    start: Mapping[str, Any] = {}
    bounds: Mapping[str, Any] = {}
    fixed: Mapping[str, Any] = {}  # values and ties
    omits_nan: bool = False


def call(function: Any, *arguments: Node, **keywords: Node) -> Node:
    return "call", function, arguments, tuple(keywords.items())


def inputs(count: int) -> list[Node]:
    """Return the independent variables: `t` itself, or if there are several, its rows."""
    points = "name", POINTS
    return [points] if count == 1 else [("getitem", points, ("value", i)) for i in range(count)]


def _value(node: Node, values: Mapping[str, Any]) -> Any:
    match node:
        case "name", name:
            return values[name]
        case "value", constant:
            return constant
        case "call", function, arguments, keywords:
            named = {keyword: _value(argument, values) for keyword, argument in keywords}
            return function(*[_value(argument, values) for argument in arguments], **named)
    return OPERATORS[node[0]](*[_value(operand, values) for operand in node[1:]])


def _names_in(node: Node) -> Iterator[str]:
    if node[0] == "name":
        yield node[1]
    elif node[0] != "value":
        for part in (*node[2], *dict(node[3]).values()) if node[0] == "call" else node[1:]:
            yield from _names_in(part)
