"""From a graph to machine code, through LLVM."""

import ctypes
import os
import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from .graph import Graph, Node

_FLOAT_OPS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_FLOAT_OPS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_INTEGER_OPS = {"add": "add", "sub": "sub", "mul": "mul", "mod": "urem", "and": "and", "or": "or"}
_INTEGER_OPS |= {"lt": "icmp slt", "le": "icmp sle", "eq": "icmp eq", "ne": "icmp ne"}


@cache
def _llvm() -> Any:
    from llvmlite import binding  # slow to import, and small problems never need it

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    return binding


@cache
def _features() -> str:
    return str(_llvm().get_host_cpu_features().flatten())


def policy() -> str:
    """Whether to compile: "never", "always", or anything else for when it pays."""
    return os.environ.get("XPOPTIM_FUSE", "auto")


def lanes(itemsize: int) -> int:
    """The rows that one SIMD register holds."""
    return (64 if "+avx512f" in _features() else 32) // itemsize


class _Writer:
    """Writes the loop's body. Entry `column` of row i of an array is at i + column * k."""

    def __init__(self, itemsize: int, width: int) -> None:
        self.lines: list[str] = []
        self._itemsize, self._width = itemsize, width
        self._scalars = {"f": "double" if itemsize == 8 else "float", "i": "i32", "b": "i1"}
        self._names: dict[int, str] = {}

    def vector(self, kind: str) -> str:
        return f"<{self._width} x {self._scalars.get(kind, kind)}>"

    def intrinsic(self, name: str) -> str:
        return f"{self.vector('f')} @llvm.{name}.v{self._width}f{8 * self._itemsize}"

    def _emit(self, text: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {text}")
        return f"%v{len(self.lines) - 1}"

    def _address(self, kind: str, number: int, column: int) -> str:
        offset = self._emit(f"add i64 %i, {self._emit(f'mul i64 %k, {column}')}")
        element = "i8" if kind == "b" else self._scalars[kind]
        address = self._emit(f"getelementptr {element}, ptr %data{number}, i64 {offset}")
        if self._width > 1:  # there are far more columns than the processor's prefetcher tracks
            ahead = self._emit(f"getelementptr i8, ptr {address}, i64 128")
            self.lines.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 2, i32 1)")
        return address

    def _constant(self, node: Node) -> str:
        value = int(node.value) if node.kind != "f" else node.value
        if node.kind == "f":
            rounded = ctypes.c_float(value).value if self._itemsize == 4 else value
            value = "0x" + struct.pack(">d", rounded).hex()
        return f"<{', '.join([f'{self._scalars[node.kind]} {value}'] * self._width)}>"

    def value(self, node: Node) -> str:
        if node.number not in self._names:
            self._names[node.number] = self._compute(node)
        return self._names[node.number]

    def _compute(self, node: Node) -> str:
        if node.op == "constant":
            return self._constant(node)
        if node.op == "load":
            stored = self.vector("i8" if node.kind == "b" else node.kind)
            name = self._emit(
                f"load {stored}, ptr {self._address(node.kind, *node.value)}, align 1"
            )
            return (
                self._emit(f"icmp ne {stored} {name}, zeroinitializer")
                if node.kind == "b"
                else name
            )
        names = [self.value(source) for source in node.inputs]
        kind = node.inputs[-1].kind
        vector = self.vector(kind)
        if node.op == "select":
            return self._emit(f"select {self.vector('b')} " + f", {vector} ".join(names))
        if node.op in ("fabs", "sqrt"):
            return self._emit(f"call {self.intrinsic(node.op)}({vector} {names[0]})")
        instruction = (_FLOAT_OPS if kind == "f" else _INTEGER_OPS)[node.op]
        return self._emit(f"{instruction} {vector} {', '.join(names)}")

    def store(self, node: Node, number: int, column: int) -> None:
        name, stored = self.value(node), self.vector(node.kind)
        if node.kind == "b":
            stored = self.vector("i8")
            name = self._emit(f"zext {self.vector('b')} {name} to {stored}")
        address = self._address(node.kind, number, column)
        self.lines.append(f"store {stored} {name}, ptr {address}, align 1")


def prologue(count: int) -> str:
    """The opening of `kernel(k, *arrays)`, in which %data<j> points to each array's data."""
    arguments = ", ".join(f"ptr %array{j}" for j in range(count))
    # An array's data pointer follows its object header: NumPy's PyArray_DATA, fixed by its ABI.
    pointers = [
        f"%field{j} = getelementptr i8, ptr %array{j}, i64 {object.__basicsize__}\n"
        f"%data{j} = load ptr, ptr %field{j}"
        for j in range(count)
    ]
    return "\n".join([f"define void @kernel(i64 %k, {arguments}) {{", "entry:", *pointers])


def _source(
    graph: Graph, count: int, outputs: Sequence[Sequence[Node]], itemsize: int, width: int
) -> str:
    targets = defaultdict(list)
    for number, nodes in enumerate(outputs, start=count):
        for column, node in enumerate(nodes):
            targets[node.number].append((number, column))
    needed = set(targets)
    for node in reversed(graph.nodes):
        if node.number in needed:
            needed.update(source.number for source in node.inputs)
    body = _Writer(itemsize, width)
    for node in graph.nodes:
        # Loads wait for their first use, so that they do not crowd the registers.
        if node.number in needed and node.inputs:
            body.value(node)
        for target in targets.get(node.number, ()):
            body.store(node, *target)
    # The last group of rows overlaps the one before. That is harmless, as outputs are new arrays.
    return "\n".join(
        [
            *(f"declare {body.intrinsic(name)}({body.vector('f')})" for name in ("fabs", "sqrt")),
            "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
            prologue(count + len(outputs)),
            f"%last = sub i64 %k, {width}",
            "br label %loop",
            "loop:",
            "%i = phi i64 [0, %entry], [%next, %loop]",
            *body.lines,
            f"%ahead = add i64 %i, {width}",
            "%fits = icmp slt i64 %ahead, %last",
            "%next = select i1 %fits, i64 %ahead, i64 %last",
            "%more = icmp slt i64 %i, %last",
            "br i1 %more, label %loop, label %done",
            "done:",
            "ret void",
            "}",
        ]
    )


def compile_kernel(
    graph: Graph, count: int, outputs: Sequence[Sequence[Node]], itemsize: int, width: int
) -> Callable[..., None]:
    """`kernel(k, *inputs, *outputs)`, for `count` inputs; Fortran arrays of k >= width rows."""
    return jit(_source(graph, count, outputs, itemsize, width), count + len(outputs))


def jit(source: str, arrays: int) -> Callable[..., None]:
    """The function `kernel` of LLVM source, which takes a count and then this many arrays."""
    llvm = _llvm()
    module = llvm.parse_assembly(source)
    module.verify()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.py_object] * arrays)
    kernel: Any = signature(engine.get_function_address("kernel"))
    kernel.engine = engine  # which owns the code
    return kernel
