"""The batch of problems, and the rows of it that are being worked on."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._arrays import Array, Backend, Divisible

T = TypeVar("T")


def padded_lead(
    name: str, shape: tuple[int, ...], lead: tuple[int, ...], batch_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """An array's leading axes, padded with ones to the batch's, to which they must broadcast."""
    padded = (1,) * (len(batch_shape) - len(lead)) + lead
    if len(lead) > len(batch_shape) or any(
        size not in (1, wanted) for size, wanted in zip(padded, batch_shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {shape}, but its leading axes must be the batch's, {batch_shape}, "
            "or have size 1"
        )
    return padded


class PerProblem:
    """An array led by the batch's axes. Axes of size 1 are shared and never expanded."""

    def __init__(
        self, xp: Backend, name: str, array: Array, batch_shape: tuple[int, ...], core_ndim: int
    ) -> None:
        lead = tuple(array.shape[: array.ndim - core_ndim])
        padded = padded_lead(name, tuple(array.shape), lead, batch_shape)
        self._xp, self._lead, self._batch_shape = xp, padded, batch_shape
        self.core: tuple[int, ...] = tuple(array.shape[len(lead) :])
        self.array = xp.reshape(array, (math.prod(lead), *self.core))

    def rows(self, index: Array) -> Array:
        if self.array.shape[0] == 1:
            return self._xp.broadcast_to(self.array, (index.shape[0], *self.core))
        if self._lead == self._batch_shape:
            return self._xp.gather(self.array, index)
        source, stride = 0, 1
        for size, full in zip(self._lead[::-1], self._batch_shape[::-1], strict=True):
            if size > 1:
                source = source + index % full * stride
            index, stride = index // full, stride * size
        return self._xp.gather(self.array, source)


class Batch:
    """Everything about the problems of one call that does not change while they are solved."""

    def __init__(
        self,
        xp: Backend,
        shape: tuple[int, ...],
        start: Array,
        data: Sequence[Array],
        args: tuple[Any, ...],
        *,
        vectorized: bool,
        row_major: bool,
        variable_shape: tuple[int, ...],
    ) -> None:
        self.xp = xp
        self.shape = shape
        self.size = math.prod(shape)
        self.n: int = start.shape[-1]
        self.variable_shape = variable_shape
        self.start = self.per_problem("x0", start, 1)
        self.data = tuple(
            self.per_problem(f"batch_args[{i}]", array, max(array.ndim - len(shape), 0))
            for i, array in enumerate(data)
        )
        self.args = args
        self.row_by_row = not (vectorized and shape)
        self.row_major = row_major
        self.box: tuple[PerProblem, PerProblem] | None = None
        self.x_scale: PerProblem | None = None
        # A projector, or its diagonal, onto the directions in which x may move, if not all.
        self.subspace: PerProblem | None = None
        self.padding: Array | None = None  # (n,) mask of the entries that only fill out blocks
        # Arrays among the method's options, by name.
        self.method_data: dict[str, Any] = {}
        self.call_rows = 1
        # The engine silences floating-point warnings; the user's code runs under their settings.
        self.user_errstate: Any = np.geterr()

    def per_problem(self, name: str, array: Array, core_ndim: int) -> PerProblem:
        return PerProblem(self.xp, name, array, self.shape, core_ndim)


class Rows(Divisible):
    """Some problems of a batch, by flat index. Their data are gathered once, when first needed."""

    def __init__(self, batch: Batch, index: Array) -> None:
        self.batch = batch
        self.xp = batch.xp
        self.index = index
        self.k: int = index.shape[0]
        self._memo: dict[int, tuple[Any, Any]] = {}

    def subset(self, positions: Array) -> Self:
        return type(self)(self.batch, self.xp.take(self.index, positions))

    def repeated(self, times: int) -> Self:
        if times == 1:
            return self
        index = self.xp.reshape(self.xp.broadcast_to(self.index, (times, self.k)), (-1,))
        return type(self)(self.batch, index)

    def memo(self, key: Any, compute: Callable[[], T]) -> T:
        """`compute()`, remembered for as long as `key` is the same object."""
        if id(key) not in self._memo:
            self._memo[id(key)] = key, compute()
        return self._memo[id(key)][1]

    def of(self, values: PerProblem) -> Array:
        return self.memo(values, lambda: values.rows(self.index))

    @cached_property
    def data(self) -> tuple[Array, ...]:
        return tuple(self.of(values) for values in self.batch.data)

    @cached_property
    def box(self) -> tuple[Array, Array] | None:
        if self.batch.box is None:
            return None
        lower, upper = (self.xp.own(side.rows(self.index)) for side in self.batch.box)
        return lower, upper

    def inside(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else self.xp.clamp(x, *self.box)

    def blocked(self, x: Array, direction: Array) -> Array:
        """The variables that a bound stops from moving along `direction`."""
        assert self.box is not None
        lower, upper = self.box
        return ((x <= lower) & (direction <= 0)) | ((x >= upper) & (direction >= 0))

    def confined(self, direction: Array) -> Array:
        return self._within_subspace(direction, self.xp.matvec)

    def reduced(self, gradient: Array) -> Array:
        return self._within_subspace(gradient, lambda matrix, g: self.xp.vecmat(g, matrix))

    def _within_subspace(self, vector: Array, product: Callable[[Array, Array], Array]) -> Array:
        if self.batch.subspace is None:
            return vector
        projector = self.of(self.batch.subspace)
        return projector * vector if projector.ndim == 2 else product(projector, vector)

    def projected(self, x: Array, gradient: Array) -> Array:
        """The part of the gradient that x is free to follow."""
        if self.box is None:
            return self.reduced(gradient)
        return self.xp.where(self.blocked(x, -gradient), 0.0, gradient)

    def start(self) -> Array:
        return self.inside(self.xp.own(self.batch.start.rows(self.index)))

    @cached_property
    def typical(self) -> Array:
        """Each variable's typical size: `x_scale`, or that of its start, or else 1."""
        if self.batch.x_scale is not None:
            return self.xp.own(self.batch.x_scale.rows(self.index))
        xp, asked = self.xp, self.xp.own(self.batch.start.rows(self.index))
        size = xp.where(xp.abs(asked) > xp.tiny**0.5, xp.abs(asked), 1.0)
        if self.box is None:
            return size
        # A start that is moved onto a bound such as 1e-100 has not become that small.
        start, widest = self.inside(asked), xp.maximum(xp.abs(self.box[0]), xp.abs(self.box[1]))
        moved = xp.maximum(xp.abs(start), xp.minimum(size, widest))
        return xp.where((start != asked) & (moved > xp.tiny**0.5), moved, size)

    @cached_property
    def _least_size(self) -> Array:
        return self.xp.eps**0.25 * self.typical

    def size(self, x: Array) -> Array:
        """What relative accuracy refers to: |x|, with a floor for a variable that goes to zero."""
        return self.xp.maximum(self.xp.abs(x), self._least_size)

    def extent(self, x: Array) -> Array:
        """The distance over which the function is expected to change: |x|, or its typical size."""
        return self.xp.maximum(self.xp.abs(x), self.typical)

    def journey(self, x: Array) -> Array:
        """How far each variable has come from its start, relative to its extent."""
        return self.xp.abs(x - self.start()) / self.extent(x)

    def zoom(self, x: Array) -> Array:
        """A factor on sizes, for a variable that may be a large offset plus a small quantity.

        Such a variable, a date or a wavelength, shows itself by a short journey. Single precision
        has no digits to spare for this.
        """
        return self._zoom_for(self.journey(x))

    def _zoom_for(self, journey: Array) -> Array:
        return self.xp.clamp(1e3 * journey, min(1.0, 1e8 * self.xp.eps**0.75), 1.0)

    def overall_zoom(self, x: Array) -> Array:
        """`zoom` for each problem as a whole, (k, 1); none if it started where it is."""
        xp, journey = self.xp, self.xp.max(self.journey(x), axis=-1, keepdims=True)
        return xp.where(journey > xp.eps**0.5, self._zoom_for(journey), 1.0)

    def natural_scale(self, x: Array, gradient: Array) -> Array:
        """A length for each variable: `x_scale`, or a guess from the point and its gradient.

        |x| alone would freeze a variable that merely starts near zero. So a small variable gets a
        small scale only as far as its large gradient bears that out.
        """
        xp = self.xp
        if self.batch.x_scale is not None:
            return self.typical
        size, pull = xp.abs(x), xp.abs(self.projected(x, gradient))
        longest = xp.max(size, axis=-1, keepdims=True)
        longest = xp.where(longest > xp.tiny**0.25, longest, 1.0)
        effect = xp.max(size * pull, axis=-1, keepdims=True)
        balanced = xp.minimum(xp.ratio(effect, pull, longest), longest)
        scale = xp.maximum(size, balanced)
        return xp.where(scale > xp.eps * xp.eps * longest, scale, longest)

    def where(
        self, mask: Array, function: Callable[..., T], inputs: tuple[Any, ...], otherwise: T
    ) -> T:
        """`function(rows, *inputs)` for the marked rows, where it calls the user's code.

        A vectorised function may be given the other rows too, so their inputs must be harmless.
        """
        only = self.batch.row_by_row
        return self.xp.on_rows(mask, function, (self, *inputs), otherwise, only=only)

    def frame(self, with_sizes: bool) -> tuple[Any, ...]:
        """The arrays of these rows that a round's arithmetic reads, as a record."""
        return self.box, self._least_size if with_sizes else None

    def reframed(self, xp: Backend, frame: tuple[Any, ...]) -> Self:
        """These rows for another back end, which sees nothing of them but `frame`."""
        if xp is self.xp:
            return self
        rows = type(self)(self.batch, xp.counters(1))
        rows.xp, (rows.box, rows._least_size) = xp, frame
        return rows

    @property
    def pieces(self) -> list[tuple[slice, Self]]:
        """Equal parts that are each small enough for one call of the user's function."""
        # Caching `self` would be a cycle, which holds the rows' data until a garbage collection.
        return [(slice(None), self)] if self.k <= self.batch.call_rows else self._parts

    @cached_property
    def _parts(self) -> list[tuple[slice, Self]]:
        count = -(-self.k // self.batch.call_rows)
        cuts = [slice(i * self.k // count, (i + 1) * self.k // count) for i in range(count)]
        return [(cut, type(self)(self.batch, self.index[cut])) for cut in cuts]
