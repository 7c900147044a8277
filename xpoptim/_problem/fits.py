"""The options that the fitting solvers share."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from .._arrays import Array
from .._batch.batch import Batch
from .._batch.bounds import like_variables
from .._certify.choice import for_fit
from .._engine.state import Run
from .._objectives.fitting.losses import ROBUST, Loss, least_squares_loss
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._base import check_choice
from ..methods._levenberg import LevenbergMarquardt
from .options import CommonOptions, Problem, make_run, tolerance

LossName: TypeAlias = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[..., Any]


def fit_run(objective: ResidualObjective, common: CommonOptions) -> Run:
    return make_run(Problem(objective, for_fit), LevenbergMarquardt(), common)


def checked_loss(loss: Any, f_scale: float, *others: str) -> Loss:
    if not callable(loss):
        check_choice("loss", loss, ("linear", *ROBUST, *others))
    if tolerance("f_scale", f_scale) in (None, 0, math.inf):
        raise ValueError(f"f_scale must be positive and finite, but got {f_scale!r}")
    return least_squares_loss("linear" if loss in others else loss, float(f_scale))


def relative_step(batch: Batch, diff_step: Any) -> Array | None:
    if diff_step is None:
        return None
    step = like_variables(batch.xp, "diff_step", diff_step, (batch.n,))
    if step.ndim > 1 or not bool(batch.xp.all((step > 0) & (step < math.inf))):
        raise ValueError(f"diff_step must be positive, and a number or of shape ({batch.n},)")
    return step
