"""Weights that depend on the answer, and are iterated with it to a fixed point.

They are a sigma that follows the signal, the noise of each experiment, the scale of a robust loss,
and the variance that multiplies priors. Each is an array that every solve of the problem reads, and
is the one part of a posed problem that is written to. Within a solve it is constant, so costs from
different starts can be compared, and a profile holds it at the answer's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend, EpsPower
from .._batch.batch import PerProblem
from .._batch.rows import Rows
from .._engine.status import Status
from .._objectives.fitting.losses import RobustLoss
from .._objectives.fitting.posterior import Posterior, most_strain
from .._problem.curve_data import scan
from .._problem.problem import Problem
from .._problem.terms.curves import CurveSquares
from .._problem.terms.experiments import Experiments
from .._problem.terms.squares import Squares
from .._solve.answers import Answers
from .._solve.solver import Solver, Trials
from . import experiments, fitted_t
from .errors.levels import Levels, with_errors_of_levels
from .values import marks_at, values_at

MOST_ROUNDS = 60
# A change in the weights moves an answer by about that share of its errors. After `_PATIENCE`
# rounds, what is left is the noise of the solves, and need only be `_HARMLESS`.
_SETTLED, _PATIENCE, _HARMLESS = EpsPower(1 / 3), 20, 1e-3
_RETRIES = 3  # rounds in which a fit that has failed goes on, as its weights may be to blame
_RELAXATION = 0.1, 50.0  # the least and the most by which a step is multiplied
_EXACT = EpsPower(0.75)  # of the data's spread: residuals this small are an exact fit's rounding
_QUARTILE = 0.6744897501960817  # the median size of normal noise, in deviations
_GROSS = 10.0  # median deviations, beyond which outliers are what makes up the data's spread
_EFFICIENCY = 0.95
# Normal noise that is limited to so many deviations keeps this much of its variance. With a third
# of the points gross outliers, so many steps raise the size about twofold.
_LIMIT, _LIMITED_VARIANCE, _WINSORISINGS = 2.0, 0.9205, 3


def are_iterated(problem: Problem) -> bool:
    """Tell whether the problem has any such weights."""
    term = problem.term
    if not isinstance(term, Squares):
        return False
    has_scatter = bool(problem.parameters.priors) or isinstance(term, Experiments)
    follows_signal = isinstance(term, CurveSquares) and term.follows_signal
    return follows_signal or isinstance(term.f_scale, str) or (has_scatter and not term.knows_noise)


def prepared(solver: Solver) -> Solver:
    """Return the solver with first weights, which come from the data alone."""
    if not solver.problem.has_extras:
        return solver
    with np.errstate(all="ignore"):
        return _with_first_weights(solver)


def _with_first_weights(solver: Solver) -> Solver:
    problem, term = solver.problem, solver.term
    if isinstance(term, CurveSquares) and term.has_errors_in_t:
        fitted_t.check_points_are_alone(solver)
        if problem.parameters.sharing is not None:  # which is too much work to repeat
            solver.posed = solver.posed.with_term(t_steps=fitted_t.MORE_STEPS[0])
    if not isinstance(term, Squares):
        return solver
    solver = solver.reporting(keep_fun=True) if isinstance(term, Experiments) else solver
    if isinstance(term, CurveSquares) and term.follows_signal:
        sigma = solver.posed.curves.arrays["sigma"]
        _set_curves(solver, sigma=_for_each(solver, sigma.rows(_everyone(solver))))
    if isinstance(term, Experiments) and not term.knows_noise:
        levels = _for_each(solver, _levels(solver, _spreads(solver, experiments.members(solver))))
        _set_curves(solver, level=levels)
        if _is_robust(solver):
            solver = solver.reporting(loss=replace(solver.posed.fit.loss, levels=levels))
    if _is_robust(solver) and isinstance(term.f_scale, str):
        scales = _for_each(solver, solver.xp.full((solver.batch.size, 1), 1.0))
        loss = replace(solver.posed.fit.loss, scales=scales, levels=None)
        solver = solver.reporting(loss=loss, keep_fun=True)
        scales.array = solver.xp.own(_spreads(solver))
    priors = solver.posed.fit.priors
    if problem.parameters.sharing is not None and priors is not None and priors.variance:
        priors.variance.array = solver.xp.own(_spreads(solver) ** 2)
    return solver


def _everyone(solver: Solver) -> Array:
    return solver.xp.arange(0, solver.batch.size)


def _for_each(solver: Solver, rows: Array) -> PerProblem:
    """Wrap a copy of an array with a row for each problem."""
    xp, shape = solver.xp, (*solver.batch.shape, *rows.shape[1:])
    return solver.batch.per_problem("", xp.reshape(xp.row_major(rows), shape), rows.ndim - 1)


def _set_curves(solver: Solver, **arrays: PerProblem) -> None:
    curves = solver.posed.curves
    solver.posed = replace(solver.posed, curves=replace(curves, arrays={**curves.arrays, **arrays}))


def _is_robust(solver: Solver) -> bool:
    return isinstance(solver.posed.fit.loss, RobustLoss)


def _ranked(xp: Backend, values: Array, marks: Array, skipped: Any = 0.0) -> Array:
    """Return the median of each row's marked values, without the `skipped` lowest."""
    count = xp.sum(xp.real_numbers(marks), axis=-1)
    middle = xp.maximum((count + xp.minimum(count - 1, skipped) - 1) / 2, 0.0)
    places = xp.astype(xp.stack([xp.floor(middle), xp.ceil(middle)], axis=1), xp.arange(0, 1).dtype)
    ordered = xp.sort(xp.where(marks, values, math.inf), axis=-1, stable=False)
    return xp.mean(xp.take_along_axis(ordered, places, axis=1), axis=1)


def _spreads(solver: Solver, parts: Array = None) -> Array:
    """Return the spread of each problem's weighted data, or of each of their `parts`.

    That is in the units of the noise, and no less. With no data, it is that of the first residuals.
    """
    xp, curves, size = solver.xp, solver.posed.curves, solver.batch.size

    def spread(values: Array, marks: Array) -> Array:
        marks = marks & xp.isfinite(values)
        gaps = xp.where(marks, xp.abs(values - _ranked(xp, values, marks)[:, None]), 0.0)
        most = _GROSS * _ranked(xp, gaps, marks)
        rms = xp.sqrt(xp.sum(gaps * gaps, axis=-1) / xp.sum(xp.real_numbers(marks), axis=-1))
        rms = xp.where((most > 0) & (most < rms), most, rms)
        rms = xp.where(rms > 0, rms, xp.largest(xp.where(marks, values, 0.0)))
        return xp.where(rms > 0, rms, 1.0)

    def of_data(rows: Rows) -> Array:
        ones, y = curves.weighted_data(rows)
        marks = [ones != 0] if parts is None else [(ones != 0) & one for one in xp.unstack(parts)]
        return xp.stack([spread(y, one) for one in marks], axis=1)

    if curves is not None:
        return scan(
            solver.batch,
            curves.core,
            of_data,
            xp.zeros((0, 1 if parts is None else parts.shape[0])),
        )
    spreads, index = xp.full((size, 1), 1.0), solver.posed.index
    if not index.shape[0]:
        return spreads
    start = Rows(solver.batch, index).scales.start
    fun = solver.reporting(keep_fun=True).evaluate(index, start).fun
    return xp.put_rows(spreads, index, spread(fun, fun == fun)[:, None])


def _levels(solver: Solver, sizes: Array) -> Array:
    """Return each point's level from the experiments' sizes, of which only the ratios matter."""
    xp, is_known = solver.xp, solver.xp.isfinite(sizes)
    logs = xp.where(is_known, xp.log(sizes), 0.0)
    mean = xp.ratio(xp.sum(logs, axis=1), xp.sum(xp.real_numbers(is_known), axis=1))
    return xp.exp(
        xp.where(is_known, logs - mean[:, None], 0.0) @ xp.real_numbers(experiments.members(solver))
    )


def efficient_scale(solver: Solver) -> float:
    """Return the `f_scale`, in deviations, at which the loss is 95% efficient on normal noise.

    By Stein's identity, the efficiency is E[r psi]^2 / E[psi^2]. That gives 1.345 for Huber's loss.
    """
    xp, rows = solver.xp, Rows(solver.batch, solver.xp.arange(0, 0))
    r = (xp.real_numbers(xp.arange(0, 400)) + 0.5)[None, :] / 50  # to eight deviations
    density, low, high = xp.exp(-r * r / 2), 0.1, 30.0
    density, loss = density / xp.sum(density), solver.posed.fit.loss
    assert isinstance(loss, RobustLoss)
    loss = replace(loss, scales=None, levels=None)
    for _ in range(16):  # halvings, which leave 1e-4 of it
        psi = replace(loss, f_scale=(middle := math.sqrt(low * high))).influence(rows, r)
        efficiency = float(xp.sum(density * r * psi) ** 2 / xp.sum(density * psi * psi))
        low, high = (middle, high) if efficiency < _EFFICIENCY else (low, middle)
    return math.sqrt(low * high)


class _Iterated:
    """One array of weights, which moves toward its target in the logarithm.

    Steps are relaxed by Aitken's rule, as in Irons and Tuck, "A version of the Aitken accelerator
    for computer iteration", 1969. That hastens a slow approach, and damps an oscillation.
    """

    def __init__(
        self, xp: Backend, values: PerProblem, target: Callable[[Rows, Answers], Array]
    ) -> None:
        self._xp, self._values, self._target = xp, values, target
        self._last = xp.zeros((values.array.shape[0], math.prod(values.core)))
        self._factor = xp.full((values.array.shape[0],), 1.0)

    def revise(self, rows: Rows, answers: Answers, tolerance: float) -> Array:
        """Move the weights that these answers do not bear out, and mark their problems."""
        xp, shape = self._xp, (rows.k, self._last.shape[1])
        now = xp.reshape(self._values.rows(rows.index), shape)
        target = xp.reshape(self._target(rows, answers), shape)
        # From or to these, there is no step in the logarithm.
        is_new = (xp.isnan(now) & ~xp.isnan(target)) | ((target == 0) != (now == 0))
        is_new = xp.any(is_new, axis=-1)
        step = xp.ratio(xp.log(target / now), 1.0)
        is_stale = (is_new | (xp.largest(step) > tolerance)) & xp.isfinite(answers.cost)
        if xp.none_marked(is_stale):
            return is_stale
        index, now, target, step, is_new = xp.take_rows(
            (rows.index, now, target, step, is_new), xp.nonzero(is_stale)[0]
        )
        last, factor = xp.take_rows((self._last, self._factor), index)
        size, fall = xp.dot(last, last), xp.dot(last, last - step)
        factor = xp.where(fall > 0, factor * size / fall, xp.where(size > 0, 2 * factor, 1.0))
        # No step is stretched beyond a factor of e in the weights.
        most = xp.maximum(xp.ratio(1.0, xp.largest(step), 1.0), 1.0)
        factor = xp.clamp(xp.minimum(factor, most), *_RELAXATION)
        moved = xp.choose(is_new, target, now * xp.exp(factor[:, None] * step))
        self._last, self._factor = (
            xp.put_rows(self._last, index, step),
            xp.put_rows(self._factor, index, factor),
        )
        moved = xp.reshape(moved, (index.shape[0], *self._values.core))
        self._values.array = xp.put_rows(self._values.array, index, moved)
        return is_stale


class Weights:
    """All of a solver's weights that depend on its answers. Members of sets are revised at once."""

    def __init__(self, solver: Solver, answers: Answers) -> None:
        self._solver, self._xp, posed = solver, solver.xp, solver.posed
        arrays = {} if posed.curves is None else posed.curves.arrays
        scales, priors = posed.fit.loss.scales, posed.fit.priors
        pairs: list[tuple[PerProblem, Callable[[Rows, Answers], Array]]] = []
        if posed.curves is not None and solver.term.follows_signal:
            pairs.append((arrays["sigma"], self._sigma))
        if "level" in arrays:
            self._members = experiments.members(solver)
            shares = self._xp.real_numbers(self._members).mT
            means = shares / self._xp.sum(shares, axis=0)
            first = _spreads(solver, self._members) * (arrays["level"].array @ means)
            self._least_sizes = _EXACT(self._xp) * first
            pairs.append((arrays["level"], self._level))
        if scales is not None:
            self._least_scale = _EXACT(self._xp) * scales.array
            self._ratio = efficient_scale(solver)
            pairs.append((scales, self._scale))
        if priors is not None and priors.variance is not None:
            self._least_variance = self._xp.ratio(
                _EXACT(self._xp) ** 2 * priors.variance.array, 1.0
            )
            self._hold_variance(answers)
            pairs.append((priors.variance, self._variance))
        self._iterated = [_Iterated(self._xp, *pair) for pair in pairs]

    def revise(self, index: Array, answers: Answers, count: int) -> Array:
        """Revise these problems' weights in round `count`, and mark those to be solved again."""
        xp, rows = self._xp, Rows(self._solver.batch.quiet(), index)
        brief = Answers(answers.x, answers.status, answers.cost, None, dof=answers.dof)
        fun = answers.fun if self._needs_residuals else None
        brief = brief._replace(reduced_chi2=answers.reduced_chi2, fun=fun)
        brief = brief if rows.k == answers.x.shape[0] else brief.take(xp, index)
        tolerance, marks = max(_SETTLED(xp), _HARMLESS * (count >= _PATIENCE)), index < 0
        for weights in self._iterated:
            marks = marks | weights.revise(rows, brief, tolerance)
        return marks

    def may_go_on(self, answers: Answers, count: int) -> Array:
        """Mark the problems whose answers are worth other weights."""
        limits = [Status.MAXFEV] + [Status.MAXITER] * (self._solver.options.maxiter is not None)
        is_over = answers.has(Status.SKIPPED, Status.STOPPED, *limits)
        is_over = is_over | ~self._xp.isfinite(answers.cost)
        return ~is_over & (answers.success | (count < _RETRIES))

    def have_collapsed(self, answers: Answers) -> Array:
        """Mark the fits that pass through every point of an experiment, since it has so few.

        Its noise then seems to be zero, and so do the errors of its parameters.
        """
        xp, solver = self._xp, self._solver
        if solver.posed.curves is None or "level" not in solver.posed.curves.arrays:
            return answers.success & False
        sizes, points = self._sizes(Rows(solver.batch, _everyone(solver)), answers)
        shapes = solver.problem.parameters.layout.shapes
        counts = [sum(math.prod(shapes[j][1]) for j in takes) for takes in solver.term.takes]
        is_few = (points > 0) & (points <= xp.convert(counts, xp.dtype) * (1 + _is_robust(solver)))
        return xp.any(is_few & (sizes <= self._least_sizes / _EXACT(xp) ** 0.25), axis=-1)

    def levels(self, answers: Answers) -> Levels | None:
        """Return what the residuals show of each experiment, if their levels are estimated."""
        xp, solver = self._xp, self._solver
        if solver.posed.curves is None or "level" not in solver.posed.curves.arrays:
            return None
        if self._members.shape[0] < 2:  # only the ratios of levels are estimated
            return None
        sizes, points = self._sizes(Rows(solver.batch, _everyone(solver)), answers)
        ratios = xp.where(sizes < self._least_sizes, sizes / self._least_sizes, 1.0)
        largest = xp.max(xp.where(points > 0, ratios, 0.0), axis=-1, keepdims=True)
        return Levels(points, xp.ratio(ratios, largest, 1.0) ** 2)

    @property
    def _needs_residuals(self) -> bool:
        posed = self._solver.posed
        return posed.fit.loss.scales is not None or isinstance(posed.term, Experiments)

    def _sigma(self, rows: Rows, answers: Answers) -> Array:
        """Return sigma of the model's values, as that function's residuals against zeros."""
        xp, posed, term = self._xp, self._solver.posed, self._solver.term
        curves = posed.curves
        bare = {"y": posed.batch.per_problem("y", xp.zeros(curves.core), len(curves.core))}
        bare |= {"t": curves.arrays["t"]} if "t" in curves.arrays else {}
        model = replace(term, function=term.noise_model(curves.is_complex), jac=None)
        form = posed.form._replace(calling=None)  # as sigma may be written for one curve
        function = model.differentiable(
            replace(posed, curves=replace(curves, arrays=bare, omits_nan=False), form=form)
        )
        sigma = values_at(self._solver, function, rows.index, answers.x)
        now = xp.reshape(rows.of(curves.arrays["sigma"]), sigma.shape)
        return xp.where(experiments.present(rows, self._solver, 0 * now) & (sigma >= 0), sigma, now)

    def _robust_size(self, rows: Rows, fun: Array, marks: Array, share: Any = 1.0) -> Array:
        """Return the noise's deviation, by the median residual.

        The smallest are left out, one for each parameter after the first, as the fit has drawn
        them in: Hill and Holland, "Two robust alternatives to least-squares regression", 1977.
        """
        xp, (low, high) = self._xp, rows.batch.limits(rows.index)
        drawn = xp.maximum(share * xp.sum(xp.real_numbers(low < high), axis=-1) - 1, 0.0)
        return _ranked(xp, xp.abs(fun), marks, xp.round(drawn)) / _QUARTILE

    def _winsorised_size(self, rows: Rows, fun: Array, marks: Array, share: Array) -> Array:
        """Return the noise's deviation, by residuals that are limited to a multiple of it.

        These are a few steps of Huber's second proposal ("Robust estimation of a location
        parameter", 1964) from the median, which alone would scatter far more for a few points.
        """
        xp, size = self._xp, self._robust_size(rows, fun, marks, share)
        squares, count = xp.where(marks, fun * fun, 0.0), xp.sum(xp.real_numbers(marks), axis=-1)
        for _ in range(_WINSORISINGS):
            limited = xp.minimum(squares, (_LIMIT * size[:, None]) ** 2)
            size = xp.sqrt(xp.sum(limited, axis=-1) / (_LIMITED_VARIANCE * count))
        return size

    def _scale(self, rows: Rows, answers: Answers) -> Array:
        xp, fun = self._xp, self._xp.reshape(answers.fun, (rows.k, -1))
        size = self._robust_size(rows, fun, experiments.present(rows, self._solver, fun))
        return xp.maximum(
            self._ratio * size[:, None], xp.take(self._least_scale, rows.index, axis=0)
        )

    def _sizes(self, rows: Rows, answers: Answers) -> tuple[Array, Array]:
        """Return the size of each experiment's residuals, and the count of its points."""
        xp, solver, shares = self._xp, self._solver, self._xp.real_numbers(self._members).mT
        marks = experiments.present(rows, solver, answers.fun)
        fun = answers.fun * solver.posed.curves.arrays["level"].rows(rows.index)
        points, squares = xp.real_numbers(marks) @ shares, (fun * fun) @ shares
        if _is_robust(solver):
            pairs = zip(xp.unstack(self._members), xp.unstack(points, axis=1), strict=True)
            sizes = [
                self._winsorised_size(rows, fun, marks & one, count / xp.sum(points, axis=1))
                for one, count in pairs
            ]
            squares = xp.where(points > 0, points * xp.stack(sizes, axis=1) ** 2, 0.0)
        points, squares = (
            experiments.pooled(solver, a, answers.success) for a in (points, squares)
        )
        return xp.sqrt(squares / points), points

    def _level(self, rows: Rows, answers: Answers) -> Array:
        least = self._xp.take(self._least_sizes, rows.index, axis=0)
        return _levels(self._solver, self._xp.maximum(self._sizes(rows, answers)[0], least))

    def _strain(self, rows: Rows, answers: Answers) -> tuple[Array, Array]:
        """Return the priors' cost, and twice that over the degrees of freedom."""
        xp, priors = self._xp, self._solver.posed.fit.priors
        assert priors is not None
        total = Posterior(rows, replace(priors, variance=None), answers.x, 0.0).total
        return total, 2 * total / xp.maximum(xp.real_numbers(answers.dof), 1.0)

    def _hold_variance(self, answers: Answers) -> None:
        """Write down the variance with which each solve has ended, if that is its fixed point."""
        xp, solver = self._xp, self._solver
        if solver.problem.parameters.sharing or solver.term.constraints or not solver.batch.size:
            return
        priors = solver.posed.fit.priors
        assert priors is not None and priors.variance is not None
        rows = Rows(replace(solver.batch.quiet(), call_rows=solver.batch.size), _everyone(solver))
        held = xp.where(
            self._strain(rows, answers)[1] <= most_strain(priors), answers.reduced_chi2, math.nan
        )
        priors.variance.array = xp.own(held[:, None])

    def _variance(self, rows: Rows, answers: Answers) -> Array:
        """Return `reduced_chi2`, which priors that are not normal may raise only so far."""
        xp, solver, target = self._xp, self._solver, answers.reduced_chi2
        priors = solver.posed.fit.priors
        assert priors is not None and priors.variance is not None
        if not (priors.are_normal or solver.problem.parameters.sharing):
            rows = Rows(replace(rows.batch, call_rows=rows.k), rows.index)
            most = most_strain(priors)
            now, strain = priors.variance.rows(rows.index)[:, 0], self._strain(rows, answers)[1]
            of_data = xp.where(
                xp.isnan(now), target * (1 - most) * most / strain, target - now * strain
            )
            target = xp.where(strain > most, of_data / (1 - most), target)
        return xp.maximum(target[:, None], xp.take(self._least_variance, rows.index, axis=0))


def with_settled_weights(solver: Solver, answers: Answers) -> Answers:
    """Solve again with the weights that the answers imply, until those no longer change."""
    xp, weights = solver.xp, Weights(solver, answers)
    index = _everyone(solver)
    for count in range(MOST_ROUNDS):
        index = xp.take(index, xp.nonzero(xp.take(weights.may_go_on(answers, count), index))[0])
        if index.shape[0] and not solver.stopped:
            index = xp.take(index, xp.nonzero(weights.revise(index, answers, count))[0])
        if not index.shape[0] or solver.stopped:
            break
        again = solver.quiet().solve(Trials(index, xp.take(answers.x, index, axis=0)))
        again = again._replace(nit=again.nit + xp.take(answers.nit, index))
        answers = answers.put(xp, index, again, index >= 0)
    is_unsettled = marks_at(solver, index)
    answers = answers.stalled(xp, is_unsettled | weights.have_collapsed(answers))
    levels = weights.levels(answers)
    return answers if levels is None else with_errors_of_levels(solver, answers, levels)
