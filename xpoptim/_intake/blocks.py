"""What the solvers for problems in blocks share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._calls.function import Function, Output
from .._engine.state import Run
from .._objectives.blocks import Structure
from .._objectives.objective import Point
from ..methods import VMCG
from ..methods._base import Method
from .methods import resolve_method
from .options import CommonOptions, Problem, make_run


def value_and_gradient(
    name: str, function: Callable[..., Any], batch: Batch, shape: tuple[int, ...] | None = None
) -> Function:
    shape = shape or batch.variable_shape
    outputs = [Output("value", ()), Output("gradient", shape)]
    return Function(name, function, batch, outputs, argument_shape=shape)


def padded(batch: Batch, sizes: Any) -> Batch:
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


def block_run(
    problem: Problem,
    change: Callable[[Point, Point], Array],
    method: str | Method | None,
    rank: int,
    hess: Callable[..., Any] | None,
    common: CommonOptions,
) -> Run:
    batch = problem.objective.batch
    blocks = None
    if hess is not None:
        shape = (*batch.variable_shape, batch.variable_shape[-1])
        blocks = Function("hess", hess, batch, [Output("Hessian blocks", shape)])
    default = method is None or (isinstance(method, str) and method.lower() == "vmcg")
    chosen = VMCG() if default else resolve_method(method, batch.n)
    chosen = chosen._in_blocks(Structure(rank=int(rank), change=change, hess=blocks))
    return make_run(problem, chosen, common)
