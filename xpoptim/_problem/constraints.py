"""From SciPy's ways of stating constraints to an objective and a method that respect them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, to_backend
from .._batch.batch import Batch
from .._batch.bounds import check_order
from .._calls.derivatives import Replace, differentiable, unchanged
from .._calls.function import Length, needs_more_than
from .._certify.choice import for_constraints, for_penalty
from .._objectives.constrained.barrier import Barrier
from .._objectives.constrained.constraints import Constraints, Part
from .._objectives.constrained.linearised import Constrained
from .._objectives.constrained.multipliers import AugmentedLagrangian
from .._objectives.constrained.penalties import Penalised
from .._objectives.scalar import ScalarObjective
from ..methods import SQP, Method
from .options import Problem
from .setup import as_tuple


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def constrained(
    objective: ScalarObjective,
    given: Any,
    method: Method,
    route: str | None,
    ctol: float | None,
    selected: Array,
    replaced: Replace,
) -> tuple[Problem, Method]:
    """The problem as the engine is to see it, and the method for that."""
    batch, given = objective.batch, as_list(given)
    parts = [_part(batch, f"constraints[{i}]", own) for i, own in enumerate(given)]
    constraints = Constraints(parts)
    constraints = constraints.with_functions(list(map(replaced, constraints.functions())))
    if isinstance(method, SQP) and route is not None:
        raise ValueError("method 'sqp' takes the constraints itself; leave out constraint_method")
    equalities = [p.name for p in parts if bool(batch.xp.any(p.lower.array == p.upper.array))]
    if route == "barrier":
        if equalities:
            raise ValueError(
                f"{equalities[0]} is an equality, but the barrier takes only inequalities; use "
                "constraint_method='multipliers'"
            )
        return in_stages(Barrier(objective, constraints, ctol)), method
    if any(_is_kept(batch, *pair) for pair in zip(given, parts, strict=True)):
        barrier = Barrier(objective, constraints, ctol, steps_inside=True)
        if route is not None:
            obstacle = "constraint_method is 'multipliers'"
        elif equalities:
            obstacle = f"{equalities[0]} is an equality"
        elif not barrier.can_start(selected):
            obstacle = "a start is outside the constraints"
        else:
            return in_stages(
                barrier
            ), method  # and "sqp", which is left with no constraints, is BFGS
        if replaced is unchanged:
            warnings.warn(
                f"keep_feasible needs the barrier, which cannot be used because {obstacle}; fun "
                "may be called outside the constraints",
                RuntimeWarning,
                stacklevel=6,
            )
    if isinstance(method, SQP):
        problem = Problem(Constrained(objective.function, constraints, ctol), for_constraints)
        return problem, method._with_constraints()
    return in_stages(AugmentedLagrangian(objective, constraints, ctol)), method


def in_stages(objective: Penalised) -> Problem:
    return Problem(objective, for_penalty, objective)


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


def _part(batch: Batch, name: str, given: Any) -> Part:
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
        return linear_part(batch, f"{name}.A", given.A, given.lb, given.ub)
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
    # Constraints are differenced centrally throughout, as their errors are multiplied by weights.
    is_open = jac is None or jac == "2-point"
    jac = "3-point" if is_open else jac
    data = batch.data if callable(fun) and needs_more_than(fun, 1 + len(args)) else ()
    if data and callable(jac) and not needs_more_than(jac, 1 + len(args)):
        jac = _ignoring(jac, len(data))
    function = differentiable(
        name, fun, jac, batch, Length("c"), jac_name=f"{name}'s jac", data=data, args=args
    )
    return Part(name, replace(function, is_open=is_open), *_limits(batch, name, lower, upper))


def _ignoring(function: Any, count: int) -> Any:
    return lambda x, *rest: function(x, *rest[count:])
