"""A call as its form and its numbers. Calls of one form are posed alike, whatever their numbers."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from .._arrays import Array
from .._batch.batch import PerProblem
from .._compile.policy import policy
from .._compile.tracing.fingerprint import fingerprint, frozen, outline
from .constraints import as_list
from .layout import Layout
from .options import as_tuple
from .problem import Posed, Problem
from .terms.curves import CurveSquares
from .terms.roots import SelfJudged
from .terms.scalar import Scalar
from .terms.squares import Residuals

_NUMBERS = {float, int, np.float64}
_SETTINGS = {type(None), bool, str, int, float}
# The fields of a term that its trace reads, and those that are data. All others are settings.
_REACHED, _DATA = ("function", "jac", "args", "t", "constraints"), ("y", "sigma")


class _Unusual(Exception):
    """Part of a call could change unseen, or must be checked each time."""


@dataclass(slots=True)
class Call:
    """Its `form` is made of every field of the `Problem`."""

    problem: Problem
    form: Hashable
    reached: list[Any]  # the functions, with whatever else their traces read
    numbers: list[Any]  # in those
    data: dict[str, Array]
    start: Array  # if it is a plain array, which no other option changes
    limits: list[Hashable]  # the numbers of the bounds and scales, and of any other start
    is_whole: bool  # nothing that the functions reach could change unseen
    is_kept: bool = False  # a kept solve has run on it

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """Return `None` unless the call needs only a kernel's run on plain arrays."""
        if not _is_one_launch(problem):
            return None
        try:
            return cls._of(problem)
        except _Unusual:
            return None

    @classmethod
    def _of(cls, problem: Problem) -> Self:
        parameters, term, options = problem
        given, start = vars(term).copy(), parameters.start
        form: list[Any] = [type(term), policy(), *np.geterr().values()]
        reached = [given.pop(name, None) for name in _REACHED]
        data = {name: value for name in _DATA if (value := given.pop(name, None)) is not None}
        if options.batch_args:
            data, options = data | options.named_batch_args, options._replace(batch_args=())
        for name, value in data.items():
            data[name] = array = _plain(value)
            form += name, type(value), array.dtype, array.shape[:-1]
        if "sigma" in data and not data["sigma"].ndim:
            data["sigma"] = np.full(data["y"].shape[-1:], data["sigma"])
            form.append(())
        if reached[3] is not None:
            t = _plain(reached[3])
            form += type(reached[3]), t.dtype
            reached[3] = t if t.dtype.kind == "f" else t.astype(float)
        if reached[4]:
            parts = as_list(reached[4])
            form += [_of_limits(part) for part in parts if type(part) is not dict]
            reached[4] = [part if type(part) is dict else _functions_in(part) for part in parts]
        if start is not None and type(start) is not dict and not parameters.fixed:
            start = _plain(start)
            form += type(parameters.start), start.dtype.kind == "f" and start.dtype, start.shape
        else:
            form.append(type(start))
            start = None
        traced, limits = outline(reached), _limits(problem, start is None)
        rest = (
            *given.values(),
            *options._replace(x_scale=None, callback=options.callback and bool),
            *parameters[4:],
        )
        form += traced.form, limits[0], *[a if type(a) in _SETTINGS else _setting(a) for a in rest]
        return cls(
            problem, tuple(form), reached, traced.numbers, data, start, limits[1], traced.is_whole
        )

    @property
    def t(self) -> Array:
        return self.reached[3]

    @property
    def args(self) -> tuple[Any, ...]:
        return as_tuple(self.reached[2])

    @property
    def leading(self) -> dict[str, tuple[int, ...]]:
        return {"y": self.data["y"].shape[:-1]} if "y" in self.data else {}

    @property
    def shapes(self) -> Hashable:
        arrays = (*self.data.values(), *self.numbers)
        return tuple([array.shape for array in arrays if type(array) is np.ndarray])

    def arrays_in(self, posed: Posed) -> dict[str, PerProblem]:
        """Return the posed problem's data, by their names here."""
        names = self.problem.options.named_batch_args
        arrays = dict(zip(names, posed.batch.data, strict=True))
        return dict(posed.curves.arrays) | arrays if posed.curves else arrays

    def reaches(self, posed: Posed) -> bool:
        """Tell whether posing has left the arrays as they are, and a fit's `fun` as residuals."""
        arrays, start = self.arrays_in(posed), posed.batch.start
        given = {name: a for name, a in self.data.items() if name in arrays or name in _DATA}
        if arrays.keys() != given.keys() or posed.fault is not None:
            return False
        if self.start is not None and start.array.size != self.start.size:
            return False
        if "sigma" in given and given["sigma"].shape == arrays["y"].core * 2:  # or a covariance
            return False
        is_t_same = self.t is None or np.array_equal(posed.form.t, self.t)
        return is_t_same and all(
            values.array.size == given[name].size
            and values.core == given[name].shape[given[name].ndim - len(values.core) :]
            and not posed.form.as_columns
            for name, values in arrays.items()
        )

    def with_reached(self, posed: Posed, reached: list[Any]) -> Posed:
        """Return the posed problem with other values for what its traces read."""
        function, jac, args, t, constraints = reached
        changes = {"function": function, "jac": jac, "args": args}
        if constraints:
            pairs = zip(as_list(posed.term.constraints), constraints, strict=True)
            changes["constraints"] = [
                new if type(old) is dict else _holding(old, new) for old, new in pairs
            ]
        batch, form = replace(posed.batch, args=as_tuple(args)), posed.form._replace(t=t)
        return replace(posed, batch=batch, form=form).with_term(**changes)


def _is_one_launch(problem: Problem) -> bool:
    """Tell whether the call is of a kind that a kernel's run may finish."""
    parameters, term, options = problem
    has_steps = parameters.sharing or parameters.layout.ties or options.intervals
    has_more = options.where is not None or options.starts is not None or options.batch_shape
    if has_steps or has_more or options.history or options.progress or problem.has_extras:
        return False
    if isinstance(term, SelfJudged):  # a call of the function may decide the shape of its batch
        return not (term.is_entrywise and options.batch_args)
    if type(term) is Scalar:
        return term.hess is None and not term.covariance
    if type(term) is CurveSquares:
        is_in_rows = type(term.axis) is int and term.axis == -1 and not term.batch_t
        is_plain = is_in_rows and term.nan_policy != "raise" and not term.is_poisson
        return is_plain and term.keep_fun is True
    return type(term) is Residuals and term.keep_fun is True and term.jac_sparsity is None


def _plain(value: Any) -> Array:
    """Return data as an array of real numbers, if they are in a form that hides nothing."""
    kind = type(value)
    if kind is not np.ndarray:
        if kind is list or kind is tuple:
            kinds = set(map(type, value))
            is_plain = kinds <= _NUMBERS or (
                kinds == {np.ndarray} and len({(a.shape, a.dtype) for a in value}) == 1
            )
        else:
            is_plain = kind in _NUMBERS or (kind.__name__ == "Series" and hasattr(value, "iloc"))
        if not is_plain:
            raise _Unusual
        value = np.asarray(value)
    if value.dtype.kind not in "iuf" or value.itemsize > 8 or not value.size:
        raise _Unusual
    return value


def _limits(problem: Problem, with_start: bool) -> tuple[Hashable, list[Hashable]]:
    """Return the form and the numbers of the bounds, the scales, and the values given by name."""
    parameters, scale = problem.parameters, problem.options.x_scale
    bounds, start = parameters.bounds, parameters.start if with_start else None
    if bounds is None and start is None and scale is None and parameters.fixed is None:
        return None, []
    if hasattr(bounds, "lb"):
        bounds = {"lb": bounds.lb, "ub": bounds.ub, "": True}
    form, numbers, is_whole = outline((bounds, start, parameters.fixed, scale), of_data=True)
    if not is_whole:
        raise _Unusual
    return form, list(map(frozen, numbers))


def _of_limits(constraint: Any) -> Hashable:
    """Return a key of the numbers of one of SciPy's constraints."""
    if np.any(getattr(constraint, "keep_feasible", True)):  # the route then depends on the start
        raise _Unusual
    return _setting([getattr(constraint, name, None) for name in ("A", "lb", "ub")])


def _functions_in(constraint: Any) -> dict[str, Any]:
    return {name: getattr(constraint, name) for name in ("fun", "jac") if hasattr(constraint, name)}


def _holding(constraint: Any, functions: dict[str, Any]) -> Any:
    return SimpleNamespace(**vars(constraint) | functions)


def _setting(value: Any) -> Hashable:
    """Return a key of an option that is no plain number or word."""
    kind = type(value)
    if kind is frozenset or (kind is tuple and not value) or kind is Layout:
        return value
    if kind is list or isinstance(value, tuple):
        return kind, *map(_setting, value)
    if kind.__module__.startswith(("xpoptim.methods", "xpoptim.searches")):
        return kind, *map(_setting, vars(value).values())
    if (key := fingerprint(value)) is None or (hasattr(value, "__dict__") and not callable(value)):
        raise _Unusual
    return key
