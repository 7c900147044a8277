"""SciPy's `odeint` and `solve_ivp`, which become our own integrator."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays.complex_pairs import Pair
from ...arrays.graph import Body, concatenate, stack
from ...arrays.integrator import integrated
from ...arrays.steppers import Rates
from ...arrays.timetable import Timetable, precision_between, switches_in_time
from ...arrays.transposes import moved_by
from ...errors import UntraceableError
from ...scalars.graph import reachable
from ..recording import Recording
from ..registry import CALLING, implements
from ..symbol import Symbol, Unavailable, is_symbolic, lift, ndim_of, unwrapped
from .higher_order import called
from .numpy_shapes import as_symbol

_of_scipy = partial(implements, library="scipy.integrate.")
_MOST_STATES = 64  # a stiff step inverts a dense matrix of this order; empirical
_ODEINT_TOLERANCE = 1.49012e-8  # SciPy's default
# These only tune SciPy's own methods.
_ODEINT_HINTS = "Dfun col_deriv ml mu tcrit h0 hmin ixpr mxstep mxhnil mxordn mxords printmessg"
_SOLVE_IVP_HINTS = "first_step jac jac_sparsity lband uband min_step"
_METHODS = ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")


class _System:
    """An initial value problem, whose `function(t, y)` has been traced once."""

    def __init__(
        self,
        recording: Recording,
        function: Callable[[Any, Any], Any],
        t0: Any,
        y0: Any,
        tolerances: Any,
    ) -> None:
        """Trace the rates as a body of the time and of each real state."""
        y0 = 1.0 * as_symbol(recording, y0)
        if y0.ndim != 1:
            raise ValueError("the initial state must be one-dimensional")
        self._recording, self._is_complex, self._count = recording, y0.dtype.kind == "c", len(y0)
        self._t0, self._y0 = lift(recording, t0, "f").reshape(()), self._flat(y0)
        if self._y0.size > _MOST_STATES:
            raise recording.refuse(f"a differential equation of more than {_MOST_STATES} states")
        recording.needs_double = recording.integrates = recording.has_python_floats = True
        cuts = [recording.graph.parameter(()) for _ in range(1 + self._y0.size)]

        def rates() -> Any:
            returned = function(Symbol(recording, cuts[0], float), self._symbol(stack(cuts[1:])))
            if isinstance(returned, list | tuple) and len({ndim_of(rate) for rate in returned}) > 1:
                raise ValueError("the rates are not all numbers")
            return as_symbol(recording, returned).reshape(self._count).copy()

        slopes = self._flat(called(recording, rates))
        self.rates = Rates(*Body.closed(cuts, [slopes[i] for i in range(slopes.size)]))
        recording.has_timetable |= switches_in_time(self.rates.body)
        rtol, atol, max_step = (lift(recording, limit, "f") for limit in tolerances)
        atol = concatenate([atol, atol], 0) if self._is_complex and atol.ndim else atol
        self._tolerances = rtol, atol, max_step

    def _flat(self, y: Any) -> Any:
        if not self._is_complex:
            return lift(self._recording, y, "f")
        pair = lift(self._recording, y, "c")
        return concatenate([pair.real, pair.imag], 0)

    def _symbol(self, y: Any) -> Symbol:
        if not self._is_complex:
            return Symbol(self._recording, y, float)
        return Symbol(self._recording, Pair(y[..., : self._count], y[..., self._count :]), complex)

    def at(self, times: Any, *, restarts: bool = False) -> Any:
        """Return a row of states for each time."""
        recording, rates = self._recording, self.rates
        if not np.size(times):
            return self._symbol(self._y0[None][:0])
        times = lift(recording, times, "f").reshape(-1)
        nodes: Any = reachable([self._t0, times, *rates.fixed])
        moved = moved_by(
            nodes,
            [
                node
                for node in nodes
                if not node.inputs and node.kind == "f" and recording.may_vary(node)
            ],
        )
        moving = [
            self._t0 in moved or times in moved,
            *[True] * rates.count,
            *(node in moved for node in rates.fixed),
        ]
        try:
            inputs = self._t0, self._y0, times, *self._tolerances
            return self._symbol(integrated(rates, tuple(moving), bool(restarts), *inputs))
        except UntraceableError as error:
            raise recording.refuse(*error.args) from error


def next_switch(function: Callable[[Any, Any], Any], y0: Any, span: Any) -> list[Any]:
    """Return a time just before the rates' first switch in a span, and one just after it.

    Both are NaN if there is no switch that depends on time alone.
    """
    recording = span.recording
    timetable = Timetable(_System(recording, function, 0.0, y0, (0.0, 0.0, 0.0)).rates)
    if not timetable:
        return [math.nan, math.nan]
    start, end = (lift(recording, time, "f") for time in span)
    exists, *times = timetable.next_crossing(start, end, precision_between(start, end))
    return [Symbol(recording, exists.where(time, math.nan), float) for time in times]


def _only(recording: Recording, name: str, options: dict[str, Any], hints: str) -> None:
    """Refuse any option that is set and is not among the hints."""
    for option, value in options.items():
        if option not in hints.split() and value is not None and value is not False and value != 0:
            raise recording.refuse(f"scipy.integrate.{name} with {option}")


@_of_scipy("odeint")
def _odeint(
    recording: Recording,
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    Dfun: Any = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    hmax: Any = 0.0,
    tfirst: bool = False,
    **options: Any,
) -> Any:
    _only(recording, "odeint", options, _ODEINT_HINTS)
    t = as_symbol(recording, t)
    if not isinstance(args, tuple) or t.ndim != 1:
        raise ValueError("odeint takes a tuple of extra arguments, and a vector of times")
    steps = np.diff(t)
    tolerances = [_ODEINT_TOLERANCE if given is None else given for given in (rtol, atol)]
    function = (lambda t, y: func(t, y, *args)) if tfirst else (lambda t, y: func(y, t, *args))
    y0 = np.atleast_1d(as_symbol(recording, y0))
    system = _System(
        recording, function, t[0], y0, (*tolerances, np.where(hmax > 0, hmax, math.inf))
    )
    return _unless(np.any(steps < 0) & np.any(steps > 0), system.at(t))


def _unless(is_rejected: Any, states: Any) -> Any:
    """Return the states, or NaN for times that SciPy would raise an error for."""
    if is_symbolic(is_rejected):
        return np.where(is_rejected, math.nan, states)
    if is_rejected:
        raise ValueError("the times are not in order, or not within the span")
    return states


class _Ends(Unavailable):
    """`t` or `y` at SciPy's own steps, of which a trace has the first and the last."""

    def __init__(self, recording: Recording, ends: Any, axis: int) -> None:
        super().__init__(recording, "using the steps that solve_ivp chose, in place of t_eval,")
        self._ends, self._axis = ends, axis

    @property
    def T(self) -> "_Ends":
        return _Ends(self._recording, self._ends.T, self._ends.ndim - 1 - self._axis)

    def __getitem__(self, key: Any) -> Any:
        """Return the first or the last step's values, and refuse any other."""
        key = key if type(key) is tuple else (key,)
        if len(key) == 1 and self._axis == 1 and type(key[0]) is int:
            return _Ends(self._recording, self._ends[key], 0)
        if (
            len(key) <= self._axis
            or type(key[self._axis]) is not int
            or key[self._axis] not in (0, -1)
        ):
            self.refuse()
        return self._ends[key]


class _Solution:
    """The result of `solve_ivp`. A failure shows as NaN, so it always counts as a success."""

    success, status, t_events, y_events = True, 0, None, None
    message = "The solver successfully reached the end of the integration interval."

    def __init__(self, recording: Recording, t: Any, y: Any, sol: Any) -> None:
        self._recording, self.t, self.y, self.sol = recording, t, y, sol

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "stands_for":
            raise AttributeError(name)
        raise self._recording.refuse(f"the attribute {name} of the result of solve_ivp")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


@_of_scipy("solve_ivp")
def _solve_ivp(
    recording: Recording,
    fun: Any,
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = math.inf,
    **options: Any,
) -> _Solution:
    _only(recording, "solve_ivp", options | {"events": events}, _SOLVE_IVP_HINTS)
    if method not in _METHODS:
        raise recording.refuse(f"scipy.integrate.solve_ivp with the method {method!r}")
    start, end = t_span

    def function(t: Any, y: Any) -> Any:
        return fun(t, y[:, None] if vectorized else y, *(() if args is None else args))

    system = _System(recording, function, start, y0, (rtol, atol, max_step))

    def dense(times: Any) -> Any:
        """Return the states at any times, by integrating out from the start in order."""
        times = 1.0 * as_symbol(recording, times)
        if not ndim_of(times):
            return system.at(times)[0]
        if is_symbolic((times, start)):
            return system.at(times, restarts=True).T
        offsets = unwrapped(times) - start
        order = np.lexsort((abs(offsets), offsets < 0))
        return system.at(
            times[order], restarts=offsets.min(initial=0) < 0 < offsets.max(initial=0)
        )[np.argsort(order)].T

    if t_eval is None:
        t = as_symbol(recording, [start, end])
        y = _Ends(recording, system.at(t).T, 1)
        return _Solution(recording, _Ends(recording, t, 0), y, dense if dense_output else None)
    t = 1.0 * as_symbol(recording, t_eval)
    steps = np.diff(t, prepend=start, append=end) * np.sign(end - start)
    is_rejected = np.any(steps < 0) | np.any(steps[1:-1] == 0)
    return _Solution(
        recording, t, _unless(is_rejected, system.at(t)).T, dense if dense_output else None
    )


CALLING.update(["scipy.integrate.odeint", "scipy.integrate.solve_ivp"])
