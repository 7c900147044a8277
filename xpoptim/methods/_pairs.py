"""A BFGS matrix held as its latest (s, y) pairs, in O(mn) memory.

This is the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices
and their use in limited memory methods": a product takes two passes over the pairs and no loop.
With each pair scaled to s'y = 1, and R the upper triangle of S'Y,

    u = R^-1 S'v,    q = gamma (v - Y u),    H v = q + S R^-T (u - Y'q).

R^-1 is kept rather than R. Dropping the oldest pair only deletes its row and column, so pairs can
sit in any slots, and an empty slot is a row and a column of zeros.
"""

from typing import NamedTuple

from .._arrays import Array, Backend


class Pairs(NamedTuple):
    s: Array  # (k, m, n)
    y: Array
    inverse: Array  # R^-1
    gamma: Array  # the first matrix is gamma I
    count: Array  # of pairs stored since it was last emptied


def floats(n: int, m: int) -> int:
    return m * (2 * n + m)


def empty(xp: Backend, k: int, n: int, m: int) -> Pairs:
    s, y = xp.zeros((k, m, n)), xp.zeros((k, m, n))
    return Pairs(s, y, xp.zeros((k, m, m)), xp.full((k,), 1.0), xp.counters(k))


def cleared(xp: Backend, pairs: Pairs, mask: Array) -> Pairs:
    if xp.surely_none(mask):
        return pairs
    inverse = pairs.inverse * xp.real_numbers(~mask)[:, None, None]
    return pairs._replace(inverse=inverse, count=pairs.count * xp.integers(~mask))


def stored(xp: Backend, pairs: Pairs, s: Array, y: Array, sy: Array, mask: Array) -> Pairs:
    """Add a pair in the marked rows, over the oldest if full. `pairs` may be overwritten."""
    if xp.surely_none(mask):
        return pairs
    m = pairs.s.shape[1]
    slot = pairs.count % m
    # Scaling s and y alike leaves the update as it is.
    unit = xp.where(mask, 1 / xp.sqrt(sy), 0.0)[:, None]
    y = y * unit
    all_s = xp.write_slot(pairs.s, slot, s * unit, mask)
    all_y = xp.write_slot(pairs.y, slot, y, mask)
    new = xp.real_numbers(xp.slots(slot, m))
    inverse = xp.write_slot(pairs.inverse, slot, xp.zeros(new.shape), mask)
    column = new - xp.matvec(inverse, xp.matvec(all_s, y) * (1 - new))
    inverse = xp.write_slot(inverse.mT, slot, column, mask).mT
    return Pairs(all_s, all_y, inverse, pairs.gamma, pairs.count + xp.integers(mask))


def times(xp: Backend, pairs: Pairs, v: Array, first: Array = None) -> Array:
    """Return H v. `first` is the diagonal of the first matrix, if that is not gamma I."""
    u = xp.matvec(pairs.inverse, xp.matvec(pairs.s, v))
    q = (pairs.gamma[:, None] if first is None else first) * (v - xp.vecmat(u, pairs.y))
    return q + xp.vecmat(xp.vecmat(u - xp.matvec(pairs.y, q), pairs.inverse), pairs.s)
