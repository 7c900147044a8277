"""LLVM's text for each operation of the graph. A value is a vector with a lane for each problem."""

import hashlib
import struct
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops

_FLOAT = {ops.ADD: "fadd", ops.SUB: "fsub", ops.MUL: "fmul", ops.ROUNDED_MUL: "fmul"}
_FLOAT |= {ops.DIV: "fdiv", ops.NEG: "fneg"}
_FLOAT |= {ops.LT: "fcmp olt", ops.LE: "fcmp ole", ops.EQ: "fcmp oeq", ops.NE: "fcmp une"}
_INTEGER = {op: op.name for op in (ops.ADD, ops.SUB, ops.MUL, ops.AND, ops.OR, ops.SHL)}
_INTEGER |= {ops.SHR: "lshr", ops.DIV: "udiv", ops.MOD: "urem"}
_INTEGER |= {ops.LT: "icmp slt", ops.LE: "icmp sle", ops.EQ: "icmp eq", ops.NE: "icmp ne"}
_INTRINSICS = {op: op.name for op in (ops.SQRT, ops.FMA, ops.FLOOR, ops.RINT, ops.COPYSIGN)}
_INTRINSICS |= {ops.ABS: "fabs"}


class Lanes(NamedTuple):
    """How a group's problems, which are neighbours in memory, are shared out."""

    width: int  # in one thread's vectors
    threads: int = 1
    team: int = 1  # the threads that work on one problem together

    @property
    def problems(self) -> int:
        return self.width * self.threads

    @property
    def on_gpu(self) -> bool:
        return self.threads * self.team > 1


def scalar_type(dtype: Any) -> str:
    return {"f4": "float", "f8": "double"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")


class Instructions:
    """The lines of one function. `preamble` is shared by those of a module."""

    def __init__(self, dtype: Any, lanes: Lanes, exact: bool, preamble: dict[str, Any]) -> None:
        """Name LLVM's type for each kind of value."""
        self.lines: list[str] = []
        self._dtype, self.width, self._exact, self._preamble = dtype, lanes.width, exact, preamble
        self._threaded = lanes.on_gpu
        self._word = np.dtype(f"i{dtype.itemsize}")
        self._scalars = {"f": scalar_type(dtype), "i": scalar_type(self._word), "b": "i1"}
        self.types = {kind: self.vector(name) for kind, name in self._scalars.items()}
        self.types |= {"n": "i64", "p": "ptr"}
        self.word_bytes = lanes.problems * dtype.itemsize
        self.itemsize, self.scalar = dtype.itemsize, self._scalars["f"]
        self._count = 0

    def vector(self, scalar: str) -> str:
        return f"<{self.width} x {scalar}>"

    def name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def emit(self, text: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return name

    def call(self, result: str, name: str, *arguments: str) -> str:
        """Emit a call of an intrinsic, and declare that. Each argument is a type and a value."""
        types = ", ".join(argument.partition(" ")[0] for argument in arguments)
        self._preamble[f"declare {result} @llvm.{name}({types})"] = None
        text = f"call {result} @llvm.{name}({', '.join(arguments)})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def body(self) -> str:
        return "\n".join(self.lines)

    def constant(self, value: Any, kind: str) -> str:
        if kind == "n":
            return str(value)
        text = "0x" + struct.pack(">d", value).hex() if kind == "f" else int(value)
        return f"splat ({self._scalars[kind]} {text})"

    def arithmetic(self, op: ops.Arithmetic, kind: str, names: list[str]) -> str:
        """Emit an arithmetic operation. `kind` is that of the last operand."""
        vector = self.types[kind]
        if op in (ops.HELD, ops.KEPT):
            return names[0]
        if op is ops.SELECT:
            return self.emit(f"select {self.types['b']} " + f", {vector} ".join(names))
        if op in (ops.MAX, ops.MIN):
            return self._extreme(op, kind, *names)
        if op in _INTRINSICS:
            callee = f"{vector} @llvm.{_INTRINSICS[op]}.v{self.width}f{8 * self._dtype.itemsize}"
            self._preamble[f"declare {callee}({', '.join([vector] * len(names))})"] = None
            return self.emit(f"call {callee}({', '.join(f'{vector} {name}' for name in names)})")
        if op in (ops.BITS, ops.FROM_BITS):
            return self.emit(
                f"bitcast {vector} {names[0]} to {self.types['i' if op is ops.BITS else 'f']}"
            )
        if op is ops.SPREAD:
            return self._converted(self.splat(names[0], "i64"), np.dtype(np.int64), self._word)
        if op in (
            ops.TO_FLOAT,
            ops.TO_INTEGER,
        ):  # through 32 bits, which every processor has in SIMD
            ends = (self._word, self._dtype) if op is ops.TO_FLOAT else (self._dtype, self._word)
            narrow = np.dtype(np.int32)
            return self._converted(self._converted(names[0], ends[0], narrow), narrow, ends[1])
        fusable = kind == "f" and op in (ops.ADD, ops.SUB, ops.MUL) and not self._exact
        instruction = (_FLOAT if kind == "f" else _INTEGER)[op] + " contract" * fusable
        return self.emit(f"{instruction} {vector} {', '.join(names)}")

    def _extreme(self, op: ops.Arithmetic, kind: str, a: str, b: str) -> str:
        vector, masks = self.types[kind], "i1" if kind == "n" else self.types["b"]
        beaten = self.arithmetic(ops.LT, kind, [a, b] if op is ops.MAX else [b, a])
        winner = self.emit(f"select {masks} {beaten}, {vector} {b}, {vector} {a}")
        if kind != "f" or not b.startswith("%"):
            return winner
        return self.arithmetic(ops.SELECT, kind, [self.arithmetic(ops.NE, kind, [b, b]), b, winner])

    def lane_numbers(self) -> str:
        word = self._scalars["i"]
        return "<" + ", ".join(f"{word} {lane}" for lane in range(self.width)) + ">"

    def any_lane(self, mask: str) -> str:
        lanes = self.emit(f"bitcast {self.types['b']} {mask} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {lanes}, 0")

    def splat(self, name: str, scalar: str) -> str:
        vector = self.vector(scalar)
        first = self.emit(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        return self.emit(
            f"shufflevector {vector} {first}, {vector} poison, {self.vector('i32')} zeroinitializer"
        )

    def _converted(self, name: str, source: Any, target: Any) -> str:
        """Emit a cast from one dtype to another."""
        before, after = (self.vector(scalar_type(dtype)) for dtype in (source, target))
        if before == after:
            return name
        wider, signed = target.itemsize > source.itemsize, source.kind == "i"
        if source.kind == "f":
            cast = "fptosi" if target.kind != "f" else "fpext" if wider else "fptrunc"
        elif target.kind == "f":
            cast = "sitofp" if signed else "uitofp"
        else:
            cast = "trunc" if not wider else "sext" if signed else "zext"
        return self.emit(f"{cast} {before} {name} to {after}")

    # Memory

    def offset(self, pointer: str, count: str, unit: int = 1) -> str:
        return self.emit(f"getelementptr [{unit} x i8], ptr {pointer}, i64 {count}")

    def own_lane(self, pointer: str, itemsize: int) -> str:
        """Move a pointer from the start of a group's word to this thread's part of it."""
        return self.offset(pointer, "%lane", self.width * itemsize) if self._threaded else pointer

    def _aligned(self, dtype: Any) -> str:
        """Return a load's alignment, without which a GPU splits it. NumPy's may have none."""
        return f"align {dtype.itemsize if self._threaded else 1}"

    def read(self, table: str, place: str, kind: str) -> str:
        """Emit a read of a table. A truth value is a word of equal bits, as processors test it."""
        vector = self.types["i" if kind == "b" else kind]
        address = self.offset(table, place, self.word_bytes)
        word = self.emit(f"load {vector}, ptr {address}, align {self._dtype.itemsize}")
        return self.emit(f"icmp slt {vector} {word}, zeroinitializer") if kind == "b" else word

    def write(self, table: str, place: str, kind: str, value: str) -> None:
        """Emit a write to a table: volatile, or it may become a masked store, slow on AMD."""
        vector = self.types["i" if kind == "b" else kind]
        if kind == "b":
            value = self.emit(f"sext {self.types['b']} {value} to {vector}")
        store, address = (
            "store" + " volatile" * (self.width > 1),
            self.offset(table, place, self.word_bytes),
        )
        self.lines.append(f"{store} {vector} {value}, ptr {address}, align {self._dtype.itemsize}")

    def lane_pointers(self, pointer: str, rows: str, stride: str) -> list[str]:
        wide = self._converted(rows, self._word, np.dtype(np.int64))
        lanes = [
            self.emit(f"extractelement {self.vector('i64')} {wide}, i32 {i}")
            for i in range(self.width)
        ]
        return [self.offset(pointer, self.emit(f"mul i64 {row}, {stride}")) for row in lanes]

    def load(self, pointer: str | list[str], offset: str, op: ops.Load, kind: str) -> str:
        """Emit a load from the caller's memory, converted to the working type."""
        dtype, shared = op.dtype, op.shared
        scalar = scalar_type(dtype)
        if kind == "n":
            number = self.emit(f"load {scalar}, ptr {self.offset(str(pointer), offset)}")
            return number if scalar == "i64" else self.emit(f"sext {scalar} {number} to i64")
        if isinstance(pointer, list):
            value = self._lanes([self.offset(lane, offset) for lane in pointer], dtype)
        elif shared:
            address = self.offset(pointer, offset)
            entry = self.emit(f"load {scalar}, ptr {address}, {self._aligned(dtype)}")
            value = self.splat(entry, scalar)
        else:
            address = self._streamed(pointer, offset, dtype)
            value = self.emit(f"load {self.vector(scalar)}, ptr {address}, {self._aligned(dtype)}")
        if kind == "b":
            return self.emit(f"icmp ne {self.vector(scalar)} {value}, zeroinitializer")
        return self._converted(value, dtype, self._dtype if kind == "f" else self._word)

    def store(
        self, pointer: str | list[str], offset: str, value: str, dtype: Any, kind: str
    ) -> None:
        """Emit a store to the caller's memory, converted to its dtype."""
        scalar = scalar_type(dtype)
        vector = self.vector(scalar)
        if kind == "b":
            value = self.emit(f"zext {self.types['b']} {value} to {vector}")
        else:
            value = self._converted(value, self._dtype if kind == "f" else self._word, dtype)
        aligned = self._aligned(dtype)
        if isinstance(pointer, str):
            address = self._streamed(pointer, offset, dtype)
            self.lines.append(f"store {vector} {value}, ptr {address}, {aligned}")
            return
        for i, lane in enumerate(pointer):
            entry = self.emit(f"extractelement {vector} {value}, i32 {i}")
            self.lines.append(f"store {scalar} {entry}, ptr {self.offset(lane, offset)}, {aligned}")

    def update(self, op: ops.Arithmetic, pointer: str | list[str], offset: str, value: str) -> None:
        """Emit an update of memory; lane by lane if the lanes' places may coincide."""
        vector, aligned = self.types["f"], self._aligned(self._dtype)
        if self._threaded:  # other threads may be adding to the same place
            address = self.offset(pointer if isinstance(pointer, str) else pointer[0], offset)
            number = self._lane_of(value, 0)
            self.emit(f"atomicrmw f{op.name} ptr {address}, {self.scalar} {number} monotonic")
            return None
        if isinstance(pointer, str):
            address = self.offset(pointer, offset)
            total = self.arithmetic(
                op, "f", [self.emit(f"load {vector}, ptr {address}, {aligned}"), value]
            )
            return self.lines.append(f"store {vector} {total}, ptr {address}, {aligned}")
        for i, lane in enumerate(pointer):
            address = self.offset(lane, offset)
            old = self.emit(f"load {self.scalar}, ptr {address}, {aligned}")
            if op is ops.ADD:
                total = self.emit(f"fadd {self.scalar} {old}, {self._lane_of(value, i)}")
            else:
                total = self._lane_of(
                    self.arithmetic(op, "f", [self.splat(old, self.scalar), value]), i
                )
            self.lines.append(f"store {self.scalar} {total}, ptr {address}, {aligned}")

    def _lane_of(self, value: str, lane: int) -> str:
        return self.emit(f"extractelement {self.types['f']} {value}, i32 {lane}")

    def gather(self, table: str, places: str, kind: str) -> str:
        if kind == "n":
            return self.emit(f"load i64, ptr {self.offset(table, places, 8)}")
        pointers = self.lane_pointers(table, places, str(self._dtype.itemsize))
        return self._lanes(pointers, self._dtype)

    def fixed(self, data: bytes) -> str:
        """Return the name of a constant array."""
        text = f'private constant [{len(data)} x i8] c"\\{data.hex(chr(92))}", align 8'
        name = f"@fixed{hashlib.sha256(data).hexdigest()[:32]}"
        self._preamble[f"{name} = {text}"] = None
        return name

    def _lanes(self, pointers: list[str], dtype: Any) -> str:
        value, scalar = "poison", scalar_type(dtype)
        for i, pointer in enumerate(pointers):
            entry = self.emit(f"load {scalar}, ptr {pointer}, {self._aligned(dtype)}")
            value = self.emit(
                f"insertelement {self.vector(scalar)} {value}, {scalar} {entry}, i32 {i}"
            )
        return value

    def _streamed(self, pointer: str, offset: str, dtype: Any) -> str:
        address = self.own_lane(self.offset(pointer, offset), dtype.itemsize)
        if self._exact and 1 < self.word_bytes <= 64:
            # A fused pass reads far more columns than the processor's prefetcher tracks.
            self._preamble["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
            ahead = self.offset(address, "128")
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 2, i32 1)")
        return address
