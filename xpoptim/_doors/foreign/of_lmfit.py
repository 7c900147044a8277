"""An lmfit `Model`, with its `Parameters`."""

import math
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from .expressions import parsed
from .formulas import OPERATORS, POINTS, Adapted, Formula, Node, call, inputs


def are_parameters(start: Any) -> bool:
    return isinstance(start, Mapping) and hasattr(start, "valuesdict")


def adapted(model: Any, start: Any) -> Adapted:
    """Take the limits and ties from `start` if that is a `Parameters`, and else from the hints."""
    parameters = start if are_parameters(start) else model.make_params()
    if missing := [name for name in model.param_names if name not in parameters]:
        needed = {part.prefix + name for part in _parts(model) for name in part._param_root_names}
        if lacking := [name for name in missing if name in needed]:
            raise ValueError(f"p0 lacks {lacking[0]!r}, which is a parameter of {model.name}")
    hinted = {part.prefix + name for part in _parts(model) for name in _hinted(part)}
    known: dict[str, Node] = {name: ("name", name) for name in parameters}
    values, bounds, fixed = {}, {}, dict[str, Any]()
    for name, parameter in parameters.items():
        limits = parameter.min, parameter.max
        is_bounded = limits != (-math.inf, math.inf)
        if parameter.expr:
            tie = parsed(parameter.expr, known, parameters._asteval.symtable, f"the expr of {name}")
            # lmfit cuts a tied value at its limits.
            tie = call(np.clip, tie, *(("value", a) for a in limits)) if is_bounded else tie
            values[name], fixed[name] = 1.0, Formula.of_tie(tie)
            continue
        if not parameter.vary:
            fixed[name] = parameter.value
        elif is_bounded:
            bounds[name] = limits
        # A function's defaults say nothing of the data, and a search does better.
        if math.isfinite(parameter.value) and (parameters is start or name in hinted):
            values[name] = parameter.value
    variables = list(dict.fromkeys(name for part in _parts(model) for name in _variables(part)))
    points = dict(zip(variables, inputs(len(variables)), strict=True))
    function = Formula((POINTS, *parameters), _tree(model, known, points))
    return Adapted(function, values, bounds, fixed, model.nan_policy == "omit")


def _is_composite(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("left", "right", "op"))


def _parts(model: Any) -> Iterator[Any]:
    if _is_composite(model):
        yield from (*_parts(model.left), *_parts(model.right))
    else:
        yield model


def _hinted(part: Any) -> list[str]:
    return [name for name, hint in part.param_hints.items() if "value" in hint]


def _variables(part: Any) -> list[str]:
    """List the independent variables, without the settings that lmfit counts among them."""
    defaults = getattr(part, "independent_vars_defvals", {})
    return [
        name
        for name in part.independent_vars
        if name not in part.opts and not isinstance(defaults.get(name, 0), str | bool | None)
    ]


def _tree(model: Any, known: Mapping[str, Node], points: Mapping[str, Node]) -> Node:
    if type(model).eval.__module__.partition(".")[0] != "lmfit":
        raise TypeError(f"{type(model).__name__} has an eval of its own, which cannot be followed")
    if _is_composite(model):
        sides = _tree(model.left, known, points), _tree(model.right, known, points)
        name = next((name for name, op in OPERATORS.items() if op is model.op), None)
        return (name, *sides) if name else call(model.op, *sides)
    if hasattr(model, "astcode"):
        return parsed(model.expr, {**known, **points}, model.asteval.symtable, "the model")

    # lmfit says itself which argument gets which parameter, if it is given marks for their values.
    marks = {
        name: SimpleNamespace(value=SimpleNamespace(node=node)) for name, node in known.items()
    }
    given = model.make_funcargs(
        marks, {name: SimpleNamespace(node=node) for name, node in points.items()}
    )
    nodes = {
        keyword: value.node if isinstance(value, SimpleNamespace) else ("value", value)
        for keyword, value in given.items()
    }
    return "call", model.func, (), tuple(nodes.items())
