"""The processor that this runs on, through LLVM. A group of problems fills SIMD registers."""

import ctypes
import os
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..errors import UntraceableError
from ..graph import Graph
from ..lower import lower
from ..program import Stage

_ENTRY = """
define void @kernel(ptr %arguments, ptr %scratch, i64 %groups) nounwind {
entry:
  br label %next
next:
  %group = phi i64 [0, %entry], [%following, %next]
  call void @solve_group(ptr %arguments, ptr %scratch, i64 %group)
  %following = add i64 %group, 1
  %more = icmp slt i64 %following, %groups
  br i1 %more, label %next, label %done
done:
  ret void
}"""
_LINE = 64  # bytes of cache

# Held around every use of LLVM. A fork waits for it, or the child would inherit LLVM half way
# through a call, and its locks with no thread to release them.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


@cache
def _llvm() -> Any:
    try:
        from llvmlite import binding  # slow to import, and small problems never need it

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:  # the last: executable memory is denied
        raise UntraceableError(f"llvmlite cannot run here ({error})") from error
    return binding


@cache
def _features() -> str:
    with LOCK:
        return str(_llvm().get_host_cpu_features().flatten())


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


class Kernel:
    """Machine code for a program. A launch releases the GIL."""

    def __init__(self, graph: Graph, stages: Sequence[Stage], width: int) -> None:
        lowered = lower(graph, stages, width)
        self.width, self._scratch_size, self._dtype = (
            width,
            lowered.scratch_words * width,
            graph.dtype,
        )
        with LOCK:
            llvm = _llvm()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=_features(), opt=1, jit=True
            )
            self._engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly(lowered.source + _ENTRY), machine
            )
            self._engine.finalize_object()
            signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
            self._entry = signature(self._engine.get_function_address("kernel"))

    def scratch(self) -> Any:
        """The working memory of one thread."""
        return aligned(self._scratch_size, self._dtype) if self._scratch_size else None

    def launch(self, arguments: Sequence[int], groups: int, scratch: Any = None) -> None:
        """`arguments` are addresses and integers, as `Memory.arguments` lists them."""
        words = (ctypes.c_int64 * len(arguments))(*arguments)
        self._entry(words, None if scratch is None else address(scratch), groups)
