"""`optimal_control`."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._engine.state import Run
from .._objectives.blocks import ControlObjective
from .._problem.blocks import Functions, block_run
from .._problem.options import CommonOptions, Problem, check_names
from .._problem.setup import backend_for, make_batch
from .._solve.result import Result
from .._steps.blocks import solve_blocks
from ..methods._base import Method, check_count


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
) -> Result:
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
    check_names("optimal_control", common)
    xp = backend_for(common, u0=u0, follow={"state0": state0, "A": A})
    with xp.on_device():
        state0 = to_backend(xp, "state0", state0)
        state0 = state0[None] if state0.ndim == 0 else state0
        leading = {"state0": tuple(state0.shape[:-1])}
        batch = make_batch(
            xp, u0, args, common, name="u0", blocks=True, bounds=bounds, last_resort=leading
        )
        m, r = batch.variable_shape[1], state0.shape[-1]
        rank = r if rank is None else rank
        check_count("rank", rank, 0)
        drive = drive if callable(drive) else _per_step(batch, "drive", drive, (r, m))

        def make(own: Functions) -> Run:
            with np.errstate(all="ignore"):
                objective = ControlObjective(
                    own.scalar("stage_cost", stage_cost),
                    own.drive(drive, r) if callable(drive) else drive,
                    own.scalar("terminal_cost", terminal_cost, (r,)),
                    _per_step(batch, "A", A, (r, r)),
                    batch.per_problem("state0", state0, 1),
                    batch,
                )
            return block_run(Problem(objective), objective.block_change, method, rank, None, common)

        return solve_blocks(batch, make, common)


def _per_step(batch: Batch, name: str, given: Any, shape: tuple[int, int]) -> Array:
    array, full = to_backend(batch.xp, name, given), (batch.variable_shape[0], *shape)
    if tuple(array.shape) not in (shape, full):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but u0 and state0 call for {shape} or {full}"
        )
    return batch.xp.broadcast_to(array, full)
