"""The settings of a run, and the state of its problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array
from .._batch.batch import Batch
from .._batch.budget import Budget
from .._calls.derivatives import Replace
from .._certify.certifier import Certifier, LastExamination
from .._certify.choice import Certification
from .._certify.differencing import Differencing
from .._objectives.objective import Objective, Point
from .._objectives.stages import Stages
from ..methods._base import Heading, Method
from ..searches._base import Search
from .tolerances import Progress, Tolerances


@dataclass(frozen=True, kw_only=True)
class Run:
    """What is solved, by which parts, and to which limits."""

    batch: Batch
    objective: Objective
    method: Method
    search: Search
    certification: Certification  # which gave the next two
    differencing: Differencing
    certifier: Certifier
    stages: Stages
    gtol: Any  # the limits are numbers, or in a kernel its inputs
    maxiter: Any
    maxfev: Any
    tolerances: Tolerances | None = None  # if the caller gave any of SciPy's
    # The same run, with each of the user's functions replaced; if exact derivatives would serve it.
    remade: "Callable[[Replace], Run] | None" = None


class Reviewed(NamedTuple):
    """What a review leaves for the next one; rounds do not read it."""

    status: Array  # UNFINISHED until a review decides
    refined: Array  # the differences have been fitted once
    last: LastExamination


class Approach(NamedTuple):
    """How a run on forward differences may end by a step that is found from values."""

    first_value: Array
    tries: Array  # at such a step that are left; none once the differences are central
    landing: Array  # the next trial is such a step
    final: Array  # which ends the run, or has ended it


class State(NamedTuple):
    """A record of arrays, a row for each problem."""

    index: Array  # in the flattened batch
    point: Point  # the last one accepted
    context: Any  # the objective's
    memory: Any  # the method's
    search_memory: Any
    heading: Heading  # its length is that of the next trial
    target: Array  # where that trial is
    trials: Array  # so far on this line
    nit: Array
    budget: Budget
    noise: Array  # measured in f, beyond its rounding
    idle: Array  # counts steps that gain no more than the noise, up to the certifier's patience
    trend: Any  # the certifier's
    progress: Progress | None  # for SciPy's tolerances
    approach: Approach | None
    running: Array  # the others wait for a review
    seems_done: Array  # waiting because it seems finished or stuck, rather than at a limit
    reviewed: Reviewed
