"""The kind of evidence that suits each kind of objective."""

from collections.abc import Callable
from typing import Any, TypeAlias

from .._arrays import HALF_PRECISION
from .._objectives.constrained.linearised import Constrained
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
from .fitting.certifier import FitCertifier

# From an objective, `xtol` and `gtol`. A kernel asks again, for its exact derivatives.
Certification: TypeAlias = Callable[[Any, Any, Any], tuple[Differencing, Certifier]]


def _settings(objective: Objective, xtol: float | None, gtol: float | None) -> dict[str, Any]:
    xtol = HALF_PRECISION(objective.xp) if xtol is None else xtol
    probes = DifferenceProbes() if objective.differenced else GradientProbes()
    return {"probes": probes, "xtol": xtol if gtol is None else None}


def for_scalar(objective: Objective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    settings = _settings(objective, xtol, gtol)
    if not objective.differenced:
        return Differencing(), Certifier(**settings)
    return GradientDifferencing(believed=objective.scheme == "2-point"), ValueCertifier(**settings)


def for_penalty(objective: Objective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    differencing, certifier = for_scalar(objective, xtol, gtol)
    return PenalisedDifferencing(
        believed=False
    ) if objective.differenced else differencing, certifier


def for_constraints(objective: Constrained, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    settings = _settings(objective, xtol, gtol)
    settings["differenced_jacobian"] = any(f.differenced for f in objective.constraints.functions())
    if objective.differenced:
        return GradientDifferencing(believed=False), ConstrainedValueCertifier(**settings)
    return Differencing(), ConstrainedCertifier(**settings)


def for_fit(objective: ResidualObjective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    """Return how a fit's Jacobian is refined, and how its answer is judged."""
    default = max(HALF_PRECISION(objective.xp), thresholds.FIT_XTOL)
    certifier = FitCertifier(
        tightens=xtol in (None, default),
        suspects_jacobian=objective.scheme == "given",
        **_settings(objective, default if xtol is None else xtol, gtol),
    )
    if not objective.differenced:
        return Differencing(), certifier
    return JacobianDifferencing(believed=objective.scheme == "2-point", xtol=default), certifier
