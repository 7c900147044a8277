"""How far each curve's search has come, and whether it should begin, go on or end."""

from typing import NamedTuple

from ..._arrays import Array, Backend, map_arrays, one_pass
from ..._engine.status import Status
from ..._solve.answers import Answers, Standing
from .hints import LITTLE, Hints

_PATIENCE = 3  # rounds in a row that may gain nothing. Empirical: benchmarks/guessing.py.
# Shares of the variance. Two curves that each explain the first have a correlation of 0.8 at least,
# so a single shape hardly has a rival. A missed line of a tenth of the height leaves the second.
_MOST, _NEARLY_ALL = 0.9, 0.99
_SAME_FIT = 0.02  # variances; two successes may each be a tenth of an error from their minimum


class Progress(NamedTuple):
    """A row for each curve."""

    agreeing: Array  # independent starts that have reached the best fit
    fruitless: Array  # solves since it was found, in a round's two stages
    is_swapped: Array  # each of its parts has been challenged


@one_pass
def first_doubts(
    xp: Backend, fits: Answers, hints: Hints, failed: Array, insists: bool, takes_hints: bool
) -> tuple[Array, Array]:
    """Mark the first fits that call for a search, and those that seem to have run away on noise."""
    poor = hints.pattern | hints.blind | (hints.feature & takes_hints) | insists
    seems_empty = fits.has(Status.UNBOUNDED) & (fits.r_squared < LITTLE) & ~poor
    return failed | (poor & fits.success), seems_empty


@one_pass
def prospects(
    xp: Backend,
    fits: Answers,
    hints: Hints,
    failed: Array,
    progress: Progress,
    is_thorough: bool,
    has_parts: bool,
) -> tuple[Array, Array]:
    """Mark the curves that stay in this round, and those that are worth a further one."""
    explained, (agreeing, fruitless, is_swapped) = fits.r_squared, progress
    little = explained < LITTLE
    is_agreed = (agreeing > 1) & ~hints.dead & ~(failed & little)  # as on a plateau
    if not is_thorough:
        settled = is_agreed & (explained > _NEARLY_ALL)
    elif has_parts:
        settled = is_swapped & ((agreeing > 1) | (fruitless > 0)) & (explained > _MOST)
    else:
        settled = is_agreed & ((explained > _MOST) | ((agreeing > 2) & ~little))
    poor = hints.pattern | hints.feature | hints.blind | fits.has(Status.NONFINITE)
    # An agreed fit is challenged for one more round, and any other for a few.
    is_brief = is_agreed & ((explained > _MOST) | is_thorough)
    is_patient = (fruitless <= 2) | (~is_brief & (fruitless <= 2 * _PATIENCE))
    return (poor | (failed & ~little)) & ~settled, poor & is_patient


@one_pass
def progressed(
    xp: Backend,
    before: Progress,
    each: Standing,
    new: Standing,
    old: Standing,
    is_better: Array,
    counts: Array,
    dof: Array,
    least: float,
) -> Progress:
    """Take in the solves from some starts, (k, starts), of which `new` is the best.

    Only the starts that `counts` marks can agree. Costs within the share `least` always do.
    """
    is_elsewhere = is_better & ~_agree(xp, new, old, dof, least)
    best, dof = map_arrays(lambda a: a[:, None], (xp.choose(is_better, new, old), dof))
    agreeing = xp.sum(xp.integers(_agree(xp, each, best, dof, least) & counts), axis=1)
    agreeing = xp.where(is_elsewhere, agreeing, agreeing + before.agreeing)
    return Progress(
        xp.integers(xp.maximum(agreeing, 1)),
        before.fruitless * xp.integers(~is_elsewhere),
        before.is_swapped & ~is_elsewhere,
    )


def _agree(xp: Backend, first: Standing, second: Standing, dof: Array, least: float) -> Array:
    """Mark the answers at one minimum; or failures, as runaways, within one point's share."""
    share = 1 / xp.maximum(xp.real_numbers(dof), 1.0)
    share = xp.where(first.success | second.success, _SAME_FIT * share, share)
    return first.ties(xp, second, xp.maximum(share, least)) & xp.isfinite(first.cost)
