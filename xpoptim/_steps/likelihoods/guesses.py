"""A start for a likelihood, from what the sample suggests: its places, spread and covariates."""

import math

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._objectives.fitting.curves import Curves
from ..._solve.answers import Answers
from ..._solve.solver import Solver, Trials
from ..errors.covariance import hessians_of
from ..errors.hessians import Differenced
from ..quiet import quietly
from ..search.rounds import failures, searched_entries
from .errors import with_errors, with_those_no_worse

# These three are empirical: more of each finds more maxima, for more evaluations.
_TRIES = 3  # searches, each with other draws
_DRAWS, _SWEEPS = 48, 2  # random choices of a kind for each parameter; passes that improve the best
# For slopes, shapes and shares, of which a sample says nothing.
_PLAIN = (0.0, 1.0, 0.1, -0.1, 0.5, 4.0)
_QUANTILES = 5  # places within the sample, at each of which a narrow component may be tried
_NARROW = 0.2  # of the spread: the width of such a component
_GAIN = 0.5  # of the log-likelihood, as over one standard error; less is no reason to move


def with_search(solver: Solver, answers: Answers) -> Answers:
    """Solve again, from guesses, the samples that have failed from the usual start."""
    xp, searched, quiet = solver.xp, searched_entries(solver.problem), solver.quiet()
    if searched is None or xp.none_marked(failures(solver, answers)):
        return answers
    function = hessians_of(solver)
    with quietly():
        for seed in range(_TRIES):
            (index,) = xp.nonzero(failures(solver, answers))
            if not index.shape[0]:
                break
            trials = _trials(solver, function, index, seed)
            answers = with_those_no_worse(quiet, answers, trials)
    return answers


def with_parts_revived(solver: Solver, answers: Answers) -> Answers:
    """Search where a maximum has left a parameter undetermined or on a bound.

    A component whose share has gone to zero has no slope that could bring it back. Only a success
    replaces the answer, as a mixture's likelihood also rises for ever around any one point.
    """
    xp, searched = solver.xp, searched_entries(solver.problem)
    if searched is None or not searched.any():
        return answers
    on_a_bound = _on_a_bound(solver, answers.x)
    wanted = xp.any(on_a_bound | ~xp.isfinite(answers.stderr), axis=-1)
    if xp.none_marked(wanted := wanted & (answers.success | answers.has(Status.UNBOUNDED))):
        return answers
    quiet, function, (index,) = solver.quiet(), hessians_of(solver), xp.nonzero(wanted)
    with quietly():
        for seed in range(_TRIES):
            # A share that is free finds a weak component; one held off its bound, an equal one.
            trials = _trials(solver, function, index, seed, on_a_bound & xp.convert([seed > 0]))
            if not trials.index.shape[0]:
                continue
            tried = quiet.solve(trials, tolerated=(Exception,))
            bar = xp.take(answers.cost, trials.index) - _GAIN
            is_better = tried.success & (tried.cost < bar)
            answers = answers.put(xp, trials.index, tried, xp.zeros_like(is_better))  # the counts
            if xp.none_marked(is_better):
                continue
            (rows,) = xp.nonzero(is_better)
            trials, tried = xp.take_rows(trials, rows), tried.take(xp, rows)
            tried = tried._replace(nfev=0 * tried.nfev, njev=0 * tried.njev)
            tried = with_errors(quiet.taken(trials), tried)
            answers = answers.put(xp, trials.index, tried, tried.success)
    return answers


def _on_a_bound(solver: Solver, x: Array) -> Array:
    if solver.batch.box is None:
        return x < x
    low, high = solver.batch.limits(solver.xp.arange(0, solver.batch.size))
    return (low < high) & ((x <= low) | (x >= high))


def _trials(
    solver: Solver, function: Differenced, index: Array, seed: int, kept: Array = None
) -> Trials:
    """Guess a start for each of these samples, and leave out those that have no finite one."""
    xp, searched = solver.xp, searched_entries(solver.problem)
    assert searched is not None
    held, curves = (~searched).tolist(), solver.posed.curves
    guessed = [
        (rows.index, *_guessed(function, _kinds(curves, rows, seed), rows, held, seed, kept))
        for rows in function.tiles(index)
    ]
    index, start, value = xp.join_rows(guessed)
    return xp.take_rows(Trials(index, start), xp.nonzero(xp.isfinite(value))[0])


def _guessed(
    function: Differenced, kinds: Array, rows: Rows, held: list[bool], seed: int, kept: Array
) -> tuple[Array, Array]:
    """Return the best of random choices of a kind for each parameter, improved one at a time.

    Given `kept`, (samples, n), those entries keep their starts, and no guess lies on a bound.
    """
    xp, n, box = rows.xp, len(held), None if kept is None else rows.region.box
    best, stays = (rows.scales.start, xp.full((rows.k,), math.inf)), xp.convert(held)
    stays = stays if kept is None else stays | xp.take(kept, rows.index, axis=0)

    def tried(x: Array) -> tuple[Array, Array]:
        marks = stays if box is None else stays | (x <= box[0]) | (x >= box[1])
        x = rows.region.inside(xp.where(marks, rows.scales.start, x))
        value = function.values(rows, x, xp.all(xp.isfinite(x), axis=-1))
        return xp.choose((value < best[1]) & xp.isfinite(value), (x, value), best)

    for choice in np.random.default_rng(seed).integers(kinds.shape[1], size=(_DRAWS, n)):
        best = tried(xp.take(kinds, xp.convert(choice), axis=1))
    for j in [j for j in range(n) if not held[j]] * (_SWEEPS - seed % _SWEEPS):
        for kind in xp.unstack(kinds, axis=1):
            best = tried(xp.where(xp.arange(0, n) == j, kind[:, None], best[0]))
    return best


def _kinds(curves: Curves, rows: Rows, seed: int) -> Array:
    """Return the values to try, (k, kinds). A dropped point holds a copy of one that is not."""
    xp = rows.xp
    y, *covariates = (
        xp.real_numbers(xp.reshape(rows.of(array), (rows.k, -1)))
        for name, array in curves.arrays.items()
        if name != "mask"
    )
    mean, spread, y = xp.mean(y, axis=1), xp.std(y, axis=1), xp.sort(y, axis=1)
    kinds = [mean, mean - spread, mean + spread, y[:, 0] - spread, y[:, -1] + spread]
    shares = (np.arange(_QUANTILES) + (seed + 0.5) / _TRIES) / _QUANTILES  # others in each try
    kinds += [y[:, int(share * y.shape[1])] for share in shares]
    kinds += [spread, _NARROW * spread, spread * spread, 1 / xp.abs(mean)]
    kinds += [xp.log(xp.abs(mean)), xp.log(spread)]
    for covariate in covariates:  # slopes that move the sample by its spread, or a link by one
        size = xp.sqrt(xp.mean(covariate * covariate, axis=1))
        kinds += [spread / size, 1 / size, -1 / size]
    return xp.stack([*kinds, *(xp.full((rows.k,), number) for number in _PLAIN)], axis=1)
