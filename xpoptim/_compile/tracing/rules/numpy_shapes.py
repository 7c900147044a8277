"""NumPy's functions that make, convert, rearrange and join arrays."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ...arrays import graph
from ...arrays.complex_pairs import on_parts
from ..recording import Recording
from ..registry import ALIASING, INSTANCES, implements
from ..symbol import (
    Symbol,
    as_kind,
    dtype_of,
    is_symbolic,
    kind_of,
    lift,
    ndim_of,
    unwrapped,
    wrapped,
)


def as_symbol(recording: Recording, value: Any) -> Any:
    if isinstance(value, Symbol):
        return value
    if is_symbolic(value):
        return Symbol(recording, lift(recording, value), dtype_of(value))
    return Symbol(recording, np.array(unwrapped(value)))


@implements("astype")
def astype(
    recording: Recording, a: Any, dtype: Any, copy: Any = True, device: Any = None
) -> Symbol:
    a = as_symbol(recording, a)
    dtype = a.dtype if dtype is None else np.dtype(unwrapped(dtype))
    if dtype == a.dtype and not copy:
        return a
    if a.known:
        return Symbol(recording, a.value.astype(dtype))
    exact = dtype == a.dtype or dtype == np.bool_ or (a.dtype == np.bool_ and dtype.kind in "iuf")
    if not exact and not (
        dtype.kind in "fc" and np.finfo(dtype).bits >= 8 * recording.graph.dtype.itemsize
    ):
        raise recording.refuse(f"converting {a.dtype} to {dtype}")
    is_selection = a.selection is not None
    values = a._value if is_selection else a.contents if dtype == a.dtype else a.value
    converted = Symbol(recording, as_kind(recording, values, kind_of(dtype)), dtype)
    converted.selection = a.selection
    return converted


@implements("asarray", "asanyarray", "asarray_chkfinite")
def _asarray(
    recording: Recording, a: Any, dtype: Any = None, *, copy: Any = None, device: Any = None
) -> Any:
    return astype(recording, a, dtype, copy)


@implements("ascontiguousarray")
def _ascontiguousarray(recording: Recording, a: Any, dtype: Any = None) -> Any:
    a = astype(recording, a, dtype, False)
    return a.view_or_copy(lambda value: value) if a.ndim else a[None]


@implements("array")
def _array(
    recording: Recording,
    a: Any,
    dtype: Any = None,
    *,
    copy: Any = True,
    subok: bool = False,
    ndmin: int = 0,
) -> Any:
    a = astype(recording, a, dtype, copy)
    return a[(None,) * (ndmin - a.ndim)] if ndmin > a.ndim else a


@implements("copy")
def _copy(recording: Recording, a: Any) -> Any:
    return astype(recording, a, None)


@implements("full")
def _full(
    recording: Recording, shape: Any, fill_value: Any, dtype: Any = None, device: Any = None
) -> Any:
    return astype(recording, np.broadcast_to(as_symbol(recording, fill_value), shape), dtype)


@implements("full_like")
def _full_like(
    recording: Recording,
    a: Any,
    fill_value: Any,
    dtype: Any = None,
    *,
    subok: bool = True,
    shape: Any = None,
    device: Any = None,
) -> Any:
    a = as_symbol(recording, a)
    if a.selection is not None and shape is None:
        return astype(recording, np.where(a == a, fill_value, fill_value), dtype or a.dtype)
    return _full(recording, a.shape if shape is None else shape, fill_value, dtype or a.dtype)


def _filled_like(fill_value: float) -> Callable[..., Any]:
    return lambda recording, a, *args, **options: _full_like(
        recording, a, fill_value, *args, **options
    )


implements("zeros_like", "empty_like")(_filled_like(0))
implements("ones_like")(_filled_like(1))


def _part(name: str, recording: Recording, a: Any) -> Any:
    """Return the real or the imaginary part, as `name` says."""
    a = as_symbol(recording, a)
    if a.dtype.kind != "c":
        return a if name == "real" else np.zeros_like(a)
    dtype = np.finfo(a.dtype).dtype
    if a.selection is None:
        return a.view(attrgetter(name), None, dtype)
    part = Symbol(recording, getattr(a._value, name), dtype)
    part.selection = a.selection
    return part


implements("real")(partial(_part, "real"))
implements("imag")(partial(_part, "imag"))
implements("iscomplexobj")(lambda recording, a: dtype_of(a).kind == "c")
implements("isrealobj")(lambda recording, a: dtype_of(a).kind != "c")
implements("shape")(lambda recording, a: as_symbol(recording, a).shape)
implements("ndim")(lambda recording, a: as_symbol(recording, a).ndim)
implements("size")(lambda recording, a, axis=None: np.size(np.broadcast_to(0, np.shape(a)), axis))
implements("result_type")(
    lambda recording, *a: np.result_type(*(getattr(b, "dtype", b) for b in a))
)
implements("isscalar")(lambda recording, a: isinstance(a, Symbol) and not (a.shape or a.boxed))


@implements("reshape")
def _reshape(recording: Recording, a: Any, shape: Any, order: str = "C", copy: Any = None) -> Any:
    if order == "F":
        return _reshape(recording, as_symbol(recording, a).T, tuple(np.atleast_1d(shape)[::-1])).T
    if order != "C":
        raise recording.refuse(f"order={order!r}")
    return as_symbol(recording, a).view_or_copy(lambda value: value.reshape(unwrapped(shape)))


implements("ravel")(lambda recording, a, order="C": _reshape(recording, a, -1, order))


def _rearranging(
    function: Any, is_view: bool, recording: Recording, a: Any, *args: Any, **kwargs: Any
) -> Any:
    """Apply a NumPy function that only selects, repeats or reorders entries."""
    if is_symbolic((*args, *kwargs.values())):
        raise recording.refuse(
            f"numpy.{function.__name__} by an amount that depends on the parameters"
        )

    def on_array(array: Any) -> Any:
        return function(array, *unwrapped(args), **{k: unwrapped(v) for k, v in kwargs.items()})

    def on_value(value: Any) -> Any:
        return on_array(value) if isinstance(value, np.ndarray) else value.rearranged(on_array)

    a = as_symbol(recording, a)
    if is_view and a.shape:
        return a.view(on_value)
    return wrapped(recording, on_value(a.value), a.dtype)


_VIEWS = """transpose matrix_transpose swapaxes moveaxis flip flipud fliplr squeeze expand_dims
broadcast_to diagonal atleast_1d atleast_2d""".split()  # noqa: SIM905
for _name in (*_VIEWS, "roll", "repeat", "tile", "take", "delete", "rot90"):
    implements(_name)(partial(_rearranging, getattr(np, _name), _name in _VIEWS))
for _name in "fftshift", "ifftshift":
    implements(f"fft.{_name}")(partial(_rearranging, getattr(np.fft, _name), False))
ALIASING.update(f"numpy.{name}" for name in (*_VIEWS, "reshape", "ravel", "asarray", "asanyarray"))
ALIASING.update(f"numpy.{name}" for name in ("ascontiguousarray", "split", "array_split"))


def _joined(join: Callable[..., Any], recording: Recording, arrays: Any, axis: Any = 0) -> Symbol:
    arrays = list(arrays)
    if axis is None:
        arrays, axis = [np.ravel(as_symbol(recording, a)) for a in arrays], 0
    dtype = dtype_of(arrays)
    if join is graph.concatenate and all(getattr(a, "selection", None) is not None for a in arrays):
        return _rejoined(recording, arrays, dtype)
    parts = [lift(recording, a, kind_of(dtype)) for a in arrays]
    return Symbol(recording, on_parts(lambda *pieces: join(pieces, axis), *parts), dtype)


def _rejoined(recording: Recording, pieces: list[Any], dtype: Any) -> Symbol:
    """Join selections from one vector. They must divide it among them in order, or all is NaN."""
    masks = [Symbol(recording, piece.selection, bool) for piece in pieces]
    if any(mask.shape != masks[0].shape or mask.ndim != 1 for mask in masks):
        raise recording.refuse("joining selections whose lengths depend on the parameters")
    owners = np.select(masks, range(len(masks)), np.nan)
    is_whole = np.all(sum(1.0 * mask for mask in masks) == 1) & np.all(np.diff(owners) >= 0)
    values = np.select(masks, [Symbol(recording, piece._value, piece.dtype) for piece in pieces])
    return astype(recording, np.where(is_whole, values, np.nan), dtype)


concatenate = implements("concatenate")(partial(_joined, graph.concatenate))
stack = implements("stack")(partial(_joined, graph.stack))
implements("append")(
    lambda recording, a, values, axis=None: concatenate(
        recording, (a, values), axis if getattr(a, "selection", None) is None else 0
    )
)


@implements("hstack")
def _hstack(recording: Recording, arrays: Any) -> Any:
    if all(getattr(a, "selection", None) is not None for a in arrays):
        return concatenate(recording, arrays)
    arrays = [np.atleast_1d(as_symbol(recording, a)) for a in arrays]
    return concatenate(recording, arrays, min(1, arrays[0].ndim - 1))


@implements("vstack")
def _vstack(recording: Recording, arrays: Any) -> Any:
    return concatenate(recording, [np.atleast_2d(as_symbol(recording, a)) for a in arrays])


@implements("column_stack")
def _column_stack(recording: Recording, arrays: Any) -> Any:
    arrays = [as_symbol(recording, a) for a in arrays]
    return concatenate(recording, [a if a.ndim > 1 else np.atleast_2d(a).T for a in arrays], 1)


@implements("unstack")
def _unstack(recording: Recording, a: Any, *, axis: int = 0) -> Any:
    return tuple(np.moveaxis(a, axis, 0))


def _splitting(function: Any, recording: Recording, a: Any, sections: Any, axis: int = 0) -> Any:
    a = as_symbol(recording, a)
    ends = np.cumsum(
        [len(part) for part in function(np.arange(a.shape[axis]), unwrapped(sections))]
    )
    before = (slice(None),) * (axis % a.ndim)
    return [a[(*before, slice(low, high))] for low, high in zip([0, *ends], ends, strict=False)]


implements("split")(partial(_splitting, np.split))
implements("array_split")(partial(_splitting, np.array_split))


@implements("broadcast_arrays")
def _broadcast_arrays(recording: Recording, *arrays: Any) -> Any:
    symbols = [as_symbol(recording, a) for a in arrays]
    shape = np.broadcast_shapes(*(a.shape for a in symbols))
    return tuple(np.broadcast_to(a, shape) for a in symbols)


@implements("meshgrid")
def _meshgrid(recording: Recording, *vectors: Any, indexing: str = "xy") -> Any:
    flat = [np.ravel(as_symbol(recording, vector)) for vector in vectors]
    places = np.meshgrid(*(np.arange(vector.size) for vector in flat), indexing=indexing)  # type: ignore[call-overload]
    return tuple(vector[at] for vector, at in zip(flat, places, strict=True))


@implements("pad")
def pad(
    recording: Recording,
    array: Any,
    pad_width: Any,
    mode: str = "constant",
    *,
    constant_values: Any = 0,
) -> Any:
    array, widths = as_symbol(recording, array), unwrapped(pad_width)
    if mode in ("edge", "reflect", "symmetric", "wrap"):
        return _rearranging(np.pad, False, recording, array, widths, mode)
    if mode != "constant":
        raise recording.refuse(f"numpy.pad with mode={mode!r}")
    values = np.broadcast_to(astype(recording, constant_values, array.dtype), (array.ndim, 2))
    for axis, pair in enumerate(np.broadcast_to(widths, (array.ndim, 2)).tolist()):
        shapes = [(*array.shape[:axis], n, *array.shape[axis + 1 :]) for n in pair]
        before, after = (np.broadcast_to(values[axis, i], shapes[i]) for i in (0, 1))
        array = concatenate(recording, [before, array, after], axis)
    return array


@implements("insert")
def _insert(recording: Recording, array: Any, place: Any, values: Any, axis: Any = None) -> Any:
    array = as_symbol(recording, array)
    values = astype(recording, values, array.dtype)
    numbers = np.arange(array.size + values.size)
    old, new = (
        numbers[: array.size].reshape(array.shape),
        numbers[array.size :].reshape(values.shape),
    )
    return concatenate(recording, [array, values], None)[
        np.insert(old, unwrapped(place), new, axis)
    ]


def _zeros_where_absent(
    function: Any, recording: Recording, a: Any, *args: Any, **options: Any
) -> Any:
    """Apply a NumPy function that places some entries among zeros."""
    a = as_symbol(recording, a)
    places = function(np.arange(1, a.size + 1).reshape(a.shape), *args, **options)
    return concatenate(recording, [np.zeros(1, a.dtype), a], None)[places]


for _name in "diag", "tril", "triu":
    implements(_name)(partial(_zeros_where_absent, getattr(np, _name)))


class _Concatenator:
    """`np.r_` or `np.c_`, without their strings and ranges."""

    def __init__(self, recording: Recording, real: Any, convert: Any) -> None:
        self._recording, self._real = recording, real

    def __getitem__(self, key: Any) -> Any:
        if not is_symbolic(key):
            return wrapped(self._recording, self._real[unwrapped(key)])
        join = _hstack if self._real is np.r_ and all(ndim_of(a) < 2 for a in key) else None
        join = _column_stack if self._real is np.c_ else join
        if join is None or type(key) is not tuple or any(isinstance(a, str | slice) for a in key):
            raise self._recording.refuse("this use of numpy.r_ or numpy.c_")
        return join(self._recording, key)


INSTANCES.update(
    dict.fromkeys(
        ("numpy.RClass", "numpy.CClass", "numpy.MGridClass", "numpy.OGridClass"), _Concatenator
    )
)
