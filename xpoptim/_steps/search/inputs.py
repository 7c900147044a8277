"""What a search knows of some curves: their model, their abscissae and their data."""

import contextlib
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

from ..._arrays import Array, Backend, is_array, is_on_gpu, to_host
from ..._arrays.lazy import cached_property
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._calls.function import is_from_user
from ..._compile.errors import NotPureError, UntraceableError
from ..._compile.tracing.fingerprint import fingerprint
from ..._compile.tracing.sandbox import HandlerError
from ..._objectives.fitting.curves import Model
from ..._problem import curve_data
from ..._problem.problem import Posed
from ..._solve.recorded import record
from ..._solve.solver import Solver

_MOST_COORDINATES = 4  # as of space and time; each further one thins the draws of the others


class SearchInputs:
    """The model, abscissae and data of k curves, in the forms that a search reads.

    Arrays that depend on a curve's t, arguments, bounds and given starts have a first axis of j.
    That is 1 if the curves have all those in common, so that candidates serve them all, and else k.
    """

    def __init__(self, solver: Solver, held: list[bool], posed: Posed | None = None) -> None:
        """Entries of x that are `held` keep their starts. `posed` may have fewer points."""
        self.solver, self.posed, self.held = solver, posed or solver.posed, held
        batch, curves, term = self.posed.batch, self.posed.curves, solver.term
        self.xp, self.points, self.is_complex = batch.xp, math.prod(curves.core), curves.is_complex
        self.work = self.points  # those at which the model is evaluated
        self.batch = replace(
            batch.quiet(), call_rows=max(1, batch.xp.entries_at_once() // self.points)
        )
        self._t, self._is_poisson = self.posed.form.t, term.is_poisson
        self.f_scale = self.posed.fit.loss.f_scale  # of a robust loss
        arrays = {name: values for name, values in curves.arrays.items() if name != "whitening"}
        self._curves = replace(curves, arrays=arrays)
        # Against zeros with no weights, the residuals are the model's values.
        bare = {"y": batch.per_problem("y", self.xp.zeros(curves.core), len(curves.core))}
        bare |= {"t": arrays["t"]} if "t" in arrays else {}
        self.model = replace(term, jac=True if term.jac is True else None).differentiable(
            replace(
                self.posed, batch=self.batch, curves=replace(curves, arrays=bare, omits_nan=False)
            )
        )
        self._given = [*batch.data, *(batch.box or ()), *[*bare.values()][1:], batch.start]
        varies = any(a.array.shape[0] > 1 for name, a in arrays.items() if name not in ("y", "t"))
        self.has_common_weights = not (
            varies or curves.omits_nan or self._is_poisson or self.f_scale is not None
        )

    @cached_property
    def is_common(self) -> bool:
        """Tell whether candidates serve all curves, as a table's groups often have equal t."""
        arrays = (values.array for values in self._given if values.array.shape[0] > 1)
        return all(bool(self.xp.all(array == array[:1, ...])) for array in arrays)

    @cached_property
    def traced(self) -> Differentiable | None:
        """Return the model's graph, if it takes one curve at a time, or only NumPy's arrays."""
        is_needed = self.batch.row_by_row or is_on_gpu(self.batch.start.array)
        if is_needed and (evaluator := self.solver.evaluator(self.model)) is not None:
            # Outside a kernel, an integrator's steps are interpreted, and one stiff candidate
            # holds up all the others.
            if evaluator.recorded.integrates:
                return None
            with contextlib.suppress(UntraceableError):
                evaluator.compare_near_starts(self.batch, self.xp.arange(0, 1))
                return evaluator.alone()
        return None

    @property
    def is_by_rows(self) -> bool:
        return self.batch.row_by_row and self.traced is None

    @cached_property
    def _impurity(self) -> BaseException | None:
        try:
            record(self.model, self.batch, vouched=False)
        except UntraceableError as error:
            return (error.__cause__ or error) if isinstance(error, NotPureError) else None
        except TypeError as error:  # the dtypes of a library that is never traced
            return error
        return None

    def is_pure(self) -> bool:
        return self._impurity is None

    def may_be_called_freely(self) -> bool:
        """Tell whether the model has no visible effects. A `try` bars only compiling it."""
        return self.is_pure() or isinstance(self._impurity, HandlerError)

    def form(self) -> Hashable | None:
        """Return a key of all that common candidates depend on, unless some could change unseen."""
        call = self.model.callables[0]
        model = call.function
        if isinstance(model, Model) and is_on_gpu(model.t):
            model = replace(model, t=to_host(model.t))
        if not (self.is_common and self.is_pure()):
            return None
        arrays = tuple(to_host(values.array[:1, ...]) for values in self._given)
        known, xp = fingerprint((model, call.args, arrays)), self.xp
        place = xp.namespace.__name__, str(xp.device), str(xp.dtype)
        return known and (known, *place, *self.held, len(self.batch.data), self.traced is None)

    def rows(self, index: Array) -> Rows:
        return Rows(self.batch, index)

    def values(self, index: Array, x: Array) -> Array:
        """Evaluate the j curves' model at x, (j, candidates, n). It is NaN where it raises."""
        xp, (j, count, n) = self.xp, x.shape
        index = xp.reshape(xp.broadcast_to(index[:, None], (j, count)), (-1,))
        return xp.reshape(self._values(index, xp.reshape(x, (-1, n))), (j, count, self.points))

    def _values(self, index: Array, x: Array) -> Array:
        """Evaluate a row for each entry of `index`; in halves, if the model raises."""
        xp, k = self.xp, index.shape[0]
        if k > 1 and self.is_by_rows:
            cuts = [slice(i, i + 1) for i in range(k)]
        else:
            try:
                return (self.traced or self.model).values(self.rows(index), x)
            except Exception as error:
                if not is_from_user(error):
                    raise
                if k == 1:
                    return xp.full((1, self.points), math.nan)
            cuts = [slice(None, k // 2), slice(k // 2, None)]
        return xp.concat([self._values(index[cut], x[cut, :]) for cut in cuts], axis=0)

    def data(self, index: Array, has_waves: Array = None) -> tuple[Array, Array]:
        """Return the weights, (1 or k, points), and the data, which are 0 where those are."""
        xp, curves = self.xp, self._curves
        weights, weighted = curves.weighted_data(self.rows(index))
        y = xp.where(weights == 0, 0.0, weighted / weights)
        if self._is_poisson:
            return weights / xp.sqrt(y + 1), y
        if self.f_scale is not None:
            spikes = weights * (y - self._smoothed(index, y)) / self.f_scale
            return weights / xp.sqrt(1 + spikes * spikes), y
        return (weights[:1, :] if self.has_common_weights else weights), y

    def sizes(self, index: Array) -> Array:
        """Return the power of 8 nearest each curve's largest value; not finite if that is not."""
        xp = self.xp
        largest = self.each(
            index, self.points, lambda part: xp.max(xp.abs(self.data(part)[1]), axis=1)
        )
        return 8 ** xp.round(xp.log2(xp.where(largest == 0, 1.0, largest)) / 3)

    def _smoothed(self, index: Array, y: Array) -> Array:
        """Return the median of each point and its neighbours, which one outlier does not move."""
        xp, t = self.xp, self.ordering(index)
        places = xp.arange(0, self.points)[None, :] if t is None else xp.argsort(t, axis=-1)
        places = xp.broadcast_to(places, y.shape)
        y = xp.take_along_axis(y, places, axis=1)
        beside = xp.roll(y, 1, axis=1), xp.roll(y, -1, axis=1)
        median = xp.clamp(y, xp.minimum(*beside), xp.maximum(*beside))
        return xp.take_along_axis(median, xp.argsort(places, axis=1), axis=1)

    def coordinates(self, index: Array) -> Array:
        """Return the numbers in t, or else the points' positions, as (j, coordinates, any)."""
        if "t" not in self._curves.arrays:
            return self._common_coordinates
        return _by_coordinate(self.xp, self.rows(index).of(self._curves.arrays["t"]), self.length)

    @property
    def length(self) -> int:
        """Count the points, and a complex one only once."""
        return self.points // (1 + self.is_complex)

    @cached_property
    def _common_coordinates(self) -> Array:
        """Collect the arrays of numbers in a t that all curves share."""
        xp, t = self.xp, self._t
        parts = list(t.values()) if isinstance(t, Mapping) else t if isinstance(t, tuple) else [t]
        arrays = [
            _by_coordinate(xp, array[None, ...], self.length)
            for array in (as_numbers(xp, part) for part in parts)
            if array is not None
        ]
        arrays = [array for array in arrays if array.shape[-1] == arrays[0].shape[-1]]
        arrays = arrays or [xp.real_numbers(xp.arange(0, self.length))[None, None, :]]
        return xp.concat(arrays, axis=1)[
            :, : min(_MOST_COORDINATES, sum(a.shape[1] for a in arrays)), :
        ]

    def ordering(self, index: Array) -> Array | None:
        """Return the abscissa, (j, points), if the points lie along one."""
        t = self.coordinates(index)
        return t[:, 0, :] if tuple(t.shape[1:]) == (1, self.points) else None

    def each(self, index: Array, entries: int, function: Callable[[Array], Any]) -> Any:
        """Apply `function` to a few curves at a time, which each need so many entries."""
        return self.xp.join_rows([function(index[cut]) for cut in cuts(self.xp, index, entries)])


def cuts(xp: Backend, rows: Array, entries: int) -> list[slice]:
    """Cut an array's rows into runs that are worked on together, if each needs so many entries."""
    k, step = rows.shape[0], max(1, 4 * xp.entries_at_once() // entries)
    return [slice(i, min(i + step, k)) for i in range(0, k, step)]


def as_numbers(xp: Backend, value: Any) -> Array | None:
    array = curve_data.abscissae(xp, value, False)
    is_numbers = is_array(array) and array.ndim and xp.is_float_array(array)
    return xp.real_numbers(array) if is_numbers else None


def _by_coordinate(xp: Backend, t: Array, points: int) -> Array:
    """Arrange t as (j, coordinates, points), whichever of its axes holds the points."""
    j, shape = t.shape[0], tuple(t.shape[1:])
    t = xp.real_numbers(t)
    if any(math.prod(shape[i:]) == points for i in range(len(shape))):
        t = xp.reshape(t, (j, -1, points))
    else:
        t = (
            xp.reshape(t, (j, points, -1)).mT
            if shape[:1] == (points,)
            else xp.reshape(t, (j, 1, -1))
        )
    return t[:, : min(t.shape[1], _MOST_COORDINATES), :]
