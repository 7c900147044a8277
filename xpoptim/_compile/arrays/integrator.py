"""Integrating a differential equation to given times, with steps that each problem chooses.

Steps are constant shares of the interval between two of the times, so derivatives by the rates, by
the first state and by the times all follow from differentiating the steps.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..functions.record import of
from ..scalars import operations as ops
from .graph import ArrayGraph, Body
from .loops import repeat, scan
from .steppers import Rates, Stepped, explicit_step, implicit_step
from .switches import Switches

LOOSEST = 1e-7  # a looser tolerance would make the fitted function too rough
_TIGHTEST = 1e-13  # that rounding allows
MOST_STEPS = 50_000  # of one integration, besides one for each time
# A state that starts at zero has no size yet, so it counts as this share of the largest.
_LEAST_SIZE = 1e-9
# A step as short as the time's rounding is taken whatever its error, as at a jump from a state of
# zeros. It counts as so many steps, which soon ends a solution that blows up.
_SHORTEST, _FORCED_COST = 8 * float(np.finfo(float).eps), 500
# Explicit steps are stable up to a stiffness of 3.3. A run of steps near that is taken for a stiff
# system, if so many more would be needed that implicit steps, at thrice the cost, will pay.
_STIFF, _STIFF_RUN, _MANY_STEPS = 2.0, 12, 200
_AT_A_SWITCH = 300  # the factor by which a step's error may then exceed its estimate


class _Control(NamedTuple):
    """What chooses the steps. None of it has derivatives."""

    step: Any  # the length to try next
    sizes: Any  # the largest that each state has been
    run: Any  # of stiff steps; beyond `_STIFF_RUN` the implicit method has taken over
    spent: Any  # steps; infinite after a failure


def integrated(rates: Rates, moving: tuple[bool, ...], restarts: bool, *inputs: Any) -> Any:
    """Return `_Integrator.states` for the inputs, which end with the tolerances.

    `moving` is for `Switches`.
    """
    given = [*inputs, *rates.fixed]
    forms = tuple((node.shape, node.kind) for node in given)
    return _body(rates.body, moving, restarts, forms, given[0].graph.dtype)(*given)[0]


@lru_cache(maxsize=16)
def _body(
    rates_body: Body, moving: tuple[bool, ...], restarts: bool, forms: Any, dtype: Any
) -> Body:
    """Build the integration as a body, once for a function that integrates the same rates often."""
    graph = ArrayGraph(dtype)
    t0, y0, times, rtol, atol, max_step, *fixed = parameters = [
        graph.parameter(*form) for form in forms
    ]
    rates = Rates(rates_body, fixed)
    integrator = _Integrator(rates, Switches(rates, moving), rtol, atol, max_step)
    return Body(parameters, [integrator.states(t0, y0, times, restarts=restarts)])


class _Integrator:
    def __init__(self, rates: Rates, switches: Switches, *tolerances: Any) -> None:
        self._rates, self._switches = rates, switches
        rtol, atol, self._max_step = (limit.held() for limit in tolerances)
        graph = self._graph = rtol.graph
        self._rtol, self._atol = graph.maximum(graph.minimum(rtol, LOOSEST), _TIGHTEST), atol

    def states(self, t0: Any, y0: Any, times: Any, *, restarts: bool = False) -> Any:
        """Return a row of states for each time, which is NaN from a failure on.

        With `restarts`, a time that lies back toward the first is reached from there.
        """
        zero = self._graph.constant(0.0, "f")
        horizon = abs(times - t0).held().reduced(ops.MAX)
        slope0, sizes = self._rates(t0, y0), abs(y0.held())
        pace = abs(slope0.held()).reduced(ops.MAX) / sizes.reduced(ops.MAX)
        step = ((pace * horizon > 1) & (pace < math.inf)).where(0.02 / pace, 0.02 * horizon)
        first = [t0, y0, slope0, *_Control(step, sizes, zero, zero)]

        def advance(*given: Any) -> list[Any]:
            """Integrate on to the next time, by explicit steps and then by implicit ones."""
            *carried, end = given
            if restarts:
                back = (end - carried[0]) * (carried[0] - t0) < 0
                carried = list(map(back.where, first, carried))
            start, y, slope, *control = carried
            done, control[-1] = zero, control[-1] - 1
            for is_stiff in False, True:
                done, y, slope, *control = self._within(
                    start, end, horizon - abs(start - t0).held(), is_stiff, done, y, slope, *control
                )
            y = (done >= 1).where(y, math.nan)
            control[-1] = (done >= 1).where(control[-1], math.inf)
            return [end, y, slope, *control, y]

        return scan(advance, first, [times])[-1]

    def _within(self, start: Any, end: Any, left: Any, is_stiff: bool, *carried: Any) -> list[Any]:
        """Take steps of one kind, through the share `done` of an interval that they suit."""
        graph, span = self._graph, end - start
        length = abs(span.held())
        shortest = _SHORTEST * graph.maximum(abs(start.held()), abs(end.held()))

        def goes_on(done: Any, control: _Control) -> Any:
            suits = control.run > _STIFF_RUN if is_stiff else control.run <= _STIFF_RUN
            return (done < 1) & (control.spent < MOST_STEPS) & suits

        def attempt(done: Any, y: Any, slope: Any, *others: Any) -> list[Any]:
            """Try one step, keep it if its error allows, and choose the length of the next."""
            control = _Control(*others)
            wanted = graph.maximum(graph.minimum(control.step, self._max_step), shortest)
            is_last = ~(wanted < 0.99 * (1 - done) * length)
            share = is_last.where(1 - done, wanted / length)
            t, h = start + done * span, share * span
            stepped = (
                implicit_step(self._rates, t, y, h)
                if is_stiff
                else explicit_step(self._rates, t, y, h, slope)
            )
            sizes, excess = self._judged(y, stepped, control.sizes)
            if self._switches:
                passes_switch = self._switches.lie_within(t, y, h, stepped.y)
                excess = passes_switch.where(_AT_A_SWITCH**2 * excess, excess)
            forced = (wanted <= shortest) & ~(excess <= 1)
            accepted = (excess <= 1) | (forced & (excess < math.inf))
            factor = 0.9 * of("exp", of("log", excess) * (-0.5 / (4 if is_stiff else 5)))
            step = (
                share
                * length
                * (excess < math.inf).where(graph.minimum(graph.maximum(factor, 0.2), 6.0), 0.2)
            )
            # A step that was cut short to reach the end says little of the next.
            step = (accepted & is_last).where(
                graph.maximum(step, graph.minimum(wanted, 5 * step)), step
            )
            run = control.run
            if not is_stiff:
                is_slow = (stepped.stiffness > _STIFF) & (left > _MANY_STEPS * step)
                run = is_slow.where(run + 1, graph.maximum(run - 0.25, 0.0))
                slope = accepted.where(stepped.slope, slope)
            spent = control.spent + forced.where(accepted.where(_FORCED_COST, math.inf), 1.0)
            control = _Control(
                (share * length > 0).where(step, control.step),
                accepted.where(sizes, control.sizes),
                run,
                spent,
            )
            done = accepted.where(is_last.where(1.0, done + share), done)
            new = stepped.y
            if self._switches:
                new = self._switches.allowed_for(t, y, h, new, accepted & passes_switch)
            y = accepted.where(new, y)
            if not is_stiff and self._switches:
                slope = self._rates(start + done * span, y)
            return [goes_on(done, control), done, y, slope, *control]

        return repeat(attempt, goes_on(carried[0], _Control(*carried[3:])), carried, MOST_STEPS)[1:]

    def _judged(self, y: Any, stepped: Stepped, sizes: Any) -> tuple[Any, Any]:
        """Return the states' sizes after a step, and its errors' mean square over the allowed."""
        graph, new = self._graph, abs(stepped.y.held())
        sizes = graph.maximum(sizes, new)
        size = graph.maximum(sizes, _LEAST_SIZE * sizes.reduced(ops.MAX))
        allowed = graph.minimum(self._atol, LOOSEST * size) + self._rtol * graph.maximum(
            abs(y.held()), new
        )
        ratios = stepped.error / graph.maximum(allowed, float(np.finfo(graph.dtype).tiny))
        return sizes, (ratios * ratios).sum() * (1 / y.size)
