"""What makes a public solver of a function that only describes a problem."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .._problem.problem import Problem
from .._results.result import Result
from .._steps.driver import drive
from ._spellings import Finish, Spellings, as_it_is

P = ParamSpec("P")
R = TypeVar("R", bound=Result)

_DESCRIPTIONS: dict[Callable[..., Any], tuple[Callable[..., Problem], Spellings | None]] = {}


def door(
    returns: type[R], spellings: Spellings | None = None
) -> Callable[[Callable[P, Problem]], Callable[P, R]]:
    """Return a decorator, after which a function solves the problem that it describes."""

    def decorate(describe: Callable[P, Problem]) -> Callable[P, R]:
        @functools.wraps(describe)
        def solve(*args: Any, **keywords: Any) -> Any:
            problem, finish = described(solve, *args, **keywords)
            return finish(drive(problem))

        solve.__annotations__ = describe.__annotations__ | {"return": returns}
        vars(solve)["__signature__"] = inspect.signature(describe).replace(
            return_annotation=returns
        )
        _DESCRIPTIONS[solve] = describe, spellings
        return solve

    return decorate


def described(solver: Callable[..., Any], /, *args: Any, **keywords: Any) -> tuple[Problem, Finish]:
    """Return the problem of a call of a door, and what SciPy's options would do to its result."""
    describe, spellings = _DESCRIPTIONS[solver]
    if spellings is None:
        return describe(*args, **keywords), as_it_is
    call, finish = spellings.translated(solver.__name__, args, keywords)
    return describe(**call), finish
