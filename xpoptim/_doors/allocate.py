"""`allocate`."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from .._arrays import to_backend
from .._objectives.blocks import SeparableObjective
from .._objectives.constrained.constraints import Constraints
from .._objectives.constrained.multipliers import AugmentedLagrangian
from .._problem.constraints import in_stages, linear_part
from .._problem.options import CommonOptions, Options, tolerance
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.setup import shape_of
from .._problem.terms.blocks import Blocks, Functions, Structured
from .._results.result import Result
from ..methods._base import Method, check_choice
from ._door import door


@door(Result)
def allocate(
    cost: Callable[..., Any],
    x0: Any,
    A: Any,
    b: Any,
    args: Any = (),
    *,
    sizes: Any = None,
    hess: Callable[..., Any] | None = None,
    bounds: Any = None,
    method: str | Method | None = None,
    constraint_method: Literal["multipliers", "penalty"] = "multipliers",
    ctol: float | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Minimise a sum over blocks subject to `A @ x.ravel() == b`.

    Parameters
    ----------
    cost, x0, args, sizes, hess, bounds, method
        As for `minimize_separable`.
    A, b
        (r, h * m) and (r,); either may be led by the batch's axes. Redundant rows are fine, and
        a problem whose rows or bounds conflict gets the status INFEASIBLE.
    constraint_method
        The method of "multipliers", or the plain "penalty", which is slower.
    ctol
        The largest violation that counts as success; by default as for `minimize`.
    **common
        See `CommonOptions`.

    Returns
    -------
    Result
        With `violation` and `multipliers`, (..., r): the prices, or cost per unit of `b`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> steepness = np.array([[1.0], [3.0]])
    >>> cost = lambda x: (np.sum(steepness * x**2, axis=(-2, -1)), 2 * steepness * x)
    >>> result = xo.allocate(cost, np.zeros((2, 1)), A=[[1.0, 1.0]], b=[[4.0], [8.0]])
    >>> result.x[..., 0].round(5), result.multipliers.round(4)
    (array([[3., 1.],
           [6., 2.]]), array([[ 6.],
           [12.]]))
    """
    options, ctol = Options.of("allocate", common), tolerance("ctol", ctol)
    check_choice("constraint_method", constraint_method, ("multipliers", "penalty"))

    def structured(functions: Functions) -> Structured:
        batch, totals = functions.batch, to_backend(functions.batch.xp, "b", b)
        batch.per_problem("b", totals, min(totals.ndim, 1))  # for its check of the shape
        part, rank = linear_part(batch, "A", A, totals, totals), (1, *shape_of(A))[-2]
        if tuple(totals.shape[-1:]) not in ((), (rank,)):
            raise ValueError(
                f"b has shape {tuple(totals.shape)}, but expected (..., {rank}) for A's rows"
            )
        objective = AugmentedLagrangian(
            SeparableObjective(functions.scalar("cost", cost), None, batch),
            Constraints([part]),
            ctol,
            plain=constraint_method == "penalty",
        )
        return in_stages(objective), objective.block_change, rank

    term = Blocks(
        function=structured,
        args=args,
        method=method,
        hess=hess,
        sizes=sizes,
        arrays={"b": b, "A": A},
        leads={"b": shape_of(b)[:-1], "A": shape_of(A)[:-2]},
    )
    return Problem(Parameters("x0", x0, bounds), term, options)
