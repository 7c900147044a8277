"""The half-widths of intervals, in standard errors."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

_MANY = 1000  # degrees of freedom, from which the series has over ten digits


def normal(level: float) -> float:
    return -NormalDist().inv_cdf((1 - level) / 2)


@lru_cache(4096)
def student(level: float, dof: int) -> float:
    """Return the half-width of Student's interval at this level.

    Abramowitz and Stegun, "Handbook of mathematical functions", 26.7.3 to 26.7.5.
    """
    if dof < 1:
        return math.inf
    if dof >= _MANY:
        z = normal(level)
        terms = (
            ((1, 1), 4),
            ((5, 16, 3), 96),
            ((3, 19, 17, -15), 384),
            ((79, 776, 1482, -1920, -945), 92160),
        )
        series = (
            np.polyval(coefficients, z * z) / divisor / dof ** (i + 1)
            for i, (coefficients, divisor) in enumerate(terms)
        )
        return z * (1 + float(sum(series)))
    powers = np.arange(dof % 2, dof - 1, 2)
    factors = np.cumprod(np.where(powers > 1, (powers - 1) / np.maximum(powers, 1), 1.0))
    low, high = 0.0, math.pi / 2
    while low < (angle := (low + high) / 2) < high:
        share = math.sin(angle) * float(factors @ math.cos(angle) ** powers)
        share = 2 / math.pi * (angle + share) if dof % 2 else share
        low, high = (angle, high) if share < level else (low, angle)
    return math.sqrt(dof) * math.tan(angle)
