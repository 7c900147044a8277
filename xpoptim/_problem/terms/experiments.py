"""The term of several experiments in one fit, which are laid end to end as one curve."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ..._arrays import Array, Backend, is_array, to_backend
from ..._calls.function import returned_array
from .. import curve_data, noise
from ..curve_data import Data
from ..problem import FieldShapes, Input, Posed, Problem
from ..setup import broadcast, shape_of
from .curves import CurveSquares


class Part(NamedTuple):
    """One experiment, as `Joined` calls it."""

    function: Callable[..., Any]
    takes: tuple[int, ...]  # the places of its parameters among all
    core: tuple[int, ...]  # the shape of its curve
    t_core: tuple[int, ...] | None  # that of its part of the joined t, or `None` if it has none
    t: Any = None  # which it then has in whatever form


@dataclass(frozen=True, kw_only=True, eq=False)
class Joined:
    """The models of several experiments, as one of their joined t and all the parameters."""

    parts: tuple[Part, ...]
    count: int  # of the parameters, after which come any `batch_args`
    xp: Any

    def __call__(self, t: Array, *arguments: Any) -> Array:
        xp, outputs, first = self.xp, [], 0
        for i, (function, takes, core, t_core, given) in enumerate(self.parts):
            if t_core is not None:
                given = t[..., first : (first := first + math.prod(t_core))]
                given = xp.reshape(given, (*t.shape[:-1], *t_core)) if len(t_core) > 1 else given
            values = [*(arguments[j] for j in takes), *arguments[self.count :]]
            if len(core) > 1:  # a column of parameters must broadcast against an image
                values = [
                    v[(..., *[None] * (len(core) - 1))] if getattr(v, "ndim", 0) > 1 else v
                    for v in values
                ]
            output = returned_array(xp, f"the output of model[{i}]", function(given, *values))
            shape = tuple(output.shape)
            lead = shape[: max(len(shape) - len(core), 0)]
            if any(a not in (1, b) for a, b in zip(shape[::-1], core[::-1], strict=False)):
                raise ValueError(
                    f"the output of model[{i}] has shape {shape}, but y[{i}] has {core}"
                )
            outputs.append(
                xp.reshape(xp.broadcast_to(output, (*lead, *core)), (*lead, math.prod(core)))
            )
        lead = np.broadcast_shapes(*(tuple(output.shape[:-1]) for output in outputs))
        return xp.concat([xp.broadcast_to(a, (*lead, a.shape[-1])) for a in outputs], axis=-1)

    def _made_of(self) -> tuple[Any, ...]:
        return tuple(map(tuple, self.parts)), self.count

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> Self:
        return replace(
            self, parts=convert(self.parts), xp=self.xp if convert(np) is np else convert(np)
        )


def one_for_each(name: str, given: Any, count: int, *, is_needed: bool = False) -> tuple[Any, ...]:
    """Return an option's value for each experiment, from a list of them or from one for all."""
    if isinstance(given, list | tuple) and len(given) == count:
        return tuple(given)
    if is_needed or isinstance(given, list | tuple):
        raise ValueError(f"model lists {count} experiments, so {name} must be a list of {count}")
    return (given,) * count


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiments(CurveSquares):
    """Its `t`, `y`, `sigma`, `sigma_t` and `data_cov` have an entry for each of the `models`."""

    models: tuple[Callable[..., Any], ...]
    takes: tuple[tuple[int, ...], ...]  # as in `Part`

    @property
    def has_extras(self) -> bool:
        return True

    @property
    def samples(self) -> dict[str, Any]:
        return {f"y[{i}]": one.samples["y"] for i, one in enumerate(self._each())}

    @property
    def follows_signal(self) -> bool:
        return any(map(callable, self.sigma))

    @property
    def has_errors_in_t(self) -> bool:
        return any(errors is not None for errors in self.sigma_t)

    @property
    def cores(self) -> list[tuple[int, ...]]:
        """The shape of one curve of each experiment."""
        shapes = [shape_of(y) for y in self.y]
        return [tuple(s[a] for a in curve_data.curve_axes(self.axis, len(s))) for s in shapes]

    @property
    def spans(self) -> list[slice]:
        """Where each experiment lies in the joined curve, or in each part of a complex one."""
        return [
            slice(*ends) for ends in pairwise(accumulate(map(math.prod, self.cores), initial=0))
        ]

    def _each(self) -> list[CurveSquares]:
        """Return each experiment's data as a term of its own."""
        common: Any = {"axis": self.axis, "batch_t": self.batch_t, "nan_policy": self.nan_policy}
        columns = zip(
            self.models, self.t, self.y, self.sigma, self.sigma_t, self.data_cov, strict=True
        )
        return [
            CurveSquares(function=f, t=t, y=y, sigma=sigma, sigma_t=of_t, data_cov=cov, **common)
            for f, t, y, sigma, of_t, cov in columns
        ]

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        with np.errstate(all="ignore"):
            each = [one.data(xp) for one in self._each()]
        parts = []
        for data, core, function, takes in zip(
            each, self.cores, self.models, self.takes, strict=True
        ):
            t = curve_data.abscissae(xp, data.t, self.batch_t)
            lead = data.y.ndim - data.axes if self.batch_t else 0
            is_joined = self.batch_t or (
                is_array(t) and tuple(t.shape) == core and xp.is_float_array(t)
            )
            parts.append(
                Part(function, takes, core, *((tuple(t.shape[lead:]),) if is_joined else (None, t)))
            )
        count = len(problem.parameters.layout.shapes)
        joined = replace(self, function=Joined(parts=tuple(parts), count=count, xp=xp))
        return CurveSquares.posed(joined, problem._replace(term=joined), xp)

    def data(self, xp: Backend) -> Data:
        each = [self._flattened(xp, one) for one in self._each()]
        is_complex = any(data.is_complex for data in each)
        if is_complex and not all(data.is_complex for data in each):
            raise ValueError("the experiments' y must be all real or all complex")
        lengths = [data.y.shape[-1] for data in each]

        def joined(name: str, blank: Any) -> Array:
            arrays = [getattr(data, name) for data in each]
            if all(array is None for array in arrays):
                return None
            pairs = zip(arrays, lengths, strict=True)
            arrays = [xp.convert(np.full(m, blank)) if a is None else a for a, m in pairs]
            arrays = [a if name == "mask" else xp.real_numbers(a) for a in arrays]
            halves = [
                a[..., i * (m := a.shape[-1] // 2) : (i + 1) * m] for i in (0, 1) for a in arrays
            ]
            return _end_to_end(xp, name, halves if is_complex else arrays)

        times = [data.t for data in each if data.t is not None]
        t = _end_to_end(xp, "t", times) if times else xp.real_numbers(xp.arange(0, sum(lengths)))
        return Data(t, joined("y", 0.0), joined("sigma", 1.0), joined("mask", False), 1, is_complex)

    def _flattened(self, xp: Backend, one: CurveSquares) -> Data:
        """Return an experiment's data along one axis. Its t is `None` if that is not joined."""
        data = one.data(xp)
        t, mask = curve_data.abscissae(xp, data.t, self.batch_t), data.mask
        is_numbers = is_array(t) and xp.is_float_array(t)
        if is_numbers and self.nan_policy in ("omit", "raise") and bool(xp.any(xp.isnan(t))):
            if self.nan_policy == "raise":
                raise ValueError("t holds NaN, and nan_policy is 'raise'")
            bad = curve_data.points_of(xp, xp.isnan(t), data, self.batch_t)
            mask, t = bad if mask is None else mask | bad, xp.where(xp.isnan(t), 1.0, t)
        if data.sigma is not None and data.sigma.ndim > data.y.ndim == 1:
            raise ValueError("with several experiments, a covariance goes in data_cov")

        def flat(array: Array) -> Array:
            if array is None:
                return None
            lead = tuple(array.shape[: max(array.ndim - data.axes, 0)])
            array = xp.broadcast_to(array, (*lead, *data.core))
            if data.is_complex and data.axes > 1:  # all of the real parts must come first
                array = xp.moveaxis(xp.reshape(array, (*array.shape[:-1], 2, -1)), -2, len(lead))
            return xp.reshape(array, (*lead, math.prod(data.core)))

        core = (*data.core[:-1], data.core[-1] // (1 + data.is_complex))
        if self.batch_t:
            t = xp.reshape(t, (*t.shape[: data.y.ndim - data.axes], -1))
        else:
            t = xp.reshape(t, (-1,)) if is_numbers and tuple(t.shape) == core else None
        return Data(t, flat(data.y), flat(data.sigma), flat(mask), 1, data.is_complex)

    def _forms(self, xp: Backend, data: Data) -> list[Any]:
        return [data.t]

    def _covariance(self, xp: Backend, data: Data) -> Array | None:
        """Return the experiments' covariances as the blocks of one."""
        if all(cov is None for cov in self.data_cov):
            return None
        rows, total = [], self.spans[-1].stop
        for i, (cov, span) in enumerate(zip(self.data_cov, self.spans, strict=True)):
            m = span.stop - span.start
            cov = xp.eye(m) if cov is None else to_backend(xp, f"data_cov[{i}]", cov)
            if tuple(cov.shape[-2:]) != (m, m):
                raise ValueError(
                    f"data_cov[{i}] has shape {tuple(cov.shape)}, but y[{i}] has {m} points"
                )
            blocks = [xp.zeros((m, span.start)), cov, xp.zeros((m, total - span.stop))]
            rows.append(_end_to_end(xp, "data_cov", blocks).mT)
        return noise.checked_covariance(xp, _end_to_end(xp, "data_cov", rows), None, data)

    def _errors_of_t(self, xp: Backend, data: Data) -> tuple[Array, Array | None]:
        errors = []
        for i, (one, core) in enumerate(zip(self._each(), self.cores, strict=True)):
            if len(core) > 1 or self.function.parts[i].t_core != core:
                raise ValueError(
                    f"with sigma_t and several experiments, t[{i}] must be a number for each point"
                )
            arranged = one.data(xp)
            arranged = arranged._replace(t=curve_data.abscissae(xp, arranged.t, self.batch_t))
            one = replace(one, sigma_t=0.0) if one.sigma_t is None else one
            array, mask = one._errors_of_t(xp, arranged)
            array = array if mask is None else xp.where(mask, math.nan, array)
            errors.append(xp.broadcast_to(array, (*array.shape[:-1], *core)))
        return _end_to_end(xp, "sigma_t", errors), None

    def noise_model(self, is_complex: bool) -> Callable[..., Any]:
        parts = tuple(
            part._replace(
                function=noise.Deviations(
                    function=part.function,
                    sigma=sigma if callable(sigma) else None,
                    has_jac=False,
                    is_complex=is_complex,
                )
            )
            for part, sigma in zip(self.function.parts, self.sigma, strict=True)
        )
        return replace(self.function, parts=parts)

    def arranged(self, n: int) -> tuple[Self, int]:
        each, axes = zip(*(one.arranged(n) for one in self._each()), strict=True)
        return self._of(each, axis=each[0].axis), axes[0]

    def _of(self, each: Sequence[CurveSquares], **changes: Any) -> Self:
        names = ("t", "y", "sigma", "sigma_t", "data_cov")
        changes |= {name: tuple(getattr(one, name) for one in each) for name in names}
        return replace(self, **changes)

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        each = enumerate(self._each())
        return {
            f"{name}[{i}]": given for i, one in each for name, given in one.inputs(shape).items()
        }

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        def of(i: int) -> dict[str, Any]:
            return {
                key.removesuffix(f"[{i}]"): a for key, a in arrays.items() if key.endswith(f"[{i}]")
            }

        return self._of([one.holding(of(i)) for i, one in enumerate(self._each())])

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        points = (self.spans[-1].stop,)
        shapes = self._fields(n, is_alone, points) | {"reduced_chi2": (len(self.models),)}
        return shapes | ({"t_fitted": points} if self.has_errors_in_t and self.keep_fun else {})


def _end_to_end(xp: Backend, name: str, arrays: Sequence[Array]) -> Array:
    """Join arrays along their last axis, with the others broadcast."""
    lead = broadcast({f"{name}[{i}]": tuple(a.shape[:-1]) for i, a in enumerate(arrays)})
    return xp.concat([xp.broadcast_to(a, (*lead, a.shape[-1])) for a in arrays], axis=-1)
