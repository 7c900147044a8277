"""`minimize`."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

from .._problem.options import CommonOptions, Options, tolerance
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.terms.scalar import Scalar
from .._results.result import Result
from ..methods._base import Method, check_choice
from ._door import door
from ._spellings import MINIMIZE


@door(Result, MINIMIZE)
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method | None = None,
    jac: Any = None,
    hess: Any = None,
    shapes: Mapping[str, Any] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    constraints: Any = (),
    constraint_method: Literal["multipliers", "barrier"] | None = None,
    ctol: float | None = None,
    covariance: bool = False,
    intervals: float | None = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Minimise one function, or a batch of independent ones.

    Parameters
    ----------
    fun
        For one problem, `fun(x, *args)` maps (n,) to a scalar. For a batch,
        `fun(x, *batch_args, *args)` maps (k, n) to (k,), treating rows independently; k varies
        from call to call. With `batch_args`, it may also be written for one problem.
    x0
        The start: (n,) for one problem or a start that all share, (..., n) for a batch. Or a
        dict of numbers and arrays: the functions then get a dict with the same keys, `x` is flat,
        and `params` is by name. The entries of a plain x are named "p0", "p1" and so on.
    args
        Passed to the functions untouched.
    method
        A name from `METHODS` or an object from `methods`. By default "bfgs" up to n = 100 and
        "lbfgs" above; with constraints, "sqp" up to n = 60. SciPy's names run too.
    jac
        `True` if `fun` returns (value, gradient); a function for the gradient; `None`, "2-point"
        or "3-point" for finite differences; "cs" for the complex step; "autodiff" for exact
        derivatives, which on NumPy means `jit=True`. `None` is exact too, at any size, if `fun`
        can be traced.
    hess
        A function for the Hessian, (n, n) or (k, n, n), for the method "newton".
    shapes
        The shapes of some variables of a dict, by name. Any further, leading axes of their values
        are the batch's. By default a value's whole shape is its variable's.
    bounds
        `Bounds(lb, ub)`, n pairs (low, high) with `None` for no bound, or a dict of such pairs by
        name. The function is never called outside them.
    fixed
        A dict by name of values, or of ties: functions of other variables, such as
        `lambda a: 2 * a`. Either keeps its place in `x`. With a tie, `jac` and `hess` are not used.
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
        if `fun` is a negative log-likelihood. They lie within any active constraints.
    intervals
        A level, such as 0.95, for profile intervals of a negative log-likelihood. It implies
        `covariance`.
    tol, options
        As in SciPy: the options are "maxiter", "maxfun", "gtol", "ftol", "eps" and "disp". A
        tolerance counts once little is left beside the fall so far.
        `hessp` and SciPy's positional order are accepted too.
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
    checked, covariance = (
        Options.of("minimize", common, intervals),
        covariance or intervals is not None,
    )
    check_choice("constraint_method", constraint_method, ("multipliers", "barrier", None))
    term = Scalar(
        function=fun,
        jac=jac,
        args=args,
        method=method,
        hess=hess,
        constraints=constraints,
        constraint_method=constraint_method,
        ctol=tolerance("ctol", ctol),
        covariance=covariance,
    )
    return Problem(Parameters.of_function(x0, bounds, fixed, shapes, as_pairs=True), term, checked)
