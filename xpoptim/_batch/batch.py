"""The batch of problems, and arrays that hold a value for each."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend


def padded_lead(
    name: str, shape: tuple[int, ...], lead: tuple[int, ...], batch_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """Pad an array's leading axes with ones to the batch's, to which they must broadcast."""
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
    """An array led by the batch's axes. Axes of size 1 are shared and never expanded.

    If `real`, rows are converted to the working dtype as they are read.
    """

    def __init__(
        self,
        xp: Backend,
        name: str,
        array: Array,
        batch_shape: tuple[int, ...],
        core_ndim: int,
        *,
        real: bool = False,
    ) -> None:
        lead = tuple(array.shape[: array.ndim - core_ndim])
        padded = padded_lead(name, tuple(array.shape), lead, batch_shape)
        self._xp, self._lead, self._batch_shape = xp, padded, batch_shape
        self.is_real = real
        self._taken: Array = None  # the problems that it serves, if not the batch's in order
        self.core: tuple[int, ...] = tuple(array.shape[len(lead) :])
        self.array = xp.reshape(array, (math.prod(lead), *self.core))

    @property
    def dtype(self) -> Any:
        """The dtype of its rows."""
        return self._xp.dtype if self.is_real else self.array.dtype

    @property
    def is_whole(self) -> bool:
        """Whether every problem has a row of its own."""
        return self._lead == self._batch_shape and self._taken is None

    def taken(self, index: Array) -> "PerProblem":
        """Return a view for a flat batch of these problems, which may repeat. Nothing is copied."""
        other = copy.copy(self)
        other._taken = index if self._taken is None else self._xp.take(self._taken, index)
        return other

    def holding(self, array: Array) -> "PerProblem":
        """Return one that holds other values for the same rows."""
        core = tuple(array.shape[1:])
        array = self._xp.reshape(array, (*self._lead, *core))
        other = PerProblem(self._xp, "", array, self._batch_shape, len(core), real=self.is_real)
        return other if self._taken is None else other.taken(self._taken)

    def rows(self, index: Array) -> Array:
        if self.array.shape[0] == 1:
            return self._xp.broadcast_to(self._converted(self.array), (index.shape[0], *self.core))
        return self._converted(self._xp.gather(self.array, self.sources(index)))

    def _converted(self, rows: Array) -> Array:
        return self._xp.real_numbers(rows) if self.is_real else rows

    def sources(self, index: Array) -> Array:
        """Return the numbers of the rows of `array` that belong to these problems."""
        if self._taken is not None:
            index = self._xp.take(self._taken, index)
        if self._lead == self._batch_shape:
            return index
        source, stride = 0, 1
        for size, full in zip(self._lead[::-1], self._batch_shape[::-1], strict=True):
            if size > 1:
                source = source + index % full * stride
            index, stride = index // full, stride * size
        return source


@dataclass(frozen=True, kw_only=True, eq=False)
class Batch:
    """Everything about the problems of one call that does not change while they are solved."""

    xp: Backend
    shape: tuple[int, ...]
    variable_shape: tuple[int, ...]
    start: PerProblem
    data: tuple[PerProblem, ...]
    args: tuple[Any, ...]
    row_by_row: bool  # the user's functions are written for one problem
    row_major: bool
    box: tuple[PerProblem, PerProblem] | None = None
    # Where differences may sample, if `box` pins variables whose derivatives are wanted.
    room: tuple[PerProblem, PerProblem] | None = None
    x_scale: PerProblem | None = None
    # A projector, or its diagonal, onto the directions in which x may move, if not all.
    subspace: PerProblem | None = None
    padding: Array | None = None  # (n,) mask of the entries that only fill out blocks
    # Its functions are all compiled for a device, where a wait costs more than a needless row.
    carries_idle_rows: bool = False
    call_rows: int = 1  # the most rows in one call of the user's function
    # The engine silences floating-point warnings; the user's code runs under their settings.
    user_errstate: Any = field(default_factory=np.geterr)
    # If these problems were `taken` from a call's batch: its shape, and their flat places in it.
    call_shape: tuple[int, ...] | None = None
    positions: Array = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n(self) -> int:
        return self.start.core[0]

    @property
    def calls_one_by_one(self) -> bool:
        """Whether each row costs a call, so that none is evaluated without need."""
        return self.row_by_row and not self.carries_idle_rows

    @property
    def is_alone(self) -> bool:
        """Whether the user's call has one problem and no batch, however often that is solved."""
        return not (self.shape if self.call_shape is None else self.call_shape)

    @property
    def has_common_start(self) -> bool:
        """Whether all problems have the same start, bounds and scales."""
        arrays = self.start, self.x_scale, *(self.box or ())
        return all(values.array.shape[0] == 1 for values in arrays if values)

    def per_problem(
        self, name: str, array: Array, core_ndim: int, *, real: bool = False
    ) -> PerProblem:
        """Return these problems' rows of an array that is led by the axes of the user's call."""
        shape = self.shape if self.call_shape is None else self.call_shape
        values = PerProblem(self.xp, name, array, shape, core_ndim, real=real)
        return values if self.positions is None else values.taken(self.positions)

    def vectors(self, rows: Array) -> PerProblem:
        """Wrap vectors, (1 or size, n), that belong to these problems in order."""
        lead = self.shape if rows.shape[0] == self.size else ()
        return PerProblem(self.xp, "", self.xp.reshape(rows, (*lead, rows.shape[1])), self.shape, 1)

    def taken(self, index: Array) -> "Batch":
        """Return a flat batch of these problems, which may repeat."""
        return replace(
            self,
            shape=(index.shape[0],),
            start=self.start.taken(index),
            data=tuple(values.taken(index) for values in self.data),
            box=self.box and (self.box[0].taken(index), self.box[1].taken(index)),
            x_scale=self.x_scale and self.x_scale.taken(index),
            subspace=self.subspace and self.subspace.taken(index),
            call_shape=self.shape if self.call_shape is None else self.call_shape,
            positions=index if self.positions is None else self.xp.take(self.positions, index),
        )

    def limits(self, index: Array) -> tuple[Array, Array]:
        """Return the bounds of these problems, which are infinite where there are none."""
        xp, shape = self.xp, (index.shape[0], self.n)
        if self.box is None:
            return xp.full(shape, -math.inf), xp.full(shape, math.inf)
        return xp.own(self.box[0].rows(index)), xp.own(self.box[1].rows(index))

    def pinned(self, marks: Array, values: Array) -> "Batch":
        """Hold the marked variables, (n,), at `values`, (1 or size, n), by equal bounds."""
        xp = self.xp
        index = xp.arange(0, 1 if self.has_common_start else self.size)
        arrays = self.start.rows(index), *self.limits(index)
        start, lower, upper = (self.vectors(xp.where(marks, values, array)) for array in arrays)
        return replace(self, start=start, box=(lower, upper))

    def quiet(self) -> "Batch":
        """Return this batch with NumPy's warnings silenced in the user's code too."""
        return replace(self, user_errstate={"all": "ignore"})
