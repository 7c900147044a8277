"""A copy of a function in which SciPy's integrators are accurate enough to check a trace by."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from inspect import signature
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from .reasons import ImpureError
from .registry import full_name
from .sandbox import RealSandbox
from .stretches import in_stretches

# Far tighter than a fit's own tolerance, so that a disagreement is the trace's; and ample steps.
_TOLERANCE, _MOST_STEPS = 1e-10, 100_000


def _tightly(real: Callable[..., Any], may_switch: bool, /, *args: Any, **options: Any) -> Any:
    """Call `odeint` or `solve_ivp` with tight tolerances in place of the user's."""
    bound = signature(real).bind(*args, **options)
    given, y0 = (
        bound.arguments | bound.arguments.pop("options", {}),
        np.asarray(bound.arguments["y0"]),
    )
    given.pop("options", None)
    sizes = np.abs(y0[y0 != 0])
    given |= {"rtol": _TOLERANCE, "atol": 1e-3 * _TOLERANCE * (sizes.min() if sizes.size else 1e-6)}
    if may_switch and (result := in_stretches(real.__name__, given)) is not None:
        return result
    if real.__name__ == "odeint":
        with warnings.catch_warnings(action="ignore"):
            states, report = real(**given | {"mxstep": _MOST_STEPS, "full_output": True})
        return (
            states
            if report["message"].startswith(("Integration succ", "Nothing"))
            else states * np.nan
        )
    # LSODA is the quickest of SciPy's for any real system, stiff or not.
    hints = {"jac_sparsity", "first_step", "min_step", "lband", "uband", "jac"}
    given = {name: value for name, value in given.items() if name not in hints}
    return real(**given | {"method": "DOP853" if y0.dtype.kind == "c" else "LSODA"})


class Tightener(RealSandbox):
    def __init__(self, may_switch: bool = True) -> None:
        """Only if the rates `may_switch` in time are they searched for that."""
        super().__init__()
        self._may_switch = may_switch

    def _module(self, value: ModuleType) -> Any:
        return super()._module(value) if value.__name__ in ("scipy", "scipy.integrate") else value

    def _library(self, value: Any) -> Any:
        is_integrator = full_name(value) in ("scipy.integrate.odeint", "scipy.integrate.solve_ivp")
        return partial(_tightly, value, self._may_switch) if is_integrator else value

    def _other(self, value: Any) -> Any:
        """Wrap an object whose methods call an integrator."""
        methods = [
            method for method in vars(type(value)).values() if isinstance(method, FunctionType)
        ]
        if any({"odeint", "solve_ivp"} & set(method.__code__.co_names) for method in methods):
            with contextlib.suppress(ImpureError):
                return self._read_only(value)
        return value
