"""Costs as scalar functions that are traced whole: a likelihood with priors, and a fit's cost.

The arrays of the priors and of the loss follow the function's own data as further arguments.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import Array, Backend
from .._batch.batch import PerProblem
from .._calls.function import returned_array
from .fitting.losses import Loss
from .fitting.posterior import Weighing
from .priors import Priors, picked, scattered


class _Traced:
    """The stand-in for NumPy, with the few things of a `Backend` that the losses use."""

    def __init__(self, namespace: Any, dtype: Any) -> None:
        self._namespace, info = namespace, np.finfo(dtype)
        self.eps, self.tiny = float(info.eps), float(info.smallest_normal)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._namespace, name)

    def dot(self, a: Array, b: Array) -> Array:
        return self.sum(a * b, axis=-1)

    def real_numbers(self, mask: Array) -> Array:
        return self.where(mask, 1.0, 0.0)


class _Given:
    """The arguments of one call, which are read as `Rows` are."""

    def __init__(self, xp: Any, x: Array, arrays: Mapping[PerProblem, Array]) -> None:
        self.xp = xp if isinstance(xp, Backend) else _Traced(xp, x.dtype)
        self._arrays, self._is_one, self.k = arrays, x.ndim == 1, 1 if x.ndim == 1 else x.shape[0]

    def of(self, values: PerProblem) -> Array:
        return self._arrays[values][None, ...] if self._is_one else self._arrays[values]

    def real_arrays(self) -> None:
        if not isinstance(self.xp, Backend):
            raise TypeError("a loss of the user's is given only real arrays")


@dataclass(frozen=True, kw_only=True, eq=False)
class Summed:
    """A function of x and data, as the cost with its priors, or as the gradient of that."""

    function: Callable[..., Any]
    count: int  # of the arrays that the function itself takes
    data: tuple[PerProblem, ...]  # those, and then the others
    returns: tuple[str, ...]  # of the function: "values", "jacobian", or one that is "unused"
    loss: Loss | None  # of its residuals, unless it gives a cost
    priors: Priors | None
    entries: Callable[[Array], Array]  # gives x in the caller's order, with its ties worked out
    is_reordered: bool
    xp: Any

    def __call__(self, x: Array, *arguments: Any) -> Any:
        rows: Any = _Given(self.xp, x, dict(zip(self.data, arguments, strict=False)))
        outputs = self.function(x, *arguments[: self.count], *arguments[len(self.data) :])
        pairs = zip(self.returns, outputs if len(self.returns) > 1 else [outputs], strict=True)
        xp, priors, terms = rows.xp, self.priors, None
        if priors is not None:
            entries = picked(xp, xp.reshape(self.entries(x), (rows.k, -1)), priors.places)
            terms = priors.terms(xp, entries, rows.of(priors.numbers), rows.of(priors.shares))
        sums = []
        for kind, output in pairs:
            if kind == "values":
                sums.append(xp.reshape(self._cost(rows, output, terms), x.shape[:-1]))
            elif kind == "jacobian":
                assert priors is not None and terms is not None
                places = priors.variables(self.is_reordered)
                slope = scattered(xp, terms.slope, places, x.shape[-1])
                sums.append(output + xp.reshape(slope, x.shape))
        return tuple(sums) if len(sums) > 1 else sums[0]

    def _cost(self, rows: Any, output: Any, terms: Any) -> Array:
        xp = rows.xp
        values = xp.reshape(returned_array(self.xp, "an output", output, real=True), (rows.k, -1))
        cost = values[:, 0] if self.loss is None else self.loss.cost(rows, values)
        if self.priors is None:
            return cost
        total = xp.sum(terms.value, axis=-1)
        if self.priors.variance is None:
            return cost + total
        return Weighing.of(rows, self.priors, total, values.shape[1]).whole(cost)

    def _made_of(self) -> tuple[Any, ...]:
        loss, priors = self.loss, self.priors
        families = priors and tuple(f for f, _ in priors.families if not priors.has_formulas)
        return (
            self.function,
            self.entries,
            self.count,
            self.returns,
            self.is_reordered,
            loss and (type(loss).__name__, loss.f_scale, loss.description(), loss.formula()),
            priors and (priors.description(), families),
        )

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> Self:
        xp = self.xp if convert(np) is np else convert(np)
        return replace(self, function=convert(self.function), entries=convert(self.entries), xp=xp)
