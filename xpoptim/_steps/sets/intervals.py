"""Profiles in sets. Each point of one is a fit of a copy of the set."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, EpsPower, to_host
from ..._objectives.fitting.factors.dense import DenseFactor
from ..._problem.options import Options
from ..._solve.answers import Answers
from ..._solve.solver import Trials
from ..errors.intervals import thresholds
from ..errors.profiles import Minima, Profiles
from .joint import Joint, Summary
from .membership import Membership
from .segments import Segments, in_order, rows_at
from .settling import settle

# A member with less than this share of what is known of the shared parameters barely moves them.
# For its own profiles the others are replaced by their quadratic model, so the work stays linear.
_SLIGHT = 1 / 32
_MOST_MEMBERS = 2**18  # of the copies in one solve, which bounds the memory
_XTOL = 1e-6  # a profile needs only the cost, whose error is the square of this
_RIDGE = EpsPower(0.75)  # above the rounding of a set's Hessian less a member's


def with_sets_intervals(
    kind: type[Joint], membership: Membership, answers: Answers, level: float
) -> Answers:
    """Add the members' intervals. A set whose profile meets a lower minimum is STALLED."""
    xp, (k, n), count = membership.xp, answers.x.shape, membership.sharing.size
    ends, solved = xp.full((k, n, 2), math.nan), to_host(answers.success)
    if not solved.any():
        return answers._replace(intervals=ends)
    index, sizes = xp.convert(np.flatnonzero(solved)), membership.segments.count(solved)
    segments, first = Segments(xp, sizes[sizes > 0]), n - count
    x, cov, fits, members = xp.take_rows(
        (answers.x, answers.cov, answers.only("dof", "widening", "freedom"), membership.members()),
        index,
    )
    members = members._replace(start=x, typical=xp.where(x == 0, members.typical, xp.abs(x)))
    start = rows_at(xp, x, segments.firsts)[:, first:]
    joint = kind(membership, members, segments, start, keeps_all=True).begin(x)

    cost = rows_at(xp, joint.for_members(joint.summary.value), segments.owners)
    box = (
        xp.concat([side[:, :first], rows_at(xp, limit, segments.owners)], axis=1)
        for side, limit in zip(
            (members.lower, members.upper), joint.for_members(joint.limits()), strict=True
        )
    )
    rise, width = thresholds(xp, level, cost, None if membership.term.knows_noise else fits)
    profiles = Profiles(xp, _Copies(joint), Minima(x, cost, cov, rise, width, *box))
    is_first = xp.convert(np.isin(np.arange(len(segments.owners)), segments.firsts))
    followed = profiles.ends(is_first[:, None] | (xp.arange(0, n) < first))
    shared = rows_at(xp, followed, segments.firsts[segments.owners])[:, first:, :]
    ends = xp.put_rows(ends, index, xp.concat([followed[:, :first, :], shared], axis=1))

    is_beaten = np.zeros(k, bool)
    is_beaten[solved] = (segments.count(to_host(xp.isfinite(profiles.better[:, 0]))) > 0)[
        segments.owners
    ]
    answers = answers.stalled(xp, xp.convert(is_beaten))
    return answers._replace(intervals=xp.where(answers.success[:, None, None], ends, math.nan))


class _Copies:
    """It solves as `Solver.solve` does, for one member of each copy. The cost is its set's."""

    def __init__(self, joint: Joint) -> None:
        xp, owners, fits = joint.membership.xp, joint.segments.owners, joint.linked()
        self._xp, self._joint, self._count = xp, joint, joint.batch.n
        self._limits = joint.for_members(joint.limits())
        (whole, part), summary = (
            joint.products(fits),
            xp.take_rows(joint.for_members(joint.summary), xp.convert(owners)),
        )
        whole = rows_at(xp, whole, owners)
        squares = xp.diagonal(whole[..., :-1])
        seen = xp.concat([squares > 0, squares[:, :1] == squares[:, :1]], axis=1)
        ridge = _RIDGE(xp) * squares[..., None] * xp.eye(self._count + 1)[:-1, :]
        rest, whole = (
            DenseFactor(
                xp.algebra.cholesky_rows(
                    xp, xp.where(seen[:, :-1, None] & seen[:, None, :], a, 0.0) + ridge
                )
            )
            for a in (whole - part, whole)
        )
        left = xp.ratio(rest.pivots(xp), whole.pivots(xp))
        self._is_slight = to_host(xp.all((left * left > 1 - _SLIGHT) | (squares == 0), axis=-1))
        freedom = None if summary.freedom is None else summary.freedom - xp.real_numbers(fits.dof)
        self._others = Summary(summary.x, summary.value - fits.least, None, rest.matrix, freedom)

    def __call__(self, trials: Trials, **_: Any) -> Answers:
        xp, segments, index = self._xp, self._joint.segments, to_host(trials.index)
        assert trials.box is not None
        tip, (lower, upper) = slice(-self._count, None), trials.box
        low, high = (rows_at(xp, side, segments.owners[index]) for side in self._limits)
        pins_own = to_host(xp.all((lower[:, tip] < upper[:, tip]) | (low == high), axis=-1))
        is_alone, parts, order = pins_own & self._is_slight[index], [], []
        for alone in (True, False):
            chosen = np.flatnonzero(is_alone == alone)
            sizes = (
                np.ones(len(chosen), int)
                if alone
                else segments.sizes[segments.owners[index[chosen]]]
            )
            cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _MOST_MEMBERS)) + 1
            for part in np.split(chosen, cuts) if len(chosen) else ():
                arrays = xp.take_rows((trials.start, lower, upper), xp.convert(part))
                parts.append(self._solved(index[part], alone, *arrays))
                order.append(part)
        return in_order(xp, parts, order)

    def _solved(
        self, index: np.ndarray, alone: bool, start: Array, lower: Array, upper: Array
    ) -> Answers:
        """Fit a copy of each member's set: whole, or it `alone` beside a model of the rest."""
        xp, whole, sets = self._xp, self._joint, self._joint.segments.owners[index]
        segments = Segments(xp, np.ones(len(index), int) if alone else whole.segments.sizes[sets])
        places = index if alone else whole.segments.rows_of(sets)
        profiled = xp.convert(np.flatnonzero(places == index[segments.owners]))
        members, shared = xp.take_rows(whole.members, xp.convert(places)), start[:, -self._count :]
        guess = xp.put_rows(
            xp.own(whole.predicted(places, segments.spread(shared))), profiled, start
        )
        members = members._replace(
            lower=xp.put_rows(xp.own(members.lower), profiled, lower),
            upper=xp.put_rows(xp.own(members.upper), profiled, upper),
            room=(members.lower, members.upper),
        )
        others = xp.take_rows(self._others, xp.convert(index)) if alone else None
        joint = type(whole)(
            whole.membership, members, segments, shared, others=others, keeps_all=True
        )
        status = xp.convert(settle(joint.begin(guess), Options(xtol=_XTOL)).status)
        x, gradient = xp.take_rows((joint.fits.x, joint.fits.grad), profiled)
        # The summary has no slope for a pinned shared parameter, and the profile steers by that.
        slopes = segments.sum(joint.fits.grad[:, -self._count :])
        gradient = xp.concat([gradient[:, : x.shape[1] - self._count], slopes], axis=1)
        return Answers(x, status, joint.for_members(joint.summary.value), gradient)
