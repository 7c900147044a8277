"""Newton's method for a system of equations, which is damped only after a step has failed.

The damping is Levenberg's and Marquardt's, with Nielsen's rule for lowering it. Each equation is
divided by the size of its terms, and each variable is weighted by the length of its column (Moré,
"The Levenberg-Marquardt algorithm: implementation and theory"), so the units of neither matter.

A point is a root if the residuals have fallen far from the start's, and each is within the rounding
of its terms; or if they are nearly so, and a whole Newton step over which the Jacobian held still
gained nothing, which shows them to be noise. Any other end is NO_ROOT, until `_steps/roots.py` has
looked at the values around it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.rows import Rows
from .._objectives.equations import Linearisation
from .._objectives.objective import Point
from ._active_set import step_within_bounds
from ._base import Heading, Step
from ._judging import Ending, SelfJudging, ending_of, heading_by

_ROUNDING, _NEARLY = EpsPower(1, 4), EpsPower(0.75)  # of an equation's terms
_FALLEN = EpsPower(0.25)  # beside a pole, or at a huge x, a residual is small beside its terms too
_LEAST_DAMPING = EpsPower(1, 16)  # as a weight: just above the rounding of a singular Jacobian
_LONGEST = 100.0  # step, over x's scale, as in MINPACK
_FASTEST_FALL, _FASTEST_GROWTH = 0.02, 1e3  # as in `searches/_damping.py`
# An equation's size may fall this fast after a step that went as predicted. Were it free to fall at
# any step, each could undo the last. Empirical: examples/benchmarks/roots.py.
_SIZE_DECAY, _WEIGHT_DECAY = 0.1, 0.7
# A problem ends after `_PATIENCE` rounds in a row that each gained less than this share of the
# merit; or less than the second, by a step that differences cannot resolve.
_PATIENCE, _CRAWL, _SHORT_CRAWL = 20, 1e-3, 0.1


class _Memory(NamedTuple):
    units: Array  # one over each equation's size
    weights: Array  # of the variables, which the damping multiplies
    typical: Array
    first: Array  # the residuals at the start
    damping: Array
    growth: Array  # the factor by which the next rejection shortens the step
    is_cut: Array  # the step was too long
    idle: Array
    ending: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class DampedNewton(SelfJudging):
    xtol: float = 0.0
    ftol: float = 0.0

    def _floats(self, n: int) -> int:
        return 4 * n * n

    def _most_unrolled(self) -> int:
        return 6

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, (residuals, jacobian) = rows.xp, _linear(point)
        scale, zero = rows.scales.for_steps(point.x), xp.zeros((rows.k,))
        units = _units(xp, _linear(point), scale)
        lengths = xp.norm(jacobian * units[:, None, :])
        # A variable that barely matters at the start would otherwise be thrown far away.
        weights = xp.maximum(lengths, xp.largest(lengths * scale)[:, None] / scale)
        ending = ending_of(xp, rows.k, (xp.largest(residuals) <= self.ftol, Ending.CONVERGED))
        memory = _Memory(
            units=units,
            weights=weights,
            typical=rows.scales.typical,
            first=residuals,
            damping=zero,
            growth=zero + 2,
            is_cut=xp.flags(rows.k, False),
            idle=xp.counters(rows.k),
            ending=ending,
        )
        return _headed(rows, memory, point, _step(rows, memory, point))

    def _accepts(self, xp: Backend, memory: _Memory, old: Point, trial: Point) -> Array:
        before, after = (_merit(xp, memory, point) for point in (old, trial))
        # An equation that vanishes with all its slopes has underflowed, or is flat from there on.
        was, now = (xp.abs(r) + xp.largest(J.mT) for r, J in map(_linear, (old, trial)))
        is_sound = xp.all((now > 0) | (was == 0), axis=-1)
        is_sound = is_sound & xp.isfinite(xp.largest(trial.gradient) + xp.largest(trial.x))
        return is_sound & ((after < before) | (memory.is_cut & (after == before)))

    def _learnt(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, old, new, taken = rows.xp, step.old, step.new, step.taken
        (residuals, jacobian), move = _linear(new), step.trial.x - old.x
        scale = xp.maximum(xp.abs(new.x), memory.typical)
        before, after = (_merit(xp, memory, point) for point in (old, step.trial))
        change = memory.units * xp.vecmat(move, _linear(old).jacobian)
        descent = -xp.dot(memory.units * _linear(old).residuals, change)
        predicted = descent - xp.dot(change, change) / 2

        # Along the step, descent / |weights move|^2 is the curvature plus the damping.
        weighted = memory.weights * move
        raised = memory.damping + (memory.growth - 1) * descent / xp.dot(weighted, weighted)
        miss = 2 * xp.minimum((before - after) / predicted, 1.0) - 1
        lowered = memory.damping * xp.maximum(1 - miss * miss * miss, _FASTEST_FALL)
        units = xp.where(miss[:, None] > 0, memory.units / _SIZE_DECAY, memory.units)
        units = xp.minimum(_units(xp, _linear(new), scale), units)
        lengths = xp.norm(jacobian * units[:, None, :])
        lessons = units, xp.maximum(_WEIGHT_DECAY * memory.weights, lengths)
        units, weights = step.pick(lessons, (memory.units, memory.weights))

        relative = xp.largest(move / rows.scales.for_accuracy(new.x))
        crawl = _CRAWL + _SHORT_CRAWL * xp.real_numbers(relative < HALF_PRECISION(xp))
        gains = taken & (memory.is_cut | (after < (1 - crawl) * before))
        learnt = memory._replace(
            units=units,
            weights=weights,
            damping=xp.where(taken, xp.ratio(lowered, 1.0), raised),
            growth=xp.where(taken, 2.0, xp.minimum(2 * memory.growth, _FASTEST_GROWTH)),
            idle=(memory.idle + 1) * xp.integers(~gains),
        )
        direction = _step(rows, learnt, new)
        is_flat = ~(predicted > xp.eps * before) & ~memory.is_cut
        is_stuck = (learnt.idle >= _PATIENCE) | (~taken & is_flat)
        is_stuck = is_stuck | ~xp.isfinite(xp.largest(direction))

        sizes, slopes = xp.abs(residuals), xp.abs(jacobian)
        terms, wide_terms = xp.vecmat(xp.abs(new.x), slopes), xp.vecmat(scale, slopes)
        is_root = xp.all(sizes <= _ROUNDING(xp) * (terms + xp.eps * wide_terms), axis=-1)

        def is_noise() -> Array:
            bend = memory.units * xp.vecmat(move, _linear(step.trial).jacobian) - change
            is_whole = (predicted > before / 2) & (xp.dot(bend, bend) <= before / 50)
            return is_whole & xp.all(sizes <= _NEARLY(xp) * wide_terms, axis=-1)

        is_root = is_root | xp.unless_none(after > before / 2, is_noise, xp.flags(rows.k, False))
        if self.xtol:
            is_near = xp.largest(direction / rows.scales.for_accuracy(new.x)) <= self.xtol
            is_near = is_near & xp.all(sizes <= self.xtol * wide_terms, axis=-1)
            is_root = is_root | (is_near & taken & (after < before / 100))
        has_fallen = xp.largest(units * sizes) <= _FALLEN(xp) * xp.largest(units * memory.first)
        is_root = (is_root & has_fallen) | (xp.largest(sizes) <= self.ftol)
        ending = ending_of(xp, rows.k, (is_stuck, Ending.NO_ROOT), (is_root, Ending.CONVERGED))
        return _headed(rows, learnt._replace(ending=ending), new, direction)


def _linear(point: Point) -> Linearisation:
    assert isinstance(point.factor, Linearisation)
    return point.factor


def _units(xp: Backend, linear: Linearisation, scale: Array) -> Array:
    sizes = xp.vecmat(scale, xp.abs(linear.jacobian)) + xp.abs(linear.residuals)
    return 1 / xp.maximum(sizes, xp.tiny)


def _merit(xp: Backend, memory: _Memory, point: Point) -> Array:
    weighted = memory.units * _linear(point).residuals
    return xp.dot(weighted, weighted) / 2


def _headed(rows: Rows, memory: _Memory, point: Point, direction: Array) -> tuple[_Memory, Heading]:
    xp = rows.xp
    length = _LONGEST / xp.largest(direction / xp.maximum(xp.abs(point.x), memory.typical))
    heading = heading_by(xp, direction, memory.ending, xp.minimum(length, 1.0))
    return memory._replace(is_cut=length < 1), heading


def _step(rows: Rows, memory: _Memory, point: Point) -> Array:
    """Return the damped step within the bounds."""
    xp, (residuals, jacobian) = rows.xp, _linear(point)
    scaled = Linearisation(residuals * memory.units, jacobian * memory.units[:, None, :])
    root = xp.maximum(xp.sqrt(memory.damping), _LEAST_DAMPING(xp))
    weights = xp.maximum(root[:, None] * memory.weights, 2 * xp.tiny**0.5)
    if rows.region.box is None:
        return _least_squares(xp, scaled, weights)

    def pinned(held: Array, target: Array) -> Array:
        rest = Linearisation(
            scaled.residuals + xp.vecmat(target, scaled.jacobian),
            xp.where(held[..., None], 0.0, scaled.jacobian),
        )
        step = xp.subroutine("newton step", partial(_least_squares, xp), rest, weights)
        return xp.where(held, target, step)

    gradient = xp.matvec(scaled.jacobian, scaled.residuals)
    return step_within_bounds(rows, point._replace(gradient=gradient), pinned)


def _least_squares(xp: Backend, linear: Linearisation, weights: Array) -> Array:
    """Return the step s that minimises |r + J s|^2 + |weights s|^2."""
    k, n = weights.shape
    columns = xp.concat([linear.jacobian, linear.residuals[:, None, :]], axis=1)
    below = xp.concat([xp.diagonal_matrix(weights), xp.zeros((k, 1, n))], axis=1)
    upper = xp.algebra.triangularise(xp, xp.concat([columns, below], axis=-1), n)
    return -xp.algebra.substitute(xp, upper)
