"""The term of the structured solvers, whose functions may each give a derivative or not."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, is_on_gpu, to_backend
from ..._batch.batch import Batch
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Replace
from ..._calls.derived import Derived, Drive
from ..._calls.function import Function, Length, Output, ValueAloneError
from ..._engine.start import start
from ..._engine.state import Run
from ..._objectives.blocks import Structure
from ..._objectives.objective import Point
from ...methods import VMCG
from ...methods._base import Method
from ..methods import resolve_method
from ..problem import Posed, Problem, Term
from ..runs import Formulation, make_run, remakeable


class Functions:
    """The user's functions for one run, of which those named `alone` give no derivative."""

    def __init__(self, batch: Batch, alone: Collection[str], replaced: Replace) -> None:
        self.batch, self._alone, self._replaced = batch, alone, replaced

    def scalar(
        self, name: str, function: Callable[..., Any], shape: tuple[int, ...] | None = None
    ) -> Derived:
        shape = shape or self.batch.variable_shape
        return Derived(
            self._of(name, function, [Output("value", ()), Output("gradient", shape)], shape)
        )

    def drive(self, function: Callable[..., Any], r: int) -> Drive:
        steps, m = shape = self.batch.variable_shape
        outputs = [Output("effects", (steps, r)), Output("Jacobian", (steps, r, m))]
        return Drive(self._of("drive", function, outputs, shape), (steps, r, m))

    def _of(self, name: str, function: Any, outputs: list[Output], shape: Any) -> Differentiable:
        """Wrap one of the user's functions, with its derivative unless it gives none."""
        batch, is_alone = self.batch, name in self._alone
        call = Function(name, function, batch, outputs[: 2 - is_alone], argument_shape=shape)
        length = Length(outputs[0].name) if outputs[0].shape else None
        scheme = None if is_alone else "given"
        return self._replaced(
            Differentiable(
                batch=batch, length=length, scheme=scheme, callables=(call,), data=call.data
            )
        )


def _padded(batch: Batch, sizes: Any) -> Batch:
    """Confine x to the first `sizes` entries of each block."""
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


# An objective; the part of a change in its gradient that the blocks cause; and the coupling's rank.
Structured = tuple[Formulation, Callable[[Backend, Point, Point], Array], int]


@dataclass(frozen=True, kw_only=True, eq=False)
class Blocks(Term):
    """Its `function` builds the objective from the user's `Functions`."""

    subject = "the functions were called for one problem"
    variable_ndim = 2

    function: Callable[[Functions], Structured]
    method: str | Method | None
    hess: Callable[..., Any] | None = None
    sizes: Any = None
    arrays: dict[str, Any] = field(default_factory=dict)  # that the objective reads
    leads: dict[str, tuple[int, ...]] = field(default_factory=dict)  # their axes of the batch
    alone: frozenset[str] = frozenset()  # the functions that have turned out to give no derivative

    @property
    def followers(self) -> dict[str, Any]:
        return self.arrays

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        batch = problem.batch(xp, blocks=True, last_resort=self.leads)
        return Posed.of(problem, _padded(batch, self.sizes))

    def tested(self, posed: Posed) -> Posed:
        """Call the functions to see what they give, which with `jit=True` nothing else would do."""
        if posed.options.jit and posed.batch.size and not is_on_gpu(posed.batch.start.array):
            run = self.run(posed)
            with np.errstate(all="ignore"):
                start(run, Rows(run.batch.quiet(), run.batch.xp.arange(0, 1)))
        return posed

    def amended(self, posed: Posed, error: Exception) -> Posed | None:
        if not isinstance(error, ValueAloneError) or error.name in self.alone:
            return None
        return posed.with_term(alone=self.alone | {error.name})

    def run(self, posed: Posed) -> Run:
        batch, method, blocks = posed.batch, self.method, None
        if self.hess is not None:
            shape = (*batch.variable_shape, batch.variable_shape[-1])
            blocks = Function("hess", self.hess, batch, [Output("Hessian blocks", shape)])
        is_default = method is None or (isinstance(method, str) and method.lower() == "vmcg")
        chosen = VMCG() if is_default else resolve_method(method, batch.n)

        def make(replaced: Replace) -> Run:
            formulation, change, rank = self.function(Functions(batch, self.alone, replaced))
            structure = Structure(rank=int(rank), change=change, hess=blocks)
            return make_run(formulation, chosen._in_blocks(structure), posed.options)

        return remakeable(make)
