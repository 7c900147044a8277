"""What the stand-ins for a library's objects have in common."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..recording import Recording
from ..registry import rule_for_instance
from ..symbol import Symbol, is_symbolic, unwrapped, wrapped


class StandIn:
    """An object of a library's. What a subclass lacks is left to the real one, if there is one.

    There is none for an object that depends on the problem. `name` is for refusals.
    """

    __array_ufunc__ = None

    def __init__(self, recording: Recording, name: str, real: Any = None) -> None:
        self._recording, self._name, self._real = recording, name, real
        if real is not None:
            self.stands_for = real

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "stands_for":
            raise AttributeError(name)
        return self._of_real(name)

    def _like_real(self) -> Any:
        """Return the real object, for a test of its type."""
        if self._real is None:
            raise self._recording.refuse(f"a test of the type of {self._name}")
        return self._real

    def _of_real(self, name: str) -> Any:
        """Return an attribute of a copy of the real object, so that nothing can change that."""
        what = f"the attribute {name} of {self._name}"
        if self._real is None:
            raise self._recording.refuse(what)
        attribute = getattr(copy.deepcopy(self._real), name)
        if callable(attribute):
            return partial(by_library, self._recording, what, attribute)
        if type(attribute) is np.ndarray:  # a write to the copy would be lost
            return Symbol(self._recording, attribute, writeable=False)
        return adopted(self._recording, attribute)


def is_known(value: Any) -> bool:
    """Return whether a value, and any stand-ins in it, can be given to the library itself."""
    if isinstance(value, list | tuple):
        return all(map(is_known, value))
    return value._real is not None if isinstance(value, StandIn) else not is_symbolic(value)


def adopted(recording: Recording, value: Any) -> Any:
    """Return what traced code gets for a library's result."""
    if type(value) in (list, tuple):
        return type(value)(adopted(recording, item) for item in value)
    rule = rule_for_instance(value)
    return wrapped(recording, value) if rule is None else rule(recording, value, None)


def by_library(
    recording: Recording, what: str, function: Callable[..., Any], /, *args: Any, **options: Any
) -> Any:
    """Call the library's own function, unless it needs the problem or only acts in place."""
    if is_known((*args, *options.values())):
        result = function(*unwrapped(args), **{key: unwrapped(v) for key, v in options.items()})
        if result is not None:
            return adopted(recording, result)
    raise recording.refuse(what)
