"""Putting an objective, a method and the caller's limits together as a run of the engine."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .._calls.derivatives import Replace, unchanged
from .._certify.choice import Certification, for_scalar
from .._engine.state import Run
from .._objectives.objective import Objective
from .._objectives.stages import Stages
from ..methods._base import Bounded, Method
from ..methods._levenberg import LevenbergMarquardt
from ..methods._within_bounds import WithinBounds
from .options import Options, default_maxiter

_SURELY_FREE = 2**26  # bytes, below which asking the system costs more than it could save


class _TooLargeError(MemoryError, ValueError):
    """A call that could only end by running out of memory."""


class Formulation(NamedTuple):
    """An objective, with the parts of the engine that go with its kind."""

    objective: Objective
    certification: Certification = for_scalar
    stages: Stages = Stages()


def make_run(formulation: Formulation, method: Method, options: Options) -> Run:
    """Prepare the method for the objective's batch, and choose how its answers are certified."""
    (objective, certification, stages), batch = formulation, formulation.objective.batch
    _check_memory(objective, method)
    # `gtol` replaces the default test. But SciPy's tolerances may not suit the function, so that
    # goes on beside them.
    gtol = options.gtol if options.tolerances is None else None
    differencing, certifier = certification(objective, options.xtol if gtol is None else None, gtol)
    method = method._prepare(batch)
    batch = replace(batch, subspace=method._subspace(batch))
    if batch.box is not None and not isinstance(method, Bounded):
        method = WithinBounds(inner=method)
    return Run(
        batch=batch,
        objective=objective,
        method=method,
        search=method._line_search(),
        differencing=differencing,
        certifier=certifier,
        certification=certification,
        stages=stages,
        gtol=options.gtol,
        maxiter=default_maxiter(batch.n) if options.maxiter is None else options.maxiter,
        maxfev=options.maxfev,
        tolerances=options.tolerances,
    )


def remakeable(make: Callable[[Replace], Run]) -> Run:
    """Return the run with the functions as they are, which can be made again with others."""
    return replace(make(unchanged), remade=make)


def _check_memory(objective: Objective, method: Method) -> None:
    """Refuse a method whose matrices cannot fit, before any is allocated."""
    batch, xp = objective.batch, objective.xp
    kept = sum(math.prod(shape) for shape in method._blank_report(batch).values())
    # An update holds the matrix and a temporary as large.
    needed = (2 * method._floats(batch.n) + batch.size * kept) * xp.itemsize
    if needed > _SURELY_FREE and needed > xp.memory():
        fit = isinstance(method, LevenbergMarquardt)
        advice = "minimize, on the sum of squares, with " * fit + "method='lbfgs'"
        raise _TooLargeError(
            f"{'a fit' if fit else f'method {type(method).__name__}'} needs {needed / 1e9:,.1f} GB "
            f"for n = {batch.n:,}{' with hess_inv kept' if kept and batch.shape else ''}, but only "
            f"{xp.memory() / 1e9:,.1f} GB is available; {advice} needs memory proportional to n"
        )
