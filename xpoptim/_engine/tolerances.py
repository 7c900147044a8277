"""SciPy's tolerances, which may stop a run only once little is left beside the fall so far.

They are in the units of f, or relative to max(|f|, 1). So on their own they are met at the start
of `1e9 + f` and of `1e-10 * f`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from .._arrays import Array, Backend
from .._calls.derivatives import Steps

# What is left is small at this share of the fall so far: x is then right to about a hundredth of
# its travel, however loose the tolerance.
_SMALL_SHARE = 1e-4
# SciPy looks only at the last step. What is still predicted may be this many times its tolerance,
# as a run that converges slowly leaves that much. Empirical: fits of time series in statsmodels.
PREDICTION_SLACK = 100.0


class Tolerances(NamedTuple):
    """A step's fall is small if it is at most `ftol` times max(floor, relative |f|).

    The fields are numbers, or in a kernel its inputs.
    """

    ftol: Any = None  # if there is none, this record only guards `gtol`
    floor: Any = 1.0
    relative: Any = 1.0
    step: Any = None  # SciPy's `eps`, the least step of a forward difference

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        return type(self)(*(settings.get(name) for name in self._fields))

    def with_step(self, xp: Backend, context: Any) -> Any:
        """Return an objective's first context, with `step` in it if it has forward differences."""
        if self.step is None or not isinstance(context, Steps):
            return context
        least = xp.zeros(context.fitted.shape) + self.step
        return context._replace(fitted=xp.choose(context.central, context.fitted, least))

    def small_fall(self, xp: Backend, first_value: Array, value: Array, slack: float = 1) -> Array:
        """Return the most that a step may gain if the run is to stop, with `slack` on `ftol`."""
        size = xp.maximum(self.relative * xp.abs(value), xp.zeros(value.shape) + self.floor)
        fall = xp.abs(first_value - value)  # constraints may have made it a rise
        most = xp.minimum(slack * size * self.ftol, _left(xp, fall, size))
        return xp.where(xp.isfinite(fall), most, 0.0)


class Progress(NamedTuple):
    """What those tolerances are compared with."""

    first_value: Array  # infinite for a sequence of subproblems
    slowed: Array  # the last step has met `ftol`
    little_left: Array  # after it, the method predicts so small a gain that `gtol` may count

    def small_gain(self, xp: Backend, value: Array) -> Array:
        """Return the most that may be left when `gtol` is met, which a constant does not affect."""
        return _left(xp, xp.maximum(xp.abs(self.first_value - value), xp.abs(value)), 1.0)


def _left(xp: Backend, fall: Array, size: Array) -> Array:
    """Return what is small beside a fall, for a tolerance that presumes values of this size.

    A fall far below that size shows that the tolerance does not suit the function. The share then
    shrinks so quickly that the default test soon comes first.
    """
    ratio = xp.ratio(fall, size, 1.0)
    return fall * xp.minimum(ratio * ratio, _SMALL_SHARE)
