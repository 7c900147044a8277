"""A start for a likelihood, from what the sample suggests: its centre, its spread and its ends."""

import math

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._objectives.fitting.curves import Curves
from ..errors.hessians import Differenced

_DRAWS, _SWEEPS = 48, 2
_PLAIN = (1.0, 0.1, -0.1, 0.5, 4.0)


def guessed(
    function: Differenced, curves: Curves, index: Array, held: list[bool], seed: int
) -> tuple[Array, Array]:
    """For each of these samples, a start and its value. `held` parameters keep theirs."""
    step, k = 16 * function.batch.call_rows, index.shape[0]
    tiles = (Rows(function.batch, index[i : min(i + step, k)]) for i in range(0, k, step))
    return function.batch.xp.join_rows(
        [_guessed(function, curves, rows, held, seed) for rows in tiles]
    )


def _guessed(
    function: Differenced, curves: Curves, rows: Rows, held: list[bool], seed: int
) -> tuple[Array, Array]:
    """The best of some random choices of a kind for each parameter, improved one at a time."""
    xp, kinds, n = rows.xp, _kinds(curves, rows), len(held)
    best = rows.scales.start, xp.full((rows.k,), math.inf)

    def tried(x: Array) -> tuple[Array, Array]:
        x = rows.region.inside(xp.where(xp.convert(held), rows.scales.start, x))
        value = function.values(rows, x, xp.all(xp.isfinite(x), axis=-1))
        return xp.choose((value < best[1]) & xp.isfinite(value), (x, value), best)

    for choice in np.random.default_rng(seed).integers(kinds.shape[1], size=(_DRAWS, n)):
        best = tried(xp.take(kinds, xp.convert(choice), axis=1))
    for j in [j for j in range(n) if not held[j]] * (_SWEEPS - seed % _SWEEPS):
        for kind in xp.unstack(kinds, axis=1):
            best = tried(xp.where(xp.arange(0, n) == j, kind[:, None], best[0]))
    return best


def _kinds(curves: Curves, rows: Rows) -> Array:
    """(k, kinds). A dropped point holds a copy of one that is not."""
    xp = rows.xp
    y = xp.real_numbers(xp.reshape(rows.of(curves.arrays["y"]), (rows.k, -1)))
    mean, spread = xp.mean(y, axis=1), xp.std(y, axis=1)
    places = (
        mean,
        mean - spread,
        mean + spread,
        xp.min(y, axis=1) - spread,
        xp.max(y, axis=1) + spread,
    )
    sizes = spread, spread * spread, 1 / xp.abs(mean), xp.log(xp.abs(mean)), xp.log(spread)
    return xp.stack([*places, *sizes, *(xp.full((rows.k,), own) for own in _PLAIN)], axis=1)
