"""From the stages of a program to LLVM's text: a function for each, with its loops and branches."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .graph import LOOPS, Graph, Node
from .instructions import Instructions, Lanes
from .program import Stage
from .schedule import Schedule, sides

_PARAMETERS = "ptr noalias %arguments, ptr %scratch, i64 %group, i64 %lane"
_ARGUMENTS = "ptr %arguments, ptr %scratch, i64 %group, i64 %lane"
_IDENTITIES = {
    "add": 0,
    "mul": 1,
    "max": -float("inf"),
    "min": float("inf"),
    "and": True,
    "or": False,
}


class Lowered(NamedTuple):
    """It defines `@solve_group(arguments, scratch, group, lane)`, for a target's entry point."""

    source: str
    scratch_words: int


class _Module:
    def __init__(self, graph: Graph, lanes: Lanes) -> None:
        self.graph, self.lanes = graph, lanes
        self.preamble: dict[str, Any] = {}
        self.functions: list[str] = []
        self.scratch_words = 0
        self._rooms: dict[Any, int] = {}
        self._names: dict[Stage, str] = {}

    def room(self, key: Any, words: int) -> int:
        if key not in self._rooms:
            self._rooms[key] = self.scratch_words
            self.scratch_words += words
        return self._rooms[key]

    def function(self, stage: Stage) -> str:
        """The name of a function that runs a stage once, and says whether its guard held."""
        if stage not in self._names:
            name = self._names[stage] = f"@stage{len(self._names)}"
            guard = [] if stage.guard is None else [stage.guard]
            writer = _Writer(self, [*guard, *stage.actions])
            if stage.guard is not None:
                writer.compute(guard)
                writer.jump_if(writer.code.any_lane(writer.value(stage.guard)), "go", "skip")
                writer.code.lines += ["skip:", "ret i1 false"]
                writer.enter("go")
            writer.compute(stage.actions)
            self.define(f"internal i1 {name}", writer, "ret i1 true")
        return self._names[stage]

    def define(self, head: str, writer: "_Writer", end: str) -> None:
        body = "\n".join(writer.code.lines)
        self.functions.append(
            f"define {head}({_PARAMETERS}) nounwind {{\nentry:\n{body}\n{end}\n}}"
        )


def lower(graph: Graph, stages: Sequence[Stage], lanes: Lanes) -> Lowered:
    module = _Module(graph, lanes)
    writer = _Writer(module, [stage.times for stage in stages if stage.times is not None])
    for stage in stages:
        call = f"call i1 {module.function(stage)}({_ARGUMENTS})"
        if stage.times is None:
            writer.code.emit(call)
            continue
        writer.compute([stage.times])
        with writer.loop(writer.value(stage.times), ["true"], ["i1"]) as loop:
            writer.leave_unless(loop, loop.carried[0])
            loop.following.append(writer.code.emit(call))
    module.define("internal void @solve_group", writer, "ret void")
    return Lowered("\n".join([*module.preamble, *module.functions]), module.scratch_words)


class _Loop(NamedTuple):
    counter: str
    carried: list[str]
    following: list[str]  # their next values, which the body supplies
    end: str


class _Writer:
    """Writes one function."""

    def __init__(self, module: _Module, roots: Sequence[Node]) -> None:
        self._module, self._schedule = module, Schedule(roots)
        self.code = Instructions(
            module.graph.dtype, module.lanes, module.graph.exact, module.preamble
        )
        self._names: dict[Node, Any] = {}
        self._bound, self._block = 0, "entry"

    def compute(self, roots: Sequence[Node]) -> None:
        for step in self._schedule.steps(roots, self._bound, self._names):
            if step[0].op in LOOPS:
                self._fused_loop(step)
            else:
                self.value(step[0])

    def value(self, node: Node) -> Any:
        if node not in self._names:
            special = getattr(self, f"_{node.op}", None)
            if special is None:
                names = [self.value(source) for source in node.inputs]
                self._names[node] = self.code.arithmetic(node.op, node.inputs[-1].kind, names)
            else:
                self._names[node] = special(node)
        return self._names[node]

    def _values(self, nodes: Sequence[Node]) -> list[Any]:
        return [self.value(node) for node in nodes]

    # Control flow

    def enter(self, block: str) -> None:
        self.code.lines.append(f"{block}:")
        self._block = block

    def _label(self) -> str:
        return self.code.name()[1:]

    def jump_if(self, condition: str, then: str, otherwise: str) -> None:
        self.code.lines.append(f"br i1 {condition}, label %{then}, label %{otherwise}")

    @contextlib.contextmanager
    def _scope(self, loop: int = 0) -> Iterator[None]:
        """What is computed inside is forgotten outside."""
        count, bound = len(self._names), self._bound
        self._bound |= loop
        yield
        while len(self._names) > count:
            self._names.popitem()
        self._bound = bound

    @contextlib.contextmanager
    def loop(
        self, count: str, first: list[str], types: list[str], bit: int = 0, *, once: bool = False
    ) -> Iterator[_Loop]:
        """A loop whose carried values are still valid after it.

        If it is known to run at least `once`, the test comes last, and the following values are.
        """
        code, before, head = self.code, self._block, self._label()
        loop = _Loop(code.name(), [code.name() for _ in first], [], self._label())
        code.lines.append(f"br label %{head}")
        self.enter(head)
        at = len(code.lines)
        if not once:
            self.leave_unless(loop, code.emit(f"icmp slt i64 {loop.counter}, {count}"))
        with self._scope(bit):
            yield loop
        step = code.emit(f"add i64 {loop.counter}, 1")
        phis = zip(
            [loop.counter, *loop.carried],
            ["i64", *types],
            ["0", *first],
            [step, *loop.following],
            strict=True,
        )
        code.lines[at:at] = [
            f"{name} = phi {own} [{a}, %{before}], [{b}, %{self._block}]"
            for name, own, a, b in phis
        ]
        self.jump_if(code.emit(f"icmp slt i64 {step}, {count}") if once else "true", head, loop.end)
        self.enter(loop.end)

    def leave_unless(self, loop: _Loop, condition: str) -> None:
        onward = self._label()
        self.jump_if(condition, onward, loop.end)
        self.enter(onward)

    def _fused_loop(self, nodes: list[Node]) -> None:
        code, index = self.code, nodes[0].inputs[0]
        tables = {
            n: self._own_room((n, self), index.value[0] * (len(n.inputs) - 1))
            for n in nodes
            if n.op == "table"
        }
        sums = [
            (node, entry, node.value if node.op == "reduce" else "add")
            for node in nodes
            if node.op == "reduce" or node.value is True
            for entry in node.inputs[1:]
        ]
        first = [code.constant(_IDENTITIES[op], entry.kind) for _, entry, op in sums]
        types = [code.types[entry.kind] for _, entry, _ in sums]
        with self.loop(str(index.value[0]), first, types, index.free, once=True) as loop:
            self._names[index] = loop.counter
            self.compute([entry for node in nodes for entry in node.inputs[1:]])
            totals = {}
            for (node, entry, op), total in zip(sums, loop.carried, strict=True):
                totals[node, entry] = code.arithmetic(op, entry.kind, [total, self.value(entry)])
                loop.following.append(totals[node, entry])
            for node, table in tables.items():
                row = node.inputs[1:]
                self._put(
                    table, loop.counter, row, [totals.get((node, e)) or self.value(e) for e in row]
                )
        self._names |= dict.fromkeys(nodes) | tables
        self._names |= {
            n: total
            for (n, _, _), total in zip(sums, loop.following, strict=True)
            if n.op == "reduce"
        }

    def _repeat(self, node: Node) -> list[str]:
        """Its inputs are the count, a mask to go on for, the first values and the next."""
        (counter, *placeholders), (count, pending, *ends) = node.value, node.inputs
        first, following = ends[: len(placeholders)], ends[len(placeholders) :]
        types = [self.code.types[value.kind] for value in first]
        with self.loop(self.value(count), self._values(first), types, counter.free) as loop:
            self._names |= dict(zip(node.value, [loop.counter, *loop.carried], strict=True))
            if pending.op != "constant":
                self.compute([pending])
                self.leave_unless(loop, self.code.any_lane(self.value(pending)))
            self.compute(following)
            loop.following.extend(self._values(following))
        return loop.carried

    def _when(self, node: Node) -> dict[int, str]:
        code, places = self.code, self._schedule.used[node]
        chosen, others = zip(*(sides(node, place) for place in places), strict=True)
        skipped, condition = self._values(others), code.any_lane(self.value(node.inputs[0]))
        before, inside, after = self._block, self._label(), self._label()
        self.jump_if(condition, inside, after)
        self.enter(inside)
        with self._scope():
            self.compute(chosen)
            taken = self._values(chosen)
        code.lines.append(f"br label %{after}")
        inside = self._block
        self.enter(after)
        return {
            place: code.emit(f"phi {code.types[value.kind]} [{a}, %{inside}], [{b}, %{before}]")
            for place, value, a, b in zip(places, others, taken, skipped, strict=True)
        }

    def _call(self, node: Node) -> list[str]:
        """A stage reads its arguments from a table, and writes its results after them."""
        stage, room, kinds = node.value
        table = self.value(room)
        self._put(table, "0", node.inputs, self._values(node.inputs))
        self.code.emit(f"call i1 {self._module.function(stage)}({_ARGUMENTS})")
        return [
            self.code.read(table, str(i), kind) for i, kind in enumerate(kinds, len(node.inputs))
        ]

    def _result(self, node: Node) -> str:
        return self.value(node.inputs[0])[node.value]

    # Leaves

    def _constant(self, node: Node) -> str:
        return self.code.constant(node.value, node.kind)

    def _argument(self, node: Node) -> str:
        place = self.code.offset("%arguments", node.value, 8)
        return self.code.emit(f"load {self.code.types[node.kind]}, ptr {place}")

    def _group(self, node: Node) -> str:
        return "%group"

    def _width(self, node: Node) -> str:
        return str(self._module.lanes.problems)

    def _fixed(self, node: Node) -> str:
        return self.code.fixed(node.value)

    # Memory

    def _own_room(self, key: Any, words: int) -> str:
        return self.code.offset(
            "%scratch", str(self._module.room(key, words)), self.code.word_bytes
        )

    def _room(self, node: Node) -> str:
        return self._own_room(node, node.value[0])

    def _put(self, table: str, row: str, entries: Sequence[Node], values: list[str]) -> None:
        first = self.code.offset(table, row, len(entries) * self.code.word_bytes)
        for place, (entry, value) in enumerate(zip(entries, values, strict=True)):
            self.code.write(first, str(place), entry.kind, value)

    def _list(self, node: Node) -> str:
        table = self._own_room((node, self), len(node.inputs))
        self._put(table, "0", node.inputs, self._values(node.inputs))
        return table

    def _append(self, node: Node) -> str:
        """A row that nothing has read yet, so it is written in place."""
        table, row, *values = self._values(node.inputs)
        self._put(table, row, node.inputs[2:], values)
        return table

    def _advance(self, node: Node) -> str:
        table, words = self._values(node.inputs)
        group = self.code.offset(table, words, self.code.word_bytes)
        return self.code.own_lane(group, self._module.graph.dtype.itemsize)

    def _rows(self, node: Node) -> list[str]:
        return self.code.lane_pointers(*self._values(node.inputs))

    def _read(self, node: Node) -> str:
        table, place = self._values(node.inputs)
        return self.code.read(table, place, node.kind)

    def _write(self, node: Node) -> None:
        table, place, value, _ = self._values(node.inputs)
        self.code.write(table, place, node.inputs[2].kind, value)

    def _load(self, node: Node) -> str:
        pointer, offset = self._values(node.inputs)
        return self.code.load(pointer, offset, node)

    def _store(self, node: Node) -> None:
        pointer, offset, value = self._values(node.inputs)
        self.code.store(pointer, offset, value, node)

    def _gather(self, node: Node) -> str:
        table, places = self._values(node.inputs)
        return self.code.gather(table, places, node.kind)
