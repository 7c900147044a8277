"""The methods by name."""

from collections.abc import Mapping
from types import MappingProxyType

from .. import methods
from ._base import Method

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "bfgs": methods.BFGS(),
        "lbfgs": methods.LBFGS(),
        "sqp": methods.SQP(),
        "nelder-mead": methods.NelderMead(),
        "broyden": methods.Broyden(),
        "cg": methods.CG(),
        "cg-fr": methods.CG(rule="fr", restart="periodic"),
        "cg-pr": methods.CG(rule="pr", restart="both"),
        "cg-hs": methods.CG(rule="hs", restart="both"),
        "perry": methods.CG(rule="perry"),
        "memoryless": methods.CG(rule="memoryless"),
        "beale": methods.Beale(),
        "mqn": methods.MQN(),
        "cgqn": methods.CGQN(),
        "cgqng": methods.CGQN(scaled=True),
        "vsqn": methods.VSQN(),
        "projected-gradient": methods.ProjectedGradient(),
        "mccormick": methods.McCormick(),
        "pearson": methods.Pearson(),
        "dfp": methods.DFP(),
        "newton": methods.Newton(),
        "projected-newton": methods.ProjectedNewton(),
        "shortest-fr": methods.ShortestResiduals(rule="fr"),
        "shortest-pr": methods.ShortestResiduals(rule="pr"),
        "powell-scaling": methods.PowellScaling(),
        "lalee-nocedal": methods.LaleeNocedal(),
        "psrcs": methods.PSRCS(),
        "rhpcg": methods.RHPCG(),
        "lrhr": methods.LRHR(),
        "conic": methods.Conic(),
        "conic-imperfect": methods.ConicImperfect(),
    }
)
