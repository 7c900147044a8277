"""Stacks of linear least-squares problems with bounds, by an active-set method.

Stark and Parker, "Bounded-variable least-squares: an algorithm and applications", 1995; which with
bounds of zero is that of Lawson and Hanson, "Solving least squares problems", 1974.

The free columns are kept as an orthonormal basis Q, and moves W with A W' = Q'. Freeing a variable
and holding one are the same update of rank one, so each problem takes the same arithmetic whatever
its active set. No normal equations are formed, and the residual is worked out afresh at each pivot,
so that the next one corrects its rounding.
"""

import math
from typing import NamedTuple

from .backend import Array, Backend
from .precision import EpsPower
from .quadratic import first_largest

# The rounding of a sum, relative to its terms: the least that is taken for a slope; and the most
# that may be left of a column which depends on others, or of the residual along the free columns.
_LEAST_ROUNDING, _MOST_ROUNDING = EpsPower(1, 2), EpsPower(1, 64)


class BoundedSquares(NamedTuple):
    """Minimise |A x - b|, with lower <= x <= upper. An array with one row serves every problem."""

    columns: Array  # A', (k, n, m)
    lengths: Array  # of those
    b: Array
    size: Array  # of what b was made of, whose rounding it has
    lower: Array
    upper: Array


class _Basis(NamedTuple):
    """Each slot has a row of Q and of W, which are zero unless it is in use."""

    vectors: Array  # (k, slots, m)
    moves: Array  # (k, slots, n)
    in_use: Array


class Progress(NamedTuple):
    x: Array
    residual: Array  # b - A x
    basis: _Basis
    free: Array
    barred: Array  # variables that could not be freed, until another has been
    entering: Array  # marks the variable to free, if any
    leaving: Array  # or the one to hold
    going: Array
    lacks_room: Array  # it has stopped for want of a slot
    pivots: Array


def solve(xp: Backend, problem: BoundedSquares, slots: int, most_pivots: Array) -> Progress:
    """Pivot from the point nearest zero, with room for so many free variables."""
    (_, n, m), k = problem.columns.shape, problem.b.shape[0]
    x, none = (
        xp.clamp(xp.zeros((k, n)), problem.lower, problem.upper),
        xp.full((k, n), False, xp.bool),
    )
    basis = _Basis(
        xp.zeros((k, slots, m)), xp.zeros((k, slots, n)), xp.full((k, slots), False, xp.bool)
    )
    no = xp.flags(k, False)
    first = Progress(x, None, basis, none, none, none, none, ~no, no, xp.counters(k))
    return xp.repeat_step(
        most_pivots,
        lambda _, last: _with_entering(
            xp, problem, _stepped(xp, problem, _exchanged(xp, problem, last))
        ),
        _with_entering(xp, problem, first),
        lambda progress: progress.going,
    )


def _exchanged(xp: Backend, problem: BoundedSquares, last: Progress) -> Progress:
    """Add the entering column to the basis, unless the others explain it; or drop the leaving one."""
    (vectors, moves, in_use), entering = last.basis, xp.real_numbers(last.entering)
    adds, drops = xp.any(last.entering, axis=-1), xp.any(last.leaving, axis=-1)
    # A reflection of the slots leaves only one of them with any move of the leaving variable.
    shares = xp.matvec(moves, xp.real_numbers(last.leaving))
    slot = xp.stored(
        first_largest(xp, xp.where(adds[:, None], xp.real_numbers(~in_use), xp.abs(shares)))
    )
    length = xp.norm(shares)[:, None]
    mirror = shares + xp.where(slot, xp.where(shares < 0, -length, length), 0.0)
    mirror = xp.stored(mirror * xp.ratio(math.sqrt(2), xp.norm(mirror))[:, None])
    # A column is orthogonalised twice.
    column = xp.vecmat(entering, problem.columns)
    along = xp.stored(xp.matvec(vectors, column) + mirror)
    vector = xp.stored(column - xp.vecmat(along, vectors))
    again = xp.stored(xp.where(adds[:, None], xp.matvec(vectors, vector), 0.0))
    vector = xp.stored(vector - xp.vecmat(again, vectors))
    move = xp.stored(entering - xp.vecmat(along + again, moves))

    pivot, has_room = xp.norm(vector), xp.any(~in_use, axis=-1)
    is_new = adds & (pivot > _MOST_ROUNDING(xp) * xp.dot(xp.abs(move), problem.lengths))
    joins = is_new & has_room
    filled, emptied = slot & joins[:, None], slot & drops[:, None]
    weights = xp.stored(xp.where(filled, 1 / pivot[:, None], xp.where(emptied, 0.0, mirror)))
    kept = xp.stored(xp.real_numbers(~emptied))[..., None]
    return last._replace(
        basis=_Basis(
            vectors=xp.stored(kept * vectors + xp.outer(weights, vector)),
            moves=xp.stored(kept * moves + xp.outer(weights, move)),
            in_use=(in_use | filled) & ~emptied,
        ),
        free=xp.stored((last.free | (last.entering & joins[:, None])) & ~last.leaving),
        going=last.going & (has_room | ~is_new),
        lacks_room=last.lacks_room | (is_new & ~has_room),
        pivots=last.pivots + xp.integers(last.going),
    )


def _stepped(xp: Backend, problem: BoundedSquares, last: Progress) -> Progress:
    """Move the free variables toward their minimum, until one of them meets a bound."""
    step = xp.vecmat(xp.matvec(last.basis.vectors, last.residual), last.basis.moves)
    step = xp.stored(xp.where(last.free & last.going[:, None], step, 0.0))
    ahead = xp.where(step > 0, problem.upper, problem.lower)
    shares = xp.stored(xp.where(step != 0, (ahead - last.x) / step, math.inf))
    share = xp.minimum(xp.min(shares, axis=-1, keepdims=True), 1.0)
    leaving = xp.stored(first_largest(xp, -shares) & (share < 1))
    x = xp.where(leaving, ahead, xp.clamp(last.x + share * step, problem.lower, problem.upper))
    # Only rounding makes a variable leave as soon as it has entered.
    refused = last.entering & (leaving | ~last.free)
    has_joined = xp.any(last.entering & ~refused, axis=-1, keepdims=True)
    return last._replace(
        x=xp.stored(x), leaving=leaving, barred=(last.barred | refused) & ~has_joined
    )


def _with_entering(xp: Backend, problem: BoundedSquares, last: Progress) -> Progress:
    """Choose the held variable with the steepest way down, once the free ones are at their best."""
    x, vectors = last.x, last.basis.vectors
    residual = xp.stored(problem.b - xp.vecmat(x, problem.columns))
    # Without its rounding along the basis, it shows the slope of a column that is nearly in that.
    removable = xp.matvec(vectors, residual)
    rest = xp.stored(residual - xp.vecmat(removable, vectors))
    pulls = xp.matvec(problem.columns, rest)
    is_open = ((pulls > 0) & (x < problem.upper)) | ((pulls < 0) & (x > problem.lower))
    is_open = is_open & ~(last.free | last.barred)
    pulls = xp.stored(xp.where(is_open, xp.abs(pulls) / problem.lengths, 0.0))
    terms, is_blocked = (
        problem.size + xp.dot(xp.abs(x), problem.lengths),
        xp.any(last.leaving, axis=-1),
    )
    enters = xp.max(pulls, axis=-1) > _LEAST_ROUNDING(xp) * xp.norm(residual)
    enters = enters & (xp.norm(rest) > _LEAST_ROUNDING(xp) * terms) & last.going & ~is_blocked
    going = enters | is_blocked | (xp.norm(removable) > _MOST_ROUNDING(xp) * terms)
    return last._replace(
        residual=residual,
        entering=first_largest(xp, pulls) & enters[:, None],
        going=last.going & going,
    )
