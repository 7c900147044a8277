"""The processor that this runs on, through LLVM. A group of problems fills SIMD registers."""

import ctypes
import math
import os
import struct
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..cache import disk
from ..cache.lock import LOCK
from ..errors import UntraceableError
from ..scalars.graph import Graph
from ..scalars.program import Stage
from ..threads import Task
from .instructions import Lanes
from .llvm import bindings
from .lower import Lowered, lower
from .target import Plan, Target

# An array is passed as its object, whose first field is the address of its data. Asking NumPy for
# each address would take a third of a small problem's round. `kinds` has a letter for each word.
_ENTRY = f"""
define void @kernel(ptr %words, ptr %kinds, i64 %count, ptr %own, i64 %groups) nounwind {{
entry:
  %arguments = alloca i64, i64 %count
  %own_field = getelementptr i8, ptr %own, i64 {object.__basicsize__}
  %scratch = load ptr, ptr %own_field
  br label %word
word:
  %i = phi i64 [0, %entry], [%i_next, %put]
  %given_at = getelementptr i64, ptr %words, i64 %i
  %given = load i64, ptr %given_at
  %kind_at = getelementptr i8, ptr %kinds, i64 %i
  %kind = load i8, ptr %kind_at
  %is_array = icmp eq i8 %kind, {ord("p")}
  br i1 %is_array, label %array, label %put
array:
  %object = inttoptr i64 %given to ptr
  %field = getelementptr i8, ptr %object, i64 {object.__basicsize__}
  %address = load i64, ptr %field
  br label %put
put:
  %value = phi i64 [%given, %word], [%address, %array]
  %place = getelementptr i64, ptr %arguments, i64 %i
  store i64 %value, ptr %place
  %i_next = add i64 %i, 1
  %more_words = icmp slt i64 %i_next, %count
  br i1 %more_words, label %word, label %next
next:
  %group = phi i64 [0, %put], [%following, %next]
  call void @solve_group(ptr %arguments, ptr %scratch, i64 %group, i64 0)
  %following = add i64 %group, 1
  %more = icmp slt i64 %following, %groups
  br i1 %more, label %next, label %done
done:
  ret void
}}"""
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int64, ctypes.py_object, ctypes.c_int64
)

_NO_SCRATCH = np.empty(0)
_LINE = 64  # bytes of cache
# Operations of one launch, should every problem take every round: some tens of milliseconds.
_LAUNCH_WORK = 3e8
# Operations of one round of all problems, which repay waking another thread, and another launch.
_LEAST_SHARED_WORK, _LEAST_TURN_WORK = 5e4, 5e5
_TILE_BYTES = 2**20  # of state, which should stay in cache until it is read back


@cache
def processor() -> tuple[str, str, str]:
    """Return the triple, the name and the features that code is made for."""
    with LOCK:
        llvm = bindings()
        features = str(llvm.get_host_cpu_features().flatten())
        return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def lanes(itemsize: int) -> int:
    """Return the number of problems that one SIMD register holds."""
    return (64 if "+avx512f" in processor()[2] else 32) // itemsize


def aligned(count: int, dtype: Any) -> Any:
    """Return an empty array that starts on a cache line."""
    dtype = np.dtype(dtype)
    raw = np.empty(count * dtype.itemsize + _LINE, np.uint8)
    return raw[-address(raw) % _LINE :][: count * dtype.itemsize].view(dtype)


def address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def _machine() -> Any:
    triple, name, features = processor()
    target = bindings().Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=1, jit=True)


def _assembled(source: str) -> bytes:
    machine, module = _machine(), bindings().parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return bytes(machine.emit_object(module))


class Library:
    """Machine code that is ready to run."""

    def __init__(self, code: bytes, scratch_words: int, kinds: str) -> None:
        """Load the code, if arrays are laid out as it expects."""
        probe = np.empty(1)
        if sys.implementation.name != "cpython" or address(probe) != (
            ctypes.c_void_p.from_address(id(probe) + object.__basicsize__).value
        ):
            raise UntraceableError("NumPy's arrays are not laid out as they are on CPython")
        self.scratch_words, self.kinds = scratch_words, kinds
        with LOCK:
            llvm = bindings()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
        self.address = cache(self._engine.get_function_address)


class Kernel:
    """A program, and any module that it calls. A launch releases the GIL."""

    def __init__(self, libraries: Sequence[Library], width: int, dtype: Any) -> None:
        self.width, self._dtype, self.libraries = width, dtype, libraries
        self._scratch_size = width * sum(library.scratch_words for library in libraries)
        self.kinds = "".join(library.kinds for library in libraries).encode()
        self._numbers = [i for i, kind in enumerate(self.kinds) if kind != ord("p")]
        self.packed = struct.Struct(f"{len(self.kinds)}q").pack
        self.entry = _SIGNATURE(libraries[0].address("kernel"))

    @classmethod
    def of(cls, graph: Graph, stages: Sequence[Stage], width: int) -> "Kernel":
        lowered = lower(graph, stages, Lanes(width))
        with LOCK:
            code = _assembled(lowered.source + _ENTRY)
        return cls([Library(code, lowered.scratch_words, lowered.kinds)], width, graph.dtype)

    def address(self, entry: str) -> int:
        """Return the address of an entry of the linked module."""
        return int(self.libraries[1].address(entry))

    def scratch(self, groups: int = 1) -> Any:
        """Return the working memory of one thread."""
        return aligned(self._scratch_size, self._dtype) if self._scratch_size else _NO_SCRATCH

    def words(self, arguments: Sequence[Any]) -> list[int]:
        """Return the arguments as machine words, which are valid for as long as the arrays live."""
        words = list(map(id, arguments))
        for i in self._numbers:
            words[i] = arguments[i]
        return words

    def launch(self, arguments: Sequence[Any], groups: int, scratch: Any = _NO_SCRATCH) -> None:
        """Run the kernel on arrays and integers, as `Memory.arguments` lists them."""
        self.run(self.words(arguments), groups, scratch)

    def run(self, words: Sequence[int], groups: int, scratch: Any) -> None:
        self.entry(self.packed(*words), self.kinds, len(self.kinds), scratch, groups)


def default_threads() -> int:
    """Count the cores that the process may use, within OMP_NUM_THREADS; one in a Dask task."""
    frame: Any = sys._getframe() if "dask" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") in (
            "dask._task_spec",
            "dask.local",
            "distributed.worker",
        ):
            return 1
        frame = frame.f_back
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


class Cpu(Target):
    np = np

    def lanes(self, dtype: Any) -> Lanes:
        return Lanes(lanes(dtype.itemsize))

    def compiled(
        self, key: Any, build: Callable[[], tuple[Lowered, Any]]
    ) -> Callable[[], tuple[Any, Any]]:
        """Read a module's code from the disk, or build it and assemble it on another thread."""
        llvm = bindings()
        name = disk.name_for((key, processor(), llvm.llvm_version_info))
        if (entry := disk.read(name)) is not None:
            return cache(lambda: (Library(*entry[0]), entry[1]))
        lowered, notes = build()
        is_program = any("@solve_group(" in part for part in lowered.parts[-1:])
        # Aside, so that the next module can be traced meanwhile, and an interrupt be answered.
        task = Task(partial(_assembled, lowered.source + _ENTRY * is_program), daemon=False)

        @cache
        def finished() -> tuple[Any, Any]:
            parts = task.result(), lowered.scratch_words, lowered.kinds
            disk.write(name, (parts, notes))
            return Library(*parts), notes

        return finished

    def linked(self, engine: Any, function: Any, dtype: Any) -> Kernel:
        return Kernel([engine, function] if function else [engine], lanes(dtype.itemsize), dtype)

    def default_threads(self) -> int:
        return default_threads()

    def is_slow(self) -> str | None:
        triple, _, features = processor()
        lacks = triple.startswith("x86") and "+fma," not in features + ","
        return "this processor has no fused multiply-add, which kernels rely on" if lacks else None

    def empty(self, count: int, dtype: Any) -> Any:
        return aligned(count, dtype)

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        rounds = max(1, min(wanted.rounds, int(_LAUNCH_WORK / work)))
        threads = wanted.threads or default_threads()
        if wanted.tile * work / kernel.width < _LEAST_SHARED_WORK:
            threads = 1
        groups = min(_LAUNCH_WORK / (rounds * work / 4), _TILE_BYTES / (state_bytes * kernel.width))
        # Each thread takes several tiles, so that all end together; but a launch has its own cost.
        turns = min(4 * threads, max(1, int(wanted.tile * work / kernel.width / _LEAST_TURN_WORK)))
        share = math.ceil(wanted.tile / (threads * math.ceil(turns / threads)))
        if share > kernel.width:
            share = min(max(1, int(groups)), math.ceil(share / kernel.width)) * kernel.width
        return Plan(rounds=rounds, tile=share, threads=threads)
