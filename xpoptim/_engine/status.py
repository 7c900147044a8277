"""How a problem ended."""

import operator
from collections.abc import Callable
from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The codes in `Result.status`. The first two are success.

    >>> import xpoptim as xo
    >>> result = xo.minimize(lambda x: x[0], [1.0])
    >>> xo.Status(result.status).name
    'UNBOUNDED'
    """

    CONVERGED = 0
    ROUNDING = 1
    STALLED = 2
    MAXITER = 3
    MAXFEV = 4
    NONFINITE = 5
    UNBOUNDED = 6
    INFEASIBLE = 7
    STOPPED = 8
    UNFINISHED = 9
    SKIPPED = 10
    NO_ROOT = 11

    __array_priority__ = 101  # above CuPy's, which refuses a subclass of int as an operand
    __hash__ = int.__hash__


def _reflected(name: str, operation: Callable[[Any, int], Any]) -> None:
    """Define an operator of `Status` that gives the plain number to an array that defers to it."""
    of_int = getattr(int, name)

    def method(status: Status, other: Any) -> Any:
        if isinstance(other, int) or not hasattr(other, "dtype"):
            return of_int(status, other)
        return operation(other, int(status))

    setattr(Status, name, method)


for _ours, _theirs in {
    "eq": "eq",
    "ne": "ne",
    "lt": "gt",
    "gt": "lt",
    "le": "ge",
    "ge": "le",
}.items():
    _reflected(f"__{_ours}__", getattr(operator, _theirs))
for _name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split():  # noqa: SIM905
    _reflected(f"__r{_name}__", getattr(operator, f"__{_name}__"))


MEANINGS = {
    Status.CONVERGED: "the tolerance is met",
    Status.ROUNDING: "at a minimum as far as the precision allows",
    Status.STALLED: "no progress, and no evidence of a minimum",
    Status.MAXITER: "the limit on iterations was reached",
    Status.MAXFEV: "the limit on evaluations was reached",
    Status.NONFINITE: "the value or the gradient is not finite at the start",
    Status.UNBOUNDED: "the function seems to fall without limit",
    Status.INFEASIBLE: "the constraints are not met",
    Status.STOPPED: "stopped by the callback",
    Status.UNFINISHED: "the run was interrupted",
    Status.SKIPPED: "left out by `where`, or a fit with no usable point",
    Status.NO_ROOT: "no root was found: the function does not reach zero here",
}
