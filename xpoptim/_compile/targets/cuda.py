"""NVIDIA's GPUs, through PTX and CuPy. A thread has one problem, and a group is a warp."""

import hashlib
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Backend
from ..cache.lock import LOCK
from .instructions import Lanes
from .llvm import bindings
from .lower import Lowered
from .target import Plan, Target

WARP, BLOCK = 32, 128
# The driver compiles PTX for whatever is there, from the oldest that CUDA 12 and CuPy support.
_ARCHITECTURE = "sm_52"
# A display's watchdog ends a launch after about two seconds. These are half a second's operations
# for a small card, by the size of a float, and for one of its threads.
_LAUNCH_WORK, _THREAD_WORK = {4: 4e11, 8: 5e10}, 5e7
# Launches are cheap, and a straggler holds up a whole warp.
_MOST_ROUNDS = 24

THREAD_INDEX = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define internal i32 @thread_index() nounwind {
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %first = mul i32 %block, %size
  %index = add i32 %first, %within
  ret i32 %index
}"""


def _entry(lowered: Lowered, dtype: Any) -> str:
    """Return the entry point. Its arguments are parameters, so that a launch uploads nothing."""
    words = [f"{'ptr' if kind == 'p' else 'i64'} %word{i}" for i, kind in enumerate(lowered.kinds)]
    stores = "\n".join(
        f"  %place{i} = getelementptr i64, ptr %arguments, i64 {i}\n  store {word}, ptr %place{i}"
        for i, word in enumerate(words)
    )
    item = f"[{dtype.itemsize} x i8]"
    return f"""
define ptx_kernel void @kernel({", ".join(words)}, ptr %scratch, i64 %groups) nounwind {{
entry:
  %arguments = alloca [{len(words)} x i64], align 8
  %index = call i32 @thread_index()
  %thread = zext i32 %index to i64
  %group = udiv i64 %thread, {WARP}
  %lane = urem i64 %thread, {WARP}
  %inside = icmp ult i64 %group, %groups
  br i1 %inside, label %work, label %done
work:
{stores}
  %first = mul i64 %group, {lowered.scratch_words * WARP}
  %place = add i64 %first, %lane
  %own = getelementptr {item}, ptr %scratch, i64 %place
  call void @solve_group(ptr %arguments, ptr %own, i64 %group, i64 %lane)
  br label %done
done:
  ret void
}}"""


@cache
def _machine() -> Any:
    llvm = bindings()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    return target.create_target_machine(cpu=_ARCHITECTURE, opt=2)


def ptx(source: str) -> str:
    """Compile LLVM's text to PTX."""
    with LOCK:
        llvm, machine = bindings(), _machine()
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        # Copies of what is called from several places would triple the time to assemble.
        for function in module.functions:
            if not function.is_declaration and function.name != "kernel":
                shared = source.count(f"@{function.name}(") > 2
                function.add_function_attribute("noinline" if shared else "alwaysinline")
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return str(machine.emit_assembly(module))


class Kernel:
    width = WARP

    def __init__(self, cupy: Any, lowered: Lowered, dtype: Any) -> None:
        """Compile the program, and load it through CuPy."""
        self._cupy, self._dtype, self._words = cupy, dtype, lowered.scratch_words
        self.scratch_bytes = self._words * dtype.itemsize
        text = ptx(lowered.source + THREAD_INDEX + _entry(lowered, dtype))
        # CuPy loads PTX only from a file, reads it again for each device, and remembers its name.
        folder = tempfile.mkdtemp(prefix="xpoptim-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        path = Path(folder, hashlib.sha256(text.encode()).hexdigest()[:16] + ".ptx")
        path.write_text(text)
        self._entry = cupy.RawModule(path=str(path)).get_function("kernel")

    def address(self, entry: str) -> int:
        return 0  # entries are called by name

    def scratch(self, groups: int) -> Any:
        return self._cupy.empty(max(groups * WARP * self._words, 1), self._dtype)

    def launch(self, arguments: Sequence[Any], groups: int, scratch: Any) -> None:
        """Start the kernel on the current device and stream. The host does not wait."""
        words = [np.int64(a) if isinstance(a, int) else a for a in (*arguments, scratch, groups)]
        self._entry((-(-groups * WARP // BLOCK),), (BLOCK,), tuple(words))


class Cuda(Target):
    on_trial = on_device = True

    def __init__(self, xp: Backend) -> None:
        import cupy

        self.np, self._xp = cupy, xp

    def lanes(self, dtype: Any) -> Lanes:
        return Lanes(1, WARP)

    def linked(self, engine: Lowered, function: Lowered, dtype: Any) -> Kernel:
        linked = (part.replace("define void", "define internal void", 1) for part in function.parts)
        parts = tuple(dict.fromkeys([*engine.parts, *linked]))
        words, kinds = engine.scratch_words + function.scratch_words, engine.kinds + function.kinds
        return Kernel(self.np, Lowered(parts, words, kinds), dtype)

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        rounds = max(1, min(wanted.rounds, _MOST_ROUNDS, int(_THREAD_WORK / work)))
        # Stragglers may fill a tile and a half, and exist twice while they are joined.
        each = 5 * state_bytes + 2 * data_bytes + kernel.scratch_bytes + 128
        most = min(_LAUNCH_WORK[self._xp.itemsize] / (rounds * work), self._xp.tile_bytes() / each)
        launches = -(-wanted.tile // max(int(most), 1))
        return Plan(rounds=rounds, tile=-(-wanted.tile // (launches * WARP)) * WARP, threads=1)

    def staged(self, array: Any, rows: Any, span: slice | None) -> Any:
        """Return the rows with the problems fastest, so that neighbouring threads read together."""
        if span is not None and array.strides[0] == array.itemsize:
            return array[span]
        return self.np.asfortranarray(array[rows if span is None else span])
