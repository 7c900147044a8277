"""A copy of a function, and of all that it can reach, in which libraries have stand-ins.

No module and none of the user's globals are changed. If `strict`, making the copy is also the test
of purity: it fails at anything that is not known to be harmless, before any of the code has run.
What the function did not create is read-only in the copy, so a write that was missed fails too.
"""

import builtins
import contextlib
import copy
import dis
import importlib
from functools import lru_cache, partial
from types import (
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays import is_on_gpu
from . import stand_ins
from .joining import HOOK, joined, joined_map, nested, with_joins
from .recording import Recording
from .registry import rule_for_instance
from .stand_ins import ImpureError, Module
from .symbol import Symbol

PLAIN = (
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    type(None),
    type(...),
    np.generic,
    np.dtype,
)
_EFFECTS = {
    "STORE_GLOBAL",
    "DELETE_GLOBAL",
    "STORE_ATTR",
    "DELETE_ATTR",
    "DELETE_SUBSCR",
    "LOAD_BUILD_CLASS",
}
_MUTATORS = set("append extend insert pop remove clear update add setdefault sort reverse".split())  # noqa: SIM905
_MOST_OBJECTS = 5000


class HandlerError(ImpureError):
    """A function has no effects, but it catches exceptions."""


class _Reach(NamedTuple):
    """What some code, and the code nested in it, can touch."""

    globals: frozenset[str]
    paths: frozenset[tuple[str, ...]]  # a name, and the attributes that are taken of it in turn
    attributes: frozenset[str]
    has_effects: bool
    only_catches: bool  # its only effect is to handle an exception


@lru_cache(maxsize=256)
def reach_of(code: CodeType) -> _Reach:
    names, paths, attributes, has_effects = set(), set(), set(), False
    handles = False
    for part in nested(code):
        path: tuple[str, ...] = ()
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
            op, name = step.opname, step.argval
            if op in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.add(name)
                path = path and (*path, name)
            else:
                path = (name,) if op in ("LOAD_GLOBAL", "LOAD_DEREF") else ()
            paths.add(path)
            if op == "LOAD_GLOBAL":
                names.add(name)
            # A kernel raises nothing, so a handler for an error would be skipped in silence.
            handles |= op == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START"
            rebinds = op in ("STORE_DEREF", "DELETE_DEREF") and name in code.co_freevars
            imports = op == "IMPORT_NAME" and not stand_ins.is_known(name)
            has_effects |= op in _EFFECTS or rebinds or imports
    has_effects |= any(
        name.startswith("__") and name != "__array_namespace__" for name in attributes
    )
    effects = has_effects or handles, handles and not has_effects
    return _Reach(frozenset(names), frozenset(paths - {()}), frozenset(attributes), *effects)


def _refuse_write(*_: Any) -> NoReturn:
    raise ImpureError("a write")


class _List(list[Any]):
    """A list that cannot be changed."""


for _name in (*_MUTATORS, "__setitem__", "__delitem__", "__iadd__", "__imul__"):
    setattr(_List, _name, _refuse_write)


class _Object:
    """An instance of one of the user's classes, read through `convert`."""

    def __init__(self, real: Any, sandbox: "Sandbox") -> None:
        self.__dict__["_own"] = real, sandbox

    def __getattr__(self, name: str) -> Any:
        real, sandbox = self._own
        found = getattr(type(real), name, None)
        if isinstance(found, property):
            return sandbox.convert(found.fget)(self)
        if (
            name in getattr(real, "__dict__", ())
            or not hasattr(found, "__get__")
            or isinstance(found, FunctionType)
            or type(found).__name__ == "member_descriptor"
        ):
            return sandbox.convert(getattr(real, name))
        raise ImpureError(name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__getattr__("__call__")(*args, **kwargs)

    __setattr__ = __bool__ = __eq__ = _refuse_write  # which the real object might define
    __hash__ = object.__hash__


class Sandbox:
    def __init__(self, recording: Recording, *, strict: bool, joins: bool) -> None:
        """If it `joins`, the branches in each pass of a loop meet again at its end."""
        self._recording, self._strict, self._joins = recording, strict, joins
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._builtins = stand_ins.builtins_for(recording) | {"__import__": self._import}
        self._builtins[HOOK] = partial(joined, recording)
        if joins:
            self._builtins["map"] = partial(joined_map, recording)

    def convert(self, value: Any) -> Any:
        if isinstance(value, PLAIN):
            return value
        if id(value) not in self._copies:
            if len(self._copies) > _MOST_OBJECTS:
                return self._unknown(value)
            self._copies[id(value)] = value, value  # until there is a copy, for cycles
            self._copies[id(value)] = value, self._copy(value)
        return self._copies[id(value)][1]

    def _unknown(self, value: Any) -> Any:
        if self._strict:
            raise ImpureError(type(value).__name__)
        return value

    def _copy(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype != object:
            return self._array(value) if value.ndim else value[()]
        if is_on_gpu(value):
            return self._array(value)
        if hasattr(type(value), "_in_sandbox"):
            return value._in_sandbox(self.convert)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, tuple):
            items = [self.convert(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            return partial(self.convert(value.__func__), self._owner_of(value))
        if type(value) is partial:
            keywords = {name: self.convert(item) for name, item in value.keywords.items()}
            return partial(self.convert(value.func), *self.convert(value.args), **keywords)
        if getattr(builtins, name := str(getattr(value, "__name__", "")), None) is value:
            return self._builtin(name, value)
        if (rule := self._rule_for(value)) is not None:
            return rule(self._recording, value, self.convert)
        if stand_ins.is_library(value):
            return self._library(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        return self._other(value)

    def _owner_of(self, method: MethodType) -> Any:
        """A method that stores values in its object must not leave symbols in the user's."""
        owner = self.convert(method.__self__)
        stores = owner is method.__self__ and reach_of(method.__func__.__code__).has_effects
        return copy.copy(owner) if stores else owner

    def _other(self, value: Any) -> Any:
        return self._read_only(value) if self._strict else value

    def _rule_for(self, value: Any) -> Any:
        return rule_for_instance(value)

    def _array(self, value: Any) -> Any:
        entries = self._recording.left_in_place(value) if is_on_gpu(value) else value
        return Symbol(self._recording, entries, value.dtype, writeable=False)

    def _module(self, value: ModuleType) -> Any:
        known = stand_ins.is_known(value.__name__)
        return Module(value, self.convert) if known else self._unknown(value)

    def _builtin(self, name: str, value: Any) -> Any:
        return self._builtins.get(name) or self._unknown(value)

    def _library(self, value: Any) -> Any:
        return stand_ins.library(self._recording, value, self._strict)

    def _read_only(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is list:
            plain = all(type(item) in (int, float) for item in value)
            return _List(value if plain else map(self.convert, value))
        if kind is dict:
            return MappingProxyType({key: self.convert(item) for key, item in value.items()})
        ordinary = (
            all(base.__module__ != "builtins" for base in kind.__mro__[:-1]) and kind is not object
        )
        special = any(hasattr(kind, name) for name in ("__getattr__", "__array__", "__get__"))
        if kind is SimpleNamespace or (
            ordinary and not special and kind.__getattribute__ is object.__getattribute__
        ):
            return _Object(value, self)
        raise ImpureError(kind.__name__)

    def _function(self, function: FunctionType) -> FunctionType:
        code, reach = function.__code__, reach_of(function.__code__)
        if self._strict and reach.has_effects:
            raise (HandlerError if reach.only_catches else ImpureError)(function.__name__)
        names = {} if self._strict else dict(function.__globals__)
        names["__builtins__"] = self._builtins if self._strict else vars(builtins) | self._builtins
        cells = tuple(CellType() for _ in code.co_freevars)
        twin = FunctionType(
            with_joins(code) if self._joins else code, names, function.__name__, None, cells
        )
        self._copies[id(function)] = function, twin
        outside = {}
        for name in reach.globals:
            if name in function.__globals__:
                outside[name] = names[name] = self.convert(function.__globals__[name])
            elif name not in self._builtins:
                self._unknown(name)
        for name, cell, own in zip(
            code.co_freevars, function.__closure__ or (), cells, strict=True
        ):
            with contextlib.suppress(ValueError):  # it is still empty
                outside[name] = own.cell_contents = self.convert(cell.cell_contents)
        vars(twin).update(
            {
                name: self.convert(item)
                for name, item in vars(function).items()
                if name != "__wrapped__"
            }
        )
        twin.__defaults__ = self.convert(function.__defaults__)
        twin.__kwdefaults__ = {
            k: self.convert(v) for k, v in (function.__kwdefaults__ or {}).items()
        }
        if self._strict:
            _follow(reach, outside)
        return twin

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level or not stand_ins.is_known(name):
            return builtins.__import__(name, globals, locals, fromlist, level)
        importlib.import_module(name)
        return self.convert(importlib.import_module(name if fromlist else name.partition(".")[0]))


class RealSandbox(Sandbox):
    """Its copies run on real arrays. As it stands, they do what the originals do."""

    def __init__(self) -> None:
        self._strict = self._joins = False
        self._copies, self._builtins = {}, {"__import__": self._import}

    def _rule_for(self, value: Any) -> None:
        return None

    def _array(self, value: Any) -> Any:
        return value

    def _builtin(self, name: str, value: Any) -> Any:
        return value


def _follow(reach: _Reach, outside: dict[str, Any]) -> None:
    """Convert the attributes that the code names, even in branches that a trace would not take."""
    for name, *attributes in reach.paths:
        value = outside.get(name)
        for attribute in attributes:
            if isinstance(value, _List | MappingProxyType) and attribute in _MUTATORS:
                raise ImpureError(attribute)
            value = getattr(value, attribute, None) if isinstance(value, Module | _Object) else None
