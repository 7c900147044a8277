"""`minimize_separable`."""

from collections.abc import Callable
from typing import Any, Unpack

from .._engine.state import Run
from .._objectives.blocks import SeparableObjective
from .._problem.blocks import Functions, block_run, padded
from .._problem.options import (
    CommonOptions,
    Problem,
    check_names,
)
from .._problem.setup import backend_for, make_batch
from .._solve.result import Result
from .._steps.blocks import solve_blocks
from ..methods._base import Method, check_count


def minimize_separable(
    cost: Callable[..., Any],
    coupling: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    rank: int,
    sizes: Any = None,
    hess: Callable[..., Any] | None = None,
    bounds: Any = None,
    method: str | Method | None = None,
    **common: Unpack[CommonOptions],
) -> Result:
    """Minimise a sum over blocks plus a coupling term of low rank.

    The number of steps depends on the size of the blocks and on the rank, not on the number of
    blocks.

    Parameters
    ----------
    cost, coupling
        Each maps x, (h, m) or (k, h, m), to its total value, or to (total value, gradient shaped
        like x). A gradient that is left out is exact if the function can be traced.
    x0
        h blocks of m variables, (h, m), or (..., h, m) for a batch.
    args
        Passed to every function, after `batch_args`.
    rank
        The most that the rank of the coupling's Hessian can be. Too high costs little; too low
        costs much.
    sizes
        Each block's true length, (h,), where blocks are padded to m. The padding does not move.
    hess
        The blocks of the cost's Hessian, (h, m, m) or (k, h, m, m), if they are known.
    bounds
        `Bounds(lb, ub)` or `(lb, ub)`, which broadcast to x.
    method
        By default `methods.VMCG()`. Any other method ignores the structure.
    **common
        See `CommonOptions`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> cost = lambda x: (np.sum(x**2), 2 * x)
    >>> coupling = lambda x: ((x.sum() - 5) ** 2, np.full_like(x, 2 * (x.sum() - 5)))
    >>> xo.minimize_separable(cost, coupling, np.zeros((2, 2)), rank=1).x.round(6)
    array([[1., 1.],
           [1., 1.]])
    """
    check_names("minimize_separable", common)
    check_count("rank", rank, 0)
    xp = backend_for(common, x0=x0)
    with xp.on_device():
        batch = make_batch(xp, x0, args, common, blocks=True, bounds=bounds)
        batch = padded(batch, sizes)

        def make(own: Functions) -> Run:
            objective = SeparableObjective(
                own.scalar("cost", cost), own.scalar("coupling", coupling), batch
            )
            return block_run(Problem(objective), objective.block_change, method, rank, hess, common)

        return solve_blocks(batch, make, common)
