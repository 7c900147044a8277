"""A call of `curve_fit` with shared parameters."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arrays import Backend, EpsPower, is_array
from ..._objectives.fitting.precision import HARMLESS
from ..._problem.curve_problem import CurveFit, described
from ..._problem.scipy_spellings import like_scipys_curve_fit
from ..._problem.sharing import Sharing, sets_along, shared_names
from ..._solve.result import FitResult
from ..curves import as_complex
from ..errors.of_fits import with_curves_intervals
from ..precision import converted, fit_in_enough_precision
from ..search.campaign import names_given
from ..solve import Fields, result_of, warn_of_single_calls
from .crowd import Crowd
from .intervals import with_sets_intervals
from .starts import Contest

_EXACT = EpsPower(2, 4096)  # the share of the variance that an exact fit may leave


def fit_sets(
    xp: Backend,
    fits: Sequence[CurveFit],
    shared: tuple[str, ...],
    sets: Any,
    given: frozenset[str] | None,
    level: float | None,
) -> list[Fields]:
    """The fields of each batch. `sets` is `shared_axis`, or an array of each curve's set.

    A set's cost is a long sum, so the work is in float64 wherever there is that.
    """
    wide = xp.in_double() or xp if xp.itemsize < 8 else xp
    prepared = [fit.prepared(wide) for fit in fits]
    sharing = Sharing.of(shared, prepared[0].names)
    if not isinstance(sets, np.ndarray):
        sets = sets_along(sets, prepared[0].batch.shape)
    crowd = Crowd(wide, fits, prepared, sharing, sets)
    if not len(crowd.curves) or prepared[0].how.rehearsal:
        found = [fit_in_enough_precision(xp, fit) for fit in fits]
        if level is None:
            return found
        return [with_curves_intervals(xp, *pair, level) for pair in zip(fits, found, strict=True)]
    contest = Contest(crowd)
    with np.errstate(all="ignore"):
        try:
            contest.run(given)
            best = (
                contest.best if level is None else with_sets_intervals(crowd, contest.best, level)
            )
        except BaseException as error:
            vars(error).pop("partial_result", None)  # which is of one evaluation
            with contextlib.suppress(Exception):  # which must not hide the error
                (fields,) = _handed_out(xp, crowd, contest.so_far())
                error.partial_result = result_of(fields, FitResult)  # type: ignore[attr-defined]
            raise
        found = _handed_out(xp, crowd, best)
    for again in [again for again in crowd.agains if again.fault][:1]:
        warn_of_single_calls(CurveFit.subject, again.fault, again.notes)
    return found


def _handed_out(xp: Backend, crowd: Crowd, fields: Fields) -> list[Fields]:
    """The fields of each batch, from those of the members; or, with none, its starts."""
    found = crowd.results(fields) if fields else crowd.unstarted()
    if fields and crowd.xp is not xp and _may_be_single(crowd.xp, xp, crowd.fits[0], fields):
        found = [converted(xp, own) for own in found]
    found = [{name: xp.unwrap(a) if is_array(a) else a for name, a in own.items()} for own in found]
    return [as_complex(*pair) for pair in zip(crowd.prepared, found, strict=True)]


def fit_together(calls: list[dict[str, Any]], sets: list[np.ndarray]) -> list[FitResult]:
    """Calls of `curve_fit` that differ only in their arrays, and the number of each curve's set."""
    if not calls:
        return []
    shared, level = calls[0]["shared"], calls[0].get("intervals")
    plain = ({k: v for k, v in call.items() if k not in ("shared", "intervals")} for call in calls)
    backends, fits = zip(*(like_scipys_curve_fit(described)(**call) for call in plain), strict=True)
    xp, (_, p0, _, fixed), common = backends[0], fits[0].parameters, fits[0].common
    names, given = shared_names(shared, None, common), names_given(p0, fixed, common)
    with xp.on_device():
        found = fit_sets(xp, fits, names, np.concatenate(sets), given, level)
    return [result_of(fields, FitResult) for fields in found]


def _may_be_single(wide: Backend, xp: Backend, fit: CurveFit, fields: Fields) -> bool:
    """If it was asked for, or moves no inexact fit by a good part of a standard error."""
    if is_array(p0 := fit.parameters[1]) and p0.dtype == xp.dtype:
        return True
    x, variance = fields["x"], fields["stderr"] ** 2
    harmed = xp.eps / 2 * wide.abs(x) > HARMLESS * fields["stderr"]
    harmed = harmed & (1 - fields["r_squared"] > _EXACT(xp))[:, None]
    harmed = harmed | (variance < xp.tiny) | (wide.isfinite(variance) & (variance > xp.huge))
    return wide.none_marked(harmed & (variance > 0) & fields["success"][:, None])
