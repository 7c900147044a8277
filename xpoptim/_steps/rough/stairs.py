"""Fitting a parameter that moves the cost by steps, as a change point does.

Its derivative says nothing, so it is pinned at each of a grid of values while the others are
fitted. That profile is searched on finer and finer grids, and the parameter is put in the middle of
the lowest stair. Its error is no curvature either. Each point of a last grid is weighed by its
likelihood, and the scatter of all the parameters over those points is added to their covariance
with this one pinned, by the law of total variance.
"""

import math
from itertools import combinations
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._solve.answers import SAME_MINIMUM, Answers
from ..._solve.solver import OUTSIDE_DOMAIN, Solver, Step, Trials
from ..errors.intervals import thresholds
from ..quiet import quietly
from .doubts import fit_doubts, may_have_stairs
from .probes import MOST_ALONG, MOST_FOR_JUMPS, Probes

# A parameter with a slope is suspected of steps if the cost misses a parabola by the first share
# of its bend, or by the second and more than along any other. Empirical: an onset whose two pieces
# nearly meet. Its profile must then change, over these shares of its scale, to be searched.
_UNEVEN, _SLIGHTLY_UNEVEN, _GLANCES = 0.1, 1e-4, (-0.3, -0.03, 0.03, 0.3)
_TIE = EpsPower(0.6)  # of the cost, by which two solves on one stair may differ
# The first grid doubles outward from a thousandth of the parameter's scale to 30 times it.
_LADDER = [sign * 2.0**power for sign in (1, -1) for power in range(-10, 6)]
# Each later one spans two cells of the last on either side, as noise makes the profile ragged.
_GRID, _ZOOM, _MOST_ZOOMS = [i / 8 for i in range(-8, 9) if i], 4.0, 14
_MOST_SWEEPS = 4  # over several such parameters, each of which may move the others' best
# The last grid reaches to where the likelihood has fallen by e^8, which leaves 1% of a variance.
_REACH, _LAST_POINTS, _RUNGS = 8.0, 48, 18
_COUPLED = 0.4  # a correlation, up to which errors that leave it out are right to a tenth
_MOST_STEPS = 12  # of a solve on a grid, which starts beside its answer
_TILE = 1024  # problems, of which each has a row for each point of a grid


def with_stairs(solver: Solver, answers: Answers, errors: Step | None = None) -> Answers:
    """Fit the parameters that only move the cost by steps, and give the errors that follow.

    `errors` is the step that gives a fit its covariance, unless its solve does.
    """
    xp = solver.xp
    if not may_have_stairs(solver) or solver.stopped or answers.stderr is None:
        return answers
    is_doubted, is_stuck, is_vague, is_sure = fit_doubts(solver, answers)
    if xp.none_marked(is_doubted):
        return answers
    solver = (solver if answers.x.dtype == xp.dtype else solver.in_double()).quiet()
    xp, (low, high) = solver.xp, solver.batch.limits(xp.arange(0, solver.batch.size))
    # A likelihood that is level in a parameter has been taken to be at the edge of its range.
    is_at_edge = answers.has(Status.UNBOUNDED) & (errors is not None)
    is_open = (answers.success | is_stuck | is_at_edge)[:, None] & (low < high)
    if (limit := solver.options.maxfev) is not None:
        most = (MOST_ALONG + MOST_FOR_JUMPS) * solver.batch.n + 2
        is_open = is_open & (answers.nfev + most <= limit)[:, None]
    with quietly():
        probes = Probes(solver, answers)
        doubted = is_vague | is_stuck[:, None] | probes.beside_a_jump(is_sure & is_open)
        doubted = doubted & is_open
        doubted = doubted & ~probes.is_random(xp.any(doubted, axis=-1))[:, None]
        steps = _stepped(xp, probes, doubted, is_at_edge)
        answers = answers._replace(nfev=answers.nfev + probes.nfev)
        (index,) = xp.nonzero(xp.any(steps.level | steps.sloping, axis=-1))
        for first in range(0, index.shape[0], _TILE):
            tile = index[first : min(first + _TILE, index.shape[0])]
            profile = _Profile(solver, answers, tile, xp.take_rows(steps, tile))
            answers = _fitted(profile, answers, errors)
    return answers


class _Steps(NamedTuple):
    """The parameters in which the cost jumps."""

    level: Array  # between levels
    sloping: Array  # between slopes
    change: Array  # in the cost, over the move that showed them, with the others held


def _stepped(xp: Backend, probes: Probes, doubted: Array, is_at_edge: Array) -> _Steps:
    """Find the steps. At the edge of a likelihood, they must be level and more than rounding."""
    axes = xp.unstack(xp.eye(doubted.shape[1]))
    lines = [probes.along(doubted & (axis == 1), or_sloping=True) for axis in axes]
    fields = (xp.stack(field, axis=-1) for field in zip(*lines, strict=True))
    level, uneven, reach, change, _ = fields
    level = level & (~is_at_edge[:, None] | (change > SAME_MINIMUM))
    uneven = xp.where(is_at_edge[:, None], 0.0, uneven)
    is_most = uneven == xp.max(uneven, axis=-1, keepdims=True)
    suspect = level | (uneven > _UNEVEN)  # as a narrow peak would be too
    jumps = [probes.jumps(suspect[:, j], reach * axis) for j, axis in enumerate(axes)]
    stepped = xp.stack(jumps, axis=-1) | (is_most & ~suspect & (uneven > _SLIGHTLY_UNEVEN))
    change = xp.max(xp.where(stepped, change, 0.0), axis=-1)
    return _Steps(stepped & level, stepped & ~level, change)


class _Grid(NamedTuple):
    x: Array  # (k, points, n)
    cost: Array  # infinite where a solve has failed


class _Profile:
    """The lowest points so far of some problems, some of whose parameters are `stepped`.

    Those that are level between their steps stay pinned. Any other is pinned on its own grids only,
    so that parameters which merely stand in for each other are seen to be undetermined.
    """

    def __init__(self, solver: Solver, answers: Answers, index: Array, steps: _Steps) -> None:
        self.solver, self.xp, self.index = solver, solver.xp, index
        self.stepped, self._level, self._change = (
            steps.level | steps.sloping,
            steps.level,
            steps.change,
        )
        xp, brief = solver.xp, solver.aside()
        self._limit, self._each = solver.options.maxfev, _MOST_STEPS * (solver.batch.n + 1)
        brief = brief.with_options(brief.options._replace(maxfev=self._limit and self._each))
        self._brief = brief.reporting(is_brief=True, keep_fun=False, keep_jac=False)
        self._brief.doubts_slopes, self._brief.compiled = False, solver.compiled
        self.x, self.cost, self.nfev = xp.take_rows((answers.x, answers.cost, answers.nfev), index)
        self.box, self.is_spent = solver.batch.limits(index), xp.flags(index.shape[0], False)
        self.scale = Rows(solver.batch, index).scales.for_steps(self.x)
        self.cells = 0 * self.scale  # of each parameter's finest grid

    def trials(self, places: Array, x: Array, pinned: Array) -> Trials:
        xp = self.xp
        index, scale, box, pinned = xp.take_rows((self.index, self.scale, self.box, pinned), places)
        x = xp.clamp(x, *box)
        return Trials(index, x, (xp.where(pinned, x, box[0]), xp.where(pinned, x, box[1])), scale)

    def tie(self) -> Array:
        """Return the difference of costs that means nothing, even if data are fitted exactly."""
        return _TIE(self.xp) * (self.xp.abs(self.cost) + self._change)

    def at(self, marks: Array, j: int, offsets: Array) -> _Grid:
        """Solve the marked problems with parameter j moved by each offset, and keep the lowest."""
        axis = self.xp.eye(self.x.shape[1])[j, :]
        return self._solved(marks, offsets[:, :, None] * axis, self._level | (axis == 1))

    def _solved(self, marks: Array, moves: Array, pinned: Array) -> _Grid:
        """Do as `at` does, for any moves, (k, points, n), with these parameters pinned."""
        xp, (k, count, n), starts = self.xp, moves.shape, self.x[:, None, :] + moves
        if self._limit is not None:  # with enough kept back for the last solve
            is_too_dear = self.nfev + (count + 4) * self._each > self._limit
            self.is_spent = self.is_spent | (marks & is_too_dear)
        grid = _Grid(starts, xp.full((k, count), math.inf))
        (rows,) = xp.nonzero(marks & ~self.is_spent)
        if not rows.shape[0]:
            return grid
        places = xp.reshape(xp.broadcast_to(rows[:, None], (rows.shape[0], count)), (-1,))
        trials = self.trials(places, xp.reshape(xp.take(starts, rows, axis=0), (-1, n)), pinned)
        solved = self._brief.solve(trials, maxiter=_MOST_STEPS, tolerated=OUTSIDE_DOMAIN)
        cost = xp.reshape(xp.real_numbers(solved.cost), (-1, count))
        grid = _Grid(
            xp.put_rows(starts, rows, xp.reshape(xp.real_numbers(solved.x), (-1, count, n))),
            xp.put_rows(grid.cost, rows, xp.where(xp.isfinite(cost), cost, math.inf)),
        )
        spent = xp.astype(xp.sum(xp.reshape(solved.nfev, (-1, count)), axis=-1), self.nfev.dtype)
        self.nfev = self.nfev + xp.put_rows(0 * self.nfev, rows, spent)
        lowest = xp.min(grid.cost, axis=-1)
        is_lowest = xp.slots(xp.argmin(grid.cost, axis=-1), count)[:, :, None]
        best = xp.sum(xp.where(is_lowest, grid.x, 0.0), axis=1), lowest
        self.x, self.cost = xp.choose(lowest < self.cost - self.tie(), best, (self.x, self.cost))
        return grid

    def drop_if_idle(self, j: int) -> None:
        """Count parameter j as stepped no more where the others make up for it wholly."""
        xp, cost = self.xp, self.cost[:, None]
        marks = self.stepped[:, j] & ~self._level[:, j]
        grid = self.at(marks, j, self.scale[:, j, None] * xp.convert(_GLANCES, xp.dtype))
        allowed = max(SAME_MINIMUM, _TIE(xp)) * (xp.abs(cost) + self._change[:, None])
        is_idle = xp.all(xp.abs(grid.cost - cost) <= allowed, axis=-1)
        is_axis = xp.arange(0, self.x.shape[1]) == j
        self.stepped = self.stepped & ~((marks & is_idle)[:, None] & is_axis)

    def search(self, marks: Array, j: int) -> None:
        """Move parameter j to its lowest stair, on finer grids until that holds three points."""
        xp, scale, before = self.xp, self.scale[:, j], self.x[:, j]
        self.at(marks, j, scale[:, None] * xp.convert([0.0, *_LADDER], xp.dtype))
        width, is_axis = (
            scale / 2 + xp.abs(self.x[:, j] - before),
            xp.eye(self.x.shape[1])[j, :] == 1,
        )
        for _ in range(_MOST_ZOOMS):
            if xp.none_marked(marks):
                break
            before, cell = self.x[:, j], width * (_GRID[1] - _GRID[0])
            grid = self.at(marks, j, width[:, None] * xp.convert(_GRID, xp.dtype))
            self.cells = xp.where(marks[:, None] & is_axis, cell[:, None], self.cells)
            is_tied = grid.cost <= (self.cost + self.tie())[:, None]
            is_inside = (grid.x[..., j] > self.box[0][:, j, None]) & (
                grid.x[..., j] < self.box[1][:, j, None]
            )
            marks = marks & ~self.is_spent & (xp.sum(xp.integers(is_tied & is_inside), axis=-1) < 3)
            width = xp.where(xp.abs(self.x[:, j] - before) > width - cell / 2, width, width / _ZOOM)

    def sweep(self, marks: Array, columns: list[int]) -> Array:
        """Search these parameters in turn, and mark the problems that another turn would leave."""
        xp = self.xp
        has_several = xp.sum(xp.integers(self.stepped), axis=-1) > 1
        for _ in range(_MOST_SWEEPS):
            before = self.cost
            for j in columns:
                self.search(marks & self.stepped[:, j], j)
            if xp.none_marked(marks := (self.cost < before) & has_several):
                break
        return ~marks

    def unit(self, variance: Array) -> Array:
        """Return the rise of the cost that lowers the likelihood by a factor of e."""
        return self.xp.maximum(self.xp.where(variance > 0, variance * self.cost, 1.0), self.tie())

    def scatter(self, marks: Array, j: int, variance: Array) -> tuple[Array, Array]:
        """Centre parameter j on its stair, and return the covariance that its uncertainty adds.

        `variance` is a point's, over the cost. The mask is of those with an end on both sides.
        """
        xp, ends = self.xp, []
        rungs = self.cells[:, j, None] * xp.convert([2.0**i for i in range(_RUNGS)], xp.dtype)
        centre, is_held = self.x[:, j], marks
        grid = self.at(marks, j, xp.concat([-rungs, rungs], axis=-1))
        unit = self.unit(variance)[:, None]
        for side, cut in ((-1, slice(0, _RUNGS)), (1, slice(_RUNGS, 2 * _RUNGS))):
            is_likely = grid.cost[:, cut] - self.cost[:, None] < _REACH * unit
            reach = xp.maximum(2 * xp.max(xp.where(is_likely, rungs, 0.0), axis=-1), rungs[:, 0])
            ends.append(xp.clamp(centre + side * reach, self.box[0][:, j], self.box[1][:, j]))
            is_held = is_held & ~(is_likely[:, -1] & (ends[-1] == centre + side * reach))
        shares = (xp.real_numbers(xp.arange(0, _LAST_POINTS)) + 0.5) / _LAST_POINTS
        points = ends[0][:, None] + shares * (ends[1] - ends[0])[:, None]
        grid = self.at(is_held, j, points - self.x[:, j, None])

        rise = grid.cost - self.cost[:, None]
        tied = xp.real_numbers(rise <= self.tie()[:, None])[:, :, None]
        middle = xp.ratio(
            xp.sum(xp.where(tied > 0, grid.x, 0.0), axis=1), xp.sum(tied, axis=1), self.x
        )
        self.x = xp.choose(is_held, middle, self.x)
        weights = xp.exp(-xp.maximum(rise, 0 * rise) / unit)
        moves = xp.where(weights[:, :, None] > 0, grid.x - self.x[:, None, :], 0.0)
        weights = xp.ratio(weights, xp.sum(weights, axis=-1, keepdims=True))
        return moves.mT @ (weights[:, :, None] * moves), is_held

    def are_coupled(self, i: int, j: int, errors: Array) -> Array:
        """Mark where two stepped parameters make up for each other, which their grids do not see.

        The rises of the cost over three errors of each then do not add up to that over both.
        """
        xp, cost, marks = self.xp, self.cost, self.stepped[:, i] & self.stepped[:, j]
        first, second = (3 * errors * xp.eye(errors.shape[1])[axis, :] for axis in (i, j))
        moves = xp.stack([first, second, first + second, -first, -second, -first - second], axis=1)
        rises = self._solved(marks, moves, self.stepped).cost - cost[:, None]
        rises = rises[:, :3] + rises[:, 3:]
        apart = rises[:, 0] + rises[:, 1]
        return marks & ~(xp.abs(rises[:, 2] - apart) <= _COUPLED * apart + self.tie())


def _fitted(profile: _Profile, answers: Answers, errors: Step | None) -> Answers:
    """Search these problems' profiles, and put the fits that they lead to among the answers."""
    solver, xp, index, n = profile.solver, profile.xp, profile.index, profile.x.shape[1]
    for j in range(n):
        profile.drop_if_idle(j)
    old, stepped = answers.take(xp, index), profile.stepped
    count = xp.sum(xp.integers(stepped), axis=-1)
    columns = [j for j in range(n) if not xp.none_marked(stepped[:, j])]
    dof = xp.real_numbers(old.dof)
    variance = 0 * dof if solver.term.knows_noise else 2 / xp.maximum(dof, 1 + 0 * dof)
    added, is_held, pending = xp.zeros(old.cov.shape), count == 0, count > 0
    # The scatter's grids reach furthest. A search whose answer they make unlikely begins again.
    for _ in range(_MOST_SWEEPS):
        is_settled, before = profile.sweep(pending, columns), profile.cost
        added = xp.choose(pending, 0 * added, added)
        for j in columns:
            part, has_ends = profile.scatter(pending & stepped[:, j], j, variance)
            added = added + xp.choose(pending, part, 0 * part)
            is_settled = is_settled & (has_ends | ~stepped[:, j])
        is_outdone = before - profile.cost > _REACH * profile.unit(variance)
        is_held = is_held | (pending & is_settled & ~is_outdone)
        if xp.none_marked(pending := is_outdone):
            break
        profile.scale = xp.choose(
            pending, xp.maximum(profile.scale, xp.abs(profile.x)), profile.scale
        )
    is_held = is_held & ~profile.is_spent
    for i, j in combinations(columns, 2):
        is_held = is_held & ~profile.are_coupled(i, j, xp.sqrt(xp.diagonal(added)))

    last = solver.with_options(solver.options.unlimited())
    trials = profile.trials(xp.arange(0, index.shape[0]), profile.x, stepped)
    new = last.solve(trials, tolerated=OUTSIDE_DOMAIN)
    new = new if errors is None else errors(last.taken(trials), new)
    new = _with_freed(solver, new.astype(xp), stepped, added)._replace(
        nit=old.nit + new.nit, nfev=new.nfev + profile.nfev - old.nfev, history_fun=None
    )
    is_held = is_held & (new.cost <= profile.cost + profile.tie() + SAME_MINIMUM * xp.abs(new.cost))
    new = _with_limits(profile, new.stalled(xp, ~is_held), stepped & ~is_held[:, None])
    new = new.with_status(xp, profile.is_spent, Status.MAXFEV)
    is_lower, is_as_low = (new.cost < old.cost + sign * profile.tie() for sign in (-1, 1))
    return answers.put(
        xp, index, new, (count > 0) & (is_lower | profile.is_spent | (new.success & is_as_low))
    )


def _with_freed(solver: Solver, answers: Answers, stepped: Array, added: Array) -> Answers:
    """Count the pinned parameters among the free ones, and add their part of the covariance."""
    xp = solver.xp
    count, dof = xp.sum(xp.real_numbers(stepped), axis=-1), xp.real_numbers(answers.dof)
    growth = xp.where(dof > count, dof / (dof - count), math.inf)
    cov = answers.cov if solver.term.knows_noise else answers.cov * growth[:, None, None]
    points = dof + xp.sum(xp.real_numbers(xp.diagonal(answers.cov) != 0), axis=-1)
    return answers._replace(
        cov=cov + added,
        dof=answers.dof - xp.astype(count, answers.dof.dtype),
        reduced_chi2=None if answers.reduced_chi2 is None else answers.reduced_chi2 * growth,
        aic=None if answers.aic is None else answers.aic + 2 * count,
        bic=None if answers.bic is None else answers.bic + xp.log(points) * count,
    )


def _with_limits(profile: _Profile, answers: Answers, unknown: Array) -> Answers:
    """Fill in the errors, the intervals and the active bounds. Some parameters are `unknown`."""
    xp, solver, x, (low, high) = profile.xp, profile.solver, answers.x, profile.box
    cov = xp.where(unknown[:, :, None] | unknown[:, None, :], math.inf, answers.cov)
    stderr, intervals = xp.sqrt(xp.diagonal(cov)), None
    if (level := solver.options.intervals) is not None:
        fits = None if solver.term.knows_noise else answers
        half = thresholds(xp, level, answers.cost, fits)[1] * stderr
        intervals = xp.stack([xp.maximum(x - half, low), xp.minimum(x + half, high)], axis=-1)
        intervals = xp.where(answers.success[:, None, None], intervals, math.nan)
    active = xp.integers((x >= high) & (x > low)) - xp.integers(x <= low)
    return answers._replace(cov=cov, stderr=stderr, intervals=intervals, active_mask=active)
