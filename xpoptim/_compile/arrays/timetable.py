"""The switches in some rates that depend on time alone, which are found ahead of the steps.

A switch has a label, such as a comparison's outcome or a `floor`, that changes where its margin
passes zero. Every node that breaks a margin's monotony is a switch too. So if all labels are equal
at two times, nothing has switched between them, however short a pulse would be.

Steps stop just before a switch, and go on just after it. If it comes dt later, the state gains
(the rates before it - the rates after it) dt, which gives the derivatives by its time.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from operator import add, or_
from typing import Any, NamedTuple

from ..scalars import operations as ops
from ..scalars.graph import reachable
from .graph import ArrayGraph, ArrayNode, Body
from .loops import repeat
from .steppers import Rates
from .transposes import moved_by, pulled_back

RESOLUTION = 8 * sys.float_info.epsilon  # of a time: a few roundings, as a stage's time has
# Newton's method locates a switch in two trials if its margin is linear, and else in a few. If it
# has not, halving does: the bracket is never longer than 2^50 times the precision that is wanted.
_NEWTON_TRIALS, _HALVINGS = 8, 52
# A margin that changes across a switch as it would in this share of the time has itself jumped, and
# says nothing of when. Rounding changes it by far less.
_JUMP = 1e-6
_PREVIEWED = 8  # switches, within which an input has usually risen; empirical
_SIGMOIDS = {"tanh", "expit", "erf", "erfc", "arctan"}


class _Switch(NamedTuple):
    label: Any
    margin: Any
    repeats: bool = False  # at every whole number
    # Its say in when a jump comes, among switches at one time. With none, it only stops the steps.
    say: float = 1.0


class Crossing(NamedTuple):
    """Two times with the next switch between them, if there is one."""

    exists: Any
    before: Any
    after: Any


def function_name(node: ArrayNode) -> str | None:
    return node.op.function.name if isinstance(node.op, ops.Apply) else None


def dependents(nodes: Sequence[ArrayNode], sources: Sequence[ArrayNode]) -> set[ArrayNode]:
    """Return those of some nodes, which are in order, that depend on the sources in any way."""
    reached = set(sources)
    for node in nodes:
        if not reached.isdisjoint(node.inputs):
            reached.add(node)
    return reached


def sigmoid_arguments(nodes: Sequence[ArrayNode]) -> list[Any]:
    """Return the x of each tanh(x), 1 / (c + exp(x)) and the like, which may be a steep step."""
    sums = [n.inputs[1] for n in nodes if n.op is ops.DIV and n.inputs[1].op is ops.ADD]
    logistic = [term for total in sums for term in total.inputs if function_name(term) == "exp"]
    sigmoids = [node for node in nodes if function_name(node) in _SIGMOIDS]
    return list(dict.fromkeys(node.inputs[0] for node in (*sigmoids, *logistic)))


def precision_between(start: Any, end: Any) -> Any:
    """Return how closely switches are located between two times, with the sign of their order."""
    largest = start.graph.maximum(abs(start), abs(end)).held()
    return (end < start).where(-RESOLUTION, RESOLUTION) * largest


def _counter(x: Any, label: Any = None, *, say: float = 1.0) -> _Switch:
    """Return the switch at which x passes any whole number."""
    label = x.graph.unary(ops.FLOOR, x) if label is None else label
    return _Switch(label, x - x.graph.unary(ops.RINT, x), True, say)


def _breaks(node: Any) -> Iterator[_Switch]:
    """Yield the switch at which a node jumps or has a corner, if it has one."""
    op, (first, *_), last = node.op, node.inputs, node.inputs[-1]
    if op in (ops.LT, ops.LE):
        yield _Switch(node, first - last)
    elif op in (ops.MAX, ops.MIN):
        yield _Switch(first < last, first - last)
    elif op in (ops.ABS, ops.COPYSIGN):
        yield _Switch(last < 0, last)
    elif op in (ops.FLOOR, ops.TO_INTEGER):
        yield _counter(first)
    elif op is ops.RINT:
        yield _counter(first + 0.5, node)
    elif function_name(node) == "fmod":
        yield _counter(first / last, node.graph.unary(ops.RINT, (first - node) / last))


def _slopes(values: Sequence[Any], t: ArrayNode) -> list[Any]:
    """Return each entry's derivative by the time, as the transpose of a gradient."""
    graph = t.graph
    weights = [graph.parameter(value.shape) for value in values]
    (total,) = pulled_back(list(zip(values, weights, strict=True)), [t])
    body, others = Body.closed(weights, pulled_back([(total, 1.0)], weights))
    return body(*(graph.full(value.shape, 1.0) for value in values), *others)


def _switches(nodes: Sequence[ArrayNode], t: ArrayNode) -> list[_Switch]:
    """Return the switches among some nodes, none of which depends on the state."""
    timed = moved_by(nodes, [t])
    users = [node for node in nodes if not timed.isdisjoint(node.inputs)]
    switches = [switch for node in users for switch in _breaks(node)]
    switches += [_Switch(x < 0, x, say=_JUMP) for x in sigmoid_arguments(nodes) if x in timed]
    # A margin may pass zero and return, and an exponential may be a narrow pulse. So steps also
    # stop where these turn, and where the waves that they are made of do.
    watched = [switch.margin for switch in switches]
    watched += [node.inputs[0] for node in users if function_name(node) == "exp"]
    if not watched:
        return []
    sources: Any = reachable(watched)
    for node in sources:
        if node in timed and (name := function_name(node)) in ("sin", "cos"):
            turns = node.inputs[0] / math.pi + 0.5 * (name == "sin")
            switches.append(_counter(turns, say=0.0))
    slopes = _slopes(watched, t)
    curved = moved_by(reachable(slopes), [t])  # type: ignore[arg-type]
    switches += [_Switch(x < 0, x, say=0.0) for x in slopes if x in curved]
    return list(dict.fromkeys(switches))


def _changed(a: Any, b: Any) -> Any:
    return a.differs(b) if a.kind == "b" else (a < b) | (b < a)  # NaN is no change


def _any_changed(first: Sequence[_Switch], second: Sequence[_Switch]) -> Any:
    pairs = zip(first, second, strict=True)
    return reduce(or_, [_changed(a.label, b.label).reduced(ops.OR) for a, b in pairs])


@lru_cache(maxsize=16)
def switches_in_time(body: Body) -> bool:
    """Return whether a body of rates has a timetable."""
    return bool(Timetable(Rates(body, ())))


class Timetable:
    """The switches of some rates that depend on time alone. It is false if there are none."""

    def __init__(self, rates: Rates) -> None:
        """Make a body of the time and the fixed inputs, for each label, margin and its slope."""
        body, self._rates = rates.body, rates
        time, *others = body.parameters
        graph, of_state = (
            ArrayGraph(time.graph.dtype),
            dependents(body.nodes, others[: rates.count]),
        )
        copies = {n: graph.parameter(n.shape, n.kind) for n in body.parameters if n not in of_state}
        parameters = list(copies.values())
        for node in body.nodes:
            if node not in copies and node not in of_state:
                inputs = [copies[source] for source in node.inputs]
                # A table holds the time by which it finds its interval, which still moves here.
                copies[node] = inputs[0] if node.op is ops.HELD else graph.copy(node, inputs)
        self._switches = _switches(reachable(copies.values()), parameters[0])  # type: ignore[arg-type]
        if self._switches:
            labels, margins, *_ = zip(*self._switches, strict=True)
            self._body = Body(parameters, [*labels, *margins, *_slopes(margins, parameters[0])])

    def __bool__(self) -> bool:
        return bool(self._switches)

    def _at(self, t: Any) -> tuple[list[_Switch], list[Any]]:
        """Return the switches at some time, and the slopes of their margins."""
        outputs, count = self._body(t, *self._rates.fixed), len(self._switches)
        switches = [
            switch._replace(label=label, margin=margin)
            for switch, label, margin in zip(self._switches, outputs, outputs[count:], strict=False)
        ]
        return switches, [slope.held() for slope in outputs[2 * count :]]

    def _nearest(self, t: Any, direction: Any) -> Any:
        """Return the distance in one direction to the next switch, were the margins linear."""
        distances = []
        for switch, slope in zip(*self._at(t), strict=True):
            distance = -switch.margin.held() / (direction * slope)
            beyond = distance + 1 / abs(slope) if switch.repeats else math.inf
            distance = (distance >= 0).where(distance, beyond)
            distances.append((distance >= 0).where(distance, math.inf).reduced(ops.MIN))
        return reduce(t.graph.minimum, distances)

    def next_crossing(self, start: Any, end: Any, precision: Any) -> Crossing:
        """Bracket the first switch between two times, as closely as `precision_between` says."""
        first, direction = self._at(start)[0], (precision < 0).where(-1.0, 1.0)

        def narrow(before: Any, after: Any, trial: Any, count: Any) -> list[Any]:
            """Try one time, and aim the next just past the switch, so that the bracket closes."""
            is_past = _any_changed(first, self._at(trial)[0])
            before, after = is_past.where(before, trial), is_past.where(trial, after)
            way = is_past.where(-direction, direction)
            aim = trial + way * (self._nearest(trial, way) + abs(precision))
            is_inside = ((aim - before) * (after - aim) > 0) & (count < _NEWTON_TRIALS)
            trial = is_inside.where(aim, 0.5 * (before + after))
            return [abs(after - before) > 3 * abs(precision), before, after, trial, count + 1]

        exists, zero = _any_changed(first, self._at(end)[0]), start.graph.constant(0.0, "f")
        _, before, after, *_ = repeat(
            narrow, exists, [start, end, start, zero], _NEWTON_TRIALS + _HALVINGS
        )
        # With room to spare, as the time of a step's last stage is rounded.
        return Crossing(exists, before - precision, after + precision)

    def largest_change(self, start: Any, end: Any, y: Any) -> Any:
        """Return how far each rate moves, for a fixed state, over the first few switches."""
        graph, first = y.graph, self._rates(start, y).held()
        precision = precision_between(start, end)

        def look(time: Any, largest: Any) -> list[Any]:
            crossing = self.next_crossing(time, end, precision)
            time = crossing.exists.where(crossing.after, end)
            change = abs(self._rates(time, y).held() - first)
            return [
                crossing.exists,
                time,
                ((change > largest) & (change < math.inf)).where(change, largest),
            ]

        nothing = graph.full(y.shape, 0.0)
        return repeat(look, y.equals(0.0).reduced(ops.OR), [start, nothing], _PREVIEWED)[-1]

    def crossed(self, t: Any, y: Any, crossing: Crossing) -> Any:
        """Return the state after a switch, from that at a time t which lies beside the switch."""
        _, before, after = crossing
        gap, delays, counts = abs(after - before) + _JUMP * abs(after), [], []
        (old, slopes), (new, _) = self._at(before), self._at(after)
        for was, now, slope in zip(old, new, slopes, strict=True):
            if was.say:
                is_cause = _changed(was.label, now.label) & (
                    abs(now.margin - was.margin) < 2 * gap * abs(slope)
                )
                delays.append(
                    is_cause.where((was.margin.held() - was.margin) / slope, 0.0).sum() * was.say
                )
                counts.append(is_cause.where(was.say, 0.0).sum())
        moment = before
        if delays:
            moment = before + reduce(add, delays) / y.graph.maximum(reduce(add, counts), _JUMP)
        earlier, later = (self._rates(time, y.held()).held() for time in (before, after))
        earlier = (abs(earlier) < math.inf).where(earlier, later)  # as before the first time
        return y + earlier * (moment - t) + later * (after - moment)
