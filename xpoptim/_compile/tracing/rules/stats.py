"""The distributions of `scipy.stats`, frozen or not."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays.distributions import DISTRIBUTIONS
from ..reasons import ImpureError
from ..recording import Recording
from ..registry import INSTANCES
from ..symbol import is_symbolic, unwrapped, wrapped
from .linear_algebra import solved
from .numpy_shapes import as_symbol
from .pandas import plain
from .ufuncs import applied

_DENSITIES, _TAILS = ("pdf", "logpdf", "pmf", "logpmf"), ("cdf", "logcdf", "sf", "logsf")
_OF_KNOWN_VALUES = ("ppf", "isf", "mean", "median", "var", "std", "interval", "support")


class _Distribution:
    """A distribution of `scipy.stats`. Calling it freezes it, with those arguments."""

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
        if method == "rvs":
            raise ImpureError(f"scipy.stats.{self._real.name}.rvs")
        return partial(self._evaluated, method)

    def _evaluated(self, method: str, *args: Any, **options: Any) -> Any:
        """Evaluate a method by its formula, or by SciPy if no argument depends on the problem."""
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
        formulas = DISTRIBUTIONS.get(name) if is_scipys else None
        if formulas is None or method not in _DENSITIES + _TAILS * bool(formulas.tails):
            raise recording.refuse(f"the function scipy.stats.{name}.{method}")
        point, shapes = "k" if formulas.is_discrete else "x", formulas.shapes.split()
        names = [point, *shapes, "loc", *["scale"] * (not formulas.is_discrete)]
        given = dict(zip(names, args, strict=False))
        if len(args) > len(names) or not options.keys() <= set(names) - given.keys():
            raise TypeError(f"{name}.{method} takes {', '.join(names)}")
        given = {"loc": 0.0, "scale": 1.0} | given | options
        operands = [given[key] for key in (point, "loc", "scale", *shapes)]

        def evaluated(*nodes: Any) -> Any:
            with recording.without_jumps(*formulas.at_edges(*nodes)):
                return formulas.evaluated(method, *nodes)

        return applied(recording, evaluated, float, "f", *operands)


class _MultivariateNormal:
    def __init__(
        self, recording: Recording, mean: Any = None, cov: Any = 1, allow_singular: bool = False
    ) -> None:
        self._recording = recording
        self._parameters = {"mean": mean, "cov": cov, "allow_singular": allow_singular}

    def __call__(self, *args: Any, **options: Any) -> "_MultivariateNormal":
        return _MultivariateNormal(self._recording, *args, **options)

    def logpdf(self, x: Any, *args: Any, **options: Any) -> Any:
        """Return the log density, through the Cholesky factor of the covariance."""
        names = "mean", "cov", "allow_singular"
        given = self._parameters | dict(zip(names, args, strict=False)) | options
        if given.pop("allow_singular", False) or len(given) > 2:
            raise self._recording.refuse("this use of scipy.stats.multivariate_normal")
        if given["mean"] is None:
            shape = as_symbol(self._recording, plain(given["cov"])).shape
            given["mean"] = np.zeros(shape[0] if len(shape) == 2 else 1)
        x, mean, cov = (
            1.0 * as_symbol(self._recording, plain(operand)) for operand in (x, *given.values())
        )
        n = mean.size
        lower = np.linalg.cholesky(cov if cov.ndim == 2 else cov * np.eye(n))
        gaps = (x[..., None] if n == 1 and x.ndim < 2 else x) - mean
        z = solved(self._recording, lower, gaps.reshape(-1, n).T, "lower").T.reshape(gaps.shape)
        front = np.sum(np.log(np.diagonal(lower))) + 0.5 * n * math.log(2 * math.pi)
        return np.squeeze(-0.5 * np.sum(z * z, -1) - front)

    def pdf(self, *args: Any, **options: Any) -> Any:
        return np.exp(self.logpdf(*args, **options))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "stands_for":
            raise AttributeError(name)
        if name == "rvs":
            raise ImpureError("scipy.stats.multivariate_normal.rvs")
        raise self._recording.refuse(f"the attribute {name} of scipy.stats.multivariate_normal")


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
INSTANCES["scipy.multivariate_normal_gen"] = lambda recording, *_: _MultivariateNormal(recording)
INSTANCES["scipy.multivariate_normal_frozen"] = lambda recording, real, _: _MultivariateNormal(
    recording, real.mean, real.cov, real.cov_object.rank < real.dim
)
