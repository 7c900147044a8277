"""A BFGS matrix held as its latest (s, y) pairs, in O(mn) memory.

This is the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices
and their use in limited memory methods": a product takes two passes over the pairs and no loop.
With each pair scaled to s'y = 1, R the upper triangle of S'Y, and u = R^-1 S'v,

    H v = gamma (v - Y u) + S R^-T ((I + gamma Y'Y) u - gamma Y'v).

R^-1 is kept rather than R. Dropping the oldest pair only deletes its row and column, so pairs can
sit in any slots, and an empty slot is a row and a column of zeros.
"""

from typing import NamedTuple

from .._arrays import Array, Backend


class Pairs(NamedTuple):
    vectors: Array  # (k, 2m, n): s in the first m slots and y in the last
    inverse: Array  # R^-1
    gram: Array  # Y'Y
    gamma: Array  # the first matrix is gamma I
    count: Array  # of pairs stored since it was last emptied


def floats(n: int, m: int) -> int:
    return 2 * m * (n + m)


def empty(xp: Backend, k: int, n: int, m: int) -> Pairs:
    inverse, gram = xp.zeros((k, m, m)), xp.zeros((k, m, m))
    return Pairs(xp.zeros((k, 2 * m, n)), inverse, gram, xp.full((k,), 1.0), xp.counters(k))


def cleared(xp: Backend, pairs: Pairs, mask: Array) -> Pairs:
    if xp.surely_none(mask):
        return pairs
    inverse = pairs.inverse * xp.real_numbers(~mask)[:, None, None]
    return pairs._replace(inverse=inverse, count=pairs.count * xp.integers(~mask))


def stored(xp: Backend, pairs: Pairs, s: Array, y: Array, sy: Array, mask: Array) -> Pairs:
    """With a new pair in the marked rows, over the oldest if full. `pairs` may be overwritten."""
    if xp.surely_none(mask):
        return pairs
    m = pairs.gram.shape[1]
    slot = pairs.count % m
    # Scaling s and y alike leaves the update as it is.
    unit = xp.where(mask, 1 / xp.sqrt(sy), 0.0)[:, None]
    y = y * unit
    vectors = xp.write_slot(pairs.vectors, slot, s * unit, mask)
    vectors = xp.write_slot(vectors, slot + m, y, mask)
    products = xp.matvec(vectors, y)
    new = xp.real_numbers(xp.slots(slot, m))
    inverse = xp.write_slot(pairs.inverse, slot, xp.zeros(new.shape), mask)
    column = new - xp.matvec(inverse, products[:, :m] * (1 - new))
    inverse = xp.write_slot(inverse.mT, slot, column, mask).mT
    gram = xp.write_slot(pairs.gram, slot, products[:, m:], mask)
    gram = xp.write_slot(gram.mT, slot, products[:, m:], mask).mT
    return Pairs(vectors, inverse, gram, pairs.gamma, pairs.count + xp.integers(mask))


def times(xp: Backend, pairs: Pairs, v: Array) -> Array:
    """H v."""
    m, gamma = pairs.gram.shape[1], pairs.gamma[:, None]
    products = xp.matvec(pairs.vectors, v)
    u = xp.matvec(pairs.inverse, products[:, :m])
    p = xp.vecmat(u + gamma * (xp.matvec(pairs.gram, u) - products[:, m:]), pairs.inverse)
    return gamma * v + xp.vecmat(xp.concat([p, -gamma * u], axis=-1), pairs.vectors)
