"""SciPy's ways of calling the solvers of roots, of one variable and of many minima, as ours."""

from collections.abc import Mapping
from typing import Any

from .._calls.warning import warn
from .._problem.options import tolerance
from ..methods._base import check_choice
from ._spellings import Call, Finish, Spellings, as_it_is

# Each of SciPy's methods means our one, which needs no choosing.
_SYSTEM_METHODS: tuple[str, ...] = (
    "hybr",
    "lm",
    "broyden1",
    "broyden2",
    "anderson",
    "krylov",
    "df-sane",
)
_SYSTEM_METHODS += ("linearmixing", "diagbroyden", "excitingmixing")
_BRACKETING = ("bisect", "brentq", "brenth", "ridder", "toms748")
_FROM_A_START = ("newton", "secant", "halley")
_OPTIONS = {"maxiter": "maxiter", "maxfev": "maxfev", "fatol": "gtol"}
_OPTIONS |= dict.fromkeys(("xtol", "xatol", "xrtol", "rtol"), "xtol")
# These tune one of SciPy's methods, and leave the answer as it is.
_NO_EFFECT = {"disp", "ftol", "gtol", "factor", "diag", "band", "eps", "k"}
_NO_EFFECT |= {"line_search", "jac_options"}


def _method(call: Call, names: Any) -> str | None:
    method = call.pop("method", None)
    method = method.lower() if isinstance(method, str) else method
    check_choice("method", method, (*names, None))
    return method


def _printed(result: Any) -> Any:
    print(result)
    return result


def _options(call: Call, *others: str) -> tuple[Mapping[str, Any], Finish]:
    """Translate `options`, `tol` and `rtol`. Our own keywords take precedence."""
    options = call.pop("options", None) or {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but got {options!r:.60}")
    given = [(name, options.get(key)) for key, name in _OPTIONS.items()]
    given += [("xtol", tolerance(key, call.pop(key, None))) for key in ("tol", "rtol")]
    for name, value in given:
        if call.get(name) is None and value is not None and (value or name != "maxfev"):
            call[name] = value
    if unknown := [key for key in options if key not in {*_OPTIONS, *_NO_EFFECT, *others}]:
        warn(f"options {', '.join(map(repr, unknown))} are not used and were ignored", UserWarning)
    return options, _printed if options.get("disp") else as_it_is


def _root(call: Call) -> Finish:
    _method(call, _SYSTEM_METHODS)
    options, finish = _options(call, "col_deriv")
    if options.get("col_deriv"):
        raise ValueError("col_deriv is not taken; let jac return a row for each equation")
    return finish


def _root_scalar(call: Call) -> Finish:
    method, second = _method(call, (*_BRACKETING, *_FROM_A_START)), call.pop("fprime2", None)
    call.pop("x1", None)  # the secant method's second start, for which a slope serves here
    if method in _BRACKETING and call.get("bracket") is None:
        raise ValueError(f"method {method!r} needs a bracket")
    if method in _FROM_A_START and call.get("x0") is not None:
        call.pop("bracket", None)
    if second is True:
        call["jac"] = True
    return _options(call)[1]


def _minimize_scalar(call: Call) -> Finish:
    if _method(call, ("brent", "bounded", "golden")) == "bounded" and call.get("bounds") is None:
        raise ValueError("method 'bounded' needs bounds")
    return _options(call)[1]


ROOT = Spellings(_root, ("fun", "x0", "args", "method", "jac", "tol", "callback", "options"))
ROOT_SCALAR = Spellings(
    _root_scalar,
    tuple("fun args method bracket jac fprime2 x0 x1 xtol rtol maxiter options".split()),  # noqa: SIM905
    {"f": "fun", "fprime": "jac"},
)
MINIMIZE_SCALAR = Spellings(
    _minimize_scalar, ("fun", "bracket", "bounds", "args", "method", "tol", "options")
)
MINIMIZE_GLOBAL = Spellings(
    lambda _: as_it_is,
    ("fun", "bounds", "args"),
    {"func": "fun", "rng": "seed", "maxfun": "maxfev", "disp": "progress"},
)
