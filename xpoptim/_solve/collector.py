"""Gathering finished rows into the arrays of the answers."""

import math
from typing import Any

from .._arrays import Array
from .._batch.rows import Rows
from .._engine.state import Run, State
from .._engine.status import Status
from .answers import INTEGERS, Answers, blank_value

# Objectives and kernels report by name. Those names that are not public begin with an underscore.
_FROM_THE_LAST_PASS = {
    "fun",
    "jac",
    "cov",
    "stderr",
    "dof",
    "reduced_chi2",
    "r_squared",
    "aic",
    "bic",
}


def _is_integer(name: str) -> bool:
    return name.lstrip("_") in INTEGERS


def _unwritten(name: str) -> Any:
    """Return what a field holds before its problem has started."""
    return Status.UNFINISHED.value if name == "status" else 0 if _is_integer(name) else math.nan


def reported(run: Run, rows: Rows, state: State) -> dict[str, Array]:
    """Return the fields of the result for some rows."""
    xp, box, x, active = rows.xp, rows.region.box, state.point.x, {}
    if box is not None:
        active["active_mask"] = rows.shaped(
            xp.integers((x >= box[1]) & (x > box[0])) - xp.integers(x <= box[0])
        )
    return {
        "x": rows.shaped(state.point.x),
        "nit": state.nit,
        "nfev": state.budget.nfev,
        "njev": state.budget.njev,
        **active,
        **run.objective.report(rows, state.point, state.context),
        **run.method._report(rows, state.memory),
        "status": state.reviewed.status,  # last, in case of an interrupt
    }


class Collector:
    """The fields of a whole batch, to which rows are written as their problems end."""

    def __init__(self, run: Run, skipped: Array = None) -> None:
        self._skipped = skipped
        self._run, self._batch, self._xp = run, run.batch, run.objective.xp
        self._fields: dict[str, Array] = {}

    def serving(self, run: Run) -> "Collector":
        """Return the same fields, for another run of the same problems to write to."""
        other = Collector(run, self._skipped)
        other._fields = self._fields
        return other

    def write(self, rows: Rows, state: State) -> None:
        self._put(rows, **reported(self._run, rows, state))

    def unfilled(self, size: int, *, by_columns: bool = False) -> dict[str, Array]:
        """Allocate the fields for a kernel. A row with no `nfev` has not been written.

        With `by_columns`, each column of a Jacobian is contiguous.
        """
        xp = self._xp
        for name, shape in self._shapes().items():
            make = xp.namespace.zeros if name == "nfev" else xp.namespace.empty
            self._fields[name] = make(
                (size, *shape), dtype=xp.int32 if _is_integer(name) else xp.dtype
            )
        if by_columns and "jac" in self._fields:
            jacobian = self._fields["jac"]
            self._fields["jac"] = jacobian.reshape(jacobian.mT.shape).mT
        return dict(self._fields)

    def adopt(self, fields: dict[str, Array]) -> None:
        """Take the fields that a kernel has filled."""
        self._fields = fields

    def detach(self) -> None:
        """Copy the arrays that a kernel has. A status is written last, so it is read first."""
        self._fields = {name: self._fields[name].copy() for name in ("status", *self._fields)}

    def rows_of(self, name: str, index: Array) -> Array:
        return self._xp.take(self._fields[name], index, axis=0)

    def blank_unwritten(self, status: Status) -> None:
        """Give the rows that an interrupted kernel has not reached their starts and this status."""
        (index,) = self._xp.nonzero(self._field("nfev", ()) == 0)
        for name, field in self._fields.items():
            field[index] = _unwritten(name)
        self.write_unstarted(Rows(self._batch, index), status)
        if "cov" in self._fields:  # a fit's last pass over its points waits until it has ended
            (index,) = self._xp.nonzero(self._fields["status"] == Status.UNFINISHED.value)
            for name in _FROM_THE_LAST_PASS & self._fields.keys():
                self._fields[name][index] = _unwritten(name)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of one problem's fields, as far as they are known without a call."""
        shapes = {
            "x": self._batch.variable_shape,
            **dict.fromkeys(("nit", "nfev", "njev", "status"), ()),
        }
        if self._batch.box is not None:
            shapes["active_mask"] = self._batch.variable_shape
        return (
            shapes
            | self._run.objective.blank_report()
            | self._run.method._blank_report(self._batch)
        )

    def write_unstarted(self, rows: Rows, status: Status) -> None:
        x = rows.shaped(rows.scales.start)
        self._put(rows, x=x, status=self._xp.counters(rows.k, status.value))

    def answers(self) -> Answers:
        """Return what has been written, with blanks for the problems that were skipped."""
        xp = self._xp
        written = {name: self._field(name, shape) for name, shape in self._shapes().items()}
        fields = {name.lstrip("_"): array for name, array in (written | self._fields).items()}
        if self._skipped is not None:
            for name, field in fields.items():
                blank = xp.full((), blank_value(name), field.dtype)
                rows = xp.broadcast_to(blank, (self._skipped.shape[0], *field.shape[1:]))
                fields[name] = xp.put_rows(field, self._skipped, rows)
        if "cost" not in fields:  # a scalar's value and gradient have SciPy's names
            fields["cost"], fields["grad"] = fields.pop("fun"), fields.pop("jac")
        return Answers(**fields)

    def _put(self, rows: Rows, **values: Array) -> None:
        for name, value in values.items():
            field = self._field(name, tuple(value.shape[1:]))
            self._fields[name] = self._xp.put_rows(field, rows.index, value)

    def _field(self, name: str, shape: tuple[int, ...]) -> Array:
        if name in self._fields:
            return self._fields[name]
        xp = self._xp
        dtype: Any = xp.int32 if _is_integer(name) else xp.dtype
        # Row-major, as users expect, whatever order the engine works in.
        size = self._batch.size
        flat = xp.full((size * math.prod(shape),), _unwritten(name), dtype)
        return xp.reshape(flat, (size, *shape))
