"""SciPy's ways of calling the solvers, translated into ours. No released meaning changes."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from .._arrays import Array, choose_backend, is_array, is_lazy, to_backend
from .._batch.bounds import bound_sides
from .._calls.function import takes
from .._calls.warning import warn
from .._engine.tolerances import Tolerances
from .._problem.constraints import as_list
from .._problem.options import tolerance
from ..methods._base import check_choice, check_count
from ._method_options import translate_method_options
from .foreign.calls import adapt

Call: TypeAlias = dict[str, Any]  # arguments by name
Finish: TypeAlias = Callable[[Any], Any]  # from our result to what the call returns

_FIT_METHODS = ("lm", "trf", "dogbox", None)
# These choose how SciPy does its linear algebra or its calls, which leaves the answer as it is.
_NO_EFFECT = ("tr_solver", "tr_options", "workers", "factor")
_ONLY_SCIPYS = {"args", "kwargs", "method", "max_nfev", "ftol", "diff_step", "verbose", *_NO_EFFECT}
_OPTIONS = {"maxiter": "maxiter", "maxfun": "maxfev", "maxfev": "maxfev"}
_TOL_IS_FTOL = ("l-bfgs-b", "tnc", "slsqp")
_USUAL_FTOL, _USUAL_GTOL = 2.2e-9, 1e-5  # the defaults of L-BFGS-B
_USUAL_EPS = 2e-8  # up to SciPy's default, a step says nothing of the function's noise
_FIT_XTOL = 1e-8  # SciPy's default


class Spellings(NamedTuple):
    """SciPy's form of one solver's call."""

    translate: Callable[[Call], Finish]  # which edits the call
    positional: tuple[str, ...]
    renamed: Mapping[str, str] = {}

    def translated(self, solver: str, args: tuple[Any, ...], keywords: Call) -> tuple[Call, Finish]:
        """Return our arguments, by name, and what is to be done to the result."""
        names = self.positional
        if names[2] == "jac" and len(args) == 3 and not _is_jac(args[0], args[2], keywords):
            names = (*names[:2], "args")
        if len(args) > len(names):
            raise TypeError(f"{solver}() takes at most {len(names)} positional arguments")
        call = dict(zip(names, args, strict=False))
        for keyword, value in keywords.items():
            name = self.renamed.get(keyword, keyword)
            if name in call:
                raise TypeError(f"{solver}() got multiple values for {name!r}")
            call[name] = value
        return call, self.translate(call)


def as_it_is(result: Any) -> Any:
    return result


def _is_jac(residual: Any, third: Any, keywords: Call) -> bool:
    """Tell whether the third argument of `least_squares` is SciPy's `jac`, or our `args`."""
    if "jac" in keywords or not (callable(third) or isinstance(third, str)):
        return False
    if _ONLY_SCIPYS & set(keywords) or not takes(residual, 2):
        return True
    return isinstance(third, str) and third in ("2-point", "3-point", "cs") and takes(residual, 1)


def _shown(result: Any) -> Any:
    print(result)
    return result


def _scipys_method(call: Call) -> str:
    """Return the method's name in lower case; with none, that of the one which SciPy would use."""
    if (method := call.get("method")) is not None:
        return method.lower() if isinstance(method, str) else ""
    if as_list(call.get("constraints", ())):
        return "slsqp"
    return "bfgs" if call.get("bounds") is None else "l-bfgs-b"


def _tolerances(call: Call, options: Mapping[str, Any]) -> None:
    """Translate `tol`, `ftol`, and the options `gtol` and `eps`, as SciPy's method reads them."""
    method, tol = _scipys_method(call), tolerance("tol", call.pop("tol", None))
    ftol = tolerance("ftol", call.pop("ftol", options.get("ftol")))
    is_guarded = call.get("gtol") is None  # our own `gtol` takes precedence, and is taken as it is
    if is_guarded:
        gtol = tolerance("gtol", options.get("gtol"))
        gtol = tol if gtol is None and method != "slsqp" else gtol
        ftol = tol if ftol is None and method in _TOL_IS_FTOL else ftol
        # One tolerance that asks for no more than its default leaves the other as SciPy has it.
        if method == "l-bfgs-b" and ftol is None and (gtol or 0) >= _USUAL_GTOL:
            ftol = _USUAL_FTOL
        elif method == "l-bfgs-b" and gtol is None and (ftol or 0) >= _USUAL_FTOL:
            gtol = _USUAL_GTOL
        call["gtol"] = gtol
    step = options.get("eps")
    step = float(step) if isinstance(step, Real) and float(step) > _USUAL_EPS else None
    is_guarded = is_guarded and call["gtol"] != 0  # zero is the way to turn a tolerance off
    if ftol or (is_guarded and (call["gtol"] or step)):
        relative = float(method not in ("slsqp", "sqp"))
        call["ftol"] = Tolerances(ftol or None, relative=relative, step=step)


def _has_limits(bounds: Any) -> bool:
    if isinstance(bounds, Mapping):
        return bool(bounds)
    sides = bound_sides(bounds, 0, as_pairs=False)
    xp = choose_backend(dict(zip(("lb", "ub"), sides, strict=True)))
    return any(bool(xp.any(xp.isfinite(to_backend(xp, "bounds", side)))) for side in sides)


def _fit(call: Call) -> Finish:
    """Translate the options that `least_squares` and `curve_fit` have in common."""
    method = call.pop("method", None)
    if method not in _FIT_METHODS:
        raise ValueError(
            f"method must be 'lm', 'trf' or 'dogbox', which all mean our Levenberg-Marquardt, "
            f"but got {method!r:.60}"
        )
    if method == "lm" and _has_limits(call.get("bounds")):
        raise ValueError("method 'lm' takes no bounds, as in SciPy; use 'trf', or leave method out")
    if all(name in call and call[name] is None for name in ("ftol", "xtol", "gtol")):
        raise ValueError("ftol, xtol and gtol are all None, which in SciPy means never to stop")
    for name in _NO_EFFECT:
        call.pop(name, None)
    if (ftol := tolerance("ftol", call.pop("ftol", None))) is not None:
        if call.get("xtol") is None and ftol < _FIT_XTOL:  # or our own would stop the fit first
            call["xtol"] = ftol
        if ftol:
            call["ftol"] = Tolerances(ftol, floor=0.0)
    if isinstance(call.get("x_scale"), str):  # the Jacobian's columns always scale the steps
        check_choice("x_scale", call.pop("x_scale"), ("jac",))
    if (epsfcn := call.pop("epsfcn", None)) is not None:
        call["diff_step"] = epsfcn**0.5
    if (most := call.pop("max_nfev", None)) is not None:  # which does not count differences
        check_count("max_nfev", most := int(most), 1)
        if callable(call.get("jac")):
            call.setdefault("maxfev", most)
        call.setdefault("maxiter", most - 1)
    verbose = call.pop("verbose", 0)
    check_choice("verbose", verbose, (0, 1, 2))
    return _shown if verbose else as_it_is


def _least_squares(call: Call) -> Finish:
    """Translate `kwargs` and a list of `args`, and then the options of any fit."""
    if keywords := call.pop("kwargs", None):
        call |= {
            name: partial(call[name], **keywords)
            for name in ("residual", "jac")
            if callable(call.get(name))
        }
    if isinstance(call.get("args"), list) and "method" in call:  # SciPy unpacks any sequence here
        call["args"] = tuple(call["args"])
    return _fit(call)


def _curve_fit(call: Call) -> Finish:
    """Translate `check_finite` and `full_output`, and then the options of any fit."""
    if "args" in call:
        raise ValueError(
            "curve_fit takes no args; use a closure, or batch_args for per-problem data"
        )
    adapt(call)
    call.pop("jac_sparsity", None)  # a model's Jacobian has few columns
    if call.pop("check_finite", None):
        if call.get("nan_policy") == "omit":
            raise ValueError("check_finite=True refuses the NaN that nan_policy='omit' would drop")
        for name in ("t", "y"):
            if is_lazy(call[name]):
                raise ValueError("check_finite=True would read the whole of a Dask array")
            if is_array(call[name]) or name == "y" or isinstance(call[name], list | tuple):
                xp = choose_backend({name: call[name]})
                if not bool(xp.all(xp.isfinite(to_backend(xp, name, call[name], real=False)))):
                    raise ValueError(
                        f"{name} must not contain infs or NaNs, as check_finite is True"
                    )
    full, finish = call.pop("full_output", False), _fit(call)

    def full_output(fit: Any) -> tuple[Any, ...]:
        fit = finish(fit)
        # SciPy's codes from 1 to 4 are success.
        code = 5 - 4 * choose_backend({"x": fit.x}).integers(fit.success)
        return *fit, {"nfev": fit.nfev, "fvec": fit.fun}, fit.message, code

    return full_output if full else finish


def _minimize(call: Call) -> Finish:
    """Translate `tol`, `options` and `hessp`."""
    translate_method_options(call)
    options = call.pop("options", None) or {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but got {options!r:.60}")
    for key, name in _OPTIONS.items():  # ours take precedence
        if call.get(name) is None and (value := options.get(key)) is not None:
            fraction = isinstance(value, Real) and 1 < float(value) < math.inf
            call[name] = int(value) if fraction else value
    _tolerances(call, options)
    if unknown := [key for key in options if key not in (*_OPTIONS, "gtol", "ftol", "eps", "disp")]:
        warn(
            f"options {', '.join(map(repr, unknown))} are not used and were ignored; the known "
            "ones are 'maxiter', 'maxfun', 'gtol', 'ftol', 'eps' and 'disp'",
            UserWarning,
        )
    if (hessp := call.pop("hessp", None)) is not None and call.get("hess") is None:
        if isinstance(call.get("x0"), Mapping):
            raise TypeError("hessp takes vectors, so with a dict of variables pass hess instead")
        call["hess"] = partial(_hessian_from_products, hessp)
    return _shown if options.get("disp") else as_it_is


def _hessian_from_products(hessp: Callable[..., Any], x: Array, *data: Any) -> Array:
    xp = choose_backend({"x": x})
    axes = [xp.own(xp.broadcast_to(axis, x.shape)) for axis in xp.unstack(xp.eye(x.shape[-1]))]
    return xp.stack([to_backend(xp, "hessp", hessp(x, axis, *data)) for axis in axes], axis=-1)


MINIMIZE = Spellings(
    _minimize,
    tuple("fun x0 args method jac hess hessp bounds constraints tol callback options".split()),  # noqa: SIM905
)
CURVE_FIT = Spellings(
    _curve_fit,
    tuple("model t y p0 sigma absolute_sigma check_finite bounds method jac".split()),  # noqa: SIM905
    {"f": "model", "xdata": "t", "ydata": "y"},
)
LEAST_SQUARES = Spellings(
    _least_squares,
    tuple(
        "residual x0 jac bounds method ftol xtol gtol x_scale loss f_scale diff_step tr_solver "  # noqa: SIM905
        "tr_options jac_sparsity max_nfev verbose args kwargs callback workers".split()
    ),
    {"fun": "residual"},
)
