"""The options that every solver takes."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from .._arrays import Array, Backend, to_backend
from .._batch.batch import Batch, padded_lead
from .._calls.derivatives import Replace, unchanged
from .._certify.choice import Certification, for_scalar
from .._engine.state import Run
from .._objectives.objective import Objective
from .._objectives.stages import Stages
from .._solve.settings import Chunk, Execution
from ..methods._base import Bounded, Method, check_choice, check_count
from ..methods._levenberg import LevenbergMarquardt
from ..methods._within_bounds import WithinBounds


class CommonOptions(TypedDict, total=False):
    """The keyword arguments that every solver takes.

    Attributes
    ----------
    batch_args
        Arrays of per-problem data, each led by the batch's axes. A function is called as
        `fun(x, *batch_args, *args)`, with the data cut to the same rows as x.
    batch_shape
        The batch's shape, where nothing else gives it.
    vectorized
        `False` calls a function written for one problem once per row. Default `True`.
    x_scale
        Each variable's typical size, for first steps, differences and stopping; it broadcasts
        to x. By default it is taken from x0.
    gtol
        Stop when no (projected) gradient entry exceeds this, in place of the default test.
    xtol
        The relative accuracy in x that the default test aims for. Default sqrt(eps), and for
        fits no less than 5e-7.
    maxiter, maxfev
        Hard limits for each problem. Defaults max(1000, 200 n) and none.
    callback
        `callback(intermediate_result)` or `callback(xk)`, called with the problems that have
        just taken a step. It may raise `StopIteration`.
    history
        Record each problem's value and gradient norm by iteration.
    progress
        Show a bar of the problems finished.
    tile
        The most rows in one call. By default it is chosen for the device.
    order
        "C" gives the function row-major arrays; by default x may come in any memory order.
    where
        Booleans that broadcast to the batch. A problem marked `False` is never evaluated, and
        has the status SKIPPED, NaN in `x` and `fun`, and infinite errors.
    starts
        More starts than `x0`: an array (s, n), or a count of fixed quasi-random ones, across the
        bounds where those are narrow or span decades, and else around `x0`. The run with the lowest
        feasible value is reported. Limits apply to each start, and `nfev` is the total.
    jit
        Whether the function and the whole solve are compiled. By default they are, on NumPy, if
        the function is visibly pure, unless that would take both over a second and longer than
        the job; the result's `why_not_compiled` gives any reason. `True` compiles or raises
        `CompileError`; `False` only ever calls the function on real arrays.
    threads
        The threads of a compiled solve. By default the cores that the process may use, within
        `OMP_NUM_THREADS`, and one inside a Dask task.

    Examples
    --------
    >>> import xpoptim as xo
    >>> quick: xo.CommonOptions = {"maxiter": 2, "history": True}
    >>> problem = xo.problems.rosenbrock()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, **quick).history.fun.shape
    (3,)
    """

    batch_args: Sequence[Any]
    batch_shape: int | Sequence[int] | None
    vectorized: bool
    x_scale: Any
    gtol: float | None
    xtol: float | None
    maxiter: int | None
    maxfev: int | None
    callback: Callable[..., Any] | None
    history: bool
    progress: bool
    tile: int | None
    order: Literal["C"] | None
    jit: bool | None
    threads: int | None
    where: Any
    starts: Any


class _TooLargeError(MemoryError, ValueError):
    """A call that could only end by running out of memory."""


def suggestion(name: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_names(solver: str, common: CommonOptions) -> None:
    known = CommonOptions.__annotations__
    for name in common:
        if name not in known:
            raise TypeError(
                f"{solver}() got an unexpected keyword argument {name!r}.{suggestion(name, known)}"
            )
    check_choice("order", common.get("order"), (None, "C"))


def tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number that is not negative, but got {value!r}")
    return float(value)


def _limit(name: str, value: Any, least: int) -> int | None:
    if value is None or value == math.inf:
        return None if value is None else 2**30
    if isinstance(value, float) and value.is_integer():  # 1e4 is a common way to write it
        value = int(value)
    check_count(name, value, least)
    return min(int(value), 2**30)  # the counters have 32 bits


def default_maxiter(n: int) -> int:
    return min(max(1000, 200 * n), 2**30)


class Problem(NamedTuple):
    """An objective, with the parts that go with its kind."""

    objective: Objective
    certification: Certification = for_scalar
    stages: Stages = Stages()


def make_run(problem: Problem, method: Method, common: CommonOptions) -> Run:
    (objective, certification, stages), batch = problem, problem.objective.batch
    _check_memory(objective, method)
    gtol, maxiter = (
        tolerance("gtol", common.get("gtol")),
        _limit("maxiter", common.get("maxiter"), 0),
    )
    differencing, certifier = certification(objective, tolerance("xtol", common.get("xtol")), gtol)
    method = method._prepare(batch)
    batch = replace(batch, subspace=method._subspace(batch))
    if batch.box is not None and not isinstance(method, Bounded):
        method = WithinBounds(inner=method)
    return Run(
        batch=batch,
        objective=objective,
        method=method,
        search=method._line_search(),
        differencing=differencing,
        certifier=certifier,
        certification=certification,
        stages=stages,
        gtol=gtol,
        maxiter=default_maxiter(batch.n) if maxiter is None else maxiter,
        maxfev=_limit("maxfev", common.get("maxfev"), 1),
    )


def remakeable(make: Callable[[Replace], Run]) -> Run:
    """The run with the functions as they are, which can be made again with others."""

    return replace(make(unchanged), remade=make)


def own_derivative(xp: Backend, jac: Any, common: CommonOptions) -> Any:
    """`jac`; but where the array library has no autodiff, "autodiff" means to compile."""
    if not isinstance(jac, str) or jac != "autodiff" or xp.has_autodiff:
        return jac
    if common.get("jit") is False:
        raise ValueError("jac='autodiff' compiles the function, so it cannot go with jit=False")
    common["jit"] = common.get("jit") or True
    return None


def make_execution(batch: Batch, common: CommonOptions, usable: Array = None) -> Execution:
    """`usable` marks, in the flattened batch, the problems that have something to solve."""
    selected, skipped = _selection(batch, common.get("where"), usable)
    callback = common.get("callback")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, but got {callback!r:.60}")
    given: Any = common.get("jit")
    jit, whole_size, rehearsal = given if isinstance(given, Chunk) else (given, None, False)
    if not isinstance(jit, bool | np.bool_ | None):
        raise ValueError(f"jit must be True, False or None, but got {jit!r:.60}")
    return Execution(
        jit=None if jit is None else bool(jit),
        whole_size=whole_size,
        rehearsal=rehearsal,
        selected=selected,
        skipped=skipped,
        starts=_starts(batch, common.get("starts")),
        threads=_limit("threads", common.get("threads"), 1),
        tile=_limit("tile", common.get("tile"), 1),
        callback=callback,
        history=bool(common.get("history", False)),
        progress=bool(common.get("progress", False)),
    )


def wanted(xp: Backend, where: Any, shape: tuple[int, ...]) -> Array:
    """The option `where`, in the batch's shape."""
    mask = to_backend(xp, "where", where, real=False)
    if mask.dtype != xp.bool:
        raise TypeError(f"where must hold booleans, but has dtype {mask.dtype}")
    padded_lead("where", tuple(mask.shape), tuple(mask.shape), shape)
    return xp.broadcast_to(mask, shape)


def _selection(batch: Batch, where: Any, usable: Array) -> tuple[Array, Array]:
    xp = batch.xp
    if where is not None:
        mask = xp.reshape(wanted(xp, where, batch.shape), (batch.size,))
        usable = mask if usable is None else usable & mask
    if usable is None or xp.none_marked(~usable):
        return None, None
    return xp.nonzero(usable)[0], xp.nonzero(~usable)[0]


def _starts(batch: Batch, given: Any) -> Any:
    if given is None or isinstance(given, Real):
        return _limit("starts", given, 0)
    starts = to_backend(batch.xp, "starts", given)
    if tuple(starts.shape[1:]) != batch.variable_shape:
        expected = ", ".join(map(str, batch.variable_shape))
        raise ValueError(
            f"starts has shape {tuple(starts.shape)}, but expected a count or (s, {expected})"
        )
    return batch.xp.reshape(starts, (starts.shape[0], batch.n))


def _check_memory(objective: Objective, method: Method) -> None:
    batch, xp = objective.batch, objective.xp
    kept = sum(math.prod(shape) for shape in method._blank_report(batch).values())
    # An update holds the matrix and a temporary as large.
    needed = (2 * method._floats(batch.n) + batch.size * kept) * xp.itemsize
    if needed > 2**26 and needed > xp.memory():
        fit = isinstance(method, LevenbergMarquardt)
        advice = "minimize, on the sum of squares, with " * fit + "method='lbfgs'"
        raise _TooLargeError(
            f"{'a fit' if fit else f'method {type(method).__name__}'} needs {needed / 1e9:,.1f} GB "
            f"for n = {batch.n:,}{' with hess_inv kept' if kept and batch.shape else ''}, but only "
            f"{xp.memory() / 1e9:,.1f} GB is available; {advice} needs memory proportional to n"
        )
