"""Gathering finished rows into the arrays of the result."""

import math
from typing import Any

from .._arrays import Array
from .._batch.rows import Rows
from .._engine.state import Run, State
from .._engine.status import Status


class Collector:
    def __init__(self, run: Run) -> None:
        self._run, self._batch, self._xp = run, run.batch, run.objective.xp
        self._fields: dict[str, Array] = {}

    def write(self, rows: Rows, state: State) -> None:
        objective, point = self._run.objective, state.point
        self._put(
            rows,
            x=objective.shaped(point.x),
            nit=state.nit,
            nfev=state.budget.nfev,
            **objective.report(rows, point, state.context),
            **self._run.method._report(rows, state.memory),
            status=state.reviewed.status,  # last, in case of an interrupt
        )

    def write_unstarted(self, rows: Rows, status: Status) -> None:
        x = self._run.objective.shaped(rows.scales.start)
        self._put(rows, x=x, status=self._xp.counters(rows.k, status.value))

    def fields(self) -> dict[str, Array]:
        """Each field, led by the batch's axes."""
        xp, batch, run = self._xp, self._batch, self._run
        shapes = {"x": batch.variable_shape, "nit": (), "nfev": (), "status": ()}
        shapes |= run.objective.blank_report() | run.method._blank_report(batch)
        flat = {name: self._field(name, shape) for name, shape in shapes.items()} | self._fields
        flat["success"] = flat["status"] <= Status.ROUNDING.value
        return {
            name: xp.unwrap(xp.reshape(array, (*batch.shape, *array.shape[1:])))
            for name, array in flat.items()
        }

    def _put(self, rows: Rows, **values: Array) -> None:
        for name, value in values.items():
            field = self._field(name, tuple(value.shape[1:]))
            self._fields[name] = self._xp.put_rows(field, rows.index, value)

    def _field(self, name: str, shape: tuple[int, ...]) -> Array:
        if name in self._fields:
            return self._fields[name]
        xp = self._xp
        counts = {"nit": 0, "nfev": 0, "status": Status.UNFINISHED.value}
        dtype: Any = xp.int32 if name in counts else xp.dtype
        # Row-major, as users expect, whatever order the engine works in.
        size = self._batch.size
        flat = xp.full((size * math.prod(shape),), counts.get(name, math.nan), dtype)
        return xp.reshape(flat, (size, *shape))
