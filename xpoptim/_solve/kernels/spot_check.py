"""Comparing a kernel's values with the real function's, at one answer and few points.

The check is cheap, but may fail for a right kernel, and then calls for the full comparison.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._objectives.fitting.curves import Model
from .comparison import AGREEMENT

_POINTS = 512  # of a sample. Empirical: so few cost little more than the call itself.


def gives_residuals(model: Any) -> bool:
    """Say whether a fit's `fun` is what this function returns, with an entry for each point."""
    return (
        isinstance(model, Model)
        and model.subtracts
        and model.returns == ("values",)
        and len(model.curves.core) == 1
        and "whitening" not in model.curves.arrays
    )


def agrees(
    function: Any,
    points: Sequence[Array],
    data: Sequence[Array],
    args: tuple[Any, ...],
    values: Array,
    lead: tuple[None, ...],
) -> bool:
    """Tell whether one problem has these values at the first point, beside their size at any.

    `lead` indexes an array so that it has the axes which the function expects.
    """
    if len(values) > _POINTS and gives_residuals(function):
        # On a sample first, but then whole, as a model may scale t by its mean.
        places = np.arange(_POINTS) * (len(values) - 1) // (_POINTS - 1)
        is_series = np.shape(function.t)[-1:] == values.shape
        if is_series or "t" in function.curves.arrays:
            sample = replace(function, t=function.t[..., places]) if is_series else function
            few = [array[places] if array.shape == values.shape else array for array in data]
            if agrees(sample, points[:1], few, args, values[places], lead):
                return True
    allowed, gap = (np.finfo(values.dtype).eps ** AGREEMENT.power) ** 2, None
    for x in points:
        try:
            with np.errstate(all="ignore"):
                real = function(x.copy()[lead], *[array[lead] for array in data], *args)
                real = np.asarray(real[0] if _is_pair(real, values) else real).reshape(values.shape)
        except Exception:  # of the user's code, which the full comparison will meet and explain
            return False
        if gap is None:
            gap = np.vdot(real := real - values, real)
            real = values
        if gap <= allowed * np.vdot(real, real) < np.inf:
            return True
    return False


def _is_pair(returned: Any, values: Array) -> bool:
    """Tell a pair of values and their derivative from two residuals."""
    is_two = type(returned) in (tuple, list) and len(returned) == 2
    return is_two and (len(values) != 2 or np.ndim(returned[0]) > 0)
