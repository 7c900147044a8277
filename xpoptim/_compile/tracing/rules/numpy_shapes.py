"""NumPy's functions that make, convert, rearrange and join arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays import tensor
from ...arrays.tensor import Tensor
from ..recording import Recording
from ..registry import ALIASING, implements
from ..symbol import (
    Symbol,
    as_kind,
    dtype_of,
    is_symbolic,
    lift,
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
    if not exact and not (dtype.kind == "f" and dtype.itemsize >= recording.graph.dtype.itemsize):
        raise recording.refuse(f"converting {a.dtype} to {dtype}")
    return Symbol(recording, as_kind(a.value, "b" if dtype == np.bool_ else "f"), dtype)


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
    recording: Recording, a: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0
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
    shape: Any = None,
    device: Any = None,
) -> Any:
    a = as_symbol(recording, a)
    return _full(recording, a.shape if shape is None else shape, fill_value, dtype or a.dtype)


def _filled_like(fill_value: float) -> Callable[..., Any]:
    return lambda recording, a, *args, **options: _full_like(
        recording, a, fill_value, *args, **options
    )


implements("zeros_like", "empty_like")(_filled_like(0))
implements("ones_like")(_filled_like(1))
implements("real")(lambda recording, a: as_symbol(recording, a))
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
    if is_symbolic((*args, *kwargs.values())):
        raise recording.refuse(
            f"numpy.{function.__name__} by an amount that depends on the parameters"
        )

    def on_array(array: Any) -> Any:
        return function(array, *unwrapped(args), **{k: unwrapped(v) for k, v in kwargs.items()})

    def on_value(value: Any) -> Any:
        return (
            value.rearranged(on_array, may_loop=True)
            if isinstance(value, Tensor)
            else on_array(value)
        )

    a = as_symbol(recording, a)
    if is_view and a.shape:
        return a.view(on_value)
    return wrapped(recording, on_value(a.value), a.dtype)


_VIEWS = """transpose matrix_transpose swapaxes moveaxis flip flipud fliplr squeeze expand_dims
broadcast_to diagonal atleast_1d atleast_2d""".split()  # noqa: SIM905
for _name in (*_VIEWS, "roll", "repeat", "tile", "take", "delete"):
    implements(_name)(partial(_rearranging, getattr(np, _name), _name in _VIEWS))
ALIASING.update(f"numpy.{name}" for name in (*_VIEWS, "reshape", "ravel", "asarray", "asanyarray"))
ALIASING.update(f"numpy.{name}" for name in ("ascontiguousarray", "split", "array_split"))


def _joined(
    join: Callable[..., Tensor], recording: Recording, arrays: Any, axis: Any = 0
) -> Symbol:
    arrays = list(arrays)
    if axis is None:
        arrays, axis = [np.ravel(as_symbol(recording, a)) for a in arrays], 0
    dtype = dtype_of(arrays)
    parts = [lift(recording, a, "b" if dtype == np.bool_ else "f") for a in arrays]
    return Symbol(recording, join(parts, axis), dtype)


concatenate = implements("concatenate")(partial(_joined, tensor.concatenate))
stack = implements("stack")(partial(_joined, tensor.stack))
implements("append")(
    lambda recording, a, values, axis=None: concatenate(recording, (a, values), axis)
)


@implements("hstack")
def _hstack(recording: Recording, arrays: Any) -> Any:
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
