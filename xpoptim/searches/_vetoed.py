"""The search of a method that chooses and judges every trial itself."""

from dataclasses import dataclass
from typing import Any

from .._arrays import Array, Backend
from ._base import Search, Trial, Verdict


@dataclass(frozen=True, kw_only=True, eq=False)
class UnlessVetoed(Search):
    """Accepts whatever the method has not vetoed. Its length is zero for a problem that waits."""

    def _judge(self, xp: Backend, memory: Any, trial: Trial, running: Array) -> Verdict:
        assert trial.vetoed is not None
        return Verdict(memory=None, accept=~trial.vetoed, length=xp.real_numbers(running))
