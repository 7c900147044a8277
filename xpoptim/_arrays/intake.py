"""From what callers pass to arrays of one library, device and dtype."""

from collections.abc import Mapping
from typing import Any

import array_api_compat as compat
import numpy as np
import numpy.ma  # now, as a child that is forked during a later import would wait for ever

from .backend import Array, Backend, Record
from .gathering import rows_on_host
from .numpy_backend import NumPyBackend
from .other_backends import CuPyBackend, JaxBackend, TorchBackend
from .records import leaves, map_arrays, rebuilt

# For a message, by the kind of dtype.
TIMES = {
    "m": "durations; make numbers of them, as by dividing by np.timedelta64(1, 'D')",
    "M": "dates; make numbers of them, as by (dates - dates[0]) / np.timedelta64(1, 'D')",
}


class ComplexError(TypeError, ValueError):
    """A complex value where a real one is needed. It is a ValueError too, as SciPy raises that."""

    @classmethod
    def of(cls, name: str, dtype: Any) -> "ComplexError":
        return cls(
            f"{name} is complex ({dtype}), but must be real; only the data of a fit, with its "
            "model, and the residuals of least_squares may be complex"
        )


def is_array(value: Any) -> bool:
    """Return whether `value` is an array library's. Lists, scalars and pandas objects are not."""
    return not isinstance(value, np.generic) and compat.is_array_api_obj(value)


def is_lazy(value: Any) -> bool:
    return bool(compat.is_dask_array(value))


def is_on_gpu(value: Any) -> bool:
    return _library(value) == "cupy" and is_array(value)


def _library(array: Array) -> str:
    if isinstance(array, np.ndarray):
        return "numpy"
    return type(array).__module__.partition(".")[0].replace("jaxlib", "jax")


def has_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(has_mask(item) for item in value if not isinstance(item, float | int))
    return isinstance(value, np.ma.MaskedArray) or hasattr(type(value), "unmasked")  # astropy's


def unit_of(value: Any) -> Any:
    """Return the unit of an astropy or Pint quantity, or of the first in a list; or else `None`."""
    if isinstance(value, list | tuple):
        return unit_of(value[0]) if value else None
    if hasattr(type(value), "to_value"):
        return value.unit
    return value.units if hasattr(type(value), "m_as") else None


def in_unit(name: str, value: Any, unit: Any) -> Any:
    """Return the numbers of a quantity in that unit. Anything else is returned as it is."""
    if unit_of(value) is None:
        return value
    if isinstance(value, list | tuple):
        return [in_unit(name, item, unit) for item in value]
    try:
        return value.to_value(unit) if hasattr(value, "to_value") else value.m_as(unit)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has the unit {unit_of(value)}, but needs {unit}: {error}"
        ) from None


def _host_array(name: str, value: Any) -> Array:
    """Convert a value to a NumPy array of numbers, or raise an error that names the argument."""
    if has_mask(value):
        verb = "holds" if isinstance(value, list | tuple) else "is"
        raise TypeError(
            f"{name} {verb} a masked array, and its mask would be ignored; pass a plain "
            "array, such as the result of .filled(nan)"
        )
    try:
        value = in_unit(name, value, unit_of(value))
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype == object and value is not None:  # pandas' nullable columns, fractions
            is_missing = np.frompyfunc(lambda item: type(item).__name__ == "NAType", 1, 1)
            array = np.where(np.asarray(is_missing(array), bool), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds {TIMES[array.dtype.kind]}")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but got {value!r:.60}")
    return array


def choose_backend(arrays: Mapping[str, Any]) -> Backend:
    """Return the back end of the given arguments. The first array of floats gives the dtype.

    Beside CuPy's arrays, NumPy's are copied to the device, and count for the dtype as they would
    on the host.
    """
    named = {name: value for name, value in arrays.items() if is_array(value)}
    for name, array in named.items():
        if is_lazy(array):
            raise TypeError(f"{name} is a Dask array; use the solvers of xpoptim.dask")
    if not named:
        return NumPyBackend("cpu", np.dtype(_host_dtype(arrays)))
    placed = named
    if any(map(is_on_gpu, named.values())):
        placed = {name: a for name, a in named.items() if not isinstance(a, np.ndarray)}
    first_name, first = next(iter(placed.items()))
    namespace, device = compat.array_namespace(first), compat.device(first)
    for name, array in placed.items():
        if _library(array) != _library(first):
            raise TypeError(
                f"{first_name} is a {_library(first)} array but {name} is a {_library(array)} "
                "array; all must come from one array library"
            )
        if compat.device(array) != device:
            raise ValueError(
                f"{first_name} is on device {device} but {name} is on device "
                f"{compat.device(array)}; all must be on one device"
            )
    dtype = _float_dtype(namespace, device, named)
    if isinstance(first, np.ndarray):
        return NumPyBackend(device, np.dtype(dtype).newbyteorder("="))
    kinds = {"cupy": CuPyBackend, "torch": TorchBackend, "jax": JaxBackend}
    return kinds.get(_library(first), Backend)(namespace, device, dtype)


def _host_dtype(values: Mapping[str, Any]) -> Any:
    """Return float32 if the first argument with a float dtype (a scalar, a Series) has that."""
    for value in values.values():
        dtype = getattr(value, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind == "f":
            return np.float32 if dtype.itemsize <= 4 else np.float64
    return np.float64


def _float_dtype(namespace: Any, device: Any, arrays: Mapping[str, Array]) -> Any:
    """Return the working dtype: that of the first array of floats, or the library's default."""
    for name, array in arrays.items():
        if namespace.isdtype(array.dtype, "real floating"):
            if namespace.finfo(array.dtype).bits == 16 and name not in ("x0", "p0", "u0"):
                return namespace.float32  # data may be stored in fewer digits than a solve needs
            if namespace.finfo(array.dtype).bits not in (32, 64):
                raise TypeError(f"{name} has dtype {array.dtype}; expected float32 or float64")
            return array.dtype
        if name == "y" and array.dtype == namespace.complex64:
            return namespace.float32
    return namespace.asarray(0.0, device=device).dtype


def to_backend(xp: Backend, name: str, value: Any, *, real: bool = True) -> Array:
    """Put `value` on the solve's device: in the working dtype if `real`, else in its own."""
    if isinstance(value, np.ndarray) or not is_array(value):
        follows = not isinstance(value, np.ndarray)
        value = _host_array(name, value)
        complex_valued = value.dtype.kind == "c"
        working = real or (follows and value.dtype.kind == "f")
    elif isinstance(xp, NumPyBackend) or compat.array_namespace(value) is not xp.namespace:
        raise TypeError(
            f"{name} is a {_library(value)} array, but the problem's arrays come from "
            f"{_library(xp.zeros((0,)))}; all must come from one array library"
        )
    else:
        complex_valued, working = xp.isdtype(value.dtype, "complex floating"), real
    if real and complex_valued:
        raise ComplexError.of(name, value.dtype)
    return xp.convert(value, xp.dtype if working else None)


def to_host(array: Array) -> Any:
    """Return a NumPy array, for messages, plots and bookkeeping. The engine never calls this."""
    if is_on_gpu(array) or compat.is_cupy_array(array):
        return array.get()
    if compat.is_torch_array(array):
        return array.detach().cpu().numpy()
    if is_array(array) and _library(array) == "array_api_strict":
        # Before NumPy 2.1, DLPack refuses what is read-only, as a broadcast array is.
        return np.from_dlpack(array.__array_namespace__().asarray(array, copy=True))
    return np.asarray(array)


def record_on_host(record: Record) -> Record:
    """Return a record's arrays as NumPy's, to read or write. A GPU is waited for only once."""
    arrays = leaves(record)
    if not all(map(is_on_gpu, arrays)):
        return map_arrays(lambda array: np.require(to_host(array), requirements="W"), record)
    return rebuilt(record, rows_on_host({i: (a, None) for i, a in enumerate(arrays)}).values())


def host_backend(xp: Backend) -> Backend:
    """Return NumPy's back end in the precision of another."""
    return NumPyBackend("cpu", np.dtype(f"f{xp.itemsize}"))


def host_copy(array: Array, given: Any) -> Any:
    """Return NumPy's copy of an array that was made of `given`, with no wait if that is NumPy's."""
    is_same = type(given) in (np.ndarray, list, range) and np.shape(given) == array.shape
    return np.array(given, array.dtype) if is_same else to_host(array)


def beside(x: Array, value: Any) -> Any:
    """Return NumPy's array as CuPy's if x is that; and anything else as it is."""
    if type(value) is np.ndarray and is_on_gpu(x):
        return compat.array_namespace(x).asarray(value)
    return value
