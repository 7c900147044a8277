"""Levenberg-Marquardt's way to retry: the same length, in a direction that is damped more.

The damping follows Nielsen, "Damping parameter in Marquardt's method".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._arrays import Array, Backend, EpsPower
from ._base import Search, Trial, Verdict
from ._wolfe import MOST_TRIALS

# A gain below this share of the value has too few digits, and is taken from the slopes.
_VISIBLE_GAIN = EpsPower(1, 1e4)
# The most that one trial changes the damping. Empirical: examples/benchmarks/nist.py.
_FASTEST_FALL, _FASTEST_GROWTH = 0.02, 1e3
# A poor step gains less than this share of what was predicted (Fletcher, "A modified Marquardt
# subroutine for non-linear least squares", 1971).
_POOR = 0.25
# The share of the cost below which a gain is one of the last, and the most that the damping is then
# raised at once. Empirical: more of either slows an Arrhenius fit along its curved valley.
_SETTLED, _FASTEST_CORRECTION = 1e-3, 100.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Damping(Search):
    """Accepts any decrease. Its memory is the damping's growth at the next rejection."""

    def _ceiling(self, value: Array, noise: Callable[[], Array]) -> Array:
        return value + noise()

    def _start(self, xp: Backend, k: int) -> Array:
        return xp.zeros((k,))

    def _judge(self, xp: Backend, memory: Array, trial: Trial, running: Array) -> Verdict:
        old, new = trial.ends
        accept = (trial.change <= trial.noise) & (trial.change > -math.inf)
        accept = accept & xp.isfinite(trial.slope)
        s = new.x - old.x
        predicted = old.factor.gain(xp, old.gradient, s)
        by_slopes = -0.5 * xp.dot(old.gradient + new.gradient, s)
        gain = xp.where(predicted > _VISIBLE_GAIN(xp) * old.value, -trial.change, by_slopes)
        miss = 2 * xp.clamp(xp.ratio(gain, predicted), 0.0, 1.0) - 1
        growth = xp.where(trial.count == 0, 2.0, memory)
        factor = xp.where(accept, xp.maximum(1 - miss * miss * miss, _FASTEST_FALL), growth)
        # Where large residuals add curvature that J lacks, steps overshoot, and that rule takes
        # dozens of them to reach a damping that matters. So the damping's own curvature along the
        # step, 2 predicted + g's, is raised to what the model missed.
        overshot = accept & (gain < _POOR * predicted) & (predicted < _SETTLED * old.value)
        damped = xp.maximum(2 * predicted + xp.dot(old.gradient, s), xp.tiny)
        needed = xp.minimum(2 * (predicted - gain) / damped, _FASTEST_CORRECTION)
        factor = xp.where(overshot & (needed > factor), needed, factor)
        return Verdict(
            memory=xp.minimum(2 * growth, _FASTEST_GROWTH),
            accept=accept,
            length=xp.real_numbers(trial.count < MOST_TRIALS),
            damping=xp.clamp(factor * trial.damping, xp.eps * xp.eps, xp.huge**0.5),
        )
