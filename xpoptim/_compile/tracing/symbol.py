"""The array that a traced function sees.

It is not an ndarray, so nothing can read values from it unnoticed. Its value is a node, or a pair
of them; or a real array, if it does not depend on the problem, on which NumPy works at once.
"""

import dis
import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..arrays.complex_pairs import Pair, chosen, on_parts
from ..arrays.graph import ArrayNode, is_basic
from ..arrays.patchwork import Patchwork, whole, written
from ..scalars import operations as ops
from .arguments import for_rule
from .recording import LARGEST_LOOP, Recording
from .registry import ALIASING, CALLING, ELEMENTWISE, RULES, full_name

_METHODS = """sum mean prod max min any all std var cumsum dot clip ravel squeeze swapaxes repeat
take copy astype diagonal round cumprod trace""".split()  # noqa: SIM905
_READING = {"item", "tolist", "argmax", "argmin", "argsort", "searchsorted"}
_ARITHMETIC = {np.add: ops.ADD, np.subtract: ops.SUB, np.multiply: ops.MUL, np.divide: ops.DIV}
_DOUBLE = np.dtype(float)
_UNSURE = object()  # in place of a view's key: NumPy may have made a copy instead
# These give arrays even where the result has no axes.
_BOXING = """asarray asanyarray array copy where select full full_like zeros_like ones_like
empty_like reshape squeeze broadcast_to""".split()  # noqa: SIM905

_POWERS = {  # as bytes of code
    bytes([step.opcode, step.arg or 0])
    for step in dis.get_instructions(compile("a **= a ** b", "", "exec"))
    if step.argrepr.startswith("**")
}


def _unary(ufunc: Any) -> Callable[..., Any]:
    return lambda self: self.__array_ufunc__(ufunc, "__call__", self)


def _binary(ufunc: Any) -> tuple[Callable[..., Any], ...]:
    """Return an operator's method, its reflection, and its form in place."""

    def forward(self: "Symbol", other: Any) -> Any:
        return apply_ufunc(self.recording, ufunc, "__call__", (self, other), {})

    def in_place(self: "Symbol", other: Any) -> Any:
        if self.selection is None and self.shape:  # a scalar is not mutable
            return self.__array_ufunc__(ufunc, "__call__", self, other, out=(self,))
        return forward(self, other)

    return (
        forward,
        lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self),
        in_place,
    )


class Unavailable:
    """A result that a trace does not have. Any use of it is refused."""

    def __init__(self, recording: Recording, what: str) -> None:
        self._recording, self._what = recording, what

    def refuse(self, *_: Any, **__: Any) -> Any:
        raise self._recording.refuse(self._what)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "stands_for":
            raise AttributeError(name)
        self.refuse()

    __len__ = __getitem__ = __iter__ = __bool__ = __array__ = __float__ = refuse
    __lt__ = __gt__ = __le__ = __ge__ = refuse


class Positions(Unavailable):
    """The places along one axis where a mask holds, which depends on the problem."""

    def __init__(self, mask: "Symbol") -> None:
        super().__init__(mask.recording, "this use of places that depend on the parameters")
        self.mask = mask


class Symbol:
    __array_priority__ = __pandas_priority__ = 10_000
    __hash__ = None  # type: ignore[assignment]
    device = "cpu"

    def __init__(
        self, recording: Recording, value: Any, dtype: Any = None, *, writeable: bool = True
    ) -> None:
        """Wrap a node, a pair or a real array. Only the last has a `dtype` of its own."""
        self.recording, self._value, self._writeable = recording, value, writeable
        self.dtype = value.dtype if dtype is None else np.dtype(dtype)
        # For `a[mask]`, whose length is unknown: the value keeps every entry, and this marks some.
        self.selection: ArrayNode | None = None
        self._base: tuple[Symbol, Callable[[Any], Any], Any] | None = None  # of a view, and its key
        self.boxed = False  # it has no axes, but in NumPy would be an array and not a scalar
        self._seen: Any = None  # the value of the base from which this one was taken
        self._epoch = recording.epoch

    @property
    def contents(self) -> Any:
        """Return the value, or a patchwork of what has been written."""
        if self.selection is not None:
            raise self.recording.refuse(
                "this use of a selection whose length depends on the parameters"
            )
        if self._base is not None and self._base[0].contents is not self._seen:
            self._seen = self._base[0].contents
            self._value = None if self._base[2] is _UNSURE else self._base[1](self._seen)
        if self._value is None:
            raise self.recording.refuse("reading an array that was changed through a reshaped view")
        return self._value

    @property
    def value(self) -> Any:
        return whole(self.contents)

    @property
    def known(self) -> bool:
        return self.selection is None and isinstance(self.contents, np.ndarray)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.contents.shape)

    ndim = property(lambda self: self.contents.ndim)
    size = property(lambda self: self.contents.size)
    T = property(lambda self: np.transpose(self))
    mT = property(lambda self: np.swapaxes(self, -1, -2))
    real = property(lambda self: RULES["numpy.real"](self.recording, self))
    imag = property(lambda self: RULES["numpy.imag"](self.recording, self))

    def view(self, function: Callable[[Any], Any], key: Any = None, dtype: Any = None) -> Any:
        """Return a view, `function` of this value as it changes. With a `key`, writes go back."""
        reader = function if type(key) is tuple else lambda contents: function(whole(contents))
        value = reader(self.contents)
        if not value.shape and not isinstance(value, ArrayNode | Pair):
            return value[()]
        view = Symbol(self.recording, value, dtype or self.dtype)
        if value.shape:
            view._base, view._seen = (self, reader, key), self.contents
        return view

    def view_or_copy(self, function: Callable[[Any], Any]) -> Any:
        """Return what NumPy would copy unless the entries lie in order, as a whole vector's do."""
        in_order = self._base is None and self.ndim < 2
        return self.view(function, None if in_order else _UNSURE)

    def assign(self, value: Any) -> None:
        """Replace every entry. `None` says that the entries are no longer known."""
        if not self._writeable:
            raise self.recording.refuse("writing to an array that the function did not create")
        if self._base is None:
            if self._epoch < self.recording.path_epoch:
                self.recording.overwritten.setdefault(id(self), (self, self._value))
            self._value = value
        elif self._base[2] not in (None, _UNSURE) and value is not None:
            self._base[0][self._base[2]] = Symbol(self.recording, value, self.dtype)
        else:
            self._base[0].assign(None)
            self._base, self._value = None, value

    def __getitem__(self, key: Any) -> Any:
        """Index as NumPy does. A mask that depends on the problem gives a selection."""
        if type(key) is int:
            return self.view(operator.itemgetter((key,)), (key,))
        if (mask := self._mask(key)) is not None:
            selected = Symbol(self.recording, lift(self.recording, self), self.dtype)
            selected.selection = mask
            return selected
        if is_symbolic(key):
            return RULES["getitem"](self.recording, self, key)
        key = unwrapped(key)
        key = key if isinstance(key, tuple) else (key,)
        if is_basic(key):
            return self.view(operator.itemgetter(key), key)
        return wrapped(self.recording, self.contents[key], self.dtype)

    def __setitem__(self, key: Any, new: Any) -> None:
        """Write as NumPy does, by replacing the value with one that has the new entries."""
        recording, mask = self.recording, self._mask(key)
        if mask is None and is_symbolic(key):
            raise recording.refuse("writing at an index that depends on the parameters")
        is_outer = self._base is None and self._epoch < recording.path_epoch and self._writeable
        if is_outer and recording.has_decided and self.dtype.kind in "fc":
            # Every path then patches the same array, and only the patches are chosen between.
            self._value = Patchwork.of(lift(recording, self) if self.known else self._value)
        if mask is None and self.known and not is_symbolic(new):
            array = self.value.copy()
            array[unwrapped(key)] = unwrapped(new)
            is_idle = not self._writeable and np.array_equal(array, self.value)
            return None if is_idle else self.assign(array)
        if self.dtype.kind not in "fc" and dtype_of(new) != self.dtype:
            raise recording.refuse(f"storing other numbers in an array of {self.dtype}")
        kind = kind_of(self.dtype)
        if mask is None:
            old = lift(recording, self) if self.known else self.contents
            return self.assign(written(old, unwrapped(key), lift(recording, new, kind)))
        values, selection = selected_values(recording, [new])
        if selection is not mask and (selection is not None or values[0].size > 1):
            raise recording.refuse(
                "assigning to a selection whose length depends on the parameters"
            )
        return self.assign(chosen(mask, as_kind(recording, values[0], kind), lift(recording, self)))

    def _mask(self, key: Any) -> ArrayNode | None:
        parts = key if type(key) is tuple and key else (key,)
        if all(isinstance(part, Positions) for part in parts) and len(parts) == self.ndim:
            key = parts[0].mask if all(part.mask is parts[0].mask for part in parts) else key
        is_mask = isinstance(key, Symbol) and not key.known and key.dtype == np.bool_
        return key.value if is_mask and key.shape == self.shape else None

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, counted(self.recording, range(len(self))))

    def __bool__(self) -> bool:
        if self.known:
            return bool(self.value)
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        return self.recording.decide(lift(self.recording, self, "b").reshape(()))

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

    def __complex__(self) -> complex:
        return complex(self._concrete("complex()"))

    def __int__(self) -> int:
        return int(self._concrete("int()"))

    def __index__(self) -> int:
        # Before 2.3, NumPy asks this of any exponent, and goes on if it fails.
        caller = sys._getframe(1)
        if caller.f_code.co_code[caller.f_lasti : caller.f_lasti + 2] in _POWERS:
            raise TypeError("an exponent need not be an integer")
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
        """Return an array's method as NumPy's function of the same name, or refuse it."""
        if name in _METHODS:
            return (
                partial(getattr(np, name), self)
                if name != "astype"
                else partial(RULES["numpy.astype"], self.recording, self)
            )
        if name.startswith("_") or not hasattr(np.ndarray, name):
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

    def conj(self) -> Any:
        return np.conjugate(self)

    conjugate = conj

    def nonzero(self) -> Any:
        return np.nonzero(self)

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


def counted(recording: Recording, items: Any) -> Iterator[Any]:
    """Yield a loop's items, and refuse it as soon as its passes are seen to be too many."""
    nodes, probed = recording.graph.nodes, 8
    for i, item in enumerate(items):
        if i == probed:
            before = len(nodes)
        elif i == 2 * probed and (len(nodes) - before) * len(items) > probed * LARGEST_LOOP:
            raise recording.refuse(f"a loop of {len(items):,} such passes")
        yield item


def is_symbolic(value: Any) -> bool:
    """Return whether a value, or anything in it, depends on the problem."""
    if isinstance(value, Symbol):
        return not value.known
    if isinstance(value, Positions):
        return True
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    return isinstance(value, list | tuple) and any(map(is_symbolic, value))


def unwrapped(value: Any) -> Any:
    """Return a value that is not symbolic, with real arrays and types for their stand-ins."""
    if isinstance(value, Symbol):
        return value._concrete("")
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrapped, value))
    return getattr(value, "__dict__", {}).get("stands_for", value)


def wrapped(recording: Recording, value: Any, dtype: Any = None) -> Any:
    if isinstance(value, ArrayNode | Pair) or (type(value) is np.ndarray and value.dtype != object):
        return Symbol(recording, value, dtype)
    if type(value) in (list, tuple):
        return type(value)(wrapped(recording, item) for item in value)
    return value


def dtype_of(value: Any) -> Any:
    if isinstance(value, list | tuple) and value:
        return np.result_type(*set(map(dtype_of, value)))
    return value.dtype if isinstance(value, Symbol) else np.asarray(value).dtype


def ndim_of(value: Any) -> int:
    return 1 + ndim_of(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def kind_of(dtype: Any) -> str:
    """Return the kind of node that holds a dtype. Integers are held as floats."""
    return dtype.kind if dtype.kind in "bc" else "f"


def as_kind(recording: Recording, values: Any, kind: Any) -> Any:
    """Convert a node or a pair to truth values ("b"), floats ("f") or a pair ("c")."""
    if kind is None or values.kind == kind:
        return values
    if kind == "c":
        return Pair(as_kind(recording, values, "f"), recording.number(0.0))
    if values.kind != "c":
        return values.graph.converted(values, kind).broadcast_to(values.shape)
    if kind == "b":
        return ~values.is_zero()
    raise recording.refuse("dropping the imaginary part of a complex number")


def lift(recording: Recording, value: Any, kind: Any = None) -> Any:
    """Return any operand as a node, or if it is complex as a pair."""
    if isinstance(value, list | tuple) and is_symbolic(value):
        kind, items, shape = kind or kind_of(dtype_of(value)), value, [len(value)]
        # Nested lists are stacked once, and not row by row, which would look like another loop.
        while all(isinstance(item, list | tuple) and len(item) == len(items[0]) for item in items):
            shape.append(len(items[0]))
            items = [entry for item in items for entry in item]
        nodes = [lift(recording, item, kind) for item in items]
        return on_parts(lambda *parts: recording.stacked(parts), *nodes).reshape(
            (*shape, *nodes[0].shape)
        )
    value = value.value if isinstance(value, Symbol) else unwrapped(value)
    if not isinstance(value, ArrayNode | Pair):
        if isinstance(value, Unavailable):
            value.refuse()
        plain = int, float, complex, np.generic, list, tuple, range
        if type(value) is not np.ndarray and not isinstance(value, plain):
            raise recording.refuse(f"arithmetic with a {type(value).__name__}")
        value = recording.captured(value)
    return as_kind(recording, value, kind)


def selected_values(recording: Recording, operands: Any) -> tuple[list[Any], ArrayNode | None]:
    """Return the operands of an elementwise operation, and the selection that they share."""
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


def _plain_operands(recording: Recording, inputs: Any) -> list[ArrayNode] | None:
    """Return the operands' nodes if all are doubles or numbers, as in the many passes of a loop."""
    nodes, has_symbol = [], False
    for operand in inputs:
        if type(operand) is Symbol and operand.selection is None and operand.dtype == _DOUBLE:
            nodes.append(operand.contents)
            has_symbol = True
            if type(nodes[-1]) is not ArrayNode:
                return None
        elif type(operand) in (float, int, np.float64):
            nodes.append(recording.number(operand))
        else:
            return None
    return nodes if has_symbol else None


def _own_rule(operands: Any) -> Any:
    """Return the rule of an operand that applies every function of itself, if there is one."""
    return next((a._applies for a in operands if hasattr(type(a), "_applies")), None)


def apply_ufunc(recording: Recording, ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    """Apply a ufunc's method by its rule, or by NumPy if nothing depends on the problem."""
    op = _ARITHMETIC.get(ufunc) if method == "__call__" and not options else None
    if op is not None and (nodes := _plain_operands(recording, inputs)):
        return Symbol(recording, recording.graph.node(op, "f", *nodes), _DOUBLE)
    if applies := _own_rule(inputs):
        return applies(recording, getattr(ufunc, method), inputs, options)
    if method == "at":
        return _implemented(recording, f"numpy.{ufunc.__name__}.at", inputs, options)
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
    elif options:
        result = RULES["ufunc with options"](recording, ufunc, out, *inputs, **options)
    else:
        result = RULES[ELEMENTWISE](recording, ufunc, *inputs)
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
    """Apply a function by its rule, or by its library if nothing depends on the problem."""
    name = full_name(function)
    if applies := _own_rule((*args, *kwargs.values())):
        return applies(recording, function, args, kwargs)
    aliasing = name in ALIASING and args and isinstance(args[0], Symbol)
    if aliasing or name in CALLING or is_symbolic((*args, *kwargs.values())):
        if name in RULES:
            args, kwargs = for_rule(recording, name, function, args, kwargs)
        return _implemented(recording, name, args, kwargs)
    result = function(*unwrapped(args), **{k: unwrapped(v) for k, v in kwargs.items()})
    return _as_views(recording, result, args[0] if args else None)


def _as_views(recording: Recording, result: Any, source: Any) -> Any:
    """Wrap a result. NumPy's views of a symbol are read-only, and useless once it has changed."""
    if type(result) in (list, tuple):
        return type(result)(_as_views(recording, item, source) for item in result)
    shares = type(result) is np.ndarray and result.ndim and not result.flags.writeable
    if shares and isinstance(source, Symbol) and result.dtype == source.dtype:
        return source.view(lambda _: result, _UNSURE)
    return wrapped(recording, result)


def _implemented(recording: Recording, name: str, args: Any, kwargs: Any) -> Any:
    """Call the rule of that name, or refuse a function that has none."""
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
