"""Lowering for a GPU on which the 32 threads of a warp work on one problem.

The graph is the one that a single thread would run. Every lane computes all of its scalars, which
costs a warp no more than one lane would, so all take the same branches. A loop whose passes are
independent is shared out: lane i takes passes i, i + 32 and so on, and the sums are merged by
shuffles. The problem's tables are common to the lanes, which meet between reading and writing them.
"""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ..scalars import operations as ops
from ..scalars.graph import Graph, Node, reachable
from .builder import Builder, Count, Value
from .instructions import Instructions, Lanes
from .lower import Module, Writer, WrittenLoop

WARP = 32
# The most bytes of a table of points in shared memory, of which every card gives a block 48 kB.
_MOST_SHARED_BYTES = 40_000
_FEWEST_PASSES = 4  # for fewer, the shuffles of one sum take longer than the loop

_MEET = "call void @llvm.nvvm.bar.warp.sync(i32 -1)"
_APART, _TOGETHER = "; apart", "; together"  # around lines in which each lane has its own words
_NAME = re.compile(r"%v\d+")
# These use a table of their own, which the lanes would then have to take turns at.
_SERIAL = ops.Table, ops.Call, ops.Rolled, ops.Update


class WarpInstructions(Instructions):
    def thread(self) -> str:
        """Return the thread's place in its warp, as an index."""
        return self.emit(f"zext i32 {self.call('i32', 'nvvm.read.ptx.sreg.laneid')} to i64")

    def shuffled(self, name: str, kind: str, mode: str, lane: int) -> str:
        """Return a value as another lane has it. A shuffle moves 32 bits."""
        bits, vector = {"b": 1, "n": 64}.get(kind, 8 * self.itemsize), self.types[kind]
        count, word = -(-bits // 32), self.emit(f"bitcast {vector} {name} to i{bits}")
        parts = f"<{count} x i32>"
        word = self.emit(f"zext i1 {word} to i32") if kind == "b" else word
        word = self.emit(f"bitcast i{32 * count} {word} to {parts}")
        for i in range(count):
            part = self.emit(f"extractelement {parts} {word}, i32 {i}")
            given = "i32 -1", f"i32 {part}", f"i32 {lane}", f"i32 {WARP - 1}"
            moved = self.call("i32", f"nvvm.shfl.sync.{mode}.i32", *given)
            word = self.emit(f"insertelement {parts} {word}, i32 {moved}, i32 {i}")
        word = self.emit(f"bitcast {parts} {word} to i{32 * count}")
        word = self.emit(f"trunc i32 {word} to i1") if kind == "b" else word
        return self.emit(f"bitcast i{bits} {word} to {vector}")

    def merged(self, op: ops.Arithmetic, kind: str, name: str) -> str:
        """Return the lanes' values combined, with the same bits in every lane."""
        for bit in range(WARP.bit_length() - 1):
            name = self.arithmetic(op, kind, [name, self.shuffled(name, kind, "bfly", 1 << bit)])
        # Of two zeros with unlike signs, each lane would keep its own as the greater.
        return self.shuffled(name, kind, "idx", 0) if op in (ops.MAX, ops.MIN) else name

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Enclose code in which no lane touches a word that another writes."""
        self.lines.append(_APART)
        yield
        self.lines.append(_TOGETHER)

    def body(self) -> str:
        """Return the text, with a barrier wherever the lanes turn from reads to writes, or back.

        Between two barriers all lanes write the same values in the same order, or else only read.
        Every block and function begins and ends with no write outstanding.
        """
        self._preamble["declare void @llvm.nvvm.bar.warp.sync(i32)"] = None
        uses = Counter(_NAME.findall(super().body()))
        lines, is_apart, is_writing = [], False, False
        for line in self.lines:
            name, _, instruction = line.rpartition(" = ")
            if line in (_APART, _TOGETHER):
                line, is_apart, is_writing = _MEET, line == _APART, False
            elif not is_apart:
                writes = instruction.startswith("store")
                reads = instruction.startswith("load") and uses[name] > 1
                leaves = instruction.startswith(("br ", "ret ", "call ")) and "@llvm." not in line
                if (reads or leaves) if is_writing else writes:
                    lines.append(_MEET)
                    is_writing = not is_writing
            lines.append(line)
        return "\n".join(lines + [_MEET] * is_writing)


class WarpBuilder(Builder):
    code: WarpInstructions

    def thread(self) -> Value:
        return Value(self, self.code.thread(), "n")

    def each(self, first: Count, end: Count) -> Iterator[Value]:
        with self.code.apart():
            yield from self.range(self.thread() + first, end, WARP)

    def each_block(
        self, first: Count, end: Count, widths: Sequence[int] = ()
    ) -> Iterator[tuple[Count, int]]:
        for place in self.each(first, end):
            yield place, 1

    # Counters in the device's memory, through which warps tell each other of their work

    def updated(self, how: str, counter: Value, amount: Count) -> Value:
        """Apply "add" or "xchg" atomically, once for the warp, and return the old value.

        What the warp wrote before is visible to whoever sees the update, and the other way round.
        """
        code = self.code
        with code.apart():
            self._fence()
            code.lines.append(_MEET)
            before = self._block
            with self.when(self.thread().equals(0)):
                given = f"ptr {counter.name}, i64 {self.named(amount, 'n')}"
                old, inside = code.emit(f"atomicrmw {how} {given} monotonic"), self._block
            old = code.emit(f"phi i64 [{old}, %{inside}], [0, %{before}]")
            self._fence()
        return Value(self, code.shuffled(old, "n", "idx", 0), "n")

    def polled(self, counter: Value) -> Value:
        """Return a counter's present value, which orders nothing else."""
        value = self.code.emit(f"load volatile i64, ptr {counter.name}, align 8")
        return Value(self, self.code.shuffled(value, "n", "idx", 0), "n")

    def _fence(self) -> None:
        self.code.call("void", "nvvm.membar.gl")

    @contextlib.contextmanager
    def until(self) -> Iterator[list[Value]]:
        """Write a loop that ends when the condition holds which its body puts into the list."""
        head, after, conditions = self.code.name()[1:], self.code.name()[1:], list[Value]()
        self.code.lines.append(f"br label %{head}")
        self._enter(head)
        yield conditions
        self.code.lines.append(f"br i1 {conditions[0].name}, label %{after}, label %{head}")
        self._enter(after)


class _WarpWriter(Writer):
    code: WarpInstructions
    _module: "WarpModule"
    _is_apart = _shares_next = False

    def _fused_loop(self, nodes: list[Node]) -> None:
        if self._is_apart or not self._is_worth_sharing(nodes):
            return super()._fused_loop(nodes)
        with self.code.apart():
            self._is_apart = self._shares_next = True
            super()._fused_loop(nodes)
            self._is_apart = False
        for node in nodes:
            if isinstance(node.op, ops.Reduce):
                self._names[node] = self.code.merged(node.op.combine, node.kind, self._names[node])
        return None

    def _is_worth_sharing(self, nodes: list[Node]) -> bool:
        """Say whether a loop's passes are independent, and no inner loop suits the lanes more."""

        def is_outside(node: Node) -> bool:
            return not node.free & ~self._bound

        entries = [entry for node in nodes for entry in node.inputs[1:]]
        inside = [node for node in reachable(entries, is_outside) if not is_outside(node)]
        if any(isinstance(node.op, ops.Table) and node.op.cumulative for node in nodes) or any(
            isinstance(node.op, _SERIAL) or node.op in (ops.LIST, ops.APPEND, ops.WHEN)
            for node in inside
        ):
            return False
        longest = max(
            (_passes(node) for node in inside if isinstance(node.op, ops.Loop)), default=0
        )
        return _passes(nodes[0]) >= max(_FEWEST_PASSES, min(longest, WARP))

    @contextlib.contextmanager
    def loop(
        self, count: str, first: list[str], types: list[str], bit: int = 0, *, once: bool = False
    ) -> Iterator[WrittenLoop]:
        if not self._shares_next:
            with super().loop(count, first, types, bit, once=once) as loop:
                yield loop
            return
        self._shares_next, code = False, self.code
        thread = code.thread()
        beyond = code.emit(f"sub i64 {code.emit(f'add i64 {count}, {WARP - 1}')}, {thread}")
        with super().loop(code.emit(f"udiv i64 {beyond}, {WARP}"), first, types, bit) as loop:
            passed = code.emit(f"mul i64 {loop.counter}, {WARP}")
            yield loop._replace(counter=code.emit(f"add i64 {passed}, {thread}"))
        loop.following[:] = loop.carried  # as a lane may have taken no pass

    def _table_for(self, node: Node, words: int) -> str:
        """Return shared memory for a strip of points, of which one is in use at a time."""
        size = words * self.code.itemsize
        if not node.op.capacity or size > _MOST_SHARED_BYTES:  # type: ignore[attr-defined]
            return super()._table_for(node, words)
        self._module.shared_bytes = max(self._module.shared_bytes, size)
        return self.code.emit("addrspacecast ptr addrspace(3) @strip to ptr")


def _passes(loop: Node) -> float:
    counter = loop.inputs[0]
    return math.inf if counter.inputs else counter.length


class WarpModule(Module):
    shared_bytes = 0

    def instructions(self) -> WarpInstructions:
        return WarpInstructions(self.graph.dtype, self.lanes, self.graph.exact, self.preamble)

    def builder(self) -> WarpBuilder:
        return WarpBuilder(self.instructions())

    def writer(self, roots: Sequence[Node]) -> Writer:
        return _WarpWriter(self, roots)

    def lowered(self) -> Any:
        if self.shared_bytes:
            array = f"[{self.shared_bytes} x i8]"
            self.preamble[f"@strip = internal addrspace(3) global {array} undef, align 8"] = None
        return super().lowered()


def module_for(graph: Graph, lanes: Lanes, prefix: str = "stage") -> Module:
    return (WarpModule if lanes.team > 1 else Module)(graph, lanes, prefix)
