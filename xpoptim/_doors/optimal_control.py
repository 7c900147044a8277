"""`optimal_control`."""

from collections.abc import Callable
from typing import Any, Unpack

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._objectives.blocks import ControlObjective
from .._problem.options import CommonOptions, Options
from .._problem.parameters import Parameters
from .._problem.problem import Problem
from .._problem.runs import Formulation
from .._problem.setup import shape_of
from .._problem.terms.blocks import Blocks, Functions, Structured
from .._results.result import Result
from ..methods._base import Method, check_count
from ._door import door


@door(Result)
def optimal_control(
    stage_cost: Callable[..., Any],
    drive: Any,
    terminal_cost: Callable[..., Any],
    u0: Any,
    args: Any = (),
    *,
    A: Any,
    state0: Any,
    rank: int | None = None,
    bounds: Any = None,
    method: str | Method | None = None,
    **common: Unpack[CommonOptions],
) -> Problem:
    """Steer `state[i + 1] = A[i] @ state[i] + drive(u)[i]` at the least cost.

    In a batch, every shape below but those of `A` and of a linear drive is led by k. Each function
    may return its value alone; its derivative is then exact if it can be traced.

    Parameters
    ----------
    stage_cost
        Maps the controls, (N, m), to (total cost, gradient). The cost is a sum over the steps.
    drive
        Maps the controls to (effects, (N, r), and their Jacobians, (N, r, m)). A linear drive
        may be given as its matrix, (r, m) or (N, r, m).
    terminal_cost
        Maps the final state, (r,), to (cost, gradient).
    u0
        The first guess of the controls, (N, m), or (..., N, m) for a batch.
    A
        (r, r), or (N, r, r).
    state0
        (r,), or (..., r) per problem.
    rank
        The most that the rank of the terminal cost's Hessian can be; by default r.
    args, bounds, method
        As for `minimize_separable`. The bounds are on the controls.
    **common
        See `CommonOptions`.

    Returns
    -------
    Result
        `x` is the controls; `states` and `costates` are (..., N + 1, r).

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> square = lambda v: (np.sum(v**2), 2 * v)
    >>> u0 = np.zeros((3, 1))
    >>> result = xo.optimal_control(square, [[1.0]], square, u0, A=[[1.0]], state0=[4.0])
    >>> result.states.ravel().round(6)
    array([4., 3., 2., 1.])
    """
    options = Options.of("optimal_control", common)

    def structured(functions: Functions) -> Structured:
        batch, first = functions.batch, to_backend(functions.batch.xp, "state0", state0)
        first = first[None] if first.ndim == 0 else first
        m, r = batch.variable_shape[1], first.shape[-1]
        check_count("rank", r if rank is None else rank, 0)
        objective = ControlObjective(
            functions.scalar("stage_cost", stage_cost),
            functions.drive(drive, r)
            if callable(drive)
            else _per_step(batch, "drive", drive, (r, m)),
            functions.scalar("terminal_cost", terminal_cost, (r,)),
            _per_step(batch, "A", A, (r, r)),
            batch.per_problem("state0", first, 1),
            batch,
        )
        return Formulation(objective), objective.block_change, r if rank is None else rank

    arrays, leads = {"state0": state0, "A": A}, {"state0": shape_of(state0)[:-1]}
    term = Blocks(function=structured, args=args, method=method, arrays=arrays, leads=leads)
    return Problem(Parameters("u0", u0, bounds), term, options)


def _per_step(batch: Batch, name: str, given: Any, shape: tuple[int, int]) -> Array:
    array, full = to_backend(batch.xp, name, given), (batch.variable_shape[0], *shape)
    if tuple(array.shape) not in (shape, full):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but u0 and state0 call for {shape} or {full}"
        )
    return batch.xp.broadcast_to(array, full)
