"""Backtracking on a merit function, which has kinks, so that its slope at a trial says little."""

import math
from dataclasses import dataclass
from typing import ClassVar

from .._arrays import Array, Backend
from ._base import Search, Trial, Verdict
from ._wolfe import MOST_TRIALS

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, at Nocedal and Wright's usual value


@dataclass(frozen=True, kw_only=True, eq=False)
class Merit(Search):
    """Accepts a sufficient decrease, or any finite trial if the demand is `loose`."""

    _retreats_by_values: ClassVar[bool] = True

    def _judge(self, xp: Backend, memory: None, trial: Trial, running: Array) -> Verdict:
        finite = xp.isfinite(trial.change + trial.slope)
        lower = trial.change <= SUFFICIENT_DECREASE * trial.expected + trial.noise
        # The minimum of the parabola through the two values and the starting slope.
        share = xp.ratio(0.5 * trial.expected, trial.expected - trial.change)
        share = xp.where(
            finite | (xp.isfinite(trial.change) & ~lower), xp.clamp(share, 0.1, 0.5), 0.2
        )
        going = (trial.count < MOST_TRIALS) & (trial.change != -math.inf)
        return Verdict(
            memory=None,
            accept=finite & (lower | trial.demands.loose),
            length=share * trial.length * xp.real_numbers(going),
        )
