"""The work on sets: the best of several starts for each, the search for one, and the intervals."""

import math
from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, to_host
from ..._batch.rows import Rows
from ..._certify.noise import generic_pattern
from ..._engine.status import Status
from ..._problem.curve_data import scan
from ..._problem.options import Options
from ..._problem.terms.curves import CurveSquares
from ..._problem.terms.squares import Squares
from ..._solve.active import ActiveConstraints
from ..._solve.answers import SAME_MINIMUM, Answers, Standing
from ..._solve.solver import Solver
from .. import fitted_t, weights
from ..errors.levels import undiluted
from ..likelihoods import guesses
from ..quiet import quietly
from ..search import rounds as search
from ..slopes import contradicted
from ..starts import Starts
from ..values import marks_at
from .carriers import Carriers
from .intervals import with_sets_intervals
from .joint import Joint
from .likelihoods import JointLikelihood
from .membership import Members, Membership
from .report import reported
from .segments import Segments, rows_at
from .settling import Outcome, settle
from .squares import JointSquares

# The curves that propose shared values lie at these shares of a set, from its strongest down.
_PROPOSERS = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5])
# A set this large begins with the fit of one member in so many, which saves most of its own steps.
_LARGE, _PILOT = 8192, 32
_FAILED = 1.01  # on the cost of a proposal that has not converged, so that a like success wins
_OUTLYING = 2.0  # standard deviations of a variance
_BESIDE = 0.01  # of a start's size: off any special value, such as a factor of zero
_TENTATIVE = 16  # evaluations from a start that is only a guess; a good one needs about five


class Eliminated:
    """It solves for each set's shared parameters, around solvers that eliminate all the others."""

    def __init__(self, solvers: Sequence[Solver], sets: np.ndarray | None) -> None:
        self._membership = membership = Membership(solvers, sets)
        self._xp, self._segments, self._count = (
            membership.xp,
            membership.segments,
            membership.sharing.size,
        )
        self._options, self._searched = (
            solvers[0].options,
            search.searched_entries(solvers[0].problem),
        )
        self._kind = JointSquares if isinstance(membership.term, Squares) else JointLikelihood
        self._best: Answers | None = None  # of each member, from the best fit of its set so far
        self._first: Joint | None = None  # of all the sets, once its members have been fitted

    @property
    def solvers(self) -> list[Solver]:
        return self._membership.solvers

    def answers(self) -> list[Answers]:
        """Return each batch's best; or else the first fit where it now is; or else the starts."""
        best = self._best
        if best is None and self._first is not None:
            best = reported(self._first, Outcome.blank(self._first, Status.UNFINISHED))
        if best is None:
            return [solver.unstarted(Status.UNFINISHED) for solver in self.solvers]
        return self._membership.of_each_batch(best)

    def run(self) -> None:
        """Fit the sets from each start, search where that is called for, and add any intervals."""
        xp, membership, searched = self._xp, self._membership, self._searched
        starts = [Starts(solver.batch, self._options.starts) for solver in self.solvers]
        everyone, members = np.arange(len(self._segments.sizes)), membership.members()
        carriers = Carriers(membership)
        if membership.term.constraints:
            _check_constraints(self.solvers[0], membership.sharing.places)
        has_curves = searched is not None and self._kind is JointSquares
        proposes = (
            searched is not None and has_curves and searched[list(membership.sharing.places)].any()
        )
        if searched is not None and not has_curves:
            members = self._guessed(members)
        self._enter(members, everyone, is_tentative=bool(proposes))
        for i in range(starts[0].count):
            pairs = zip(starts, self.solvers, strict=True)
            points = [
                one.points(xp.arange(0, solver.batch.size), i, i + 1) for one, solver in pairs
            ]
            self._enter(membership.members(points), everyone)
        if has_curves:
            with quietly():
                if self._search(proposes=bool(proposes)):
                    self._search(proposes=False, is_second=True)
        self._test_slopes()
        if self.solvers[0].problem.has_extras:
            self._settle(carriers)
        if (level := self._options.intervals) is not None:
            assert self._best is not None
            self._best = with_sets_intervals(self._kind, membership, self._best, level)

    def _settle(self, carriers: Carriers) -> None:
        """Fit the sets again with the weights that their answers imply, until those stay."""
        xp, membership, segments, solvers = self._xp, self._membership, self._segments, self.solvers
        assert self._best is not None
        pairs = zip(solvers, membership.of_each_batch(self._best), strict=True)
        iterated = [
            weights.Weights(*pair) for pair in pairs if weights.are_iterated(pair[0].problem)
        ]
        for count in range(weights.MOST_ROUNDS):
            best = self._best
            is_stale = carriers.move_to(to_host(best.success))
            if iterated:
                marks = [
                    one.revise(xp.arange(0, answers.x.shape[0]), answers, count)
                    & one.may_go_on(answers, count)
                    for one, answers in zip(iterated, membership.of_each_batch(best), strict=True)
                ]
                is_stale = is_stale | (segments.count(to_host(membership.gathered(marks))) > 0)
            if not is_stale.any():
                break
            members, first = membership.members(), best.x.shape[1] - self._count
            is_kept = (
                best.success[:, None] | (xp.arange(0, best.x.shape[1]) >= first)
            ) & xp.isfinite(best.x)
            members = self._started(members, xp.where(is_kept, best.x, members.start))
            self._enter(members, np.flatnonzero(is_stale), replaces=True)
        is_spoilt = xp.convert(is_stale[segments.owners])
        batches = membership.of_each_batch(self._best)
        if iterated:
            pairs_of = zip(iterated, batches, strict=True)
            is_spoilt = is_spoilt | membership.gathered(
                [one.have_collapsed(a) for one, a in pairs_of]
            )
            levels = [one.levels(a) for one, a in zip(iterated, batches, strict=True)]
            if levels[0] is not None:
                self._best = undiluted(xp, self._best, membership.gathered(levels))
        if isinstance(term := membership.term, CurveSquares) and term.has_errors_in_t:
            located = []
            for solver, answers in zip(solvers, batches, strict=True):
                (index,) = xp.nonzero(xp.isfinite(answers.cost))
                answers, lost = fitted_t.located(solver, answers, index)
                located.append((answers.t_fitted, marks_at(solver, index, lost)))
            t_fitted, lost = membership.gathered(located)
            self._best, is_spoilt = self._best._replace(t_fitted=t_fitted), is_spoilt | lost
        self._best = self._best.stalled(xp, is_spoilt)

    def _test_slopes(self) -> None:
        """Fit the sets again by differences, if any member's values contradict its derivatives."""
        membership, best = self._membership, self._best
        assert best is not None
        if not self.solvers[0].may_jump:
            return
        # A member would not feel a move by its whole set's error, so it gets its own share.
        n, sizes = best.x.shape[1], self._segments.sizes[self._segments.owners]
        widths = np.where(np.arange(n) < n - self._count, 1.0, np.sqrt(sizes)[:, None])
        widths = self._xp.convert(widths, best.cov.dtype)
        alone = best._replace(cov=best.cov * self._xp.outer(widths, widths))
        pairs = zip(self.solvers, membership.of_each_batch(alone), strict=True)
        if any(contradicted(*pair) is not None for pair in pairs):
            membership.doubt_slopes()
            members, self._best = membership.members(), None
            start = self._xp.choose(best.success, best.x, members.start)
            self._enter(self._started(members, start), np.arange(len(self._segments.sizes)))

    def _enter(
        self,
        members: Members,
        sets: np.ndarray,
        *,
        is_tentative: bool = False,
        replaces: bool = False,
    ) -> bool:
        """Fit these sets from the members' starts. Say whether any is better for it.

        A fit with other weights `replaces` the last, whatever its cost.
        """
        xp, places = self._xp, self._xp.convert(self._segments.rows_of(sets))
        segments, options = Segments(xp, self._segments.sizes[sets]), self._options
        members = (
            members if len(sets) == len(self._segments.sizes) else xp.take_rows(members, places)
        )
        if is_tentative:
            options = options._replace(maxfev=min(_TENTATIVE, options.maxfev or _TENTATIVE))
        start, is_hopeless = self._piloted(members, segments, options)
        options = options._replace(maxfev=1) if is_tentative and is_hopeless else options
        joint = self._kind(self._membership, members, segments, start).begin()
        self._first = joint if self._best is None else None
        new = reported(joint, settle(joint, options))
        if self._best is None:
            self._best, self._first = new, None
            return True
        is_better = self._is_better(segments, new, self._best.take(xp, places)) | replaces
        self._best = self._best.put(xp, places, new, xp.convert(is_better[segments.owners]))
        return bool(is_better.any())

    def _piloted(
        self, members: Members, segments: Segments, options: Options
    ) -> tuple[Array, bool]:
        """Return the sets' starts, and whether every set has had a pilot that failed."""
        xp, large = self._xp, np.flatnonzero(segments.sizes >= _LARGE)
        start = segments.median(members.start[:, -self._count :])
        if not len(large) or self._options.is_limited:
            return start, False
        few = Segments(xp, segments.sizes[large] // _PILOT)
        ranks = np.arange(len(few.owners)) - few.firsts[few.owners]
        pilots = xp.take_rows(
            members, xp.convert(segments.firsts[large][few.owners] + _PILOT * ranks)
        )
        first = rows_at(xp, start, large)
        joint = self._kind(self._membership, pilots, few, first).begin()
        solved = settle(joint, options).success
        piloted = xp.choose(xp.convert(solved), joint.for_members(joint.summary.x), first)
        is_hopeless = len(large) == len(segments.sizes) and not solved.any()
        return xp.put_rows(start, xp.convert(large), piloted), is_hopeless

    def _is_better(self, segments: Segments, new: Answers, old: Answers) -> np.ndarray:
        """Compare sets by their count of finite members, and then by those that both have."""
        xp, is_squares = self._xp, self._kind is JointSquares
        costs = [
            Standing.of(xp, one, one.own_dof if is_squares else None).cost for one in (new, old)
        ]
        both = xp.isfinite(costs[0]) & xp.isfinite(costs[1])
        finite = [segments.count(to_host(xp.isfinite(cost))) for cost in costs]
        solved = [segments.count(to_host(one.success)) for one in (new, old)]
        ours, theirs = (
            Standing(segments.sum(xp.where(both, cost, 0.0)), xp.convert(count > other))
            for cost, count, other in zip(costs, solved, solved[::-1], strict=True)
        )
        is_lower = to_host(ours.gains_on(xp, theirs))
        return np.where(
            finite[0] == finite[1], is_lower, (finite[0] > finite[1]) & (solved[0] >= solved[1])
        )

    # The search

    def _guessed(self, members: Members) -> Members:
        """Start the members of a likelihood where each ends by itself, with a search if need be."""
        xp, alone = self._xp, []
        for solver in (solver.quiet() for solver in self.solvers):
            answers = guesses.with_search(solver, solver.solve())
            alone.append((self._membership.sharing.shared_last(xp, answers.x), answers.success))
        x, success = self._membership.gathered(alone)
        unstarted = self._membership.sharing.shared_last(xp, xp.convert(self._searched))
        return self._started(members, xp.where(success[:, None] & unstarted, x, members.start))

    def _search(self, *, proposes: bool, is_second: bool = False) -> bool:
        """Search for shared values, from a few curves alone; and then for each curve's own."""
        membership, xp, segments, best = self._membership, self._xp, self._segments, self._best
        assert best is not None
        judged = zip(
            self.solvers, membership.of_each_batch(best._replace(dof=best.own_dof)), strict=True
        )
        doubtful = to_host(membership.gathered([search.doubtful(*pair) for pair in judged]))
        doubtful = doubtful | self._outliers(best) if is_second else doubtful
        if not doubtful.any():
            return False
        members, x, cost = membership.members(), best.x, best.cost
        shared = segments.median(x[:, -self._count :])
        if proposes:
            sets, proposed = self._proposed(members, doubtful)
            shared = xp.put_rows(shared, xp.convert(sets), proposed) if len(sets) else shared
            moved = np.isin(segments.owners, sets)
            doubtful, cost = doubtful | moved, xp.where(xp.convert(moved), math.inf, cost)
        shared = xp.broadcast_to(segments.spread(shared), (x.shape[0], self._count))
        x = xp.concat([x[:, : x.shape[1] - self._count], shared], axis=1)
        new_x, new_cost = self._alone(doubtful, x)
        is_better = xp.isfinite(new_cost) & ~(new_cost >= (1 - SAME_MINIMUM) * cost)
        if not len(sets := np.flatnonzero(segments.count(to_host(is_better)))):
            return False
        x = xp.choose(is_better, new_x, xp.choose(best.success, x, members.start))
        x = xp.concat([x[:, : x.shape[1] - self._count], shared], axis=1)
        return self._enter(self._started(members, x), sets)

    def _outliers(self, best: Answers) -> np.ndarray:
        """Mark curves with more scatter than their sets: a missed line may leave no pattern."""
        xp, dof = self._xp, self._xp.real_numbers(best.own_dof)
        variance = best.cost / dof
        usual = self._segments.spread(self._segments.median(variance[:, None]))[:, 0]
        return to_host(variance > usual * (1 + _OUTLYING * xp.sqrt(2 / dof)))

    def _started(self, members: Members, x: Array) -> Members:
        xp, typical = self._xp, members.typical
        if self._options.x_scale is None:
            typical = xp.where(xp.abs(x) > xp.tiny**0.5, xp.abs(x), typical)
        return members._replace(start=x, typical=typical)

    def _alone(self, marked: np.ndarray, x: Array = None) -> tuple[Array, Array]:
        """Fit the marked members alone, with a search; at the shared values of x, if given."""
        membership, xp, sharing, fits = self._membership, self._xp, self._membership.sharing, []
        pinned = None if x is None else np.isin(np.arange(x.shape[1]), sharing.places)
        if x is not None:
            x = sharing.restored(xp, x)
            # One row for all lets the curves share their candidates.
            is_common = len(self._segments.sizes) == 1
            values = [x[:1, :]] * len(self.solvers) if is_common else membership.scattered(x, 1.0)
        for i, (solver, marks) in enumerate(
            zip(self.solvers, membership.scattered(xp.convert(marked), False), strict=True)
        ):
            solver = solver.quiet().only(marks).reporting(keep_fun=False, keep_jac=False)
            solver = search.prepared(
                solver if x is None else solver.pinning(xp.convert(pinned), values[i])
            )
            answers = search.with_search(solver, solver.solve(), pinned)
            fits.append((sharing.shared_last(xp, answers.x), answers.cost))
        return membership.gathered(fits)

    def _proposed(self, members: Members, doubtful: np.ndarray) -> tuple[np.ndarray, Array]:
        """Return sets, and the shared values that best suit a few of their curves."""
        xp, segments, count = self._xp, self._segments, len(_PROPOSERS)
        strength = to_host(self._membership.gathered(list(map(_variation, self.solvers))))
        strength = np.nan_to_num(strength, nan=-1, posinf=-1)
        usable = np.maximum(segments.count(strength >= 0), 1)[:, None]
        ranks = np.minimum(
            np.maximum((_PROPOSERS * usable).astype(int), np.arange(count)), usable - 1
        )
        sample = np.lexsort((-strength, segments.owners))[segments.firsts[:, None] + ranks]
        sets = np.flatnonzero(doubtful[sample].any(axis=1))
        if not len(sets):
            return sets, None
        sample = sample[sets]
        x = self._alone(np.isin(np.arange(len(strength)), sample))[0]
        members = self._started(members, xp.where(xp.isfinite(x), x, members.start))
        # A copy of the sample for each proposer, each a set.
        copies = xp.take_rows(members, xp.convert(np.repeat(sample, count, axis=0).ravel()))
        start = rows_at(xp, members.start, sample.ravel())[:, -self._count :]
        joint = self._kind(
            self._membership, copies, Segments(xp, np.full(sample.size, count)), start
        ).begin()
        solved = settle(joint, Options(maxfev=_TENTATIVE)).success
        cost = to_host(joint.segments.sum(joint.fits.cost)) * np.where(solved, 1, _FAILED)
        best = np.argmin(np.nan_to_num(cost, nan=np.inf).reshape(-1, count), axis=1)
        return sets, rows_at(
            xp, joint.for_members(joint.summary.x), best + count * np.arange(len(sets))
        )


def _check_constraints(solver: Solver, shared: tuple[int, ...]) -> None:
    """Raise if a constraint bears on shared parameters alone, as seen beside a member's start."""
    xp, index, n = solver.xp, solver.posed.index[:1], solver.batch.n
    if not index.shape[0]:
        return
    rows, (low, high) = Rows(solver.batch, index), solver.batch.limits(index)
    x = rows.region.inside(
        rows.scales.start + _BESIDE * generic_pattern(xp, n) * rows.scales.typical
    )
    bears = (ActiveConstraints(solver).at(index, x).jacobian != 0) & (low < high)[:, None, :]
    is_shared = xp.convert(np.isin(np.arange(n), shared))
    if not xp.none_marked(xp.any(bears, axis=-1) & ~xp.any(bears & ~is_shared, axis=-1)):
        raise ValueError(
            "a constraint bears on shared parameters alone, but each member of a set meets its "
            "constraints by its own parameters; state this one as a tie or a bound"
        )


def _variation(solver: Solver) -> Array:
    """Return the length of each curve's weighted data about their mean."""
    xp, curves = solver.xp, solver.posed.curves

    def about_the_mean(rows: Rows) -> Array:
        ones, y = curves.weighted_data(rows)
        return xp.norm(y - ones * xp.ratio(xp.dot(ones, y), xp.dot(ones, ones))[:, None])

    return scan(solver.batch, curves.core, about_the_mean, xp.zeros((0,)))
