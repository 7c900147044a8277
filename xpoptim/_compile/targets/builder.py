"""Writing a rolled routine as ordinary loops over tables, with a lane for each problem."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from ..scalars import operations as ops
from ..scalars.operations import Kind
from .instructions import Instructions

Count: TypeAlias = "int | Value"
_WIDTHS = (8, 4, 2, 1)  # eight sums at once hide the latency of a multiply-add


def _operator(op: ops.Arithmetic, *, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(value: "Value", other: Any) -> "Value":
        pair = [value.name, value.builder.named(other, value.kind)]
        name = value.builder.code.arithmetic(op, value.kind, pair[::-1] if swapped else pair)
        return Value(value.builder, name, "b" if op in ops.COMPARISONS else value.kind)

    return apply


class Value:
    """A float, an index or a table. Comparing indices gives one truth value, for `when`."""

    def __init__(self, builder: "Builder", name: str, kind: Kind) -> None:
        self.builder, self.name, self.kind = builder, name, kind

    __add__ = __radd__ = _operator(ops.ADD)
    __mul__ = __rmul__ = _operator(ops.MUL)
    __sub__, __rsub__ = _operator(ops.SUB), _operator(ops.SUB, swapped=True)
    __truediv__, __rtruediv__ = _operator(ops.DIV), _operator(ops.DIV, swapped=True)
    __floordiv__ = _operator(ops.DIV)
    __lt__, __gt__ = _operator(ops.LT), _operator(ops.LT, swapped=True)
    equals, differs, at_most = _operator(ops.EQ), _operator(ops.NE), _operator(ops.MIN)

    def sqrt(self) -> "Value":
        return Value(self.builder, self.builder.code.arithmetic(ops.SQRT, "f", [self.name]), "f")

    def where(self, chosen: Any, other: Any) -> "Value":
        names = [self.name, *(self.builder.named(side, "f") for side in (chosen, other))]
        return Value(self.builder, self.builder.code.arithmetic(ops.SELECT, "f", names), "f")

    def at(self, place: Count) -> "Value":
        """Return the part of a table from some word on."""
        code = self.builder.code
        name = code.offset(self.name, self.builder.named(place, "n"), code.word_bytes)
        return Value(self.builder, name, "p")

    def __getitem__(self, place: Count) -> "Value":
        builder = self.builder
        return Value(builder, builder.code.read(self.name, builder.named(place, "n"), "f"), "f")

    def __setitem__(self, place: Count, value: Any) -> None:
        builder = self.builder
        builder.code.write(self.name, builder.named(place, "n"), "f", builder.named(value, "f"))


class Builder:
    def __init__(self, code: Instructions) -> None:
        self.code, self._block = code, "entry"

    def named(self, value: Any, kind: Kind) -> str:
        return value.name if isinstance(value, Value) else self.code.constant(value, kind)

    def define(self, head: str, kinds: Sequence[Kind], body: Callable[..., None]) -> str:
        """Return the text of a function, whose parameters `body` is given."""
        body(*(Value(self, f"%in{i}", kind) for i, kind in enumerate(kinds)))
        listed = ", ".join(f"{self.code.types[kind]} %in{i}" for i, kind in enumerate(kinds))
        return f"define {head}({listed}) nounwind {{\nentry:\n{self.code.body()}\nret void\n}}"

    def call(self, callee: str, *inputs: Any) -> None:
        kinds: list[Kind] = [a.kind if isinstance(a, Value) else "n" for a in inputs]
        listed = (
            f"{self.code.types[k]} {self.named(a, k)}" for a, k in zip(inputs, kinds, strict=True)
        )
        self.code.lines.append(f"call {callee}({', '.join(listed)})")

    # Control flow

    def _enter(self, block: str) -> None:
        self.code.lines.append(f"{block}:")
        self._block = block

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = self.code.name()[1:], self.code.name()[1:]
        self.code.lines.append(f"br i1 {condition.name}, label %{inside}, label %{after}")
        self._enter(inside)
        yield
        self.code.lines.append(f"br label %{after}")
        self._enter(after)

    @contextlib.contextmanager
    def _loop(self, first: Count, end: Count, step: int, sums: list[Any]) -> Iterator[Value]:
        """Write a loop. `sums` holds first values, then the body's next ones, then the last."""
        code, before, head, after = (
            self.code,
            self._block,
            self.code.name()[1:],
            self.code.name()[1:],
        )
        first_values = [self.named(first, "n"), *(self.named(value, "f") for value in sums)]
        counter, *carried = (
            Value(self, code.name(), "f" if i else "n") for i in range(len(sums) + 1)
        )
        code.lines.append(f"br label %{head}")
        self._enter(head)
        at, inside, sums[:] = len(code.lines), code.name()[1:], carried
        code.lines.append(f"br i1 {(counter < end).name}, label %{inside}, label %{after}")
        self._enter(inside)
        yield counter
        pairs = zip([counter, *carried], first_values, [counter + step, *sums], strict=True)
        code.lines[at:at] = [
            f"{phi.name} = phi {code.types[phi.kind]} [{a}, %{before}], [{b.name}, %{self._block}]"
            for phi, a, b in pairs
        ]
        code.lines.append(f"br label %{head}")
        self._enter(after)
        sums[:] = carried

    def range(self, first: Count, end: Count, step: int = 1) -> Iterator[Value]:
        """Yield a loop's counter once, so that a `for` statement writes the loop's body."""
        with self._loop(first, end, step, []) as counter:
            yield counter

    def each(self, first: Count, end: Count) -> Iterator[Value]:
        """Yield the counter of a loop whose passes are independent, so threads may share them."""
        return self.range(first, end)

    def sums(
        self,
        first: Count,
        end: Count,
        initial: Sequence[Any],
        terms: Callable[[Value], Sequence[Value]],
    ) -> list[Value]:
        """Return `initial`, plus the `terms` of each pass."""
        totals = list(initial)
        with self._loop(first, end, 1, totals) as counter:
            totals[:] = [total + term for total, term in zip(totals, terms(counter), strict=True)]
        return totals

    def blocks(
        self, first: Count, end: Count, widths: Sequence[int] = _WIDTHS
    ) -> Iterator[tuple[Count, int]]:
        """Cover a range with blocks, each given by its start and its width."""
        if isinstance(first, int) and isinstance(end, int) and end - first <= widths[0]:
            yield from [(first, end - first)] * (end > first)
            return
        for width in widths:
            stop = first + (end - first) // width * width
            for start in self.range(first, stop, width):
                yield start, width
            first = stop

    def each_block(
        self, first: Count, end: Count, widths: Sequence[int] = _WIDTHS
    ) -> Iterator[tuple[Count, int]]:
        """Yield blocks whose work is independent, so threads may share them. None may nest."""
        return self.blocks(first, end, widths)

    # Across the lanes of a register

    def _number(self, table: Value, place: Count, lane: Count) -> str:
        return self.code.offset(table.at(place).name, self.named(lane, "n"), self.code.itemsize)

    def spread(self, table: Value, place: Count, lane: Count) -> Value:
        """Return one lane of a word in all lanes."""
        code = self.code
        number = code.emit(f"load {code.scalar}, ptr {self._number(table, place, lane)}")
        return Value(self, code.splat(number, code.scalar), "f")

    def put_first(self, table: Value, place: Count, lane: Count, value: Value) -> None:
        """Put the first lane of a value into one lane of a word."""
        code = self.code
        number = code.emit(f"extractelement {code.types['f']} {value.name}, i32 0")
        code.lines.append(f"store {code.scalar} {number}, ptr {self._number(table, place, lane)}")

    def swapped(self, value: Value, distance: int) -> Value:
        """Return the value with each lane exchanged for the one that far away."""
        code, vector = self.code, self.code.types["f"]
        order = ", ".join(f"i32 {lane ^ distance}" for lane in range(code.width))
        text = (
            f"shufflevector {vector} {value.name}, {vector} poison, {code.vector('i32')} <{order}>"
        )
        return Value(self, code.emit(text), "f")

    def is_marked(self, table: Value, place: Count, lane: Count = 0) -> Value:
        """Return whether one lane of a truth value holds."""
        word = f"i{8 * self.code.itemsize}"
        bits = self.code.emit(f"load {word}, ptr {self._number(table, place, lane)}")
        return Value(self, self.code.emit(f"icmp slt {word} {bits}, 0"), "b")

    def is_anywhere(self, condition: Value) -> Value:
        """Return whether it holds in any lane."""
        return Value(self, self.code.any_lane(condition.name), "b")

    def flag(self, condition: Value) -> Value:
        return Value(self, self.code.emit(f"zext i1 {condition.name} to i64"), "n")

    def integer(self, array: Value, place: Count, kind: Kind = "n") -> Value:
        """Return an entry of an array of machine words, such as the kernel's arguments."""
        address = self.code.offset(array.name, self.named(place, "n"), 8)
        return Value(self, self.code.emit(f"load {self.code.types[kind]}, ptr {address}"), kind)


def copy(b: Builder, table: Value, first: Count, source: Value, words: int) -> None:
    """Put one table into another, from word `first` on."""
    target = table.at(first)
    for i in b.each(0, words):
        target[i] = source[i]
