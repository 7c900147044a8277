"""The processor that this runs on, through LLVM. A group of problems fills SIMD registers."""

import ctypes
import math
import os
import struct
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..cache.lock import LOCK
from ..errors import UntraceableError
from ..scalars.graph import Graph
from ..scalars.program import Stage
from .instructions import Lanes
from .llvm import bindings
from .lower import lower
from .target import Plan, Target

# An array is passed as its object, whose first field is the address of its data. Asking NumPy for
# each address would take a third of a small problem's round.
_ENTRY = """
define void @kernel(ptr %words, ptr %scratch, i64 %groups) nounwind {
entry:
ARGUMENTS
  br label %next
next:
  %group = phi i64 [0, %entry], [%following, %next]
  call void @solve_group(ptr %arguments, ptr %scratch, i64 %group, i64 0)
  %following = add i64 %group, 1
  %more = icmp slt i64 %following, %groups
  br i1 %more, label %next, label %done
done:
  ret void
}"""
_LINE = 64  # bytes of cache
# Operations of one launch, should every problem take every round: some tens of milliseconds.
_LAUNCH_WORK = 3e8
_TILE_BYTES = 2**20  # of state, which should stay in cache until it is read back


@cache
def _features() -> str:
    with LOCK:
        return str(bindings().get_host_cpu_features().flatten())


def lanes(itemsize: int) -> int:
    """The problems that one SIMD register holds."""
    return (64 if "+avx512f" in _features() else 32) // itemsize


def aligned(count: int, dtype: Any) -> Any:
    """An empty array that starts on a cache line."""
    dtype = np.dtype(dtype)
    raw = np.empty(count * dtype.itemsize + _LINE, np.uint8)
    return raw[-address(raw) % _LINE :][: count * dtype.itemsize].view(dtype)


def address(array: Any) -> int:
    return int(array.__array_interface__["data"][0])


def _entry(kinds: Sequence[str]) -> str:
    probe = np.empty(1)
    if sys.implementation.name != "cpython" or address(probe) != (
        ctypes.c_void_p.from_address(id(probe) + object.__basicsize__).value
    ):
        raise UntraceableError("NumPy's arrays are not laid out as they are on CPython")
    lines = [f"%arguments = alloca [{len(kinds)} x i64]"]
    for i, kind in enumerate(kinds):
        lines.append(f"%at{i} = getelementptr i64, ptr %words, i64 {i}")
        if kind == "p":
            lines.append(f"%object{i} = load ptr, ptr %at{i}")
            lines.append(
                f"%field{i} = getelementptr i8, ptr %object{i}, i64 {object.__basicsize__}"
            )
        lines.append(f"%word{i} = load i64, ptr %{'field' if kind == 'p' else 'at'}{i}")
        lines.append(f"%place{i} = getelementptr i64, ptr %arguments, i64 {i}")
        lines.append(f"store i64 %word{i}, ptr %place{i}")
    return _ENTRY.replace("ARGUMENTS", "\n".join(lines))


class Kernel:
    """Machine code for a program. A launch releases the GIL."""

    def __init__(self, graph: Graph, stages: Sequence[Stage], width: int) -> None:
        lowered = lower(graph, stages, Lanes(width))
        self.width, self._scratch_size, self._dtype = (
            width,
            lowered.scratch_words * width,
            graph.dtype,
        )
        kinds = graph.argument_kinds()
        self._numbers = [i for i, kind in enumerate(kinds) if kind != "p"]
        self._packed = struct.Struct(f"{len(kinds)}q").pack
        with LOCK:
            llvm = bindings()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=_features(), opt=1, jit=True
            )
            self._engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly(lowered.source + _entry(kinds)), machine
            )
            self._engine.finalize_object()
            signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
            self._entry = signature(self._engine.get_function_address("kernel"))

    def scratch(self, groups: int = 1) -> Any:
        """The working memory of one thread."""
        return aligned(self._scratch_size, self._dtype) if self._scratch_size else None

    def launch(self, arguments: Sequence[Any], groups: int, scratch: Any = None) -> None:
        """`arguments` are arrays and integers, as `Memory.arguments` lists them."""
        words = list(map(id, arguments))
        for i in self._numbers:
            words[i] = arguments[i]
        self._entry(self._packed(*words), None if scratch is None else address(scratch), groups)


def default_threads() -> int:
    """The cores that the process may use, within OMP_NUM_THREADS; but one inside a Dask task."""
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

    def kernel(self, graph: Graph, stages: Sequence[Stage]) -> Kernel:
        return Kernel(graph, stages, lanes(graph.dtype.itemsize))

    def empty(self, count: int, dtype: Any) -> Any:
        return aligned(count, dtype)

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        rounds = max(1, min(wanted.rounds, int(_LAUNCH_WORK / work)))
        if wanted.tile <= kernel.width:
            return Plan(rounds=rounds, tile=kernel.width, threads=1)
        threads = wanted.threads or default_threads()
        groups = min(
            _LAUNCH_WORK / (rounds * work / 4),
            _TILE_BYTES / (state_bytes * kernel.width),
            math.ceil(wanted.tile / (4 * threads * kernel.width)),
        )
        return Plan(rounds=rounds, tile=max(1, int(groups)) * kernel.width, threads=threads)
