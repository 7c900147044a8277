"""Thresholds that follow the working precision."""

from typing import NamedTuple

from .backend import Backend


class EpsPower(NamedTuple):
    """factor * eps^power: the share `power` of the dtype's digits. Call it with the back end."""

    power: float
    factor: float = 1.0

    def __call__(self, xp: Backend) -> float:
        return self.factor * xp.eps**self.power


# A quantity is negligible at this relative size if its square is lost in rounding. It is also
# the most that a backward stable factorisation may miss by before it is taken to have failed.
HALF_PRECISION = EpsPower(0.5)
