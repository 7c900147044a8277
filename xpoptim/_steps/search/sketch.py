"""Long curves at a few of their points, so that a candidate's cost does not grow with them."""

import copy
import math
from dataclasses import replace
from typing import Any

from ..._arrays import Array, Backend
from ..._batch.batch import PerProblem
from ..._problem.problem import Posed
from .draws import Draws
from .inputs import SearchInputs, as_numbers

_MOST_POINTS = 512  # empirical: with four times as many, no more curves were found
_NEAR = 1 / 8  # of each coordinate's span, within which a stretch must lie to be averaged
_PROBES, _ALIKE = (
    8,
    0.01,
)  # candidates, and the share of its size by which each may differ; empirical


def sketched(inputs: SearchInputs, index: Array) -> SearchInputs:
    """Return the inputs on which to score candidates. `index` is a curve to try the model on."""
    return Sketch(inputs, index) if inputs.length > _MOST_POINTS else inputs


class Sketch(SearchInputs):
    """Long curves, reduced to the middle point of each of their stretches.

    The model is given only those, if it then has the same values there. A convolution has not.
    """

    def __init__(self, whole: SearchInputs, index: Array) -> None:
        """Cut the curves into stretches, and test whether the model needs all of their points."""
        curves = whole.posed.curves
        self._whole, self._parts = whole, 1 + curves.is_complex
        shape = (*curves.core[:-1], curves.core[-1] // self._parts)
        self._stretches = Stretches(whole.xp, shape)
        super().__init__(whole.solver, whole.held, self._thinned(whole.posed))
        self.has_common_weights = whole.has_common_weights
        # Native code may trust a length that it was told before.
        self._needs_all = not (whole.is_pure() and self._is_faithful(index))
        self.work = whole.work if self._needs_all else self.work

    def _thinned(self, posed: Posed) -> Posed:
        """Pose the problem at the middles of the stretches."""
        batch, curves, form = posed.batch, posed.curves, posed.form

        def thinned(values: PerProblem) -> PerProblem:
            return values.holding(self._stretches.thinned(values.array, lead=1))

        arrays = {name: thinned(array) for name, array in curves.arrays.items() if name == "t"}
        return replace(
            posed,
            batch=replace(batch, data=tuple(map(thinned, batch.data))),
            curves=replace(curves, core=(self._parts * self._stretches.count,), arrays=arrays),
            form=form._replace(t=None if arrays else self._stretches.abscissae(form.t)),
        )

    def _is_faithful(self, index: Array) -> bool:
        xp = self.xp
        x = Draws(self, index, xp.full((1,), 1.0), []).sample(_PROBES, 0).x
        ours, theirs = super().values(index, x), self._from_all(index, x)
        is_known = xp.isfinite(theirs)
        gaps, sizes = (xp.where(is_known, xp.abs(array), 0.0) for array in (ours - theirs, theirs))
        return bool(xp.all(gaps <= _ALIKE * xp.largest(sizes)[..., None]))

    @property
    def is_by_rows(self) -> bool:
        return self._whole.is_by_rows

    def values(self, index: Array, x: Array) -> Array:
        return self._from_all(index, x) if self._needs_all else super().values(index, x)

    def _from_all(self, index: Array, x: Array) -> Array:
        """Evaluate the model at every point, and keep the middles."""
        xp, whole = self.xp, self._whole

        def middles(part: Array) -> Array:
            values = xp.reshape(whole.values(index, xp.take(x, part, axis=1)), (-1, whole.points))
            values = self._stretches.middles(self._by_part(values))
            return xp.permute_dims(xp.reshape(values, (-1, part.shape[0], self.points)), (1, 0, 2))

        kept = whole.each(xp.arange(0, x.shape[1]), x.shape[0] * whole.points, middles)
        return xp.permute_dims(kept, (1, 0, 2))

    def _by_part(self, array: Array) -> Array:
        """Split (k, points) into (k, 1 or 2, length): the real parts, and any imaginary ones."""
        xp, k = self.xp, array.shape[0]
        array = xp.reshape(array, (k, -1, self._parts, self._stretches.shape[-1]))
        return xp.reshape(xp.permute_dims(array, (0, 2, 1, 3)), (k, self._parts, -1))

    def data(self, index: Array, has_waves: Array = None) -> tuple[Array, Array]:
        """Average each stretch, which keeps narrow and faint lines; but not if there are waves."""
        xp, stretches = self.xp, self._stretches
        weights, y = map(self._by_part, self._whole.data(index))
        pair = stretches.middles(weights), stretches.middles(y)
        t = self._whole.coordinates(index)
        if t.shape[-1] == stretches.length:
            is_near = _span(xp, stretches.apart(t)) <= _NEAR * _span(xp, t)[..., None]
            is_near = xp.all(is_near, axis=1, keepdims=True)
            is_near = is_near if has_waves is None else is_near & ~has_waves[:, None, None]
            squares, y = stretches.apart(weights * weights), stretches.apart(y)
            total = xp.sum(squares, axis=-1)
            means = xp.sqrt(total), xp.ratio(xp.sum(squares * y, axis=-1), total)
            pair = xp.where(is_near, means[0], pair[0]), xp.where(is_near, means[1], pair[1])
        return xp.reshape(pair[0], (-1, self.points)), xp.reshape(pair[1], (-1, self.points))

    def coordinates(self, index: Array) -> Array:
        t = self._whole.coordinates(index)
        return self._stretches.middles(t) if t.shape[-1] == self._stretches.length else t


def _span(xp: Backend, t: Array) -> Array:
    is_finite = xp.isfinite(t)
    low, high = (xp.where(is_finite, t, side) for side in (math.inf, -math.inf))
    return xp.max(high, axis=-1) - xp.min(low, axis=-1)


class Stretches:
    """Equal runs of the points of an array of this shape, in order. Any few more are left out."""

    def __init__(self, xp: Backend, shape: tuple[int, ...]) -> None:
        self._xp, self.shape, self.length = xp, shape, math.prod(shape)
        self._size = -(-self.length // _MOST_POINTS)
        # An image's middles must not all lie in a few columns.
        while len(shape) > 1 and math.gcd(self._size, shape[-1]) > 1:
            self._size += 1
        self.count = self.length // self._size

    def apart(self, array: Array) -> Array:
        """Split the last axis into one for the stretches, and one along each."""
        array = array[..., : self.count * self._size]
        return self._xp.reshape(array, (*array.shape[:-1], self.count, self._size))

    def middles(self, array: Array) -> Array:
        return self._xp.own(self.apart(array)[..., self._size // 2])

    def thinned(self, array: Array, lead: int = 0) -> Array:
        """Keep the middles, if after its `lead` axes the array has an entry for each point."""
        xp, shape, axes = self._xp, tuple(array.shape), len(self.shape)
        last = shape[lead:][-axes:]
        is_grid = len(last) == axes and all(
            a in (1, b) for a, b in zip(last, self.shape, strict=True)
        )
        if is_grid and math.prod(last) > 1:
            array = xp.broadcast_to(array, (*shape[:-axes], *self.shape))
            return self.middles(xp.reshape(array, (*shape[:-axes], -1)))
        if last[-1:] == (self.length,):
            return self.middles(array)
        if len(shape) == lead + 2 and shape[lead] == self.length:
            return self.middles(array.mT).mT
        return array

    def abscissae(self, t: Any) -> Any:
        """Thin each array of numbers in t."""
        if isinstance(t, tuple):
            return tuple(map(self.abscissae, t))
        if isinstance(t, dict):
            thinned = copy.copy(t)  # of the same class, whatever its constructor takes
            thinned.update({name: self.abscissae(part) for name, part in t.items()})
            return thinned
        numbers = as_numbers(self._xp, t)
        return t if numbers is None else self.thinned(numbers)
