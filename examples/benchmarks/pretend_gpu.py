"""A stand-in for CuPy, on which the GPU's code runs without a GPU.

Its arrays wrap NumPy's. As CuPy's do, they refuse NumPy's arrays as operands and cannot be turned
into them; and each operation and each wait is counted. Its `RawModule` runs the device's own IR on
the CPU, with only the thread index replaced, and with every buffer moved against a forbidden page.
"""

import contextlib
import ctypes
import mmap
import sys
from collections import Counter
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import ClassVar
from unittest import mock

import numpy as np

from xpoptim._compile.cache import memory as cache
from xpoptim._compile.targets import cuda, llvm

COUNTS = Counter()  # "launches" of our kernels, CuPy's own "operations", "waits" and "downloads"
_VIEWS = "reshape broadcast_to permute_dims moveaxis transpose empty view ravel".split()  # noqa: SIM905
_UPLOADS = ("asarray", "array")


class _Device(contextlib.nullcontext):
    mem_info = (8 * 2**30,) * 2


DEVICE = _Device()


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __module__, device = "cupy", DEVICE

    def __init__(self, held):
        self.held = held

    def __array_namespace__(self, **options):
        return CUPY

    def __array__(self, *args, **options):
        raise TypeError("an array on the device cannot be converted")

    def __array_ufunc__(self, ufunc, method, *args, **options):
        return _wrapping(getattr(ufunc, method))(*args, **options)

    def __array_function__(self, function, types, args, options):
        return _wrapping(function)(*args, **options)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.held, name)
        return _wrapping(found) if callable(found) else _wrapped(found)

    def __len__(self):
        return len(self.held)

    def __getitem__(self, key):
        return ndarray(np.asarray(self.held[_key(key)]))

    def __setitem__(self, key, value):
        COUNTS["operations"] += 1
        self.held[_key(key)] = _unwrapped(value)

    def get(self):
        COUNTS["downloads"] += 1
        return self.held.copy()

    def _read(self, kind):
        COUNTS["waits"] += 1
        return kind(self.held)

    def __bool__(self):
        return self._read(bool)

    def __int__(self):
        return self._read(int)

    def __float__(self):
        return self._read(float)


def _key(key):
    arrays = [k for k in (key if isinstance(key, tuple) else (key,)) if isinstance(k, ndarray)]
    COUNTS.update(operations=bool(arrays), waits=any(k.dtype == bool for k in arrays))
    return _unwrapped(key)


def _unwrapped(value, uploads=False):
    if isinstance(value, list | tuple):
        return type(value)(_unwrapped(item, uploads) for item in value)
    if isinstance(value, np.ndarray):
        if not uploads:
            raise TypeError("a NumPy array cannot be an operand on the device")
        return value.copy()
    return value.held if isinstance(value, ndarray) else value


def _wrapped(value):
    if isinstance(value, tuple):
        return tuple(map(_wrapped, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _wrapping(function):
    name = getattr(function, "__name__", "")

    def call(*args, device=None, **options):
        args = _unwrapped(args, name in _UPLOADS)
        found = function(*args, **{key: _unwrapped(value) for key, value in options.items()})
        is_new = isinstance(found, np.ndarray | np.generic | tuple) and name not in _VIEWS
        COUNTS.update(
            operations=is_new and not (args and found is args[0]), waits=name == "nonzero"
        )
        return _wrapped(found)

    call.__name__, call.__module__ = name, "cupy"
    return call


class _Namespace(ModuleType):
    def __init__(self, name, real):
        super().__init__(name)
        self._real = real

    def __getattr__(self, name):
        found = getattr(self._real, name)
        if name == "__array_namespace_info__":
            return lambda: SimpleNamespace(dtypes=lambda device, kind: found().dtypes(kind=kind))
        return _wrapping(found) if callable(found) and not isinstance(found, type) else found


_THREAD_INDEX = """
@index = internal global i32 0
define internal i32 @thread_index() {
  %index = load i32, ptr @index
  ret i32 %index
}
define void @run(ptr %words, i32 %threads) {
entry:
LOADS
  br label %next
next:
  %thread = phi i32 [0, %entry], [%following, %next]
  store i32 %thread, ptr @index
  call void @kernel(PARAMETERS)
  %following = add i32 %thread, 1
  %more = icmp ult i32 %following, %threads
  br i1 %more, label %next, label %done
done:
  ret void
}"""


class RawModule:
    sources: ClassVar = {}  # the IR of each PTX text, in the order of loading
    guards_start = False  # of each buffer, rather than its end

    def __init__(self, *, path):
        source = self.sources[Path(path).read_text()].replace("ptx_kernel ", "")
        self._parameters = source.partition("@kernel(")[2].partition(")")[0].split(", ")
        loads = [
            f"%at{i} = getelementptr i64, ptr %words, i64 {i}\n{name} = load {kind}, ptr %at{i}"
            for i, (kind, name) in enumerate(map(str.split, self._parameters))
        ]
        driver = _THREAD_INDEX.replace("PARAMETERS", ", ".join(self._parameters))
        source = source.replace(cuda.THREAD_INDEX, driver.replace("LOADS", "\n".join(loads)))
        binding = llvm.bindings()
        machine = binding.Target.from_default_triple().create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), 1, jit=True
        )
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(source), machine)
        self._engine.finalize_object()

    def get_function(self, name):
        assert name == "kernel"
        return self._launch

    def _launch(self, grid, block, args):
        COUNTS["launches"] += 1
        assert [ndarray if p.startswith("ptr") else np.int64 for p in self._parameters] == [
            type(arg) for arg in args
        ]
        with contextlib.ExitStack() as stack:
            words = [
                stack.enter_context(_guarded(arg.held)) if isinstance(arg, ndarray) else int(arg)
                for arg in args
            ]
            signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int32)
            run = signature(self._engine.get_function_address("run"))
            run((ctypes.c_int64 * len(words))(*words), grid[0] * block[0])


@contextlib.contextmanager
def _guarded(array):
    """The address of a copy between forbidden pages, so that an overrun ends the process."""
    low, high = np.lib.array_utils.byte_bounds(array)
    size, page = high - low, mmap.PAGESIZE
    room = -(-size // page) * page
    with mmap.mmap(-1, room + 2 * page) as memory:
        base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        for guard in base, base + page + room:
            assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(guard), ctypes.c_size_t(page), 0) == 0
        copy = base + page + (0 if RawModule.guards_start else room - size)
        ctypes.memmove(copy, low, size)
        yield copy + array.ctypes.data - low
        ctypes.memmove(low, copy, size)


CUPY = _Namespace("cupy", np)
_POOL = SimpleNamespace(free_bytes=int, used_bytes=int, get_limit=int)
vars(CUPY).update(
    ndarray=_Device,  # or array-api-compat would wrap the real CuPy around these arrays
    RawModule=RawModule,
    linalg=_Namespace("cupy.linalg", np.linalg),
    get_default_memory_pool=lambda: _POOL,
)


@contextlib.contextmanager
def installed():
    """Put the stand-in in CuPy's place, and give it."""
    real, ptx = sys.modules.get("cupy"), cuda.ptx

    def noted(source):
        RawModule.sources[text := ptx(source)] = source
        return text

    sys.modules["cupy"] = CUPY
    try:
        with mock.patch.object(cuda, "ptx", noted):
            yield CUPY
    finally:
        cache.cached.clear()
        del sys.modules["cupy"]
        sys.modules.update({"cupy": real} if real else {})
