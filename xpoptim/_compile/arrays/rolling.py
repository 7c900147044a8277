"""Finding the passes of a Python loop among the nodes of a trace, and making a scan of them.

Nothing is known of the loop's source. A stretch of nodes is rolled only if every pass has the same
operations, and each input comes from the same place in the same or an earlier pass, or from before
the loop. So the scan computes exactly what was traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from ..scalars.graph import reachable
from .graph import ArrayGraph, ArrayNode, stack
from .loops import scan
from .operations import Outcome, View

# These trade the time of the search against the loops that it misses. Empirical.
_LEAST_NODES = 100  # a shorter loop compiles quickly as it is
_MOST_TRIMMED = 4  # passes at either end that may differ from the rest
_MOST_LAG = 32  # passes that a value is carried for
_MOST_PERIODS = 40  # that are tried at one place
_WINDOW = 6  # nodes that must recur for their distance to be tried

Stacker = Callable[[Sequence[ArrayNode]], ArrayNode]


class _Carried(NamedTuple):
    slot: int  # the node of a pass that it comes from
    first: tuple[ArrayNode, ...]  # in the first passes, which have no such node before them


class _Loop(NamedTuple):
    start: int
    period: int
    passes: int
    # For each input of each node of a pass: a slot of that pass, a `_Carried`, a node from before
    # the loop, or a list of those with one for each pass.
    sources: list[list[Any]]


class _Tape:
    """The nodes in the order in which they were traced, without the leaves."""

    def __init__(self, nodes: Sequence[ArrayNode]) -> None:
        self.nodes = [node for node in nodes if node.inputs and not _reads_a_leaf(node)]
        self.places = {node: i for i, node in enumerate(self.nodes)}
        codes: dict[Any, int] = {}
        self.forms = np.array([codes.setdefault(_form(n), len(codes)) for n in self.nodes])

    def loops(self, low: int, high: int, least_passes: int) -> list[_Loop]:
        """Return a stretch's loops in order: the best over its middle, and those on each side."""
        if high - low < _LEAST_NODES:
            return []
        middle, best = (low + high) // 2, None
        for start, period, passes in self._stretches(low, middle, high, least_passes):
            if type(self.nodes[start].op) is Outcome:  # a pass may not part a scan from its results
                while type(self.nodes[start].op) is Outcome:
                    start += 1
                passes -= 1
            if best is not None and (passes - 1) * period <= (best.passes + 1) * best.period:
                break
            loop = self._trimmed(start, period, passes, least_passes)
            if loop and (not best or _saved(loop) > _saved(best)):
                best = loop
        if best is None:
            return self.loops(low, middle, least_passes) + self.loops(middle, high, least_passes)
        end = best.start + best.period * best.passes
        return [
            *self.loops(low, best.start, least_passes),
            best,
            *self.loops(end, high, least_passes),
        ]

    def _stretches(self, low: int, middle: int, high: int, least_passes: int) -> list[Any]:
        """Return where the forms repeat around the middle, with what would save most first."""
        forms, at = self.forms[low:high], middle - low
        periods = np.arange(1, min(len(forms) // least_passes, len(forms) - at - _WINDOW))
        for i in range(_WINDOW):
            periods = periods[forms[at + i + periods] == forms[at + i]]
        stretches = []
        for period in periods[:_MOST_PERIODS].tolist():
            (breaks,) = np.nonzero(forms[:-period] != forms[period:])
            start, end = breaks[breaks < at].max(initial=-1) + 1, breaks[breaks >= at]
            passes = (end.min(initial=len(forms) - period) + period - start) // period
            if passes >= least_passes and passes * period >= _LEAST_NODES:
                stretches.append((low + int(start), period, int(passes)))
        return sorted(stretches, key=lambda stretch: -(stretch[2] - 1) * stretch[1])

    def _trimmed(self, start: int, period: int, passes: int, least_passes: int) -> _Loop | None:
        for cut in range(min(_MOST_TRIMMED, (passes - least_passes) // 2) + 1):
            for front, back in dict.fromkeys([(cut, 0), (cut, cut)]):
                loop = self._verified(start + front * period, period, passes - front - back)
                if loop is not None:
                    return loop
        return None

    def _verified(self, start: int, period: int, passes: int) -> _Loop | None:
        """Return the stretch as a loop, or `None` if its passes take their inputs differently."""
        sources = []
        for slot in range(period):
            nodes = self.nodes[start + slot : start + period * passes : period]
            columns: Any = list(zip(*[node.inputs for node in nodes], strict=True))
            if any(node.op != nodes[0].op for node in nodes):  # views at other places
                if len(set(columns[0])) > 1 or self.places.get(columns[0][0], -1) >= start:
                    return None
                sources.append([nodes, None])
                continue
            sources.append([self._source(column, start, period) for column in columns])
            if any(source is None for source in sources[-1]):
                return None
        return _Loop(start, period, passes, sources)

    def _source(self, column: Sequence[ArrayNode], start: int, period: int) -> Any:
        """Return where one input comes from in every pass, or `None` if that is not regular."""
        first = column[0]
        if any((node.shape, node.kind) != (first.shape, first.kind) for node in column):
            return None
        places = np.array([self.places.get(node, -1) for node in column]) - start
        lag = int(np.count_nonzero(places < 0))
        if lag == len(column):
            same = all(node is first for node in column)
            return None if first.kind == "v" else first if same else list(column)
        slot = int(places[lag])
        regular = np.array_equal(places[lag:], slot + period * np.arange(len(column) - lag))
        if not regular or not 0 <= slot < period or lag > _MOST_LAG or (lag and first.kind == "v"):
            return None
        return _Carried(slot, tuple(column[:lag])) if lag else slot


def _reads_a_leaf(node: ArrayNode) -> bool:
    """Return whether it is a view of a leaf, which any passes may share as they do the leaf."""
    return type(node.op) is View and not node.inputs[0].inputs


def _form(node: ArrayNode) -> Any:
    op: Any = node.op
    return (op.steps if type(op) is View else op), node.shape, node.kind, len(node.inputs)


def _saved(loop: _Loop) -> int:
    return (loop.passes - 1) * loop.period


def is_repeating(nodes: Sequence[ArrayNode]) -> bool:
    """Return whether most of these nodes are the passes of loops."""
    tape = _Tape(nodes)
    return 2 * sum(map(_saved, tape.loops(0, len(tape.nodes), _MOST_TRIMMED))) > len(tape.nodes)


def rolled(
    outputs: Sequence[ArrayNode], least_passes: int, stacker: Stacker = stack
) -> list[ArrayNode]:
    """Return the same values, from scans. A loop around other loops is found in the next sweep."""
    while True:
        nodes: Any = reachable(outputs)
        tape = _Tape(nodes)
        loops = tape.loops(0, len(tape.nodes), least_passes)
        if not loops:
            return list(outputs)
        outputs = _Rebuilder(tape, loops, nodes, outputs, stacker).outputs
        if len(reachable(outputs)) >= len(nodes):  # the next sweep would find the same loops
            return list(outputs)


class _Rebuilder:
    def __init__(
        self, tape: _Tape, loops: list[_Loop], nodes: Any, outputs: Any, stacker: Stacker
    ) -> None:
        """Copy the tape, with a scan in place of each loop."""
        self._tape, self._stacker = tape, stacker
        self._graph: ArrayGraph = outputs[0].graph
        self._copies: dict[ArrayNode, ArrayNode] = {}
        owners = {node: i for i, loop in enumerate(loops) for node in self._nodes_of(loop)}
        self._escaping = set(outputs) | {
            source
            for node in nodes
            for source in node.inputs
            if owners.get(source) != owners.get(node)
        }
        starts = {tape.nodes[loop.start]: loop for loop in loops}
        for node in tape.nodes:
            if node in starts:
                self._roll(starts[node])
            elif node not in owners:
                self._copies[node] = self._graph.copy(node, [self._new(a) for a in node.inputs])
        self.outputs = [self._new(node) for node in outputs]

    def _new(self, node: ArrayNode) -> ArrayNode:
        return self._copies.get(node, node)

    def _nodes_of(self, loop: _Loop) -> list[ArrayNode]:
        return self._tape.nodes[loop.start : loop.start + loop.period * loop.passes]

    def _roll(self, loop: _Loop) -> None:
        """Make a scan of one loop, and copies of those of its nodes that are used later."""
        graph, nodes, period = self._graph, self._nodes_of(loop), loop.period
        wanted: dict[int, list[int]] = {}  # the passes whose value of a slot is used later
        for i, node in enumerate(nodes):
            if node in self._escaping:
                wanted.setdefault(i % period, []).append(i // period)
        if any(nodes[slot].kind == "v" for slot in wanted):  # it was cut between a scan's results
            for node in nodes:
                self._copies[node] = graph.copy(node, [self._new(a) for a in node.inputs])
            return
        sources = [source for inputs in loop.sources for source in inputs]
        carried = list(dict.fromkeys(s for s in sources if isinstance(s, _Carried)))
        sums = [link for link in carried if _is_a_sum(loop, link, nodes, wanted)]
        # A value from d passes ago goes through d carried values, of which the first is the oldest.
        queues = [
            (link, age) for link in carried if link not in sums for age in range(len(link.first))
        ]
        columns = {id(s): s for s in sources if isinstance(s, list)}
        ends = {link.slot: i for i, (link, age) in enumerate(queues) if age == len(link.first) - 1}
        emitted = [
            s for s, passes in wanted.items() if s not in ends or passes != [loop.passes - 1]
        ]

        def step(*given: ArrayNode) -> list[ArrayNode]:
            """Compute one pass."""
            known: dict[Any, ArrayNode] = dict(zip([*queues, *columns], given, strict=True))
            known |= {(link, 0): graph.constant(0.0, "f") for link in sums}
            values: list[ArrayNode] = []

            def value(source: Any) -> ArrayNode:
                if isinstance(source, ArrayNode):
                    return self._new(source)
                if isinstance(source, int):
                    return values[source]
                return known[(source, 0) if isinstance(source, _Carried) else id(source)]

            for node, inputs in zip(nodes, loop.sources, strict=False):
                is_entry = inputs[-1] is None
                values.append(
                    value(inputs[0]) if is_entry else graph.copy(node, list(map(value, inputs)))
                )
            following = [known.get((link, age + 1), values[link.slot]) for link, age in queues]
            return following + [values[slot].broadcast_to(nodes[slot].shape) for slot in emitted]

        series = [
            self._stacker([self._entry(node) for node in column]) for column in columns.values()
        ]
        first = [self._new(link.first[age]) for link, age in queues]
        if first or series:
            results = scan(step, first, series, loop.passes)
        else:  # every pass adds the same
            results = [term[None].broadcast_to((loop.passes, *term.shape)) for term in step()]
        emissions = dict(zip(emitted, results[len(queues) :], strict=True))
        for link in sums:
            terms, start = emissions[link.slot], self._new(link.first[0])
            only_last = wanted[link.slot] == [loop.passes - 1]
            totals = terms.sum(0, True) if only_last else terms.running_sum(0)
            emissions[link.slot] = (start + totals).broadcast_to((loop.passes, *start.shape))  # type: ignore[attr-defined]
        for slot, passes in wanted.items():
            for i in passes:
                result = emissions[slot][i] if slot in emissions else results[ends[slot]]
                self._copies[nodes[i * period + slot]] = result

    def _entry(self, node: ArrayNode) -> ArrayNode:
        """Return an entry of a series: a node from before the loop, or a view of one."""
        if node in self._copies or node not in self._tape.places:
            return self._new(node)
        return self._graph.copy(node, [self._new(node.inputs[0])])


def _is_a_sum(loop: _Loop, carried: _Carried, nodes: Any, wanted: Any) -> bool:
    """Return whether a carried value only has terms added to it, which do not depend on it."""
    if len(carried.first) > 1 or carried.slot not in wanted:
        return False
    link: Any = carried
    while True:
        users = [
            (slot, place)
            for slot, inputs in enumerate(loop.sources)
            for place, source in enumerate(inputs)
            if (type(source) is type(link) and source == link)
            or (type(source) is _Carried and source != carried and source.slot == link)
        ]
        if link == carried.slot:
            return not users
        if len(users) != 1 or link in wanted:
            return False
        ((slot, place),) = users
        source, node = loop.sources[slot][place], nodes[slot]
        is_added = node.op is ops.ADD or (node.op is ops.SUB and place == 0)
        if source != link or not is_added or node.shape != carried.first[0].shape:
            return False
        link = slot
