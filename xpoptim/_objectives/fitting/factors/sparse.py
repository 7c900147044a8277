"""The linear model of residuals whose Jacobian is sparse, which is solved by iteration.

Steps come from conjugate gradients on the damped normal equations, so time and memory are in
proportion to J's entries. There are no pivots, and so this has only the part of `Factor` that the
method and its search use. Its verdict is in `_certify/fitting/sparse.py`.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from ...._arrays import Array, Backend, EpsPower
from ...._arrays.sparse import SparseAlgebra
from ...._batch.region import Box, Region
from .dense import DenseFactor, factorise

# A column whose relative error is e is damped by e to this power, of its length. Along a direction
# that J does not see, its error then promises a gain of only e^0.8 variances, and moves x by no
# more than e^-0.2 deviations. A fit that leaves less than `_CLOSE` of its terms needs less.
_BLUR_POWER, _CLOSE = 0.6, 1e-3
_ITERATIONS_PER_VARIABLE = 4  # without rounding, one would be enough
# However small it is at first, g' M^-1 g is cut to this share, as some variables' residuals may be
# smaller still; but never below the rounding of g, which has a part that no step could remove.
_MOST_LEFT, _GRADIENT_ROUNDING = 0.01, EpsPower(1, 100)
_POLL = 8  # iterations, after which the host waits for a device to say whether all have ended
# Of a step within bounds: the most solves; the share of its gain so far that another must add; and
# the most times that a projected step is cut to a quarter. Empirical.
_MOST_PASSES, _WORTH_A_PASS, _MOST_CUTS = 20, 0.05, 12
_DENSE_ROWS = 2048  # that are written out at a time


class Accuracy(NamedTuple):
    """When to stop: once g' M^-1 g, for the model's gradient g, is below either of these."""

    share: float  # of its first value
    enough: Array


class Solution(NamedTuple):
    step: Array
    is_accurate: Array


class SparseFactor(NamedTuple):
    """It holds J and r as they are. Make one by a class from `with_algebra`."""

    entries: Array
    residuals: Array
    column_lengths: Array
    sizes: Array  # |J| |x| + |r|: of the terms that each residual is made of
    least_weights: Array  # the damping below which a step would follow the errors of J

    @classmethod
    def with_algebra(cls, algebra: SparseAlgebra) -> type[Self]:
        """Return the class of the factors of one pattern, for as long as `algebra` is kept.

        A record's fields are arrays, and so what its rows have in common belongs to its class.
        """
        return type(cls.__name__, (cls,), {"algebra": weakref.proxy(algebra), "__slots__": ()})

    @property
    def algebra(self) -> SparseAlgebra:
        raise NotImplementedError

    @classmethod
    def of(cls, xp: Backend, x: Array, residuals: Array, entries: Array, errors: Array) -> Self:
        """`errors` are those of J's columns, relative to their lengths."""
        algebra: Any = cls.algebra
        lengths = algebra.lengths(entries)
        sizes = algebra.times(xp.abs(entries), xp.abs(x)) + xp.abs(residuals)
        looseness = xp.minimum(xp.ratio(xp.norm(residuals), _CLOSE * xp.norm(sizes)), 1.0)
        blur = errors**_BLUR_POWER * xp.sqrt(looseness)[:, None]
        return cls(entries, residuals, lengths, sizes, blur * lengths)

    def lengths(self, xp: Backend) -> Array:
        return self.column_lengths

    def gradient(self, xp: Backend) -> Array:
        return self.algebra.transposed_times(self.entries, self.residuals)

    def rotated(self, xp: Backend, step: Array) -> Array:
        """Return J step."""
        return self.algebra.times(self.entries, step)

    def gain(self, xp: Backend, gradient: Array, step: Array) -> Array:
        change = self.rotated(xp, step)
        return -xp.dot(gradient, step) - 0.5 * xp.dot(change, change)

    def around(self, xp: Backend, values: Array) -> Array:
        """Return for each variable the length of the part of a vector, (k, m), in its rows."""
        ones = xp.full(self.entries.shape, 1.0)
        return xp.sqrt(self.algebra.transposed_times(ones, values * values))

    def solution(
        self, xp: Backend, gradient: Array, weights: Array, limits: Box, accuracy: Accuracy
    ) -> Solution:
        """Return the d within `limits` that minimises |J d + r|^2 + |weights * d|^2."""
        weights = xp.maximum(weights, self.least_weights)
        is_seen = self.column_lengths > xp.tiny**0.5
        model = _Model(xp, self, xp.where(is_seen, weights * weights, 1.0), accuracy)
        if limits is None:
            return model.minimum(gradient, is_seen)
        return model.minimum_within(gradient, is_seen, Region(xp=xp, box=limits, subspace=None))

    def dense(self, xp: Backend) -> DenseFactor:
        """Return the triangular factor, for which J is written out a few rows at a time."""
        m, n = self.algebra.pattern.shape
        factor = DenseFactor.blank(xp, self.entries.shape[0], n)
        for first in range(0, m, _DENSE_ROWS):
            end, before = min(first + _DENSE_ROWS, m), factor.matrix.mT
            residuals = xp.concat([before[:, -1, :], self.residuals[:, first:end]], axis=-1)
            rows = self.algebra.dense(self.entries, first, end)
            factor = factorise(xp, residuals, xp.concat([before[:, :-1, :], rows], axis=-1))
        return factor


class _Model(NamedTuple):
    """The quadratic g'd + d'(J'J + diag(damping)) d / 2."""

    xp: Backend
    factor: SparseFactor
    damping: Array
    accuracy: Accuracy

    def curved(self, step: Array) -> Array:
        return self.factor.algebra.normal_times(self.factor.entries, step) + self.damping * step

    def minimum(self, gradient: Array, is_free: Array, wanted: Array = True) -> Solution:
        """Minimise in the free variables, under each of the preconditioners in turn."""
        xp, factor, free = self.xp, self.factor, self.xp.real_numbers(is_free)
        diagonal = xp.maximum(
            xp.where(is_free, self.damping, 1.0), xp.eps * factor.column_lengths**2 * xp.eps
        )
        going = xp.isfinite(xp.largest(gradient)) & wanted
        state = _Iteration(xp.zeros(free.shape), xp.where(is_free, -gradient, 0.0), going, ~going)
        left, last = _ITERATIONS_PER_VARIABLE * free.shape[1], None
        for preconditioner, worth in factor.algebra.preconditioners():
            if preconditioner is not last:
                solve, last = preconditioner(factor.entries, free, diagonal), preconditioner
                state = self._restarted(state, solve)
            count = int(max(0, min(worth, left)))
            state, left = self._iterated(state, solve, free, count), left - count
            if not left or xp.none_marked(state.going):
                break
        return Solution(state.step, ~(state.going | state.has_failed))

    def _restarted(self, state: "_Iteration", solve: Callable[[Array], Array]) -> "_Iteration":
        xp, direction = self.xp, solve(state.downhill)
        size = xp.dot(state.downhill, direction)
        target = xp.clamp(self.accuracy.enough, self.accuracy.share * size, _MOST_LEFT * size)
        rounding = _GRADIENT_ROUNDING(xp) * xp.largest(self.factor.residuals)
        target = xp.maximum(target, rounding * rounding)
        target = target if state.target is None else xp.minimum(target, state.target)
        return state._replace(
            going=state.going & ~(size <= target), direction=direction, size=size, target=target
        )

    def _iterated(
        self, state: "_Iteration", solve: Callable[[Array], Array], free: Array, count: int
    ) -> "_Iteration":
        """Take iterations of conjugate gradients. A problem that has ended stands still."""
        xp, (step, downhill, going, has_failed, direction, size, target) = self.xp, state
        for i in range(count):
            if xp.surely_none(going) or (i % _POLL == 0 and xp.none_marked(going)):
                break
            change = self.curved(direction) * free
            length = size / xp.dot(direction, change)
            is_sound = (length > 0) & (length < math.inf)
            going, has_failed = going & is_sound, has_failed | (going & ~is_sound)
            moved = step + length[:, None] * direction, downhill - length[:, None] * change
            step, downhill = xp.choose(going, moved, (step, downhill))
            solved, before = solve(downhill), size
            size = xp.dot(downhill, solved)
            direction, going = (
                solved + (size / before)[:, None] * direction,
                going & ~(size <= target),
            )
        return _Iteration(step, downhill, going, has_failed, direction, size, target)

    def minimum_within(self, gradient: Array, is_seen: Array, region: Region) -> Solution:
        """Minimise on a face of the box, search along the projection of that step, and go on.

        Moré and Toraldo, "On the solution of large quadratic programming problems with bound
        constraints", 1991. Many bounds may be reached or left in one pass, and each pass gains.
        """
        xp, k = self.xp, gradient.shape[0]
        step, gain, going = xp.zeros(gradient.shape), xp.zeros((k,)), xp.flags(k, True)
        is_accurate, held = ~going, region.blocked(step, -gradient)
        for _ in range(_MOST_PASSES):
            move, is_solved = self.minimum(gradient, is_seen & ~held, going)
            is_whole = xp.all(region.inside(step + move) == step + move, axis=-1)
            searching, before = going, gain
            for _ in range(_MOST_CUTS):
                there = region.inside(step + move)
                slopes = gradient + self.curved(there - step)
                fall = -0.5 * xp.dot(gradient + slopes, there - step)
                new, old = (there, slopes, gain + fall), (step, gradient, gain)
                step, gradient, gain = xp.choose(searching & (fall > 0), new, old)
                searching, move = searching & ~(fall > 0) & ~is_whole, move / 4
                if xp.none_marked(searching):
                    break
            was_held, held = held, region.blocked(step, -gradient)
            is_last = is_whole & ~xp.any(was_held & ~held, axis=-1)
            is_accurate = is_accurate | (going & is_solved & is_last)
            going = going & ~is_last & (gain - before > _WORTH_A_PASS * gain)
            if xp.none_marked(going):
                break
        # Slightly beyond a bound, so that rounding cannot leave x short of it.
        return Solution(step * (1 + 8 * xp.eps), is_accurate)


class _Iteration(NamedTuple):
    step: Array
    downhill: Array  # less the model's gradient there
    going: Array
    has_failed: Array
    direction: Array = None
    size: Array = None  # downhill' M^-1 downhill
    target: Array = None  # for that size
