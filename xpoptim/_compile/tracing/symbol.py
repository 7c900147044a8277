"""The array that a traced function sees.

It is not an ndarray, so nothing can read values from it unnoticed. Its value is a tensor of nodes;
or a real array, if it does not depend on the problem, and then NumPy does the work at once.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..arrays import tensor
from ..arrays.tensor import Tensor
from ..functions import FUNCTIONS
from .recording import Recording
from .registry import ALIASING, ELEMENTWISE, RULES

_METHODS = """sum mean prod max min any all std var cumsum dot clip ravel squeeze swapaxes repeat
take copy astype diagonal round""".split()  # noqa: SIM905
_READING = {"item", "tolist", "argmax", "argmin", "argsort", "searchsorted", "nonzero", "imag"}
_MOST_UNROLLED = 512
_UNSURE = object()  # in place of a view's key: NumPy may have made a copy instead
# These give arrays even where the result has no axes.
_BOXING = """asarray asanyarray array copy where select full full_like zeros_like ones_like
empty_like reshape squeeze broadcast_to""".split()  # noqa: SIM905


def _unary(ufunc: Any) -> Callable[..., Any]:
    return lambda self: self.__array_ufunc__(ufunc, "__call__", self)


def _binary(ufunc: Any) -> tuple[Callable[..., Any], ...]:
    """An operator, its reflection, and its form in place."""

    def forward(self: "Symbol", other: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", self, other)

    def in_place(self: "Symbol", other: Any) -> Any:
        if self.selection is None and self.shape:  # a scalar is not mutable
            return self.__array_ufunc__(ufunc, "__call__", self, other, out=(self,))
        return forward(self, other)

    return (
        forward,
        lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self),
        in_place,
    )


class Symbol:
    __array_priority__ = __pandas_priority__ = 10_000
    __hash__ = None  # type: ignore[assignment]
    device = "cpu"

    def __init__(
        self, recording: Recording, value: Any, dtype: Any = None, *, writeable: bool = True
    ) -> None:
        self.recording, self._value, self._writeable = recording, value, writeable
        self.dtype = value.dtype if dtype is None else np.dtype(dtype)
        # For `a[mask]`, whose length is unknown: the value keeps every entry, and this marks some.
        self.selection: Tensor | None = None
        self._base: tuple[Symbol, Callable[[Any], Any], Any] | None = None  # of a view, and its key
        self.boxed = False  # it has no axes, but in NumPy would be an array and not a scalar
        self._seen: Any = None  # the value of the base from which this one was taken

    @property
    def value(self) -> Any:
        if self.selection is not None:
            raise self.recording.refuse(
                "this use of a selection whose length depends on the parameters"
            )
        if self._base is not None and self._base[0].value is not self._seen:
            self._seen = self._base[0].value
            self._value = None if self._base[2] is _UNSURE else self._base[1](self._seen)
        if self._value is None:
            raise self.recording.refuse("reading an array that was changed through a reshaped view")
        return self._value

    @property
    def known(self) -> bool:
        return self.selection is None and not isinstance(self.value, Tensor)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.value.shape)

    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    T = property(lambda self: np.transpose(self))
    mT = property(lambda self: np.swapaxes(self, -1, -2))
    real = property(lambda self: self if self.dtype.kind != "c" else np.real(self))

    def view(self, function: Callable[[Any], Any], key: Any = None) -> Any:
        """`function` of this value, now and after it changes. With a `key`, writes go back."""
        value = function(self.value)
        if not value.shape:
            return (
                Symbol(self.recording, value, self.dtype)
                if isinstance(value, Tensor)
                else value[()]
            )
        view = Symbol(self.recording, value, self.dtype)
        view._base, view._seen = (self, function, key), self.value
        return view

    def view_or_copy(self, function: Callable[[Any], Any]) -> Any:
        """For what NumPy copies unless the entries lie in order, as a whole vector's do."""
        in_order = self._base is None and self.ndim < 2
        return self.view(function, None if in_order else _UNSURE)

    def assign(self, value: Any) -> None:
        """Replace every entry. `None` says that the entries are no longer known."""
        if not self._writeable:
            raise self.recording.refuse("writing to an array that the function did not create")
        if self._base is None:
            self._value = value
        elif self._base[2] not in (None, _UNSURE) and value is not None:
            self._base[0][self._base[2]] = Symbol(self.recording, value, self.dtype)
        else:
            self._base[0].assign(None)
            self._base, self._value = None, value

    def __getitem__(self, key: Any) -> Any:
        if (mask := self._mask(key)) is not None:
            selected = Symbol(self.recording, lift(self.recording, self), self.dtype)
            selected.selection = mask
            return selected
        key = self._known_key(key)
        key = key if isinstance(key, tuple) else (key,)
        if all(isinstance(k, int | np.integer | slice | type(...) | None) for k in key):
            return self.view(operator.itemgetter(key), key)
        return wrapped(self.recording, self.value[key], self.dtype)

    def __setitem__(self, key: Any, new: Any) -> None:
        recording, mask = self.recording, self._mask(key)
        if mask is None and self.known and not is_symbolic(new):
            array = self.value.copy()
            array[self._known_key(key)] = unwrapped(new)
            return self.assign(array)
        if self.dtype.kind != "f" and dtype_of(new) != self.dtype:
            raise recording.refuse(f"storing other numbers in an array of {self.dtype}")
        old = lift(recording, self)
        if mask is None:
            return self.assign(
                _assigned(recording, old, self._known_key(key), lift(recording, new, old.kind))
            )
        values, selection = selected_values(recording, [new])
        if selection is not mask and (selection is not None or values[0].size > 1):
            raise recording.refuse(
                "assigning to a selection whose length depends on the parameters"
            )
        return self.assign(
            tensor.elementwise(recording.graph.select, mask, as_kind(values[0], old.kind), old)
        )

    def _mask(self, key: Any) -> Tensor | None:
        if (
            isinstance(key, Symbol)
            and not key.known
            and key.dtype == np.bool_
            and key.shape == self.shape
        ):
            return key.value
        return None

    def _known_key(self, key: Any) -> Any:
        if is_symbolic(key):
            raise self.recording.refuse("an index that depends on the parameters")
        return unwrapped(key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter([self[i] for i in range(len(self))])

    def __bool__(self) -> bool:
        if self.known:
            return bool(self.value)
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        return self.recording.decide(lift(self.recording, self, "b").element((0,) * self.ndim))

    def _concrete(self, what: str) -> Any:
        if not self.known:
            raise self.recording.refuse(f"{what} of a value that depends on the parameters")
        view = self.value.view()
        view.flags.writeable = False
        return view

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self._concrete("making a real array"), dtype, copy=copy)

    def __float__(self) -> float:
        return float(self._concrete("float()"))

    def __int__(self) -> int:
        return int(self._concrete("int()"))

    def __index__(self) -> int:
        return operator.index(self._concrete("making an index"))

    def __format__(self, spec: str = "") -> NoReturn:
        raise self.recording.refuse("turning an array into text")

    __str__ = __format__

    def __array_namespace__(self, api_version: Any = None) -> Any:
        return self.recording.namespace(self.recording)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(self.recording, ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply_function(self.recording, function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return (
                partial(getattr(np, name), self)
                if name != "astype"
                else partial(RULES["numpy.astype"], self.recording, self)
            )
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _READING and self.known:
            return getattr(self._concrete(name), name)
        raise self.recording.refuse(f"the array attribute {name}")

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def flatten(self, order: Any = "C") -> Any:
        return np.copy(np.ravel(self, order))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self) -> Any:
        self.recording.has_python_floats = True
        return self.value.item() if self.known else self.view(lambda value: value.reshape(()))

    __add__, __radd__, __iadd__ = _binary(np.add)
    __sub__, __rsub__, __isub__ = _binary(np.subtract)
    __mul__, __rmul__, __imul__ = _binary(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _binary(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _binary(np.floor_divide)
    __mod__, __rmod__, __imod__ = _binary(np.remainder)
    __pow__, __rpow__, __ipow__ = _binary(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _binary(np.matmul)
    __and__, __rand__, __iand__ = _binary(np.bitwise_and)
    __or__, __ror__, __ior__ = _binary(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _binary(np.bitwise_xor)
    __lt__, __le__ = _binary(np.less)[0], _binary(np.less_equal)[0]
    __gt__, __ge__ = _binary(np.greater)[0], _binary(np.greater_equal)[0]
    __eq__, __ne__ = _binary(np.equal)[0], _binary(np.not_equal)[0]
    __neg__, __pos__ = _unary(np.negative), _unary(np.positive)
    __abs__, __invert__ = _unary(np.absolute), _unary(np.invert)


def is_symbolic(value: Any) -> bool:
    """Whether a value, or anything in it, depends on the problem."""
    if isinstance(value, Symbol):
        return not value.known
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    return isinstance(value, list | tuple) and any(map(is_symbolic, value))


def unwrapped(value: Any) -> Any:
    """A value that is not symbolic, with real arrays and types in place of their stand-ins."""
    if isinstance(value, Symbol):
        return value._concrete("")
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrapped, value))
    return getattr(value, "__dict__", {}).get("stands_for", value)


def wrapped(recording: Recording, value: Any, dtype: Any = None) -> Any:
    if isinstance(value, Tensor) or (type(value) is np.ndarray and value.dtype != object):
        return Symbol(recording, value, dtype)
    if type(value) in (list, tuple):
        return type(value)(wrapped(recording, item) for item in value)
    return value


def dtype_of(value: Any) -> Any:
    if isinstance(value, list | tuple) and value:
        return np.result_type(*map(dtype_of, value))
    return value.dtype if isinstance(value, Symbol) else np.asarray(value).dtype


def as_kind(values: Tensor, kind: Any) -> Tensor:
    if kind is None or not values.size or values.kind == kind:
        return values
    return tensor.elementwise(lambda node: values.graph.converted(node, kind), values)


def lift(recording: Recording, value: Any, kind: Any = None) -> Tensor:
    """Any operand as a tensor: of truth values if it holds those, and otherwise of floats."""
    if isinstance(value, list | tuple) and is_symbolic(value):
        kind = kind or ("b" if dtype_of(value) == np.bool_ else "f")
        return tensor.stack([lift(recording, item, kind) for item in value], 0)
    value = value.value if isinstance(value, Symbol) else unwrapped(value)
    if not isinstance(value, Tensor):
        if type(value) is not np.ndarray and not isinstance(
            value, int | float | np.generic | list | tuple | range
        ):
            raise recording.refuse(f"arithmetic with a {type(value).__name__}")
        value = recording.captured(value)
    return as_kind(value, kind)


def selected_values(recording: Recording, operands: Any) -> tuple[list[Tensor], Tensor | None]:
    """The operands of an elementwise operation, and the selection that they share."""
    masks = [a.selection for a in operands if isinstance(a, Symbol) and a.selection is not None]
    values = [
        a._value if getattr(a, "selection", None) is not None else lift(recording, a)
        for a in operands
    ]
    if masks and (
        any(m is not masks[0] for m in masks) or sum(v.size > 1 for v in values) > len(masks)
    ):
        raise recording.refuse("combining a selection by the parameters with another array")
    return values, masks[0] if masks else None


def apply_ufunc(recording: Recording, ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    (out,), name = options.pop("out", (None,)), ufunc.__name__
    if not is_symbolic((*inputs, *options.values())):
        options = {key: unwrapped(value) for key, value in options.items()}
        if out is not None:
            options["out"] = np.array(unwrapped(out))
        result = wrapped(recording, getattr(ufunc, method)(*unwrapped(inputs), **options))
    elif method != "__call__":
        return _implemented(recording, f"numpy.{name}.{method}", inputs, options)
    elif f"numpy.{name}" in RULES:
        result = _implemented(recording, f"numpy.{name}", inputs, options)
    elif name in FUNCTIONS and not options:
        result = RULES[ELEMENTWISE](recording, ufunc, *inputs)
    else:
        raise recording.refuse(f"the function {name}" + " with options" * (name in FUNCTIONS))
    if out is None:
        return result
    if not isinstance(out, Symbol):
        raise recording.refuse("writing to an array that the function did not create")
    if (
        not np.can_cast(result.dtype, out.dtype, "same_kind")
        or np.broadcast_shapes(result.shape, out.shape) != out.shape
    ):
        raise TypeError(
            f"{name} cannot store {result.dtype} {result.shape} in {out.dtype} {out.shape}"
        )
    if result.shape == out.shape and result.dtype.kind == out.dtype.kind:
        out.assign(result.value.astype(out.dtype) if result.known else result.value)
    else:
        out[...] = result
    return out


def apply_function(recording: Recording, function: Any, args: Any, kwargs: Any) -> Any:
    name = f"{function.__module__}.{function.__name__}"
    aliasing = name in ALIASING and args and isinstance(args[0], Symbol)
    if aliasing or is_symbolic((*args, *kwargs.values())):
        return _implemented(recording, name, args, kwargs)
    found = function(*unwrapped(args), **{k: unwrapped(v) for k, v in kwargs.items()})
    return _as_views(recording, found, args[0] if args else None)


def _as_views(recording: Recording, found: Any, source: Any) -> Any:
    """NumPy's views of a symbol's value are read-only, and are of no use once that has changed."""
    if type(found) in (list, tuple):
        return type(found)(_as_views(recording, item, source) for item in found)
    shares = type(found) is np.ndarray and found.ndim and not found.flags.writeable
    if shares and isinstance(source, Symbol) and found.dtype == source.dtype:
        return source.view(lambda _: found, _UNSURE)
    return wrapped(recording, found)


def _implemented(recording: Recording, name: str, args: Any, kwargs: Any) -> Any:
    if name not in RULES:
        raise recording.refuse(f"the function {name}")
    result = RULES[name](recording, *args, **kwargs)
    if (
        name.removeprefix("numpy.") in _BOXING
        and isinstance(result, Symbol)
        and result.selection is None
        and not result.shape
    ):
        result = Symbol(recording, result.value, result.dtype)
        result.boxed = True
    return result


def _assigned(recording: Recording, old: Tensor, key: Any, new: Tensor) -> Tensor:
    """`old`, with `new` at `key`."""
    places = np.full(old.shape, -1)
    places[key] = np.arange(new.size).reshape(new.shape)
    hit, places = places >= 0, np.maximum(places, 0)
    if not new.lazy and (not old.lazy or (hit.sum() == 1 and old.size <= _MOST_UNROLLED)):
        nodes = Tensor.build(old.graph, old.shape, old.element, may_loop=False).nodes
        nodes[hit] = new.nodes.ravel()[places[hit]]
        return Tensor.of(old.graph, nodes)
    spread = new.reshape(-1).rearranged(lambda array: array[places], may_loop=True)
    return (
        spread
        if hit.all()
        else tensor.elementwise(old.graph.select, recording.captured(hit), spread, old)
    )
