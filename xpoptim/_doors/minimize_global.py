"""`minimize_global`."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from .._arrays import is_array
from .._problem.options import CommonOptions, Options, tolerance
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.setup import shape_of
from .._problem.terms.landscape import Landscape
from .._results.result import Result
from ..methods._base import Method
from ._door import door
from ._more_spellings import MINIMIZE_GLOBAL


@door(Result, MINIMIZE_GLOBAL)
def minimize_global(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    x0: Any = None,
    constraints: Any = (),
    seed: Any = 0,
    method: str | Method | None = None,
    jac: Any = None,
    shapes: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    ctol: float | None = None,
    covariance: bool = False,
    intervals: float | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Find the lowest of a function's many minima in a box, for one problem or a batch.

    Parameters
    ----------
    fun, args
        As for `minimize`.
    bounds
        A finite box: n pairs (low, high), `Bounds(lb, ub)`, or a dict of pairs by name. With a
        dict, `fun` gets a dict with the same keys, and `params` is by name.
    x0
        A point to try, if a good one is known.
    constraints, ctol
        As for `minimize`. No feasible point need be known.
    seed
        An integer, or a NumPy `Generator` from which one is drawn. A problem's answer depends on
        it, and not on the other problems or the threads. SciPy's name `rng` is accepted too.
    method, jac, shapes, fixed, covariance, intervals
        As for `minimize`. The method is that of the local solves.
    **common
        See `CommonOptions`. `maxfev` is a problem's whole budget. `maxiter`, `callback`, `history`
        and `progress` count generations. `xtol` and `gtol` are for the last local solve.

    Returns
    -------
    Result
        As from `minimize`. A success is a local minimum at which the search ended by its own rule,
        since it had long found nothing lower. That is no proof that there is nothing lower.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> def ripples(x):
    ...     return np.sum((x - 1) ** 2 - 10 * np.cos(2 * np.pi * (x - 1)))
    >>> xo.minimize_global(ripples, [(-5, 5)] * 3).x.round(6)
    array([1., 1., 1.])
    """
    options = Options.of("minimize_global", common, intervals)
    covariance = covariance or intervals is not None
    start = _placeholder(bounds, fixed, shapes) if x0 is None else x0
    term = Landscape(
        function=fun,
        jac=jac,
        args=args,
        method=method,
        constraints=constraints,
        ctol=tolerance("ctol", ctol),
        covariance=covariance,
        seed=_seed(seed),
        has_start=x0 is not None,
        is_scouting=method is None,
        sides=tuple(filter(is_array, _sides(bounds))),
    )
    return Problem(
        Parameters.of_function(start, bounds, fixed, shapes, as_pairs=True), term, options
    )


def _seed(seed: Any) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(f"seed must be an integer that is not negative, but got {seed!r:.60}")
    return int(seed)


def _sides(bounds: Any) -> list[Any]:
    if isinstance(bounds, Mapping):
        pairs = (pair for pair in bounds.values() if isinstance(pair, tuple | list))
        return [side for pair in pairs for side in pair]
    return [bounds.lb, bounds.ub] if hasattr(bounds, "lb") else [bounds]


def _placeholder(bounds: Any, fixed: Any, shapes: Any) -> Any:
    """Return zeros in the form of the variables. They are lists, which choose no array library."""
    if isinstance(bounds, Mapping):
        forms = {name: () if callable(v) else shape_of(v) for name, v in (fixed or {}).items()}
        for name, pair in bounds.items():
            sides = pair if isinstance(pair, tuple | list) else ()
            forms[name] = np.broadcast_shapes(*map(shape_of, sides))
        names = dict.fromkeys([*bounds, *(name for name in forms if "[" not in str(name))])
        return {name: np.zeros((shapes or {}).get(name, forms[name])).tolist() for name in names}
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return [0.0] * max((shape_of(side) or (1,))[-1] for side in (bounds.lb, bounds.ub))
    count = len(bounds) if isinstance(bounds, tuple | list) else (shape_of(bounds) or (0,))[0]
    if not count:
        raise ValueError(
            "minimize_global needs a finite box, as pairs (low, high), Bounds(lb, ub) or a dict, "
            f"but bounds is {bounds!r:.60}"
        )
    return [0.0] * count
