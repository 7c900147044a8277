"""What passes between the engine and a line search."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, Backend


class Demands(NamedTuple):
    """What a method asks of one search. Each field is a mask over the problems, or `None`."""

    forced: Array | None = None  # take a second point, which makes it exact on a quadratic
    tight: Array | None = None  # reduce the slope tenfold at least
    loose: Array | None = None  # any sufficient decrease will do


class Trial(NamedTuple):
    """One point on each problem's line; every field is (k,)."""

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


class Verdict(NamedTuple):
    memory: Any
    accept: Array
    length: Array  # the next trial's, where not accepted; zero gives up


@dataclass(frozen=True, kw_only=True, eq=False)
class Search:
    """The base class of line searches. Subclassing it is not part of the public interface.

    >>> from xpoptim import searches
    >>> isinstance(searches.Wolfe(), searches.Search)
    True
    """

    # Whether a rise in value is enough to reject a trial, so that it needs no gradient.
    _needs_no_slope: ClassVar[bool] = False

    def _start(self, xp: Backend, k: int) -> Any:
        """Room for the search's memory. A count of zero in a trial says to ignore its content."""
        return None

    def _judge(self, xp: Backend, memory: Any, trial: Trial, running: Array) -> Verdict:
        raise NotImplementedError


def check_fraction(name: str, value: float, lowest: float = 0.0, highest: float = 1.0) -> None:
    if not lowest < value < highest:
        raise ValueError(f"{name} must lie strictly between {lowest} and {highest}, got {value}")
