"""`lsq_linear`."""

from typing import Any, Unpack

from .._arrays.pattern import is_sparse
from .._problem.options import CommonOptions, Options, tolerance
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.setup import broadcast, shape_of
from .._problem.sparsity import is_large
from .._problem.terms.linear import LinearSquares
from .._problem.terms.squares import Residuals
from .._results.result import Result
from ..methods._base import check_choice
from ._door import door
from ._spellings import Call, Finish, Spellings, as_it_is

_MEANINGLESS = {
    "batch_args": "there is no function to give them to",
    "starts": "every minimum of a linear problem is the lowest",
    "callback": "it exchanges columns until it has the exact answer, and has no iterates to show",
    "history": "it exchanges columns until it has the exact answer, and has no iterates to show",
}


def _translated(call: Call) -> Finish:
    """Take SciPy's options. Its choices of method and tolerance leave an exact answer as it is."""
    check_choice("method", call.pop("method", "trf"), ("trf", "bvls"))
    check_choice("lsq_solver", call.pop("lsq_solver", None), (None, "exact", "lsmr"))
    tolerance("tol", call.pop("tol", None))
    for name in ("lsmr_tol", "lsmr_maxiter"):
        call.pop(name, None)
    check_choice("verbose", verbose := call.pop("verbose", 0), (0, 1, 2))
    return _shown if verbose else as_it_is


def _shown(result: Result) -> Result:
    print(result)
    return result


_SPELLINGS = Spellings(
    _translated,
    ("A", "b", "bounds", "method", "tol", "lsq_solver", "lsmr_tol", "maxiter", "verbose"),
    {"max_iter": "maxiter"},
)


@door(Result, _SPELLINGS)
def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = None,
    *,
    covariance: bool = False,
    absolute_sigma: bool = False,
    keep_fun: bool = True,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Minimise `|A @ x - b|` within bounds, for one problem or a batch, by an active-set method.

    Parameters
    ----------
    A
        (m, n) if the problems share it, or (..., m, n); or one sparse matrix. n may exceed m, and
        columns may depend on each other. `x` is then one of the minima, with few entries that are
        neither zero nor on a bound.
    b
        (..., m).
    bounds
        `Bounds(lb, ub)` or `(lb, ub)`, which broadcast to x. `(0, np.inf)` gives SciPy's `nnls`.
    covariance, absolute_sigma
        Also give `cov` and `stderr`, for which a variable on a bound counts as free. They take the
        variance of b from the residuals, or with `absolute_sigma` as 1.
    keep_fun
        Keep the residuals in the result.
    **common
        See `CommonOptions`. `maxiter` limits the pivots, and tolerances have no effect, as the
        answer is exact. SciPy's keywords are accepted too.

    Returns
    -------
    Result
        `fun` is `A @ x - b`, `cost` half the sum of its squares, and `grad` the gradient of that.
        `active_mask` is -1 or 1 for a variable on its lower or upper bound.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    >>> xo.lsq_linear(A, [[2.0, 3.0, 1.0], [3.0, 1.0, -2.0]], bounds=(0, np.inf)).x.round(6)
    array([[2., 1.],
           [2., 0.]])
    """
    options = Options.of("lsq_linear", common)
    for name, reason in _MEANINGLESS.items():
        value = getattr(options, name)
        if not (value is None or value is False or (name == "batch_args" and not value)):
            raise TypeError(f"lsq_linear() takes no {name}, because {reason}")
    shape, right = shape_of(A), shape_of(b)
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"A must be a matrix, (m, n) or (..., m, n), but has shape {shape}")
    if right[-1:] != shape[-2:-1]:
        raise ValueError(
            f"b has shape {right}, but its last axis must match the rows of A, {shape}"
        )
    leading = {"A": shape[:-2], "b": right[:-1], "batch_shape": options.batch_shape or ()}
    parameters = Parameters.of_function([0.0] * shape[-1], bounds, None, None)
    how: Any = {"keep_fun": keep_fun, "absolute_sigma": absolute_sigma}
    if is_sparse(A) and is_large(*shape[-2:]):
        term = Residuals(
            function=_residuals, jac=_jacobian, args=(A.tocsr(),), keep_jac=False, **how
        )
        options = options._replace(
            batch_args=(b,), batch_shape=broadcast(leading), vectorized=False
        )
        return Problem(parameters, term, options)
    options = options._replace(batch_shape=broadcast(leading) or options.batch_shape)
    return Problem(
        parameters,
        LinearSquares(function=None, matrix=A, b=b, covariance=covariance, **how),
        options,
    )


def _residuals(x: Any, b: Any, matrix: Any) -> Any:
    return matrix @ x - b


def _jacobian(x: Any, b: Any, matrix: Any) -> Any:
    return matrix
