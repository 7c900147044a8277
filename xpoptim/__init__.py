"""Minimise one smooth function, or a million independent ones in a single call."""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from . import _pickles, methods, problems, searches
from ._batch.bounds import Bounds
from ._compile.errors import CompileError
from ._doors.allocate import allocate
from ._doors.check_gradient import check_gradient
from ._doors.curve_fit import curve_fit
from ._doors.least_squares import least_squares
from ._doors.lsq_linear import lsq_linear
from ._doors.maximum_likelihood import maximum_likelihood
from ._doors.minimize import minimize
from ._doors.minimize_global import minimize_global
from ._doors.minimize_scalar import minimize_scalar
from ._doors.minimize_separable import minimize_separable
from ._doors.optimal_control import optimal_control
from ._doors.propagate import propagate
from ._doors.root import root
from ._doors.root_scalar import root_scalar
from ._engine.status import Status
from ._problem.options import CommonOptions
from ._results.result import FitResult, History, Iterate, Result
from ._results.roots import RootResult
from .methods._names import METHODS

__version__ = "0.4.0"

__all__ = [
    "METHODS",
    "Bounds",
    "CommonOptions",
    "CompileError",
    "FitResult",
    "History",
    "Iterate",
    "Result",
    "RootResult",
    "Status",
    "allocate",
    "check_gradient",
    "curve_fit",
    "least_squares",
    "lsq_linear",
    "maximum_likelihood",
    "methods",
    "minimize",
    "minimize_global",
    "minimize_scalar",
    "minimize_separable",
    "optimal_control",
    "problems",
    "propagate",
    "root",
    "root_scalar",
    "searches",
]


_pickles.publish(_sys.modules[__name__], methods, searches, problems)


def __getattr__(name: str) -> _ModuleType:
    """The companions, which import their libraries only when they are first used."""
    if name in ("dask", "plot", "scipy", "tables", "xarray"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
