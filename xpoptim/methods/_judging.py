"""Methods whose own memory is the evidence for their answers, as a bracket is for a root."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

from .._arrays import Array, Backend
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches._base import Search, Trial
from ..searches._vetoed import UnlessVetoed
from ._base import Bounded, Heading, Method, Step


class Ending(IntEnum):
    """A method's verdict. Each but the first has the name of the status that the engine gives."""

    NONE = 0
    CONVERGED = 1
    ROUNDING = 2
    STALLED = 3
    NONFINITE = 4
    UNBOUNDED = 5
    NO_ROOT = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class SelfJudging(Bounded, Method):
    """Its memory has the field `ending`, and a review only turns that into a status."""

    _default_search: ClassVar[Search] = UnlessVetoed()

    def _accepts(self, xp: Backend, memory: Any, old: Point, trial: Point) -> Array:
        """Mark the trials that become their problems' points."""
        raise NotImplementedError

    def _learnt(self, rows: Rows, memory: Any, step: Step) -> tuple[Any, Heading]:
        """Return the memory and heading after a trial, whether or not that was taken."""
        raise NotImplementedError

    def _respond(self, rows: Rows, memory: Any, step: Step) -> tuple[Any, Heading]:
        # A problem that waits is evaluated again at its point, which must teach it nothing.
        learnt, heading = self._learnt(rows, memory, step)
        return rows.xp.choose(step.verdict.length > 0, learnt, memory), heading

    def _weighed(self, rows: Rows, memory: Any, trial: Trial, along: Array) -> Trial:
        return trial._replace(vetoed=~self._accepts(rows.xp, memory, *trial.ends))


def ending_of(xp: Backend, k: int, *endings: tuple[Array, Ending]) -> Array:
    """Return each ending where its mask holds; a later one overrides an earlier."""
    codes = xp.counters(k)
    for mask, ending in endings:
        codes = xp.where(mask, ending.value, codes)
    return codes


def heading_by(xp: Backend, step: Array, ending: Array, length: Array = 1.0) -> Heading:
    """Return the heading for a trial at this step. A length of zero pauses those that ended."""
    going = xp.where(ending == Ending.NONE.value, length + xp.zeros(ending.shape), 0.0)
    return Heading(direction=step, length=going, slope=xp.full(ending.shape, -1.0))
