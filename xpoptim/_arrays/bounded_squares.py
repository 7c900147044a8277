"""Stacks of linear least-squares problems with bounds, by an active-set method.

Stark and Parker, "Bounded-variable least-squares: an algorithm and applications", 1995; which with
bounds of zero is that of Lawson and Hanson, "Solving least squares problems", 1974.

Each free variable has a slot. Their columns F are kept as an orthonormal basis Q, and moves W with
F W' = Q'. Freeing a variable and holding one are the same update of rank one, so each problem takes
the same arithmetic whatever its active set. No normal equations are formed, and an answer stands
only if its residual, worked out afresh, leaves nothing to do.
"""

import math
from typing import NamedTuple

from .backend import Array, Backend
from .precision import HALF_PRECISION, EpsPower
from .quadratic import first_largest

# The rounding of a sum, relative to its terms: the least that is taken for a slope; and the most
# that may be left of a column which depends on others, or of the residual along the free columns.
_LEAST_ROUNDING, _MOST_ROUNDING = EpsPower(1, 2), EpsPower(1, 64)
# The slope along a free column, over the misfit, beyond which the basis is built anew. Empirical.
_STALE = EpsPower(0.75)


class BoundedSquares(NamedTuple):
    """Minimise |A x - b|, with lower <= x <= upper. An array with one row serves every problem."""

    columns: Array  # A', (k, n, m)
    lengths: Array  # of those
    b: Array
    size: Array  # of what b was made of, whose rounding it has
    lower: Array
    upper: Array
    inverse: Array = None  # of square `columns`, if every variable is to be free at the start


class _Variables(NamedTuple):
    """What a slot knows of its variable."""

    place: Array  # in x, or -1 if the slot is empty
    value: Array
    lower: Array
    upper: Array
    length: Array  # of its column


class Progress(NamedTuple):
    x: Array  # in which the free variables lag behind their slots, until the answer is checked
    residual: Array  # b - A x
    slots: _Variables  # each (k, slots)
    vectors: Array  # Q, (k, slots, m), with zeros for an empty slot
    moves: Array  # W, (k, slots, slots)
    is_free: Array
    is_barred: Array  # it could not be freed, and is not tried until another has been
    entering: Array  # the place of the variable to free, or -1
    leaving: Array  # or a mark on the slot to empty
    going: Array
    is_unchecked: Array
    lacks_room: Array  # it has stopped for want of a slot
    renewed_at: Array  # the misfit when the basis was last built anew
    is_doubtful: Array  # that did not help, and slopes are left
    pivots: Array


def solve(xp: Backend, problem: BoundedSquares, slots: int, most_pivots: Array) -> Progress:
    """Pivot from the point nearest zero, with room for so many free variables.

    A problem that is left `going` has used up its pivots.
    """
    (_, n, m), k = problem.columns.shape, problem.b.shape[0]
    none, zeros, no = xp.full((k, n), False, xp.bool), xp.zeros((k, slots)), xp.flags(k, False)

    def has_pivots(progress: Progress) -> Array:
        return progress.going & (progress.pivots < most_pivots)

    def pivot(_: Array, last: Progress) -> Progress:
        return _stepped(xp, problem, _exchanged(xp, problem, last, has_pivots(last)))

    def attempt(_: Array, last: Progress) -> Progress:
        checked = _checked(xp, problem, last)
        checked = checked._replace(is_unchecked=has_pivots(checked))
        return xp.repeat_step(most_pivots, pivot, checked, has_pivots)

    first = Progress(
        x=xp.clamp(xp.zeros((k, n)), problem.lower, problem.upper),
        residual=xp.zeros((k, m)),
        slots=_Variables(zeros - 1, zeros, zeros, zeros, zeros),
        vectors=xp.zeros((k, slots, m)),
        moves=xp.zeros((k, slots, slots)),
        is_free=none,
        is_barred=none,
        entering=xp.full((k,), -1.0),
        leaving=zeros > 0,
        going=no,
        is_unchecked=~no,
        lacks_room=no,
        renewed_at=xp.full((k,), math.inf),
        is_doubtful=no,
        pivots=xp.counters(k),
    )
    if problem.inverse is not None:
        about = (
            xp.real_numbers(xp.arange(0, n)),
            first.x,
            problem.lower,
            problem.upper,
            problem.lengths,
        )
        first = first._replace(
            slots=_Variables(*(zeros + array for array in about)),
            vectors=first.vectors + xp.eye(n),
            moves=first.moves + problem.inverse,
            is_free=~none,
        )
    return xp.repeat_step(most_pivots + 1, attempt, first, lambda progress: progress.is_unchecked)


def _is_at(xp: Backend, place: Array, n: int) -> Array:
    return place[..., None] == xp.real_numbers(xp.arange(0, n))


def _checked(xp: Backend, problem: BoundedSquares, last: Progress) -> Progress:
    """Bring x and its residual up to date, and go on if they show anything left to do."""
    slots, n = last.slots, last.x.shape[1]
    values = xp.sum(xp.where(_is_at(xp, slots.place, n), slots.value[..., None], 0.0), axis=1)
    x = xp.stored(xp.where(last.is_free, values, last.x))
    residual = xp.stored(problem.b - xp.vecmat(x, problem.columns))
    removable = xp.matvec(last.vectors, residual)
    terms = problem.size + xp.dot(xp.abs(x), problem.lengths)
    rest, last = xp.stored(residual - xp.vecmat(removable, last.vectors)), last._replace(x=x)
    misfit, slopes = xp.norm(residual), _slopes(xp, problem, last, rest)
    is_off = (xp.norm(removable) > _MOST_ROUNDING(xp) * terms) | xp.any(last.leaving, axis=-1)
    is_inexact = xp.norm(rest) > _LEAST_ROUNDING(xp) * terms
    entering = xp.where(is_inexact & ~is_off, _steepest(xp, last, slopes, misfit), -1.0)

    # Dropping one of some nearly dependent columns may leave a basis that misses the others. That
    # shows in slopes which should be zero, and the basis is then built anew from where x is.
    miss = xp.max(xp.where(last.is_free | last.is_barred, slopes, 0.0), axis=-1) / misfit
    is_stale = is_inexact & (miss > _STALE(xp)) & ~last.lacks_room
    renews = is_stale & (misfit < last.renewed_at - _MOST_ROUNDING(xp) * terms)
    going, is_new = (renews | is_off | (entering >= 0)) & ~last.lacks_room, renews[:, None]
    return last._replace(
        residual=residual,
        slots=slots._replace(place=xp.where(is_new, -1.0, slots.place)),
        vectors=xp.stored(xp.where(is_new[..., None], 0.0, last.vectors)),
        moves=xp.stored(xp.where(is_new[..., None], 0.0, last.moves)),
        is_free=last.is_free & ~is_new,
        is_barred=last.is_barred & ~is_new,
        entering=xp.where(renews, -1.0, entering),
        leaving=last.leaving & ~is_new,
        going=going,
        renewed_at=xp.where(renews, misfit, last.renewed_at),
        is_doubtful=is_stale & (miss > HALF_PRECISION(xp)),
    )


def _slopes(xp: Backend, problem: BoundedSquares, at: Progress, rest: Array) -> Array:
    """Return the size of each variable's slope, for a column of unit length, if it may follow that.

    `rest` is the residual less its part along the basis. Even the rounding of that part would hide
    the slope of a column which is nearly in the basis.
    """
    pulls = xp.stored(xp.matvec(problem.columns, rest))
    is_open = ((pulls > 0) & (at.x < problem.upper)) | ((pulls < 0) & (at.x > problem.lower))
    return xp.stored(xp.where(is_open, xp.abs(pulls) / problem.lengths, 0.0))


def _steepest(xp: Backend, at: Progress, slopes: Array, misfit: Array) -> Array:
    """Return the place of the held variable with the steepest way down, or -1 if none has one."""
    n, slopes = at.x.shape[1], xp.where(at.is_free | at.is_barred, 0.0, slopes)
    steepest = xp.max(slopes, axis=-1)
    places = xp.where(slopes >= steepest[:, None], xp.real_numbers(xp.arange(0, n)), float(n - 1))
    return xp.where(steepest > _LEAST_ROUNDING(xp) * misfit, xp.min(places, axis=-1), -1.0)


class _Update(NamedTuple):
    """Q gains weights vector', and W gains weights move'."""

    weights: Array
    vector: Array
    move: Array


def _reflection(xp: Backend, last: Progress, emptied: Array) -> _Update:
    """Reflect the basis, so that only the emptied slot's vector has any move of its variable."""
    shares = xp.matvec(last.moves, xp.real_numbers(emptied))
    length = xp.norm(shares)[:, None]
    mirror = xp.stored(shares + xp.where(emptied, xp.where(shares < 0, -length, length), 0.0))
    weights = xp.where(emptied, 0.0, mirror * (-2 / xp.dot(mirror, mirror))[:, None])
    move = xp.where(emptied, 0.0, xp.vecmat(mirror, last.moves))
    return _Update(weights, xp.vecmat(mirror, last.vectors), move)


def _extension(xp: Backend, problem: BoundedSquares, last: Progress, slot: Array) -> _Update:
    """Orthogonalise the entering column, twice. It gets no weight if the others explain it."""
    vector = column = xp.stored(xp.row_at(problem.columns, xp.maximum(last.entering, 0.0)))
    total = 0.0
    for _ in range(2):
        along = xp.matvec(last.vectors, vector)
        vector, total = xp.stored(vector - xp.vecmat(along, last.vectors)), total + along
    move, pivot = xp.stored(-xp.vecmat(total, last.moves)), xp.norm(vector)
    is_new = pivot > _MOST_ROUNDING(xp) * (
        xp.norm(column) + xp.dot(xp.abs(move), last.slots.length)
    )
    return _Update(
        xp.where(slot & is_new[:, None], 1 / pivot[:, None], 0.0),
        vector,
        move + xp.real_numbers(slot),
    )


def _exchanged(xp: Backend, problem: BoundedSquares, last: Progress, going: Array) -> Progress:
    """Free the entering variable, or hold the leaving one."""
    slots, n = last.slots, last.x.shape[1]
    adds, emptied, is_empty = (
        going & (last.entering >= 0),
        last.leaving & going[:, None],
        slots.place < 0,
    )
    slot, has_room = (
        xp.stored(first_largest(xp, xp.real_numbers(is_empty))),
        xp.any(is_empty, axis=-1),
    )
    update = _Update(*(xp.zeros(a.shape) for a in (slots.value, last.residual, slots.value)))
    update = xp.unless_none(
        xp.any(emptied, axis=-1), lambda: _reflection(xp, last, emptied), update
    )
    weights, vector, move = xp.unless_none(
        adds, lambda: _extension(xp, problem, last, slot), update
    )
    is_new = adds & xp.any(weights > 0, axis=-1)
    joins, lacks_room = (is_new & has_room)[:, None], is_new & ~has_room

    is_entering, kept = _is_at(xp, last.entering, n), xp.stored(xp.real_numbers(~emptied))
    about = (last.x, problem.lower, problem.upper, problem.lengths)
    new = _Variables(
        last.entering, *(xp.sum(xp.where(is_entering, a, 0.0), axis=-1) for a in about)
    )
    gone, value = (xp.dot(1 - kept, a) for a in (slots.place + 1, slots.value))
    is_gone, slots = (
        _is_at(xp, gone - 1, n),
        slots._replace(place=xp.where(emptied, -1.0, slots.place)),
    )
    return last._replace(
        x=xp.stored(xp.where(is_gone, value[:, None], last.x)),
        slots=_Variables(
            *(
                xp.stored(xp.where(slot & joins, a[:, None], b))
                for a, b in zip(new, slots, strict=True)
            )
        ),
        vectors=xp.stored(kept[..., None] * last.vectors + xp.outer(weights, vector)),
        moves=xp.stored(xp.outer(kept, kept) * last.moves + xp.outer(weights, move)),
        is_free=xp.stored((last.is_free | (is_entering & joins)) & ~is_gone),
        going=going & ~lacks_room,
        lacks_room=last.lacks_room | lacks_room,
        pivots=last.pivots + xp.integers(going),
    )


def _stepped(xp: Backend, problem: BoundedSquares, last: Progress) -> Progress:
    """Move the free variables toward their minimum, and choose one to hold or to free."""
    slots, going = last.slots, last.going[:, None]
    removable = xp.stored(xp.where(going, xp.matvec(last.vectors, last.residual), 0.0))
    step = xp.stored(xp.vecmat(removable, last.moves))
    ahead = xp.where(step > 0, slots.upper, slots.lower)
    shares = xp.stored(xp.where(step != 0, (ahead - slots.value) / step, math.inf))
    share = xp.minimum(xp.min(shares, axis=-1, keepdims=True), 1.0)
    # Of several that cannot move at all, the one that would go furthest is held.
    urgency = xp.where(shares > 0, -shares, xp.abs(step) * slots.length)
    leaving = xp.stored(first_largest(xp, urgency) & (share < 1))
    value = xp.where(leaving, ahead, xp.clamp(slots.value + share * step, slots.lower, slots.upper))
    change = xp.stored(xp.vecmat(removable, last.vectors))

    # Only rounding makes a variable leave as soon as it has entered.
    tried = xp.where(last.going, last.entering, -1.0)
    stays = xp.any((slots.place == tried[:, None]) & ~leaving, axis=-1) & (tried >= 0)
    is_barred = xp.stored((last.is_barred | _is_at(xp, tried, last.x.shape[1])) & ~stays[:, None])
    last, residual = last._replace(is_barred=is_barred), last.residual
    is_blocked, rest = share[:, 0] < 1, xp.stored(last.residual - change)
    entering = xp.unless_none(
        last.going & ~is_blocked & (xp.norm(rest) > _LEAST_ROUNDING(xp) * problem.size),
        lambda: _steepest(xp, last, _slopes(xp, problem, last, rest), xp.norm(residual)),
        xp.full(tried.shape, -1.0),
    )
    return last._replace(
        residual=xp.stored(last.residual - share * change),
        slots=slots._replace(value=xp.stored(value)),
        entering=entering,
        leaving=xp.where(going, leaving, last.leaving),
        going=last.going & (is_blocked | (entering >= 0)),
    )
