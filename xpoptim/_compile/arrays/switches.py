"""Rates that jump at a time which depends on the parameters, directly or through the state.

Steps are held fixed in derivatives, so they alone would miss that the jump moves. If it comes dt
later, the state gains (the rates before it - the rates after it) dt.
"""

from collections.abc import Sequence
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


def _last_marked(marks: Any, values: Any) -> Any:
    last: Any = 0.0
    for i in range(values.size):
        last = marks[i].where(values[i], last)
    return last


class Switches:
    """The comparisons in some rates that depend on the time or the state.

    `moving` marks those of the body's parameters that depend on the variables.
    """

    def __init__(self, rates: Rates, moving: Sequence[bool]) -> None:
        """Find the comparisons, and make bodies of their margins and of the rates on each side."""
        body, self._rates = rates.body, rates
        moved = moved_by(
            body.nodes, [node for node, moves in zip(body.parameters, moving, strict=True) if moves]
        )
        depends = [node for node in body.nodes if not moved.isdisjoint(node.inputs)]
        if any(map(_is_stepwise, depends)):
            raise UntraceableError(
                "rounding, a remainder or a sign that depends on the parameters, in a rate,"
            )
        changing = moved_by(body.nodes, body.parameters[: 1 + rates.count])
        self._tests = [
            n for n in body.nodes if n.op in (ops.LT, ops.LE) and not changing.isdisjoint(n.inputs)
        ]
        self._moves = not set(depends).isdisjoint(self._tests)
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
            body.parameters,
            [*self._tests, *(n.graph.binary(ops.SUB, *n.inputs) for n in self._tests)],
        )

    def __bool__(self) -> bool:
        return bool(self._tests)

    def _at(self, t: Any, y: Any) -> tuple[list[Any], Any, Any]:
        """Return each test's outcomes; and for them all, flat, the outcomes and the margins."""
        outputs, count = (
            self._margins(t, *(y[i] for i in range(y.size)), *self._rates.fixed),
            len(self._tests),
        )
        outcomes, margins = (
            concatenate([node.reshape(-1) for node in part], 0)
            for part in (outputs[:count], outputs[count:])
        )
        return outputs[:count], outcomes, margins

    def lie_within(self, t: Any, y: Any, h: Any, new: Any) -> Any:
        """Return whether a step passes over a switch."""
        return self._at(t, y)[1].differs(self._at(t + h, new)[1]).reduced(ops.OR)

    def allowed_for(self, t: Any, y: Any, h: Any, new: Any, passed: Any) -> Any:
        """Return the new state, with derivatives that allow for any switch that is `passed`."""
        if not self._moves:
            return new

        def forced(outcomes: list[Any], t: Any, y: Any) -> Any:
            return Rates(self._forced, [*self._rates.fixed, *outcomes])(t.held(), y.held()).held()

        def corrected(new: Any) -> list[Any]:
            """Add the jump in the rates, times the switch's delay, whose value is zero."""
            (before, was, first), (after, is_now, _) = self._at(t, y), self._at(t + h, new)
            # The margins change at the pace that they have before the switch.
            move = h.held() * forced(before, t, y)
            fall = (first - self._at(t + h, y + move)[2]).held()
            changed = was.differs(is_now) & fall.differs(0.0)
            share, delay = (
                _last_marked(changed, values)
                for values in (first.held() / fall, (first - first.held()) * (h.held() / fall))
            )
            share = new.graph.minimum(new.graph.maximum(share, 0.0), 1.0)
            old, fresh = (forced(side, t + share * h, y + share * move) for side in (before, after))
            return [new.graph.constant(False, "b"), new + (old - fresh) * delay]

        return repeat(corrected, passed, [new], 1)[1]
