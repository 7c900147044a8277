"""The best of several starts for each set, and the search for one."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, to_host
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._problem.curve_data import scan
from ..._problem.options import CommonOptions
from ..precision import only
from ..search import campaign as search
from ..search.quiet import quietly
from ..solve import Fields
from ..starts import Starts
from .crowd import Crowd
from .joint import Joint, Members
from .report import reported
from .runs import Runs, rows_at
from .settling import Settled, blank_outcome, joint_of, settle

# The curves that propose shared values lie at these shares of a set, from its strongest down.
_PROPOSERS = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5])
# A set this large begins with the fit of one curve in so many, which saves most of its own steps.
_LARGE, _PILOT = 8192, 32
_TIE, _FAILED = 1e-6, 1.01  # a share of the cost, and a factor on it
_OUTLYING = 2.0  # standard deviations of a variance
_TENTATIVE: CommonOptions = {"maxfev": 16}  # for a start that is only a guess


class Contest:
    """`best` has the fields of each member, from the best fit of its set so far."""

    def __init__(self, crowd: Crowd) -> None:
        self._crowd, self._xp, self._runs = crowd, crowd.xp, crowd.runs
        self._fit, self._count = crowd.fits[0], crowd.sharing.size
        self.best: Fields = {}
        self._first: Joint | None = None  # of all the sets, once its members have been fitted

    def so_far(self) -> Fields:
        """`best`, or else the first fit where it now is; nothing if that has not begun."""
        if self.best or self._first is None:
            return self.best
        outcome = blank_outcome(self._first, Status.UNFINISHED)
        return reported(Settled(self._first, outcome), self._fit.absolute_sigma)

    def run(self, given: frozenset[str] | None) -> None:
        crowd = self._crowd
        names = {crowd.prepared[0].names[i] for i in crowd.sharing.places}
        proposes = given is not None and not given >= names
        for starts in zip(
            *(Starts(own.batch, own.how.starts) for own in crowd.prepared), strict=True
        ):
            self.enter(
                crowd.members(starts), np.arange(len(self._runs.sizes)), is_tentative=proposes
            )
        if given is not None and not given >= set(crowd.prepared[0].names):
            with quietly():
                if self._search(given, proposes=proposes):
                    self._search(given, proposes=False, is_second=True)

    def enter(self, members: Members, sets: np.ndarray, *, is_tentative: bool = False) -> bool:
        """Fit these sets from the members' starts. Says whether any is better for it."""
        xp, places, runs = (
            self._xp,
            self._runs.rows_of(sets),
            Runs(self._xp, self._runs.sizes[sets]),
        )
        if len(sets) < len(self._runs.sizes):
            members = xp.take_rows(members, xp.convert(places))
        common = self._fit.common | _TENTATIVE if is_tentative else self._fit.common
        start, is_hopeless = self._piloted(members, runs, common)
        if is_tentative and is_hopeless:
            common = common | {"maxfev": 1}
        joint = self._begun(members, runs, start)
        self._first = None if self.best else joint
        new = reported(settle(joint, common), self._fit.absolute_sigma)
        if not self.best:
            self.best, self._first = new, None
            return True
        old = {name: rows_at(xp, own, places) for name, own in self.best.items()}
        better = self._is_better(runs, new, old)
        mask = xp.convert(better[runs.owners])
        for name, own in new.items():
            own = own + old[name] if name in ("nfev", "njev") else xp.choose(mask, own, old[name])
            self.best[name] = xp.put_rows(xp.own(self.best[name]), xp.convert(places), own)
        return bool(better.any())

    def _begun(self, members: Members, runs: Runs, start: Array) -> Joint:
        joint = joint_of(self._crowd.solver, members, runs, start)
        joint.begin()
        return joint

    def _piloted(self, members: Members, runs: Runs, common: CommonOptions) -> tuple[Array, bool]:
        """The sets' starts, and whether every set has had a pilot that failed."""
        xp, large = self._xp, np.flatnonzero(runs.sizes >= _LARGE)
        start = runs.median(members.start[:, -self._count :])
        is_limited = any(self._fit.common.get(name) is not None for name in ("maxiter", "maxfev"))
        if not len(large) or is_limited:
            return start, False
        few = Runs(xp, runs.sizes[large] // _PILOT)
        places = runs.firsts[large][few.owners] + _PILOT * (
            np.arange(len(few.owners)) - few.firsts[few.owners]
        )
        first = rows_at(xp, start, large)
        pilots = xp.take_rows(members, xp.convert(places))
        joint, outcome = settle(self._begun(pilots, few, first), common)
        solved = outcome["status"] <= Status.ROUNDING.value
        found = xp.choose(xp.convert(solved), joint.summary.x, first)
        is_hopeless = len(large) == len(runs.sizes) and not solved.any()
        return xp.put_rows(start, xp.convert(large), found), is_hopeless

    def _is_better(self, runs: Runs, new: Fields, old: Fields) -> np.ndarray:
        """By the curves that are finite in both; a failure must be lower by a point's share."""
        xp = self._xp
        finite = [to_host(xp.isfinite(own["cost"])) for own in (new, old)]
        both, ranks = xp.convert(finite[0] & finite[1]), []
        for own in (new, old):
            penalty = xp.where(
                own["success"], 0.0, 1 / xp.maximum(xp.real_numbers(own["_own_dof"]), 1.0)
            )
            ranks.append(to_host(runs.sum(xp.where(both, own["cost"] * (1 + penalty), 0.0))))
        gained = runs.count(finite[0]) - runs.count(finite[1])
        solved = [runs.count(to_host(own["success"])) for own in (new, old)]
        is_lower = ranks[0] < np.where(solved[0] > solved[1], 1 + _TIE, 1 - _TIE) * ranks[1]
        return np.where(gained == 0, is_lower, (gained > 0) & (solved[0] >= solved[1]))

    # The search

    def _search(self, given: frozenset[str], *, proposes: bool, is_second: bool = False) -> bool:
        """For shared values, from a few curves fitted alone; and then for each curve's own."""
        crowd, xp, runs, tip = self._crowd, self._xp, self._runs, slice(-self._count, None)
        judged = crowd.results(self.best | {"dof": self.best["_own_dof"]})
        doubtful = to_host(
            crowd.each_batch(lambda i: search.doubtful(crowd.fits[i], crowd.prepared[i], judged[i]))
        )
        if is_second:
            doubtful = doubtful | self._outliers()
        if not doubtful.any():
            return False
        members, x, cost = crowd.members(), self.best["x"], self.best["cost"]
        shared = runs.median(x[:, tip])
        names = [crowd.prepared[0].names[i] for i in crowd.sharing.places]
        if proposes:
            sets, proposed = self._proposed(members, doubtful, given)
            shared = xp.put_rows(shared, xp.convert(sets), proposed) if len(sets) else shared
            moved = np.isin(runs.owners, sets)
            doubtful, cost = doubtful | moved, xp.where(xp.convert(moved), math.inf, cost)
        shared = xp.broadcast_to(runs.spread(shared), (x.shape[0], self._count))
        found = self._alone(doubtful, given, {name: shared[:, i] for i, name in enumerate(names)})
        better = xp.isfinite(found["cost"]) & ~(found["cost"] >= (1 - _TIE) * cost)
        if not len(sets := np.flatnonzero(runs.count(to_host(better)))):
            return False
        x = xp.choose(better, found["x"], xp.choose(self.best["success"], x, members.start))
        x = xp.concat([x[:, : x.shape[1] - self._count], shared], axis=1)
        return self.enter(self._started(members, x), sets)

    def _outliers(self) -> np.ndarray:
        """A missed line may leave no plain pattern, and yet more scatter than its set has."""
        xp, dof = self._xp, self._xp.real_numbers(self.best["_own_dof"])
        variance = self.best["cost"] / dof
        usual = self._runs.spread(self._runs.median(variance[:, None]))[:, 0]
        return to_host(variance > usual * (1 + _OUTLYING * xp.sqrt(2 / dof)))

    def _started(self, members: Members, x: Array) -> Members:
        xp = self._xp
        if self._fit.common.get("x_scale") is None:
            members = members._replace(
                typical=xp.where(xp.abs(x) > xp.tiny**0.5, xp.abs(x), members.typical)
            )
        return members._replace(start=x)

    def _alone(self, marked: np.ndarray, given: frozenset[str], held: dict[str, Array]) -> Fields:
        """The marked members, each by itself and with a search if need be."""
        crowd, xp, found = self._crowd, self._xp, []
        is_common = len(self._runs.sizes) == 1  # which lets the curves share their candidates
        values: Any = {
            name: [own[0]] * len(crowd.fits) if is_common else crowd.scattered(own, 1.0)
            for name, own in held.items()
        }
        for i, where in enumerate(crowd.scattered(xp.convert(marked), False)):
            fit, (names, p0, bounds, fixed) = crowd.fits[i], crowd.fits[i].parameters
            fixed = dict(fixed or {}) | {name: own[i] for name, own in values.items()}
            fit = replace(
                fit,
                parameters=(names, p0, bounds, fixed or None),
                keep_fun=False,
                keep_jac=False,
                common=only(xp, fit.common, where, crowd.agains[i].notes),
            )
            found.append(search.fit_with_search(xp, fit, given | set(held), insists=bool(held)))
        fields = {name: crowd.gathered([own[name] for own in found]) for name in ("x", "cost")}
        return fields | {"x": crowd.sharing.own_first(xp, fields["x"])}

    def _proposed(
        self, members: Members, doubtful: np.ndarray, given: frozenset[str]
    ) -> tuple[np.ndarray, Array]:
        """Sets, and the shared values that best suit a few of their curves."""
        xp, runs, count = self._xp, self._runs, len(_PROPOSERS)
        strength = np.nan_to_num(
            to_host(self._crowd.each_batch(self._variation)), nan=-1, posinf=-1
        )
        usable = np.maximum(runs.count(strength >= 0), 1)[:, None]
        ranks = np.minimum(
            np.maximum((_PROPOSERS * usable).astype(int), np.arange(count)), usable - 1
        )
        sample = np.lexsort((-strength, runs.owners))[runs.firsts[:, None] + ranks]
        sets = np.flatnonzero(doubtful[sample].any(axis=1))
        if not len(sets):
            return sets, None
        sample = sample[sets]
        x = self._alone(np.isin(np.arange(len(strength)), sample), given, {})["x"]
        members = self._started(members, xp.where(xp.isfinite(x), x, members.start))
        # A copy of the sample for each proposer, each a set.
        copies = xp.take_rows(members, xp.convert(np.repeat(sample, count, axis=0).ravel()))
        start = rows_at(xp, members.start, sample.ravel())[:, -self._count :]
        joint = self._begun(copies, Runs(xp, np.full(sample.size, count)), start)
        joint, outcome = settle(joint, _TENTATIVE)
        cost = to_host(joint.runs.sum(joint.fits["cost"])) * np.where(
            outcome["status"] <= Status.ROUNDING.value, 1, _FAILED
        )
        best = np.argmin(np.nan_to_num(cost, nan=np.inf).reshape(-1, count), axis=1)
        return sets, rows_at(xp, joint.summary.x, best + count * np.arange(len(sets)))

    def _variation(self, i: int) -> Array:
        xp, (batch, curves, *_) = self._xp, self._crowd.prepared[i]

        def about_the_mean(rows: Rows) -> Array:
            ones, y = curves.weighted_data(rows)
            return xp.norm(y - ones * xp.ratio(xp.dot(ones, y), xp.dot(ones, ones))[:, None])

        return xp.reshape(scan(batch, curves.core, about_the_mean, xp.zeros((0,))), batch.shape)
