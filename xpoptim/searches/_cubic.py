"""The cubic search, after Shanno and Phua, that LeNir's tables came from."""

from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend
from ._base import Trial, Verdict
from ._wolfe import MOST_TRIALS, WolfeConditions


class _Last(NamedTuple):
    """The previous trial, with its change and slope divided by the size of the starting slope."""

    length: Array
    change: Array
    slope: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Cubic(WolfeConditions):
    """A search by the cubic through the last two trials, which keeps no bracket.

    It accepts on LeNir's conditions (2.37), and is the default of that thesis's methods. The
    parameters are those of `Wolfe`, which is the more robust of the two.

    >>> import xpoptim as xo
    >>> problem = xo.problems.wood()
    >>> method = xo.methods.BFGS(search=xo.searches.Cubic())
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=method).success)
    True
    """

    def _start(self, xp: Backend, k: int) -> _Last:
        return _Last(*(xp.zeros((k,)) for _ in range(3)))

    def _retry(self, xp: Backend, memory: _Last, trial: Trial) -> Verdict:
        zero = xp.zeros(trial.length.shape)
        origin = _Last(zero, zero, zero - 1)
        last = xp.choose(trial.count == 0, origin, memory)
        this = _Last(trial.length, -trial.change / trial.slope0, -trial.slope / trial.slope0)
        low, high = xp.minimum(last.length, this.length), xp.maximum(last.length, this.length)
        step = _minimiser(xp, last, this, -trial.noise / trial.slope0)

        between = xp.where((step >= 1.01 * low) & (step <= 0.99 * high), step, 0.5 * (low + high))
        beyond = xp.where((step > 1.01 * high) & (step < 1e6 * high), step, 2 * high)
        before = xp.where((step > 0) & (step < 0.99 * low), step, 0.5 * low)
        straddled = (last.slope < 0) != (this.slope < 0)
        step = xp.where(straddled, between, xp.where(this.slope < 0, beyond, before))
        # Higher and yet falling: a hump lies between, so start over with a shorter step.
        finite = xp.isfinite(this.change + this.slope)
        lost = ~finite | ((trial.change > trial.noise) & (this.slope <= 0))
        step = xp.where(lost, this.length / 3, step)

        lower = finite & (trial.change < -trial.noise)
        accept = lower & (trial.count >= MOST_TRIALS)
        step = step * xp.real_numbers(trial.count < 2 * MOST_TRIALS)
        return Verdict(xp.choose(lost, origin, this), accept, step)


def _minimiser(xp: Backend, a: _Last, b: _Last, noise: Array) -> Array:
    """Return the minimiser of the cubic through two trials; a negative discriminant counts as 0."""
    width = b.length - a.length
    mean_slope = 0.5 * (a.slope + b.slope)
    excess = b.change - a.change - mean_slope * width
    mean_slope = mean_slope + xp.where(xp.abs(excess) > noise, excess / width, 0.0)
    u = a.slope + b.slope - 3 * mean_slope
    root = _signed(xp, xp.sqrt(xp.maximum(u * u - a.slope * b.slope, 0.0)), width)
    return b.length - width * (b.slope + root - u) / (b.slope - a.slope + 2 * root)


def _signed(xp: Backend, root: Array, width: Array) -> Array:
    """Give the root the sign of `width`: if that is negative, the other gives the maximum."""
    return xp.where(width < 0, -root, root)
