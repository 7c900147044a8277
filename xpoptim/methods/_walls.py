"""Drawing a trial back onto a wall, beyond which the function is infinite, NaN or vast.

A simplex that only rejects such trials shrinks against a curved wall and creeps along it. One whose
trials are put on the wall, as they are on a bound, slides. The wall is found by bisection on the
line from the trial to a point well inside. What is bisected is the logarithm of the share of that
line, so the error is a small part of the overshoot, however slight that was.
"""

import math
from typing import NamedTuple, Self

from .._arrays import Array, Backend, EpsPower
from .._batch.rows import Rows

# A retreat of less than this share of the way is lost in rounding. In float64 the bisections
# narrow the shares from there to 1 down to a range of 11%.
_LEAST_SHARE, _BISECTIONS = EpsPower(0.75), 8


class Vertex(NamedTuple):
    x: Array
    value: Array


class Retreat(NamedTuple):
    """The search for the wall, in the problems that have bisections `left`."""

    centre: Array  # a mean of points that are inside
    outside: Array  # the trial that began it
    inside: Vertex  # the nearest to that so far
    short: Array  # a share of the way to the centre that is not enough
    long: Array  # and one that is
    left: Array

    @classmethod
    def idle(cls, xp: Backend, start: Vertex) -> Self:
        zero = xp.zeros(start.value.shape)
        return cls(start.x, start.x, start, zero, zero, zero)

    def after(self, xp: Backend, trial: Vertex, is_beyond: Array) -> "Retreat":
        """Begin a search from a trial that is beyond a wall, or else narrow the one under way."""
        share, one = xp.sqrt(self.short * self.long), xp.full(trial.value.shape, 1.0)
        narrowed = self._replace(
            inside=xp.choose(is_beyond, self.inside, trial),
            short=xp.where(is_beyond, share, self.short),
            long=xp.where(is_beyond, self.long, share),
            left=self.left - 1,
        )
        nowhere = Vertex(trial.x, math.inf * one)
        begun = Retreat(
            self.centre, trial.x, nowhere, _LEAST_SHARE(xp) * one, one, _BISECTIONS * one
        )
        return xp.choose(self.left > 0, narrowed, begun)

    def target(self, xp: Backend) -> Array:
        share = xp.sqrt(self.short * self.long)
        return self.outside + share[:, None] * (self.centre - self.outside)

    def clear_of_wall(self, rows: Rows, x: Array) -> Array:
        """Return an answer moved inside, so that no other rounding of the function puts it out."""
        xp, (low, high) = rows.xp, rows.region.step_limits(x)
        return xp.where((low < 0) & (high > 0), x + _LEAST_SHARE(xp) * (self.centre - x), x)
