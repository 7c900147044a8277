"""NVIDIA's GPUs, through PTX and CuPy. A problem has a thread, or a whole warp.

A program has two entry points. `rounds` starts the problems and takes their rounds, which is most
of the time. `kernel` reviews and reports, which needs more registers, so fewer threads fit at once.
"""

import hashlib
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Backend
from ..._arrays.lazy import cached_property
from ..cache import disk
from ..cache.lock import LOCK
from .instructions import Lanes
from .llvm import bindings
from .lower import Lowered
from .target import Plan, Target
from .warps import WARP

# With a thread for each problem. Small blocks spread a small batch over the multiprocessors.
BLOCK = 64
MOST_ARGUMENTS = 500  # a launch takes 4 kB of them
# The driver compiles PTX for whatever is there, from the oldest that CUDA 12 and CuPy support.
# Version 6.0 brought the shuffles and barriers that are right on later cards too.
_ARCHITECTURE, _FEATURES = "sm_52", "+ptx60"
# The warps that fit on a multiprocessor, when each thread takes all the registers that it may.
_RESIDENT_WARPS = 8
# A display's watchdog ends a launch after about two seconds. These are half a second's operations
# on a small card: for a multiprocessor, by the size of a float, and for one warp. They are
# estimates, from such a card's clock and its units of each precision.
_PROCESSOR_WORK, _WARP_WORK = {4: 3e10, 8: 3e9}, 5e7
_UNWATCHED = 20  # times that, with no watchdog, so that an interrupt is still answered
_ENTRIES = {"rounds": "take_rounds", "kernel": "solve_group"}
HELP, DISMISS = "help_with_pieces", "dismiss_helpers"  # of a module that shares a curve among warps

# As text, since LLVM's name for it differs between versions.
BLOCK_BARRIER = 'call void asm sideeffect "bar.sync 0;", "~{memory}"() convergent'
SPECIAL_REGISTERS = "\n".join(
    f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("tid", "ntid", "ctaid")
)


def entry_point(name: str, kinds: str, body: str) -> str:
    """Return an entry point. Its arguments are parameters, so that a launch uploads nothing.

    `body` has `%arguments`, `%scratch`, `%count` and its `%thread`, and ends by going to `%done`.
    """
    words = [f"{'ptr' if kind == 'p' else 'i64'} %word{i}" for i, kind in enumerate(kinds)]
    stores = "\n".join(
        f"  %place{i} = getelementptr i64, ptr %arguments, i64 {i}\n  store {word}, ptr %place{i}"
        for i, word in enumerate(words)
    )
    return f"""
define ptx_kernel void @{name}({", ".join(words)}, ptr %scratch, i64 %count) nounwind {{
entry:
  %arguments = alloca [{len(words)} x i64], align 8
{stores}
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %number = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %wide_within = zext i32 %within to i64
  %wide_size = zext i32 %size to i64
  %wide_number = zext i32 %number to i64
  %before = mul i64 %wide_number, %wide_size
  %thread = add i64 %before, %wide_within
{body}
done:
  ret void
}}"""


def _for_a_thread(program: str, words: int, itemsize: int) -> str:
    """Return the body that gives each thread a problem. A warp's words lie side by side."""
    return f"""
  %inside = icmp ult i64 %thread, %count
  br i1 %inside, label %work, label %done
work:
  %group = udiv i64 %thread, {WARP}
  %lane = urem i64 %thread, {WARP}
  %first = mul i64 %group, {words * WARP}
  %place = add i64 %first, %lane
  %own = getelementptr [{itemsize} x i8], ptr %scratch, i64 %place
  call void @{program}(ptr %arguments, ptr %own, i64 %group, i64 %lane)
  br label %done"""


def _for_a_warp(program: str, words: int, itemsize: int) -> str:
    """Return the body that gives each block, which is one warp, a problem."""
    return f"""
  %group = udiv i64 %thread, {WARP}
  %own = getelementptr [{words * itemsize} x i8], ptr %scratch, i64 %group
  call void @{program}(ptr %arguments, ptr %own, i64 %group, i64 0)
  br label %done"""


def _with_helpers(program: str, engine: Lowered, words: int, itemsize: int) -> str:
    """Return the body in which the first warps to run take the problems, and later ones help them.

    A helper waits only for a warp that is running, in whatever order the device starts the blocks.
    """
    return f"""
  %linked = getelementptr i64, ptr %arguments, i64 {len(engine.kinds)}
  %turn = alloca i64, align 8
  %block = udiv i64 %thread, {WARP}
  store i64 %block, ptr %turn
  call void @take_turn(ptr %linked, ptr %turn)
  %warp = load i64, ptr %turn
  %group = urem i64 %warp, %count
  %own = getelementptr [{words * itemsize} x i8], ptr %scratch, i64 %warp
  %leads = icmp ult i64 %warp, %count
  br i1 %leads, label %lead, label %help
lead:
  call void @{program}(ptr %arguments, ptr %own, i64 %group, i64 0)
  call void @{DISMISS}(ptr %linked, i64 %group)
  br label %done
help:
  %rest = getelementptr [{itemsize} x i8], ptr %own, i64 {engine.scratch_words}
  call void @{HELP}(ptr %linked, ptr %rest, i64 %group)
  br label %done"""


@cache
def _machine() -> Any:
    llvm = bindings()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    return target.create_target_machine(cpu=_ARCHITECTURE, features=_FEATURES, opt=2)


def ptx(source: str) -> str:
    """Compile LLVM's text to PTX, or read what an earlier process made of the same text."""
    name = disk.name_for((source, _ARCHITECTURE, _FEATURES, bindings().llvm_version_info))
    if (text := disk.read(name)) is None:
        # The assembler would unroll whole curves, and take many times as long.
        text = re.sub(r"(?m)^(\$L__BB\w+:).*", r'\1\n\t.pragma "nounroll";', _assembly(source))
        disk.write(name, text)
    return str(text)


def _assembly(source: str) -> str:
    with LOCK:
        llvm, machine = bindings(), _machine()
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        # Copies of what is called from several places would triple the time to assemble.
        for function in module.functions:
            if not function.is_declaration and f"ptx_kernel void @{function.name}(" not in source:
                shared = source.count(f"@{function.name}(") > 2
                function.add_function_attribute("noinline" if shared else "alwaysinline")
                function.add_function_attribute("convergent")
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return str(machine.emit_assembly(module))


class Loaded:
    """LLVM's text, compiled and loaded through CuPy."""

    def __init__(self, cupy: Any, source: str) -> None:
        text = ptx(source)
        # CuPy loads PTX only from a file, reads it again for each device, and remembers its name.
        folder = tempfile.mkdtemp(prefix="xpoptim-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        path = Path(folder, hashlib.sha256(text.encode()).hexdigest()[:16] + ".ptx")
        path.write_text(text)
        self._function = cache(cupy.RawModule(path=str(path)).get_function)

    def start(self, entry: str, blocks: int, threads: int, arguments: Sequence[Any]) -> None:
        """Start an entry on the current device and stream. The host does not wait."""
        words = tuple(np.int64(a) if isinstance(a, int) else a for a in arguments)
        self._function(entry)((blocks,), (threads,), words)


class Kernel:
    def __init__(
        self, cupy: Any, engine: Lowered, function: Lowered, dtype: Any, lanes: Lanes
    ) -> None:
        """Join the two modules, and compile them."""
        self._cupy, self._dtype, self.width, self._team = cupy, dtype, lanes.problems, lanes.team
        self._words = words = engine.scratch_words + function.scratch_words
        self.scratch_bytes = words * dtype.itemsize
        linked = (part.replace("define void", "define internal void", 1) for part in function.parts)
        parts = [*dict.fromkeys([*engine.parts, *linked]), SPECIAL_REGISTERS]
        for name, program in _ENTRIES.items():
            if f"@{program}(" not in engine.source:  # a program with no rounds of its own
                continue
            if f"@{HELP}(" in function.source:
                body = _with_helpers(program, engine, words, dtype.itemsize)
            else:
                make = _for_a_thread if lanes.team == 1 else _for_a_warp
                body = make(program, words, dtype.itemsize)
            parts.append(entry_point(name, engine.kinds + function.kinds, body))
        self._loaded = Loaded(cupy, "\n".join(parts))

    def address(self, entry: str) -> int:
        return 0  # entries are called by name

    def scratch(self, groups: int) -> Any:
        return self._cupy.empty(max(groups * self.width * self._words, 1), self._dtype)

    def launch(self, arguments: Sequence[Any], groups: int, scratch: Any) -> None:
        """Start a program that has one entry point, for whole groups of problems."""
        self.start("kernel", arguments, groups * self.width, scratch)

    def start(
        self, entry: str, arguments: Sequence[Any], count: int, scratch: Any, helpers: int = 0
    ) -> None:
        """Start an entry for so many problems, and so many further warps."""
        blocks, threads = (count + helpers, WARP) if self._team > 1 else (-(-count // BLOCK), BLOCK)
        self._loaded.start(entry, blocks, threads, (*arguments, scratch, count))


class Card(NamedTuple):
    """What a device says of itself."""

    processors: int
    has_watchdog: bool

    @property
    def warps(self) -> int:
        """The warps of a kernel that run at once."""
        return self.processors * _RESIDENT_WARPS


@cache
def _card(number: int) -> Card:
    from cupy.cuda import runtime

    attributes = runtime.cudaDevAttrMultiProcessorCount, runtime.cudaDevAttrKernelExecTimeout
    processors, has_watchdog = (runtime.deviceGetAttribute(name, number) for name in attributes)
    return Card(max(processors, 1), bool(has_watchdog))


class Cuda(Target):
    on_trial = on_device = True

    def __init__(self, xp: Backend, *, by_warps: bool = False) -> None:
        self._xp, self.by_warps = xp, by_warps

    @cached_property
    def np(self) -> Any:
        import cupy

        return cupy

    @property
    def card(self) -> Card:
        return _card(self._xp.device.id)

    @property
    def key(self) -> Any:
        return Cuda, self.by_warps

    def lanes(self, dtype: Any) -> Lanes:
        return Lanes(1, team=WARP) if self.by_warps else Lanes(1, WARP)

    def compiled(
        self, key: Any, build: Callable[[], tuple[Lowered, Any]]
    ) -> Callable[[], tuple[Any, Any]]:
        """Read a module's text from the disk, or build it. It is compiled when it is linked."""
        name = disk.name_for(key)
        if (entry := disk.read(name)) is None:
            lowered, notes = build()
            disk.write(name, entry := (tuple(lowered), notes))
        return lambda: (Lowered(*entry[0]), entry[1])

    def linked(self, engine: Lowered, function: Lowered, dtype: Any) -> Kernel:
        return Kernel(self.np, engine, function, dtype, self.lanes(dtype))

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        """Size the launches by the free memory and the watchdog. `work` is one thread's round."""
        card, width = self.card, kernel.width
        patience = 1 if card.has_watchdog else _UNWATCHED
        rounds = max(1, min(wanted.rounds, int(patience * _WARP_WORK / work)))
        speed = patience * _PROCESSOR_WORK[self._xp.itemsize] * card.processors
        in_time = max(speed / (rounds * work * (WARP // width)), card.processors * width)
        each = state_bytes + 2 * data_bytes + kernel.scratch_bytes + 16  # the last, for its rows
        most = max(int(min(in_time, self._xp.tile_bytes() / each)), 1)
        launches = -(-wanted.tile // most)
        return Plan(rounds=rounds, tile=-(-wanted.tile // launches), threads=1)

    def staged(self, array: Any, rows: Any, span: slice | None) -> Any:
        """Return the rows with the problems fastest, so that neighbouring threads read together.

        A warp reads along one row, and a batch that leaves the card idle would not repay a copy.
        """
        is_few = len(rows) < self.card.processors * WARP
        if self.by_warps or is_few or (span is not None and array.strides[0] == array.itemsize):
            return None
        return array[rows if span is None else span].T.copy().T
