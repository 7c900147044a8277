"""What solves have found, with a row for each problem, and which of two answers is the better."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, one_pass
from .._engine.status import Status

_COUNTS = ("nfev", "njev")  # which add up over a problem's solves, whichever of them is kept
_HISTORIES = ("history_fun", "history_gnorm")
INTEGERS = frozenset({"status", "nit", *_COUNTS, "dof", "own_dof", "active_mask", "shortfall"})
# Fits stop within about 1e-3 of a standard error, so costs at one minimum agree to this share.
SAME_MINIMUM = 1e-6


class Answers(NamedTuple):
    """A flat record of arrays. A field that does not apply, or was not asked for, is `None`."""

    x: Array
    status: Array
    cost: Array  # the value that is minimised, of any kind of term
    grad: Array
    nit: Array = None
    nfev: Array = None
    njev: Array = None
    optimality: Array = None
    active_mask: Array = None  # only if there are bounds
    history_fun: Array = None
    history_gnorm: Array = None
    # These are as in `Result`.
    hess_inv: Array = None
    hess_inv_logdet: Array = None
    multipliers: Array = None
    violation: Array = None
    states: Array = None
    costates: Array = None
    fun: Array = None  # the residuals
    jac: Array = None  # their Jacobian
    entries: Array = None  # of that, in its place, if it is sparse
    t_fitted: Array = None
    cov: Array = None
    stderr: Array = None
    root: Array = None
    intervals: Array = None
    dof: Array = None
    reduced_chi2: Array = None
    r_squared: Array = None
    aic: Array = None
    bic: Array = None
    ranks: Array = None  # the independent constraints that are active, for a scalar's errors
    shortfall: Array = None  # flags of `Shortfall`
    # Of each parameter, where noise levels are estimated: the factor by which that has widened its
    # variance, and its degrees of freedom.
    widening: Array = None
    freedom: Array = None
    # Of a fit with constraints: what its errors are made of.
    step_factor: Array = None
    final_factor: Array = None
    column_errors: Array = None
    # Of a member of a set: its part of the arrow, as in `factors/arrow.py`, and its own `dof`.
    block: Array = None
    response: Array = None
    final_block: Array = None
    final_response: Array = None
    errors: Array = None
    least: Array = None
    points: Array = None
    vagueness: Array = None
    influence: Array = None  # sums over its points, for the errors of a robust loss
    own_dof: Array = None

    @property
    def success(self) -> Array:
        return self.status <= Status.ROUNDING.value

    def has(self, *statuses: Status) -> Array:
        """Mark the problems that ended with any of these."""
        marks = self.status == statuses[0].value
        for status in statuses[1:]:
            marks = marks | (self.status == status.value)
        return marks

    def each(self, function: Callable[[Array], Array]) -> "Answers":
        """Apply a function to every field."""
        return Answers(*[None if array is None else function(array) for array in self])

    def take(self, xp: Backend, index: Array) -> "Answers":
        """Return copies of these rows, which may repeat."""
        return xp.gather_rows(self, index)

    def only(self, *names: str) -> "Answers":
        """Return the statuses, and the fields that are named."""
        return _NOTHING._replace(**{name: getattr(self, name) for name in ("status", *names)})

    def astype(self, xp: Backend) -> "Answers":
        """Convert the floats to the back end's."""
        dtype = self.x.dtype
        return self.each(lambda array: xp.real_numbers(array) if array.dtype == dtype else array)

    def put(self, xp: Backend, index: Array, other: "Answers", taken: Array = None) -> "Answers":
        """Write the rows of `other` at `index`, in place where the library allows.

        With `taken`, only the marked rows are written, and the evaluations of all are added to the
        counts. If rows that are written have more precision, the whole gets it too.
        """
        if other.x is not None and self.x.dtype != other.x.dtype:
            wide = xp.in_double() or xp
            if self.x.dtype != wide.dtype and not (taken is not None and xp.none_marked(taken)):
                return self.astype(wide).put(xp, index, other, taken)

        whole, rows = {}, {}
        for name, old, new in zip(self._fields, self, other, strict=True):
            if old is not None and new is not None:
                old, new = _equally_long(xp, old, new) if name in _HISTORIES else (old, new)
                whole[name], rows[name] = old, xp.astype(new, old.dtype, copy=False)
        counts = {}
        for name in _COUNTS if taken is not None else ():
            if name in whole:
                old = whole.pop(name)
                counts[name] = xp.put_rows(old, index, xp.gather(old, index) + rows.pop(name))
        written = xp.put_record(tuple(whole.values()), index, tuple(rows.values()), taken)
        return self._replace(**counts, **dict(zip(whole, written, strict=True)))

    def with_status(self, xp: Backend, marks: Array, status: Status) -> "Answers":
        return self._replace(status=xp.where(marks, status.value, self.status))

    def stalled(self, xp: Backend, marks: Array) -> "Answers":
        """Withdraw the success of the marked problems, which have been shown not to deserve it."""
        return self.with_status(xp, marks & self.success, Status.STALLED)


_NOTHING = Answers(None, None, None, None)


def blank_value(name: str) -> Any:
    """Return what a field holds for a problem that was skipped."""
    if name in ("cov", "stderr"):
        return math.inf
    return Status.SKIPPED.value if name == "status" else 0 if name in INTEGERS else math.nan


def _equally_long(xp: Backend, *tables: Array) -> list[Array]:
    length = max(table.shape[1] for table in tables)
    padding = [xp.full((t.shape[0], length - t.shape[1]), math.nan, t.dtype) for t in tables]
    return [xp.concat(pair, axis=1) for pair in zip(tables, padding, strict=True)]


class Standing(NamedTuple):
    """What decides between two answers to one problem."""

    cost: Array  # infinite where the answer is of no use
    success: Array

    @staticmethod
    def of(xp: Backend, answers: Answers, dof: Array = None) -> "Standing":
        """With `dof`, a failure must be lower than a success by one point's share of the cost.

        A fit that runs away from a guess gains about that much by fitting a single point's noise.
        """
        return _standing(xp, answers.only("cost", "violation"), dof)

    def ties(self, xp: Backend, other: "Standing", share: float, margin: float = 0.0) -> Array:
        """Mark the costs that differ by no more than a `share` of themselves, plus a `margin`."""
        allowed = share * xp.minimum(xp.abs(self.cost), xp.abs(other.cost)) + margin
        return (self.cost == other.cost) | (xp.abs(self.cost - other.cost) < allowed)

    def beats(self, xp: Backend, other: "Standing", ties: Array) -> Array:
        """Mark where this is the better: the lower, or among `ties` the only success."""
        return xp.where(ties, self.success & ~other.success, self.cost < other.cost)

    def gains_on(self, xp: Backend, other: "Standing") -> Array:
        """Mark where this is the better by more than two solves of one minimum may differ."""
        return _gains(xp, self, other)


@one_pass
def _standing(xp: Backend, answers: Answers, dof: Array) -> Standing:
    cost, success = xp.real_numbers(answers.cost), answers.success
    usable = ~xp.isnan(cost) & ~answers.has(Status.INFEASIBLE)
    if answers.violation is not None:
        usable = usable & (success | (answers.violation <= HALF_PRECISION(xp)))
    if dof is not None:
        share = 1 / xp.maximum(xp.real_numbers(dof), 1.0)
        cost = xp.where(success, cost, cost * (1 + share) + xp.tiny)
    return Standing(xp.where(usable, cost, math.inf), success)


@one_pass
def _gains(xp: Backend, new: Standing, old: Standing) -> Array:
    return new.beats(xp, old, new.ties(xp, old, SAME_MINIMUM))
