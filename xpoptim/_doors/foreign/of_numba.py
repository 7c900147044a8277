"""A function that Numba has compiled, whose source is traced in its place."""

import inspect
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any


def is_numbas(value: Any) -> bool:
    return type(value).__module__.startswith("numba.") and _python_of(value) is not None


def _python_of(value: Any) -> Any:
    return getattr(getattr(value, "_dispatcher", value), "py_func", None)


class Jitted:
    """Real arrays go to Numba's code, so that a function which cannot be traced keeps its speed."""

    def __init__(self, compiled: Any) -> None:
        self._compiled, self._source = compiled, _source(compiled, {})
        self.__signature__ = inspect.signature(self._source)

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def _made_of(self) -> tuple[Any, ...]:
        return (self._source,)

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> Any:
        return convert(self._source)


def _source(value: Any, copies: dict[int, FunctionType]) -> Any:
    """Return a copy of the Python function, in which those of Numba's that it calls are so too."""
    if getattr(value, "__name__", None) == "prange" and value.__module__.startswith("numba."):
        return range
    if not is_numbas(value):
        return value
    if id(value) not in copies:
        function = _python_of(value)
        code, names = function.__code__, dict(function.__globals__)
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, names, function.__name__, function.__defaults__, cells)
        copy.__kwdefaults__, copies[id(value)] = function.__kwdefaults__, copy
        names |= {name: _source(names[name], copies) for name in _names_in(code) & names.keys()}
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = _source(original.cell_contents, copies)
    return copies[id(value)]


def _names_in(code: CodeType) -> set[str]:
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
