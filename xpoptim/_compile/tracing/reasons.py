"""Naming what stopped a trace, and the line of the user's that led to it."""

import linecache
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from types import FrameType, FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np

from .registry import full_name

Place: TypeAlias = tuple[str, int]  # a file and a line

_NOT_THEIRS = str(Path(np.__file__).parent), str(Path(__file__).parents[2])


class ImpureError(Exception):
    """Something that may count, log, draw random numbers or write, for all that can be seen."""


def located(reason: str, places: Iterable[Place]) -> str:
    """Add the last of the places that is the user's, or failing that an installed package's."""
    outside = [place for place in places if not place[0].startswith(_NOT_THEIRS)]
    theirs = [place for place in outside if "-packages" not in place[0]] or outside
    if not theirs:
        return reason
    text = linecache.getline(*theirs[-1]).strip()
    return f"{reason}, in {theirs[-1][0]}, line {theirs[-1][1]}" + (f": {text}" if text else "")


def described(value: Any) -> str:
    """Return a module's, function's or class's name, or for anything else that of its class."""
    if isinstance(value, ModuleType):
        return f"the module {value.__name__}"
    if not (callable(value) and isinstance(getattr(value, "__name__", None), str)):
        return f"an instance of {described(type(value))}"
    if getattr(value, "__module__", None) in (None, "builtins", "__main__"):
        return getattr(value, "__qualname__", value.__name__)
    return full_name(value).lstrip(".")


def function_of(frame: FrameType) -> str:
    """Return the name of the library's function that a frame runs, or that it is a wrapper of."""
    for name in frame.f_code.co_freevars:
        if isinstance(wrapped := frame.f_locals.get(name), FunctionType):
            return full_name(wrapped)
    public = takewhile(lambda part: part[0] != "_", frame.f_globals["__name__"].split("."))
    return ".".join([*public, frame.f_code.co_qualname.removesuffix(".__init__")])
