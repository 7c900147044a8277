"""A model of `astropy.modeling`, which holds its own parameters."""

import copy
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Any, NoReturn

import numpy as np

from .formulas import POINTS, Adapted, Formula, Node, call, inputs

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "**": "pow"}


def adapted(model: Any) -> Adapted:
    """Take the start, the limits, the fixed values and the ties from the model."""
    label, names = type(model).__name__, tuple(model.param_names)
    for has_it, what in (
        (not (getattr(model, "fittable", True) and names), "nothing that can be fitted"),
        (len(model) != 1, "a set of models; give one, and a batch of curves"),
        (model.n_outputs != 1, "more than one output"),
        (
            any(getattr(model, name, ()) for name in ("eqcons", "ineqcons")),
            "eqcons or ineqcons; give those as constraints",
        ),
    ):
        if has_it:
            raise TypeError(f"the model, a {label}, has {what}")
    start, bounds, fixed = {}, {}, dict[str, Any]()
    for name in names:
        parameter = getattr(model, name)
        for has_it, what in (
            (parameter.unit is not None, "a unit; give the model and the data as plain numbers"),
            (parameter._setter is not None, "another form inside the model"),
            (np.ndim(parameter.value), "several values; give those in p0"),
            (parameter.prior is not None, "a prior; give that as the option prior"),
        ):
            if has_it:
                raise TypeError(f"the parameter {name} of the model, a {label}, has {what}")
        start[name] = float(parameter.value)
        if parameter.tied:
            fixed[name] = _tie(name, parameter.tied, _View(model, names))
        elif parameter.fixed:
            fixed[name] = start[name]
        elif tuple(parameter.bounds) != (None, None):
            bounds[name] = tuple(parameter.bounds)
    (tree,) = _outputs(model, inputs(model.n_inputs), iter(names))
    return Adapted(Formula((POINTS, *names), tree), start, bounds, fixed)


def _outputs(model: Any, given: list[Node], names: Iterator[str]) -> list[Node]:
    """Return the trees of a model's outputs. It takes its parameters from `names` in turn."""
    if (op := getattr(model, "op", None)) is None:
        is_astropys = str(model.evaluate.__module__).startswith("astropy.")
        function = _BuiltIn(model.evaluate) if is_astropys else model.evaluate
        tree = call(function, *given, *[("name", next(names)) for _ in model.param_names])
        count = model.n_outputs
        return [tree] if count == 1 else [("getitem", tree, ("value", i)) for i in range(count)]
    left, right = model.left, model.right
    if op == "fix_inputs":
        held = {left.inputs[k] if isinstance(k, int) else k: ("value", v) for k, v in right.items()}
        others = iter(given)
        return _outputs(left, [held.get(name) or next(others) for name in left.inputs], names)
    first = _outputs(left, given[: left.n_inputs], names)
    if op == "|":
        return _outputs(right, first, names)
    if op == "&":
        return first + _outputs(right, given[left.n_inputs :], names)
    if op not in _ARITHMETIC:
        raise TypeError(f"the model joins its parts by {op}, which is not arithmetic")
    return [
        (_ARITHMETIC[op], *pair) for pair in zip(first, _outputs(right, given, names), strict=True)
    ]


class _BuiltIn:
    """The `evaluate` of one of astropy's own models, which is pure but for what it caches."""

    def __init__(self, evaluate: Any) -> None:
        self._evaluate = evaluate

    def __call__(self, *arguments: Any) -> Any:
        return self._evaluate(*arguments)

    def _made_of(self) -> tuple[Any, ...]:
        evaluate = self._evaluate
        if isinstance(evaluate, MethodType):  # which may read its model's settings
            return (evaluate,)
        return evaluate.__module__, evaluate.__qualname__

    def _in_sandbox(self, convert: Any) -> Any:
        evaluate = self._evaluate
        if isinstance(evaluate, MethodType) and not isinstance(evaluate.__self__, type):
            model = copy.copy(evaluate.__self__)
            vars(model).pop("_last_z", None)  # Voigt1D's cache, which it would compare with symbols
            evaluate = MethodType(evaluate.__func__, model)
        return convert.__self__.trusting().convert(evaluate)


def _tie(name: str, tied: Callable[..., Any], view: "_View") -> Formula:
    """Run a tie once on marks for the parameters, which record what it does with them."""
    try:
        return Formula.of_tie(_node(tied(view)))
    except (AttributeError, TypeError) as error:
        raise TypeError(
            f"the tie of {name} does more than arithmetic on the model's parameters ({error}); "
            "give it in fixed, as a function of their names"
        ) from None


class _View:
    """What a tie gets in place of the model, or of a part, whose parameters have these names."""

    def __init__(self, model: Any, names: tuple[str, ...]) -> None:
        self._model, self._names = model, names

    def __getattr__(self, name: str) -> "_Mark":
        if name not in self._model.param_names:
            raise AttributeError(f"{name} is no parameter")
        return _Mark(("name", self._names[self._model.param_names.index(name)]))

    def __getitem__(self, key: Any) -> "_View":
        part, whole = self._model[key], self._model
        pairs = [
            (getattr(whole, a), b) for a, b in zip(whole.param_names, self._names, strict=True)
        ]
        names = (next(b for a, b in pairs if a is getattr(part, name)) for name in part.param_names)
        return _View(part, tuple(names))


class _Mark:
    def __init__(self, node: Node) -> None:
        self.node = node

    @property
    def value(self) -> "_Mark":
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return _Mark(call(ufunc, *map(_node, operands)))

    def __bool__(self) -> NoReturn:
        raise TypeError("it branches on a value")

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("it compares a value")

    __hash__ = object.__hash__


def _node(value: Any) -> Node:
    return value.node if isinstance(value, _Mark) else ("value", float(value))


def _operator(name: str, order: int = 1) -> Callable[..., _Mark]:
    return lambda *operands: _Mark((name, *map(_node, operands[::order])))


for _name in (*_ARITHMETIC.values(), "neg", "pos", "abs"):
    setattr(_Mark, f"__{_name}__", _operator(_name))
for _name in _ARITHMETIC.values():
    setattr(_Mark, f"__r{_name}__", _operator(_name, -1))
