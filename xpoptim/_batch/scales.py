"""Each variable's scale: the size against which its steps and its accuracy are measured."""

from dataclasses import dataclass
from typing import Self

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower, one_pass
from .region import Region

# A variable that goes to zero is resolved to this share of its typical size, times `xtol`. With
# the default `xtol` that leaves a quarter of the digits above the rounding of its start.
_SMALLEST_SCALE = EpsPower(0.25)
# An offset shrinks a scale to this many times the distance travelled, and no further than leaves
# x some digits to be told apart by. Empirical: the offset cases of tests/test_stopping.py.
_OFFSET_TRAVELS = 1e3
_SMALLEST_OFFSET_FACTOR = EpsPower(0.75, 1e8)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scales:
    xp: Backend
    start: Array  # within the bounds
    typical: Array  # `x_scale`, or the size of the start, or else 1
    smallest: Array

    @classmethod
    def of(cls, region: Region, asked: Array, x_scale: Array | None) -> Self:
        """Make the scales from the start as the caller gave it."""
        start, typical, smallest = _from_start(region.xp, region, asked, x_scale)
        return cls(xp=region.xp, start=start, typical=typical, smallest=smallest)

    def for_accuracy(self, x: Array) -> Array:
        """Return what relative accuracy refers to: |x|, with a floor where x goes to zero."""
        return self.xp.maximum(self.xp.abs(x), self.smallest)

    def for_steps(self, x: Array) -> Array:
        """Return the distance over which the function should change: |x|, or its typical size."""
        return self.xp.maximum(self.xp.abs(x), self.typical)

    def travel(self, x: Array) -> Array:
        """Return how far each variable has come from its start, relative to its scale."""
        return self.xp.abs(x - self.start) / self.for_steps(x)

    def offset_factors(self, x: Array) -> Array:
        """Return a factor on the scale of a variable that may be a large offset plus a little.

        Such a variable, a date or a wavelength, shows itself by its short travel. Single
        precision has no digits to spare for this.
        """
        return self._factor_for(self.travel(x))

    def offset_factor(self, x: Array) -> Array:
        """Return one such factor for each problem, (k, 1), which is 1 if it has not moved."""
        xp, travel = self.xp, self.xp.max(self.travel(x), axis=-1, keepdims=True)
        return xp.where(travel > HALF_PRECISION(xp), self._factor_for(travel), 1.0)

    def _factor_for(self, travel: Array) -> Array:
        least = min(1.0, _SMALLEST_OFFSET_FACTOR(self.xp))
        return self.xp.clamp(_OFFSET_TRAVELS * travel, least, 1.0)


@one_pass
def _from_start(
    xp: Backend, region: Region, asked: Array, x_scale: Array | None
) -> tuple[Array, Array, Array]:
    start = region.inside(asked)
    typical = _typical(region, asked, start) if x_scale is None else x_scale
    return start, typical, _SMALLEST_SCALE(xp) * typical


def _typical(region: Region, asked: Array, start: Array) -> Array:
    xp, box = region.xp, region.box
    size = xp.where(xp.abs(asked) > xp.tiny**0.5, xp.abs(asked), 1.0)
    if box is None:
        return size
    # A start that is moved onto a bound such as 1e-100 has not become that small.
    widest = xp.maximum(xp.abs(box[0]), xp.abs(box[1]))
    moved = xp.maximum(xp.abs(start), xp.minimum(size, widest))
    return xp.where((start != asked) & (moved > xp.tiny**0.5), moved, size)


def balanced_scale(xp: Backend, x: Array, gradient: Array) -> Array:
    """Guess a scale for each variable from a point and its gradient.

    |x| alone would freeze a variable that merely starts near zero. So a small variable gets a
    small scale only as far as its large gradient bears that out.
    """
    size, slope = xp.abs(x), xp.abs(gradient)
    longest = xp.max(size, axis=-1, keepdims=True)
    longest = xp.where(longest > xp.tiny**0.25, longest, 1.0)
    effect = xp.max(size * slope, axis=-1, keepdims=True)
    scale = xp.maximum(size, xp.minimum(xp.ratio(effect, slope, longest), longest))
    # Beside a variable that starts at its best value, any gradient is large.
    least = xp.where(
        x == 0, HALF_PRECISION(xp) * xp.minimum(longest, 1.0), xp.eps * xp.eps * longest
    )
    return xp.where(scale > least, scale, longest)
