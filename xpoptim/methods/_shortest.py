"""The method of shortest residuals.

Pytlak, "Preconditioned conjugate gradient algorithms with column scaling", section I.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from .._arrays import Array, Backend
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches import Search, Wolfe
from ._base import Heading, Method, Step, check_choice
from ._conjugate import ACCURATE_SEARCH
from ._first_step import plain_metric


@dataclass(frozen=True, kw_only=True, eq=False)
class ShortestFamily(Method):
    """What the methods that take a shortest residual share."""

    rule: Literal["fr", "pr"] = "pr"
    paper_conditions: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("rule", self.rule, ("fr", "pr"))

    def _line_search(self) -> Search:
        if self.search is None and self.paper_conditions:
            return Wolfe(strong=False)
        return super()._line_search()

    def _slope(self, xp: Backend, scaled_direction: Array) -> Array | None:
        """Return the paper's starting slope for a search, -|d|^2 in scaled variables, if used."""
        return -xp.dot(scaled_direction, scaled_direction) if self.paper_conditions else None

    def _shortest(self, xp: Backend, gradient: Array, y: Array, last: Array) -> tuple[Array, Array]:
        """Return -Nr{g, -beta d}, (2) and (4), and its weight on g, in the scaled variables."""
        square = xp.dot(gradient, gradient)
        if self.rule == "pr":
            last = (square / xp.abs(xp.dot(y, gradient)))[:, None] * last
        gap = gradient + last
        # The weight on the old direction is computed itself: beta can reach 1e16, and one minus
        # the weight on g would then be all rounding.
        t = xp.clamp(xp.dot(gradient, gap) / xp.dot(gap, gap), 0.0, 1.0)
        direction = t[:, None] * gap - gradient
        sound = (xp.dot(direction, direction) > xp.eps * square) & (t < 1)
        return xp.choose(sound, direction, -gradient), xp.where(sound, 1 - t, 1.0)


class _Memory(NamedTuple):
    scale: Array
    steps: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class ShortestResiduals(ShortestFamily):
    """Conjugate gradients whose direction is the shortest vector between -g and the last one.

    Parameters
    ----------
    rule
        "fr" or "pr": with exact searches, the iterates are those of Fletcher-Reeves, or of
        Polak-Ribiere with its coefficient in absolute value.
    restart
        Restart every n + 1 steps. The paper does not, and then the method can jam.
    paper_conditions
        Search by the paper's weak Wolfe conditions, with `-|d|^2` in place of the starting slope.
    search
        Otherwise the default is `searches.Wolfe(curvature=0.1, second_point=True)`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.rosenbrock(), xo.methods.ShortestResiduals(rule="pr")
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1.])
    """

    restart: bool = True

    _default_search: ClassVar[Search] = ACCURATE_SEARCH

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp = rows.xp
        scale = xp.sqrt(plain_metric(rows, point))
        scaled = -scale * point.gradient
        heading = Heading(scale * scaled, xp.full((rows.k,), 1.0), slope=self._slope(xp, scaled))
        return _Memory(scale, xp.counters(rows.k)), heading

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, scale, steps = rows.xp, memory.scale, memory.steps + 1
        gradient = scale * step.new.gradient
        scaled, _ = self._shortest(xp, gradient, scale * step.y, step.heading.direction / scale)
        if self.restart:
            scaled = xp.choose(steps % (rows.batch.n + 1) == 0, -gradient, scaled)
        direction = scale * scaled
        length = step.matching_length(rows, direction)
        return _Memory(scale, steps), Heading(direction, length, slope=self._slope(xp, scaled))
