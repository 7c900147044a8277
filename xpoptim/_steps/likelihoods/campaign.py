"""A call of `maximum_likelihood`: the solve, any search for a start, the edges, and the errors."""

import contextlib
import math
from dataclasses import replace

from ..._arrays import Array, Backend
from ..._batch.batch import flattened
from ..._batch.rows import Rows
from ..._certify.thresholds import SHARE_OF_ERROR
from ..._engine.status import Status
from ..._objectives.fitting.fit import criteria
from ..._problem.curve_data import scan
from ..._problem.estimation import Form
from ..._problem.likelihood import Likelihood
from ..._solve.result import FitResult
from ..again import without_limits
from ..curves import again_for, solve_curves
from ..errors.covariance import hessians_of, with_covariance
from ..errors.hessians import Differenced
from ..errors.intervals import stalled, with_intervals
from ..precision import converted, only
from ..search.quiet import quietly
from ..solve import Fields, result_of
from .edges import Edges, along_a_ridge, at_an_edge
from .guesses import guessed

_TRIES = 3
_THERE = 1e-3  # of a standard error
_LIMITS = ("gtol", "xtol", "maxiter", "maxfev")
_SHRUNK = 1e-4  # of its start, to which the accuracy of a smaller parameter refers
_TIE = 1e-6  # of the log-likelihood
_OF_THE_METHOD = ("hess_inv", "hess_inv_logdet")


def maximised(
    xp: Backend, problem: Likelihood, given: frozenset[str] | None, level: float | None
) -> Fields:
    """A likelihood is a long sum of large terms, so the work is in float64 if there is that."""
    wide = xp.in_double() or xp if xp.itemsize < 8 else xp
    fields = _Campaign(wide, problem).run(given)
    if level is not None:
        names, _, bounds, fixed = problem.parameters
        plain = replace(problem, common=without_limits(problem.common))

        def refit(marked: Array, start: Array) -> Fields:
            common = only(wide, plain.common, marked, fields)
            return _Campaign(
                wide, replace(plain, parameters=(names, start, bounds, fixed), common=common)
            ).run(None)

        with quietly():
            again = again_for(plain, plain.prepared(wide))
            fields = with_intervals(again, refit, fields, level, is_known=True)
    return fields if wide is xp else converted(xp, fields)


class _Campaign:
    def __init__(self, xp: Backend, problem: Likelihood) -> None:
        self._prepared = prepared = problem.prepared(xp)
        self._problem, self._batch, self._xp = problem, prepared.batch, prepared.batch.xp
        self._again = again_for(replace(problem, common=without_limits(problem.common)), prepared)
        self._fields: Fields = {}
        self._has_defaults = all(problem.common.get(name) is None for name in _LIMITS)

    def run(self, given: frozenset[str] | None) -> Fields:
        try:
            self._fields = solve_curves(self._xp, self._problem, self._prepared)
        except BaseException as error:
            if (partial := getattr(error, "partial_result", None)) is not None:
                error.partial_result = result_of(_as_a_fit(vars(partial)), FitResult)  # type: ignore[attr-defined]
            raise
        (_, curves, form, how, names), xp = self._prepared, self._xp
        self._fields = {
            name: own for name, own in self._fields.items() if name not in _OF_THE_METHOD
        }
        is_by_rows = self._again.batch.row_by_row
        function = self._problem.function(
            self._again.batch, curves, Form(None) if is_by_rows else form
        )
        with quietly():
            hessians = hessians_of(function, self._again.batch, how, self._fields)
            if given is not None and not given >= set(names):
                for seed in range(_TRIES):
                    self._search(hessians, [name in given for name in names], seed)
            if self._has_defaults:
                self._rescale()
            self._fields = with_covariance(hessians, how, self._fields)
            edges = self._edges(hessians)
            (index,) = xp.nonzero(xp.isfinite(edges.better[:, 0]))
            if index.shape[0] and self._has_defaults:
                self._solve_from(index, xp.take(edges.better, index, axis=0))
                self._renew_errors(hessians, index, None)
                edges = self._edges(hessians)
            if not xp.none_marked(edges.marks):
                self._settle_the_others(hessians, edges.marks, edges.x)
            if self._has_defaults:
                self._end_ridges(hessians)
            self._check_gains()
            return _as_a_fit(self._fields) | self._counts()

    def _flat(self, name: str) -> Array:
        return flattened(self._xp, self._fields[name], self._batch.shape)

    def _put(self, index: Array, found: Fields, taken: Array) -> None:
        xp = self._xp
        for name in found.keys() & self._fields.keys():
            whole = xp.own(self._flat(name))
            old = xp.take(whole, index, axis=0)
            new = (
                old + found[name]
                if name in ("nit", "nfev", "njev")
                else xp.choose(taken, found[name], old)
            )
            self._fields[name] = xp.unwrap(
                xp.reshape(xp.put_rows(whole, index, new), self._fields[name].shape)
            )

    def _search(self, hessians: Differenced, held: list[bool], seed: int) -> None:
        xp, status = self._xp, self._flat("status")
        (index,) = xp.nonzero((status > Status.ROUNDING.value) & (status < Status.STOPPED.value))
        if not index.shape[0]:
            return
        start, value = guessed(hessians, self._prepared.curves, index, held, seed)
        index, start = xp.take_rows((index, start), xp.nonzero(xp.isfinite(value))[0])
        if not index.shape[0]:
            return
        self._solve_from(index, start)

    def _rescale(self) -> None:
        """Parameters that have ended far below their starts are solved for on their own scale."""
        xp, x, batch = self._xp, self._flat("x"), self._batch
        typical = Rows(batch, xp.arange(0, batch.size)).scales.typical
        (index,) = xp.nonzero(
            self._flat("success") & xp.any((xp.abs(x) < _SHRUNK * typical) & (x != 0), axis=-1)
        )
        if index.shape[0] and batch.x_scale is None:
            self._solve_from(index, xp.take(x, index, axis=0))

    def _solve_from(self, index: Array, start: Array) -> None:
        xp = self._xp
        with contextlib.suppress(Exception):  # which only discards these candidates
            typical = xp.where(start == 0, 1.0, xp.abs(start))
            found = self._again(index, start, self._again.limits(index), typical, is_near=False)
            before = xp.take(self._flat("fun"), index)
            tie = xp.where(found["success"], _TIE, xp.full(before.shape, -_TIE))
            has_begun = found["status"] != Status.NONFINITE.value
            self._put(index, found, has_begun & ~(found["fun"] >= before + tie))

    def _check_gains(self) -> None:
        """As in a fit, a success lies within a small share of a standard error of the maximum.

        A solve that rounding has stalled far nearer than that, where the Hessian is sound, is one.
        """
        xp, batch, cov = self._xp, self._batch, self._flat("cov")
        region = Rows(batch, xp.arange(0, batch.size)).region
        gradient = region.projected(self._flat("x"), self._flat("jac"))
        squares = xp.dot(gradient, xp.matvec(xp.where(xp.isfinite(cov), cov, 0.0), gradient))
        if not self._has_defaults:
            return
        is_there = (squares < _THERE**2) & xp.all(xp.isfinite(self._flat("stderr")), axis=-1)
        status = self._flat("status")
        status = xp.where(
            is_there & (status == Status.STALLED.value), Status.ROUNDING.value, status
        )
        fields = self._fields | {"status": xp.reshape(status, batch.shape)}
        self._fields = stalled(xp, fields, xp.reshape(squares > SHARE_OF_ERROR**2, batch.shape))

    def _settle_the_others(self, hessians: Differenced, edges: Array, x: Array) -> None:
        """A search that has run into an edge has not finished with the other parameters."""
        xp, (index,) = self._xp, self._xp.nonzero(self._xp.any(edges, axis=-1))
        x, held = xp.take_rows((x, edges), index)
        low, high = (xp.where(held, x, side) for side in self._again.limits(index))
        found = self._again(index, x, (low, high), xp.where(x == 0, 1.0, xp.abs(x)), is_near=False)
        del found["active_mask"]
        self._put(index, found, xp.isfinite(found["fun"]))
        self._renew_errors(hessians, index, edges)
        status = xp.counters(index.shape[0], Status.UNBOUNDED.value)
        self._put(index, {"status": status, "success": index < 0}, index >= 0)

    def _end_ridges(self, hessians: Differenced) -> None:
        xp, fields = self._xp, {name: self._flat(name) for name in ("x", "fun", "status", "stderr")}
        with contextlib.suppress(ArithmeticError, ValueError):  # of a density that is not defined
            marks = along_a_ridge(self._again, fields)
            if not xp.none_marked(marks):
                others = xp.isinf(fields["stderr"]) & xp.any(marks, axis=-1, keepdims=True)
                self._settle_the_others(hessians, marks | others, fields["x"])

    def _edges(self, hessians: Differenced) -> Edges:
        return at_an_edge(hessians, {name: self._flat(name) for name in ("x", "status", "stderr")})

    def _renew_errors(self, hessians: Differenced, index: Array, held: Array) -> None:
        xp, size, value = self._xp, self._batch.size, self._flat("fun")
        value = xp.put_rows(xp.full((size,), math.nan), index, xp.take(value, index))
        found = with_covariance(hessians, self._prepared.how, self._fields | {"fun": value}, held)
        cov = xp.take(xp.reshape(found["cov"], (size, self._batch.n, -1)), index, axis=0)
        self._put(index, {"cov": cov, "stderr": xp.sqrt(xp.diagonal(cov))}, index >= 0)

    def _counts(self) -> Fields:
        xp, (batch, curves, *_) = self._xp, self._prepared
        points = xp.full((batch.size,), math.prod(curves.core))
        if "mask" in curves.arrays:
            points = points - scan(batch, curves.core, curves.count_missing, xp.zeros((0,)))
        low, high = self._again.limits(xp.arange(0, batch.size))
        free, is_skipped = (
            xp.sum(xp.real_numbers(low < high), axis=-1),
            self._flat("status") == Status.SKIPPED.value,
        )
        found = criteria(xp, self._flat("fun"), points, free, is_known=True)
        found["dof"] = xp.integers(xp.where(is_skipped, 0.0, points - free))
        return {name: xp.unwrap(xp.reshape(own, batch.shape)) for name, own in found.items()}


def _as_a_fit(fields: Fields) -> Fields:
    kept = {
        name: own for name, own in fields.items() if name not in ("fun", "jac", *_OF_THE_METHOD)
    }
    return kept | {"cost": fields["fun"], "grad": fields["jac"]}
