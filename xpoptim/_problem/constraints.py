"""From SciPy's ways of stating constraints to an objective and a method that respect them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.bounds import check_order
from .._calls.derivatives import differentiable
from .._calls.function import Length, needs_more_than
from .._calls.warning import warn
from .._certify.choice import for_constraints, for_penalty
from .._objectives.constrained.barrier import Barrier
from .._objectives.constrained.constraints import Constraints, Part
from .._objectives.constrained.linearised import Constrained
from .._objectives.constrained.multipliers import AugmentedLagrangian
from .._objectives.constrained.penalties import Penalised
from .._objectives.scalar import ScalarObjective
from ..methods import SQP, Method
from .options import as_tuple
from .runs import Formulation

# From a function of the user's and its `jac`, the same two as functions of a flat x.
Wrap: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def constraints_of(
    batch: Batch, given: Any, wrap: Wrap, is_tied: bool, *, of_model: bool = False
) -> Constraints:
    """Read the constraints. `wrap` gives a function its variables in the caller's form.

    Those `of_model` may be written for one problem, however the model is.
    """
    named = ((f"constraints[{i}]", one) for i, one in enumerate(as_list(given)))
    return Constraints([_part(batch, name, one, wrap, is_tied, of_model) for name, one in named])


def needs_barrier(
    objective: ScalarObjective, constraints: Constraints, given: Any, route: Any, selected: Array
) -> bool:
    """Tell whether `keep_feasible` asks for the barrier and can have it; warn if it cannot."""
    batch, pairs = objective.batch, zip(as_list(given), constraints.parts, strict=True)
    if route == "barrier" or not any(_is_kept(batch, *pair) for pair in pairs):
        return False
    if route is not None:
        obstacle = "constraint_method is 'multipliers'"
    elif equality := _first_equality(batch, constraints):
        obstacle = f"{equality} is an equality"
    elif not Barrier(objective, constraints, None, steps_inside=True).can_start(selected):
        obstacle = "a start is outside the constraints"
    else:
        return True
    warn(
        f"keep_feasible needs the barrier, which cannot be used because {obstacle}; fun "
        "may be called outside the constraints"
    )
    return False


def constrained(
    objective: ScalarObjective,
    constraints: Constraints,
    method: Method,
    route: str | None,
    ctol: float | None,
    *,
    keeps_feasible: bool,
) -> tuple[Formulation, Method]:
    """Return the problem as the engine is to see it, and the method for that."""
    if isinstance(method, SQP) and route is not None:
        raise ValueError("method 'sqp' takes the constraints itself; leave out constraint_method")
    if route == "barrier" and (equality := _first_equality(objective.batch, constraints)):
        raise ValueError(
            f"{equality} is an equality, but the barrier takes only inequalities; use "
            "constraint_method='multipliers'"
        )
    if route == "barrier" or keeps_feasible:  # "sqp", which is left with no constraints, is BFGS
        return in_stages(Barrier(objective, constraints, ctol, steps_inside=keeps_feasible)), method
    if isinstance(method, SQP):
        linearised = Constrained(objective.function, constraints, ctol)
        return Formulation(linearised, for_constraints), method._with_constraints()
    return in_stages(AugmentedLagrangian(objective, constraints, ctol)), method


def _first_equality(batch: Batch, constraints: Constraints) -> str | None:
    equal = (
        p.name for p in constraints.parts if bool(batch.xp.any(p.lower.array == p.upper.array))
    )
    return next(equal, None)


def in_stages(objective: Penalised) -> Formulation:
    return Formulation(objective, for_penalty, objective)


def _is_kept(batch: Batch, given: Any, part: Part) -> bool:
    """As in SciPy, `keep_feasible` means nothing for an equality."""
    asked = np.any(getattr(given, "keep_feasible", False))
    return bool(asked) and bool(batch.xp.any(part.lower.array != part.upper.array))


def linear_part(batch: Batch, name: str, matrix: Any, lower: Any, upper: Any) -> Part:
    matrix = to_backend(batch.xp, name, matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    matrix = matrix[None, :] if matrix.ndim == 1 else matrix
    if matrix.ndim < 2 or matrix.shape[-1] != batch.n or matrix.shape[-2] == 0:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but expected (rows, {batch.n})")
    return Part(name, batch.per_problem(name, matrix, 2), *_limits(batch, name, lower, upper))


def _limits(batch: Batch, name: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    xp, label = batch.xp, f"a limit of {name}"
    sides = [to_backend(xp, label, side) for side in (lower, upper)]
    low, high = (batch.per_problem(label, s[None] if s.ndim == 0 else s, 1) for s in sides)
    if lower is not upper:
        check_order(xp, name, *sides)
    return low, high


def _part(batch: Batch, name: str, given: Any, wrap: Wrap, is_tied: bool, of_model: bool) -> Part:
    """Read one constraint, in any of SciPy's three forms."""
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(
                f"{name} needs a 'fun' and a 'type' of 'eq' or 'ineq', but has keys {list(given)} "
                f"and type {given.get('type')!r}"
            )
        fun, jac, args = given["fun"], given.get("jac"), given.get("args", ())
        args = tuple(args) if isinstance(args, list) else as_tuple(args)
        lower, upper = 0.0, 0.0 if kind == "eq" else math.inf
    elif all(hasattr(given, attribute) for attribute in ("A", "lb", "ub")):
        part = linear_part(batch, f"{name}.A", given.A, given.lb, given.ub)
        return _through_ties(batch, part, wrap) if is_tied else part
    elif all(hasattr(given, attribute) for attribute in ("fun", "lb", "ub")):
        fun, jac, args, lower, upper = (
            given.fun,
            getattr(given, "jac", None),
            (),
            given.lb,
            given.ub,
        )
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, but got "
            f"{given!r:.60}"
        )
    data = batch.data if callable(fun) and needs_more_than(fun, 1 + len(args)) else ()
    if data and callable(jac) and not needs_more_than(jac, 1 + len(args)):
        jac = _ignoring(jac, len(data))
    fun, jac = wrap(fun, jac)
    # Constraints are differenced centrally throughout, as their errors are multiplied by weights.
    is_open = jac is None or jac == "2-point"
    jac = "3-point" if is_open else jac
    function = differentiable(
        name,
        fun,
        jac,
        batch,
        Length("c"),
        jac_name=f"{name}'s jac",
        data=data,
        args=args,
        may_be_for_one=of_model,
    )
    return Part(name, replace(function, is_open=is_open), *_limits(batch, name, lower, upper))


def _through_ties(batch: Batch, part: Part, wrap: Wrap) -> Part:
    """Turn a linear constraint into a function, since a tie need not be linear."""
    assert isinstance(part.source, PerProblem)
    entries = wrap(None, None)[0]

    def product(x: Array, matrix: Array) -> Array:
        return (matrix @ entries(x)[..., None])[..., 0]

    length, data = Length("c"), (part.source,)
    function = differentiable(part.name, product, "3-point", batch, length, data=data, args=())
    return part._replace(source=replace(function, is_open=True))


def _ignoring(function: Any, count: int) -> Any:
    return lambda x, *rest: function(x, *rest[count:])
