"""Conjugate gradients for F = q l^k, with q quadratic and l linear.

Lukšan, "Conjugate gradient algorithms for conic functions". Here c is the gradient of l over l at
the current point, and P projects orthogonally to it. Where no such model fits a problem, its c is
zero, and the same formulas are ordinary conjugate gradients.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches import Conic as ConicSearch
from ..searches import Search
from ..searches._base import Demands
from ..searches._conic import check_exponent, level_ratio, power
from ..searches._interpolation import chord
from ._base import Heading, Method, Step
from ._conjugate import conjugated
from ._first_step import first_length

# A direction is downhill if its slope is this share of its terms: 4e-10 in float64, the order that
# tests/test_luksan.py needs for finite termination.
_DOWNHILL = EpsPower(0.6)

_STEADY = EpsPower(0.25)  # a quarter of the digits

# What the current search is for.
_FIT, _LEVEL, _CORRECT, _CROSS = range(4)  # finding c; within l = constant; x + v; along u


class _Sample(NamedTuple):
    """A rejected trial on the current line; its length is zero if there is none."""

    length: Array
    value: Array
    gradient: Array


class _Cycle(NamedTuple):
    phase: Array
    steps: Array  # within the level
    c: Array
    u: Array  # c, made conjugate to those steps
    extra: Any


class _Memory(NamedTuple):
    sample: _Sample
    cycle: _Cycle


class _Common(NamedTuple):
    """What both algorithms derive from a step."""

    fitted: Array  # the step's line has just given c
    modelled: Array  # c is not zero
    steps: Array
    c: Array
    u: Array
    y: Array  # the change in the gradient of q, (5.8)
    projected: Array  # P g
    solved: Array  # P g is negligible


def _project(xp: Backend, c: Array, vector: Array) -> Array:
    return vector - xp.ratio(xp.dot(c, vector), xp.dot(c, c))[:, None] * c


def _downhill(xp: Backend, gradient: Array, direction: Array) -> Array:
    return xp.choose(xp.dot(gradient, direction) > 0, -direction, direction)


def _is_usable(xp: Backend, gradient: Array, direction: Array) -> Array:
    return xp.dot(gradient, direction) < -_DOWNHILL(xp) * xp.dot(
        xp.abs(gradient), xp.abs(direction)
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _ConicMethod(Method):
    k: float = -2
    safeguarded: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_exponent(self.k)

    def _line_search(self) -> Search:
        return self.search or ConicSearch(k=self.k)

    def _floats(self, n: int) -> int:
        return 6 * n

    def _first_extra(self, xp: Backend, point: Point) -> Any:
        raise NotImplementedError

    def _demands(self, exact: Array) -> Demands:
        return Demands(forced=exact)

    def _turn(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Cycle, Heading]:
        """Return the cycle's state and the heading after a step."""
        raise NotImplementedError

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, zero, blank = rows.xp, rows.xp.zeros((rows.k,)), rows.xp.zeros(point.x.shape)
        counts = xp.counters(rows.k, _FIT), xp.counters(rows.k)
        memory = _Memory(
            _Sample(zero, zero, blank), _Cycle(*counts, blank, blank, self._first_extra(xp, point))
        )
        length = first_length(rows, point, point.gradient)
        return memory, Heading(-point.gradient, length, self._demands(xp.flags(rows.k, True)))

    def _respond(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, sample, trial = rows.xp, memory.sample, step.trial
        cycle, heading = memory.cycle, step.heading._replace(length=step.verdict.length)
        if not xp.surely_none(step.taken):
            learnt, turned = self._turn(rows, memory, step)
            cycle, heading = step.pick((learnt, turned.aimed(rows, step.new)), (cycle, heading))
        # The first usable trial is kept, because later ones crowd around the accepted point.
        keep = (sample.length == 0) & xp.isfinite(trial.value)
        sample = xp.choose(keep, _Sample(step.heading.length, trial.value, trial.gradient), sample)
        sample = sample._replace(length=sample.length * xp.real_numbers(~step.taken))
        return _Memory(sample, cycle), heading

    def _ratio(self, xp: Backend, step: Step, at: _Sample) -> Array:
        """Return l at a point of the step's line, over l at its start."""
        old, slope0 = step.old, step.heading.slope
        slope = xp.dot(at.gradient, step.heading.direction)
        points = chord(at.length, slope0, at.value - old.value, slope, 0.0)
        return level_ratio(xp, self.k, points, old.value / (-slope0 * at.length))

    def _fit(self, xp: Backend, step: Step, sample: _Sample, *, level: bool = False) -> Array:
        """Fit c at the new point to three points of one line, (2.4) and (5.6); zero if unsound.

        With `level`, the line is one along which l is thought to be constant.
        """
        k, old = self.k, step.old
        tops, bottoms, tilts = [], [], []
        for at in (sample, _Sample(step.heading.length, step.new.value, step.new.gradient)):
            t = self._ratio(xp, step, at)
            tilts.append((t - 1) / at.length)
            if level and self.safeguarded:  # measuring the ratio would only add cancellation
                t = xp.full(t.shape, 1.0)
            weight = power(t, -k)
            tops.append((weight[:, None] * at.gradient - old.gradient) * (1 / at.length)[:, None])
            bottoms.append((weight * at.value / t - old.value) / at.length)
        c = (tops[1] - tops[0]) * (1 / (k * t * (bottoms[1] - bottoms[0])))[:, None]
        sound = xp.isfinite(xp.dot(c, c))
        if self.safeguarded and level:  # l must not vary, and the values must have digits to spare
            drift = xp.maximum(xp.abs(tilts[0]), xp.abs(tilts[1])) * step.heading.length
            spread = xp.abs(bottoms[1] - bottoms[0]) * xp.minimum(
                sample.length, step.heading.length
            )
            sound = sound & (drift < _STEADY(xp)) & (spread > _STEADY(xp) * xp.abs(old.value))
        elif self.safeguarded:  # l must vary, and linearly
            sound = sound & (xp.abs(t - 1) > HALF_PRECISION(xp))
            sound = sound & (xp.abs(tilts[0] - tilts[1]) <= 1e-3 * xp.abs(tilts[1]))
        return xp.where(sound[:, None], c, 0.0)

    def _common(
        self, rows: Rows, memory: _Memory, step: Step, keeps_c: bool = False, refits: bool = False
    ) -> _Common:
        """Carry c and u to the new point, and project the gradient onto its level."""
        xp, cycle, gradient = rows.xp, memory.cycle, step.new.gradient
        fitted = cycle.phase == _FIT
        c = cycle.c * (1 / (1 + xp.dot(cycle.c, step.s)))[:, None]
        if not xp.surely_none(fitted):
            new_c = self._fit(xp, step, memory.sample)
            c = xp.choose(fitted & ~(keeps_c & (xp.largest(new_c) == 0)), new_c, c)
        modelled = xp.largest(c) > 0
        if refits:
            new_c = self._fit(xp, step, memory.sample, level=True)
            c = xp.choose((cycle.phase == _LEVEL) & modelled & (xp.largest(new_c) > 0), new_c, c)
        # Within a level l does not change. Measuring its ratio there would only add cancellation.
        y = step.y - (self.k * (step.new.value - step.old.value))[:, None] * c
        # y'u equals the paper's y'c in theory, and keeps more conjugacy under rounding.
        weight = xp.dot(y, cycle.u if self.safeguarded else c) / xp.dot(y, step.s)
        u = xp.choose(cycle.phase == _LEVEL, cycle.u - weight[:, None] * step.s, cycle.u)
        projected = _project(xp, c, gradient)
        solved = xp.largest(projected) <= HALF_PRECISION(xp) * xp.largest(gradient)
        steps = xp.where(fitted, xp.integers(~modelled), cycle.steps + 1)
        return _Common(fitted, modelled, steps, c, xp.choose(fitted, c, u), y, projected, solved)

    def _is_level_done(self, rows: Rows, step: Step, now: _Common) -> Array:
        """Mark a level's end: n - 1 steps, n without a model, or P g's losing orthogonality."""
        xp = rows.xp
        done = now.solved | (now.steps + xp.integers(now.modelled) >= rows.batch.n)
        if not self.safeguarded:
            return done
        return done | (~(now.fitted & now.modelled) & step.loses_orthogonality(rows, now.projected))

    def _length(self, rows: Rows, step: Step, direction: Array) -> Array:
        """Return the minimum along `direction`, if it is curved as the last step was."""
        xp, size = rows.xp, rows.xp.largest(direction)[:, None]
        unit = direction * (1 / size)
        curvature = xp.dot(step.s, step.y) / xp.dot(step.s, step.s)
        length = -xp.dot(step.new.gradient, unit) / (curvature * xp.dot(unit, unit) * size[:, 0])
        return xp.where(length > 0, length, step.matching_length(rows, direction))


@dataclass(frozen=True, kw_only=True, eq=False)
class Conic(_ConicMethod):
    """Lukšan's Algorithm 3.1, which minimises a conic function in n + 1 steps.

    A cycle finds the linear function l from one search, minimises by conjugate gradients where l
    is constant, and then crosses the levels of l along the conjugate direction.

    Parameters
    ----------
    k
        The exponent of the model F = q l^k; any number but zero. A conic has -2.
    special_step
        Minimise each level fully, and from the second cycle on cross along the line through the
        levels' minima, (3.7). For large conics, where rounding ruins the conjugate direction.
    refit
        Find l again from every search of a cycle, and not only its first: Modification 2.
    safeguarded
        Check the model, and use ordinary conjugate gradients where it does not fit. `False` is
        the method as printed, which often fails on other functions.
    search
        By default `searches.Conic(k=k)`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.conic(3)
    >>> int(xo.minimize(problem.fun, problem.x0, jac=True, method="conic", gtol=1e-7).nit)
    4
    """

    special_step: bool = False
    refit: bool = False

    def _first_extra(self, xp: Backend, point: Point) -> Any:
        """Return the last level's minimum, and whether there is one."""
        return (point.x, xp.flags(point.x.shape[0], False)) if self.special_step else None

    def _turn(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Cycle, Heading]:
        xp, cycle, gradient = rows.xp, memory.cycle, step.new.gradient
        now = self._common(rows, memory, step, keeps_c=self.special_step, refits=self.refit)
        within = conjugated(rows, step, -now.projected, now.y)
        within = xp.choose(now.fitted & now.modelled, -now.projected, within)
        done, across, extra = self._is_level_done(rows, step, now), now.u, cycle.extra
        if self.special_step:
            done = xp.where(now.modelled, now.solved | (now.steps >= 5 * rows.batch.n), done)
            across = xp.choose(extra[1], step.new.x - extra[0], across)
            reached = done & now.modelled & (cycle.phase != _CROSS)
            extra = xp.choose(reached, (step.new.x, reached), extra)
        direction = xp.choose(done, _downhill(xp, gradient, across), within)
        restart = (
            (cycle.phase == _CROSS) | (done & ~now.modelled) | ~_is_usable(xp, gradient, direction)
        )
        direction = xp.choose(restart, -gradient, direction)
        phase = xp.where(restart, _FIT, xp.where(done, _CROSS, xp.counters(rows.k, _LEVEL)))
        demands = self._demands(xp.flags(rows.k, True))
        heading = Heading(direction, self._length(rows, step, direction), demands)
        return _Cycle(phase, now.steps, now.c, now.u, extra), heading


@dataclass(frozen=True, kw_only=True, eq=False)
class ConicImperfect(_ConicMethod):
    """Lukšan's Algorithm 4.1, which minimises a conic function in n + 2 steps.

    It is `Conic` without exact searches within a level: any step will do, and one step at the end
    corrects them all. `k`, `safeguarded` and `search` are as for `Conic`.

    >>> import xpoptim as xo
    >>> problem = xo.problems.conic(3)
    >>> int(xo.minimize(problem.fun, problem.x0, jac=True, method="conic-imperfect", gtol=1e-7).nit)
    5
    """

    def _first_extra(self, xp: Backend, point: Point) -> Any:
        """Return h, the gradient that exact searches would have reached; and the correction v."""
        return xp.zeros(point.x.shape), xp.zeros(point.x.shape)

    def _demands(self, exact: Array) -> Demands:
        return Demands(forced=exact, loose=~exact)

    def _turn(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Cycle, Heading]:
        xp, cycle, gradient, s = rows.xp, memory.cycle, step.new.gradient, step.s
        now = self._common(rows, memory, step)
        (h, v), sy = cycle.extra, xp.dot(s, now.y)
        h = _project(xp, now.c, now.y - (sy / xp.dot(s, h))[:, None] * h)  # (4.4)
        # h's length follows that of the step, and would drift.
        spent = xp.largest(h) <= HALF_PRECISION(xp) * xp.largest(now.y)
        h = h * (xp.largest(now.projected) / xp.largest(h))[:, None]
        v = v - (xp.dot(s, gradient) / sy)[:, None] * s  # (4.8)
        fresh = now.fitted | ~now.modelled
        h, v = xp.choose(fresh, (now.projected, xp.zeros(v.shape)), (h, v))
        within = _downhill(xp, gradient, conjugated(rows, step, -h, now.y))
        within = xp.choose(now.fitted & now.modelled, -h, within)

        failed = spent
        if self.safeguarded:  # l should not have changed
            new = _Sample(step.heading.length, step.new.value, gradient)
            failed = failed | (xp.abs(self._ratio(xp, step, new) - 1) > 0.01)
        level_done = (now.steps >= rows.batch.n - 1) | xp.where(now.fitted, now.solved, failed)
        done = xp.where(now.modelled, level_done, self._is_level_done(rows, step, now))
        done = done | (cycle.phase == _CORRECT)
        correct = done & (cycle.phase == _LEVEL) & _is_usable(xp, gradient, v)
        correct = correct & (xp.largest(v) > HALF_PRECISION(xp) * xp.largest(s))
        direction = xp.choose(done, xp.choose(correct, v, _downhill(xp, gradient, now.u)), within)
        restart = (done & ~now.modelled) | ~_is_usable(xp, gradient, direction)
        direction = xp.choose(restart, -gradient, direction)

        # The search along u also gives the next cycle's c.
        phase = xp.where(
            correct, _CORRECT, xp.where(done | restart, _FIT, xp.counters(rows.k, _LEVEL))
        )
        length = xp.where(correct, 1.0, self._length(rows, step, direction))
        heading = Heading(direction, length, self._demands((phase == _FIT) | ~now.modelled))
        return _Cycle(phase, now.steps, now.c, now.u, (h, v)), heading
