"""From flat answers to the result that the caller gets: its dtype, its shapes and its names."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from array_api_compat import array_namespace

from .._arrays import Array, Backend, EpsPower
from .._objectives.fitting.complex_parts import rejoined
from .._objectives.fitting.precision import HARMLESS
from .._problem.problem import Problem
from .._problem.terms.experiments import Experiments
from .._problem.terms.roots import Equations, SelfJudged
from .._problem.terms.squares import Squares
from .._results.names import entry_names
from .._results.result import FitResult, History, Result
from .._results.roots import RootResult
from .._solve.answers import Answers
from .._solve.solver import Solver
from .._solve.widening import is_asked_for, works_in_double
from .experiments import in_their_own_units
from .ties import with_ties

_EXACT = EpsPower(2, 4096)  # the share of the variance that an exact fit may leave: 64 roundings
# The name in a `Result` of each field of `Answers` that has one.
_PUBLIC = {
    f.name.lstrip("_"): f.name for f in fields(Result) if f.name.lstrip("_") in Answers._fields
}


def result_of(solver: Solver, answers: Answers, xp: Backend) -> Result:
    """Make the result. `xp` is the back end of the caller's arrays, which may be the narrower."""
    problem, shape, working = solver.problem, solver.batch.shape, solver.xp
    answers = with_ties(solver, answers)
    if isinstance(problem.term, Experiments):
        answers = in_their_own_units(solver, answers)
    if answers.active_mask is None:  # zeros that take no memory
        zeros = working.broadcast_to(working.full((), 0, working.int32), answers.x.shape)
        answers = answers._replace(active_mask=zeros)
    if isinstance(problem.term, Squares) and not problem.term.keep_fun:
        answers = answers._replace(fun=None)  # which a search has needed
    if (
        working.itemsize > xp.itemsize
        and works_in_double(problem)
        and _may_be_narrow(solver, answers, xp)
    ):
        answers = answers.astype(xp)
    shaped = _as_complex(solver, answers).each(
        lambda a: xp.unwrap(xp.reshape(a, (*shape, *a.shape[1:])))
    )
    arrays = {public: getattr(shaped, name) for name, public in public_names(problem).items()}
    arrays["success"] = xp.unwrap(shaped.success)
    if shaped.history_fun is not None:
        arrays["history"] = History(shaped.history_fun, shaped.history_gnorm)
    if shaped.entries is not None:
        arrays["jac"] = solver.term.sparse_jacobian(shaped.entries)
    arrays["_blames_jac"] = solver.blames_jac
    return assembled(problem, arrays, bool(solver.compiled), solver.why_not_compiled)


def public_names(problem: Problem) -> dict[str, str]:
    """Return the name in the result of each field of the answers that is shown."""
    if isinstance(problem.term, Squares | Equations):
        return _PUBLIC
    names = {name: public for name, public in _PUBLIC.items() if name not in ("fun", "jac")}
    if problem.term.is_model:  # a method's rough estimate has no place beside `cov`
        return {name: public for name, public in names.items() if name != "hess_inv"}
    return names | {"cost": "fun", "grad": "jac"}


def assembled(
    problem: Problem, arrays: Mapping[str, Any], compiled: bool, reason: str | None
) -> Result:
    """Add the parameters' names to arrays that have their public names and shapes."""
    layout, kind = problem.parameters.layout, FitResult if problem.term.is_model else Result
    if isinstance(problem.term, SelfJudged):
        kind, arrays = RootResult, problem.term.shown(arrays)
    if isinstance(term := problem.term, Experiments):
        names = [name for name in ("fun", "t_fitted") if arrays.get(name) is not None]
        arrays = {**arrays, **{name: _parted(arrays[name], term) for name in names}}
    return kind(
        **arrays,
        names=entry_names(layout.shapes) or None,
        _shapes=layout.shapes if any(shape for _, shape in layout.shapes) else None,
        compiled=compiled,
        why_not_compiled=reason,
    )


def _parted(joined: Array, term: Experiments) -> list[Array]:
    """Return each experiment's part of a field that has an entry for each point."""
    xp, lead = array_namespace(joined), joined.shape[:-1]
    pairs = zip(term.spans, term.cores, strict=True)
    return [xp.reshape(joined[..., span], (*lead, *core)) for span, core in pairs]


def _may_be_narrow(solver: Solver, answers: Answers, narrow: Backend) -> bool:
    """Tell whether float32 was asked for, or moves no inexact fit by much of a standard error."""
    if answers.r_squared is None or is_asked_for(solver.problem, narrow):
        return True
    xp, variance = solver.xp, answers.stderr**2
    harmed = narrow.eps / 2 * xp.abs(answers.x) > HARMLESS * answers.stderr
    harmed = harmed & (1 - answers.r_squared > _EXACT(narrow))[:, None]
    harmed = harmed | (variance < narrow.tiny) | (xp.isfinite(variance) & (variance > narrow.huge))
    return xp.none_marked(harmed & (variance > 0) & answers.success[:, None])


def _as_complex(solver: Solver, answers: Answers) -> Answers:
    """Join the two parts of residuals that were complex, and of their Jacobian."""
    xp, curves, jacobian = solver.xp, solver.posed.curves, answers.jac
    if not (curves.is_complex if curves else getattr(solver.term, "in_parts", False)):
        return answers
    if jacobian is not None:
        k, points, n = jacobian.shape
        jacobian = rejoined(
            xp, xp.reshape(jacobian, (k, *(curves.core if curves else [points]), n)), -2
        )
        jacobian = xp.reshape(jacobian, (k, points // 2, n))
    residuals: Array = None if answers.fun is None else rejoined(xp, answers.fun, -1)
    return answers._replace(fun=residuals, jac=jacobian)
