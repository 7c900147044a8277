"""Integrating a differential equation to given times, with steps that each problem chooses.

Steps are constant shares of the interval between two of the times, so derivatives by the rates, by
the first state and by the times all follow from differentiating the steps. A step must be
accurate in those derivatives as well as in the state, which shows no error at all if it is at rest.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from .graph import ArrayGraph, Body
from .loops import repeat, scan
from .steppers import Rates, Stepped, explicit_step, implicit_step
from .switches import Switches
from .timetable import RESOLUTION, Timetable, precision_between

LOOSEST = 1e-7  # a looser tolerance would make the fitted function too rough
_TIGHTEST = 1e-13  # that rounding allows
MOST_STEPS = 50_000  # of one integration, besides one for each time
# A state that starts at zero has no size yet, so it counts as this share of the largest.
_LEAST_SIZE = 1e-9
# It also counts as this share of what its input could add over the whole time. Or else, before an
# input such as 1 + tanh(x) has risen, the steps would try to follow that sum's rounding.
_LEAST_DRIVEN = 1e-7
# A step as short as the time's rounding is taken whatever its error, as at a jump from a state of
# zeros. It counts as so many steps, which soon ends a solution that blows up.
_SHORTEST, _FORCED_COST = RESOLUTION, 500
# Explicit steps are stable up to a stiffness of 3.3. A run of steps near that is taken for a stiff
# system, if so many more would be needed that implicit steps, at thrice the cost, will pay.
_STIFF, _STIFF_RUN, _MANY_STEPS = 2.0, 12, 200
_AT_A_SWITCH = 300  # the factor by which a step's error may then exceed its estimate
# The relative error that a step may leave in a derivative, as a multiple of rtol. By default that
# is 5e-5, which a system that is not at rest mostly meets with the steps that its state needs.
_SLOPE_SLACK = 500.0
# A derivative that is all rounding, as by a rate at rest, can meet no relative tolerance. So one by
# x counts as no less than this share of the state's size over max(|x|, 1). Empirical.
_LEAST_SLOPE = 2e-4
# In the sudden jumps of a stiff system, as of van der Pol's, a derivative soars and then cancels to
# a millionth. So there it counts as no more than this many times the state's size over |x|.
_MOST_SLOPE = 10.0
# At rest the state shows no stiffness. Its sign is then that only the derivatives have errors, the
# state's squared ones being this much less, and that they let the step grow by less than this.
_AT_REST, _STEADY = 1e-12, 1.2
# Two switches of the state in one step may be the ends of a pulse, unless the step is under this
# share of its interval. They are then taken to be one, as those of sign(x) are.
_SIMULTANEOUS = 1e-6
_HALVING = 1e3  # the squared error that about halves a step
_CROSSING_COST = 0.05  # in steps, for a switch in time, so that a table may have a million entries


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


def _root(excess: Any, is_stiff: bool) -> Any:
    """Return by how much a step is too long: the 8th root of its squared error, or else the 10th.

    For that the power 3/32 serves, as square roots cost far less than a logarithm.
    """
    eighth = excess.sqrt().sqrt().sqrt()
    return eighth if is_stiff else eighth.sqrt() * eighth.sqrt().sqrt()


class _Integrator:
    def __init__(self, rates: Rates, switches: Switches, *tolerances: Any) -> None:
        self._rates, self._switches, self._timetable = rates, switches, Timetable(rates)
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
        if self._timetable:
            driven = self._timetable.largest_change(t0.held(), times[-1].held(), y0.held())
            sizes = sizes.equals(0.0).where(_LEAST_DRIVEN * horizon * driven, sizes)
        first = [t0, y0, slope0, *_Control(step, sizes, zero, zero)]

        def advance(*given: Any) -> list[Any]:
            """Integrate on to the next time."""
            *carried, end = given
            if restarts:
                back = (end - carried[0]) * (carried[0] - t0) < 0
                carried = list(map(back.where, first, carried))
            left = horizon - abs(carried[0] - t0).held()
            if self._timetable:
                time, y, *others, spent = self._across_switches(t0, end, left, carried)
            else:
                time, y, *others, spent = self._reached(end, left, zero, *carried)
            y = (spent < math.inf).where(y, math.nan)
            return [time, y, *others, spent, y]

        return scan(advance, first, [times])[-1]

    def _across_switches(self, t0: Any, end: Any, left: Any, carried: list[Any]) -> list[Any]:
        """Integrate from one switch in time to the next. One at the very end is left for later."""
        graph, timetable, start = self._graph, self._timetable, carried[0].held()
        direction = (end < start).where(-1.0, 1.0)
        precision = precision_between(start, end)

        def stretch(time: Any, *others: Any) -> list[Any]:
            """Integrate to the next switch and cross it, or else to the end."""
            # A switch at the first time counts, as the derivative by a lag of zero needs it.
            since = time.held() - time.equals(t0).where(0.5 * precision, 0.0)
            crossing = timetable.next_crossing(since, end.held() + precision, precision)
            crosses = crossing.exists & (direction * (end - crossing.after) > 0)
            is_beside = crossing.exists & (direction * (crossing.before - time) <= 0)
            last = is_beside.where(time, crossing.before).held() + (end - end.held())
            stop = crosses.where(
                is_beside.where(time, crossing.before), crossing.exists.where(last, end)
            )
            done = (crosses & is_beside).where(1.0, 0.0)
            time, y, slope, *control, spent = self._reached(stop, left, done, time, *others)

            def cross(time: Any, y: Any, _: Any) -> list[Any]:
                y = timetable.crossed(time, y, crossing)
                return [
                    graph.constant(False, "b"),
                    crossing.after,
                    y,
                    self._rates(crossing.after, y),
                ]

            spent = spent + crosses.where(_CROSSING_COST, 0.0)
            spent = (spent < MOST_STEPS).where(spent, math.inf)
            crossed = repeat(cross, crosses, [time, y, slope], 1)[1:]
            return [crosses & (spent < math.inf), *crossed, *control, spent]

        most = round(MOST_STEPS / _CROSSING_COST) + 1
        return repeat(stretch, carried[-1] < math.inf, carried, most)[1:]

    def _reached(self, end: Any, left: Any, done: Any, start: Any, *carried: Any) -> list[Any]:
        """Integrate to `end`, by explicit steps and then by implicit ones, unless it is `done`."""
        *state, spent = carried
        spent = spent - (1 - done)
        for is_stiff in False, True:
            done, *state, spent = self._within(start, end, left, is_stiff, done, *state, spent)
        return [end, *state, (done >= 1).where(spent, math.inf)]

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
            sizes, of_state, of_slopes = self._judged(y, stepped, control.sizes, is_stiff)
            excess, is_hasty = of_state, self._switches.skips_a_sigmoid(t, y, h, stepped.y)
            if self._switches:
                passed = self._switches.passed(t, y, h, stepped.y)
                excess = (passed > 0).where(_AT_A_SWITCH**2 * excess, excess)
                is_hasty = is_hasty | ((passed > 1) & (share > _SIMULTANEOUS))
            # Neither of these can make a solution fail, not even a derivative that is NaN.
            further = is_hasty.where(_HALVING, of_slopes)
            may_shorten = (wanted > shortest) & (control.spent < MOST_STEPS / 2)
            excess = ((further > excess) & may_shorten).where(further, excess)
            forced = (wanted <= shortest) & ~(excess <= 1)
            accepted = (excess <= 1) | (forced & (excess < math.inf))
            factor = 0.9 / _root(excess, is_stiff)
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
                is_held_back = accepted & (of_state < _AT_REST * excess) & (factor < _STEADY)
                is_slow = ((stepped.stiffness > _STIFF) | is_held_back) & (
                    left > _MANY_STEPS * step
                )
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
                new = self._switches.allowed_for(t, y, h, new, accepted & (passed > 0))
            y = accepted.where(new, y)
            if not is_stiff and self._switches:
                slope = self._rates(start + done * span, y)
            return [goes_on(done, control), done, y, slope, *control]

        return repeat(attempt, goes_on(carried[0], _Control(*carried[3:])), carried, MOST_STEPS)[1:]

    def _judged(self, y: Any, stepped: Stepped, sizes: Any, is_stiff: bool) -> tuple[Any, Any, Any]:
        """Return the states' sizes after a step, and its squared errors over those allowed.

        Those are means over the states: of their own errors, and of those of their derivatives.
        """
        graph, new = self._graph, abs(stepped.y.held())
        sizes, tiny = graph.maximum(sizes, new), float(np.finfo(graph.dtype).tiny)
        size = graph.maximum(sizes, _LEAST_SIZE * sizes.reduced(ops.MAX))
        allowed = graph.minimum(self._atol, LOOSEST * size) + self._rtol * graph.maximum(
            abs(y.held()), new
        )
        ratios = stepped.unit * stepped.error.held() / graph.maximum(allowed, tiny)
        ceiling = _MOST_SLOPE * size + tiny if is_stiff else graph.constant(math.inf, "f")
        limits = _LEAST_SLOPE * size + tiny, ceiling
        slopes = graph.node(ops.SLOPE_ERROR, "f", stepped.error, stepped.y, *limits)
        unit = stepped.unit * (1 / (_SLOPE_SLACK * self._rtol))
        return sizes, (ratios * ratios).sum() * (1 / y.size), slopes.sum() * (unit * unit / y.size)
