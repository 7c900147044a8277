"""Rates that jump where a comparison of the state changes. `timetable.py` has those of the time.

Steps are held fixed in derivatives, so they alone would miss that the jump moves. If it comes dt
later, the state gains (the rates before it - the rates after it) dt.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

from ..errors import UntraceableError
from ..scalars import operations as ops
from .graph import ArrayGraph, ArrayNode, Body, concatenate
from .loops import repeat
from .steppers import Rates
from .timetable import dependents, function_name, sigmoid_arguments
from .transposes import moved_by

# The change in a sigmoid's argument that a step may span about its middle. The stages then lie
# within one unit of each other, and so see the rise.
_SIGMOID_SPAN = 2.0


def _is_stepwise(node: ArrayNode) -> bool:
    return node.op in (ops.FLOOR, ops.RINT, ops.COPYSIGN) or function_name(node) == "fmod"


def _first_marked(marks: Any, values: Any) -> Any:
    """Return the first marked value. A later test, as in a table's search, may only follow it."""
    first: Any = 0.0
    for i in reversed(range(values.size)):
        first = marks[i].where(values[i], first)
    return first


def _with_comparisons(body: Body) -> Body:
    """Write the abs(x) of each x / abs(x), or of its inverse, by a comparison, as it is a jump."""
    divisors = {node.inputs[1] for node in body.nodes if node.op is ops.DIV}
    graph = ArrayGraph(body.parameters[0].graph.dtype)
    copies: dict[ArrayNode, Any] = {n: graph.parameter(n.shape, n.kind) for n in body.parameters}
    for node in body.nodes:
        inputs = [copies[source] for source in node.inputs]
        if node.op is ops.ABS and not divisors.isdisjoint((node, *node.inputs)):
            copies[node] = (inputs[0] < 0).where(-inputs[0], inputs[0])
        elif node not in copies:
            copies[node] = graph.copy(node, inputs)
    return Body(*([copies[node] for node in nodes] for nodes in (body.parameters, body.outputs)))


class Switches:
    """The comparisons in some rates that depend on the state, and the sigmoids that do.

    It is false if there are no such comparisons. `moving` marks those of the body's parameters that
    depend on the variables.
    """

    def __init__(self, rates: Rates, moving: Sequence[bool]) -> None:
        """Find the comparisons, and make bodies of their margins and of the rates on each side."""
        body, self._rates = _with_comparisons(rates.body), rates
        moved = moved_by(
            body.nodes, [node for node, moves in zip(body.parameters, moving, strict=True) if moves]
        )
        of_state = dependents(body.nodes, body.parameters[1 : 1 + rates.count])
        nodes = [node for node in body.nodes if node in of_state]
        depends = [node for node in nodes if not moved.isdisjoint(node.inputs)]
        if any(map(_is_stepwise, depends)):
            raise UntraceableError("rounding, a remainder or a sign of the state, in a rate,")
        changing = moved_by(body.nodes, body.parameters[: 1 + rates.count])
        self._tests = [
            n for n in nodes if n.op in (ops.LT, ops.LE) and not changing.isdisjoint(n.inputs)
        ]
        self._moves = not set(depends).isdisjoint(self._tests)
        self._sigmoids = Body(
            body.parameters, [x for x in sigmoid_arguments(nodes) if x in of_state]
        )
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

    def passed(self, t: Any, y: Any, h: Any, new: Any) -> Any:
        """Count the switches that a step passes over."""
        return self._at(t, y)[1].differs(self._at(t + h, new)[1]).where(1.0, 0.0).sum()

    def skips_a_sigmoid(self, t: Any, y: Any, h: Any, new: Any) -> Any:
        """Return whether a step passes the middle of a sigmoid too quickly to see its slope."""
        before, after = (
            self._sigmoids(time, *(state[i] for i in range(y.size)), *self._rates.fixed)
            for time, state in ((t, y), (t + h, new))
        )
        skips: list[Any] = [
            (a * b < 0) & (abs(a - b) > _SIGMOID_SPAN) for a, b in zip(before, after, strict=True)
        ]
        return reduce(or_, [skip.reduced(ops.OR) for skip in skips], y.graph.constant(False, "b"))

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
            pace = forced(before, t, y)
            move = h.held() * pace
            fall = (first - self._at(t + h, y + move)[2]).held()
            changed = was.differs(is_now) & fall.differs(0.0)
            share, delay = (
                _first_marked(changed, values)
                for values in (first.held() / fall, (first - first.held()) * (h.held() / fall))
            )
            share = new.graph.minimum(new.graph.maximum(share, 0.0), 1.0)
            old, fresh = (forced(side, t + share * h, y + share * move) for side in (before, after))
            jump, slope = old - fresh, forced(after, t + h, new)
            jump = jump.equals(jump).where(jump, pace - slope)  # x / abs(x) is NaN at zero
            return [new.graph.constant(False, "b"), new + jump * delay]

        return repeat(corrected, passed, [new], 1)[1]
