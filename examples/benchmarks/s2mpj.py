"""Loading CUTEst problems from S2MPJ (Gratton and Toint), as shipped by optiprofiler.

S2MPJ interprets a problem's structure at each call, which takes milliseconds. To run every method
on every problem, `unrolled` records one call's arithmetic as a flat Python function.
"""

import contextlib
import io
import math
import sys
import warnings
from functools import partialmethod
from unittest import mock

import numpy as np


def problem_named(name):
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    with contextlib.redirect_stdout(io.StringIO()):
        return getattr(s2mpj_tools._import_native_problem(name), name)()


def limits(column):
    return np.where(abs(column) >= 1e19, np.copysign(np.inf, column), column).ravel()


def load(name, fast=False):
    """Return (value_and_gradient, x0, lower, upper). `fast` may change the rounding."""
    problem = problem_named(name)
    lower, upper = limits(problem.xlower), limits(problem.xupper)
    x0 = np.clip(problem.x0.ravel().astype(float), lower, upper)
    evaluate = (fast and unrolled(name, x0)) or problem.fgx

    def fg(x):
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                f, g = evaluate(np.asarray(x, float).reshape(-1, 1))
            except (OverflowError, ZeroDivisionError, ValueError):
                return np.inf, np.full(len(x), np.nan)
        return float(np.real(np.ravel(f)[0])), np.real(np.asarray(g)).ravel().astype(float)

    return fg, x0, lower, upper


class Symbol:
    """A number whose operations append lines of source."""

    def __init__(self, lines, expression):
        self.lines, self.name = lines, f"v{len(lines)}"
        lines.append(f"{self.name} = {expression}")

    def apply(self, form, other=0):
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Symbol) and other == 0 and ("+" in form or "*" in form):
            return self if "+" in form else 0.0
        return Symbol(self.lines, form.format(self.name, source(other)))

    def __bool__(self):
        raise TypeError("the problem branches on a value")


def source(value):
    return value.name if isinstance(value, Symbol) else f"({float(value)!r})"


_FORMS = {"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "truediv": "{0} / {1}"}
for _name, _form in (_FORMS | {"pow": "pow({0}, {1})"}).items():
    setattr(Symbol, f"__{_name}__", partialmethod(Symbol.apply, _form))
    setattr(Symbol, f"__r{_name}__", partialmethod(Symbol.apply, _form.format("{1}", "{0}")))
_UNARY = {
    name: name for name in ("exp", "log", "sin", "cos", "tan", "sqrt", "tanh", "cosh", "sinh")
}
for _name, _function in (_UNARY | {"arctan": "atan", "__neg__": "-", "__pos__": ""}).items():
    setattr(Symbol, _name, partialmethod(Symbol.apply, _function + "({0})"))


def unrolled(name, x0):
    """The problem's `fgx` as flat code, or None if it cannot be recorded or does not agree."""
    problem, lines, zeros = problem_named(name), [], np.zeros
    x = np.array([[Symbol(lines, f"x[{i}]")] for i in range(len(x0))])
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(
                mock.patch(
                    "numpy.zeros",
                    lambda shape, *a, **k: (
                        zeros(shape, *a, **k) if a or k else zeros(shape).astype(object)
                    ),
                )
            )
            for module in {type(problem).__module__, type(problem).fgx.__module__}:
                scalar = mock.patch.object(
                    sys.modules[module], "to_scalar", lambda v: np.ravel(v)[0], create=True
                )
                stack.enter_context(scalar)
            f, g = problem.fgx(x)
        lines.append(f"return {source(np.ravel(f)[0])}, [{', '.join(map(source, np.ravel(g)))}]")
    except (TypeError, AttributeError, ValueError, KeyError):
        return None
    names = dict(vars(math))
    exec("def flat(x):\n    x = x.ravel().tolist()\n    " + "\n    ".join(lines), names)
    near = (x0 * (1 + 0.01 * np.cos(np.arange(len(x0)))) + 1e-3)[:, None]
    pairs = zip(names["flat"](near), problem_named(name).fgx(near), strict=True)
    agrees = all(np.allclose(np.ravel(a), np.ravel(b), rtol=1e-9, atol=0) for a, b in pairs)
    return names["flat"] if agrees else None
