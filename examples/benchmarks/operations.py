"""Array operations and host waits in a round, as a GPU would see them.

Each operation is a kernel launch on a GPU. They are counted on array-api-strict, which takes the
same code path as CuPy, so no GPU is needed. The user's function is left out.
"""

import contextlib
import inspect
from collections import Counter
from unittest import mock

import array_api_strict as strict
import numpy as np
from harness import header, parser, row

import xpoptim as xo
from xpoptim._solve.fused_round import Rounds

_ARITHMETIC = "add sub mul truediv mod pow matmul and or".split()  # noqa: SIM905
_OPERATORS = [*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)]
_OPERATORS += "neg invert lt le gt ge eq ne".split()  # noqa: SIM905
_VIEWS = {"reshape", "broadcast_to", "permute_dims", "flip", "finfo", "isdtype", "result_type"}
# On CuPy, clip and sign are built from boolean masks, and so wait too.
_WAITING = {"nonzero", "repeat", "clip", "sign", "__bool__", "__int__", "__float__", "__index__"}
_WAITING |= {"__dlpack__", "__array__"}


class Meter:
    """Counts in `totals`: "operations", "waits" and "rounds". `watch` sees each library call."""

    def __init__(self, watch=None):
        self.totals, self._watch, self._depth = Counter(), watch, 0

    def unmetered(self, function):
        return self._wrap(function, None)

    def _wrap(self, function, name):
        def wrapper(*args, **kwargs):
            if name and not self._depth:  # the library's own inner calls do not count
                waits = name in _WAITING or name.startswith("unique")
                self.totals["waits"] += waits
                self.totals["operations"] += name not in _VIEWS
                if self._watch:
                    self._watch(name, args, kwargs)
            self._depth += 1
            try:
                return function(*args, **kwargs)
            finally:
                self._depth -= 1

        wrapper.__signature__ = inspect.signature(function)
        return wrapper

    @contextlib.contextmanager
    def running(self):
        array = type(strict.asarray(0))
        methods = [f"__{name}__" for name in _OPERATORS] + [n for n in _WAITING if "__" in n]
        targets = [(array, name, name) for name in methods if hasattr(array, name)]
        for module, prefix in ((strict, ""), (strict.linalg, "linalg.")):
            names = [name for name in module.__all__ if "array_api" not in name and name[0] != "_"]
            targets += [
                (module, n, prefix + n) for n in names if inspect.isfunction(getattr(module, n))
            ]
        take = Rounds.take

        def counted(*args):
            self.totals["rounds"] += 1
            return take(*args)

        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.object(Rounds, "take", counted))
            for owner, attribute, name in targets:
                wrapped = self._wrap(getattr(owner, attribute), name)
                stack.enter_context(mock.patch.object(owner, attribute, wrapped))
            yield self


def per_round(method, n=10, steps=(2, 6)):
    """From the difference between a short run and a longer one."""
    x0 = strict.asarray(np.random.default_rng(0).uniform(-2, 2, (4, n)))
    totals = []
    for maxiter in steps:
        with Meter().running() as meter:
            fun = meter.unmetered(xo.problems.nondia(n).fun)
            xo.minimize(fun, x0, jac=True, method=method, gtol=0, maxiter=maxiter)
        totals.append(meter.totals)
    extra = totals[1] - totals[0]
    return extra["operations"] / extra["rounds"], extra["waits"] / extra["rounds"]


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    header("Method, n = 10", "Operations per round", "Waits per round")
    for name in ["bfgs"] if quick else xo.METHODS:
        operations, waits = per_round(name, steps=(2, 4 if quick else 22))
        row(name, f"{operations:.0f}", f"{waits:.2f}")
