"""The test of a damped step, for a method that chooses a new direction after a rejection."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from .._arrays import Array, Backend
from ._base import Search, Trial, Verdict
from ._wolfe import MOST_TRIALS


@dataclass(frozen=True, kw_only=True, eq=False)
class Decrease(Search):
    _needs_no_slope: ClassVar[bool] = True

    def _judge(self, xp: Backend, memory: Any, trial: Trial, running: Array) -> Verdict:
        accept = (trial.change <= trial.noise) & (trial.change > -math.inf)
        go_on = xp.real_numbers(trial.count < MOST_TRIALS)
        return Verdict(None, accept & xp.isfinite(trial.slope), go_on)
