"""From the stages of a program to LLVM's text: a function for each, with its loops and branches."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from ..errors import TOO_LARGE, UntraceableError
from ..scalars import operations as ops
from ..scalars.graph import MOST_INSTRUCTIONS, Graph, Node, sides
from ..scalars.operations import Kind
from ..scalars.program import Stage
from ..scalars.schedule import Schedule, interleaved
from ..scalars.verifier import MalformedGraphError
from .builder import Builder, copy
from .instructions import Instructions, Lanes

_PARAMETERS = "ptr noalias %arguments, ptr %scratch, i64 %group, i64 %lane"
_ARGUMENTS = "ptr %arguments, ptr %scratch, i64 %group, i64 %lane"
_LINKED_SCRATCH = "LINKED_SCRATCH"  # the linked module's follows all of this one's
# LLVM's time for b instructions with no branch among them grows as b (1 + b / this). It was fitted
# to blocks of 6,000 to 25,000, from a Jacobian whose every entry is written out.
_LONG_BLOCK = 9000
IDENTITIES = {
    ops.ADD: 0,
    ops.MUL: 1,
    ops.MAX: -float("inf"),
    ops.MIN: float("inf"),
    ops.AND: True,
    ops.OR: False,
}


class Lowered(NamedTuple):
    parts: tuple[str, ...]  # of LLVM's text; two modules may have some in common
    scratch_words: int
    kinds: str  # of the arguments

    @property
    def source(self) -> str:
        return "\n".join(self.parts)


class Module:
    """LLVM's text for functions that take `(arguments, scratch, group, lane)`, and then a frame.

    A module may call the entries of one other, whose arguments and scratch follow its own. On a
    processor it does so by their addresses, and otherwise the two texts are joined.
    """

    def __init__(self, graph: Graph, lanes: Lanes, prefix: str = "stage") -> None:
        self.graph, self.lanes, self._prefix = graph, lanes, prefix
        self.preamble: dict[str, Any] = {}
        self.functions: list[str] = []
        self.scratch_words, self.argument_count = 0, len(graph.argument_kinds())
        self._effort = 0.0  # instructions, of which those in long blocks count for more
        self._places: dict[Any, int] = {}
        self._names: dict[Any, str] = {}

    def lowered(self) -> Lowered:
        parts = (text.replace(_LINKED_SCRATCH, str(self.scratch_words)) for text in self.functions)
        kinds = "".join(self.graph.argument_kinds())
        return Lowered((*self.preamble, *parts), self.scratch_words, kinds)

    def instructions(self) -> Instructions:
        return Instructions(self.graph.dtype, self.lanes, self.graph.exact, self.preamble)

    def builder(self) -> Builder:
        return Builder(self.instructions())

    def writer(self, roots: Sequence[Node]) -> "Writer":
        return Writer(self, roots)

    def routine(self, routine: Any, sizes: tuple[int, ...], kinds: Sequence[Kind]) -> str:
        name = "@" + "_".join(map(str, (routine.__name__, *sizes)))
        if name not in self._names:
            self._names[name], b = name, self.builder()
            text = b.define(
                f"internal void {name}", kinds, lambda *given: routine(b, *given, *sizes)
            )
            self.functions.append(text)
        return name

    def written(self, name: str, kinds: Any, routine: Callable[..., None], *first: Any) -> None:
        """Export a routine, which is given its builder, `first`, and then its parameters."""
        b = self.builder()
        self.functions.append(b.define(f"void {name}", kinds, partial(routine, b, *first)))

    def entry(self, name: str, stage: Stage) -> None:
        """Let the module that links this one run a stage, on a frame of its own."""
        writer = self.writer(stage.actions)
        writer.compute(stage.actions)
        self.define(f"void @{name}({_PARAMETERS}, ptr %frame)", writer, "ret void")

    def scratch(self, key: Any, words: int) -> int:
        """Return where a table starts, in words."""
        if key not in self._places:
            self._places[key] = self.scratch_words
            self.scratch_words += words
        return self._places[key]

    def function(self, stage: Stage) -> str:
        """Return the name of a function that runs a stage once, and says whether its guard held."""
        if stage not in self._names:
            name = self._names[stage] = f"@{self._prefix}{len(self._names)}"
            guard = [] if stage.guard is None else [stage.guard]
            writer = self.writer([*guard, *stage.actions])
            if stage.guard is not None:
                writer.compute(guard)
                writer.jump_if(writer.code.any_lane(writer.value(stage.guard)), "go", "skip")
                writer.code.lines += ["skip:", "ret i1 false"]
                writer.enter("go")
            writer.compute(stage.actions)
            self.define(
                f"internal i1 {name}({_PARAMETERS}, ptr %frame, i64 %first, i64 %last)",
                writer,
                "ret i1 true",
            )
        return self._names[stage]

    def program(self, name: str, stages: Sequence[Stage]) -> None:
        """Add a function that runs some stages in turn, for a target's entry point to call."""
        writer = self.writer([stage.times for stage in stages if stage.times is not None])
        for stage in stages:
            call = f"call i1 {self.function(stage)}({_ARGUMENTS}, ptr null, i64 0, i64 0)"
            if stage.times is None:
                writer.code.emit(call)
                continue
            writer.compute([stage.times])
            with writer.loop(writer.value(stage.times), ["true"], ["i1"]) as loop:
                writer.leave_unless(loop, loop.carried[0])
                loop.following.append(writer.code.emit(call))
        self.define(f"internal void @{name}({_PARAMETERS})", writer, "ret void")

    def define(self, head: str, writer: "Writer", end: str) -> None:
        """Add a function, unless LLVM would then take too long over the module."""
        lines = writer.code.lines
        labels = [0, *(i for i, line in enumerate(lines) if line[-1] == ":"), len(lines)]
        self._effort += sum((b - a) * (1 + (b - a) / _LONG_BLOCK) for a, b in pairwise(labels))
        if self._effort > MOST_INSTRUCTIONS:
            raise UntraceableError(TOO_LARGE)
        body = writer.code.body()
        aligned = " alignstack(64)" * (self.lanes.width > 1)  # so that no spill straddles two lines
        self.functions.append(f"define {head} nounwind{aligned} {{\nentry:\n{body}\n{end}\n}}")


def lower(graph: Graph, stages: Sequence[Stage], lanes: Lanes) -> Lowered:
    """Return a program's text, which defines `@solve_group` for a target's entry point."""
    module = Module(graph, lanes)
    module.program("solve_group", stages)
    return module.lowered()


class WrittenLoop(NamedTuple):
    counter: str
    carried: list[str]
    following: list[str]  # their next values, which the body supplies
    end: str


class Writer:
    """The writer of one function."""

    def __init__(self, module: Module, roots: Sequence[Node]) -> None:
        self._module, self._schedule = module, Schedule(roots)
        self.code = module.instructions()
        self._names: dict[Node, Any] = {}
        self._bound, self._block = 0, "entry"

    def compute(self, roots: Sequence[Node]) -> None:
        steps = self._schedule.steps(roots, self._bound, self._names)
        for step in interleaved(steps) if self._bound and self.code.width > 1 else steps:
            if isinstance(step[0].op, ops.Loop):
                self._fused_loop(step)
            else:
                self.value(step[0])

    def value(self, node: Node) -> Any:
        if node not in self._names:
            if type(op := node.op) is ops.Arithmetic:
                names = self._values(node.inputs)
                self._names[node] = self.code.arithmetic(op, node.inputs[-1].kind, names)
            else:
                self._names[node] = self._written(node)
        return self._names[node]

    def _written(self, node: Node) -> Any:
        """Emit any operation but arithmetic, and give its value."""
        code, inputs = self.code, node.inputs
        match op := node.op:
            case ops.Constant():
                return code.constant(node.literal, node.kind)
            case ops.READ:
                return code.read(self.value(inputs[0]), self.value(inputs[1]), node.kind)
            case ops.WRITE:
                table, place, value, _ = self._values(inputs)
                return code.write(table, place, inputs[2].kind, value)
            case ops.Result():
                return self.value(inputs[0])[op.place]
            case ops.Load():
                return code.load(self.value(inputs[0]), self.value(inputs[1]), op, node.kind)
            case ops.Store():
                pointer, offset, value = self._values(inputs)
                return code.store(pointer, offset, value, op.dtype, inputs[2].kind)
            case ops.Update():
                return code.update(op.combine, *self._values(inputs[:3]))
            case ops.Argument():
                place = code.offset("%arguments", str(op.place), 8)
                return code.emit(f"load {code.types[node.kind]}, ptr {place}")
            case ops.LANE:
                return code.lane_numbers()
            case ops.OFFSET:
                return code.offset(self.value(inputs[0]), self.value(inputs[1]), code.word_bytes)
            case ops.GROUP | ops.FRAME | ops.FIRST | ops.LAST:
                return f"%{op.name}"
            case ops.WIDTH:
                return str(self._module.lanes.problems)
            case ops.Fixed():
                return code.fixed(op.data)
            case ops.Scratch():
                return self._own_table(node, op.words)
            case ops.LIST:
                return self._filled(self._own_table((node, self), len(inputs)), "0", inputs)
            case ops.APPEND:
                return self._filled(self.value(inputs[0]), self.value(inputs[1]), inputs[2:])
            case ops.ADVANCE:
                group = code.offset(self.value(inputs[0]), self.value(inputs[1]), code.word_bytes)
                return code.own_lane(group, self._module.graph.dtype.itemsize)
            case ops.ROWS:
                return code.lane_pointers(*self._values(inputs))
            case ops.GATHER:
                return code.gather(self.value(inputs[0]), self.value(inputs[1]), node.kind)
            case ops.WHEN:
                return self._branch(node)
            case ops.Repeat():
                return self._repeat(node, op.loop)
            case ops.Call():
                return self._call(node, op)
            case ops.Rolled():
                return self._run(
                    op.routine, op.sizes, [a.kind for a in inputs], self._values(inputs)
                )
        raise MalformedGraphError(f"{node!r} has no instruction")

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
        """Open a scope, whose values are forgotten outside it."""
        count, bound = len(self._names), self._bound
        self._bound |= loop
        yield
        while len(self._names) > count:
            self._names.popitem()
        self._bound = bound

    @contextlib.contextmanager
    def loop(
        self, count: str, first: list[str], types: list[str], bit: int = 0, *, once: bool = False
    ) -> Iterator[WrittenLoop]:
        """Write a loop whose carried values are still valid after it.

        If it is known to run at least `once`, the test comes last, and the following values are.
        """
        code, before, head = self.code, self._block, self._label()
        loop = WrittenLoop(code.name(), [code.name() for _ in first], [], self._label())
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
            f"{name} = phi {type_} [{a}, %{before}], [{b}, %{self._block}]"
            for name, type_, a, b in phis
        ]
        self.jump_if(code.emit(f"icmp slt i64 {step}, {count}") if once else "true", head, loop.end)
        self.enter(loop.end)

    def leave_unless(self, loop: WrittenLoop, condition: str) -> None:
        onward = self._label()
        self.jump_if(condition, onward, loop.end)
        self.enter(onward)

    def _fused_loop(self, nodes: list[Node]) -> None:
        """Write one loop for several reductions, tables and actions that share an index."""
        code, index = self.code, nodes[0].inputs[0]
        tables = {
            n: self._table_for(n, (n.op.capacity or index.length) * (len(n.inputs) - 1))
            for n in nodes
            if isinstance(n.op, ops.Table)
        }
        sums = [
            (node, entry, node.op.combine if isinstance(node.op, ops.Reduce) else ops.ADD)
            for node in nodes
            if isinstance(node.op, ops.Reduce) or node.op == ops.Table(cumulative=True)
            for entry in node.inputs[1:]
        ]
        first = [code.constant(IDENTITIES[op], entry.kind) for _, entry, op in sums]
        types = [code.types[entry.kind] for _, entry, _ in sums]
        passes = self.value(index.inputs[0]) if index.inputs else str(index.length)
        with self.loop(passes, first, types, index.free, once=True) as loop:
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
            if isinstance(n.op, ops.Reduce)
        }

    def _repeat(self, node: Node, bit: int) -> dict[int, str]:
        """Write a loop that carries values, and return the last of each by its place."""
        count, pending, counter, *values = node.inputs
        places, size = self._schedule.carried(node), len(values) // 3
        carried, first, following = ([values[i + j * size] for i in places] for j in range(3))
        types = [self.code.types[value.kind] for value in first]
        with self.loop(self.value(count), self._values(first), types, bit) as loop:
            self._names |= dict(
                zip([counter, *carried], [loop.counter, *loop.carried], strict=True)
            )
            if pending.literal is None:
                self.compute([pending])
                self.leave_unless(loop, self.code.any_lane(self.value(pending)))
            self.compute(following)
            loop.following.extend(self._values(following))
        return dict(zip(places, loop.carried, strict=True))

    def _branch(self, node: Node) -> dict[int, str]:
        """Write a branch that is taken if any lane wants it, and return its results by place."""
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

    def _run(
        self, routine: Any, sizes: tuple[int, ...], kinds: list[Kind], names: list[str]
    ) -> str:
        listed = ", ".join(f"{self.code.types[k]} {a}" for k, a in zip(kinds, names, strict=True))
        self.code.lines.append(f"call void {self._module.routine(routine, sizes, kinds)}({listed})")
        return names[0]

    def _call(self, node: Node, op: ops.Call) -> str:
        """Fill a frame with the inputs, call a stage or a linked entry on it, and return it."""
        code, frame, place = self.code, self._own_table((node, self), op.words), 0
        for source, size in zip(node.inputs, op.sizes, strict=False):
            if source.kind == "p":
                self._run(copy, (size,), ["p", "n", "p"], [frame, str(place), self.value(source)])
            else:
                code.write(frame, str(place), source.kind, self.value(source))
            place += size
        if not isinstance(op.stage, str):
            stage = self._module.function(op.stage)
            code.emit(f"call i1 {stage}({_ARGUMENTS}, ptr {frame}, i64 0, i64 0)")
            return frame
        callee = f"@{op.stage}"
        if not self._module.lanes.on_gpu:
            callee = code.emit(f"inttoptr i64 {self.value(node.inputs[-1])} to ptr")
        arguments = code.offset("%arguments", str(self._module.argument_count), 8)
        scratch = code.offset("%scratch", _LINKED_SCRATCH, code.word_bytes)
        listed = f"ptr {arguments}, ptr {scratch}, i64 %group, i64 %lane, ptr {frame}"
        code.lines.append(f"call void {callee}({listed})")
        return frame

    # Memory

    def _own_table(self, key: Any, words: int) -> str:
        return self.code.offset(
            "%scratch", str(self._module.scratch(key, words)), self.code.word_bytes
        )

    def _table_for(self, node: Node, words: int) -> str:
        """Return the table that a loop fills."""
        return self._own_table((node, self), words)

    def _put(self, table: str, row: str, entries: Sequence[Node], values: list[str]) -> None:
        first = self.code.offset(table, row, len(entries) * self.code.word_bytes)
        for place, (entry, value) in enumerate(zip(entries, values, strict=True)):
            self.code.write(first, str(place), entry.kind, value)

    def _filled(self, table: str, row: str, entries: Sequence[Node]) -> str:
        self._put(table, row, entries, self._values(entries))
        return table
