"""The cost of each set as a function of its shared parameters alone.

An evaluation solves for every member's own parameters, as an ordinary batch, and so eliminates
them. How the members' answers add up depends on the kind of cost: see `squares.py` and
`likelihoods.py`.

The members' arrays stay with their library. The sets' own are on the host unless they are many, as
their engine takes hundreds of operations on a few numbers.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._arrays import (
    Array,
    Backend,
    host_backend,
    map_arrays,
    one_pass,
    record_on_host,
    sliced,
    to_host,
)
from ..._arrays.backend import Record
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
_FEW_SETS = 4096  # whose round takes the host about as long as its launches would; an estimate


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


class _Marks(NamedTuple):
    """Marks on members' fits, from which the host keeps the books."""

    success: Array
    is_sound: Array  # a success whose own parameters are well determined
    is_finite: Array


class Joint(Objective):
    """It keeps each member's fit at the last point that was accepted, from which the next starts.

    `others` is a quadratic model of further members, which are in a set without being fitted. With
    `keeps_all`, a member that fails is not left out. `xp` is the back end of the sets' arrays, such
    as `summary`, and `membership.xp` is that of the members' and of `start` and `others`.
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
        self.membership, self._are_few = membership, len(segments.sizes) <= _FEW_SETS
        xp = host_backend(membership.xp) if self._are_few else membership.xp
        extremes = _extremes(members, segments, start.shape[1])
        start, extremes, self._others = self.for_sets((start, extremes, others))
        super().__init__(_shared_batch(xp, start, *extremes))
        self.scheme = (
            "given" if membership.term.jac is True or callable(membership.term.jac) else "exact"
        )
        self.members, self.segments = members, segments
        count = members.problems.shape[0]
        self.live = np.ones(count, bool)  # the others are left out of their sets
        self._has_succeeded = np.zeros(count, bool)
        self.keeps_all = keeps_all
        self.fits: Answers = None  # type: ignore[assignment]
        self.summary: Summary = None  # type: ignore[assignment]

    def for_sets(self, record: Record) -> Record:
        """Return arrays of the members' back end in that of the sets."""
        return record_on_host(record) if self._are_few else record

    def for_members(self, record: Record) -> Record:
        """Undo `for_sets`."""
        return map_arrays(self.membership.xp.convert, record)

    # What depends on the kind of cost

    def run(self, options: Options) -> Run:
        """Return the run of the engine that minimises this."""
        raise NotImplementedError

    def linked(self) -> Answers:
        """Return the members' fits, with their parts of the arrow and their counts."""
        raise NotImplementedError

    def factor(self, fits: Answers) -> DenseFactor:
        """Return the sets' factor, from which their shared errors come, given `linked` fits."""
        raise NotImplementedError

    def products(self, fits: Answers) -> tuple[Array, Array]:
        """Return the Hessian beside the gradient, (s, s + 1), of each set and of each member.

        Both are in the members' back end.
        """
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
        xp, sets, places = self.xp, np.arange(self.batch.size), np.arange(len(self.live))
        x = xp.own(Rows(self.batch, xp.convert(sets)).scales.start)
        self.fits, marks = self._solved(places, self.segments.spread(self.for_members(x)), guess)
        self.live, self._has_succeeded = marks.is_finite | self.keeps_all, marks.success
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
        xp, summary = self.xp, self.xp.take_rows(self.summary, rows.index)
        (fresh,) = xp.nonzero(active & xp.any(x != summary.x, axis=-1))
        if fresh.shape[0]:
            at = xp.take_rows((x, self._ceiling(summary.value, ceiling)), fresh)
            tried = self.trial(to_host(xp.take(rows.index, fresh)), *at)
            summary = xp.put_record(summary, fresh, tried)
        return self._point(rows, summary._replace(x=x)), 1

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, self.xp.flags(rows.k, True))[0].value

    def trial(self, sets: np.ndarray, x: Array, ceiling: Array | None) -> Summary:
        """Evaluate these sets at x, and move there those whose value is within the ceiling."""
        xp, (places, segments) = self.xp, self._living(sets)
        shared = segments.spread(self.for_members(x))
        fits, marks = self._solved(places, shared, self.predicted(places, shared))
        summary = self._summed(sets, x, segments, fits)
        if ceiling is None or not (taken := to_host(summary.value <= ceiling)).any():
            return summary
        moved, success = np.flatnonzero(taken), marks.success
        if not taken.all():
            kept = segments.rows_of(moved)
            places, success = places[kept], success[kept]
            fits = fits.take(self.membership.xp, self.for_members(kept))
        self._store(places, fits, success)
        accepted = xp.take_rows(summary, xp.convert(moved))
        if self.drops_between_steps and self._drop_failures(sets[moved]):
            accepted = self._stored(sets[moved], accepted.x)
        self._note(sets[moved], accepted)
        return xp.put_record(summary, xp.convert(moved), accepted)

    def reconsider(self, sets: np.ndarray, *, readmits: bool) -> np.ndarray:
        """Keep the members whose fits succeed where their sets now are. Mark the changed sets."""
        xp, before, places = self.membership.xp, self.live.copy(), self.segments.rows_of(sets)
        if len(out := places[~self.live[places]]):
            shared = rows_at(xp, self.for_members(self.summary.x), self.segments.owners[out])
            fits, (success, *_) = self._solved(out, shared, None)
            if not readmits:
                earlier, success = (
                    rows_at(xp, self.fits.status, out),
                    success & self._has_succeeded[out],
                )
                fits = fits._replace(status=xp.where(fits.success, earlier, fits.status))
            self._store(out, fits, success)
        self.live[places] = self._has_succeeded[places]
        changed = self.segments.count(self.live != before) > 0
        if len(sets := np.flatnonzero(changed)):
            self._note(sets, self._stored(sets, rows_at(self.xp, self.summary.x, sets)))
        return changed

    def predicted(self, places: np.ndarray, shared: Array) -> Array:
        """Predict each member's parameters at new shared values, to first order if that is known.

        A poorly determined member keeps its last values, and a failed one returns to its start.
        """
        known = self.fits.only("x", "response", "vagueness"), self.members.start
        fits, start = self._at(known, places)
        return _predicted(self.membership.xp, fits, start, shared)

    def limits(self) -> tuple[Array, Array]:
        """Return the bounds of the shared parameters."""
        return self.batch.limits(self.xp.arange(0, self.batch.size))

    def living(self, array: Array) -> Array:
        """Return an array of the members' with zeros for those that are left out."""
        xp = self.membership.xp
        if self.live.all():
            return array
        return xp.choose(xp.convert(self.live), array, xp.zeros(array.shape))

    def _is_everyone(self, places: np.ndarray) -> bool:
        """Tell whether these are all the members, in order."""
        return len(places) == len(self.live) and bool((places[1:] > places[:-1]).all())

    def _at(self, record: Any, places: np.ndarray) -> Any:
        xp = self.membership.xp
        return record if self._is_everyone(places) else xp.take_rows(record, xp.convert(places))

    def _living(self, sets: np.ndarray) -> tuple[np.ndarray, Segments]:
        places, sizes = self.segments.rows_of(sets), self.segments.count(self.live)[sets]
        return places[self.live[places]], Segments(self.membership.xp, sizes)

    def pinned(self, members: Members, start: Array, shared: Array) -> Trials:
        """Return trials of the members from `start`, with their shared variables held."""
        arrays = start, members.lower, members.upper
        start, low, high = _ending_with(self.membership.xp, arrays, shared)
        room = members.room or (members.lower, members.upper)
        return Trials(members.problems, start, (low, high), members.typical, room)

    def _solved(self, places: np.ndarray, shared: Array, guess: Array) -> tuple[Answers, _Marks]:
        """Fit these members at the shared values: from a `guess`, or else from their starts."""
        xp, members = self.membership.xp, self._at(self.members, places)
        if not len(places):
            return sliced(self.fits, slice(0)), _Marks(*np.zeros((3, 0), bool))
        if guess is None:
            fits = self._solve(self.pinned(members, members.start, shared), is_near=False)
            return fits, _marks_on_host(xp, fits)
        fits = self._solve(self.pinned(members, guess, shared), is_near=True, maxiter=_PATIENCE)
        # A member that a poor shared value has driven onto a plateau would never leave it.
        if not len(unsound := np.flatnonzero(~(marks := _marks_on_host(xp, fits)).is_sound)):
            return fits, marks
        index, shared = xp.convert(unsound), xp.broadcast_to(shared, (len(places), self.batch.n))
        anew = self._solved(places[unsound], rows_at(xp, shared, unsound), None)[0]
        new, old = (Standing.of(xp, one._replace(cost=one.least)) for one in (anew, fits))
        fits = fits.put(xp, index, anew, new.gains_on(xp, xp.take_rows(old, index)))
        return fits, _marks_on_host(xp, fits)

    def _store(self, places: np.ndarray, fits: Answers, success: np.ndarray) -> None:
        xp, self._has_succeeded[places] = self.membership.xp, success
        is_all = self._is_everyone(places)
        self.fits = fits if is_all else self.fits.put(xp, xp.convert(places), fits)

    def _note(self, sets: np.ndarray, summary: Summary) -> None:
        xp = self.xp
        self.summary = xp.put_record(map_arrays(xp.own, self.summary), xp.convert(sets), summary)

    def _drop_failures(self, sets: np.ndarray) -> bool:
        """Leave out failed members, whose costs are rough; unless most fail, and so the set has."""
        failed, segments = self.live & ~self._has_succeeded, self.segments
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
        xp = self.xp
        return self._others and xp.take_rows(self._others, xp.convert(sets)).shifted(xp, x)


def _marks_on_host(xp: Backend, fits: Answers) -> _Marks:
    return record_on_host(_marks(xp, fits.only("vagueness", "least")))


@one_pass
def _marks(xp: Backend, fits: Answers) -> _Marks:
    return _Marks(fits.success, fits.success & (fits.vagueness < 1), xp.isfinite(fits.least))


@one_pass
def _predicted(xp: Backend, fits: Answers, start: Array, shared: Array) -> Array:
    x, moves = fits.x, shared - fits.x[:, -shared.shape[1] :]
    for j in range(0 if fits.response is None else shared.shape[1]):
        x = x + fits.response[..., j] * moves[:, j : j + 1]
    return xp.choose(fits.success, xp.choose(fits.vagueness < 1, x, fits.x), start)


@one_pass
def _ending_with(xp: Backend, vectors: tuple[Array, ...], shared: Array) -> tuple[Array, ...]:
    """Return the members' vectors with the shared values in their last places."""
    (k, n), count = vectors[0].shape, shared.shape[1]
    shared = xp.broadcast_to(shared, (k, count))
    return tuple(xp.concat([vector[:, : n - count], shared], axis=1) for vector in vectors)


def _extremes(members: Members, segments: Segments, count: int) -> tuple[Array, ...]:
    """Return each set's largest lower bound, negated upper bound and size, of what is shared."""
    tip = slice(-count, None)
    columns = members.lower[:, tip], -members.upper[:, tip], members.typical[:, tip]
    return tuple(map(segments.largest, columns))


def _shared_batch(xp: Backend, start: Array, lower: Array, negated: Array, typical: Array) -> Batch:
    """Make a problem of each set's shared parameters, within the bounds of every member."""
    if not xp.none_marked(lower > -negated):
        raise ValueError(
            "a shared parameter has fixed values or bounds that leave it no one value for a set"
        )
    options = Options(x_scale=xp.where(typical > 0, typical, 1.0))
    return make_batch(xp, start, (), options, bounds=Bounds(lower, -negated))
