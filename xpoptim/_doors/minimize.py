"""`minimize`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

from .._calls.derivatives import Replace, differentiable
from .._calls.function import Function, Output
from .._engine.state import Run
from .._objectives.scalar import ScalarObjective
from .._problem.constraints import as_list, constrained
from .._problem.methods import resolve_method
from .._problem.options import (
    CommonOptions,
    Problem,
    check_names,
    make_execution,
    make_run,
    own_derivative,
    remakeable,
    tolerance,
)
from .._problem.scipy_spellings import like_scipys_minimize
from .._problem.setup import backend_for, make_batch
from .._solve.result import Result
from .._steps.errors.covariance import hessians_of, with_covariance
from .._steps.solve import result_of, solved
from ..methods._base import Method, check_choice
from ..methods._newton import Newton


@like_scipys_minimize
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method | None = None,
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    constraint_method: Literal["multipliers", "barrier"] | None = None,
    ctol: float | None = None,
    covariance: bool = False,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **common: Unpack[CommonOptions],
) -> Result:
    """Minimise one smooth function, or a batch of independent ones.

    Parameters
    ----------
    fun
        For one problem, `fun(x, *args)` maps (n,) to a scalar. For a batch,
        `fun(x, *batch_args, *args)` maps (k, n) to (k,), treating rows independently; k varies
        from call to call.
    x0
        The start: (n,) for one problem or a start that all share, (..., n) for a batch.
    args
        Passed to the functions untouched.
    method
        A name from `METHODS` or an object from `methods`. By default "bfgs" up to n = 100 and
        "lbfgs" above; with constraints, "sqp" up to n = 60.
    jac
        `True` if `fun` returns (value, gradient); a function for the gradient; `None`, "2-point"
        or "3-point" for finite differences; "cs" for the complex step; "autodiff" for exact
        derivatives, which on NumPy means `jit=True`. `None` is exact too, at any size, if `fun`
        can be traced.
    hess
        A function for the Hessian, (n, n) or (k, n, n), for the method "newton".
    bounds
        `Bounds(lb, ub)`, or n pairs (low, high) with `None` for no bound. The function is never
        called outside them.
    constraints
        SciPy's dicts, `LinearConstraint` or `NonlinearConstraint`, or a sequence of them.
    constraint_method
        How a method other than "sqp" takes them: "multipliers" (the default), from any start; or
        "barrier", for inequalities from a strictly feasible start, which never calls `fun`
        outside them. A constraint's `keep_feasible` chooses the barrier.
    ctol
        The largest violation that counts as success. By default it is sqrt(eps) times each
        constraint's scale, but at most 1e-7 unless that is lost in the constraint's rounding.
    covariance
        Add `cov`, the inverse of the true Hessian at the answer, and `stderr`. They are the errors
        if `fun` is a negative log-likelihood. It cannot go with constraints.
    tol, options
        As in SciPy: `tol` is `gtol`; the options are "maxiter", "maxfun", "gtol", "ftol" and
        "disp". `hessp` and SciPy's positional order are accepted too.
    **common
        See `CommonOptions`.

    Returns
    -------
    Result
        A problem that fails gets a status; only a malformed call raises. An exception from
        `fun`, or an interrupt, carries the work so far as its attribute `partial_result`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> def fun(x, centre):
    ...     return np.sum(np.cosh(x - centre), axis=-1)
    >>> centres = np.array([[1.0, 2.0], [3.0, -4.0]])
    >>> xo.minimize(fun, np.zeros(2), batch_args=(centres,)).x.round(5)
    array([[ 1.,  2.],
           [ 3., -4.]])
    """
    check_names("minimize", common)
    check_choice("constraint_method", constraint_method, ("multipliers", "barrier", None))
    if covariance and as_list(constraints):
        raise ValueError("covariance=True cannot go with constraints, but only with bounds")
    xp = backend_for(common, x0=x0)
    jac = own_derivative(xp, jac, common)
    with xp.on_device():
        batch = make_batch(xp, x0, args, common, bounds=bounds, as_pairs=True)
        chosen = resolve_method(method, batch.n, constraints, constraint_method)
        hessian = None
        if hess is not None and not isinstance(chosen, Newton):
            warnings.warn(
                f"method {type(chosen).__name__} does not use hess", RuntimeWarning, stacklevel=3
            )
        elif hess not in (None, "2-point", "3-point"):
            hessian = Function("hess", hess, batch, [Output("Hessian", (batch.n, batch.n))])
        function, how = differentiable("fun", fun, jac, batch), make_execution(batch, common)

        def make(replaced: Replace) -> Run:
            own = replaced(function)
            objective = ScalarObjective(own, hessian or getattr(own.callables[0], "hessian", None))
            if not as_list(constraints):
                return make_run(Problem(objective), chosen, common)
            options = chosen, constraint_method, tolerance("ctol", ctol), how.selected
            return make_run(*constrained(objective, constraints, *options, replaced), common)

        fields = solved(remakeable(make), how, Result)
        if covariance:
            fields = with_covariance(hessians_of(function, batch, how, fields), how, fields)
        return result_of(fields, Result)
