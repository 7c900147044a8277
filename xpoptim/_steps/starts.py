"""Several starts for each problem, solved one after another so that memory does not grow."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import HALF_PRECISION, Array, Backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._engine.status import Status
from .._solve.result import History

# A count of starts is spread this many typical sizes either side of x0; or across the bounds, if
# they are no wider than `_NARROW` of those. Empirical: the drug screen of tests/test_real_data.py.
_AROUND, _NARROW = 2.0, 100.0
_DECADES = 2  # over more, even spacing puts fewer than one start in ten in all but the top decade


class Starts:
    """Iterates over x0 and then the others."""

    def __init__(self, batch: Batch, given: Any) -> None:
        self._batch, self._given = batch, given
        self.count: int = 1 + (given or 0 if isinstance(given, int | None) else given.shape[0])

    def __iter__(self) -> Iterator[PerProblem]:
        batch, xp = self._batch, self._batch.xp
        yield batch.start
        if not isinstance(self._given, int | None):
            yield from (
                batch.per_problem("starts", self._given[i, :], 1) for i in range(self.count - 1)
            )
        elif self._given and batch.size:
            shared = all(
                v.array.shape[0] == 1 for v in (batch.start, batch.x_scale, *(batch.box or ())) if v
            )
            rows = Rows(batch, xp.arange(0, 1 if shared else batch.size))
            low, high = _ranges(rows)
            for i, point in enumerate(_quasi_random(self._given, batch.n)):
                shares = xp.convert(point, xp.dtype)
                start = low + shares * (high - low)
                if i % 2 and batch.box is not None:
                    start = _across_decades(rows, shares, start)
                yield batch.per_problem(
                    "starts", xp.reshape(start, (-1,) if shared else (*batch.shape, -1)), 1
                )


def _ranges(rows: Rows) -> tuple[Array, Array]:
    xp, box, start, typical = rows.xp, rows.region.box, rows.scales.start, rows.scales.typical
    low, high = (rows.region.inside(start + side * _AROUND * typical) for side in (-1, 1))
    if box is None:
        return low, high
    narrow = box[1] - box[0] <= _NARROW * typical
    return xp.where(narrow, box[0], low), xp.where(narrow, box[1], high)


def _across_decades(rows: Rows, shares: Array, otherwise: Array) -> Array:
    """Evenly in the logarithm, for a variable whose bounds have one sign and span decades."""
    assert rows.region.box is not None
    xp, (lower, upper) = rows.xp, rows.region.box
    decades = xp.log10(upper / lower)
    spans = xp.isfinite(decades) & (xp.abs(decades) >= _DECADES)
    return xp.where(spans, rows.region.inside(lower * 10.0 ** (shares * decades)), otherwise)


def _quasi_random(count: int, n: int) -> Array:
    """Points of the unit cube, by multiples of the powers of the root of x^(n + 1) = x + 1.

    Roberts, "The unreasonable effectiveness of quasirandom sequences", 2018.
    """
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (n + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, n + 1))) % 1


class Best:
    """For each problem, the run with the lowest feasible value; among near ties, a success."""

    def __init__(self, batch: Batch) -> None:
        self._xp, self._axes = batch.xp, len(batch.shape)
        self.fields: dict[str, Any] = {}

    def add(self, new: dict[str, Any]) -> None:
        xp, old = self._xp, self.fields
        if not old:
            self.fields = new
            return
        ours, theirs = self._value(new), self._value(old)
        axes = tuple(range(self._axes, new["x"].ndim))
        # At a minimum of zero only the points can show a tie.
        gap, size = (xp.max(xp.abs(x), axis=axes) for x in (new["x"] - old["x"], old["x"]))
        tie = xp.abs(ours - theirs) <= HALF_PRECISION(xp) * xp.minimum(xp.abs(ours), xp.abs(theirs))
        tie = (tie | (gap <= HALF_PRECISION(xp) * size)) & (
            xp.isfinite(ours) == xp.isfinite(theirs)
        )
        better = xp.where(tie, new["success"] & ~old["success"], ours < theirs)

        self.fields = merged(xp, better, new, old)

    def _value(self, fields: dict[str, Any]) -> Array:
        xp, value = self._xp, fields["cost" if "cost" in fields else "fun"]
        usable = ~xp.isnan(value) & (fields["status"] != Status.INFEASIBLE.value)
        if "violation" in fields:
            usable = usable & (fields["success"] | (fields["violation"] <= HALF_PRECISION(xp)))
        return xp.where(usable, value, math.inf)


def merged(xp: Backend, better: Array, new: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    """The fields of two runs: the new one's where it is `better`, and the evaluations of both."""

    def chosen(a: Array, b: Array) -> Array:
        mask = xp.reshape(better, (*better.shape, *[1] * (a.ndim - better.ndim)))
        return xp.unwrap(xp.where(mask, a, b))

    fields = dict(old)
    for name, value in new.items():
        if name in ("nfev", "njev"):
            fields[name] = old[name] + value
        elif name not in old:
            continue
        elif name == "history":
            tables = zip(vars(value).values(), vars(old[name]).values(), strict=True)
            fields[name] = History(*(chosen(*_equally_long(xp, *pair)) for pair in tables))
        elif hasattr(value, "dtype"):
            fields[name] = chosen(value, old[name])
    return fields


def _equally_long(xp: Backend, *tables: Array) -> list[Array]:
    length = max(table.shape[-1] for table in tables)
    padding = [xp.full((*t.shape[:-1], length - t.shape[-1]), math.nan, t.dtype) for t in tables]
    return [xp.concat(pair, axis=-1) for pair in zip(tables, padding, strict=True)]
