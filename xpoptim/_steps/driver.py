"""From a problem to its result: the first solve, and then each step that the call asks for.

Only this file attaches `partial_result` to an exception, and warns of what the solves have shown.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._arrays import Backend
from .._calls.warning import warn
from .._problem.curve_data import explaining_times
from .._problem.forms import Call
from .._problem.problem import Problem
from .._problem.terms.blocks import Blocks
from .._problem.terms.curves import CurveSquares
from .._problem.terms.density import LogDensity
from .._problem.terms.landscape import Landscape
from .._problem.terms.linear import LinearSquares
from .._problem.terms.roots import Equations, SelfJudged
from .._problem.terms.scalar import Scalar
from .._results.result import Result
from .._solve.answers import Answers
from .._solve.observers import progress_bar
from .._solve.solver import Solver, Step
from .._solve.widening import precision_warning, solver_for
from . import weights
from .errors.covariance import with_covariance
from .errors.intervals import with_intervals
from .fitted_t import with_fitted_t
from .implicit import differentiated
from .landscapes.search import with_lowest_minimum
from .likelihoods import errors as likelihood_errors
from .likelihoods import guesses
from .presenting import result_of
from .repeats import keep, repeated
from .roots import with_roots
from .rough.simplex import with_values
from .rough.stairs import with_stairs
from .search import rounds as search
from .sets.eliminated import Eliminated
from .slopes import with_tested_jac, with_tested_slopes
from .starts import Starts, from_more_starts

# These leave alone the answers that a kept solve accepts.
_FOR_DOUBTS = {
    search.with_search,
    with_tested_jac,
    with_tested_slopes,
    with_values,
    with_stairs,
    with_roots,
}


def drive(problem: Problem) -> Result:
    """Solve what a door was asked."""
    if problem.options.differentiable:
        return differentiated(problem, lambda plain: _driven([plain], None))
    call = Call.of(problem)
    begun = None if call is None else repeated(call)
    if isinstance(begun, Result):
        return begun
    (solver,), (result,) = _driven([problem], None, begun)
    if call is not None and _FOR_DOUBTS.issuperset(steps_for(problem)):
        keep(call, solver, result)
    return result


def drive_together(problems: Sequence[Problem], sets: np.ndarray) -> list[Result]:
    """Solve batches that share parameters. `sets` has the number of each problem's set."""
    return _driven(problems, sets)[1]


def steps_for(problem: Problem) -> Iterator[Step]:
    """Yield what follows the solves from the given starts, for problems that share nothing."""
    term, errors = problem.term, None
    if isinstance(term, LinearSquares):  # its answers are exact
        return
    if isinstance(term, SelfJudged):  # no derivative is its evidence, so none is tested
        if isinstance(term, Equations):
            yield with_roots
        return
    if isinstance(term, Landscape):
        yield with_lowest_minimum
    if term.is_model:
        yield search.with_search if isinstance(term, CurveSquares) else guesses.with_search
    if not isinstance(term, Blocks):
        yield with_tested_jac if term.jac is True or callable(term.jac) else with_tested_slopes
    if isinstance(term, Scalar):
        yield with_values
    if isinstance(term, LogDensity):
        yield (errors := likelihood_errors.with_errors)
        yield guesses.with_parts_revived
    elif isinstance(term, Scalar) and term.covariance:
        yield (errors := with_covariance)
    moves_t = isinstance(term, CurveSquares) and term.has_errors_in_t
    if moves_t:
        yield with_fitted_t
    has_intervals = problem.options.intervals is not None
    if is_iterated := weights.are_iterated(problem):
        yield weights.with_settled_weights
    if has_intervals:
        yield partial(with_intervals, errors=errors)
    if not isinstance(term, Scalar | Blocks):
        yield with_stairs if errors is None else partial(with_stairs, errors=errors)
    if moves_t and (is_iterated or has_intervals):  # which may move x
        yield with_fitted_t


class Independent:
    """The work on problems that share nothing. `Eliminated` is its counterpart for sets."""

    def __init__(self, solver: Solver) -> None:
        self.solvers = [search.prepared(solver)]
        self._answers: Answers | None = None

    def run(self) -> None:
        """Solve from each start, and take the steps in turn."""
        (solver,), options = self.solvers, self.solvers[0].options
        starts = Starts(solver.batch, options.starts)
        with progress_bar(solver.posed.count * (1 + starts.count), options.progress) as bar:
            self._answers = solver.solve(bar=bar)
            self._answers = from_more_starts(solver, self._answers, starts, bar)
        for step in steps_for(solver.problem):
            self._answers = step(solver, self._answers)

    def answers(self) -> list[Answers]:
        """Return the best so far, or nothing if no solve has begun."""
        if self._answers is not None:
            return [self._answers]
        return [solver.unfinished() for solver in self.solvers if solver.unfinished]


def _driven(
    problems: Sequence[Problem], sets: np.ndarray | None, begun: Solver | None = None
) -> tuple[list[Solver], list[Result]]:
    """Return each problem's solver and result. An exception leaves with the work so far."""
    xp, first = problems[0].backend(), problems[0]
    with xp.on_device(), explaining_times(getattr(first.term, "t", None)):
        solvers = [begun or weights.prepared(solver_for(problem, xp)) for problem in problems]
        has_sets = first.parameters.sharing and any(solver.posed.count for solver in solvers)
        work = Eliminated(solvers, sets) if has_sets else Independent(solvers[0])
        with np.errstate(all="ignore"):
            try:
                work.run()
            except BaseException as error:
                _attach_partial_result(error, work, xp)
                raise
            pairs = list(zip(work.answers(), work.solvers, strict=True))
            results = [result_of(solver, answers, xp) for answers, solver in pairs]
        for message in dict.fromkeys(text for pair in pairs for text in _warnings(*pair)):
            warn(message)
    return work.solvers, results


def _attach_partial_result(
    error: BaseException, work: Independent | Eliminated, xp: Backend
) -> None:
    try:
        if len(answers := work.answers()) == 1:
            error.partial_result = result_of(work.solvers[0], answers[0], xp)  # type: ignore[attr-defined]
    except Exception as failure:  # which is shown, but must not replace the user's own error
        error.add_note(f"There is no partial_result, because making it raised {failure!r}")


def _warnings(answers: Answers, solver: Solver) -> Iterator[str]:
    """Yield what the caller should know of how the answers were reached."""
    if (fault := solver.posed.fault) is not None and not solver.compiled:
        yield (
            f"{solver.term.subject} at a time, which is slow, because {fault.reason}. "
            "See the result's why_not_compiled, and pass "
            "jit=True to insist on compiling, or vectorized=False to silence this."
        )
    if (message := precision_warning(solver, answers)) is not None:
        yield message
