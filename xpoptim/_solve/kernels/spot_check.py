"""Comparing a kernel's values with the real function's, at one answer and few points.

The check is cheap, but may fail for a right kernel, and then calls for the full comparison.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, choose_backend
from ..._certify.noise import generic_pattern
from ..._objectives.fitting.curves import Model
from .comparison import AGREEMENT

_POINTS = 512  # of a sample. Empirical: so few cost little more than the call itself.
# The moves are those of the full test of slopes: shares of a standard error, and of x's scale.
_OF_AN_ERROR, _NEARBY = 0.1, 1e-3
_STRAIGHT = 0.03  # of the change in the residuals, which leaves the errors right to that share


def gives_residuals(model: Any) -> bool:
    """Say whether a fit's `fun` is what this function returns, with an entry for each point."""
    return (
        isinstance(model, Model)
        and model.subtracts
        and model.returns == ("values",)
        and len(model.curves.core) == 1
        and "whitening" not in model.curves.arrays
    )


class Real(NamedTuple):
    """One problem's real function."""

    function: Any
    data: Sequence[Array]
    args: tuple[Any, ...]
    lead: tuple[None, ...]  # indexes an array, so that it has the axes which the function expects
    box: Sequence[Array] = ()

    def inside(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.box[0]), self.box[1]) if self.box else x.copy()

    def __call__(self, x: Array, like: Array) -> Array:
        """Return its values at the nearest point within the bounds, or NaN if it raises there."""
        lead = self.lead
        try:
            real = self.function(self.inside(x)[lead], *[a[lead] for a in self.data], *self.args)
            is_two = type(real) in (tuple, list) and len(real) == 2  # with a derivative, perhaps
            is_pair = is_two and (len(like) != 2 or np.ndim(real[0]) > 0)
            return np.asarray(real[0] if is_pair else real).reshape(like.shape)
        except Exception:  # of the user's code, which the full comparison will meet and explain
            return like * np.nan


def agrees(real: Real, points: Sequence[Array], values: Array) -> bool:
    """Tell whether a problem has these values at the first point, beside their size at either."""
    model = real.function
    if len(values) > _POINTS and gives_residuals(model):
        # On a sample first, but then whole, as a model may scale t by its mean.
        places = np.arange(_POINTS) * (len(values) - 1) // (_POINTS - 1)
        is_series = np.shape(model.t)[-1:] == values.shape
        if is_series or "t" in model.curves.arrays:
            sample = replace(model, t=model.t[..., places]) if is_series else model
            few = [array[places] if array.shape == values.shape else array for array in real.data]
            if agrees(real._replace(function=sample, data=few), points[:1], values[places]):
                return True
    gap = real(points[0], values) - values
    least = np.vdot(gap, gap) / np.finfo(values.dtype).eps ** (2 * AGREEMENT.power)
    if least <= np.vdot(values, values):
        return True
    return any(least <= np.vdot(size := real(x, values), size) < np.inf for x in points[1:])


def has_its_slopes(
    real: Real, x: Array, start: Array, values: Array, slopes: Array, cov: Array | None
) -> bool:
    """Tell whether the real values bear out an answer's derivatives, a little way to both sides.

    This asks more than the test in `_steps/slopes.py`, which decides wherever it fails.
    """
    pattern = _pattern(len(x))
    if cov is None:  # a minimum with some slope in each variable, and nothing lower beside it
        step = _NEARBY * pattern * np.maximum(np.abs(x), np.where(start == 0, 1.0, np.abs(start)))
        return bool(slopes.all()) and all(real(x + s, values) >= values for s in (step, -step))
    try:
        step = np.linalg.cholesky(cov) @ pattern * (_OF_AN_ERROR / np.sqrt(pattern @ pattern))
    except np.linalg.LinAlgError:
        return False
    for there in (real.inside(x + step), real.inside(x - step)):
        expected = slopes @ (there - x)
        gap = real(there, values) - values - expected
        if not gap @ gap <= _STRAIGHT**2 * (expected @ expected):
            return False
    return True


@cache
def _pattern(n: int) -> Array:
    return generic_pattern(choose_backend({}), n)
