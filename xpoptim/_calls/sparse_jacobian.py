"""A function whose Jacobian is kept as the entries of a `Pattern`, (k, entries)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower, to_host
from .._arrays.lazy import cached_property
from .._arrays.pattern import Pattern, entries_of, is_sparse, starts_of
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._compile.cache.memory import cached
from .._compile.fusing.sparse import sparse_algebra
from . import differences
from .derivatives import Differentiable, Steps, central_step, differentiable, forward_step
from .function import Function, Output
from .sparsity import column_groups

# Of x's scale, in a test of the pattern by values. The long move is off special values, and no
# noise is taken for its effect; over the short one, changes add up to within `_NEGLIGIBLE`.
_LONG_MOVE, _SHORT_MOVE, _NEGLIGIBLE = 0.01, EpsPower(0.35), 1e-4
_MOST_SUSPECTS = 3  # residuals that are then called for one by one


class WrongPatternError(ValueError):
    """The function does not keep to `jac_sparsity`. The message says how."""


class NewEntriesError(ValueError):
    """The caller's sparse Jacobian has entries that it did not have before."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__("the entries of the sparse Jacobian have changed")
        self.pattern = pattern  # of the old and the new


class _Groups:
    """Groups of columns, each of which gives its entries by one change in the residuals."""

    def __init__(self, xp: Backend, pattern: Pattern, left_out: Array) -> None:
        """The rows that are marked as `left_out` have no say, and give their entries last."""
        is_kept = ~left_out[pattern.rows]
        kept = pattern.only(is_kept)
        groups = cached(("groups", kept.digest), lambda: column_groups(kept))
        self.total, self.of_columns = int(groups.max()) + 1, xp.convert(groups)
        labels = np.where(is_kept, groups[pattern.columns], self.total)
        order = np.argsort(labels.astype(np.min_scalar_type(self.total)), kind="stable")
        starts = starts_of(np.bincount(labels, minlength=self.total)).tolist()
        rows, back = xp.convert(pattern.rows[order]), np.empty_like(order)
        back[order] = np.arange(len(order))
        self._rows = [rows[starts[i] : starts[i + 1]] for i in range(self.total)]
        self._xp, self._back = xp, xp.convert(back)

    def entries(self, change: Callable[[Array], Array], *last: Array) -> Array:
        """Put the entries together, from the `change` that a mask of a group's columns gives."""
        xp = self._xp
        parts = [
            xp.take(change(self.of_columns == group), rows, axis=1)
            for group, rows in enumerate(self._rows)
        ]
        return xp.take(xp.concat([*parts, *last], axis=1), self._back, axis=1)


class Structure:
    """A pattern on one back end, with all that is worked out from it."""

    def __init__(self, xp: Backend, pattern: Pattern) -> None:
        self.xp, self.pattern, self.algebra = xp, pattern, sparse_algebra(xp, pattern)

    def differentiable(
        self, function: Any, jac: Any, batch: Batch, length: Any, first_step: Array
    ) -> "SparseDifferentiable":
        """Wrap the residuals and their `jac` as the user gave them."""
        is_given = jac is True or callable(jac)
        # A library's own derivatives would take a pass for each variable.
        scheme = None if is_given or (isinstance(jac, str) and jac == "autodiff") else jac
        plain = differentiable("residual", function, scheme, batch, length, first_step=first_step)
        if is_given:
            listed = Listed(function if jac is True else jac, self.pattern, jac is True)
            outputs = [*plain.callables[0].outputs, Output("Jacobian", (self.pattern.size,))]
            both: tuple[Any, ...] = (Function("residual", listed, batch, outputs),)
            if jac is not True:
                both = (*plain.callables, Function("jac", listed, batch, outputs[1:]))
            plain = replace(plain, scheme="given", callables=both)
        return SparseDifferentiable(**vars(plain), structure=self)

    @cached_property
    def groups(self) -> _Groups:
        if not self.pattern.long_rows.any():
            return self.of_short_rows
        return _Groups(self.xp, self.pattern, np.zeros(self.pattern.shape[0], bool))

    @cached_property
    def of_short_rows(self) -> _Groups:
        return _Groups(self.xp, self.pattern, self.pattern.long_rows)

    def long_rows(self) -> Iterator[tuple[int, Array]]:
        """Yield each long row's number and its columns."""
        for row in np.flatnonzero(self.pattern.long_rows).tolist():
            yield row, self.xp.convert(self.columns_of(row))

    def columns_of(self, row: int) -> Array:
        return self.pattern.columns[slice(*self.pattern.starts[row : row + 2])]


@dataclass(frozen=True, eq=False)
class Listed:
    """The caller's `jac`, or a function that gives it second, with the matrix as its entries."""

    function: Callable[..., Any]
    pattern: Pattern
    is_second: bool

    def __call__(self, *arguments: Any) -> Any:
        returned = self.function(*arguments)
        return (
            (returned[0], self._listed(returned[1])) if self.is_second else self._listed(returned)
        )

    def _listed(self, matrix: Any) -> Array:
        pattern = self.pattern
        if tuple(np.shape(matrix)) != pattern.shape:
            raise ValueError(f"the Jacobian has shape {np.shape(matrix)}, but had {pattern.shape}")
        if is_sparse(matrix):
            places, values = entries_of(matrix)
        else:
            values = to_host(matrix).ravel()
            places, values = np.flatnonzero(values), values[values != 0]
        if np.array_equal(places, pattern.places):
            return values
        places, values = places[values != 0], values[values != 0]
        at = np.searchsorted(pattern.places, places)
        if (np.r_[pattern.places, -1][at] != places).any():
            raise NewEntriesError(Pattern(np.r_[pattern.places, places], pattern.shape))
        return np.bincount(at, values, pattern.size)


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseDifferentiable(Differentiable):
    """If its scheme is "exact", its one callable has `swept` and `pulled`, as `Sweeper` does."""

    structure: Structure

    @property
    def samples(self) -> int:
        return self.structure.groups.total

    def values(self, rows: Rows, x: Array) -> Array:
        return self._checked(super().values(rows, x))

    def _checked(self, residuals: Array) -> Array:
        shape, expected = self.structure.pattern.shape, (residuals.shape[1], self.batch.n)
        if shape != expected and self.scheme == "given":
            raise ValueError(f"the Jacobian has shape {shape}, but expected {expected}")
        if shape != expected:
            raise WrongPatternError(f"has shape {shape}, but the Jacobian has {expected}")
        return residuals

    def linearised(
        self, rows: Rows, x: Array, steps: Steps | None, wanted: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Return the residuals, the entries, and a mask of the rows that have those.

        `wanted(residuals)` marks the rows that are worth a Jacobian; the others get zeros.
        """
        xp, (residuals, *given) = rows.xp, self.callables[0](rows, x)
        mask = wanted(self._checked(residuals))
        entries = given[0] if given else xp.zeros((rows.k, self.structure.pattern.size))
        if not given:
            for scheme, chosen in self._schemes(mask, steps):
                if not xp.none_marked(chosen):
                    entries = rows.where(chosen, scheme, (x, residuals, steps), entries)
        if rows.region.box is not None and not xp.surely_none(~xp.isfinite(entries)):
            # A formula need not hold for a variable that is fixed, as 0 log 0 does not.
            is_fixed = self.structure.algebra.at_columns(rows.region.box[0] == rows.region.box[1])
            entries = xp.where(is_fixed & ~xp.isfinite(entries), 0.0, entries)
        return residuals, entries, mask

    def _schemes(self, mask: Array, steps: Steps | None) -> list[tuple[Any, Array]]:
        if steps is not None:
            return [(self._ahead, mask & ~steps.central), (self._both_ways, mask & steps.central)]
        return [
            (
                {"given": self._given, "cs": self._imaginary}.get(self.scheme or "", self._exact),
                mask,
            )
        ]

    def _given(self, rows: Rows, x: Array, *_: Any) -> Array:
        return self.callables[1](rows, x)[0]

    def _exact(self, rows: Rows, x: Array, residuals: Array, _: Any) -> Array:
        """Sweep forward for each group, and backward for each long row; and test the pattern."""
        xp, structure, sweeper = rows.xp, self.structure, self.callables[0]
        swept, zeros, algebra = sweeper.swept(rows, x), xp.zeros(x.shape), structure.algebra
        long = [
            xp.take(sweeper.gradient_of(rows, x, row), columns, axis=1)
            for row, columns in structure.long_rows()
        ]
        entries = structure.of_short_rows.entries(
            lambda mask: swept(xp.where(mask, 1.0, zeros)), *long
        )
        move = _mixed(xp, x.shape[1]) * rows.scales.for_steps(x)
        miss = xp.abs(swept(move) - algebra.times(entries, move))
        allowed = _NEGLIGIBLE * algebra.times(xp.abs(entries), move)
        allowed = allowed + HALF_PRECISION(xp) * xp.largest(xp.ratio(allowed, _NEGLIGIBLE))[:, None]
        if not xp.none_marked(is_wrong := xp.any(miss > allowed, axis=0)):
            raise self._lacking(int(xp.argmax(xp.integers(is_wrong))))
        if xp.none_marked(is_spoilt := ~xp.isfinite(entries)):
            return entries
        # An infinite slope, as that of a root at zero, is replaced by a difference.
        return xp.where(is_spoilt, self._ahead(rows, x, residuals, None), entries)

    def _imaginary(self, rows: Rows, x: Array, *_: Any) -> Array:
        xp, step = rows.xp, rows.xp.eps * rows.scales.for_accuracy(x)
        x, moves = (
            xp.astype(a, xp.complex64 if xp.itemsize == 4 else xp.complex128) for a in (x, step)
        )
        changes = self.structure.groups.entries(
            lambda mask: xp.imag(self.values(rows, xp.where(mask, x + 1j * moves, x)))
        )
        return changes / self.structure.algebra.at_columns(step)

    def _slopes(self, rows: Rows, x: Array, residuals: Array, step: Array) -> tuple[Array, Array]:
        """Return the entries over a step, and the step that rounding and the bounds allow."""
        xp, moved = rows.xp, x + step if rows.room is None else rows.xp.clamp(x + step, *rows.room)
        changes = self.structure.groups.entries(
            lambda mask: self.values(rows, xp.where(mask, moved, x)) - residuals
        )
        return changes * self.structure.algebra.at_columns(xp.ratio(1.0, moved - x)), moved - x

    def _ahead(self, rows: Rows, x: Array, residuals: Array, _: Any) -> Array:
        step = differences.inward(rows.xp, x, forward_step(rows, x), rows.room)
        return self._slopes(rows, x, residuals, step)[0]

    def _both_ways(self, rows: Rows, x: Array, residuals: Array, steps: Steps) -> Array:
        return self.parabolas(rows, x, residuals, central_step(rows, x, steps))[0]

    def parabolas(self, rows: Rows, x: Array, residuals: Array, step: Array) -> tuple[Array, Array]:
        """Return the entries' first and second derivatives, as `differences.parabola` does."""
        xp, box, at_columns = rows.xp, rows.room, self.structure.algebra.at_columns
        ends = step, -step
        if box is not None:
            cramped = (x - step < box[0]) | (x + step > box[1])
            near = xp.where(cramped, differences.inward(xp, x, step, box, 2), step)
            ends = near, xp.where(cramped, 2 * near, -step)
        (first, near), (second, far) = (self._slopes(rows, x, residuals, end) for end in ends)
        half_bend = (first - second) * at_columns(xp.ratio(1.0, near - far))
        return first - half_bend * at_columns(near), 2 * half_bend

    def test_pattern(self, rows: Rows) -> None:
        """Raise `WrongPatternError` if values show that the first problem's pattern lacks an entry.

        The changes that the groups make must add up to that of a move of all variables by unequal
        shares. Where they do not, all but that residual's own variables are moved, and far.
        """
        xp, structure = rows.xp, self.structure
        rows = Rows(rows.batch.quiet(), rows.index[:1])
        shares, algebra = _mixed(xp, rows.batch.n), structure.algebra

        def moved(x: Array, size: float, shares: Array = shares) -> Array:
            step = size * rows.scales.for_steps(x)
            return x + shares * differences.inward(xp, x, step, rows.region.box, 2)

        # At the start itself a dependence may vanish, as when a height is zero.
        x = moved(rows.scales.start, _LONG_MOVE)
        centre, near = self.values(rows, x), moved(x, _SHORT_MOVE(xp), 1.0)
        blanks = [xp.zeros((1, columns.shape[0])) for _, columns in structure.long_rows()]
        changes = structure.of_short_rows.entries(
            lambda mask: self.values(rows, xp.where(mask, near, x)) - centre, *blanks
        )
        whole = self.values(rows, moved(x, _SHORT_MOVE(xp))) - centre
        sizes = algebra.times(xp.abs(changes), xp.full(x.shape, 1.0))
        rounding = 100 * xp.eps * (sizes / _SHORT_MOVE(xp) + xp.abs(centre))
        miss = xp.abs(whole - algebra.times(changes, shares[None, :])) - rounding
        doubts = to_host(xp.ratio(miss, sizes + xp.abs(whole)))[0] * ~structure.pattern.long_rows
        (suspects,) = np.nonzero(doubts > _NEGLIGIBLE)
        for row in suspects[np.argsort(-doubts[suspects])[:_MOST_SUSPECTS]].tolist():
            is_own = xp.convert(np.isin(np.arange(x.shape[1]), structure.columns_of(row)))
            change = self.values(rows, xp.where(is_own, x, moved(x, _LONG_MOVE))) - centre
            usual = sizes * (_LONG_MOVE / _SHORT_MOVE(xp))
            if (
                math.inf
                > abs(float(change[0, row]))
                > float((_NEGLIGIBLE * usual + rounding)[0, row])
            ):
                raise self._lacking(row)

    def _lacking(self, row: int) -> WrongPatternError:
        return WrongPatternError(f"lacks a variable on which residual {row} depends")


def _mixed(xp: Backend, n: int) -> Array:
    """Return n numbers in [0.5, 1) with no period, which a regular pattern could share."""
    return xp.convert(np.random.default_rng(0).uniform(0.5, 1, n), xp.dtype)
