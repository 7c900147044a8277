"""`minimize_separable`."""

from collections.abc import Callable
from typing import Any, Unpack

from .._objectives.blocks import SeparableObjective
from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.runs import Formulation
from .._problem.terms.blocks import Blocks, Functions, Structured
from .._results.result import Result
from ..methods._base import Method, check_count
from ._door import door


@door(Result)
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
) -> Problem:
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
    options = Options.of("minimize_separable", common)
    check_count("rank", rank, 0)

    def structured(functions: Functions) -> Structured:
        terms = functions.scalar("cost", cost), functions.scalar("coupling", coupling)
        objective = SeparableObjective(*terms, functions.batch)
        return Formulation(objective), objective.block_change, rank

    term = Blocks(function=structured, args=args, method=method, hess=hess, sizes=sizes)
    return Problem(Parameters("x0", x0, bounds), term, options)
