"""`minimize_separable`, `allocate` and `optimal_control`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._calls.function import Function, Output
from .._execute.result import Result
from .._execute.solve import solve
from .._objectives.blocks import ControlObjective, SeparableObjective, Structure
from .._objectives.constrained.constraints import Constraints
from .._objectives.constrained.multipliers import AugmentedLagrangian
from ..methods import VMCG
from ..methods._base import Method, check_choice, check_count
from .constraints import linear_part
from .minimize import resolve_method
from .options import CommonOptions, check_names, make_execution, make_run, tolerance
from .setup import backend_for, make_batch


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
        Each maps x, (h, m) or (k, h, m), to (total value, gradient shaped like x).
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
        batch = _padded(batch, sizes)
        functions = (
            _value_and_gradient("cost", cost, batch),
            _value_and_gradient("coupling", coupling, batch),
        )
        return _solve(SeparableObjective(*functions, batch), method, rank, hess, common)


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
        batch = _padded(batch, sizes)
        batch.per_problem("b", b, min(b.ndim, 1))  # for its check of the shape
        part = linear_part(batch, "A", A, b, b)
        rank = A.shape[-2] if A.ndim > 1 else 1
        if tuple(b.shape[-1:]) not in ((), (rank,)):
            raise ValueError(
                f"b has shape {tuple(b.shape)}, but expected (..., {rank}) for A's rows"
            )
        objective = AugmentedLagrangian(
            SeparableObjective(_value_and_gradient("cost", cost, batch), None, batch),
            Constraints([part]),
            tolerance("ctol", ctol),
            plain=constraint_method == "penalty",
        )
        return _solve(objective, method, rank, hess, common)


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

    In a batch, every shape below but those of `A` and of a linear drive is led by k.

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
        (steps, m), r = batch.variable_shape, state0.shape[-1]
        rank = r if rank is None else rank
        check_count("rank", rank, 0)
        if callable(drive):
            outputs = [Output("effects", (steps, r)), Output("Jacobian", (steps, r, m))]
            drive = Function("drive", drive, batch, outputs)
        else:
            drive = _per_step(batch, "drive", drive, (r, m))
        with np.errstate(all="ignore"):
            objective = ControlObjective(
                _value_and_gradient("stage_cost", stage_cost, batch),
                drive,
                _value_and_gradient("terminal_cost", terminal_cost, batch, (r,)),
                _per_step(batch, "A", A, (r, r)),
                batch.per_problem("state0", state0, 1),
                batch,
            )
        return _solve(objective, method, rank, None, common)


def _value_and_gradient(
    name: str, function: Callable[..., Any], batch: Batch, shape: tuple[int, ...] | None = None
) -> Function:
    shape = shape or batch.variable_shape
    outputs = [Output("value", ()), Output("gradient", shape)]
    return Function(name, function, batch, outputs, argument_shape=shape)


def _per_step(batch: Batch, name: str, given: Any, shape: tuple[int, int]) -> Array:
    array, full = to_backend(batch.xp, name, given), (batch.variable_shape[0], *shape)
    if tuple(array.shape) not in (shape, full):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, but u0 and state0 call for {shape} or {full}"
        )
    return batch.xp.broadcast_to(array, full)


def _padded(batch: Batch, sizes: Any) -> Batch:
    if sizes is None:
        return batch
    xp, (h, m) = batch.xp, batch.variable_shape
    sizes = to_backend(xp, "sizes", sizes)
    if tuple(sizes.shape) != (h,) or not bool(
        xp.all((sizes >= 1) & (sizes <= m) & (sizes % 1 == 0))
    ):
        raise ValueError(
            f"sizes must be {h} whole numbers from 1 to {m}, one for each block, but has shape "
            f"{tuple(sizes.shape)} or other values"
        )
    padding = xp.reshape(xp.real_numbers(xp.arange(0, m)) >= sizes[:, None], (h * m,))
    subspace = batch.per_problem("sizes", xp.real_numbers(~padding), 1)
    return replace(batch, padding=padding, subspace=subspace)


def _solve(
    objective: SeparableObjective | ControlObjective | AugmentedLagrangian,
    method: str | Method | None,
    rank: int,
    hess: Callable[..., Any] | None,
    common: CommonOptions,
) -> Result:
    batch = objective.batch
    blocks = None
    if hess is not None:
        shape = (*batch.variable_shape, batch.variable_shape[-1])
        blocks = Function("hess", hess, batch, [Output("Hessian blocks", shape)])
    default = method is None or (isinstance(method, str) and method.lower() == "vmcg")
    chosen = VMCG() if default else resolve_method(method, batch.n)
    chosen = chosen._in_blocks(
        Structure(rank=int(rank), change=objective.block_change, hess=blocks)
    )
    return solve(make_run(objective, chosen, common), make_execution(batch, common), Result)
