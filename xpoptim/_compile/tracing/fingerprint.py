"""Telling that a function would be traced just as it was before, so that it need not be.

A value's *outline* is its code and structure, with the numbers in it set apart. Two calls with
equal outlines and equal numbers are the same call, as far as a pure function can tell.
"""

import dis
import sys
from collections.abc import Hashable, Mapping
from functools import lru_cache, partial
from itertools import pairwise
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from . import stand_ins
from .joining import nested
from .registry import rule_for_instance
from .sandbox import PLAIN, reach_of

_LARGEST_ARRAY = 2**16  # bytes; beyond this, tracing is no great part of a solve
_DEEPEST = 12  # empirical: it ends a cycle, such as a recursive function, and allows a few helpers
_LONGEST = 2000  # entries of a form, which take about as long to gather as a trace does
_SCALARS = {float, int, np.float64, np.int64}
_GROWING = {"append", "extend"}
_SPECIAL = ("__getattr__", "__array__", "__get__", "__slots__", "_in_sandbox")
_SETTINGS = {type(None), bool, str}


class Outline(NamedTuple):
    form: tuple[Any, ...]
    numbers: list[Any]  # scalars and arrays, whose types are in the form
    is_whole: bool  # nothing that the code can reach could change unseen


def outline(value: Any, *, of_data: bool = False) -> Outline:
    """Return the outline of a value, and of all that its functions can reach.

    An object is seen only through the code that reads it, so one `of_data` is not seen at all.
    """
    walk = _Walk()
    walk.run(value)
    return Outline(tuple(walk.form), walk.numbers, walk.is_whole and not (of_data and walk.objects))


def frozen(number: Any) -> Hashable:
    """Return what is equal for two of an outline's numbers only if they are the same."""
    if type(number) is np.ndarray:
        return number.shape, number.tobytes()
    return number if number and number == number else repr(number)  # as for -0.0 and NaN


def is_large(number: Any) -> bool:
    return type(number) is np.ndarray and number.nbytes > _LARGEST_ARRAY


def fingerprint(value: Any) -> Hashable | None:
    """Return a key of the code and all that it can reach, or `None` if any might change unseen.

    This says nothing of what impure code reads, as by `eval` or from a file.
    """
    form, numbers, is_whole = outline(value)
    return (form, *map(frozen, numbers)) if is_whole and not any(map(is_large, numbers)) else None


def with_numbers(value: Any, others: Mapping[int, Any]) -> Any:
    """Return a copy of a value with others in some places of its outline's numbers."""
    return _Copy(others).run(value)


class _Instance(NamedTuple):
    real: Any
    twin: Any  # in a copy
    named: set[str]  # the attributes that have been added


class _Walk:
    def __init__(self) -> None:
        self.form: list[Any] = []
        self.numbers: list[Any] = []
        self.is_whole = True
        self._names = {"__call__"}  # of the attributes that any of the code reads
        self.objects: dict[int, _Instance] = {}

    def run(self, value: Any) -> Any:
        """Add a value, and then those attributes of the objects in it that some code names."""
        added, is_growing = self.add(value, 0), bool(self.objects)
        while is_growing and self.is_whole:
            is_growing = False
            for instance in list(self.objects.values()):
                for name in sorted(self._names - instance.named):
                    is_growing = True
                    self._add_attribute(instance, name)
        return added

    def _add_attribute(self, instance: "_Instance", name: str) -> None:
        instance.named.add(name)
        on_class = [vars(c)[name] for c in type(instance.real).__mro__ if name in vars(c)][:1]
        own = [vars(instance.real)[name]] if name in vars(instance.real) else []
        for value, owner in zip((on_class, own), (type(instance.twin), instance.twin), strict=True):
            if value and self.is_whole:
                self.form.append(name)
                self.held(owner, name, self.add(value[0], _DEEPEST // 2))

    def twin_of(self, value: Any) -> Any:
        return None

    def held(self, owner: Any, name: str, value: Any) -> None:
        pass

    def add(self, value: Any, depth: int) -> Any:
        """Add one value to the outline."""
        kind, form = type(value), self.form
        if kind in _SETTINGS:
            form.append(value)
        elif kind in _SCALARS:
            form.append(kind)
            return self.number(value)
        elif (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
            form += kind, value.dtype.str, value.ndim
            return self.number(value)
        elif kind is np.ufunc or (kind is ModuleType and stand_ins.is_known(value.__name__)):
            form.append(value)
        elif depth <= _DEEPEST and (parts := self._parts(value, kind)) is not None:
            form += kind, len(parts)
            if len(form) + len(parts) <= _LONGEST:
                return self.joined(value, [self.add(part, depth + 1) for part in parts])
            self.is_whole = False
        elif _is_instance(value, kind):
            if id(value) not in self.objects:
                self.objects[id(value)] = _Instance(value, self.twin_of(value), set())
            form += kind, list(self.objects).index(id(value)), *vars(value)
            return self.objects[id(value)].twin
        else:
            self._add_opaque(value, kind)
        return value

    def number(self, value: Any) -> Any:
        self.numbers.append(value)

    def joined(self, value: Any, parts: list[Any]) -> Any:
        return value

    def _parts(self, value: Any, kind: type) -> Any:
        """Return what a value is made of, and add the names of those; or else `None`."""
        if kind is tuple or kind is list:
            return value
        if kind is FunctionType:
            return None if stand_ins.is_library(value) else self._reached(value)
        if kind is dict and _SETTINGS.issuperset(map(type, value)):
            self.form.append(tuple(value))
            return list(value.values())
        if kind is partial:
            return value.func, value.args, value.keywords
        if kind is MethodType:
            return value.__func__, value.__self__
        if kind is property:
            return (value.fget,)
        return value._made_of() if hasattr(kind, "_made_of") else None

    def _reached(self, function: FunctionType) -> list[Any] | None:
        """List a function's globals and closure, and then any defaults and attributes."""
        reach, names = reach_of(function.__code__), function.__globals__
        if reach.effects or (attributes := _attributes_read(function.__code__)) is None:
            return None
        self._names |= attributes
        used = [name for name in reach.globals if name in names]
        try:
            parts = [names[name] for name in used]
            parts += [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a cell is still empty
            return None
        self.form += function.__code__, *used
        others = function.__defaults__, function.__kwdefaults__, vars(function)
        return [*parts, others] if any(others) else parts

    def _add_opaque(self, value: Any, kind: type) -> None:
        """Add a value whose parts are not looked at. Of one that may change, add only its code."""
        if kind in PLAIN:
            self.form += kind, repr(value)
        elif stand_ins.is_listed(value) or _is_distribution(value):
            self.form.append(value)
        else:
            self.is_whole = False
            self.form.append(value.__code__ if kind is FunctionType else kind)


@lru_cache(maxsize=256)
def _attributes_read(code: CodeType) -> frozenset[str] | None:
    """Return the names that code may read of objects; or `None` if it lengthens another's list."""
    for part in nested(code):
        for owner, method in pairwise(dis.get_instructions(part)):
            is_free = owner.opname == "LOAD_DEREF" and owner.argval in code.co_freevars
            is_outer = is_free or owner.opname in ("LOAD_GLOBAL", "LOAD_ATTR")
            is_method = method.opname in ("LOAD_ATTR", "LOAD_METHOD") and method.argval in _GROWING
            if is_outer and is_method and owner.argval not in ("np", "numpy"):
                return None
    return frozenset(name for part in nested(code) for name in part.co_names)


def _is_instance(value: Any, kind: Any) -> bool:
    """Tell whether a value is one of the user's objects, which holds nothing but its attributes."""
    if kind is SimpleNamespace:
        return True
    if kind.__module__.startswith("xpoptim."):  # our own code may read any of it
        return False
    if not hasattr(value, "__dict__") or stand_ins.is_library(value) or rule_for_instance(value):
        return False
    is_special = any(hasattr(kind, name) for name in _SPECIAL)
    is_ordinary = all(base.__module__ != "builtins" for base in kind.__mro__[:-1])
    return is_ordinary and not is_special and kind.__getattribute__ is object.__getattribute__


def _is_distribution(value: Any) -> bool:
    """Tell whether a value is one of the distributions that `scipy.stats` defines."""
    if not type(value).__module__.startswith("scipy.stats"):
        return False
    return getattr(sys.modules["scipy.stats"], str(getattr(value, "name", "")), None) is value


class _Copy(_Walk):
    """A walk that gives back each value, with some of its numbers replaced."""

    def __init__(self, others: Mapping[int, Any]) -> None:
        super().__init__()
        self._others = others

    def number(self, value: Any) -> Any:
        super().number(value)
        return self._others.get(len(self.numbers) - 1, value)

    def twin_of(self, value: Any) -> Any:
        return type(type(value).__name__, (), {})()

    def held(self, owner: Any, name: str, value: Any) -> None:
        setattr(owner, name, value)

    def joined(self, value: Any, parts: list[Any]) -> Any:
        kind = type(value)
        if kind is MethodType or kind is property:
            return kind(*parts)
        if kind is FunctionType:
            return _function_of(value, parts)
        if kind is dict:
            return dict(zip(value, parts, strict=True))
        if kind is partial:
            return partial(parts[0], *parts[1], **parts[2])
        if kind in (tuple, list):
            return kind(parts)
        raise TypeError(f"a {kind.__name__} cannot be made of other parts")


def _function_of(function: FunctionType, parts: list[Any]) -> FunctionType:
    """Return a function with the same code, that reaches these parts as `_reached` lists them."""
    code, rest = function.__code__, iter(parts)
    used = [name for name in reach_of(code).globals if name in function.__globals__]
    names = {name: next(rest) for name in used}
    cells = tuple(CellType(next(rest)) for _ in code.co_freevars)
    twin = FunctionType(code, names | {"__name__": function.__module__}, None, None, cells)
    twin.__defaults__, twin.__kwdefaults__, attributes = next(rest, (None, None, {}))
    vars(twin).update(attributes)
    return twin
