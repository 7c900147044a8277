"""What passes between the engine and a method: the last step in, a direction out."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array
from .._objective.batch import Batch, Rows
from .._objective.objective import Point
from ..searches._base import Demands, Search
from ..searches._wolfe import Wolfe


class Heading(NamedTuple):
    """Where to search next. A method must always leave the same fields `None`."""

    direction: Array
    length: Array  # of the first trial, as a multiple of the direction
    demands: Demands = Demands()
    slope: Array = None  # for the search's tests, if not gradient' direction
    saddle: Array | None = None  # not a minimum, however small the gradient


class Step(NamedTuple):
    """The outcome of a round. Where the trial was not `taken`, `new` is `old`."""

    old: Point
    new: Point
    trial: Point
    s: Array  # new.x - old.x
    y: Array  # new.gradient - old.gradient
    heading: Heading  # that led to the trial, with its length and its starting slope
    taken: Array

    def matching_length(self, rows: Rows, direction: Array) -> Array:
        """The length at which `direction` predicts the same decrease as the last step did.

        LeNir's equation (1.2), for directions that carry no scale of their own.
        """
        xp = rows.xp
        return xp.dot(self.old.gradient, self.s) / xp.dot(self.new.gradient, direction)

    def loses_orthogonality(self, rows: Rows, metric_gradient: Array) -> Array:
        """Powell's test for a restart, LeNir's (2.20), given the new gradient in the metric."""
        xp = rows.xp
        overlap = xp.abs(xp.dot(self.old.gradient, metric_gradient))
        return overlap > 0.2 * xp.dot(self.new.gradient, metric_gradient)

    def is_convex(self, rows: Rows, curvature: Array) -> Array:
        """Whether s'y, given as `curvature`, is safely positive. Units do not affect this."""
        return curvature > -(rows.xp.eps**0.75) * self.heading.length * self.heading.slope


@dataclass(frozen=True, kw_only=True, eq=False)
class Method:
    """The base class of methods: frozen settings. Subclassing it is not a public interface.

    Parameters
    ----------
    search
        A line search from `xpoptim.searches`, in place of the method's own choice.

    Examples
    --------
    >>> import xpoptim as xo
    >>> isinstance(xo.METHODS["bfgs"], xo.methods.Method)
    True
    """

    search: Search | None = None

    _default_search: ClassVar[Search] = Wolfe()
    _takes_bounds: ClassVar[bool] = False
    _needs_hessian: ClassVar[bool] = False
    # By default the engine keeps the old memory of problems that took no step. A method with a
    # large memory leaves those rows unchanged itself, and may then work in place.
    _masks_itself: ClassVar[bool] = False
    # Whether `_advance` also runs in a round in which no problem took a step.
    _sees_every_trial: ClassVar[bool] = False
    # Whether the method, rather than the search, says where to go after a rejected trial.
    _steers_retries: ClassVar[bool] = False
    # Whether `_resume` can use a measured inverse Hessian.
    _takes_matrix: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.search, Search | None):
            raise TypeError(
                "search must be an object from xpoptim.searches, such as searches.Wolfe(), but "
                f"got {self.search!r}"
            )

    def _line_search(self) -> Search:
        return self.search or self._default_search

    def _is_arithmetic(self) -> bool:
        """Whether `_advance` reads only its memory, the step and the bounds."""
        return not self._needs_hessian

    def _floats(self, n: int) -> int:
        """The size of one problem's memory."""
        return 2 * n

    def _prepare(self, batch: Batch) -> None:
        """Check the options against the problem, and put their arrays in `batch.method_data`."""

    def _start(self, rows: Rows, point: Point) -> tuple[Any, Heading]:
        raise NotImplementedError

    def _advance(self, rows: Rows, memory: Any, step: Step) -> tuple[Any, Heading]:
        raise NotImplementedError

    def _resume(
        self, rows: Rows, memory: Any, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[Any, Heading]:
        """Go on after the engine has refined the gradient or changed the subproblem.

        `measured` is a mask and the inverse Hessians that the engine found for those rows. The
        next step may be along a direction of the engine's rather than the one returned here.
        """
        return self._start(rows, point)

    def _vetoes(self, rows: Rows, memory: Any, old: Point, trial: Point, along: Array) -> Array:
        """The trials that the search must not accept, or `None`."""
        return None

    def _report(self, rows: Rows, memory: Any) -> dict[str, Array]:
        """Fields for the result."""
        return {}

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        """Their shapes for one problem."""
        return {}


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
