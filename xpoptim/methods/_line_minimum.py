"""A minimum in one variable, by values alone, so that a corner or a wall does no harm.

An interval holds the lowest point so far. While an end is infinite the trials stride toward it.
Then they are by parabolas where those make headway, and else by golden sections (Brent, "Algorithms
for minimization without derivatives", 1973, chapter 5). The evidence is an interval that has closed
on its point with ends that are no lower.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.batch import PerProblem
from .._batch.rows import Rows
from .._objectives.objective import Point
from .._objectives.one_variable import infinity
from ._base import Heading, Step
from ._judging import Ending, SelfJudging, ending_of, heading_by

GOLDEN = (3 - math.sqrt(5)) / 2
# Equal values say nothing of where to go, so up to this many trials look for another value.
_MOST_LEVEL = 64
# Strides grow by the golden ratio, and after this many ever faster, so that a fall without limit
# is told in about a hundred trials.
_STEADY_STRIDES = 10
# A bound is tried once the point is this near, as a share of the first interval. If it is lower,
# the interval closes on it by this factor at a time: a minimum that is passed over would have shown
# at the trial before, however large the values' rounding.
_NEAR_A_BOUND, _ONTO_A_BOUND = 0.05, 0.01
# It is a pole if more than this share of the whole fall came after the interval was `_NARROW`. A
# logarithm's has a sixth or more, and a square root's cusp a hundredth or less.
_LATE_FALL, _NARROW = 0.1, EpsPower(1 / 3)


class _Sample(NamedTuple):
    x: Array
    value: Array  # NaN at an end that has not been tried


class _Memory(NamedTuple):
    low: _Sample
    high: _Sample
    second: _Sample  # the next lowest point, and the one that was so before it
    third: _Sample
    step: Array
    allowance: Array  # a parabola's step must be under half of this, which is the step before last
    planned: Array  # a trial that the caller's bracket names, or NaN
    span: Array  # of the first finite interval
    highest: Array  # the range of the values until the interval was narrow
    lowest: Array
    is_level: Array  # every value has been the same
    trials: Array
    ending: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class LineMinimum(SelfJudging):
    firsts: PerProblem  # two first trials, which may be NaN
    xtol: float | None = None  # relative, and absolute too

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, box, here = rows.xp, rows.region.box, _Sample(point.x[:, 0], point.value)
        unknown, endless = xp.full((rows.k,), math.nan), xp.full((rows.k,), math.inf)
        low, high = (-endless, endless) if box is None else (box[0][:, 0], box[1][:, 0])
        first, second = (xp.clamp(rows.of(self.firsts)[:, i], low, high) for i in range(2))
        inward = xp.where(high - here.x > here.x - low, high - here.x, low - here.x)
        stride = xp.where(inward > 0, 1.0, 0 * here.x - 1) * xp.maximum(xp.abs(here.x), 1.0)
        step = xp.where(xp.isfinite(inward), GOLDEN * inward, stride)
        step = xp.where(
            xp.isfinite(rows.of(self.firsts)[:, 0]) & (first != here.x), first - here.x, step
        )
        ending = ending_of(xp, rows.k, (low == high, Ending.CONVERGED))
        ending = xp.where(
            (low == high) & ~_is_known(xp, here.value), Ending.NONFINITE.value, ending
        )
        memory = _Memory(
            low=_Sample(low, unknown),
            high=_Sample(high, unknown),
            second=here,
            third=here,
            step=step,
            allowance=endless,
            planned=xp.where(xp.isfinite(rows.of(self.firsts)[:, 1]), second, unknown),
            span=high - low,
            highest=xp.where(_is_known(xp, here.value), here.value, -endless),
            lowest=here.value,
            is_level=xp.flags(rows.k, True),
            trials=xp.zeros((rows.k,)),
            ending=ending,
        )
        return memory, heading_by(xp, step[:, None], ending)

    def _accepts(self, xp: Backend, memory: _Memory, old: Point, trial: Point) -> Array:
        return trial.value < old.value

    def _learnt(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp = rows.xp
        old, best, trial = (_Sample(p.x[:, 0], p.value) for p in (step.old, step.new, step.trial))
        learnt = _narrowed(xp, memory, old, trial, step.taken)
        width, size = learnt.high.x - learnt.low.x, xp.minimum(xp.abs(best.x), learnt.span)
        floor = xp.eps * (2 * xp.abs(best.x) + xp.minimum(learnt.span, 1.0))
        is_wide = width > _NARROW(xp) * (size + HALF_PRECISION(xp) * xp.minimum(learnt.span, 1.0))
        highest = xp.where(_is_known(xp, trial.value), trial.value, learnt.highest)
        ranges = xp.maximum(learnt.highest, highest), best.value
        highest, lowest = xp.choose(is_wide, ranges, (learnt.highest, learnt.lowest))

        asked = HALF_PRECISION(xp) * size
        asked = floor + (asked if self.xtol is None else self.xtol * xp.minimum(size, 1.0))
        least = xp.maximum(asked, _blur(xp, learnt, best))
        reach = xp.maximum(best.x - learnt.low.x, learnt.high.x - best.x)
        is_closed = reach <= 2 * least
        move, allowance, tries_bound = _next_move(xp, learnt, best, least, is_closed)
        is_closed = is_closed & ~tries_bound
        is_lost = learnt.is_level & (learnt.trials >= _MOST_LEVEL)
        late = lowest - best.value - 4 * xp.eps * xp.abs(best.value)
        ending = ending_of(
            xp,
            rows.k,
            (is_closed, Ending.ROUNDING),
            (is_closed & (reach <= 2 * asked), Ending.CONVERGED),
            (is_closed & (late > _LATE_FALL * (highest - best.value)), Ending.UNBOUNDED),
            ((xp.abs(best.x) > xp.huge**0.5) & xp.isinf(width), Ending.UNBOUNDED),
            (is_lost, Ending.STALLED),
            ((is_lost | is_closed) & ~_is_known(xp, best.value), Ending.NONFINITE),
            (best.value <= -infinity(xp), Ending.UNBOUNDED),
        )
        learnt = learnt._replace(
            step=move,
            allowance=allowance,
            planned=xp.full((rows.k,), math.nan),
            highest=highest,
            lowest=lowest,
            ending=ending,
        )
        return learnt, heading_by(xp, move[:, None], ending)


def _is_known(xp: Backend, value: Array) -> Array:
    return xp.abs(value) < infinity(xp)


def _narrowed(xp: Backend, memory: _Memory, old: _Sample, trial: _Sample, taken: Array) -> _Memory:
    """Make the higher of the point and the trial an end, and keep the three lowest points."""
    is_level, higher = memory.is_level & (trial.value == old.value), xp.choose(taken, old, trial)
    is_below = taken == (trial.x > old.x)
    low = xp.choose(is_below & ~is_level, higher, memory.low)
    high = xp.choose(~is_below & ~is_level, higher, memory.high)
    second, third = memory.second, memory.third
    is_second = taken | (trial.value <= second.value) | (second.x == old.x)
    is_third = (trial.value <= third.value) | (third.x == old.x) | (third.x == second.x)
    return memory._replace(
        low=low,
        high=high,
        second=xp.choose(is_second, higher, second),
        third=xp.choose(is_second, second, xp.choose(is_third, trial, third)),
        span=xp.where(xp.isinf(memory.span), high.x - low.x, memory.span),
        is_level=is_level,
        trials=memory.trials + 1,
    )


def _blur(xp: Backend, memory: _Memory, best: _Sample) -> Array:
    """Return the distance over which the parabola through the ends rises by a few roundings.

    A shorter step could not show a slope, and its equal value would close the interval wrongly.
    """
    low, high = memory.low, memory.high
    slopes = (low.value - best.value) / (best.x - low.x) + (high.value - best.value) / (
        high.x - best.x
    )
    return xp.sqrt(xp.ratio(4 * xp.eps * xp.abs(best.value) * (high.x - low.x), slopes))


def _vertex(memory: _Memory, best: _Sample) -> Array:
    """Return the step to the vertex of the parabola through the three lowest points."""
    near, far = best.x - memory.second.x, best.x - memory.third.x
    r, q = near * (best.value - memory.third.value), far * (best.value - memory.second.value)
    return (near * r - far * q) / (2 * (q - r))


def _next_move(
    xp: Backend, memory: _Memory, best: _Sample, least: Array, is_closed: Array
) -> tuple[Array, Array, Array]:
    """Return the next trial's step, the allowance after it, and whether it tries a bound."""
    down, up = memory.low.x - best.x, memory.high.x - best.x
    longer, shorter = xp.choose(up > -down, (up, down), (down, up))
    nudge, vertex = xp.where(longer > 0, least, -least), _vertex(memory, best)
    fits = (xp.abs(vertex) < xp.abs(memory.allowance) / 2) & (down < vertex) & (vertex < up)
    is_cramped = xp.minimum(vertex - down, up - vertex) < 2 * least
    section = xp.where(shorter == 0, _ONTO_A_BOUND * longer, GOLDEN * longer)
    move = xp.where(fits, xp.where(is_cramped, nudge, vertex), section)
    move = xp.where(xp.abs(move) < least, nudge, move)
    allowance = xp.where(fits, memory.step, longer)

    near = xp.where(is_closed, 2 * least, _NEAR_A_BOUND * memory.span * xp.real_numbers(~fits))
    tries_bound = xp.flags(best.x.shape[0], False)
    for end, way in ((memory.low, down), (memory.high, up)):
        is_due = xp.isnan(end.value) & (way != 0) & (xp.abs(way) <= near) & xp.isfinite(way)
        move, tries_bound = xp.where(is_due, 2 * way, move), tries_bound | is_due  # it is clipped

    growth = 2 - GOLDEN + xp.maximum(memory.trials - _STEADY_STRIDES, 0.0) / 2
    stride = growth * xp.maximum(xp.abs(shorter), xp.abs(memory.step))
    move = xp.where(xp.isinf(longer), xp.where(longer > 0, stride, -stride), move)
    spread = down + (memory.trials * (1 - GOLDEN) + GOLDEN / 2) % 1.0 * (up - down)
    scan = xp.where(xp.isinf(longer), -(2 - GOLDEN) * memory.step, spread)
    move, planned = xp.where(memory.is_level, scan, move), memory.planned - best.x
    move = xp.where((down < planned) & (planned < up) & (planned != 0), planned, move)
    return move, allowance, tries_bound & ~memory.is_level
