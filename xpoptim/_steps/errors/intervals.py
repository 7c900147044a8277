"""The option `intervals`, for problems that are independent."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import Array, Backend, sliced, to_host
from ..._batch.batch import flattened
from ..._compile.errors import CompileError
from ..._engine.status import Status
from ..._objectives.fitting.losses import Loss, RobustLoss
from ..._solve.result import FitResult
from ..again import Again
from ..solve import Fields, result_of
from ..starts import merged
from . import quantiles
from .profiles import Minima, Profiles, Solve

# The solver's own fields, for the marked problems, from other starts. Both have the batch's axes.
Refit: TypeAlias = Callable[[Array, Array], Fields]

_CORRECTIONS = 3


def checked_level(level: Any, loss: Loss | None = None) -> float | None:
    if level is None:
        return None
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(
            f"intervals must be a level between 0 and 1, such as 0.95, but got {level!r:.60}"
        )
    if isinstance(loss, RobustLoss):
        raise ValueError(
            "intervals cannot go with a robust loss, which is no likelihood, so they would miss "
            "their level. Give maximum_likelihood a density with heavy tails, such as Student's."
        )
    return float(level)


def thresholds(xp: Backend, level: float, cost: Array, dof: Array | None) -> tuple[Array, Array]:
    """The rise of the cost at an end, and its distance in standard errors.

    `dof` is given if the noise is estimated from the cost.
    """
    if dof is None:
        width = xp.full(cost.shape, quantiles.normal(level))
        return width * width / 2, width
    counts, places = np.unique(to_host(dof), return_inverse=True)
    width = xp.convert(
        np.array([quantiles.student(level, int(own)) for own in counts])[places], xp.dtype
    )
    return xp.where(dof > 0, width * width * cost / xp.real_numbers(dof), math.inf), width


def with_intervals(
    again: Again, refit: Refit, fields: Fields, level: float, *, is_known: bool
) -> Fields:
    """`is_known`: the size of the noise is. An exception carries the fits as `partial_result`."""
    try:
        return _with_intervals(again, refit, fields, level, is_known)
    except BaseException as error:
        error.partial_result = result_of(fields, FitResult)  # type: ignore[attr-defined]
        raise


def _with_intervals(
    again: Again, refit: Refit, fields: Fields, level: float, is_known: bool
) -> Fields:
    xp, shape, size, n = again.batch.xp, again.batch.shape, again.batch.size, again.batch.n

    def flat(name: str) -> Array:
        return flattened(xp, fields[name], shape)

    solve = partial(_tolerantly, again)
    box, pending = again.limits(xp.arange(0, size)), flat("success")
    ends = xp.full((size, n, 2), math.nan)
    for count in range(_CORRECTIONS + 1):
        if xp.none_marked(pending):
            break
        x, cost, cov = (xp.real_numbers(flat(name)) for name in ("x", "cost", "cov"))
        if fields["x"].dtype != xp.dtype:
            x, cost = _polished(xp, solve, pending, x, cost, box)
        rise, width = thresholds(xp, level, cost, None if is_known else flat("dof"))
        profiles = Profiles(xp, solve, Minima(x, cost, cov, rise, width, *box))
        ends = xp.choose(pending, profiles.ends(xp.broadcast_to(pending[:, None], x.shape)), ends)
        pending = xp.isfinite(profiles.better[:, 0])
        if xp.none_marked(pending):
            break
        if count < _CORRECTIONS:
            start = xp.astype(xp.choose(pending, profiles.better, x), fields["x"].dtype)
            marked = xp.reshape(pending, shape)
            fields = merged(xp, marked, refit(marked, xp.reshape(start, (*shape, n))), fields)
            pending = pending & flat("success")
    fields = stalled(xp, fields, xp.reshape(pending, shape))
    ends = xp.where(flat("success")[:, None, None], ends, math.nan)
    return fields | {"_intervals": xp.astype(xp.reshape(ends, (*shape, n, 2)), fields["x"].dtype)}


def _tolerantly(again: Again, index: Array, start: Array, *arrays: Any, **options: Any) -> Fields:
    """A profile goes where the fit never did. A problem that raises there is outside its domain."""
    xp, k = again.batch.xp, index.shape[0]
    try:
        found = again(index, start, *arrays, **options)
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, CompileError):
            raise
        if k == 1:
            status = xp.counters(1, Status.NONFINITE.value)
            return {"x": start, "cost": start[:, 0] * math.nan, "grad": start, "status": status}
        halves = (sliced((index, start, *arrays), cut) for cut in (slice(k // 2), slice(k // 2, k)))
        parts = [_tolerantly(again, *own, **options) for own in halves]
        return {name: xp.concat([own[name] for own in parts], axis=0) for name in parts[0]}
    cost, gradient = ("cost", "grad") if "cost" in found else ("fun", "jac")
    return {
        "x": found["x"],
        "cost": found[cost],
        "grad": found[gradient],
        "status": found["status"],
    }


def stalled(xp: Backend, fields: Fields, marked: Array) -> Fields:
    """For fits that have been shown not to be the lowest."""
    status = xp.where(
        marked & fields["success"], Status.STALLED.value, xp.convert(fields["status"])
    )
    return fields | {
        "status": xp.unwrap(status),
        "success": xp.unwrap(status <= Status.ROUNDING.value),
    }


def _polished(
    xp: Backend, solve: Solve, marked: Array, x: Array, cost: Array, box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """In the precision of the profiles, which is finer than the fit's."""
    (index,) = xp.nonzero(marked)
    start, own = xp.take_rows((x, box), index)
    found = solve(index, start, own, xp.where(start == 0, 1.0, xp.abs(start)), is_near=True)
    return xp.put_rows(x, index, found["x"]), xp.put_rows(cost, index, found["cost"])
