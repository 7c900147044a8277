"""Rates that jump at a time which depends on the parameters, directly or through the state.

Steps are held fixed in derivatives, so they alone would miss that the jump moves. If it comes dt
later, the state gains (the rates before it - the rates after it) dt.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from ..errors import UntraceableError
from ..scalars import operations as ops
from .graph import ArrayGraph, ArrayNode, Body, concatenate
from .loops import repeat
from .steppers import Rates
from .transposes import moved_by


def _is_stepwise(node: ArrayNode) -> bool:
    return node.op in (ops.FLOOR, ops.RINT, ops.COPYSIGN) or (
        isinstance(node.op, ops.Apply) and node.op.function.name == "fmod"
    )


class Switches:
    """The comparisons in some rates that depend on the body's parameters which are `moving`."""

    def __init__(self, rates: Rates, moving: Sequence[bool]) -> None:
        body, self._rates = rates.body, rates
        moved = moved_by(
            body.nodes, [node for node, own in zip(body.parameters, moving, strict=True) if own]
        )
        depends = [node for node in body.nodes if not moved.isdisjoint(node.inputs)]
        if any(map(_is_stepwise, depends)):
            raise UntraceableError(
                "rounding, a remainder or a sign that depends on the parameters, in a rate,"
            )
        self._tests = [node for node in depends if node.op in (ops.LT, ops.LE)]
        # A body of the same parameters and then each test's outcome; and one of their margins.
        graph = ArrayGraph(body.parameters[0].graph.dtype)
        copies = {
            node: graph.parameter(node.shape, node.kind)
            for node in (*body.parameters, *self._tests)
        }
        parameters = list(copies.values())
        for node in body.nodes:
            if node not in copies:
                copies[node] = graph.copy(node, [copies[source] for source in node.inputs])
        self._forced = Body(parameters, [copies[node] for node in body.outputs])
        self._margins = Body(
            body.parameters, [*self._tests, *(a - b for a, b in (n.inputs for n in self._tests))]
        )

    def __bool__(self) -> bool:
        return bool(self._tests)

    def _at(self, t: Any, y: Any) -> tuple[list[Any], Any, Any]:
        """Each test's outcomes; and for them all, flat, the outcomes and the margins."""
        found, count = (
            self._margins(t, *(y[i] for i in range(y.size)), *self._rates.fixed),
            len(self._tests),
        )
        outcomes, margins = (
            concatenate([own.reshape(-1) for own in part], 0)
            for part in (found[:count], found[count:])
        )
        return found[:count], outcomes, margins

    def crossed(self, t: Any, y: Any, h: Any, new: Any, accepted: Any) -> Any:
        """The new state: the same numbers, with derivatives that allow for a switch in this step."""
        if not self:
            return new
        (before, was, first), (after, is_now, last) = self._at(t, y), self._at(t + h, new)
        changed = was.differs(is_now) & first.differs(last)

        def corrected(new: Any) -> list[Any]:
            share, delay = (
                reduce(
                    lambda rest, i, own=own: changed[i].where(own[i], rest), range(own.size), 0.0
                )
                for own in (
                    (first / (first - last)).held(),
                    (last - last.held()) * (h / (first - last)).held(),
                )
            )
            point = (t + share * h).held(), (y + share * (new - y)).held()
            old, fresh = (
                Rates(self._forced, [*self._rates.fixed, *own])(*point) for own in (before, after)
            )
            return [new.graph.constant(False, "b"), new + (old - fresh).held() * delay]

        return repeat(corrected, accepted & changed.reduced(ops.OR), [new], 1)[1]
