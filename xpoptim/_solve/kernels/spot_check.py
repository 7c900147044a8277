"""Comparing a compiled fit's residuals with the real model's, at one answer and few points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._objectives.fitting.curves import Model
from .comparison import AGREEMENT

_POINTS = 512  # of a sample. Empirical: so few cost little more than the call itself.


class SpotCheck:
    """A cheap check that may fail for a right model, and then calls for the full comparison."""

    def __init__(self, model: Model, *, row_by_row: bool) -> None:
        self._model, self._lead = model, () if row_by_row else (None,)
        self._agreement = AGREEMENT(model.xp)
        (points,), t = model.curves.core, model.t
        self._sample: tuple[Model, Array] | None = None
        is_series = isinstance(t, np.ndarray) and t.shape[-1:] == (points,)
        if points > _POINTS and (is_series or "t" in model.curves.arrays):
            places = np.arange(_POINTS) * (points - 1) // (_POINTS - 1)
            self._sample = replace(model, t=t[..., places] if is_series else t), places

    @staticmethod
    def suits(model: Any) -> bool:
        """Say whether `fun` is what the model, with its weights, returns."""
        return (
            isinstance(model, Model)
            and model.subtracts
            and model.returns == ("values",)
            and len(model.curves.core) == 1
            and "whitening" not in model.curves.arrays
        )

    def emptied(self) -> "SpotCheck":
        """Return a copy that holds none of the caller's arrays."""
        model, names = self._model, dict.fromkeys(self._model.curves.arrays)
        curves = replace(model.curves, arrays=names)  # type: ignore[arg-type]
        without_data = replace(model, curves=curves, t=model.t.copy())
        return SpotCheck(without_data, row_by_row=not self._lead)

    def __call__(self, x: Array, data: Sequence[Array], fun: Array) -> bool:
        """Check one curve: on a sample, or else whole, as a model may scale t by its mean."""
        if self._sample is not None:
            model, places = self._sample
            few = [array[places] if array.shape == fun.shape else array for array in data]
            if self._agrees(model, x, few, fun[places]):
                return True
        return self._agrees(self._model, x, data, fun)

    def _agrees(self, model: Model, x: Array, data: Sequence[Array], fun: Array) -> bool:
        lead = self._lead
        try:
            with np.errstate(all="ignore"):
                gap = model(x[lead], *[array[lead] for array in data]) - fun
                return bool(np.vdot(gap, gap) <= self._agreement**2 * np.vdot(fun, fun))
        except Exception:
            return False
