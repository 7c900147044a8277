"""What passes between the engine and a method: the last step in, a direction out."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, Chooser, EpsPower
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._objectives.blocks import Structure
from .._objectives.objective import Objective, Point
from ..searches._base import Demands, Search, Trial, Verdict
from ..searches._wolfe import Wolfe

# A product of vectors is trusted once it is this share of its terms, which keeps a quarter of
# its digits.
ABOVE_ROUNDING = EpsPower(0.75)


class Heading(NamedTuple):
    """Where to search next. A method must always leave the same fields `None`."""

    direction: Array
    length: Array  # of the first trial, as a multiple of the direction
    demands: Demands = Demands()
    slope: Array = None  # for the search's tests, if not gradient' direction
    unsolved: Array | None = None  # not a minimum, however small the gradient
    force: Array = None  # the part of the gradient that constraints balance
    damping: Array = None  # for a search that retries by damping the direction

    def aimed(self, rows: Rows, point: Point) -> "Heading":
        """Return the heading with its direction made feasible and its starting slope filled in."""
        xp, direction = rows.xp, rows.region.confined(self.direction)
        if rows.region.box is not None:
            direction = xp.where(rows.region.blocked(point.x, direction), 0.0, direction)
        slope = xp.dot(point.gradient, direction) if self.slope is None else self.slope
        return self._replace(direction=direction, slope=slope)


class Step(NamedTuple):
    """The outcome of a round. Where the trial was not `taken`, `new` is `old`."""

    old: Point
    new: Point
    trial: Point
    s: Array  # new.x - old.x
    y: Array  # new.gradient - old.gradient
    heading: Heading  # that led to the trial, with its length and its starting slope
    taken: Array
    verdict: Verdict
    pick: Chooser  # its first argument where the trial was taken

    def matching_length(self, rows: Rows, direction: Array) -> Array:
        """Return the length at which `direction` predicts the same decrease as the last step did.

        LeNir's equation (1.2), for directions that carry no scale of their own.
        """
        xp = rows.xp
        return xp.dot(self.old.gradient, self.s) / xp.dot(self.new.gradient, direction)

    def loses_orthogonality(self, rows: Rows, metric_gradient: Array) -> Array:
        """Apply Powell's test for a restart, LeNir's (2.20), to the new gradient in the metric."""
        xp = rows.xp
        overlap = xp.abs(xp.dot(self.old.gradient, metric_gradient))
        return overlap > 0.2 * xp.dot(self.new.gradient, metric_gradient)

    def is_convex(self, rows: Rows, curvature: Array) -> Array:
        """Mark where s'y, given as `curvature`, is safely positive. Units do not affect this."""
        return curvature > -ABOVE_ROUNDING(rows.xp) * self.heading.length * self.heading.slope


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

    def __post_init__(self) -> None:
        if not isinstance(self.search, Search | None):
            raise TypeError(
                "search must be an object from xpoptim.searches, such as searches.Wolfe(), but "
                f"got {self.search!r}"
            )

    def _line_search(self) -> Search:
        return self.search or self._default_search

    def _floats(self, n: int) -> int:
        """Return the size of one problem's memory."""
        return 2 * n

    def _most_unrolled(self) -> int | None:
        """Return the n beyond which a kernel loops over variables, if the code allows for that."""
        return None

    def _prepare(self, batch: Batch) -> "Method":
        """Check the options against a batch, and return the method with arrays as its rows."""
        return self

    def _arrays(self) -> list[PerProblem]:
        """Return the arrays among the options of a prepared method."""
        return [option for option in vars(self).values() if isinstance(option, PerProblem)]

    def _in_blocks(self, structure: Structure) -> "Method":
        return self

    def _subspace(self, batch: Batch) -> PerProblem | None:
        """Return the directions to which the options confine x, if not all."""
        return batch.subspace

    def _completed(
        self, objective: Objective, rows: Rows, point: Point, context: Any, wanted: Array
    ) -> Point:
        """Return an accepted point, with whatever the method needs beyond its gradient."""
        return point

    def _completion_cost(self, objective: Objective, rows: Rows, context: Any) -> Array | None:
        return None

    def _start(self, rows: Rows, point: Point) -> tuple[Any, Heading]:
        """Return the first memory and heading."""
        raise NotImplementedError

    def _advance(self, rows: Rows, memory: Any, step: Step) -> tuple[Any, Heading]:
        """Return the memory and heading after a step. They are ignored where none was taken."""
        raise NotImplementedError

    def _respond(self, rows: Rows, memory: Any, step: Step) -> tuple[Any, Heading]:
        """Answer any trial: with a new line where it was taken, and another length where not."""
        retry = step.heading._replace(length=step.verdict.length)
        if rows.xp.surely_none(step.taken):
            return memory, retry
        learnt, turned = self._advance(rows, memory, step)
        return self._kept(step, learnt, memory), step.pick(turned.aimed(rows, step.new), retry)

    def _kept(self, step: Step, learnt: Any, memory: Any) -> Any:
        return step.pick(learnt, memory)

    def _resume(
        self, rows: Rows, memory: Any, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[Any, Heading]:
        """Go on after the engine has refined the gradient or changed the subproblem.

        `measured` is a mask, and for those rows factors F of the inverse Hessians F F' that the
        engine found. The next step may be along a direction of the engine's rather than this one.
        """
        return self._start(rows, point)

    def _weighed(self, rows: Rows, memory: Any, trial: Trial, along: Array) -> Trial:
        """Return a trial as the search is to see it: with the method's vetoes or merit function."""
        return trial

    def _report(self, rows: Rows, memory: Any) -> dict[str, Array]:
        """Return the method's fields for the result."""
        return {}

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        """Return the shapes of those fields for one problem."""
        return {}


class Bounded:
    """Marks a method whose own model takes the bounds. The others run in `WithinBounds`."""


class InPlace:
    """Marks a method with a large memory, whose `_advance` leaves rows that took no step alone."""

    def _kept(self, step: Step, learnt: Any, memory: Any) -> Any:
        return learnt


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
