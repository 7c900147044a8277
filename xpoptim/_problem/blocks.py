"""What the solvers for problems in blocks share."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._calls.derivatives import Differentiable, Replace
from .._calls.derived import Derived, Drive
from .._calls.function import Function, Length, Output
from .._engine.state import Run
from .._objectives.blocks import Structure
from .._objectives.objective import Point
from ..methods import VMCG
from ..methods._base import Method
from .methods import resolve_method
from .options import CommonOptions, Problem, make_run


class Functions:
    """The user's functions for one run, of which those named `alone` give no derivative."""

    def __init__(self, batch: Batch, alone: Collection[str], replaced: Replace) -> None:
        self._batch, self._alone, self._replaced = batch, alone, replaced

    def scalar(
        self, name: str, function: Callable[..., Any], shape: tuple[int, ...] | None = None
    ) -> Derived:
        shape = shape or self._batch.variable_shape
        return Derived(
            self._of(name, function, [Output("value", ()), Output("gradient", shape)], shape)
        )

    def drive(self, function: Callable[..., Any], r: int) -> Drive:
        steps, m = shape = self._batch.variable_shape
        outputs = [Output("effects", (steps, r)), Output("Jacobian", (steps, r, m))]
        return Drive(self._of("drive", function, outputs, shape), (steps, r, m))

    def _of(self, name: str, function: Any, outputs: list[Output], shape: Any) -> Differentiable:
        batch, is_alone = self._batch, name in self._alone
        call = Function(name, function, batch, outputs[: 2 - is_alone], argument_shape=shape)
        length = Length(outputs[0].name) if outputs[0].shape else None
        scheme = None if is_alone else "given"
        return self._replaced(
            Differentiable(
                batch=batch, length=length, scheme=scheme, callables=(call,), data=call.data
            )
        )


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
