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
from .reasons import ImpureError, Place, described
from .recording import Recording
from .registry import rule_for_instance
from .stand_ins import Module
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
_EFFECTS = {  # by the operations of Python's bytecode
    "STORE_GLOBAL": "an assignment to the global {}",
    "DELETE_GLOBAL": "a deletion of the global {}",
    "STORE_ATTR": "an assignment to the attribute {}",
    "DELETE_ATTR": "a deletion of the attribute {}",
    "DELETE_SUBSCR": "a deletion of an item",
    "LOAD_BUILD_CLASS": "a class definition",
}
_HANDLER = "a try statement"
_MUTATORS = set("append extend insert pop remove clear update add setdefault sort reverse".split())  # noqa: SIM905
_MOST_OBJECTS = 5000  # empirical: ample for a model, yet soon ends a walk through a whole library


class HandlerError(ImpureError):
    """A function has no effects, but it catches exceptions."""


class _Reach(NamedTuple):
    """What some code, and the code nested in it, can touch."""

    # Each has the first line on which it appears.
    globals: dict[str, int]
    paths: dict[tuple[str, ...], int]  # a name, and the attributes that are taken of it in turn
    effects: dict[str, int]

    @property
    def has_effects(self) -> bool:
        return bool(self.effects)


@lru_cache(maxsize=256)
def reach_of(code: CodeType) -> _Reach:
    """Read from the bytecode which names the code uses, and what effects it may have."""
    reach = _Reach({}, {}, {})
    for part in nested(code):
        path: tuple[str, ...] = ()
        line = part.co_firstlineno
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
            op, name = step.opname, step.argval
            line = _line_of(step) or _line_of(following) or line
            if op in ("LOAD_ATTR", "LOAD_METHOD"):
                path = path and (*path, name)
            else:
                path = (name,) if op in ("LOAD_GLOBAL", "LOAD_DEREF") else ()
            if path:
                reach.paths.setdefault(path, line)
            if op == "LOAD_GLOBAL":
                reach.globals.setdefault(name, line)
            if effect := _effect(code, op, name, following.opname):
                reach.effects.setdefault(effect, line)
    return reach


def _line_of(step: dis.Instruction) -> int | None:
    return step.positions.lineno if step.positions else None


def _effect(code: CodeType, op: str, name: Any, following: str) -> str | None:
    """Describe an instruction that may act outside the function, or return `None`."""
    # A kernel raises nothing, so a handler for an error would be skipped in silence.
    if op == "PUSH_EXC_INFO" and following != "WITH_EXCEPT_START":
        return _HANDLER
    if op in ("STORE_DEREF", "DELETE_DEREF") and name in code.co_freevars:
        return f"an assignment to the nonlocal {name}"
    if op == "IMPORT_NAME" and not stand_ins.is_known(name):
        return f"the module {name}"
    if op in ("LOAD_ATTR", "LOAD_METHOD") and name[:2] == "__" and name != "__array_namespace__":
        return f"the attribute {name}"
    return _EFFECTS[op].format(name) if op in _EFFECTS else None


def _refuse_write(*_: Any) -> NoReturn:
    raise ImpureError("a write to, or a test of, an object that it did not create")


class _List(list[Any]):
    """A list that cannot be changed."""


for _name in (*_MUTATORS, "__setitem__", "__delitem__", "__iadd__", "__imul__"):
    setattr(_List, _name, _refuse_write)


class _Object:
    """An instance of one of the user's classes, read through `convert`."""

    def __init__(self, real: Any, sandbox: "Sandbox") -> None:
        self.__dict__["_wrapped"] = real, sandbox

    def __getattr__(self, name: str) -> Any:
        """Return the converted attribute. A descriptor that is not understood is impure."""
        real, sandbox = self._wrapped
        on_class = getattr(type(real), name, None)
        if isinstance(on_class, property):
            return sandbox.convert(on_class.fget)(self)
        if (
            name in getattr(real, "__dict__", ())
            or not hasattr(on_class, "__get__")
            or isinstance(on_class, FunctionType)
            or type(on_class).__name__ == "member_descriptor"
        ):
            return sandbox.convert(getattr(real, name))
        raise ImpureError(f"the attribute {name} of {described(real)}")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__getattr__("__call__")(*args, **kwargs)

    __setattr__ = __bool__ = __eq__ = _refuse_write  # which the real object might define
    __hash__ = object.__hash__


class Sandbox:
    def __init__(self, recording: Recording, *, strict: bool, joins: bool) -> None:
        """Make a sandbox. If it `joins`, the branches in each pass of a loop meet at its end."""
        self._recording, self._strict, self._joins = recording, strict, joins
        self._copies: dict[int, tuple[Any, Any]] = {}
        self.definitions: list[Place] = []  # of the functions that have been copied
        self.copying: list[Place] = []  # the lines whose names are being converted, outermost first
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

    def trusting(self) -> "Sandbox":
        """Return a sandbox for code that is known to be pure, though that cannot be seen."""
        return Sandbox(self._recording, strict=False, joins=self._joins) if self._strict else self

    def _unknown(self, value: Any) -> Any:
        if self._strict:
            raise ImpureError(described(value))
        return value

    def _copy(self, value: Any) -> Any:
        """Return what the traced code gets in place of a value."""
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
        if isinstance(value, MethodType) and self._rule_for(value.__self__) is not None:
            return getattr(self.convert(value.__self__), value.__name__)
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
        """Return a method's object; a copy if the method might leave symbols in the user's."""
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
        """Return a view of a container or a plain object through which it cannot be changed."""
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
        raise ImpureError(described(value))

    def _function(self, function: FunctionType) -> FunctionType:
        """Copy a function, with its globals, closure, attributes and defaults converted."""
        code, reach = function.__code__, reach_of(function.__code__)
        self.definitions.append((code.co_filename, code.co_firstlineno))
        self.copying.append(self.definitions[-1])
        depth = len(self.copying) - 1

        def at(line: int) -> None:
            self.copying[depth:] = [(code.co_filename, line)]

        if self._strict and reach.has_effects:
            effect, line = next(iter(reach.effects.items()))
            at(line)
            kind = HandlerError if set(reach.effects) == {_HANDLER} else ImpureError
            raise kind(f"{effect} in {function.__name__}")
        names = {} if self._strict else dict(function.__globals__)
        names["__builtins__"] = self._builtins if self._strict else vars(builtins) | self._builtins
        cells = tuple(CellType() for _ in code.co_freevars)
        twin = FunctionType(
            with_joins(code) if self._joins else code, names, function.__name__, None, cells
        )
        self._copies[id(function)] = function, twin
        outside = {}
        for name, line in reach.globals.items():
            at(line)
            if name in function.__globals__:
                outside[name] = names[name] = self.convert(function.__globals__[name])
            elif name not in self._builtins and self._strict:
                raise ImpureError(name)
        for name, cell, new_cell in zip(
            code.co_freevars, function.__closure__ or (), cells, strict=True
        ):
            at(reach.paths.get((name,), code.co_firstlineno))
            with contextlib.suppress(ValueError):  # it is still empty
                outside[name] = new_cell.cell_contents = self.convert(cell.cell_contents)
        at(code.co_firstlineno)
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
        for (name, *attributes), line in reach.paths.items() if self._strict else ():
            at(line)
            _follow(outside.get(name), attributes)
        del self.copying[depth:]
        return twin

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level or not stand_ins.is_known(name):
            return builtins.__import__(name, globals, locals, fromlist, level)
        importlib.import_module(name)
        return self.convert(importlib.import_module(name if fromlist else name.partition(".")[0]))


class RealSandbox(Sandbox):
    """A sandbox whose copies run on real arrays. Unless subclassed, they do as the originals."""

    def __init__(self) -> None:
        self._strict = self._joins = False
        self.definitions, self.copying = [], []
        self._copies, self._builtins = {}, {"__import__": self._import}

    def _rule_for(self, value: Any) -> None:
        return None

    def _array(self, value: Any) -> Any:
        return value

    def _builtin(self, name: str, value: Any) -> Any:
        return value


def _follow(value: Any, attributes: list[str]) -> None:
    """Convert the attributes that the code names, even in branches that a trace would not take."""
    for attribute in attributes:
        if isinstance(value, _List | MappingProxyType) and attribute in _MUTATORS:
            raise ImpureError(f"the method {attribute} of a container that it did not create")
        value = getattr(value, attribute, None) if isinstance(value, Module | _Object) else None
