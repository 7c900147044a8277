"""A traced function's slopes by its own arguments, for a wrapper that iterates on those."""

from collections.abc import Callable, Sequence
from typing import Any

from ..arrays.graph import ArrayNode
from ..arrays.transposes import pulled_back
from .recording import Recording
from .symbol import Symbol, lift


class Iteration:
    """A search, within a trace, for arguments that then count as constants in derivatives.

    That is right where the result is stationary in them. So the search's own comparisons hide no
    jump, and only those of the function that it calls are left to be tested.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording, self._first = recording, len(recording.graph.nodes)
        self._of_function: set[ArrayNode] = set()

    def held(self, value: Any) -> Symbol:
        return self._symbol(lift(self._recording, value, "f").held())

    def _symbol(self, node: ArrayNode) -> Symbol:
        return Symbol(self._recording, node, self._recording.graph.dtype)

    def with_slopes(
        self, function: Callable[[list[Any]], Any], arguments: Sequence[Any]
    ) -> tuple[Symbol, list[Symbol]]:
        """Return a function of each entry alone, and its slope by each argument, which is held."""
        held, nodes = [self.held(argument) for argument in arguments], self._recording.graph.nodes
        variables, first = [symbol.value for symbol in held], len(nodes)
        value = lift(self._recording, function(held), "f")
        self._of_function.update(nodes[first:])
        slopes = pulled_back([(value, 1.0)], variables)
        return self._symbol(value), [self.held(self._symbol(slope)) for slope in slopes]

    def end(self) -> None:
        """Declare that the search has added no jump."""
        nodes = self._recording.graph.nodes[self._first :]
        self._recording.seamless.update({n: () for n in nodes if n not in self._of_function})
