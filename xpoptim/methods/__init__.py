"""Methods as objects that carry their options, for the `method` argument of a solver.

>>> import xpoptim as xo
>>> problem = xo.problems.wood()
>>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.VSQN(m=8)).success)
True
"""

from ._base import Method
from ._bfgs import BFGS
from ._blocks import VMCG
from ._column_scaling import PSRCS, LaleeNocedal, PowellScaling
from ._conic import Conic, ConicImperfect
from ._conjugate import CG, Beale
from ._lbfgs import LBFGS
from ._nelder_mead import NelderMead
from ._newton import Newton
from ._reduced_hessian import LRHR, RHPCG
from ._shortest import ShortestResiduals
from ._sqp import SQP
from ._starts import start_from_known_rows, start_on_plane
from ._variable_metric import DFP, Broyden, McCormick, Pearson, ProjectedGradient, ProjectedNewton
from ._variable_storage import CGQN, MQN, VSQN

__all__ = [
    "BFGS",
    "CG",
    "CGQN",
    "DFP",
    "LBFGS",
    "LRHR",
    "MQN",
    "PSRCS",
    "RHPCG",
    "SQP",
    "VMCG",
    "VSQN",
    "Beale",
    "Broyden",
    "Conic",
    "ConicImperfect",
    "LaleeNocedal",
    "McCormick",
    "Method",
    "NelderMead",
    "Newton",
    "Pearson",
    "PowellScaling",
    "ProjectedGradient",
    "ProjectedNewton",
    "ShortestResiduals",
    "start_from_known_rows",
    "start_on_plane",
]
