"""Whether a fit's Jacobian is kept sparse; and the test of a small problem's `jac_sparsity`.

A pattern is tested before it is believed, as a wrong one gives a wrong answer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, to_host
from .._arrays.pattern import Pattern, entries_of, is_sparse
from .._batch.rows import Rows
from .._calls import differences
from .._calls.derivatives import Differentiable
from .._calls.sparsity import Sparsity
from .._calls.warning import warn
from .._certify.noise import generic_pattern
from .layout import Layout
from .setup import shape_of

_STEP = 0.01  # of x's scale: long, so that noise in the function is not taken for a dependence
_NEGLIGIBLE = 1e-4  # of the largest change in a residual
_MOST_PROBLEMS = 4  # that are tested, spread over the batch
# A dense Jacobian serves as many variables as a kernel takes; or if it has more than so many
# entries, as many as cost little more for each residual than the residual itself.
_MOST_DENSE, _MOST_ENTRIES, _FEW = 256, 2**24, 64
# Copies that a dense fit was measured to hold at once: of a Jacobian that is given, of one from
# differences, and of its factor.
_GIVEN, _DIFFERENCED, _FACTORS = 3, 10, 4


def is_large(points: int, n: int) -> bool:
    """Tell whether a Jacobian of this shape is kept sparse, if it is known to be so."""
    return n > _MOST_DENSE or (n > _FEW and points * n > _MOST_ENTRIES)


def large_pattern(given: Any, n: int, *, in_parts: bool) -> Pattern | None:
    """Return the pattern of `jac_sparsity`, if it is that of a large Jacobian."""
    shape = shape_of(given)
    if len(shape) != 2 or shape[1] != n or not is_large(*shape):
        return None
    pattern = Pattern.of(given if is_sparse(given) else _marks(given))
    if in_parts:
        return Pattern(np.r_[pattern.places, pattern.places + shape[0] * n], (2 * shape[0], n))
    return pattern


def with_ties(pattern: Pattern, layout: Layout) -> Pattern | None:
    """Give a tie's arguments the rows of the tied parameter, unless that would fill the matrix."""
    n, most = pattern.shape[1], _FEW * pattern.size
    for name, _, arguments in reversed(layout.ties):
        rows = np.unique(pattern.rows[layout.marks("fixed", [name])[pattern.columns]])
        (columns,) = np.nonzero(layout.marks("fixed", arguments))
        if pattern.size + len(rows) * len(columns) > most:
            return None
        pattern = Pattern(np.append(pattern.places, rows[:, None] * n + columns), pattern.shape)
    return pattern


def pattern_of_jac(jac: Callable[..., Any], is_second: bool, rows: Rows) -> Pattern | None:
    """Call `jac` beside one problem's start, and return its pattern if it is sparse."""
    xp, batch = rows.xp, rows.batch
    data = [xp.unwrap(rows.of(values)[0, ...]) for values in batch.data]
    # At the start itself an entry may vanish, and a sparse matrix then seldom lists it.
    matrix = jac(xp.own(_moved(rows, rows.scales.start)[0, ...]), *data, *batch.args)
    matrix = matrix[-1] if is_second and isinstance(matrix, tuple | list) else matrix
    if not is_sparse(matrix) or matrix.dtype.kind == "c" or matrix.shape[1:] != (batch.n,):
        return None
    return Pattern(entries_of(matrix)[0], (int(matrix.shape[0]), batch.n))


def check_dense_fits(function: Differentiable, first: Array) -> None:
    """Refuse a dense Jacobian that cannot fit in memory, before any is allocated."""
    if function.count() is None:  # only a call shows how many residuals there are
        rows = Rows(function.batch.quiet(), first)
        function.values(rows, rows.scales.start)
    xp, points, n = function.batch.xp, function.count() or 0, function.batch.n
    copies = _DIFFERENCED if function.differenced else _GIVEN
    needed = (copies * points + _FACTORS * n) * n * xp.itemsize
    if needed > _MOST_ENTRIES and needed > xp.memory():
        raise TooLargeError(
            f"a dense Jacobian of {points:,} residuals by {n:,} variables needs "
            f"{needed / 1e9:,.1f} GB, but only {xp.memory() / 1e9:,.1f} GB is available; minimize, "
            "on the sum of squares, with method='lbfgs' needs memory proportional to n, and so "
            "does least_squares, if jac_sparsity or a sparse jac shows where the Jacobian is zero"
        )


class TooLargeError(MemoryError, ValueError):
    """A fit that could only end by running out of memory."""


def _marks(given: Any) -> np.ndarray:
    given = given.toarray() if hasattr(given, "toarray") else given
    return np.atleast_2d(to_host(given) if hasattr(given, "dtype") else np.asarray(given)) != 0


def tested_sparsity(
    function: Differentiable, given: Any, selected: Array, *, in_parts: bool
) -> Sparsity | None:
    """Return the pattern if it is right. Residuals `in_parts` are real parts, then imaginary."""
    batch, xp = function.batch, function.batch.xp
    index = xp.arange(0, batch.size) if selected is None else selected
    if function.scheme == "given" or not index.shape[0]:
        return None
    rows = Rows(batch.quiet(), index[:: -(-index.shape[0] // _MOST_PROBLEMS)])
    with np.errstate(all="ignore"):
        # At the start itself a dependence may vanish, as when a height is zero.
        x = _moved(rows, rows.scales.start)
        centre = function.values(rows, x)
        expected = (centre.shape[1] // (1 + in_parts), batch.n)
        if (shape := (1, 1, *shape_of(given))[-max(2, len(shape_of(given))) :]) != expected:
            ignore(f"has shape {shape}, but the Jacobian has {expected}")
            return None
        marks = _marks(given)
        sparsity = Sparsity.of(xp, np.tile(marks.T, 1 + in_parts))
        wrong = _unmarked(function, sparsity, rows, x, centre)
    if bool(xp.any(wrong)):
        first = int(xp.argmax(xp.integers(wrong))) % len(marks)
        ignore(f"lacks a variable on which residual {first} depends")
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


def ignore(reason: str) -> None:
    warn(f"jac_sparsity {reason}, so it was not used")
