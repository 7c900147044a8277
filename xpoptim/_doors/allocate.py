"""`allocate`."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from .._arrays import to_backend
from .._engine.state import Run
from .._objectives.blocks import SeparableObjective
from .._objectives.constrained.constraints import Constraints
from .._objectives.constrained.multipliers import AugmentedLagrangian
from .._problem.blocks import Functions, block_run, padded
from .._problem.constraints import in_stages, linear_part
from .._problem.options import (
    CommonOptions,
    check_names,
    tolerance,
)
from .._problem.setup import backend_for, make_batch
from .._solve.result import Result
from .._steps.blocks import solve_blocks
from ..methods._base import Method, check_choice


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
) -> Result:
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
    check_names("allocate", common)
    check_choice("constraint_method", constraint_method, ("multipliers", "penalty"))
    xp = backend_for(common, x0=x0, follow={"b": b, "A": A})
    with xp.on_device():
        A, b = (
            to_backend(xp, "A", A.toarray() if hasattr(A, "toarray") else A),
            to_backend(xp, "b", b),
        )
        leading = {"b": tuple(b.shape[:-1]), "A": tuple(A.shape[:-2])}
        batch = make_batch(xp, x0, args, common, blocks=True, bounds=bounds, last_resort=leading)
        batch = padded(batch, sizes)
        batch.per_problem("b", b, min(b.ndim, 1))  # for its check of the shape
        part = linear_part(batch, "A", A, b, b)
        rank = A.shape[-2] if A.ndim > 1 else 1
        if tuple(b.shape[-1:]) not in ((), (rank,)):
            raise ValueError(
                f"b has shape {tuple(b.shape)}, but expected (..., {rank}) for A's rows"
            )

        def make(own: Functions) -> Run:
            objective = AugmentedLagrangian(
                SeparableObjective(own.scalar("cost", cost), None, batch),
                Constraints([part]),
                tolerance("ctol", ctol),
                plain=constraint_method == "penalty",
            )
            return block_run(
                in_stages(objective), objective.block_change, method, rank, hess, common
            )

        return solve_blocks(batch, make, common)
