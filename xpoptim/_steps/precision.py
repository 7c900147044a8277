"""A precision for each fit: float32 where that is seen to be enough, and float64 elsewhere.

Data in float32 are fitted in float32. The fits that fail, or whose answers show a `Shortfall`, are
done again in float64, and those answers show whether float32 could have held them.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend, has_mask, is_array
from .._batch.subset import Subset
from .._engine.status import Status
from .._objectives.fitting.fit import criteria
from .._objectives.fitting.losses import Loss
from .._objectives.fitting.precision import HARMLESS, Shortfall
from .._problem import curve_data
from .._problem.curve_problem import CurveFit
from .._problem.estimation import Prepared
from .._problem.options import CommonOptions
from .._solve.result import FitResult, History
from .._solve.settings import Chunk
from .abscissae import looks_too_fine
from .curves import solve_curves
from .solve import Fields, result_of
from .starts import merged

_CAUSES = {
    Shortfall.RANGE: "squares of the data or of the parameters leave its range",
    Shortfall.COLLINEAR: "some parameters' effects differ only in digits that it lacks",
    Shortfall.COARSE: "a parameter is a large offset plus a small quantity, which it would lose",
    Shortfall.SHORT: "the model's rounding or noise hides the last steps",
}
_FAILURES = (Status.STALLED, Status.NONFINITE, Status.UNBOUNDED)  # that rounding may cause


def fit_in_enough_precision(xp: Backend, fit: CurveFit, prepared: Prepared | None = None) -> Fields:
    wide = xp.in_double() if xp.itemsize < 8 else None
    if wide is not None and _would_merge_points(xp, wide, fit):
        xp, prepared = wide, None
    first = solve_curves(xp, fit, prepared)
    if xp.itemsize == 8:
        warn_if_blurred(xp, first, fit.common)
        return first
    doubtful = _flags(first, fit.common) != 0
    limited = any(fit.common.get(name) is not None for name in ("maxiter", "maxfev"))
    for status in _FAILURES if limited else (*_FAILURES, Status.MAXITER):
        doubtful = doubtful | (first["status"] == status.value)
    doubtful = xp.convert(doubtful & (first["status"] != Status.STOPPED.value))
    again = replace(fit, common=only(xp, fit.common, doubtful, first))
    if wide is None:
        return _scaled_instead(xp, again, first)
    if xp.none_marked(doubtful):
        return first
    subset = Subset(xp.nonzero(xp.reshape(doubtful, (-1,)))[0], tuple(doubtful.shape))
    # Observers and several starts are of the whole batch.
    is_followed = any(fit.common.get(name) not in (None, False) for name in ("callback", "history"))
    try:
        if subset.is_all or fit.subset or is_followed or fit.common.get("starts") is not None:
            return _in_double(xp, wide, again, first)
        common = again.common | {"where": subset.of(xp, doubtful)}
        again = replace(again, common=common, subset=subset)
        return subset.stored(xp, first, _in_double(xp, wide, again, subset.rows(xp, first)))
    except BaseException as error:
        error.partial_result = result_of(first, FitResult)  # type: ignore[attr-defined]
        raise


def _would_merge_points(xp: Backend, wide: Backend, fit: CurveFit) -> bool:
    """Whether the curves' common t has neighbours that float32 mostly cannot tell apart."""
    t, p0 = fit.given[0], fit.parameters[1]
    is_asked_for = is_array(p0) and p0.dtype == xp.dtype
    if is_asked_for or fit.given[-1] or not is_array(t) or t.ndim != 1 or has_mask(t):
        return False
    t = curve_data.abscissae(wide, t, False)
    if not wide.is_float_array(t) or not wide.isdtype(t.dtype, "real floating"):
        return False
    with np.errstate(all="ignore"):
        rounded = xp.real_numbers(t)
    differs = t[1:] != t[:-1]
    return 2 * xp.count(differs & (rounded[1:] == rounded[:-1])) > xp.count(differs)


def warn_if_blurred(xp: Backend, fields: Fields, common: CommonOptions) -> None:
    """For fits that have no wider precision to go to."""
    flags = xp.convert(_flags(fields, common) * xp.integers(xp.convert(fields["success"])))
    if not xp.none_marked(flags != 0):
        warnings.warn(
            f"{xp.count(flags != 0):,} fit(s) may lie more than {HARMLESS} standard errors from "
            f"the minimum in float{8 * xp.itemsize}, because {_cause(xp, flags)}",
            RuntimeWarning,
            stacklevel=5,
        )


def _flags(fields: Fields, common: CommonOptions) -> Array:
    """A tolerance of the caller's own may stop a fit where it likes."""
    loose = any(common.get(name) is not None for name in ("xtol", "gtol", "maxiter", "maxfev"))
    return fields["_shortfall"] & (~Shortfall.SHORT).value if loose else fields["_shortfall"]


def _cause(xp: Backend, flags: Array) -> str:
    found = (
        cause for flag, cause in _CAUSES.items() if not xp.none_marked((flags & flag.value) != 0)
    )
    return next(found, _CAUSES[Shortfall.COARSE])


def only(xp: Backend, common: CommonOptions, marked: Array, first: Fields) -> CommonOptions:
    """For doing some fits again: compiled if they were, and with what is left of `maxfev`."""
    jit: Any = common.get("jit")
    if jit is None:
        jit = Chunk(None, math.prod(marked.shape)) if first.get("compiled") else False
    again: Any = common | {"where": marked, "jit": jit, "progress": False}
    if (most := common.get("maxfev")) is not None and most < math.inf and not common.get("starts"):
        again["maxfev"] = max(1, int(most) - int(xp.max(xp.where(marked, first["nfev"], 0))))
    return again


def _in_double(xp: Backend, wide: Backend, fit: CurveFit, first: Fields) -> Fields:
    second = solve_curves(wide, replace(fit, judges_single=True))
    better = fit.common["where"] & (
        second["success"] | first["success"] | (first["status"] == Status.NONFINITE.value)
    )
    needed = xp.convert(better & second["success"] & (second["_shortfall"] != 0))
    p0 = fit.parameters[1]
    if not xp.none_marked(needed) and not (is_array(p0) and p0.dtype == xp.dtype):
        return merged(wide, better, second, converted(wide, first))
    fields = merged(xp, better, converted(xp, second), first)
    if xp.none_marked(needed):
        return fields
    # The caller has asked for float32. Rounding x to that may cost a fit nothing.
    once: Any = {k: v for k, v in fit.common.items() if k in ("batch_args", "vectorized")}
    once |= {"where": needed, "maxfev": 1, "jit": False}
    parameters = (fit.parameters[0], fields["x"], None, None)
    with np.errstate(all="ignore"):
        if (subset := fit.subset) is not None:
            subset = subset._replace(
                start=xp.zeros((math.prod(subset.shape), fields["x"].shape[1]))
            )
        fit = replace(fit, parameters=parameters, common=once, subset=subset)
        cost = solve_curves(wide, fit)["cost"]
        variance = 2 * second["cost"] / wide.real_numbers(wide.maximum(second["dof"], 1))
        exact = 100 * xp.eps * xp.eps * wide.ratio(second["cost"], 1 - second["r_squared"])
        harmless = 2 * (cost - second["cost"] - exact) <= 4 * HARMLESS**2 * variance
    return _distrusted(xp, fields, xp.where(needed & ~harmless, second["_shortfall"], 0))


def converted(xp: Backend, fields: Fields) -> Fields:
    def convert(value: Any) -> Any:
        if isinstance(value, History):
            return History(convert(value.fun), convert(value.gnorm))
        if getattr(value, "dtype", bool) != fields["x"].dtype:
            return value
        return xp.unwrap(xp.real_numbers(xp.convert(value)))

    with np.errstate(all="ignore"):
        return {name: convert(value) for name, value in fields.items()}


def _distrusted(xp: Backend, fields: Fields, flags: Array) -> Fields:
    """With a warning, and no success where there are flags."""
    if xp.none_marked(flags != 0):
        return fields
    warnings.warn(
        f"this fit has to be in float32, but {_cause(xp, flags)}; the problems that this spoils "
        "are STALLED. Use float64, or other units.",
        RuntimeWarning,
        stacklevel=6,
    )
    spoilt = fields["success"] & (flags != 0)
    status = xp.unwrap(xp.where(spoilt, Status.STALLED.value, fields["status"]))
    return fields | {"status": status, "success": fields["success"] & ~spoilt}


def _scaled_instead(xp: Backend, fit: CurveFit, first: Fields) -> Fields:
    """Without float64: half of a curve's exponent goes into sigma, and half stays in J."""

    def of_each(array: Array) -> Array:
        array, subset = xp.squeeze(array, axis=axes), fit.subset
        return array if subset is None else subset.of(xp, xp.broadcast_to(array, subset.shape))

    with np.errstate(all="ignore"):
        data = curve_data.arranged(xp, *fit.given)
        if looks_too_fine(data.t, data.core[-1], fit.parameters[1]):  # its digits are lost already
            return _distrusted(xp, first, 0 * first["status"] + Shortfall.COARSE.value)
        if xp.none_marked(fit.common["where"]):
            return first
        y = xp.real_numbers(data.y)
        counts = xp.isfinite(y) if data.mask is None else xp.isfinite(y) & ~data.mask
        axes = tuple(range(y.ndim - data.axes, y.ndim))
        size = xp.max(xp.abs(xp.where(counts, y, 0.0)), axis=axes, keepdims=True)
        factor = xp.where(size > 0, 2.0 ** xp.round(xp.log2(size) / 2), 1.0)
    fields, extreme = first, (factor < 1e-3) | (factor > 1e3)
    plain = fit.loss == Loss() and data.sigma is None and fit.common.get("gtol") is None
    if plain and not xp.none_marked(extreme):
        t, given, _, axis, batch_t = fit.given
        sigma = xp.moveaxis(factor, axes, curve_data.curve_axes(axis, y.ndim))
        second = solve_curves(xp, replace(fit, given=(t, given, sigma, axis, batch_t)))
        second = _unscaled(xp, second, of_each(factor), fit.absolute_sigma)
        points = of_each(xp.sum(xp.real_numbers(counts), axis=axes, keepdims=True))
        free = points - xp.real_numbers(second["dof"])
        second |= criteria(xp, second["cost"], points, free, fit.absolute_sigma)
        fields = merged(xp, fit.common["where"] & second["success"], second, first)
    # With t in order, columns that cannot be told apart are those of a redundant model.
    flags = xp.convert(
        _flags(fields, fit.common) & (~(Shortfall.COLLINEAR | Shortfall.GRAINY)).value
    )
    judged = fields["success"] & (of_each(size) > 0)  # zeros have no range to leave
    return _distrusted(xp, fields, flags * xp.integers(xp.convert(judged)))


def _unscaled(xp: Backend, fields: Fields, factor: Array, absolute_sigma: bool) -> Fields:
    """Fits whose sigma was `factor`, as if it had been 1."""
    powers = {"fun": 1, "jac": 1} | dict.fromkeys(("cost", "grad", "optimality", "reduced_chi2"), 2)
    powers |= {"cov": -2, "stderr": -1} if absolute_sigma else {}
    fields = dict(fields)
    for name in powers.keys() & fields.keys():
        own = xp.reshape(factor, (*factor.shape, *[1] * (fields[name].ndim - factor.ndim)))
        with np.errstate(all="ignore"):
            for _ in range(abs(powers[name])):
                fields[name] = fields[name] * (own if powers[name] > 0 else 1 / own)
    return fields
