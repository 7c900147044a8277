"""Interpolation by F = q l^k, with q quadratic and l linear.

Lukšan, "Conjugate gradient algorithms for conic functions", sections 2, 4 and 5.
"""

import math
from dataclasses import dataclass

from .._arrays import Array, Backend, EpsPower
from ._interpolation import Chord, cubic_minimiser
from ._wolfe import Wolfe

# After a Newton step this short, two thirds of the root's digits are right.
_SETTLED = EpsPower(0.33)


def check_exponent(k: float) -> None:
    if k == 0 or not math.isfinite(k):
        raise ValueError(f"k must be finite and not zero, but got {k}")


def power(t: Array, k: float) -> Array:
    """Return t^k. Whole exponents multiply, which a compiled round can do too."""
    if k != int(k) or abs(k) > 8:
        return t**k
    result = 1.0 + 0 * t
    for _ in range(abs(int(k))):
        result = result * t
    return result if k >= 0 else 1 / result


def level_ratio(xp: Backend, k: float, points: Chord, level: Array) -> Array:
    """Return l at the chord's second point over l at its first, whose value is `level`; or NaN."""
    rise, slope = points.rise, points.slope
    if k == -2:  # (2.3), in the form that does not cancel
        rho = xp.sqrt(rise * rise + slope)
        t = xp.where(rise > 0, (rho + rise) / slope, 1 / (rho - rise))
        return xp.where(t > 0, t, math.nan)
    # The root of (5.7) nearest 1, by Newton steps that are kept short so as not to pass it.
    high, middle, low = k * level, (2 + k) * level - 1, (2 + k) * (level + rise) - slope
    t = 1.0 + 0 * rise
    for _ in range(16):
        tk = power(t, k)
        residual = (high * t - middle) * t * tk + low * t - k * (level + rise)
        derivative = ((k + 2) * high * t - (k + 1) * middle) * tk + low
        move = residual / (derivative * t)
        t = t * (1 - xp.clamp(move, -0.25, 0.25))
    return xp.where(xp.abs(move) < _SETTLED(xp), t, math.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class Conic(Wolfe):
    """A Wolfe search that interpolates by a conic, so its second point is exact on one.

    Where no conic fits two points, it takes the cubic's step.

    Parameters
    ----------
    k
        The exponent in F = q l^k. A conic has -2.
    decrease, curvature, second_point, strong
        As for `Wolfe`, but `curvature` is 0.1 by default.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.conic(1)
    >>> method = xo.methods.BFGS(search=xo.searches.Conic(second_point=True))
    >>> int(xo.minimize(problem.fun, problem.x0, jac=True, method=method, gtol=1e-9).nfev)
    3
    """

    k: float = -2
    curvature: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_exponent(self.k)

    def _interpolate(self, xp: Backend, points: Chord, level: Array) -> Array:
        k, t = self.k, level_ratio(xp, self.k, points, level)
        if k == -2:
            fraction = 1 / (1 + power(t, 3) * points.slope)  # (4.1)
        else:  # the root of q' l + k l' q, a quadratic
            tilt = t - 1
            first = -1 - k * level * tilt
            bend = (points.slope - k * (level + points.rise) * tilt / t) / power(t, k) - first
            b = bend + (1 + k) * tilt * first
            fraction = 2 / (b + xp.sqrt(b * b + 2 * (2 + k) * bend * tilt))
        # Where the values say no more than their noise, t is noise too.
        informative = xp.abs(points.slope - 1 - 2 * points.rise) > 2 * points.noise
        return xp.where(informative & (fraction > 0), fraction, cubic_minimiser(xp, points))
