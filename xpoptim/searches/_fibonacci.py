"""The Fibonacci search, with which Pearson's tables were made."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend
from ._base import Search, Trial, Verdict

_GOLDEN = (1 + 5**0.5) / 2
_MOST_BRACKETING_TRIALS = 60  # which reach a factor of 1.618^60, or 3e12, beyond the first


class _Interval(NamedTuple):
    left: Array
    best: Array  # zero until a lower point is found
    right: Array  # infinite until the value has risen
    change: Array  # at the best point
    slope: Array
    larger: Array  # two consecutive Fibonacci numbers, counted down
    smaller: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Fibonacci(Search):
    """A nearly exact search that compares values, for any method.

    It brackets a minimum, narrows the bracket by ratios of Fibonacci numbers, and evaluates the
    best point once more to accept it. Values that differ by noise are compared by their slopes.

    Parameters
    ----------
    points
        The trials spent on narrowing. Each shortens the bracket about 1.6 times.
    first_step
        The share of the method's trial step from which bracketing starts. A small one costs
        evaluations, but finds the first local minimum along the line, as Pearson asks.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.rosenbrock()
    >>> method = xo.methods.DFP(reset=True, search=xo.searches.Fibonacci())
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(6)
    array([1., 1.])
    """

    points: int = 30
    first_step: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.points, int) or not 1 <= self.points <= 75:
            raise ValueError(f"points must be an integer from 1 to 75, but got {self.points!r}")
        if not 0 < self.first_step <= 1:
            raise ValueError(f"first_step must lie in (0, 1], but got {self.first_step!r}")

    def _start(self, xp: Backend, k: int) -> _Interval:
        # In single precision, only the numbers up to 2^24 can be counted down exactly.
        larger, smaller = 2, 1
        for _ in range(self.points):
            if (larger + smaller) * xp.eps < 1:
                larger, smaller = larger + smaller, larger
        starts = (0, 0, math.inf, 0, 0, larger, smaller)
        return _Interval(*(xp.full((k,), float(start)) for start in starts))

    def _judge(self, xp: Backend, memory: _Interval, trial: Trial, running: Array) -> Verdict:
        length = trial.length
        fresh = self._start(xp, length.shape[0])._replace(slope=trial.slope0)
        old = xp.choose(trial.count == 0, fresh, memory)
        verdict = self._narrowed(xp, old, trial)
        if self.first_step == 1:
            return verdict
        shortened = Verdict(fresh, xp.flags(length.shape[0], False), self.first_step * length)
        return xp.choose(trial.count == 0, shortened, verdict)

    def _narrowed(self, xp: Backend, old: _Interval, trial: Trial) -> Verdict:
        """Update the interval by a trial, and propose the next one."""
        length = trial.length
        finite = xp.isfinite(trial.change + trial.slope)
        accept = (length == old.best) & finite

        rise = trial.change - old.change
        by_slopes = 0.5 * (length - old.best) * (trial.slope + old.slope)
        better = finite & (xp.where(xp.abs(rise) > trial.noise, rise, by_slopes) < 0)
        ahead = length > old.best
        loser = xp.where(better, old.best, length)
        left = xp.where(better == ahead, loser, old.left)
        right = xp.where(better == ahead, old.right, loser)
        tried = (length, trial.change, trial.slope)
        best, change, slope = xp.choose(better, tried, (old.best, old.change, old.slope))

        bracketed = (best > 0) & (right < math.inf)
        share = old.smaller / old.larger
        larger, smaller = xp.choose(
            bracketed, (old.smaller, old.larger - old.smaller), (old.larger, old.smaller)
        )
        width = right - left
        inside = xp.where(best - left < right - best, left + share * width, right - share * width)
        outside = xp.where(best > 0, best + _GOLDEN * (best - left), right / _GOLDEN**2)
        spent = (old.larger <= 2) | (~bracketed & (trial.count >= _MOST_BRACKETING_TRIALS))
        proposal = xp.where(spent, best, xp.where(bracketed, inside, outside))
        proposal = proposal * xp.real_numbers(length != old.best)
        return Verdict(
            _Interval(left, best, right, change, slope, larger, smaller), accept, proposal
        )
