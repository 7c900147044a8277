"""cuBLAS, cuSPARSE, Thrust's sorts and cuSOLVER, by NumPy on the simulated device's memory."""

import contextlib
import ctypes
import math
import sys
from functools import partial, wraps
from types import ModuleType

import numpy as np

from . import driver

_DTYPES = {"s": "f4", "d": "f8", "c": "c8", "z": "c16"}
_BY_NUMBER = {0: "f4", 1: "f8", 4: "c8", 5: "c16"}  # CUDA's
_SOLVERS = ("solve", "eigh", "eigvalsh", "cholesky", "slogdet", "inv", "svd", "qr")


def _at(address, count, dtype):
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)


def _matrices(dtype, count, shape, is_transposed, address, lead, stride=0):
    """Column-major, as in BLAS."""
    assert lead >= max(1, shape[bool(is_transposed)])
    steps = np.array([stride, lead, 1] if is_transposed else [stride, 1, lead])
    return np.lib.stride_tricks.as_strided(
        _at(address, 1, dtype), (count, *shape), steps * np.dtype(dtype).itemsize
    )


def _multiply(dtype, form, a, b, c, count=1):
    """Each matrix is its address, its leading dimension and any stride. CuPy scales none."""
    turns_a, turns_b, m, n, k = form
    left, right = (
        _matrices(dtype, count, (m, k), turns_a, *a),
        _matrices(dtype, count, (k, n), turns_b, *b),
    )
    driver.COUNTS["operations"] += 1
    with np.errstate(all="ignore"):
        _matrices(dtype, count, (m, n), False, *c)[...] = left @ right


# These pick from the arguments of cuBLAS's functions, after the handle.


def _gemm(dtype, _, *a):
    _multiply(dtype, a[:5], a[6:8], a[8:10], a[11:13])


def _gemm_strided(dtype, _, *a):
    _multiply(dtype, a[:5], a[6:9], a[9:12], a[13:16], a[16])


def _gemm_batched(dtype, _, *a):
    for x, y, z in zip(*(_at(a[i], a[13], "u8").tolist() for i in (6, 8, 11)), strict=True):
        _multiply(dtype, a[:5], (x, a[7]), (y, a[9]), (z, a[12]))


def _gemm_ex(_, *a):
    _multiply(_BY_NUMBER[a[7]], a[:5], (a[6], a[8]), (a[9], a[11]), (a[13], a[15]))


def _gemm_strided_ex(_, *a):
    _multiply(
        _BY_NUMBER[a[7]], a[:5], (a[6], *a[8:10]), (a[10], *a[12:14]), (a[15], *a[17:19]), a[19]
    )


def _geam(dtype, _, *a):
    """CuPy uses it only to transpose."""
    driver.COUNTS["operations"] += 1
    _matrices(dtype, 1, a[2:4], False, *a[10:12])[...] = _matrices(dtype, 1, a[2:4], a[0], *a[5:7])


class _Cublas(ModuleType):
    def __getattr__(self, name):
        if name.startswith("CUBLAS_"):
            return {"CUBLAS_OP_T": 1, "CUBLAS_OP_C": 2}.get(name, 0)
        raise AttributeError(name)


def _cublas():
    module = _Cublas("cupy_backends.cuda.libs.cublas")
    constants = {"create": 1, "getMathMode": 0, "getVersion": 130000}
    for name in (*constants, "destroy", "setStream", "setMathMode"):
        setattr(module, name, lambda *_, name=name: constants.get(name))
    module.gemmEx, module.gemmStridedBatchedEx = _gemm_ex, _gemm_strided_ex
    typed = {
        "gemm": _gemm,
        "gemmStridedBatched": _gemm_strided,
        "gemmBatched": _gemm_batched,
        "geam": _geam,
    }
    for letter, dtype in _DTYPES.items():
        for name, function in typed.items():
            setattr(module, letter + name, partial(function, dtype))
    return module


def _cusparse():
    """Enough for CuPy to hold a sparse matrix, which is all that we ask of it."""
    module = ModuleType("cupy_backends.cuda.libs.cusparse")
    module.createMatDescr, module.destroyMatDescr = lambda: 1, lambda _: None
    return module


def _sort(dtype, data, _, shape, *__):
    _at(data, math.prod(shape), dtype).reshape(shape).sort(-1)


def _argsort(dtype, order, data, _, shape, *__):
    values = _at(data, math.prod(shape), dtype).reshape(shape)
    _at(order, values.size, "i8").reshape(shape)[...] = values.argsort(-1, kind="stable")


def _on_the_host(cupy, name):
    """As CuPy's, it does not raise for a bad member of a stack."""
    function = getattr(np.linalg, name)

    @wraps(getattr(cupy.linalg, name))
    def call(*arrays, **options):
        arrays = [cupy.ascontiguousarray(own) for own in arrays]
        views = [_at(a.data.ptr, a.size, a.dtype).reshape(a.shape) for a in arrays]
        if name == "solve" and views[1].ndim > 1:
            assert views[0].shape[:-1] == views[1].shape[:-1], "CuPy does not broadcast"
        driver.COUNTS["operations"] += 1
        with np.errstate(all="ignore"):
            try:
                found = function(*views, **options)
            except np.linalg.LinAlgError:
                found = np.full_like(views[-1], np.nan)
                for i in np.ndindex(views[0].shape[:-2]):
                    with contextlib.suppress(np.linalg.LinAlgError):
                        found[i] = function(*[own[i] for own in views])
        return tuple(map(cupy.asarray, found)) if isinstance(found, tuple) else cupy.asarray(found)

    return call


def install():
    from cupy_backends.cuda import libs

    libs.cublas, libs.cusparse = _cublas(), _cusparse()
    sys.modules.update({module.__name__: module for module in (libs.cublas, libs.cusparse)})
    import cupy
    from cupy.cuda import thrust

    thrust.sort, thrust.argsort = _sort, _argsort
    for name in _SOLVERS:
        setattr(cupy.linalg, name, _on_the_host(cupy, name))
