"""Reading a call by the library's own signature, so that no rule misreads or drops an argument."""

from collections.abc import Callable
from functools import cache
from inspect import Parameter, Signature, signature
from typing import Any

from .recording import Recording
from .registry import RULES

# These only permit a short cut, or ask for a check that raises.
_HARMLESS = {"check_finite", "overwrite_a", "overwrite_b", "overwrite_x", "workers"}
# For these functions, a `dtype` is what the first argument is converted to.
_CONVERTING = {f"numpy.{name}" for name in ("sum", "nansum", "prod", "mean", "cumsum", "cumprod")}
_SIMPLE = bool, int, float, str


@cache
def _signature(function: Callable[..., Any]) -> Signature | None:
    try:
        return signature(function)
    except (TypeError, ValueError):  # older NumPy has none for functions that are written in C
        return None


@cache
def _parameters(name: str) -> Any:
    return signature(RULES[name]).parameters


def _is_default(value: Any, default: Any) -> bool:
    is_simple = type(value) in _SIMPLE and type(default) in _SIMPLE
    return value is default or (is_simple and value == default)


def _respelled(real: Signature, args: Any, kwargs: Any) -> tuple[list[Any], dict[str, Any]]:
    """Return required arguments by position and others by name, without those at their defaults."""
    try:
        given = real.bind(*args, **kwargs).arguments
    except TypeError:  # a keyword of the array API that this NumPy lacks
        return list(args), dict(kwargs)
    positional: list[Any] = []
    named: dict[str, Any] = {}
    for name, value in given.items():
        parameter = real.parameters[name]
        is_required = parameter.default is Parameter.empty
        if parameter.kind is Parameter.VAR_POSITIONAL:
            positional += value
        elif parameter.kind is Parameter.VAR_KEYWORD:
            named |= value
        elif is_required or parameter.kind is Parameter.POSITIONAL_ONLY:
            positional.append(value)
        elif not _is_default(value, parameter.default):
            named[name] = value
    return positional, named


def for_rule(recording: Recording, name: str, real: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
    """Return a call's arguments as its rule takes them, or refuse one that the rule lacks."""
    theirs, ours = _signature(real), _parameters(name)
    args, kwargs = (
        (list(args), dict(kwargs)) if theirs is None else _respelled(theirs, args, kwargs)
    )
    if name in _CONVERTING and "dtype" in kwargs:
        args[0] = RULES["numpy.astype"](recording, args[0], kwargs.pop("dtype"))
    if not any(parameter.kind is Parameter.VAR_KEYWORD for parameter in ours.values()):
        kwargs = {key: value for key, value in kwargs.items() if key not in _HARMLESS}
        if unknown := [key for key in kwargs if key not in ours]:
            raise recording.refuse(f"the function {name} with the argument {unknown[0]}")
    return args, kwargs
