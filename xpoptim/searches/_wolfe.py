"""The strong Wolfe search (Nocedal and Wright, "Numerical Optimization", section 3.5)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, Backend
from ._base import Search, Trial, Verdict, check_fraction
from ._interpolation import Chord, chord, cubic_minimiser

MOST_TRIALS = 30  # on one line. Empirical: more reach worse-scaled steps, but delay a review
# The factors on a first trial that was too short by no one knows how much. A lenient search needs
# little more, and its factor leaves the signs of the variables as they were after a first step.
# Its digits are empirical: the benchmarks of NIST and CUTEst.
_REACH, _SHORT_REACH = 4.0, 2.35


class _Bracket(NamedTuple):
    """The best point so far, whose slope falls toward `far`, which is infinite until found."""

    length: Array
    change: Array
    slope: Array
    far: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class WolfeConditions(Search):
    """The test that the interpolating searches share."""

    decrease: float = 1e-4
    curvature: float = 0.9
    second_point: bool = False
    strong: bool = True

    def __post_init__(self) -> None:
        check_fraction("decrease", self.decrease, highest=0.5)
        check_fraction("curvature", self.curvature)

    def _judge(self, xp: Backend, memory: Any, trial: Trial, running: Array) -> Verdict:
        accept = self._lowered(trial) & self._flattened(xp, trial)
        if trial.vetoed is not None:
            accept = accept & ~trial.vetoed
        rejected = running & ~accept
        fallback = Verdict(memory, accept, xp.zeros(trial.length.shape))
        inputs = (memory, trial._replace(bent=None, vetoed=None, ends=None))
        return xp.on_rows(rejected, lambda *inputs: self._retry(xp, *inputs), inputs, fallback)

    def _lowered(self, trial: Trial) -> Array:
        # With the allowance for noise, the test on the slope decides alone near a minimum.
        enough = trial.change <= self.decrease * trial.expected + trial.noise
        return enough & (trial.change > -math.inf)

    def _flattened(self, xp: Backend, trial: Trial) -> Array:
        """Mark the trials whose slope is small enough, for this search and the method's demands."""
        forced, tight, loose = trial.demands
        remaining = trial.slope / trial.slope0
        size = xp.abs(remaining) if self.strong else remaining
        flat = size <= self.curvature
        if tight is not None:
            flat = flat & (~tight | (size <= 0.1))
        if self.second_point or forced is not None:
            spared = (trial.count > 0) | (xp.abs(remaining) < min(1e-5, self.curvature))
            flat = flat & (spared if self.second_point or forced is None else spared | ~forced)
        if loose is not None:
            flat = flat | loose
        if trial.bent is not None:  # at a kink the slope jumps, and may never be small
            flat = flat | (trial.bent & (remaining <= 0))
        if self.strong and loose is None and trial.bent is None:
            return flat
        return flat & xp.isfinite(remaining)

    def _retry(self, xp: Backend, memory: Any, trial: Trial) -> Verdict:
        """Choose the next length after a rejection, or settle for the trial."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False)
class Wolfe(WolfeConditions):
    """A search for the strong Wolfe conditions, by safeguarded cubic steps.

    A value that is not finite counts as a step too long. Once differences in value are rounding
    noise, the search goes by slopes.

    Parameters
    ----------
    decrease
        The share of the decrease predicted by the starting slope that a step must achieve.
    curvature
        The share of the starting slope that may remain. A tiny value gives an exact search.
    second_point
        Refuse the first trial unless its slope is negligible, so that the step on a quadratic
        is exact.
    strong
        Limit a rising slope as well as a falling one. `False` gives the weak conditions.

    Examples
    --------
    >>> import xpoptim as xo
    >>> exact = xo.searches.Wolfe(curvature=1e-8, second_point=True)
    >>> method = xo.methods.BFGS(search=exact)
    >>> fun = lambda x: ((x[0] - 3) ** 2, 2 * (x - 3))
    >>> int(xo.minimize(fun, [1.0], jac=True, method=method).nit)
    1
    """

    _retreats_by_values: ClassVar[bool] = True

    def _start(self, xp: Backend, k: int) -> _Bracket:
        return _Bracket(*(xp.zeros((k,)) for _ in range(4)))

    def _interpolate(self, xp: Backend, points: Chord, level: Array) -> Array:
        """Return the next trial, as a share of the chord, whose scaled first value is `level`."""
        fraction = cubic_minimiser(xp, points)
        # Against a wall steeper than itself a cubic retreats only threefold a trial. The minimum
        # of -t + c t^5 with the same slopes retreats as far as needed.
        steep = (points.rise > 0) & (points.slope + 1 > 3 * (points.rise + 1))
        quintic = xp.maximum(1 / xp.sqrt(xp.sqrt(points.slope + 1)), 0.01)
        return xp.where(steep, xp.minimum(fraction, quintic), fraction)

    def _retry(self, xp: Backend, memory: _Bracket, trial: Trial) -> Verdict:
        length, change, slope = trial.length, trial.change, trial.slope
        first = trial.count == 0
        later = xp.real_numbers(~first)
        best = _Bracket(
            memory.length * later,
            memory.change * later,
            xp.where(first, trial.slope0, memory.slope),
            xp.where(first, math.inf, memory.far),
        )
        width = length - best.length
        better = self._lowered(trial) & (change <= best.change + trial.noise) & xp.isfinite(slope)
        points = chord(width, best.slope, change - best.change, slope, trial.noise)
        level = (trial.value0 + best.change) / (-best.slope * width)
        fraction = self._interpolate(xp, points, level)
        reach = _SHORT_REACH if self.curvature >= WolfeConditions.curvature else _REACH
        fraction = xp.where(xp.isfinite(slope), fraction, _by_values(xp, points))
        fraction = xp.where(
            better, _onward(xp, fraction, points, later, reach), _back(xp, fraction, later)
        )
        proposal = best.length + fraction * width

        far = xp.where(points.slope > 0, best.length, best.far)
        best = xp.choose(better, _Bracket(length, change, slope, far), best._replace(far=length))
        share = (proposal - best.length) / (best.far - best.length)
        proposal = xp.where((share >= 0) & (share < 0.95), proposal, 0.5 * (best.length + best.far))

        # Out of trials, or of room between the ends: go back to the best point and settle for it.
        spent = (trial.count >= MOST_TRIALS) | (xp.abs(proposal - best.length) <= xp.eps * proposal)
        settled = (spent & better) | (width == 0)
        accept = settled & (change < -trial.noise) & xp.isfinite(slope + change)
        proposal = xp.where(spent, best.length, proposal)
        return Verdict(best, accept, proposal * xp.real_numbers(~settled))


def _by_values(xp: Backend, points: Chord) -> Array:
    """Return the minimum of the parabola through a higher value whose slope is not known."""
    share = 0.5 / (points.rise + 1)
    # Against a steeper wall that is far too short; and a trial that is too long costs one value.
    return xp.where(
        points.rise > 0, xp.maximum(share, xp.minimum(xp.sqrt(xp.sqrt(share)), 0.1)), 0.0
    )


def _onward(xp: Backend, fraction: Array, points: Chord, later: Array, first: float) -> Array:
    """Go on from a lower point: to the cubic's minimum, or further if it has none ahead."""
    # A step so short that the value cannot show it may be short by any number of digits.
    blind = xp.where(points.noise > 1, 1e4, first + (10 - first) * later)
    return xp.where(fraction > 0, xp.minimum(fraction, 100.0), blind)


def _back(xp: Backend, fraction: Array, later: Array) -> Array:
    """Retreat from a step too long: to the interpolant's minimum, or blindly if there is none."""
    return xp.where(fraction > 0, xp.clamp(fraction, 1e-6, 0.8), 0.3 - 0.2 * later)
