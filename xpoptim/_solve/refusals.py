"""Telling that a function fails on CuPy's arrays but not on NumPy's, and explaining that."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._arrays import is_on_gpu
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.function import Function, ValueAloneError, is_from_user
from .._calls.independence import NotVectorizedError
from .._compile.errors import CompileError, UntraceableError
from .._compile.tracing.downloading import Downloader
from .._engine.state import Run
from .on_host import Downloaded
from .recorded import record

# What CuPy raises for NumPy's arrays, lists and what it lacks; and SciPy for CuPy's arrays.
REFUSALS = TypeError, ValueError, AttributeError, NotImplementedError
# These only show how the function is to be called, and so traced, which is then tried again.
_SIGNS_OF_FORM = NotVectorizedError, ValueAloneError
_ROWS = 3  # enough to tell a function of rows from a function of one problem


class DeviceError(CompileError, TypeError):
    """A function can be neither compiled for a GPU nor called on its arrays."""

    @classmethod
    def of(cls, error: Exception, reason: str) -> "DeviceError":
        """Return one for what a function has raised, and the reason why it is not compiled."""
        return cls(
            f"the function does not take CuPy's arrays ({type(error).__name__}: {error}), and it "
            f"is not compiled for the GPU, because {reason}. "
            "Remove that cause, write the function for CuPy, or pass NumPy's arrays."
        )


@contextlib.contextmanager
def explaining_refusals(run: Run, reason: Callable[[], str | None]) -> Iterator[None]:
    """Replace an error of the user's function on a GPU, if on the host it would have none.

    `reason` gives why the function is not compiled.
    """
    try:
        yield
    except _SIGNS_OF_FORM:
        raise
    except Exception as error:  # which is raised as it is, unless the host tells more
        is_refused = isinstance(error, CompileError)
        is_on_device = is_on_gpu(run.batch.start.array) and run.batch.size
        if not (is_on_device and (is_refused or is_from_user(error))):
            raise
        functions = _functions(run)
        if isinstance(on_host := _first_error(run.batch, functions, to_host=True), _SIGNS_OF_FORM):
            raise on_host from None
        if is_refused or on_host is not None or _first_error(run.batch, functions) is None:
            raise
        raise DeviceError.of(error, reason() or "the solve has to call it") from error


def is_for_numpy_alone(function: Differentiable, batch: Batch) -> bool:
    """Say whether a function that gives its own derivative can run on a GPU only if compiled."""
    if function.scheme != "given" or not is_on_gpu(batch.start.array):
        return False
    try:
        record(function, batch, vouched=False)  # so it is pure, and one more call does no harm
    except UntraceableError:
        return False
    error = _first_error(batch, [function])
    return isinstance(error, REFUSALS) and not isinstance(error, _SIGNS_OF_FORM)


def _functions(run: Run) -> list[Differentiable]:
    functions: list[Differentiable] = []

    def note(function: Differentiable) -> Differentiable:
        functions.append(function)
        return function

    if run.remade is not None:
        run.remade(note)
    elif (recipe := run.objective.recipe()) is not None:
        functions += recipe.functions
    return [f for f in functions if all(isinstance(part, Function) for part in f.callables)]


def _first_error(
    batch: Batch, functions: list[Differentiable], *, to_host: bool = False
) -> Exception | None:
    """Call the functions at the starts of a few problems, and return what one raises."""
    batch, count = replace(batch.quiet(), call_rows=_ROWS), _ROWS if batch.size > 1 else 1
    index = batch.xp.arange(0, count) % batch.size
    convert = Downloader().convert if to_host else lambda value: value
    functions = [function.converted(convert) for function in functions]
    if to_host:
        (batch, functions), index = Downloaded(batch, index)((batch, functions)), np.arange(count)
    rows = Rows(batch, index)
    # Twice, as a first call is made in two parts, whose shapes may both fit by accident.
    for part in 2 * [part for function in functions for part in function.callables]:
        is_of_x = part.argument_shape == batch.variable_shape
        try:
            part(
                rows,
                rows.scales.start if is_of_x else rows.xp.full((count, *part.argument_shape), 1),
            )
        except Exception as error:
            if not is_from_user(error):
                raise
            return error
    return None
