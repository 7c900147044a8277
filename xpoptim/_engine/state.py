"""The settings of a run, and the state of its problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array
from .._objective.objective import Objective, Point
from ..methods._base import Heading, Method
from ..searches._base import Search


@dataclass(frozen=True)
class Run:
    objective: Objective
    method: Method
    search: Search
    gtol: float | None
    xtol: float
    maxiter: int
    maxfev: int | None
    tile: int | None
    callback: Callable[..., Any] | None
    history: bool
    progress: bool


class Ledger(NamedTuple):
    """What a review leaves for the next one; rounds do not read it."""

    status: Array  # UNFINISHED until a review decides
    refined: Array  # the differences have been fitted once
    first_value: Array
    value: Array  # at the last examination, or infinite
    gain: Array  # predicted then


class State(NamedTuple):
    """A record of arrays, a row for each problem."""

    index: Array  # in the flattened batch
    point: Point  # the last one accepted
    context: Any  # the objective's
    memory: Any  # the method's
    bracket: Any  # the search's
    heading: Heading  # its length is that of the next trial
    target: Array  # where that trial is
    trials: Array  # so far on this line
    nit: Array
    nfev: Array
    noise: Array  # measured in f, beyond its rounding
    idle: Array  # steps since the last review that gained no more than the noise
    running: Array  # the others are parked, to be reviewed
    flagged: Array  # parked for seeming finished or stuck, rather than at a limit
    ledger: Ledger
