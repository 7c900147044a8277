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


def _probes(objective: Objective) -> GradientProbes:
    return DifferenceProbes() if objective.differenced else GradientProbes()


def _accuracy(xtol: Any, gtol: Any, default: float) -> Any:
    """Return the relative accuracy to aim for, or `None` if `gtol` decides instead."""
    if xtol is None and gtol is not None:
        return None
    return default if xtol is None else xtol


def for_scalar(objective: Objective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    kind = ValueCertifier if objective.differenced else Certifier
    xtol = _accuracy(xtol, gtol, HALF_PRECISION(objective.xp))
    certifier = kind(probes=_probes(objective), xtol=xtol)
    if not objective.differenced:
        return Differencing(), certifier
    return GradientDifferencing(believed=objective.scheme == "2-point"), certifier


def for_penalty(objective: Objective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    differencing, certifier = for_scalar(objective, xtol, gtol)
    if objective.differenced:
        differencing = PenalisedDifferencing(believed=False)
    return differencing, certifier


def for_constraints(objective: Constrained, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    """Return how a constrained problem's gradient is refined, and how its answer is judged."""
    kind = ConstrainedValueCertifier if objective.differenced else ConstrainedCertifier
    certifier = kind(
        probes=_probes(objective),
        xtol=_accuracy(xtol, gtol, HALF_PRECISION(objective.xp)),
        differenced_jacobian=any(f.differenced for f in objective.constraints.functions()),
    )
    if not objective.differenced:
        return Differencing(), certifier
    return GradientDifferencing(believed=False), certifier


def for_fit(objective: ResidualObjective, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    """Return how a fit's Jacobian is refined, and how its answer is judged."""
    default = max(HALF_PRECISION(objective.xp), thresholds.FIT_XTOL)
    certifier = FitCertifier(
        tightens=xtol in (None, default),
        suspects_jacobian=objective.scheme == "given",
        probes=_probes(objective),
        xtol=_accuracy(xtol, gtol, default),
    )
    if not objective.differenced:
        return Differencing(), certifier
    return JacobianDifferencing(believed=objective.scheme == "2-point", xtol=default), certifier
