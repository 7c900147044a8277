"""The cost of each set as a function of its shared parameters alone.

An evaluation solves for every member's own parameters, as an ordinary batch, and so eliminates
them. How the members' answers add up depends on the kind of cost: see `squares.py` and
`likelihoods.py`.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._arrays import Array, map_arrays, to_host
from ..._batch.batch import Batch
from ..._batch.bounds import Bounds
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._engine.state import Run
from ..._objectives.fitting.factors.dense import DenseFactor
from ..._objectives.objective import Objective, Point
from ..._problem.options import Options
from ..._problem.setup import make_batch
from ..._solve.answers import Answers, Standing
from ..._solve.solver import Trials
from .membership import Members, Membership
from .segments import Segments, rows_at

# The steps of a member at a trial point, which may be a wild one. One that needs more is left out
# until its set has settled, and is then given the usual number.
_PATIENCE = 40


class Summary(NamedTuple):
    """What is known of the cost at one point of each set."""

    x: Array
    value: Array
    gradient: Array
    matrix: Array = None  # of a `DenseFactor`, if the curvature is known
    freedom: Array = None  # the points, less the members' own parameters

    def shifted(self, xp: Any, x: Array) -> "Summary":
        """Return what the factor's quadratic model predicts at x."""
        before = self.matrix[..., -1]
        after = before + DenseFactor(self.matrix).rotated(xp, x - self.x)
        matrix = xp.concat([self.matrix[..., :-1], after[..., None]], axis=-1)
        value = self.value + (xp.dot(after, after) - xp.dot(before, before)) / 2
        return Summary(x, value, DenseFactor(matrix).gradient(xp), matrix, self.freedom)


class Joint(Objective):
    """It keeps each member's fit at the last point that was accepted, from which the next starts.

    `others` is a quadratic model of further members, which are in a set without being fitted. With
    `keeps_all`, a member that fails is not left out.
    """

    drops_between_steps: ClassVar[bool]  # whether the outer method can bear a change of members

    def __init__(
        self,
        membership: Membership,
        members: Members,
        segments: Segments,
        start: Array,
        *,
        others: Summary | None = None,
        keeps_all: bool = False,
    ) -> None:
        super().__init__(_shared_batch(membership, members, segments, start))
        self.membership, self._xp = membership, membership.xp
        self.scheme = (
            "given" if membership.term.jac is True or callable(membership.term.jac) else "exact"
        )
        self.members, self.segments, self._others = members, segments, others
        self.live = np.ones(
            members.problems.shape[0], bool
        )  # the others are left out of their sets
        self.keeps_all = keeps_all
        self.fits: Answers = None  # type: ignore[assignment]
        self.summary: Summary = None  # type: ignore[assignment]

    # What depends on the kind of cost

    def run(self, options: Options) -> Run:
        """Return the run of the engine that minimises this."""
        raise NotImplementedError

    def linked(self) -> Answers:
        """Return the members' fits, with their parts of the arrow and their counts."""
        raise NotImplementedError

    def factor(self, fits: Answers) -> DenseFactor:
        """Return the factor from which each set's shared errors come, given `linked` fits."""
        raise NotImplementedError

    def products(self, fits: Answers) -> tuple[Array, Array]:
        """Return the Hessian beside the gradient, (s, s + 1), of each set and of each member."""
        raise NotImplementedError

    def _point(self, rows: Rows, summary: Summary) -> Point:
        raise NotImplementedError

    def _summed(self, sets: np.ndarray, x: Array, segments: Segments, fits: Answers) -> Summary:
        """Add up the fits of these sets' live members, and any model of the others."""
        raise NotImplementedError

    def _solve(self, trials: Trials, **how: Any) -> Answers:
        return self.membership.solve(trials, **how)

    def _ceiling(self, value: Array, searched: Array | None) -> Array | None:
        """Return the value up to which a trial becomes its set's point: here, the search's."""
        return searched

    # The members' fits

    def begin(self, guess: Array = None) -> "Joint":
        """Fit every member, from `guess` if there is one, at its set's start."""
        xp, sets = self._xp, np.arange(self.batch.size)
        x = xp.own(Rows(self.batch, xp.convert(sets)).scales.start)
        self.fits = self._solved(np.arange(len(self.live)), self.segments.spread(x), guess)
        self.live = to_host(xp.isfinite(self.fits.least)) | self.keeps_all
        self._drop_failures(sets)
        self.summary = self._stored(sets, x)
        return self

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, summary = self._xp, self._xp.take_rows(self.summary, rows.index)
        (fresh,) = xp.nonzero(active & xp.any(x != summary.x, axis=-1))
        if fresh.shape[0]:
            at = xp.take_rows((x, self._ceiling(summary.value, ceiling)), fresh)
            summary = _with_rows(
                xp, summary, fresh, self.trial(to_host(xp.take(rows.index, fresh)), *at)
            )
        return self._point(rows, summary._replace(x=x)), 1

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, self._xp.flags(rows.k, True))[0].value

    def trial(self, sets: np.ndarray, x: Array, ceiling: Array | None) -> Summary:
        """Evaluate these sets at x, and move there those whose value is within the ceiling."""
        xp, (places, segments) = self._xp, self._living(sets)
        shared = segments.spread(x)
        fits = self._solved(places, shared, self.predicted(places, shared))
        summary = self._summed(sets, x, segments, fits)
        if ceiling is None or not (taken := to_host(summary.value <= ceiling)).any():
            return summary
        moved = np.flatnonzero(taken)
        if not taken.all():
            kept = segments.rows_of(moved)
            places, fits = places[kept], fits.take(xp, xp.convert(kept))
        self._store(places, fits)
        accepted = xp.take_rows(summary, xp.convert(moved))
        if self.drops_between_steps and self._drop_failures(sets[moved]):
            accepted = self._stored(sets[moved], accepted.x)
        self._note(sets[moved], accepted)
        return _with_rows(xp, summary, xp.convert(moved), accepted)

    def reconsider(self, sets: np.ndarray, *, readmits: bool) -> np.ndarray:
        """Keep the members whose fits succeed where their sets now are. Mark the changed sets."""
        xp, before, places = self._xp, self.live.copy(), self.segments.rows_of(sets)
        if len(out := places[~self.live[places]]):
            fits = self._solved(out, rows_at(xp, self.summary.x, self.segments.owners[out]), None)
            if not readmits:
                earlier = rows_at(xp, self.fits.status, out)
                fits = fits._replace(status=xp.where(fits.success, earlier, fits.status))
            self._store(out, fits)
        self.live[places] = to_host(self.fits.success)[places]
        changed = self.segments.count(self.live != before) > 0
        if len(sets := np.flatnonzero(changed)):
            self._note(sets, self._stored(sets, rows_at(xp, self.summary.x, sets)))
        return changed

    def predicted(self, places: np.ndarray, shared: Array) -> Array:
        """Predict each member's parameters at new shared values, to first order if that is known.

        A poorly determined member keeps its last values, and a failed one returns to its start.
        """
        xp, fits, first = self._xp, self.fits, self.members.start.shape[1] - self.batch.n
        known = fits.x, fits.response, fits.success, fits.vagueness, self.members.start
        last, response, success, vagueness, start = self._at(known, places)
        x = last
        for j, move in enumerate(
            () if response is None else xp.unstack(shared - last[:, first:], axis=1)
        ):
            x = x + response[..., j] * move[:, None]
        return xp.choose(success, xp.choose(vagueness < 1, x, last), start)

    def limits(self) -> tuple[Array, Array]:
        """Return the bounds of the shared parameters."""
        return self.batch.limits(self._xp.arange(0, self.batch.size))

    def living(self, array: Array) -> Array:
        """Return an array of the members' with zeros for those that are left out."""
        xp = self.xp
        return (
            array
            if self.live.all()
            else xp.choose(xp.convert(self.live), array, xp.zeros(array.shape))
        )

    def _is_everyone(self, places: np.ndarray) -> bool:
        """Tell whether these are all the members, in order."""
        return len(places) == len(self.live) and bool((places[1:] > places[:-1]).all())

    def _at(self, record: Any, places: np.ndarray) -> Any:
        return (
            record
            if self._is_everyone(places)
            else self._xp.take_rows(record, self._xp.convert(places))
        )

    def _living(self, sets: np.ndarray) -> tuple[np.ndarray, Segments]:
        places = self.segments.rows_of(sets)
        return places[self.live[places]], Segments(self._xp, self.segments.count(self.live)[sets])

    def pinned(self, members: Members, start: Array, shared: Array) -> Trials:
        """Return trials of the members from `start`, with their shared variables held."""
        xp, first = self._xp, members.start.shape[1] - self.batch.n
        shared = xp.broadcast_to(shared, (start.shape[0], self.batch.n))
        start, low, high = (
            xp.concat([array[:, :first], shared], axis=1)
            for array in (start, members.lower, members.upper)
        )
        room = members.room or (members.lower, members.upper)
        return Trials(members.problems, start, (low, high), members.typical, room)

    def _solved(self, places: np.ndarray, shared: Array, guess: Array) -> Answers:
        """Fit these members at the shared values: from a `guess`, or else from their starts."""
        xp, members = self._xp, self._at(self.members, places)
        if not len(places):
            return self.fits.each(lambda array: array[:0, ...])
        if guess is None:
            return self._solve(self.pinned(members, members.start, shared), is_near=False)
        fits = self._solve(self.pinned(members, guess, shared), is_near=True, maxiter=_PATIENCE)
        # A member that a poor shared value has driven onto a plateau would never leave it.
        if not len(unsound := np.flatnonzero(~to_host(fits.success & (fits.vagueness < 1)))):
            return fits
        index, shared = xp.convert(unsound), xp.broadcast_to(shared, (len(places), self.batch.n))
        anew = self._solved(places[unsound], rows_at(xp, shared, unsound), None)
        new, old = (Standing.of(xp, one._replace(cost=one.least)) for one in (anew, fits))
        return fits.put(xp, index, anew, new.gains_on(xp, xp.take_rows(old, index)))

    def _store(self, places: np.ndarray, fits: Answers) -> None:
        self.fits = (
            fits
            if self._is_everyone(places)
            else self.fits.put(self._xp, self._xp.convert(places), fits)
        )

    def _note(self, sets: np.ndarray, summary: Summary) -> None:
        xp = self._xp
        self.summary = _with_rows(xp, map_arrays(xp.own, self.summary), xp.convert(sets), summary)

    def _drop_failures(self, sets: np.ndarray) -> bool:
        """Leave out failed members, whose costs are rough; unless most fail, and so the set has."""
        failed, segments = self.live & ~to_host(self.fits.success), self.segments
        if self.keeps_all or not failed.any():
            return False
        drops = np.zeros(self.batch.size, bool)
        drops[sets] = (2 * segments.count(failed) <= segments.count(self.live))[sets]
        self.live &= ~(failed := failed & drops[segments.owners])
        return bool(failed.any())

    def _stored(self, sets: np.ndarray, x: Array) -> Summary:
        (places, segments), fits = self._living(sets), self.fits._replace(fun=None, jac=None)
        return self._summed(sets, x, segments, self._at(fits, places))

    def _others_at(self, sets: np.ndarray, x: Array) -> Summary | None:
        xp = self._xp
        return self._others and xp.take_rows(self._others, xp.convert(sets)).shifted(xp, x)


def _with_rows(xp: Any, summary: Summary, index: Array, rows: Summary) -> Summary:
    return map_arrays(lambda old, new: xp.put_rows(old, index, new), summary, rows)


def _shared_batch(
    membership: Membership, members: Members, segments: Segments, start: Array
) -> Batch:
    """Make a problem of each set's shared parameters, within the bounds of every member."""
    xp, tip = membership.xp, slice(-start.shape[1], None)
    lower, upper = (
        segments.largest(members.lower[:, tip]),
        -segments.largest(-members.upper[:, tip]),
    )
    if not xp.none_marked(lower > upper):
        raise ValueError(
            "a shared parameter has fixed values or bounds that leave it no one value for a set"
        )
    typical = segments.largest(members.typical[:, tip])
    options = Options(x_scale=xp.where(typical > 0, typical, 1.0))
    return make_batch(xp, start, (), options, bounds=Bounds(lower, upper))
