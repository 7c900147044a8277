"""Marking the arithmetic that a GPU should do in one launch."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def one_pass(function: Function) -> Function:
    """Mark `function(xp, *inputs)` as arithmetic on each problem's own row, with no other effect.

    On a GPU each array operation is a launch, so there the function is traced and compiled, once
    for each form of its inputs. Those are arrays, records of them, and a few constants, each value
    of which is compiled apart. Every array has a row for each problem, or one for all. The function
    must not read the number of rows for any purpose but a new array's shape.
    """

    @wraps(function)
    def run(xp: Any, *inputs: Any) -> Any:
        return xp.in_one_pass(function, *inputs)

    return cast(Function, run)
