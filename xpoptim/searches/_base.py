"""What passes between the engine and a search: a trial in, "accept" or how to retry out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, Backend


class Demands(NamedTuple):
    """What a method asks of one search. Each field is a mask over the problems, or `None`."""

    forced: Array | None = None  # take a second point, which makes it exact on a quadratic
    tight: Array | None = None  # reduce the slope tenfold at least
    loose: Array | None = None  # any sufficient decrease will do


class Trial(NamedTuple):
    """One point on each problem's line; its arrays are (k,)."""

    length: Array
    count: Array  # of earlier trials on this line
    value0: Array  # at the start of the line
    slope0: Array
    change: Array  # in the value, since the start
    slope: Array
    expected: Array  # the change that the starting slope predicts
    noise: Array  # a change in value no larger than this means nothing
    demands: Demands
    bent: Array | None = None  # a bound has turned the line
    vetoed: Array | None = None  # the method could not go on from here
    damping: Array = None  # of the direction, if the method has any
    ends: Any = None  # the points at the start of the line and at the trial


class Verdict(NamedTuple):
    memory: Any
    accept: Array
    length: Array  # the next trial's, where not accepted; zero gives up
    damping: Array = None  # for the next direction


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """The base class of line searches. Subclassing it is not part of the public interface.

    >>> from xpoptim import searches
    >>> isinstance(searches.Wolfe(), searches.Search)
    True
    """

    # Whether a trial whose value has risen may come with NaN for its slope, to spare differences.
    _retreats_by_values: ClassVar[bool] = False

    def _ceiling(self, value: Array, noise: Callable[[], Array]) -> Array | None:
        """Return the value above which a trial is rejected whatever its gradient, if any."""
        return None

    def _start(self, xp: Backend, k: int) -> Any:
        """Make room for the search's memory. A trial whose count is zero ignores its content."""
        return None

    def _judge(self, xp: Backend, memory: Any, trial: Trial, running: Array) -> Verdict:
        """Accept each running problem's trial, or say how to retry."""
        raise NotImplementedError


def check_fraction(name: str, value: float, lowest: float = 0.0, highest: float = 1.0) -> None:
    if not lowest < value < highest:
        raise ValueError(f"{name} must lie strictly between {lowest} and {highest}, got {value}")
