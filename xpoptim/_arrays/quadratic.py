"""Stacks of small quadratic programs, by a dual active-set method.

Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs", 1983. The active normals' pseudo-inverse is kept by Greville's rank-one updates, with a
row for every constraint, so each problem takes the same arithmetic whatever its active set.
"""

import math
from functools import partial
from typing import NamedTuple

from . import linalg
from .backend import Array, Backend
from .precision import HALF_PRECISION, EpsPower

_ROUNDING = EpsPower(1, 8)  # of a short sum of products with rows of unit length
# The most that a guess's inverse may enlarge rounding, which costs a quarter of the digits; and
# the times that rows are dropped from it. Empirical: each is a factorisation, and saves pivots.
_INDEPENDENT, _GUESSES = EpsPower(-0.25), 3
_PIVOTS_PER_ROW = 4  # a problem that needs more is cycling in its rounding


class QuadraticProgram(NamedTuple):
    """Minimise gradient' u + u'u / 2, with lower <= normals @ u <= upper.

    A row whose multiplier reaches its price is violated instead, at that cost for each unit. So
    there is an answer even if the rows conflict.
    """

    gradient: Array
    normals: Array  # (k, rows, n)
    lower: Array
    upper: Array
    prices: Array  # infinite for rows that must hold
    slack: Array  # a violation this small is only rounding
    guess: Array = None  # of the solution's `sides`


class Solution(NamedTuple):
    u: Array
    multipliers: Array  # u + gradient = normals' multipliers
    sides: Array  # 1 for a row that is active at its lower limit, -1 at its upper, and else 0
    duals: Array  # (k, rows, n): the shortest u that changes one active row by 1, and no other


class _Progress(NamedTuple):
    solution: Solution
    redundant: Array  # rows that the active ones imply
    shortfall: Array  # the change in each row's value that would satisfy it
    entering: Array  # marks the row to work on, if any


def solve(xp: Backend, program: QuadraticProgram) -> Solution:
    return xp.subroutine("quadratic program", partial(_solve, xp), program)


def first_largest(xp: Backend, values: Array) -> Array:
    """Return a mask of the first largest entry of each vector."""
    count = values.shape[-1]
    places = xp.real_numbers(xp.arange(0, count))
    ties = xp.where(values >= xp.max(values, axis=-1, keepdims=True), places, float(count))
    return places == xp.min(ties, axis=-1, keepdims=True)


def _solve(xp: Backend, given: QuadraticProgram) -> Solution:
    """Scale the rows to unit length, and pivot until none is violated."""
    lengths = xp.norm(given.normals)
    units = xp.where(lengths > 0, 1 / lengths, 1.0)
    program = QuadraticProgram(
        gradient=given.gradient,
        normals=given.normals * units[..., None],
        lower=given.lower * units,
        upper=given.upper * units,
        prices=given.prices / units,
        slack=given.slack * units,
    )
    zeros = xp.zeros(units.shape)
    free = Solution(-program.gradient, zeros, zeros, xp.zeros(program.normals.shape))
    if given.guess is not None and xp.guesses_active_rows(*given.normals.shape[1:]):
        free = _from_guess(xp, program, given.guess, free)
    u, multipliers, sides, duals = xp.repeat_step(
        _PIVOTS_PER_ROW * units.shape[1],
        lambda _, progress: _pivot(xp, program, progress),
        _with_entering(xp, program, free, zeros > 0),
        lambda progress: xp.any(progress.entering, axis=-1),
    ).solution
    # u may be a small difference of long steps, whose rounding would show in the active rows.
    misses = xp.where(sides > 0, program.lower, program.upper) - xp.matvec(program.normals, u)
    u = u + xp.vecmat(xp.where(sides != 0, misses, 0.0), duals)
    return Solution(u, multipliers * units, sides, duals * units[..., None])


def _from_guess(xp: Backend, program: QuadraticProgram, sides: Array, free: Solution) -> Solution:
    """Return the minimum on the guessed rows, less those that pull the wrong way; or `free`.

    The dual method may start from any such point, and then has a pivot only for each wrong guess.
    """
    products = program.normals @ program.normals.mT
    along, solved = xp.matvec(program.normals, program.gradient), xp.flags(sides.shape[0], False)
    for _ in range(_GUESSES):
        active = sides != 0
        both = active[:, :, None] & active[:, None, :]
        inverse = linalg.inverse(xp, xp.where(both, products, xp.eye(sides.shape[1])))
        is_sound = xp.largest(xp.diagonal(inverse)) < _INDEPENDENT(xp)
        inverse = xp.where(both, inverse, 0.0)
        gaps = xp.where(sides > 0, program.lower, program.upper) + along
        force = xp.matvec(inverse, xp.where(active, gaps, 0.0))
        is_wrong = (force * sides <= 0) & (program.lower != program.upper)
        is_wrong = active & (is_wrong | ~(xp.abs(force) < program.prices))
        u = xp.vecmat(force, program.normals) - program.gradient
        fits = is_sound & ~xp.any(is_wrong, axis=-1) & ~solved
        free = xp.choose(fits, Solution(u, force, sides, inverse @ program.normals), free)
        solved, sides = solved | fits, xp.where(is_wrong, 0.0, sides)
        if xp.none_marked(is_sound & ~solved):
            break
    return free


def _with_entering(
    xp: Backend, program: QuadraticProgram, at: Solution, redundant: Array
) -> _Progress:
    """Choose a row: one that is partly in, else an equality, else the most violated."""
    values, force = xp.matvec(program.normals, at.u), at.multipliers
    up, down = program.lower - values, program.upper - values
    violation = xp.maximum(up, 0.0) + xp.minimum(down, 0.0)
    shortfall = xp.where(force > 0, up, xp.where(force < 0, down, violation))
    rounding = _ROUNDING(xp) * (xp.largest(at.u) + xp.largest(program.gradient))
    priority = xp.abs(shortfall) - program.slack - rounding[:, None]
    spent = xp.abs(force) >= program.prices
    priority = xp.where((program.lower == program.upper) & (force == 0), xp.huge, priority)
    priority = xp.where((force != 0) & ~spent, math.inf, priority)
    waiting = (at.sides == 0) & ~redundant & ~(spent & (shortfall * force >= 0)) & (priority > 0)
    entering = waiting & first_largest(xp, xp.where(waiting, priority, 0.0))
    return _Progress(at, redundant, shortfall, entering)


def _pivot(xp: Backend, program: QuadraticProgram, last: _Progress) -> _Progress:
    """Raise the entering row's multiplier, until it is met or some multiplier reaches a limit."""
    (u, force, sides, duals), entering = last.solution, last.entering

    def of_entering(values: Array) -> Array:
        return xp.sum(xp.where(entering, values, 0.0), axis=-1)

    push = xp.where(last.shortfall < 0, -xp.real_numbers(entering), xp.real_numbers(entering))
    # The part of its normal that the active ones leave free, orthogonalised twice.
    rates, free = push, xp.vecmat(push, program.normals)
    for _ in range(2):
        shares = xp.matvec(duals, free)
        rates, free = rates - shares, free - xp.vecmat(shares, program.normals)
    square, gap = xp.dot(free, free), of_entering(xp.abs(last.shortfall))
    independent = square > xp.eps
    harmless = xp.dot(xp.abs(rates), program.slack) + HALF_PRECISION(xp) * xp.largest(u)
    implied = ~independent & (gap <= harmless) & (of_entering(force) == 0)

    # An inequality's multiplier keeps its sign, and none passes its price.
    side = xp.where(entering, xp.where(force != 0, force, push), sides)
    equal = program.lower == program.upper
    limit = xp.where(rates > 0, program.prices, -program.prices)
    limit = xp.where(equal | (rates * side > 0), limit, 0.0)
    to_limits = xp.where(xp.abs(rates) > _ROUNDING(xp), xp.abs((limit - force) / rates), math.inf)
    to_limit, to_row = xp.min(to_limits, axis=-1), xp.where(independent, gap / square, math.inf)
    length = xp.minimum(to_limit, to_row)
    moves = xp.any(entering, axis=-1) & ~implied & (length < math.inf)
    adds, length = moves & (to_row <= to_limit), xp.where(moves, length, 0.0)
    stopped = first_largest(xp, -to_limits) & (moves & ~adds)[:, None]
    leaving = stopped & (sides != 0)

    gone = xp.vecmat(xp.real_numbers(leaving), duals)
    added = rates / square[:, None], free
    dropped = -xp.ratio(xp.matvec(duals, gone), xp.dot(gone, gone)[:, None]), gone
    change = xp.outer(*xp.choose(adds, added, dropped))
    joined = xp.where(side > 0, 1.0, xp.full(side.shape, -1.0))
    sides = xp.where(entering & adds[:, None], joined, xp.where(leaving, 0.0, sides))
    following = Solution(
        u=u + xp.where(independent, length, 0.0)[:, None] * free,
        multipliers=xp.where(stopped, limit, force + length[:, None] * rates),
        sides=sides,
        duals=xp.where((sides != 0)[..., None], duals + change, 0.0),
    )
    redundant = last.redundant & ~xp.any(leaving, axis=-1, keepdims=True)
    return _with_entering(xp, program, following, redundant | (entering & ~moves[:, None]))
