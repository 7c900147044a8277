"""A root between two ends at which the function's signs differ, by values alone.

Each trial is by inverse quadratic interpolation where that is monotonic over the bracket, and else
by bisection (Chandrupatla, "A new hybrid quadratic/bisection algorithm for finding the zero of a
nonlinear function without using derivatives", 1997). A change of sign may also be a pole or a jump.
It is a root only if the values at the ends have fallen as the bracket closed.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend, EpsPower
from .._batch.rows import Rows
from .._objectives.objective import Point
from ._base import Heading, Step
from ._judging import Ending, SelfJudging, ending_of, heading_by

# The last values must be below `_FALL` of those of the last bracket that was `_WIDE`, relative to
# x. So a twelfth root is continuous, and a jump of a millionth of x times the slope is not.
_FALL, _WIDE = 0.1, EpsPower(1 / 3)
# Near zero that width is relative to this, or to this share of a bracket narrower than 1, since a
# small x is usually added to larger numbers, whose rounding makes stairs.
_NEAR_ZERO = 1e-3
# Values this far below those at both ends are rounding, which has no fall at a multiple root.
_ROUNDING = EpsPower(1, 1e3)
# After this many trials every other bisection of a bracket that spans decades is of the exponent,
# which bounds their number by about 150. An ordinary root is found sooner.
_ORDINARY_TRIALS, _DECADES = 12, 1e-2
_NEAREST_STEP = EpsPower(1, 16)  # of the far end: a step from there to a smaller x would give zero


class _End(NamedTuple):
    x: Array
    value: Array


class _Memory(NamedTuple):
    newest: _End
    other: _End  # of the opposite sign, once both ends have been tried
    bar: Array  # the largest value that a closed bracket may have at a root
    rounding: Array
    trials: Array
    ending: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketedRoot(SelfJudging):
    """The bracket is the box, and the start is its lower end. The point is always an end."""

    xtol: float = 0.0  # relative, and absolute too
    ftol: float = 0.0

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        assert rows.region.box is not None
        xp, end, zero = rows.xp, _End(point.x[:, 0], point.value), rows.xp.zeros((rows.k,))
        ending = ending_of(xp, rows.k, (xp.abs(end.value) <= self.ftol, Ending.CONVERGED))
        beyond = 2 * (rows.region.box[1] - point.x)  # so that the box gives the end exactly
        memory = _Memory(end, end, zero, zero, xp.counters(rows.k), ending)
        return memory, heading_by(xp, beyond, ending)

    def _accepts(self, xp: Backend, memory: _Memory, old: Point, trial: Point) -> Array:
        replaces = ((trial.value > 0) == (old.value > 0)) & (memory.trials > 0)
        return (xp.abs(trial.value) <= xp.abs(old.value)) | (replaces & ~xp.isnan(trial.value))

    def _learnt(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        assert rows.region.box is not None
        xp, newest = rows.xp, _End(step.trial.x[:, 0], step.trial.value)
        is_first = memory.trials == 0
        keeps_sign = (newest.value > 0) == (memory.newest.value > 0)
        ends = memory.newest, memory.other
        dropped, other = xp.choose(keeps_sign, ends, ends[::-1])
        x, width = step.new.x[:, 0], xp.abs(other.x - newest.x)
        sizes = xp.abs(newest.value), xp.abs(other.value)
        height, lowest = xp.maximum(*sizes), xp.minimum(*sizes)

        whole = (rows.region.box[1] - rows.region.box[0])[:, 0]
        scale = xp.maximum(xp.abs(x), _NEAR_ZERO * xp.minimum(whole, 1.0))
        bar = xp.where(is_first | (width > _WIDE(xp) * scale), _FALL * height, memory.bar)
        rounding = xp.where(is_first, _ROUNDING(xp) * lowest, memory.rounding)
        least = 2 * xp.eps * xp.abs(x) + _smallest(xp)
        is_closed, has_fallen = width <= 2 * least, height <= xp.maximum(bar, rounding)
        is_met = is_closed
        if self.xtol:  # the bar of a wide bracket is its own, so it must fall below the last one
            has_fallen = has_fallen | ((height <= memory.bar) & ~is_closed)
            is_met = is_closed | (width <= self.xtol * xp.minimum(xp.abs(x), 1.0))
        ending = ending_of(
            xp,
            rows.k,
            (is_closed, Ending.NO_ROOT),
            (is_met & has_fallen, Ending.CONVERGED),
            (is_first & keeps_sign, Ending.NO_ROOT),
            (sizes[0] <= self.ftol, Ending.CONVERGED),
            (xp.isnan(newest.value), Ending.NONFINITE),
        )

        share, is_sound = _interpolated(newest, other, dropped)
        margin = least / width
        share = xp.clamp(xp.where(is_sound, share, 0.5), margin, 1 - margin)
        target = newest.x + share * (other.x - newest.x)
        is_slow = (memory.trials >= _ORDINARY_TRIALS) & (memory.trials % 2 == 0)
        target = xp.unless_none(is_slow, lambda: _by_exponent(xp, newest, other, target), target)
        learnt = _Memory(newest, other, bar, rounding, memory.trials + 1, ending)
        return learnt, heading_by(xp, (target - x)[:, None], ending)


def _smallest(xp: Backend) -> float:
    """Return the least x whose every digit is held."""
    return xp.tiny / xp.eps


def _interpolated(newest: _End, other: _End, dropped: _End) -> tuple[Array, Array]:
    """Return the share of the way to the other end, and whether the parabola is monotonic."""
    (x1, f1), (x2, f2), (x3, f3) = newest, other, dropped
    over = 1 / (f3 - f2)
    xi, phi = (x1 - x2) / (x3 - x2), (f1 - f2) * over
    share = f1 * over * (f3 / (f1 - f2) + (1 - 1 / xi) * (f2 / (f3 - f1)))
    return share, (phi * phi < xi) & ((1 - phi) * (1 - phi) < 1 - xi)


def _by_exponent(xp: Backend, first: _End, second: _End, otherwise: Array) -> Array:
    """Return the geometric mean of ends that span decades, counting from zero if they hold it."""
    far, near = xp.choose(
        xp.abs(first.x) > xp.abs(second.x), (first.x, second.x), (second.x, first.x)
    )
    near = xp.maximum(xp.where((far > 0) == (near > 0), xp.abs(near), 0.0), _smallest(xp) / 4)
    mean = xp.maximum(xp.sqrt(near) * xp.sqrt(xp.abs(far)), _NEAREST_STEP(xp) * xp.abs(far))
    return xp.where(near < _DECADES * xp.abs(far), xp.where(far > 0, mean, -mean), otherwise)
