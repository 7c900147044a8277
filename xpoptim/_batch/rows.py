"""The problems that are being worked on, with their data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from .._arrays import Array, Divisible
from .._arrays.lazy import cached_property
from .batch import Batch, PerProblem
from .region import Box, Region
from .scales import Scales, balanced_scale

T = TypeVar("T")


class Rows(Divisible):
    """Some problems of a batch, by flat index. Their data are gathered once, when first needed."""

    def __init__(self, batch: Batch, index: Array) -> None:
        self.batch = batch
        self.xp = batch.xp
        self.index = index
        self.k: int = index.shape[0]
        self._memo: dict[int, tuple[Any, Any]] = {}
        self._repeated: Rows | None = None

    def subset(self, positions: Array) -> "Rows":
        return Rows(self.batch, self.xp.take(self.index, positions))

    def repeated(self, times: int) -> "Rows":
        if times == 1:
            return self
        if self._repeated is None or self._repeated.k != times * self.k:
            self._repeated = Rows(self.batch, self.xp.concat([self.index] * times))
        return self._repeated

    def memo(self, key: Any, compute: Callable[[], T]) -> T:
        """Return `compute()`, which is remembered for as long as `key` is the same object."""
        if id(key) not in self._memo:
            self._memo[id(key)] = key, compute()
        return self._memo[id(key)][1]

    def of(self, values: PerProblem) -> Array:
        return self.memo(values, lambda: values.rows(self.index))

    def real_arrays(self) -> None:
        """Announce that the user's code is to get these rows. Rows that are being traced refuse."""

    def _own(self, values: PerProblem) -> Array:
        return self.xp.own(values.rows(self.index))

    @cached_property
    def region(self) -> Region:
        box, subspace = self.batch.box, self.batch.subspace
        return Region(
            xp=self.xp,
            box=box and (self._own(box[0]), self._own(box[1])),
            subspace=subspace and self.of(subspace),
        )

    @cached_property
    def room(self) -> Box:
        """The box in which differences may sample."""
        room = self.batch.room
        return self.region.box if room is None else (self._own(room[0]), self._own(room[1]))

    @cached_property
    def scales(self) -> Scales:
        x_scale = self.batch.x_scale
        return Scales.of(self.region, self._own(self.batch.start), x_scale and self._own(x_scale))

    def with_smallest(self, smallest: Array) -> "Rows":
        """Return these rows with another floor under the variables' scales."""
        return _Rescaled(self, replace(self.scales, smallest=smallest))

    def far_afield(
        self, mask: Array, function: Callable[..., T], inputs: tuple[Any, ...], otherwise: T
    ) -> T:
        """Do as `where` does, at points that the solve does not need, and where calls may fail."""
        quiet = Rows(replace(self.batch, user_errstate={"all": "ignore"}), self.index)
        try:
            return quiet.where(mask, function, inputs, otherwise)
        except (ArithmeticError, ValueError):
            return otherwise

    def shaped(self, flat: Array) -> Array:
        """Return vectors in the shape that the user gave the variables."""
        shape = self.batch.variable_shape
        return flat if len(shape) == 1 else self.xp.reshape(flat, (flat.shape[0], *shape))

    def first_scale(self, x: Array, gradient: Array) -> Array:
        """Return each variable's scale before any curvature is known: `x_scale`, or a guess."""
        return self.whole_scale(x, self.region.projected(x, gradient))

    def whole_scale(self, x: Array, gradient: Array) -> Array:
        """Return `first_scale` of the whole gradient, as constraints may draw x off a bound."""
        if self.batch.x_scale is not None:
            return self.scales.typical
        return balanced_scale(self.xp, x, gradient)

    def where(
        self, mask: Array, function: Callable[..., T], inputs: tuple[Any, ...], otherwise: T
    ) -> T:
        """Return `function(rows, *inputs)`, which calls the user's code, for the marked rows.

        A vectorised function may be given the other rows too, so their inputs must be harmless.
        """
        only = self.batch.calls_one_by_one
        return self.xp.on_rows(mask, function, (self, *inputs), otherwise, only=only)

    @property
    def pieces(self) -> list[tuple[slice, "Rows"]]:
        """Equal parts that are each small enough for one call of the user's function."""
        # Caching `self` would be a cycle, which holds the rows' data until a garbage collection.
        return [(slice(None), self)] if self.k <= self.batch.call_rows else self._parts

    @cached_property
    def _parts(self) -> list[tuple[slice, "Rows"]]:
        count = -(-self.k // self.batch.call_rows)
        cuts = [slice(i * self.k // count, (i + 1) * self.k // count) for i in range(count)]
        return [(cut, Rows(self.batch, self.index[cut])) for cut in cuts]


class _Rescaled(Rows):
    """Other scales for rows whose data are shared with the original."""

    def __init__(self, rows: Rows, scales: Scales) -> None:
        super().__init__(rows.batch, rows.index)
        self._rows, self.region, self.scales = rows, rows.region, scales

    def of(self, values: PerProblem) -> Array:
        return self._rows.of(values)

    def far_afield(
        self, mask: Array, function: Callable[..., T], inputs: tuple[Any, ...], otherwise: T
    ) -> T:
        return self._rows.far_afield(mask, function, inputs, otherwise)

    def real_arrays(self) -> None:
        self._rows.real_arrays()
