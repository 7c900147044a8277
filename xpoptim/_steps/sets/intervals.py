"""Profiles in sets. Each point of one is a fit of a copy of the set."""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, EpsPower, to_host
from ..._objectives.fitting.factors.dense import DenseFactor
from ..errors.intervals import stalled, thresholds
from ..errors.profiles import Minima, Profiles
from ..solve import Fields
from .crowd import Crowd
from .joint import Joint, Summary
from .runs import Runs, in_order, rows_at
from .settling import joint_of, settle

# A curve with less than this share of what is known of the shared parameters barely moves them. For
# its own profiles the other curves are replaced by their linear model, so the work stays linear.
_SLIGHT = 1 / 32
_MOST_MEMBERS = 2**18  # of the copies in one solve
_RIDGE = EpsPower(0.75)


def with_sets_intervals(crowd: Crowd, fields: Fields, level: float) -> Fields:
    """For the fields of the members."""
    xp, (k, n), count = crowd.xp, fields["x"].shape, crowd.sharing.size
    ends, solved = xp.full((k, n, 2), math.nan), to_host(fields["success"])
    if not solved.any():
        return fields | {"_intervals": ends}
    index, sizes = xp.convert(np.flatnonzero(solved)), crowd.runs.count(solved)
    runs = Runs(xp, sizes[sizes > 0])
    x, cov, dof, members = xp.take_rows(
        (fields["x"], fields["cov"], fields["dof"], crowd.members()), index
    )
    members = members._replace(start=x, typical=xp.where(x == 0, members.typical, xp.abs(x)))
    joint = joint_of(
        crowd.solver, members, runs, rows_at(xp, x, runs.firsts)[:, n - count :], keeps_all=True
    )
    joint.begin(x)

    cost = rows_at(xp, joint.summary.value, runs.owners)
    box = (
        xp.concat([own[:, : n - count], rows_at(xp, limit, runs.owners)], axis=1)
        for own, limit in zip((members.lower, members.upper), joint.limits(), strict=True)
    )
    rise, width = thresholds(xp, level, cost, None if crowd.fits[0].absolute_sigma else dof)
    profiles = Profiles(xp, _Copies(crowd, joint), Minima(x, cost, cov, rise, width, *box))
    is_first = xp.convert(np.isin(np.arange(len(runs.owners)), runs.firsts))
    found = profiles.ends(is_first[:, None] | (xp.arange(0, n) < n - count))
    shared = rows_at(xp, found, runs.firsts[runs.owners])[:, n - count :, :]
    ends = xp.put_rows(ends, index, xp.concat([found[:, : n - count, :], shared], axis=1))

    is_beaten = np.zeros(k, bool)
    is_beaten[solved] = (runs.count(to_host(xp.isfinite(profiles.better[:, 0]))) > 0)[runs.owners]
    fields = stalled(xp, fields, xp.convert(is_beaten))
    return fields | {"_intervals": xp.where(fields["success"][:, None, None], ends, math.nan)}


class _Copies:
    """As `Again`, for one member of each copy. The cost is its set's."""

    def __init__(self, crowd: Crowd, joint: Joint) -> None:
        xp, runs, block = crowd.xp, joint.runs, joint.fits["_block"]
        self._xp, self._solver, self._joint, self._count = xp, crowd.solver, joint, joint.batch.n
        whole = xp.take_rows(joint.summary, xp.convert(runs.owners))
        products, own = (matrix[..., :-1].mT @ matrix for matrix in (whole.matrix, block))
        squares = xp.diagonal(products[..., :-1])
        seen = xp.concat([squares > 0, squares[:, :1] >= 0], axis=1)
        rest = xp.where(seen[:, :-1, None] & seen[:, None, :], products - own, 0.0)
        ridge = _RIDGE(xp) * squares[..., None] * xp.eye(self._count + 1)[:-1, :]
        matrix = xp.algebra.cholesky_rows(xp, rest + ridge)
        left = xp.ratio(DenseFactor(matrix).pivots(xp), DenseFactor(whole.matrix).pivots(xp))
        self._is_slight = to_host(xp.all((left * left > 1 - _SLIGHT) | (squares == 0), axis=-1))
        freedom = whole.freedom - xp.real_numbers(joint.fits["dof"])
        self._others = Summary(whole.x, whole.value - joint.fits["_least"], matrix, freedom)

    def __call__(
        self, index: Array, start: Array, box: tuple[Array, Array], *_: Any, **__: Any
    ) -> Fields:
        xp, runs, index, tip = self._xp, self._joint.runs, to_host(index), slice(-self._count, None)
        low, high = (rows_at(xp, own, runs.owners[index]) for own in self._joint.limits())
        is_own = to_host(xp.all((box[0][:, tip] < box[1][:, tip]) | (low == high), axis=-1))
        is_alone, found, order = is_own & self._is_slight[index], [], []
        for alone in (True, False):
            chosen = np.flatnonzero(is_alone == alone)
            sizes = np.ones(len(chosen), int) if alone else runs.sizes[runs.owners[index[chosen]]]
            cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _MOST_MEMBERS)) + 1
            for part in np.split(chosen, cuts) if len(chosen) else ():
                found.append(
                    self._solved(index[part], alone, *xp.take_rows((start, *box), xp.convert(part)))
                )
                order.append(part)
        return {name: in_order(xp, [own[name] for own in found], order) for name in found[0]}

    def _solved(
        self, index: np.ndarray, alone: bool, start: Array, lower: Array, upper: Array
    ) -> Fields:
        xp, whole, sets = self._xp, self._joint, self._joint.runs.owners[index]
        runs = Runs(xp, np.ones(len(index), int) if alone else whole.runs.sizes[sets])
        places = index if alone else whole.runs.rows_of(sets)
        own = xp.convert(np.flatnonzero(places == index[runs.owners]))
        members, shared = xp.take_rows(whole.members, xp.convert(places)), start[:, -self._count :]
        guess = xp.put_rows(xp.own(whole.predicted(places, runs.spread(shared))), own, start)
        members = members._replace(
            lower=xp.put_rows(members.lower, own, lower),
            upper=xp.put_rows(members.upper, own, upper),
        )
        others = xp.take_rows(self._others, xp.convert(index)) if alone else None
        joint = joint_of(self._solver, members, runs, shared, others=others, keeps_all=True)
        joint.begin(guess)
        status = xp.convert(settle(joint, {}).outcome["status"])
        x, gradient = xp.take_rows((joint.fits["x"], joint.fits["grad"]), own)
        gradient = xp.concat(
            [
                gradient[:, : x.shape[1] - self._count],
                DenseFactor(joint.summary.matrix).gradient(xp),
            ],
            axis=1,
        )
        return {"x": x, "cost": joint.summary.value, "grad": gradient, "status": status}
