"""The minimiser of the cubic through two points of a line."""

from typing import NamedTuple

from .._arrays import Array, Backend


class Chord(NamedTuple):
    """Two points, scaled so that the first is at 0 with slope -1 and the second is at 1.

    The scaling keeps squares of very large or very small values out of the formulas.
    """

    rise: Array  # in value, from the first to the second
    slope: Array  # at the second
    noise: Array


def chord(width: Array, first_slope: Array, rise: Array, slope: Array, noise: Array) -> Chord:
    unit = -1 / (first_slope * width)
    return Chord(rise * unit, -slope / first_slope, noise * unit)


def cubic_minimiser(xp: Backend, points: Chord) -> Array:
    """Return the minimiser of -t + a t^2 + b t^3; negative or not finite if there is none."""
    b = points.slope - 1 - 2 * points.rise
    # Once the values say no more than their noise, go by the slopes alone.
    b = b * xp.real_numbers(xp.abs(b) > 2 * points.noise)
    a = 0.5 * (points.slope + 1) - 1.5 * b
    return 1 / (a + xp.sqrt(a * a + 3 * b))
