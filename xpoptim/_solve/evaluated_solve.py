"""A solve on arrays whose functions have been replaced by evaluators."""

from dataclasses import replace

from .._calls.derivatives import Differentiable
from .._calls.sparse_jacobian import SparseDifferentiable
from .._compile.errors import UntraceableError
from .._compile.targets.target import Target
from .._engine.state import Run
from .._engine.status import Status
from .answers import Answers
from .evaluator import Evaluator
from .kernels.served_solve import engine_for
from .refusals import is_for_numpy_alone
from .settings import Execution, count_selected
from .sweeper import Sweeper

# The default does not wait for more operations than this, unless differences would be costly.
# Empirical: the time to compile grows with the operations, and that of differences with n.
_QUICK_OPERATIONS, _MANY_VARIABLES = 500, 64


class NothingToDeriveError(UntraceableError):
    """Each function has its derivative, or was asked to have differences."""


class EvaluatedSolve:
    """Making or running one raises `UntraceableError` if no function can be replaced."""

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        assert run.remade is not None
        self._evaluators: list[Evaluator] = []
        self._target, self._how, self._batch = target, how, run.batch
        xp, size = run.batch.xp, count_selected(run, how)
        few = xp.convert(sorted({0, size // 2, size - 1}))
        self._few = few if how.selected is None else how.selected[few]
        self._calls_python = False
        exact = run.remade(self._replaced)
        if not self._evaluators:
            raise NothingToDeriveError
        batch = replace(
            exact.batch,
            start=run.batch.start,
            row_by_row=run.batch.row_by_row,
            carries_idle_rows=target.on_device and not self._calls_python,
        )
        exact = replace(exact, batch=batch)
        self.derived = [evaluator.recorded for evaluator in self._evaluators]
        self._loop = engine_for(exact, how)

    def _replaced(self, function: Differentiable) -> Differentiable:
        """Return the function with a compiled evaluator in its place, if that is worth having."""
        if not (function.may_be_exact or is_for_numpy_alone(function, self._batch)):
            self._calls_python = True
            return function
        try:
            kind = Sweeper if isinstance(function, SparseDifferentiable) else Evaluator
            evaluator = kind(
                function,
                self._batch,
                self._target,
                vouched=self._how.jit is True,
                threads=self._how.threads,
            )
            if (
                not (self._how.jit or self._target.on_device)
                and evaluator.operations > _QUICK_OPERATIONS
                and self._batch.n <= _MANY_VARIABLES
            ):
                raise UntraceableError("compiling would take longer than the job takes on arrays")
            evaluator.compare_near_starts(self._batch, self._few)
        except UntraceableError:
            if self._how.jit or not self._evaluators:
                raise
            self._calls_python = True
            return function  # a constraint, say, which is then differenced
        self._evaluators.append(evaluator)
        return function.replaced(evaluator, evaluator.length)

    @property
    def stopped(self) -> bool:
        return self._loop.stopped

    def run(self) -> None:
        self._loop.run()
        if not self.stopped:
            for evaluator in self._evaluators:
                evaluator.compare(
                    self._batch, self._few, self._loop.collector.rows_of("x", self._few)
                )

    def close(self, unfinished: Status) -> Answers:
        return self._loop.close(unfinished)
