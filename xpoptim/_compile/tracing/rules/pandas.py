"""The columns of pandas, which align by their labels and skip NaN in their sums."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..recording import Recording
from ..registry import INSTANCES
from ..symbol import Symbol, apply_function, is_symbolic, unwrapped, wrapped

_SKIPPING: dict[str, Callable[..., Any]] = {"sum": np.nansum, "mean": np.nanmean}
_SKIPPING |= {"max": np.nanmax, "min": np.nanmin, "amax": np.nanmax, "amin": np.nanmin}
# These look for no method of a Series, so to them it is a plain array.
_AS_ARRAYS = set(
    """asarray array where select dot interp polyval concatenate stack column_stack vstack hstack
    diff trapezoid zeros_like ones_like empty_like full_like norm shape size ndim outer convolve
    nansum nanmean average logsumexp piecewise matmul""".split()  # noqa: SIM905
)
_ARITHMETIC = "add sub mul truediv floordiv mod pow and or lt le gt ge eq ne".split()  # noqa: SIM905


class Column:
    """A Series. The values of one that does not depend on the problem are pandas' own."""

    _applies = staticmethod(lambda *call: apply(*call))
    __array_priority__ = __pandas_priority__ = 20_000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, recording: Recording, labelled: Any, values: Any = None) -> None:
        """Take the labels of a real Series, and its values unless others are given."""
        self._recording, self._labelled = recording, labelled
        self.values = (
            Symbol(recording, labelled.to_numpy(), writeable=False) if values is None else values
        )
        self.shape, self.ndim, self.size, self.dtype = (
            self.values.shape,
            1,
            self.values.size,
            self.values.dtype,
        )

    def like(self) -> Any:
        return self._labelled

    def to_numpy(self, dtype: Any = None) -> Any:
        return self.values.astype(dtype)

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Any:
        return iter(self.values)

    def _selected(self, select: Callable[[Any], Any]) -> Any:
        places = select(type(self._labelled)(np.arange(self.size), self._labelled.index))
        if not np.ndim(places):
            return self.values[int(places)]
        return Column(
            self._recording, self._labelled.iloc[places.to_numpy()], self.values[places.to_numpy()]
        )

    def __getitem__(self, key: Any) -> Any:
        return self._selected(lambda places: places[_as_key(self._recording, key)])

    @property
    def iloc(self) -> Any:
        return _Indexer(lambda key: self._selected(lambda places: places.iloc[unwrapped(key)]))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply(self._recording, getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply(self._recording, function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _SKIPPING:
            return partial(_SKIPPING[name], self.values)
        if name in ("abs", "copy", "astype"):
            method = partial(abs, self.values) if name == "abs" else getattr(self.values, name)
            return lambda *args: Column(self._recording, self._labelled, method(*args))
        raise self._recording.refuse(f"the attribute {name} of a pandas Series")

    def __bool__(self) -> bool:
        raise ValueError("The truth value of a Series is ambiguous")


def _operator(function: Any, swapped: bool = False) -> Any:
    return lambda *pair: apply(pair[0]._recording, function, pair[::-1] if swapped else pair, {})


for _name in (*_ARITHMETIC, "neg", "abs", "invert", "matmul"):
    setattr(Column, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(Column, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), swapped=True))


class _Indexer:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __getitem__(self, key: Any) -> Any:
        return self._function(key)


def _as_key(recording: Recording, key: Any) -> Any:
    if is_symbolic(key.values if isinstance(key, Column) else key):
        raise recording.refuse("selecting from a pandas object by the parameters")
    if isinstance(key, Column):
        return type(key.like())(unwrapped(key.values), key.like().index)
    return unwrapped(key)


def plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.values if isinstance(value, Column) else value


def apply(recording: Recording, function: Any, args: Any, options: Any) -> Any:
    """Apply a function to columns. An elementwise one gives a column, if their labels agree."""
    name, columns = (
        function.__name__,
        [operand for operand in (*args, *options.values()) if isinstance(operand, Column)],
    )
    args, options = plain(tuple(args)), {key: plain(value) for key, value in options.items()}
    if name in _SKIPPING:
        return _SKIPPING[name](*args, **options)
    if name in _AS_ARRAYS and function is not operator.matmul:
        return apply_function(recording, function, args, options)
    is_elementwise = (
        name in ("__call__", "clip") or getattr(function, "__module__", "") == "_operator"
    )
    if not is_elementwise or "out" in options:
        raise recording.refuse(f"the function {name} of a pandas Series")
    if not all(column.like().index.equals(columns[0].like().index) for column in columns):
        raise recording.refuse("arithmetic on pandas Series with different labels")
    result = function(*args, **options)
    return (
        Column(recording, columns[0].like(), result)
        if np.shape(result) == columns[0].shape
        else result
    )


def _column(recording: Recording, real: Any, convert: Any = None) -> Column:
    if not isinstance(real.dtype, np.dtype) or real.dtype.kind not in "biufc":
        raise recording.refuse(f"a pandas Series of {real.dtype}")
    return Column(recording, real)


class _Table:
    """A DataFrame, for its columns."""

    def __init__(self, recording: Recording, real: Any, convert: Any = None) -> None:
        self._recording, self._real, self.shape = recording, real, real.shape

    def __len__(self) -> int:
        return len(self._real)

    def __getitem__(self, key: Any) -> Any:
        return self._wrapped(self._real[_as_key(self._recording, key)])

    def _wrapped(self, selected: Any) -> Any:
        kinds = {1: _column, 2: _Table}
        return (
            kinds[selected.ndim](self._recording, selected)
            if hasattr(selected, "iloc")
            else selected
        )

    def __getattr__(self, name: str) -> Any:
        """Return the values, an indexer, or the column of that name."""
        if name in ("values", "to_numpy"):
            values = wrapped(self._recording, self._real.to_numpy().copy())
            return values if name == "values" else lambda dtype=None: values.astype(dtype)
        if name in ("loc", "iloc"):
            return _Indexer(
                lambda key: self._wrapped(getattr(self._real, name)[_as_key(self._recording, key)])
            )
        if name.startswith("_"):
            raise AttributeError(name)
        if hasattr(type(self._real), name):
            raise self._recording.refuse(f"the attribute {name} of a pandas DataFrame")
        return self[name]


INSTANCES.update({"pandas.Series": _column, "pandas.DataFrame": _Table})
