"""The rounds of a search. Each proposes starts, solves from them, and keeps the better fits."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Backend, choose_backend
from ..._batch.subset import Subset
from ..._engine.status import Status
from ..._objectives.fitting.complex_parts import both_parts
from ..._problem.curve_problem import CurveFit
from ..._problem.estimation import Prepared
from ..._solve.result import FitResult
from ..precision import fit_in_enough_precision, only
from ..solve import Fields, result_of
from ..starts import merged
from . import residuals
from .proposals import STARTS, Proposer
from .quiet import quietly
from .scene import Scene

_GENERATIONS, _PATIENCE = 8, 3
_TIE = 1e-6  # of the cost
_NEARLY_ALL = 0.99  # of the variance. A missed line of a tenth of the height leaves more.
_MOST_KEPT = 2**21  # residuals that are kept for judging alone; more are computed again
_LIMITS = ("maxfev", "maxiter", "callback", "starts")
_BEYOND_HELP = (Status.SKIPPED, Status.STOPPED)


class Guessed(NamedTuple):
    """Stands in for `p0` in a chunk of a larger batch, whose usual start has been filled in."""

    start: Array
    given: frozenset[str] | None  # as from `names_given`


def names_given(p0: Any, fixed: Any, common: Mapping[str, Any]) -> frozenset[str] | None:
    """Those whose starts a search keeps; or `None` if the call allows no search."""
    if p0 is not None and not isinstance(p0, Mapping):
        return None
    if common.get("history") or any(common.get(name) is not None for name in _LIMITS):
        return None
    return frozenset(name for own in (p0, fixed) if isinstance(own, Mapping) for name in own)


def are_good(fields: Fields, t: Array, f_scale: float | None, y: Array | None) -> bool:
    """Whether fits from the short way of `Repeat` need no search. `y` is given if NaN spoils it."""
    xp, points = choose_backend({"x": fields["x"]}), t.shape[-1]
    if t.ndim > 1 or fields["fun"].shape[-1] != points:
        return False
    if not (success := fields["success"]).all() and (
        y is None or not (success | ~xp.isfinite(y).all(axis=-1)).all()
    ):
        return False
    fun, order = xp.reshape(fields["fun"], (-1, points)), residuals.order_along(xp, t[None, :])
    dof, r_squared = (xp.reshape(fields[name], (-1,)) for name in ("dof", "r_squared"))
    with np.errstate(all="ignore"):
        fun = residuals.clipped(xp, fun, f_scale)
        poor = residuals.have_a_pattern(xp, fun, order, dof, r_squared, residuals.PLAIN)
    return xp.none_marked(poor)


def fit_with_search(
    xp: Backend, fit: CurveFit, given: frozenset[str] | None, *, insists: bool = False
) -> Fields:
    """If it `insists`, every curve is searched, however good its fit seems."""
    if given is None:
        return fit_in_enough_precision(xp, fit)
    prepared = fit.prepared(xp)
    held = [name in given for name in prepared.names]
    if all(held) or not prepared.batch.size or prepared.how.rehearsal:
        return fit_in_enough_precision(xp, fit, prepared)
    scene = Scene(fit, prepared, held)
    is_cheaper = scene.batch.row_by_row or scene.batch.size * scene.points <= _MOST_KEPT
    judged = replace(fit, keep_fun=fit.keep_fun or is_cheaper)
    fields = fit_in_enough_precision(xp, judged, prepared)
    search = _Search(judged, scene, fields)
    try:
        with quietly():
            fields = search.run(insists=insists)
    except BaseException as error:
        error.partial_result = result_of(search.fields, FitResult)  # type: ignore[attr-defined]
        raise
    return fields if fit.keep_fun else {name: own for name, own in fields.items() if name != "fun"}


def doubtful(fit: CurveFit, prepared: Prepared, fields: Fields) -> Array:
    """Marks the curves whose fits call for a search."""
    xp, batch = prepared.batch.xp, prepared.batch
    index = _Search(fit, Scene(fit, prepared, [False] * batch.n), fields).doubtful()
    return Subset(index, batch.shape).marks(xp)


class _Search:
    def __init__(self, fit: CurveFit, scene: Scene, fields: Fields) -> None:
        self._fit, self._scene, self.fields, self._working = fit, scene, fields, scene.xp
        self._xp, self._batch = scene.xp, scene.batch
        self._confirmed = scene.xp.flags(scene.batch.size, False)  # reached from a second start

    def doubtful(self, *, insists: bool = False) -> Array:
        xp, everyone = self._xp, self._xp.arange(0, self._batch.size)
        failed, poor = self._failed(everyone), self._poor(everyone, residuals.PLAIN)
        poor = poor | (self._field("success", everyone) & insists)
        if not xp.none_marked(poor & ~failed) and not self._scene.is_pure():
            poor = failed
        index = _marked(xp, everyone, failed | poor)
        return (
            _marked(xp, index, xp.isfinite(self._scene.sizes(index))) if index.shape[0] else index
        )

    def run(self, *, insists: bool) -> Fields:
        xp, index = self._xp, self.doubtful(insists=insists)
        if not index.shape[0]:
            return self.fields
        if xp.itemsize < 8 and (xp := xp.in_double() or xp).itemsize == 8:
            self._scene = Scene(self._fit, self._fit.prepared(xp), self._scene.held)
            self._xp, self._batch = self._scene.xp, self._scene.batch
        proposer = Proposer(self._scene, index[:1], partial(self._field, "x"), self._residuals)
        if proposer.has_one_minimum():
            index = _marked(xp, index, self._failed(index))
        index = self._round(index, proposer.starts(index, 0)) if index.shape[0] else index
        patience = xp.counters(self._batch.size, _PATIENCE)
        for generation in range(1, _GENERATIONS):
            wanted = self._poor(index, residuals.SUGGESTIVE) & (xp.take(patience, index) > 0)
            if not (index := _marked(xp, index, wanted)).shape[0]:
                break
            tried, before = index, self._ranks(index)
            index = self._round(index, proposer.starts(index, generation))
            gained = self._ranks(tried) < (1 - _TIE) * before
            left = xp.where(gained, _PATIENCE, xp.take(patience, tried) - 1)
            patience = xp.put_rows(patience, tried, left)
        return self.fields

    def _field(self, name: str, index: Array) -> Array:
        return Subset(index, self._batch.shape).of(self._xp, self.fields[name])

    def _failed(self, index: Array) -> Array:
        status = self._field("status", index)
        skipped, stopped = (status == own.value for own in _BEYOND_HELP)
        return ~(self._field("success", index) | skipped | stopped)

    def _poor(self, index: Array, level: float) -> Array:
        """Fits that are not finite, or whose residuals have a pattern."""
        xp, scene = self._xp, self._scene

        def judged(part: Array) -> Array:
            fun = residuals.clipped(xp, self._residuals(part), scene.f_scale)
            t = scene.ordering(part)
            order = None if t is None else residuals.order_along(xp, t)
            dof, r_squared = self._field("dof", part), self._field("r_squared", part)
            found = residuals.have_a_pattern(self._working, fun, order, dof, r_squared, level)
            return found | (self._field("status", part) == Status.NONFINITE.value)

        return scene.each(index, scene.points, judged) if index.shape[0] else index < 0

    def _residuals(self, index: Array) -> Array:
        xp = self._xp
        if "fun" not in self.fields:
            x, (weights, y) = xp.real_numbers(self._field("x", index)), self._scene.data(index)
            values = self._scene.values(index, x[:, None, :])[:, 0, :]
            return xp.where(weights != 0, weights * (values - y), 0.0)
        fun = self._field("fun", index)
        if xp.isdtype(fun.dtype, "complex floating"):
            fun = both_parts(xp, fun, -1)
        return xp.reshape(fun, (index.shape[0], -1))

    def _round(self, index: Array, starts: Iterator[tuple[Array, Array]]) -> Array:
        """Solve from each curve's proposals, until its fit is good. Gives those that are not."""
        xp, n = self._xp, self._batch.n
        proposals = xp.full((index.shape[0], STARTS, n), math.nan)
        for positions, found in starts:
            proposals = xp.put_rows(proposals, positions, found)
        for i in range(STARTS):
            is_finite = xp.all(xp.isfinite(proposals[:, i, :]), axis=-1)
            if xp.none_marked(is_finite):
                break
            self._solve(_marked(xp, index, is_finite), _marked(xp, proposals[:, i, :], is_finite))
            # What little is left of the data, if two starts agree on it, is the model's own fault.
            is_settled = xp.take(self._confirmed, index) & (
                self._field("r_squared", index) > _NEARLY_ALL
            )
            left = self._failed(index) | (self._poor(index, residuals.SUGGESTIVE) & ~is_settled)
            index, proposals = _marked(xp, index, left), _marked(xp, proposals, left)
        return index

    def _solve(self, index: Array, starts: Array) -> None:
        """If the model raises, the curves are halved until it is known for which."""
        xp, k, subset = self._xp, index.shape[0], Subset(index, self._batch.shape)
        try:
            found = fit_in_enough_precision(self._working, self._restarted(subset, starts))
        except Exception:
            if k > 1:
                self._solve(index[: k // 2], starts[: k // 2, :])
                self._solve(index[k // 2 :], starts[k // 2 :, :])
            return
        new = subset.rows(xp, found) if subset.is_all else found
        old = subset.rows(xp, self.fields)
        ours, theirs = _rank(xp, new), _rank(xp, old)
        better, agrees = ours < (1 - _TIE) * theirs, ours <= (1 + _TIE) * theirs
        confirmed = (xp.take(self._confirmed, index) | agrees) & ~better
        self._confirmed = xp.put_rows(self._confirmed, index, confirmed)
        self.fields = subset.stored(xp, self.fields, merged(xp, better, new, old))

    def _restarted(self, chosen: Subset, starts: Array) -> CurveFit:
        xp, fit, batch, subset = self._xp, self._fit, self._batch, None
        starts = xp.astype(starts, self.fields["x"].dtype)
        if chosen.is_all:
            starts = xp.reshape(starts, (*batch.shape, batch.n))
        else:
            subset = chosen._replace(start=batch.start.rows(xp.arange(0, batch.size)))
        names, _, bounds, fixed = fit.parameters
        common = only(xp, fit.common, xp.flags(batch.size, True), self.fields) | {"where": None}
        return replace(fit, parameters=(names, starts, bounds, fixed), common=common, subset=subset)

    def _ranks(self, index: Array) -> Array:
        return _rank(self._xp, {n: self._field(n, index) for n in ("cost", "dof", "success")})


def _rank(xp: Backend, fields: Fields) -> Array:
    """The cost. To be preferred to a success, a failure must be lower by a point's share."""
    cost, dof = (xp.real_numbers(fields[name]) for name in ("cost", "dof"))
    cost = xp.where(fields["success"], cost, cost * (1 + 1 / xp.maximum(dof, 1.0)) + xp.tiny)
    return xp.where(xp.isnan(cost), math.inf, cost)


def _marked(xp: Backend, array: Array, marks: Array) -> Array:
    return xp.take(array, xp.nonzero(marks)[0], axis=0)
