"""Fletcher's search, from LeNir, "Variable storage conjugate gradient methods", section 1.2."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend
from ._base import Trial, Verdict
from ._wolfe import MOST_TRIALS, WolfeConditions


class _Memory(NamedTuple):
    short: Array  # the best length that is known to be too short, with its change and slope
    change: Array
    slope: Array
    long: Array  # the shortest that is known to be too long
    kept: Array  # an acceptable length, set aside for a forced interpolation; or zero
    kept_change: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Quadratic(WolfeConditions):
    """A search that doubles the step until it passes the minimum, and then fits parabolas.

    Where a second point is forced, the lower of the two is taken. The parameters are those of
    `Wolfe`, which needs fewer trials.

    >>> import xpoptim as xo
    >>> method = xo.methods.CG(search=xo.searches.Quadratic(curvature=0.1, second_point=True))
    >>> fun = lambda x: (x[0] ** 2 + 9 * x[1] ** 2, x * [2, 18])
    >>> int(xo.minimize(fun, [1.0, 1.0], jac=True, method=method, gtol=1e-9).nit)
    2
    """

    def _start(self, xp: Backend, k: int) -> _Memory:
        return _Memory(*(xp.zeros((k,)) for _ in _Memory._fields))

    def _judge(self, xp: Backend, memory: _Memory, trial: Trial, running: Array) -> Verdict:
        length, change, slope = trial.length, trial.change, trial.slope
        zero = xp.zeros(length.shape)
        first = _Memory(zero, zero, trial.slope0, zero + math.inf, zero, zero)
        last, finite = xp.choose(trial.count == 0, first, memory), xp.isfinite(change + slope)
        allowed = finite if trial.vetoed is None else finite & ~trial.vetoed
        # A count of zero tells the shared test that no interpolation has been made yet.
        lowered, interpolated = self._lowered(trial), xp.integers(last.long < math.inf)
        enough = allowed & lowered & self._flattened(xp, trial._replace(count=interpolated + 1))
        final = self._flattened(xp, trial._replace(count=interpolated))

        # The parabola through both values, with this trial's slope; or by slopes, if that is noise.
        width = length - last.short
        bend, by_slopes = last.change - change + slope * width, 0.5 * (slope - last.slope) * width
        bend = xp.where(xp.abs(bend - by_slopes) > trial.noise, bend, by_slopes)
        fraction = xp.where(finite & (bend > 0), 1 - 0.5 * slope * width / bend, 0.0)

        falling = finite & lowered & (slope < 0) & (change <= last.change + trial.noise)
        following = xp.where(
            falling,
            xp.minimum(2 * length, 0.5 * (length + last.long)),
            last.short + xp.clamp(fraction, 0.1, 0.9) * width,
        )
        further = last._replace(short=length, change=change, slope=slope)
        learnt = xp.choose(falling, further, last._replace(long=length))

        comparing = last.kept > 0
        keeps = enough & ~final & (fraction > 0) & ~comparing
        learnt = xp.choose(keeps, last._replace(kept=length, kept_change=change), learnt)
        following = xp.where(keeps, last.short + fraction * width, following)
        tired = finite & (change < -trial.noise) & (trial.count >= MOST_TRIALS)
        better = (allowed & (change <= last.kept_change + trial.noise)) | (length == last.kept)
        return Verdict(
            memory=learnt,
            accept=(comparing & better) | (~comparing & ~keeps & (enough | tired)),
            length=xp.where(comparing, last.kept, following)
            * xp.real_numbers(trial.count < 2 * MOST_TRIALS),
        )
