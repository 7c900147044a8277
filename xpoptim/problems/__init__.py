"""The papers' test problems. Their functions take one point or a batch, on any back end.

>>> import xpoptim as xo
>>> problem = xo.problems.wood()
>>> float(problem.fun(problem.x0)[0])
19192.0
"""

from ._conic import conic
from ._lenir import charos, extros, lenir_set, mancin, nondia, oren, powell, tridia
from ._pearson import hexagon, rosenbrock, shell_dual, shell_primal, wood
from ._problem import Problem

__all__ = [
    "Problem",
    "charos",
    "conic",
    "extros",
    "hexagon",
    "lenir_set",
    "mancin",
    "nondia",
    "oren",
    "powell",
    "rosenbrock",
    "shell_dual",
    "shell_primal",
    "tridia",
    "wood",
]
