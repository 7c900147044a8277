"""How a problem ended."""

from enum import IntEnum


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
}
