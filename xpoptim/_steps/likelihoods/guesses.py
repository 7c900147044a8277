"""A start for a likelihood, from what the sample suggests: its centre, its spread and its ends."""

import math

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._objectives.fitting.curves import Curves
from ..._solve.answers import Answers
from ..._solve.solver import Solver, Trials
from ..errors.covariance import hessians_of
from ..errors.hessians import Differenced
from ..quiet import quietly
from ..search.rounds import failures, searched_entries
from .errors import with_those_no_worse

_TRIES = 3  # searches, each with other draws
_DRAWS, _SWEEPS = 48, 2  # random choices of a kind for each parameter; passes that improve the best
_PLAIN = (1.0, 0.1, -0.1, 0.5, 4.0)  # for shapes, shares and slopes, of which a sample says nothing


def with_search(solver: Solver, answers: Answers) -> Answers:
    """Solve again, from guesses, the samples that have failed from the usual start."""
    xp, searched, quiet = solver.xp, searched_entries(solver.problem), solver.quiet()
    if searched is None or xp.none_marked(failures(solver, answers)):
        return answers
    function, curves, held = hessians_of(solver), solver.posed.curves, (~searched).tolist()
    with quietly():
        for seed in range(_TRIES):
            tiles = list(function.tiles(xp.nonzero(failures(solver, answers))[0]))
            if not tiles:
                break
            guessed = [
                (rows.index, *_guessed(function, curves, rows, held, seed)) for rows in tiles
            ]
            index, start, value = xp.join_rows(guessed)
            trials = xp.take_rows(Trials(index, start), xp.nonzero(xp.isfinite(value))[0])
            answers = with_those_no_worse(quiet, answers, trials)
    return answers


def _guessed(
    function: Differenced, curves: Curves, rows: Rows, held: list[bool], seed: int
) -> tuple[Array, Array]:
    """Return the best of random choices of a kind for each parameter, improved one at a time."""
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
    """Return the values to try, (k, kinds). A dropped point holds a copy of one that is not."""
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
    return xp.stack([*places, *sizes, *(xp.full((rows.k,), number) for number in _PLAIN)], axis=1)
