"""Keeping a compiled fit ready for a later call that differs from it only in its numbers.

It runs the same kernel as a call from scratch, and so gives the same bits. Whatever more a call
needs, such as a warning or another precision, makes it start from scratch.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._batch.bounds import Bounds
from .._compile.policy import policy
from .._compile.tracing.fingerprint import fingerprint
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.terms.curves import CurveSquares
from .._results.result import Result
from .._solve.kernels.replay import Replay
from .._solve.solver import Solver
from .search.rounds import are_good, searched_entries

_CAPACITY = 16  # kept fits; each holds a kernel's state, and a program alternates between few
_LARGEST = 4_000_000  # entries of the Jacobians; beyond this, planning is no great part of a call
_NUMBERS = {float, int, np.float64}
_AS_THEY_ARE = {type(None), bool, str}
_UNKNOWN = object()  # in place of the fingerprint of what could change unseen


class _Kept(NamedTuple):
    t: Array
    replay: Replay
    may_search: bool


_kept: dict[Hashable, _Kept] = {}  # the most recently used is last; one that is in use is not here


class Repeat(NamedTuple):
    """A call that a kept fit could serve. Its key is made of every field of its `Problem`."""

    problem: Problem
    key: Hashable
    t: Array
    numbers: dict[str, Array]  # that may differ between calls

    @classmethod
    def of(cls, problem: Problem) -> "Repeat | None":
        """Return `None` unless the call has plain arrays, and nothing in it could change unseen."""
        parameters, term, options = problem
        if not (isinstance(term, CurveSquares) and _is_one_launch(problem, term)):
            return None
        given = {"t": term.t, "y": term.y, "sigma": term.sigma}
        if not (parameters.fixed or type(parameters.start) is dict):
            given["p0"], parameters = parameters.start, parameters._replace(start=None)
        numbers = {name: _plain(value) for name, value in given.items() if value is not None}
        forms: list[Any] = [policy(), *np.geterr().values()]
        for name, array in numbers.items():
            if array is None or not 0 < array.size <= _LARGEST:
                return None
            forms.append((name, array.shape, array.dtype, array is given[name]))
        rest = [value for name, value in vars(term).items() if name not in given]
        settings, t = _settings((parameters, rest, options)), numbers.pop("t", None)
        if settings is _UNKNOWN or t is None:
            return None
        return cls(problem, (settings, t.item(0), t.item(-1), *forms), t, numbers)

    def run(self) -> Result | None:
        """Return the fit of these numbers, if one like it is kept and the kernel alone suffices."""
        kept = _kept.pop(self.key, None)
        if kept is None or np.count_nonzero(kept.t != self.t):
            return None
        fit = kept.replay(self.numbers)
        _kept[self.key] = kept
        if fit is None or not kept.may_search:
            return fit
        return fit if are_good(self.problem.term, fit, self.t, self.numbers["y"]) else None

    def remember(self, solver: Solver, fit: Any) -> None:
        """Keep the kernel's arguments, so that a later call of this form can skip the planning."""
        if solver.replay is None or solver.may_jump:  # its slopes are tested at every answer
            return
        if self.key in _kept or fit.fun.size * solver.batch.n > _LARGEST:
            return
        if (replay := solver.replay(self.numbers, fit)) is not None:
            may_search = searched_entries(self.problem) is not None
            _kept[self.key] = _Kept(self.t.copy(), replay, may_search)
        for key in list(_kept)[:-_CAPACITY]:
            _kept.pop(key, None)


def _is_one_launch(problem: Problem, term: CurveSquares) -> bool:
    """Tell whether the call needs nothing but a kernel's run on curves that lie in rows."""
    parameters, _, options = problem
    has_steps = parameters.sharing or parameters.layout.ties or options.intervals
    is_watched = options.is_followed or options.progress or term.nan_policy == "raise"
    has_more = options.batch_args or options.where is not None or options.starts is not None
    is_in_rows = type(term.axis) is int and term.axis == -1 and not term.batch_t
    is_plain = is_in_rows and term.jac is None and term.keep_fun is True
    return is_plain and not (has_steps or is_watched or has_more or options.batch_shape)


def _plain(value: Any) -> Array | None:
    if type(value) in (list, tuple) and _NUMBERS.issuperset(map(type, value)):
        value = np.array(value)
    return value if type(value) is np.ndarray and value.dtype.kind in "iuf" else None


def _settings(value: Any) -> Any:
    """Return a fingerprint that also sees into the containers which options come in."""
    kind = type(value)
    if kind in (dict, Bounds):
        value = tuple((value if kind is dict else vars(value)).items())
    elif kind is frozenset or (kind is Layout and not value.ties):  # only names and shapes
        return value
    elif not isinstance(value, list | tuple):
        return _UNKNOWN if (known := fingerprint(value)) is None else (known,)
    parts = [part if type(part) in _AS_THEY_ARE else _settings(part) for part in value]
    return _UNKNOWN if _UNKNOWN in parts else (kind, *parts)
