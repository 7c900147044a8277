"""The options that every solver takes."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, Self, TypedDict

import numpy as np

from .._engine.tolerances import Tolerances
from ..methods._base import check_choice, check_count

_LARGEST_LIMIT = 2**30  # the counters have 32 bits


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
        Whether the function of a batch takes many problems at once. By default that is found out:
        one that is written for a single problem is compiled, or else called once per row with a
        warning. `False` says that it is written so, and with `True` that is an error.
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
    differentiable
        On PyTorch or JAX, give `x` and the minimum their derivatives by the data, from the implicit
        function theorem, so that the solve can be a layer.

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
    vectorized: bool | None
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
    differentiable: bool


class Options(NamedTuple):
    """The `CommonOptions` of one call, checked, and what else holds for all its problems."""

    batch_args: tuple[Any, ...] = ()
    batch_shape: tuple[int, ...] | None = None
    vectorized: bool | None = None
    x_scale: Any = None
    gtol: float | None = None
    xtol: float | None = None
    maxiter: int | None = None
    maxfev: int | None = None
    callback: Callable[..., Any] | None = None
    history: bool = False
    progress: bool = False
    tile: int | None = None
    order: str | None = None
    jit: bool | None = None
    threads: int | None = None
    where: Any = None
    starts: Any = None  # a count, or an array
    differentiable: bool = False
    intervals: float | None = None
    tolerances: Tolerances | None = None  # SciPy's, which a door's spellings have put under `ftol`
    whole_size: int | None = None  # of the job that this is a part of, on which compiling depends
    is_rehearsal: bool = False  # the data are made up, to learn whether the job would be compiled

    @classmethod
    def of(cls, door: str, common: CommonOptions, intervals: Any = None) -> Self:
        """Check the keywords that were given to a door."""
        known, given = CommonOptions.__annotations__, dict[str, Any](common)
        tolerances = given.pop("ftol") if isinstance(given.get("ftol"), Tolerances) else None
        for name, value in given.items():
            if name not in known:
                hint = suggestion(name, known)
                raise TypeError(f"{door}() got an unexpected keyword argument {name!r}.{hint}")
            given[name] = _CHECKS[name](name, value) if name in _CHECKS else value
        return cls(**given, intervals=_level(intervals), tolerances=tolerances)

    @property
    def named_batch_args(self) -> dict[str, Any]:
        return {f"batch_args[{i}]": value for i, value in enumerate(self.batch_args)}

    @property
    def is_limited(self) -> bool:
        """Whether the caller has limited the steps or the evaluations."""
        return self.maxiter is not None or self.maxfev is not None

    @property
    def has_own_stop(self) -> bool:
        """Whether a limit or a tolerance of the caller's may stop a solve where it likes."""
        tolerances = self.xtol, self.gtol, self.tolerances
        return self.is_limited or any(given is not None for given in tolerances)

    @property
    def is_followed(self) -> bool:
        """Whether the caller is to see every step."""
        return self.callback is not None or self.history

    def unlimited(self) -> "Options":
        """Drop the limits, starts and observers, which are not for a step's further solves."""
        dropped = (
            "maxiter",
            "maxfev",
            "gtol",
            "tolerances",
            "callback",
            "history",
            "progress",
            "starts",
        )
        return self._replace(**{name: self._field_defaults[name] for name in dropped})


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a question that proposes the known name which a typing error may have meant."""
    # Below this likeness the nearest is another word, as "progress" is for "prior".
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0.65)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Apply SciPy's rule: anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number that is not negative, but got {value!r}")
    return float(value)


def _limit(name: str, value: Any, least: int = 1) -> int | None:
    if value is None or value == math.inf:
        return None if value is None else _LARGEST_LIMIT
    if isinstance(value, float) and value.is_integer():  # 1e4 is a common way to write it
        value = int(value)
    check_count(name, value, least)
    return min(int(value), _LARGEST_LIMIT)


def default_maxiter(n: int) -> int:
    return min(max(1000, 200 * n), _LARGEST_LIMIT)


def _batch_args(_: str, given: Any) -> tuple[Any, ...]:
    # A list of arrays is several arguments, but a list of numbers is one.
    if given is None or (isinstance(given, list) and all(getattr(a, "ndim", 0) for a in given)):
        return tuple(given or ())
    return as_tuple(given)


def sizes(name: str, given: Any) -> tuple[int, ...] | None:
    """Return a shape, which may be given as one number."""
    if given is None:
        return None
    shape = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in shape):
        raise ValueError(f"{name} must be a tuple of sizes, but got {given!r}")
    return tuple(int(size) for size in shape)


def _function(name: str, given: Any) -> Any:
    if given is not None and not callable(given):
        raise TypeError(f"{name} must be callable, but got {given!r:.60}")
    return given


def _truth_or_none(name: str, given: Any) -> bool | None:
    if not isinstance(given, bool | np.bool_ | None):
        raise ValueError(f"{name} must be True, False or None, but got {given!r:.60}")
    return None if given is None else bool(given)


def _order(name: str, given: Any) -> Any:
    check_choice(name, given, (None, "C"))
    return given


def _level(level: Any) -> float | None:
    if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(
            f"intervals must be a level between 0 and 1, such as 0.95, but got {level!r:.60}"
        )
    return None if level is None else float(level)


# Each takes the option's name and value. Arrays are checked once the batch's shape is known.
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "batch_args": _batch_args,
    "batch_shape": sizes,
    "vectorized": lambda _, given: None if given is None else bool(given),
    "gtol": tolerance,
    "xtol": tolerance,
    "maxiter": lambda name, given: _limit(name, given, 0),
    "maxfev": _limit,
    "callback": _function,
    "history": lambda _, given: bool(given),
    "progress": lambda _, given: bool(given),
    "tile": _limit,
    "order": _order,
    "jit": _truth_or_none,
    "threads": _limit,
    "starts": lambda name, given: _limit(name, given, 0) if isinstance(given, Real) else given,
}
