"""The distributions of `scipy.stats`, frozen or not."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from ...arrays.distributions import DISTRIBUTIONS
from ..recording import Recording
from ..registry import INSTANCES
from ..symbol import is_symbolic, unwrapped, wrapped
from .pandas import plain
from .ufuncs import applied

_DENSITIES, _TAILS = ("pdf", "logpdf", "pmf", "logpmf"), ("cdf", "logcdf", "sf", "logsf")
_OF_KNOWN_VALUES = ("ppf", "isf", "mean", "median", "var", "std", "interval", "support")


class _Distribution:
    """Calling it freezes it, with those arguments."""

    def __init__(
        self, recording: Recording, real: Any, args: Any = (), options: Any = None
    ) -> None:
        self._recording, self._real, self._args, self._options = (
            recording,
            real,
            args,
            options or {},
        )

    def __call__(self, *args: Any, **options: Any) -> "_Distribution":
        return _Distribution(self._recording, self._real, args, options)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_") or not hasattr(self._real, method):
            raise AttributeError(method)
        return partial(self._evaluated, method)

    def _evaluated(self, method: str, *args: Any, **options: Any) -> Any:
        recording, name = self._recording, self._real.name
        args = plain((*args, *self._args))
        options = {key: plain(value) for key, value in (self._options | options).items()}
        is_scipys = type(self._real) is type(getattr(sys.modules["scipy.stats"], name, None))
        if (
            is_scipys
            and method in _DENSITIES + _TAILS + _OF_KNOWN_VALUES
            and not is_symbolic((*args, *options.values()))
        ):
            known = {key: unwrapped(value) for key, value in options.items()}
            return wrapped(recording, getattr(self._real, method)(*unwrapped(args), **known))
        own = DISTRIBUTIONS.get(name) if is_scipys else None
        if own is None or method not in _DENSITIES + _TAILS * bool(own.tails):
            raise recording.refuse(f"the function scipy.stats.{name}.{method}")
        point, shapes = "k" if own.is_discrete else "x", own.shapes.split()
        names = [point, *shapes, "loc", *["scale"] * (not own.is_discrete)]
        given = dict(zip(names, args, strict=False))
        if len(args) > len(names) or not options.keys() <= set(names) - given.keys():
            raise TypeError(f"{name}.{method} takes {', '.join(names)}")
        given = {"loc": 0.0, "scale": 1.0} | given | options
        operands = [given[key] for key in (point, "loc", "scale", *shapes)]
        return applied(recording, partial(own.evaluated, method), float, "f", *operands)


def _frozen(recording: Recording, real: Any, convert: Callable[[Any], Any]) -> _Distribution:
    options = {key: convert(value) for key, value in real.kwds.items()}
    return _Distribution(recording, real.dist, convert(real.args), options)


def _any(recording: Recording, real: Any, convert: Callable[[Any], Any]) -> _Distribution:
    return (
        _frozen(recording, real, convert)
        if hasattr(real, "kwds")
        else _Distribution(recording, real)
    )


INSTANCES.update({"scipy.rv_generic": _any, "scipy.rv_frozen": _any})
