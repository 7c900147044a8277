"""SciPy's integrators, run from one switch in time to the next, to check a trace by.

Left to themselves they step over short pulses, and a trace that is right would then be rejected.
Only the times of the switches come from the tracer.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays.interpreter import Interpreter
from ..errors import UntraceableError
from .rules.odes import next_switch
from .trace import trace

_PARTS = 64  # of the span, which are searched at once, as a call of NumPy costs the same for all
_MOST_SWITCHES = 256  # in each part; SciPy finds any further ones as it can


def _switches(rates: Callable[[Any, Any], Any], y0: Any, start: float, end: float) -> Any:
    """Return the times just before and just after each switch, as rows in order."""
    try:
        recorded = trace(
            lambda convert, span, _: next_switch(convert(rates), y0, span),
            np.dtype(float),
            (2,),
            [],
            strict=False,
        )
    except UntraceableError:
        return np.empty((0, 2))
    search = Interpreter(np, float).program(recorded.body, 1)
    captured = [np.asarray(array)[None] for array in recorded.captured]
    edges = np.linspace(start, end, _PARTS + 1)
    brackets: list[Any] = []
    spans = np.stack([edges[:-1], edges[1:]], axis=1)
    while len(spans) and len(brackets) < _MOST_SWITCHES:
        with np.errstate(all="ignore"):
            before, after = (np.broadcast_to(t, len(spans)) for t in search(spans, *captured))
        brackets.append(np.stack([before, after], axis=1)[np.isfinite(after)])
        spans = np.stack([after, spans[:, 1]], axis=1)[(spans[:, 1] - after) * (end - start) > 0]
    rows = np.concatenate(brackets)
    return rows[np.argsort(rows[:, 0] * (end - start))]


def _from(first: float, rates: Callable[[Any, Any], Any], elapsed: float, y: Any) -> Any:
    return np.ravel(rates(first + elapsed, y))


def in_stretches(name: str, given: dict[str, Any]) -> Any:
    """Return what `odeint` or `solve_ivp` would for these arguments; or `None` with no switches."""
    is_odeint = name == "odeint"
    function, args = given["func" if is_odeint else "fun"], given.get("args")
    args, y0 = () if args is None else tuple(args), 1.0 * np.atleast_1d(given["y0"])
    is_state_first, is_column = is_odeint and not given.get("tfirst"), given.get("vectorized")
    start, end = map(float, np.asarray(given["t" if is_odeint else "t_span"])[[0, -1]])

    def rates(t: Any, y: Any) -> Any:
        y = y[:, None] if is_column else y
        return function(y, t, *args) if is_state_first else function(t, y, *args)

    if not len(switches := _switches(rates, y0, start, end)):
        return None
    solve_ivp, sign = importlib.import_module("scipy.integrate").solve_ivp, np.sign(end - start)
    method, y, pieces = "DOP853" if y0.dtype.kind == "c" else "LSODA", y0, []
    options = {"rtol": given["rtol"], "atol": given["atol"], "dense_output": True}
    firsts: list[float] = []
    for first, last in np.r_[start, switches.ravel(), end].reshape(-1, 2):
        # LSODA refuses a stretch that is only a few roundings long.
        if sign * (last - first) > 100 * np.spacing(max(abs(first), abs(last))):
            # Each has its own clock, as a first step from rest may be below the rounding of t.
            shifted = partial(_from, first, rates)
            pieces.append(solve_ivp(shifted, (0, last - first), y, method, **options))
            y, firsts = pieces[-1].y[:, -1], [*firsts, first]
    if not (pieces and all(piece.success for piece in pieces)):
        return None

    def at(times: Any) -> Any:
        places = np.searchsorted(sign * np.array(firsts[1:]), sign * np.ravel(times))
        states = [
            pieces[i].sol(t - firsts[i]) for i, t in zip(places, np.ravel(times), strict=True)
        ]
        return np.stack(states, axis=1).reshape(len(y0), *np.shape(times))

    if is_odeint:
        return at(given["t"]).T
    times = np.asarray([start, end] if given.get("t_eval") is None else given["t_eval"], float)
    return type(pieces[-1])(pieces[-1], t=times, y=at(times), sol=at)
