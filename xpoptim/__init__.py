from . import methods, searches
from ._engine.result import Result
from ._engine.status import Status
from ._objective.bounds import Bounds
from ._solvers.check_gradient import check_gradient
from ._solvers.minimize import minimize
from .methods import METHODS
