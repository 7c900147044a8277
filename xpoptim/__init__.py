"""Minimise one smooth function, or a million independent ones in a single call."""

from . import methods, problems, searches
from ._engine.result import Result
from ._engine.status import Status
from ._objective.bounds import Bounds
from ._solvers.check_gradient import check_gradient
from ._solvers.curve_fit import curve_fit
from ._solvers.least_squares import least_squares
from ._solvers.minimize import minimize
from ._solvers.options import CommonOptions
from ._solvers.structured import allocate, minimize_separable, optimal_control
from .methods._names import METHODS

__all__ = [
    "METHODS",
    "Bounds",
    "CommonOptions",
    "Result",
    "Status",
    "allocate",
    "check_gradient",
    "curve_fit",
    "least_squares",
    "methods",
    "minimize",
    "minimize_separable",
    "optimal_control",
    "problems",
    "searches",
]
