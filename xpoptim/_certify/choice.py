"""The kind of evidence that suits each kind of objective."""

from typing import Any

from .._arrays import HALF_PRECISION
from .._objectives.constrained.linearised import Constrained
from .._objectives.constrained.penalties import Penalised
from .._objectives.fitting.residuals import ResidualObjective
from .._objectives.objective import Objective
from . import thresholds
from .certifier import Certifier, ValueCertifier
from .constrained import ConstrainedCertifier, ConstrainedValueCertifier
from .differencing import (
    Differencing,
    GradientDifferencing,
    JacobianDifferencing,
    PenalisedDifferencing,
)
from .evidence import DifferenceProbes, GradientProbes
from .fits import FitCertifier


def certification(
    objective: Objective, xtol: float | None, gtol: float | None
) -> tuple[Differencing, Certifier]:
    fit, differenced = isinstance(objective, ResidualObjective), objective.differenced
    default = max(HALF_PRECISION(objective.xp), thresholds.FIT_XTOL if fit else 0.0)
    xtol = default if xtol is None else xtol
    probes = DifferenceProbes() if differenced else GradientProbes()
    settings: Any = {"probes": probes, "xtol": xtol if gtol is None else None}
    believed = objective.scheme == "2-point"
    if fit:
        differencing = (
            JacobianDifferencing(believed=believed, xtol=default) if differenced else Differencing()
        )
        return differencing, FitCertifier(
            tightens=xtol == default, suspects_jacobian=objective.scheme == "given", **settings
        )
    if isinstance(objective, Constrained):
        settings["rough_jacobian"] = any(f.differenced for f in objective.constraints.functions())
        if differenced:
            return GradientDifferencing(believed=False), ConstrainedValueCertifier(**settings)
        return Differencing(), ConstrainedCertifier(**settings)
    if not differenced:
        return Differencing(), Certifier(**settings)
    if isinstance(objective, Penalised):
        return PenalisedDifferencing(believed=False), ValueCertifier(**settings)
    return GradientDifferencing(believed=believed), ValueCertifier(**settings)
