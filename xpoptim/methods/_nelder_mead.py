"""The simplex search of Nelder and Mead, "A simplex method for function minimization", 1965.

A simplex can collapse where there is no minimum: on a ridge, against a wall or a bound, on a stair,
or in noise. So a solve is a series of *descents*, each from a fresh simplex around the best point,
and it succeeds only when several in a row have found nothing. A descent begins by calling the
function at that point again, which measures its noise.

All is written as one evaluation a round: `phase` says what the point that is out for trial is for.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from .._arrays import Array, Backend, EpsPower, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._objectives.objective import Point
from ._base import Bounded, Heading, Method
from ._walls import Retreat, Vertex

_SAMPLE, _BUILD, _FILL, _REFLECT, _EXPAND, _CONTRACT, _LEAVE, _ENDED = range(8)

_ROUNDING = EpsPower(1, 4)  # of a value or a variable
_SAMPLES = 5  # of a noisy value; their range, which is taken for the noise, is 2.3 deviations
# A fresh edge is this share of its variable's scale, to within a factor of two. It grows until the
# value changes by so many times the noise; beyond the last stretch the variable has no effect.
_EDGE, _ABOVE_NOISE, _WIDENING, _LONGEST_STRETCH = 0.1, 10.0, 3.0, 2000.0
# The rest are empirical: examples/benchmarks/rough.py. "The fall" is that since the start.
# A descent that has found nothing lower is given up once its simplex has shrunk to this share,
# and its values agree to this share of the fall. No more noise than that is allowed in a success.
_SHRUNK, _RESOLVED = 0.03, 1e-3
# A descent is fruitful if it gains this share of the fall, or moves by this share of x's scale.
_GAIN, _MOVE = 1e-5, 1e-3
# A simplex that creeps along a ridge is renewed after this many times n (n + 4) iterations.
_LIFE = 20
# A value is beyond a wall if it exceeds the lowest by this many times all that is known of the
# function's size. What it retreats toward goes this share of the way to each fresh vertex.
_VAST, _INWARD = 1e3, 0.05
_FRUITLESS = 2  # descents in a row make a success: one with its edges each way
# Noise hides a slight slope, and more than a few variables a narrow way down. There it takes as
# many again, with edges this many times as long.
_FEW, _LONGER = 4, 5.0
_ON_A_PLATEAU = 12.0  # and so many there, as a descent that only meets ties is over in a few steps


class _Simplex(NamedTuple):
    vertices: Array  # (k, n + 1, n)
    values: Array
    phase: Array
    slot: Array  # of the vertex that the trial may replace
    spared: Array  # the slot whose value is known while the others are filled
    stretch: Array  # of the edge that is being built
    reflected: Vertex
    age: Array  # in iterations


class _Samples(NamedTuple):
    count: Array
    total: Array
    lowest: Array
    highest: Array


class _Descent(NamedTuple):
    """What is known at the beginning of a descent."""

    origin: Vertex
    noise: Array
    number: Array  # of those that have begun
    fruitless: Array  # how many in a row


class Memory(NamedTuple):
    simplex: _Simplex
    descent: _Descent
    samples: _Samples
    retreat: Retreat
    rise: Array  # the least change over a fresh edge that needed no stretching, or zero
    first_value: Array
    typical: Array
    spent: Array = None  # (k, 2): steps and evaluations of an earlier solve, still to be counted


class Turn(NamedTuple):
    """What the method makes of one trial."""

    memory: Memory
    best: Vertex
    target: Array
    stepped: Array  # an iteration has ended


@dataclass(frozen=True, kw_only=True, eq=False)
class NelderMead(Bounded, Method):
    """Nelder and Mead's simplex, with restarts. It uses values alone, and no line search.

    Parameters
    ----------
    adaptive
        Whether the coefficients depend on n, as in Gao and Han, "Implementing the Nelder-Mead
        simplex algorithm with adaptive parameters", 2012. By default they do above 4 variables.
    initial_simplex
        The first vertices, (n + 1, n) or (..., n + 1, n). By default they are x0 and a point along
        each axis, a tenth of that variable's size away.
    xatol, fatol
        As in SciPy, the absolute differences in x and in the value within which the vertices must
        agree. Each takes the place of its part of the default test, which is relative.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> method = xo.methods.NelderMead(xatol=1e-6)
    >>> xo.minimize(lambda x: np.sum(np.abs(x - 3)), [1.0, 2.0], method=method).x.round(4)
    array([3., 3.])
    """

    adaptive: bool | None = None
    initial_simplex: Any = None
    xatol: float | None = None
    fatol: float | None = None

    def __post_init__(self) -> None:
        if self.search is not None:
            raise ValueError("NelderMead searches along no line, so it takes no search")
        for name, value in (("xatol", self.xatol), ("fatol", self.fatol)):
            if value is not None and not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number that is not negative, but got {value!r}")

    def _floats(self, n: int) -> int:
        return (n + 1) * (n + 6)

    def _most_unrolled(self) -> int:
        return 6

    def _prepare(self, batch: Batch) -> "NelderMead":
        if self.initial_simplex is None or isinstance(self.initial_simplex, PerProblem):
            return self
        vertices, n = to_backend(batch.xp, "initial_simplex", self.initial_simplex), batch.n
        if tuple(vertices.shape[-2:]) != (n + 1, n):
            raise ValueError(
                f"initial_simplex has shape {tuple(vertices.shape)}, but expected {(n + 1, n)}, "
                "or the batch's axes before that"
            )
        return replace(self, initial_simplex=batch.per_problem("initial_simplex", vertices, 2))

    def _start(self, rows: Rows, point: Point) -> tuple[Memory, Heading]:
        xp, (k, n), zero = rows.xp, point.x.shape, rows.xp.zeros((rows.k,))
        vertices, here = xp.zeros((k, n + 1, n)), Vertex(point.x, point.value)
        if self.initial_simplex is not None:
            vertices = vertices + rows.of(self.initial_simplex)
        simplex = _Simplex(
            vertices, xp.zeros((k, n + 1)), xp.counters(k, _SAMPLE), zero, zero, zero, here, zero
        )
        # The first descent only arrives, and so confirms nothing.
        descent = _Descent(origin=here, noise=zero, number=zero, fruitless=zero - 2)
        memory = Memory(
            simplex=simplex,
            descent=descent,
            samples=_Samples(zero, zero, zero, zero),
            retreat=Retreat.idle(xp, here),
            rise=zero,
            first_value=point.value,
            typical=rows.scales.typical,
        )
        return memory, Heading(xp.zeros((k, n)), zero + 1, slope=zero - 1)

    def _coefficients(self, n: int) -> tuple[float, float, float]:
        """Return those of an expansion, a contraction and a shrinkage."""
        is_adaptive = n > _FEW if self.adaptive is None else self.adaptive
        n = max(n, 2) if is_adaptive else 2
        return 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n

    def turn(self, rows: Rows, memory: Memory, best: Vertex, trial: Vertex, xtol: Any) -> Turn:
        """Take in a trial's value, and choose the next point. `best` is the lowest so far."""
        xp, retreat, is_sample = rows.xp, memory.retreat, memory.simplex.phase == _SAMPLE
        leaves = memory.simplex.phase == _LEAVE
        trial = trial._replace(value=xp.where(trial.value < math.inf, trial.value, math.inf))
        # The first descent only rejects a trial beyond a wall, as most minima lie clear of theirs.
        size = memory.first_value - best.value + xp.abs(best.value) + memory.rise
        is_beyond = trial.value - best.value > xp.where(size > 0, _VAST * size, xp.huge)
        retreats = is_beyond & ~is_sample & ~leaves & (memory.descent.fruitless >= 0)
        retreats = retreats | (retreat.left > 0)
        best = xp.choose(leaves & (trial.value - best.value <= _GAIN * size), trial, best)

        def retreated() -> tuple[Retreat, Vertex]:
            later = retreat.after(xp, trial, is_beyond)
            return later, later.inside

        retreat, trial = xp.unless_none(retreats, retreated, (retreat, trial))
        memory, waits = memory._replace(retreat=retreat), retreat.left > 0
        turn = self._taken(rows, memory, best, trial, xtol)
        return xp.unless_none(waits, lambda: Turn(memory, best, retreat.target(xp), ~waits), turn)

    def _taken(self, rows: Rows, memory: Memory, best: Vertex, trial: Vertex, xtol: Any) -> Turn:
        """Do as `turn` does, with a trial that is to stay where it is."""
        xp, phase = rows.xp, memory.simplex.phase
        is_sample, is_edge = phase == _SAMPLE, phase == _BUILD
        last, best = best, xp.choose(~is_sample & (trial.value < best.value), trial, best)

        simplex, stepped = self._moved(xp, memory.simplex, trial)
        memory = memory._replace(simplex=simplex)
        memory = xp.unless_none(is_edge, partial(_with_edge, rows, memory, trial), memory)
        sampled = partial(self._sampled, rows, memory, last, trial)
        memory, best = xp.unless_none(is_sample, sampled, (memory, best))

        simplex = memory.simplex._replace(vertices=xp.stored(memory.simplex.vertices))
        is_turning = simplex.phase == _REFLECT
        has_ended = is_turning & self._has_settled(rows, memory, simplex, best, xtol)
        is_worst = simplex.values == xp.max(simplex.values, axis=-1, keepdims=True)
        worst = xp.max(xp.where(is_worst, _places(xp, simplex), 0.0), axis=-1)
        simplex = simplex._replace(
            phase=xp.where(has_ended, _SAMPLE, xp.where(phase == _LEAVE, _ENDED, simplex.phase)),
            slot=xp.where(is_turning, worst, simplex.slot),
        )
        target = self._target(xp, simplex, memory.descent.origin.x)
        target = xp.choose(simplex.phase == _SAMPLE, best.x, rows.region.inside(target))
        leaves = simplex.phase == _LEAVE
        target = xp.unless_none(leaves, partial(memory.retreat.clear_of_wall, rows, best.x), target)
        return Turn(memory._replace(simplex=simplex), best, target, stepped)

    def _moved(self, xp: Backend, simplex: _Simplex, trial: Vertex) -> tuple[_Simplex, Array]:
        """Apply Nelder and Mead's rules to a trial, and mark the iterations that it ends."""
        phase, values, value, reflected = (
            simplex.phase,
            simplex.values,
            trial.value,
            simplex.reflected,
        )
        is_slot = _places(xp, simplex) == simplex.slot[:, None]
        lowest, highest = xp.min(values, axis=-1), xp.max(values, axis=-1)
        second = xp.max(xp.where(is_slot, -math.inf, values), axis=-1)

        reflects, fills = phase == _REFLECT, phase == _FILL
        expands = reflects & (value < lowest)
        contracts = reflects & ~expands & (value >= second)
        shrinks = (phase == _CONTRACT) & ~((value <= reflected.value) & (value < highest))
        stepped = (phase >= _REFLECT) & (phase <= _CONTRACT) & ~expands & ~contracts
        kept = xp.choose((phase == _EXPAND) & ~(value < reflected.value), reflected, trial)
        simplex = _holding(xp, simplex, kept, fills | (stepped & ~shrinks))
        phase = xp.where(expands, _EXPAND, xp.where(contracts, _CONTRACT, phase))
        simplex = simplex._replace(
            phase=xp.where(stepped, _REFLECT, phase),
            reflected=xp.choose(reflects, trial, reflected),
            age=simplex.age + xp.real_numbers(stepped),
        )
        simplex = xp.unless_none(shrinks, partial(self._shrunk, xp, simplex), simplex)
        return _at_next_slot(xp, simplex, fills | shrinks), stepped

    def _shrunk(self, xp: Backend, simplex: _Simplex) -> _Simplex:
        """Draw the vertices toward the lowest. Their values are then to be filled in."""
        is_lowest = simplex.values == xp.min(simplex.values, axis=-1, keepdims=True)
        spared = xp.min(xp.where(is_lowest, _places(xp, simplex), math.inf), axis=-1)
        centre = _vertex(xp, simplex, spared)[:, None, :]
        share = self._coefficients(centre.shape[-1])[2]
        return simplex._replace(
            vertices=centre + share * (simplex.vertices - centre),
            phase=0 * simplex.phase + _FILL,
            slot=0 * spared - 1,
            spared=spared,
        )

    def _target(self, xp: Backend, simplex: _Simplex, origin: Array) -> Array:
        """Return the next trial of a descent, before any bound is applied."""
        phase, n = simplex.phase, origin.shape[1]
        vertex, (expansion, contraction, _) = (
            _vertex(xp, simplex, simplex.slot),
            self._coefficients(n),
        )
        away = xp.sum(simplex.vertices - vertex[:, None, :], axis=1) / n  # to the others' centroid
        one = xp.full(phase.shape, 1.0)
        is_outside = simplex.reflected.value < xp.max(simplex.values, axis=-1)
        beyond = xp.where(phase == _EXPAND, expansion, one)
        beyond = xp.where(phase == _CONTRACT, contraction * xp.where(is_outside, one, -one), beyond)
        moved = xp.choose(phase == _FILL, vertex, vertex + (1 + beyond)[:, None] * away)
        built = origin + simplex.stretch[:, None] * (vertex - origin)
        return xp.choose(phase == _BUILD, built, moved)

    def _has_settled(
        self, rows: Rows, memory: Memory, simplex: _Simplex, best: Vertex, xtol: Any
    ) -> Array:
        """Mark the descents that have met the tolerance, can see no more, or have found nothing."""
        xp, values, descent = rows.xp, simplex.values, memory.descent
        widths = xp.max(simplex.vertices, axis=1) - xp.min(simplex.vertices, axis=1)
        lowest, fall = xp.min(values, axis=-1), memory.first_value - best.value
        spread = xp.max(xp.where(values < math.inf, values, lowest[:, None]), axis=-1) - lowest
        size, blur = xp.largest(widths / rows.scales.for_accuracy(best.x)), _blur(xp, descent, best)

        is_small = size <= xtol if self.xatol is None else xp.largest(widths) <= self.xatol
        is_level = spread <= (_GAIN * fall if self.fatol is None else self.fatol)
        is_blind = (xp.max(values, axis=-1) - lowest <= blur) | (size <= _ROUNDING(xp))
        has_shrunk = xp.largest(widths / _scale(xp, memory, best.x)) <= _SHRUNK * _EDGE
        is_in_vain = (descent.fruitless >= 0) & (descent.origin.value - best.value <= 2 * blur)
        is_in_vain = is_in_vain & has_shrunk & (spread <= _RESOLVED * fall)
        is_old = simplex.age >= _LIFE * widths.shape[1] * (widths.shape[1] + 4)
        return (is_small & is_level) | is_blind | is_in_vain | is_old

    def _sampled(
        self, rows: Rows, memory: Memory, best: Vertex, trial: Vertex
    ) -> tuple[Memory, Vertex]:
        """Note a value at the best point. When there are enough, end or begin a descent."""
        xp, old, descent = rows.xp, memory.samples, memory.descent
        is_first = old.count == 0
        best = xp.choose(descent.number == 0, descent.origin, best)
        # A function that fails now and then has not failed at a point where it had a value.
        value = xp.where(trial.value < math.inf, trial.value, best.value)
        samples = _Samples(
            count=old.count + 1,
            total=xp.where(is_first, value, old.total + value),
            lowest=xp.where(is_first, value, xp.minimum(old.lowest, value)),
            highest=xp.where(is_first, value, xp.maximum(old.highest, value)),
        )
        repeats = is_first & (value == best.value) & (descent.noise == 0)
        noise = samples.highest - samples.lowest
        mean = Vertex(best.x, xp.where(noise > 0, samples.total / samples.count, value))
        begun = self._begun(
            rows, memory._replace(samples=old._replace(count=0 * noise)), mean, noise
        )
        waiting = memory._replace(samples=samples), best
        return xp.choose(repeats | (samples.count >= _SAMPLES), (begun, mean), waiting)

    def _begun(self, rows: Rows, memory: Memory, best: Vertex, noise: Array) -> Memory:
        """Judge the last descent, and lay out the next one's simplex unless the solve has ended."""
        xp, last, old, n = rows.xp, memory.descent, memory.simplex, best.x.shape[1]
        scale, fall = _scale(xp, memory, best.x), memory.first_value - best.value
        gain, move = last.origin.value - best.value, xp.abs(best.x - last.origin.x)
        is_lower = gain > xp.maximum(_GAIN * fall, self.fatol or 0.0)
        is_elsewhere = xp.any(move > xp.maximum(_MOVE * scale, self.xatol or 0.0), axis=-1)
        descent = _Descent(best, noise, last.number + 1, last.fruitless + 1)
        is_fruitful = (gain > _blur(xp, descent, best)) & (is_lower | is_elsewhere)
        is_fruitful = is_fruitful & (last.number > 0)
        descent = descent._replace(fruitless=xp.where(is_fruitful, 0.0, descent.fruitless))

        # Multiples of irrational numbers give each descent a simplex of another shape.
        places, number = xp.real_numbers(xp.arange(1, n + 1)), last.number[:, None]
        lengths = _EDGE * scale * (0.5 + (0.5 + number * (places * 0.618034 + 0.414214)) % 1.0)
        is_long = xp.maximum(descent.fruitless, 0 * noise) % (2.0 * _FRUITLESS) >= _FRUITLESS
        lengths = xp.choose(is_long, _LONGER * lengths, lengths)
        edges = xp.where(number % 2.0 == 0, lengths, -lengths)
        if rows.region.box is not None:
            ahead, behind = (rows.region.inside(best.x + e) - best.x for e in (edges, -edges))
            edges = xp.where(xp.abs(ahead) < _SHRUNK * xp.abs(behind), behind, ahead)
        is_along = _places(xp, old)[:, :, None] == places[None, None, :]
        zero, phase = xp.zeros(noise.shape), 0 * old.phase
        fresh = old._replace(
            vertices=best.x[:, None, :] + xp.where(is_along, edges[:, None, :], 0.0),
            values=best.value[:, None] + xp.zeros(old.values.shape),
            phase=phase + _BUILD,
            slot=zero + 1,
            spared=zero,
            stretch=zero + 1,
            age=zero,
        )
        if self.initial_simplex is not None:
            given = old._replace(phase=phase + _FILL, slot=zero, spared=zero - 1)
            fresh = xp.choose(last.number == 0, given, fresh)
        is_hidden = (noise > _GAIN * fall) | (n > _FEW)
        needed = xp.where(_is_on_a_plateau(xp, old, scale), _ON_A_PLATEAU, zero + _FRUITLESS)
        needed = xp.maximum(needed, _FRUITLESS * (1 + xp.real_numbers(is_hidden)))
        ended = old._replace(phase=xp.where(memory.retreat.long > 0, _LEAVE, phase + _ENDED))
        simplex, rise = xp.choose(descent.fruitless >= needed, (ended, memory.rise), (fresh, zero))
        return memory._replace(simplex=simplex, descent=descent, rise=rise)


@dataclass(frozen=True, kw_only=True, eq=False)
class Continuation(NelderMead):
    """Goes on from where another solve from the same start has ended, and may only confirm that."""

    earlier: Any  # (..., n + 3): x, and then its value, the steps and the evaluations

    def _prepare(self, batch: Batch) -> "Continuation":
        return replace(self, earlier=batch.per_problem("the earlier answers", self.earlier, 1))

    def _start(self, rows: Rows, point: Point) -> tuple[Memory, Heading]:
        (memory, heading), earlier, n = (
            super()._start(rows, point),
            rows.of(self.earlier),
            rows.batch.n,
        )
        origin, descent = Vertex(earlier[:, :n], earlier[:, n]), memory.descent
        descent = descent._replace(origin=origin, fruitless=descent.fruitless + 1)
        memory = memory._replace(descent=descent, spent=earlier[:, n + 1 :])
        return memory, heading._replace(direction=origin.x - point.x)


def has_ended(memory: Memory) -> Array:
    return memory.simplex.phase == _ENDED


def is_resolved(xp: Backend, memory: Memory) -> Array:
    """Mark the ended solves whose last values are steady beside the function's changes.

    They are not at a pole, or where noise hides the way.
    """
    values, best = memory.simplex.values, memory.descent.origin.value
    lowest = xp.min(values, axis=-1, keepdims=True)
    is_alone = xp.sum(xp.real_numbers(values == lowest), axis=-1) == 1
    gap = xp.min(xp.where(values > lowest, values - lowest, math.inf), axis=-1)
    doubt = xp.maximum(xp.where(is_alone & (gap < math.inf), gap, 0.0), memory.descent.noise)
    return doubt <= _RESOLVED * xp.maximum(memory.first_value - best, memory.rise)


def _with_edge(rows: Rows, memory: Memory, trial: Vertex) -> Memory:
    """Accept the end of a fresh edge; or turn it from a wall, or lengthen it over a plateau."""
    xp, simplex, (origin, noise, *_) = rows.xp, memory.simplex, memory.descent
    change, stretch = xp.abs(trial.value - origin.value), simplex.stretch
    is_flat = change <= _ABOVE_NOISE * noise + _ROUNDING(xp) * xp.abs(origin.value)
    turns = (change == math.inf) & (stretch == 1)
    grows = is_flat & (xp.abs(stretch) < _LONGEST_STRETCH) & xp.any(trial.x != origin.x, axis=-1)
    is_done = ~turns & ~grows
    # A variable with no effect stays where it is.
    simplex = _holding(xp, simplex, xp.choose(is_flat, origin, trial), is_done)
    stretch = xp.where(is_done, 1.0, xp.where(turns, -stretch, _WIDENING * stretch))
    is_least = (change < xp.where(memory.rise > 0, memory.rise, math.inf)) & ~is_flat
    centre = memory.retreat.centre
    centre = xp.choose(is_done & (change < math.inf), centre + _INWARD * (trial.x - centre), centre)
    return memory._replace(
        retreat=memory.retreat._replace(centre=centre),
        simplex=_at_next_slot(xp, simplex._replace(stretch=stretch), is_done),
        rise=xp.where(is_least & (xp.abs(simplex.stretch) == 1), change, memory.rise),
    )


def _is_on_a_plateau(xp: Backend, simplex: _Simplex, scale: Array) -> Array:
    """Mark the simplices whose lowest vertices tie, though too far apart for mere rounding."""
    ties = (simplex.values == xp.min(simplex.values, axis=-1, keepdims=True))[:, :, None]
    high = xp.max(xp.where(ties, simplex.vertices, -math.inf), axis=1)
    low = xp.min(xp.where(ties, simplex.vertices, math.inf), axis=1)
    return xp.largest((high - low) / scale) > _MOVE


def _places(xp: Backend, simplex: _Simplex) -> Array:
    return xp.real_numbers(xp.arange(0, simplex.values.shape[1]))[None, :]


def _vertex(xp: Backend, simplex: _Simplex, slot: Array) -> Array:
    is_slot = _places(xp, simplex) == slot[:, None]
    return xp.stored(xp.sum(xp.where(is_slot[:, :, None], simplex.vertices, 0.0), axis=1))


def _holding(xp: Backend, simplex: _Simplex, vertex: Vertex, marks: Array) -> _Simplex:
    """Put a vertex in the slot of each marked simplex."""
    is_slot = (_places(xp, simplex) == simplex.slot[:, None]) & marks[:, None]
    return simplex._replace(
        vertices=xp.where(is_slot[:, :, None], vertex.x[:, None, :], simplex.vertices),
        values=xp.where(is_slot, vertex.value[:, None], simplex.values),
    )


def _at_next_slot(xp: Backend, simplex: _Simplex, marks: Array) -> _Simplex:
    """Go on to the next vertex that lacks a value; or, after the last, to a reflection."""
    slot = simplex.slot + 1 + xp.real_numbers(simplex.slot + 1 == simplex.spared)
    return simplex._replace(
        slot=xp.where(marks, slot, simplex.slot),
        phase=xp.where(marks & (slot >= simplex.values.shape[1]), _REFLECT, simplex.phase),
    )


def _scale(xp: Backend, memory: Memory, x: Array) -> Array:
    return xp.maximum(xp.abs(x), memory.typical)


def _blur(xp: Backend, descent: _Descent, best: Vertex) -> Array:
    """Return the difference of values that means nothing."""
    return descent.noise + _ROUNDING(xp) * xp.abs(best.value)
