"""The calls of CUDA's driver and runtime that CuPy makes, put in place of its own bindings."""

import ctypes
import mmap
import os
import re
import threading
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from . import modules

# The "launches" of our kernels, CuPy's own "operations", and "waits". For each entry of ours, the
# "steps of" it: instructions of PTX, counted for the busiest thread of each warp.
COUNTS = Counter()
DOWNLOADED = []  # the bytes of each copy to the host
KERNELS = []  # the PTX of each of ours, in the order of loading
FAULTS = []  # misaligned accesses, unknown instructions, and pointers of another device
MEMORY = 8 << 30
# A new block lies against a forbidden page, so that an overrun ends the process: "start" or "end".
guarded_side = None

# Of the threads and blocks of our kernels: 0 is forwards, 1 backwards, and any other a shuffle.
order = 0

_OURS, _TO_HOST = re.compile(r"kernel|rounds|one_pass|stage\d+"), 2
_LEAST_ADDRESS = 1 << 40  # any smaller argument is a number
# By CUDA's numbers: threads in a block and along x, blocks, shared memory, the warp,
# multiprocessors, and the compute capability.
_ATTRIBUTES = {1: 1024, 2: 1024, 5: 2**31 - 1, 8: 49152, 10: 32, 16: 40, 75: 8, 76: 0}
_PROPERTIES = {"name": b"simulated", "warpSize": 32, "major": 8, "minor": 0}
_C_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "PyObject *": ctypes.py_object,
}

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = _libc.mmap.restype = ctypes.c_void_p
_current, _one_launch = threading.local(), threading.Lock()
_blocks, _modules, _functions = {}, [None], [None]  # a handle of zero would mean none


class _Block(NamedTuple):
    size: int
    device: int | None
    mapping: tuple[int, int] | None


def _device():
    return getattr(_current, "device", 0)


def _between_forbidden_pages(size):
    page = mmap.PAGESIZE
    room, flags = -(-size // page) * page, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    base = _libc.mmap(None, ctypes.c_size_t(room + 2 * page), 0, flags, -1, 0)
    _libc.mprotect(
        ctypes.c_void_p(base + page), ctypes.c_size_t(room), mmap.PROT_READ | mmap.PROT_WRITE
    )
    return base + page + (room - size) * (guarded_side == "end"), (base, room + 2 * page)


def _allocate(size, device):
    if guarded_side and device is not None:
        address, mapping = _between_forbidden_pages(size)
    else:
        address, mapping = _libc.aligned_alloc(512, ctypes.c_size_t(size + 512)), None
    ctypes.memset(address, 0xFF, size)  # NaN, for whatever is read before it is written
    _blocks[address] = _Block(size, device, mapping)
    return address


def _free(address):
    if (mapping := _blocks.pop(address).mapping) is None:
        _libc.free(ctypes.c_void_p(address))
    else:
        _libc.munmap(ctypes.c_void_p(mapping[0]), ctypes.c_size_t(mapping[1]))


def _own_blocks():
    return {at: block for at, block in list(_blocks.items()) if block.device == _device()}


def _copy(target, source, size, kind=0, *_):
    if kind == _TO_HOST:
        COUNTS["waits"] += 1
        DOWNLOADED.append(size)
    ctypes.memmove(target, source, size)


def _copy_between(target, _, source, __, size, *___):
    _copy(target, source, size)


def _fill(address, value, size, *_):
    ctypes.memset(address, value, size)


def _load(image):
    _modules.append(modules.loaded(image.decode().rstrip("\0"), _device()))
    return len(_modules) - 1


def _function(handle, name):
    module = _modules[handle]
    _functions.append((module, name, module.address(name), module.needs_fibres))
    if name == "kernel":
        KERNELS.append(module.text)
    return len(_functions) - 1


def _check_pointers(module, name, parameters):
    count = module.text.partition(f".entry {name}(")[2].partition(")")[0].count(".param")
    blocks = _own_blocks()
    for i, place in enumerate((ctypes.c_uint64 * count).from_address(parameters)):
        word = ctypes.c_int64.from_address(place).value
        if word > _LEAST_ADDRESS and not any(
            at <= word <= at + own.size for at, own in blocks.items()
        ):
            FAULTS.append(f"argument {i} is not memory of this device")


def _launch(handle, *arguments):
    (module, name, address, needs_fibres), parameters = _functions[handle], arguments[8]
    is_ours, runtime = bool(_OURS.fullmatch(name)), modules.runtime()
    COUNTS["launches" if is_ours else "operations"] += 1
    if module.device != _device():
        FAULTS.append(f"{name} was loaded for another device")
    if is_ours:
        _check_pointers(module, name, parameters)
    shape = (ctypes.c_uint32 * 6)(*arguments[:6])
    with _one_launch:
        steps = ctypes.c_uint64.in_dll(runtime, "WARP_STEPS")
        steps.value, ctypes.c_int.in_dll(runtime, "ORDER").value = 0, order * is_ours
        if fault := runtime.launch(address, needs_fibres, shape, parameters):
            FAULTS.append(f"{name}: {fault.decode()}")
        if is_ours:
            COUNTS[f"steps of {name}"] += steps.value


def _giving(value):
    return lambda *_: value


_RUNTIME = {
    "getDevice": _device,
    "setDevice": lambda device: setattr(_current, "device", device),
    "getDeviceCount": _giving(2),
    "deviceGetAttribute": lambda number, _: _ATTRIBUTES.get(number, 0),
    "getDeviceProperties": _giving(
        _PROPERTIES | {"multiProcessorCount": 40, "totalGlobalMem": MEMORY}
    ),
    "malloc": lambda size: _allocate(size, _device()),
    "hostAlloc": lambda size, _: _allocate(size, None),
    "memGetInfo": lambda: (MEMORY - sum(own.size for own in _own_blocks().values()), MEMORY),
    **dict.fromkeys(("free", "freeHost"), _free),
    **dict.fromkeys(("memcpy", "memcpyAsync"), _copy),
    **dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), _copy_between),
    **dict.fromkeys(("memset", "memsetAsync"), _fill),
    **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), _giving(13000)),
    **dict.fromkeys(("eventCreate", "eventCreateWithFlags"), _giving(1)),
    **dict.fromkeys(
        ("streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"), _giving(77)
    ),
    **dict.fromkeys(
        (
            "eventQuery",
            "streamQuery",
            "streamIsCapturing",
            "deviceCanAccessPeer",
            "pointerGetMemoryType",
        ),
        _giving(0),
    ),
    **dict.fromkeys(
        (
            "_ensure_context",
            "_deviceEnsurePeerAccess",
            "deviceSynchronize",
            "streamSynchronize",
            "streamDestroy",
            "eventSynchronize",
            "eventRecord",
            "eventDestroy",
        ),
        _giving(None),
    ),
}
_DRIVER = {
    "moduleLoad": lambda path: _load(Path(path).read_bytes()),
    "moduleLoadData": _load,
    "moduleGetFunction": _function,
    "moduleUnload": _giving(None),
    "launchKernel": _launch,
    "ctxGetCurrent": _giving(1),
    "funcGetAttribute": lambda number, _: 1024 * (number == 0),  # the most threads in a block
}


def _replace(module, name, function):
    """For Python, and for CuPy's Cython, which calls through a capsule named by the C signature."""

    def call(*arguments):
        try:
            return function(*arguments)
        except BaseException:  # which a C caller could not be told of
            traceback.print_exc()
            os._exit(9)

    setattr(module, name, function)
    capsule = module.__pyx_capi__[name]
    result, _, parameters = repr(capsule).split('"')[1][:-1].partition("(")
    kinds = [_C_TYPES[own] for own in parameters.split(", ") if own != "void" and "skip" not in own]
    callback = ctypes.PYFUNCTYPE(_C_TYPES[result.strip()], *kinds)(call)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(callback))  # CuPy calls it until the very end
    ctypes.pythonapi.PyCapsule_SetPointer(
        ctypes.py_object(capsule), ctypes.cast(callback, ctypes.c_void_p)
    )


def install():
    from cupy_backends.cuda.api import driver, runtime

    for module, functions in (runtime, _RUNTIME), (driver, _DRIVER):
        for name, function in functions.items():
            _replace(module, name, function)
