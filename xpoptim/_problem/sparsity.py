"""`jac_sparsity`, which is tested before it is believed: a wrong one gives a wrong answer."""

from typing import Any

import numpy as np

from .._arrays import Array, to_host
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import Differentiable
from .._calls.sparsity import Sparsity
from .._calls.warning import warn
from .._certify.noise import generic_pattern

_STEP = 0.01  # of x's scale: long, so that noise in the function is not taken for a dependence
_NEGLIGIBLE = 1e-4  # of the largest change in a residual
_MOST_PROBLEMS = 4  # that are tested, spread over the batch


def tested_sparsity(
    function: Differentiable, given: Any, selected: Array, *, in_parts: bool
) -> Sparsity | None:
    """Return the pattern if it is right. Residuals `in_parts` are real parts, then imaginary."""
    batch, xp = function.batch, function.batch.xp
    index = xp.arange(0, batch.size) if selected is None else selected
    if function.scheme == "given" or not index.shape[0]:
        return None
    given = given.toarray() if hasattr(given, "toarray") else given
    marks = np.atleast_2d(to_host(given) if hasattr(given, "dtype") else np.asarray(given)) != 0
    rows = Rows(batch.quiet(), index[:: -(-index.shape[0] // _MOST_PROBLEMS)])
    with np.errstate(all="ignore"):
        # At the start itself a dependence may vanish, as when a height is zero.
        x = _moved(rows, rows.scales.start)
        centre = function.values(rows, x)
        expected = (centre.shape[1] // (1 + in_parts), batch.n)
        if marks.shape != expected:
            _ignore(f"has shape {marks.shape}, but the Jacobian has {expected}")
            return None
        sparsity = Sparsity.of(xp, np.tile(marks.T, 1 + in_parts))
        wrong = _unmarked(function, sparsity, rows, x, centre)
    if bool(xp.any(wrong)):
        first = int(xp.argmax(xp.integers(wrong))) % len(marks)
        _ignore(f"lacks a variable on which residual {first} depends")
        return None
    return sparsity


def _moved(rows: Rows, x: Array) -> Array:
    step = _STEP * generic_pattern(rows.xp, x.shape[1]) * rows.scales.for_steps(x)
    return rows.region.inside(x + differences.inward(rows.xp, x, step, rows.region.box, 2))


def _unmarked(
    function: Differentiable, sparsity: Sparsity, rows: Rows, x: Array, centre: Array
) -> Array:
    """Mark the residuals that depend on a variable which their rows do not mark.

    Moving a part of a group must change a residual as moving all of it does, if its own variable is
    in that part, and else not at all. Any two members differ in some bit of their ranks, so the
    parts that those bits choose tell them apart.
    """
    xp, moved, groups = rows.xp, _moved(rows, x), to_host(sparsity.groups)
    largest = fault = xp.zeros(centre.shape)
    for group in range(sparsity.total):
        ranks, members, whole = np.cumsum(groups == group) - 1, groups == group, None
        bits = [(ranks >> bit) % 2 == 1 for bit in range(int(ranks[-1]).bit_length())]
        for part in (xp.convert(members & bit) for bit in (True, *bits)):
            change = function.values(rows, xp.where(part, moved, x)) - centre
            whole = change if whole is None else whole
            is_reached = xp.any(sparsity.marks & part[:, None], axis=0)
            fault = xp.maximum(fault, xp.abs(change - xp.where(is_reached, whole, 0.0)))
            largest = xp.maximum(largest, xp.abs(change))
    rounding = 100 * xp.eps * xp.max(largest / _STEP + xp.abs(centre), axis=1, keepdims=True)
    return xp.any(fault > _NEGLIGIBLE * largest + rounding, axis=0)


def _ignore(reason: str) -> None:
    warn(f"jac_sparsity {reason}, so it was not used")
