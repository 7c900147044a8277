"""A precision for each fit: float32 where that is seen to be enough, and float64 elsewhere.

Data in float32 are fitted in float32. The fits that fail, or whose answers show a `Shortfall`, are
done again in float64, and those answers show whether float32 could have held them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend, has_mask, is_array
from .._engine.status import Status
from .._objectives.fitting.fit import criteria
from .._objectives.fitting.precision import HARMLESS, Shortfall
from .._problem import curve_data
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.terms.curves import CurveSquares
from .._problem.terms.linear import LinearSquares
from .abscissae import looks_too_fine
from .answers import Answers
from .constrained_fits import ConstrainedFits
from .linear_solver import LinearSolver
from .solver import Solver, Trials

_CAUSES = {
    Shortfall.RANGE: "squares of the data or of the parameters leave its range",
    Shortfall.COLLINEAR: "some parameters' effects differ only in digits that it lacks",
    Shortfall.COARSE: "a parameter is a large offset plus a small quantity, which it would lose",
    Shortfall.SHORT: "the model's rounding or noise hides the last steps",
}
_FAILURES = (Status.STALLED, Status.NONFINITE, Status.UNBOUNDED)  # that rounding may cause
_EXTREME = 1e3  # the root of data's size, beyond which their squares are worth rescaling


def solver_for(problem: Problem, xp: Backend) -> Solver:
    """Return a solver that works in enough precision for the problem."""
    if isinstance(problem.term, LinearSquares):
        return LinearSolver(problem, xp.in_double() or xp)
    term, wide = problem.term, xp.in_double() if xp.itemsize < 8 else None
    if problem.is_constrained_fit:
        return ConstrainedFits(problem, (wide or xp) if works_in_double(problem) else xp)
    if works_in_double(problem):
        return Solver(problem, wide or xp)
    if xp.itemsize == 8 or not isinstance(term, CurveSquares):
        return Solver(problem, xp)
    if wide is not None and not is_asked_for(problem, xp) and _would_merge_points(xp, wide, term):
        return Solver(problem, wide)
    return Widening(problem, xp)


def works_in_double(problem: Problem) -> bool:
    """Tell whether the cost is a long sum of data that we convert: a likelihood's, or a set's."""
    term = problem.term
    is_elaborate = problem.parameters.sharing is not None or problem.has_extras
    return term.is_long_sum or (term.is_model and is_elaborate)


def is_asked_for(problem: Problem, xp: Backend) -> bool:
    """Tell whether the caller has chosen this dtype, by giving the start in it."""
    start = problem.parameters.start
    return bool(is_array(start) and start.dtype == xp.dtype)


def _would_merge_points(xp: Backend, wide: Backend, term: CurveSquares) -> bool:
    """Tell whether the curves' common t has neighbours that float32 mostly cannot tell apart."""
    if term.batch_t or not is_array(term.t) or term.t.ndim != 1 or has_mask(term.t):
        return False
    t = curve_data.abscissae(wide, term.t, False)
    if not wide.is_float_array(t) or not wide.isdtype(t.dtype, "real floating"):
        return False
    with np.errstate(all="ignore"):
        rounded = xp.real_numbers(t)
    differs = t[1:] != t[:-1]
    return 2 * xp.count(differs & (rounded[1:] == rounded[:-1])) > xp.count(differs)


class Widening(Solver):
    """It fits curves in float32. In its answers, `shortfall` marks only those that are spoilt."""

    def solve(self, trials: Trials | None = None, **how: Any) -> Answers:
        xp, options, first = self.xp, self.options, super().solve(trials, **how)
        failures = _FAILURES if options.is_limited else (*_FAILURES, Status.MAXITER)
        flags = _flags(first, options)
        doubtful = ((flags != 0) | first.has(*failures)) & ~first.has(Status.STOPPED)
        first, (places,) = first._replace(shortfall=0 * flags), xp.nonzero(doubtful)
        again = Trials(places) if trials is None else xp.take_rows(trials, places)
        if trials is None:
            self.unfinished = lambda: first
        how.pop("bar", None)
        if xp.in_double() is None:
            return self._rescaled(first._replace(shortfall=flags), trials, places, how)
        if not places.shape[0]:
            return first
        wide = self.in_double()
        if options.maxfev is not None and options.starts is None:
            left = max(1, options.maxfev - int(xp.max(xp.take(first.nfev, places))))
            wide = wide.with_options(options._replace(maxfev=left))
        second = wide.reporting(judges_single=True).solve(again, **how)
        taken = second.success | xp.take(first.success | first.has(Status.NONFINITE), places)
        flags = xp.where(taken & second.success, second.shortfall, 0)
        second = second._replace(shortfall=0 * flags)
        if xp.none_marked(flags != 0):
            return first.put(xp, places, second.astype(xp), taken)
        if not is_asked_for(self.problem, xp):
            return first.put(xp, places, second, taken)
        flags = xp.where(self._survives_rounding(again.index, second), 0, flags)
        return first.put(xp, places, _spoilt(xp, second.astype(xp), flags), taken)

    def _survives_rounding(self, index: Array, exact: Answers) -> Array:
        """Mark the fits in float64 whose cost is no worse for rounding x to float32."""
        xp, wide = self.xp, self.in_double()
        once = wide.with_options(Options(maxfev=1, jit=False))
        cost, wide_xp = once.solve(Trials(index, xp.real_numbers(exact.x))).cost, wide.xp
        variance = 2 * exact.cost / wide_xp.real_numbers(xp.maximum(exact.dof, 1))
        # An exact fit may lose ten roundings of the data's variation.
        rounding = 100 * xp.eps * xp.eps * xp.ratio(exact.cost, 1 - exact.r_squared)
        return 2 * (cost - exact.cost - rounding) <= 4 * HARMLESS**2 * variance

    def _rescaled(self, first: Answers, trials: Trials | None, places: Array, how: Any) -> Answers:
        """Do without float64: half of a curve's exponent goes into sigma, and half stays in J."""
        xp, term, data = self.xp, self.term, self.term.data(self.xp)
        if looks_too_fine(data.t, data.core[-1], self.problem.parameters.start):  # already lost
            return _spoilt(xp, first, 0 * first.status + Shortfall.COARSE.value)
        if not places.shape[0]:
            return first._replace(shortfall=0 * first.status)
        y, axes = xp.real_numbers(data.y), tuple(range(data.y.ndim - data.axes, data.y.ndim))
        counted = xp.isfinite(y) if data.mask is None else xp.isfinite(y) & ~data.mask
        size = xp.max(xp.abs(xp.where(counted, y, 0.0)), axis=axes, keepdims=True)
        factor = xp.where(size > 0, 2.0 ** xp.round(xp.log2(size) / 2), 1.0)
        trials = Trials(xp.arange(0, self.batch.size)) if trials is None else trials
        again = xp.take_rows(trials, places)

        def rows_of(array: Array, index: Array) -> Array:
            return self.batch.per_problem("", xp.squeeze(array, axis=axes), 0).rows(index)

        is_plain = term.loss == "linear" and data.sigma is None and self.options.gtol is None
        if is_plain and not xp.none_marked((factor < 1 / _EXTREME) | (factor > _EXTREME)):
            sigma = xp.moveaxis(factor, axes, curve_data.curve_axes(term.axis, y.ndim))
            weighted = Solver(self.posed.with_term(sigma=sigma).problem, xp)
            weighted.posed = replace(weighted.posed, fit=self.posed.fit)
            second = weighted.quiet().solve(again, **how)
            points = rows_of(
                xp.sum(xp.real_numbers(counted), axis=axes, keepdims=True), again.index
            )
            second = _unscaled(xp, second, rows_of(factor, again.index), points, term.knows_noise)
            first = first.put(xp, places, second, second.success)
        # With t in order, columns that cannot be told apart are those of a redundant model.
        flags = _flags(first, self.options) & (~(Shortfall.COLLINEAR | Shortfall.GRAINY)).value
        judged = first.success & (rows_of(size, trials.index) > 0)  # zeros have no range to leave
        return _spoilt(xp, first, flags * xp.integers(judged))


def _flags(answers: Answers, options: Options) -> Array:
    """Return the shortfalls. A fit that the caller's own tolerance has stopped is not short."""
    shortfall = answers.shortfall
    return shortfall & (~Shortfall.SHORT).value if options.has_own_stop else shortfall


def _spoilt(xp: Backend, answers: Answers, flags: Array) -> Answers:
    return answers._replace(shortfall=flags).stalled(xp, flags != 0)


def _unscaled(xp: Backend, fits: Answers, factor: Array, points: Array, is_known: bool) -> Answers:
    """Return fits whose sigma was `factor`, as if it had been 1."""
    powers = {"fun": 1, "jac": 1} | dict.fromkeys(("cost", "grad", "optimality", "reduced_chi2"), 2)
    powers |= {"cov": -2, "stderr": -1} if is_known else {}
    for name, power in powers.items():
        if (array := getattr(fits, name)) is not None:
            column = factor[(..., *[None] * (array.ndim - 1))]
            for _ in range(abs(power)):  # the square itself may overflow
                array = array * (column if power > 0 else 1 / column)
            fits = fits._replace(**{name: array})
    free = points - xp.real_numbers(fits.dof)
    return fits._replace(**criteria(xp, fits.cost, points, free, is_known))


def precision_warning(solver: Solver, answers: Answers) -> str | None:
    """Say what rounding may have done to fits that had no wider precision to go to."""
    xp, is_spoilt = solver.xp, isinstance(solver, Widening)
    if answers.shortfall is None or xp.none_marked(answers.shortfall):
        return None
    flags = (
        answers.shortfall
        if is_spoilt
        else _flags(answers, solver.options) * xp.integers(answers.success)
    )
    if xp.none_marked(flags != 0):
        return None
    causes = (
        text for flag, text in _CAUSES.items() if not xp.none_marked((flags & flag.value) != 0)
    )
    cause = next(causes, _CAUSES[Shortfall.COARSE])
    if is_spoilt:
        return (
            f"this fit has to be in float32, but {cause}; the problems that this spoils "
            "are STALLED. Use float64, or other units."
        )
    return (
        f"{xp.count(flags != 0):,} fit(s) may lie more than {HARMLESS} standard errors from "
        f"the minimum in float{8 * xp.itemsize}, because {cause}"
    )
