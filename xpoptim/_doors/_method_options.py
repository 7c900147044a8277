"""The options of those methods of SciPy's that run here under another name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._arrays import choose_backend, to_backend
from .._problem.options import tolerance
from ..methods import NelderMead

# The keyword that each option becomes. A first radius says how far the variables should move, and
# a last one how well they should be known. `None` is for one that only steers SciPy's own steps.
_TRUST = dict.fromkeys(("initial_trust_radius", "max_trust_radius", "eta", "inexact", "workers"))
_KEYWORDS: dict[str, dict[str, str | None]] = {
    "tnc": {"xtol": "xtol"}
    | dict.fromkeys(("scale", "offset", "maxCGit", "eta", "stepmx", "accuracy", "minfev"))
    | dict.fromkeys(("rescale", "finite_diff_rel_step", "workers")),
    "cobyla": {"rhobeg": "x_scale", "tol": "xtol", "catol": "ctol"},
    "cobyqa": {
        "initial_tr_radius": "x_scale",
        "final_tr_radius": "xtol",
        "feasibility_tol": "ctol",
        "scale": None,
    },
    "trust-constr": {"xtol": "xtol"}
    | dict.fromkeys(("barrier_tol", "initial_barrier_parameter", "initial_barrier_tolerance"))
    | dict.fromkeys(("initial_tr_radius", "initial_constr_penalty", "factorization_method"))
    | dict.fromkeys(("sparse_jacobian", "finite_diff_rel_step", "verbose", "workers")),
    "newton-cg": {"xtol": "xtol"} | dict.fromkeys(("c1", "c2", "workers")),
    "trust-exact": _TRUST | {"subproblem_maxiter": None},
    **dict.fromkeys(("dogleg", "trust-ncg", "trust-krylov"), _TRUST),
    **dict.fromkeys(("powell", "nelder-mead"), {"xtol": "xtol"}),  # noqa: RUF024, as none is changed
}
_TOL_IS_XTOL = ("cobyla", "cobyqa", "newton-cg", "powell")
_OF_A_SIMPLEX = ("xatol", "fatol", "adaptive", "initial_simplex")


def translate_method_options(call: dict[str, Any]) -> None:
    """Move the options that only one method has into our keywords, and leave the rest."""
    method, options = call.get("method"), call.get("options") or {}
    name = "nelder-mead" if isinstance(method, NelderMead) else method
    if not (isinstance(name, str) and isinstance(options, Mapping)):
        return
    if (keywords := _KEYWORDS.get(name := name.lower())) is None:
        return
    call["options"] = options = dict(options)
    for option, keyword in keywords.items():
        value = options.pop(option, None)
        is_default = option == "xtol" and isinstance(value, int | float) and value < 0  # in TNC
        if keyword is not None and call.get(keyword) is None and not is_default:
            call[keyword] = value
    if name in _TOL_IS_XTOL:
        tol = tolerance("tol", call.pop("tol", None))
        call["xtol"] = tol if call.get("xtol") is None else call["xtol"]
    if name == "trust-constr":  # `sqp` learns the curvature
        call["hess"] = call["hessp"] = None
    if name in ("powell", "nelder-mead"):
        _of_a_simplex(call, options, method if isinstance(method, NelderMead) else NelderMead())


def _of_a_simplex(call: dict[str, Any], options: dict[str, Any], method: NelderMead) -> None:
    """Give the method its options. Powell's directions become the edges of the first simplex."""
    tol = tolerance("tol", call.pop("tol", None))
    given: dict[str, Any] = {"xatol": tol, "fatol": tol}
    given |= {name: options.pop(name) for name in _OF_A_SIMPLEX if options.get(name) is not None}
    for name in _OF_A_SIMPLEX:
        options.pop(name, None)
    ftol = tolerance("ftol", call.pop("ftol", options.pop("ftol", None)))
    if ftol is not None and call.get("xtol") is None:  # an error of d in x leaves one of d^2 in f
        call["xtol"] = ftol**0.5
    if (edges := options.pop("direc", None)) is not None:
        xp = choose_backend({"x0": call["x0"]})
        x0, edges = to_backend(xp, "x0", call["x0"]), to_backend(xp, "direc", edges)
        x0 = xp.reshape(x0, (*x0.shape[:-1], 1, -1))
        given["initial_simplex"] = xp.concat([x0, x0 + edges], axis=-2)
    call["method"] = replace(method, **{k: v for k, v in given.items() if v is not None})
