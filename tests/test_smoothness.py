"""Which traces prove that their derivatives are their functions' slopes."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from xpoptim._compile.tracing.trace import trace

GRID = np.linspace(0, 5, 30)


def recurrence(step):
    def model(x, t):
        level, lagged = t[0], t[1]
        for value in t:
            level, lagged = step(lagged, value), 0.5 * level + x[0] * value - np.sin(value)
        return level

    return model


def bisected(x, t):
    low, high = 0 * t, 9 + 0 * t
    for _ in range(30):
        middle = (low + high) / 2
        is_low = middle**3 < x[0] * t
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return low


SMOOTH = {
    "a peak": lambda x, t: x[0] * np.exp(-0.5 * ((t - x[1]) / x[2]) ** 2),
    "special functions": lambda x, t: special.erf(x[0] * t) + t ** x[1] + np.tanh(x[2]),
    "a complex wave": lambda x, t: (x[0] * np.exp(1j * t * x[1])).real,
    "a mask of the data": lambda x, t: np.where(t > 1, x[0] * t, x[1]),
    "rounded data": lambda x, t: x[0] * np.floor(t) + x[1] * np.abs(t) / t.max(),
    "a table at the data": lambda x, t: x[0] * np.interp(t, GRID, GRID**2),
    "fitted heights of a table": lambda x, t: np.interp(t, [0.0, 1, 2], x),
    "sums and products": lambda x, t: np.cumsum(x[0] * t) + np.prod(x) + x @ x,
    "a loop": recurrence(lambda level, value: np.tanh(level) * value + np.abs(value)),
    "a comparison that is not used": lambda x, t: [x[0] > 1, x[1] * t][1],
}
ROUGH = {
    "a change point": lambda x, t: np.where(t > x[0], 1.0, 2.0),
    "a branch": lambda x, t: t if x[0] > 0 else t * x[1],
    "abs": lambda x, t: np.abs(t - x[0]),
    "a clip": lambda x, t: np.maximum(t, x[0]),
    "a largest entry": lambda x, t: np.max(t * x[0]),
    "rounding": lambda x, t: np.round(t * x[0]),
    "a remainder": lambda x, t: np.fmod(t, x[0]),
    "a shifted table": lambda x, t: np.interp(t - x[0], GRID, GRID**2),
    "a bisection": bisected,
    "a corner in a later pass": recurrence(lambda level, value: np.abs(level) * value + value**2),
    "odeint": lambda x, t: integrate.odeint(lambda y, _: -x[0] * y, 1, t),
    "quad": lambda x, t: integrate.quad(lambda s: np.exp(-x[0] * s * s), 0, 1)[0],
}


@pytest.mark.parametrize("name", SMOOTH | ROUGH)
def test_a_trace_is_smooth_only_if_no_variable_meets_a_switch(name):
    def call(convert, x, data):
        return [convert((SMOOTH | ROUGH)[name])(x, *data)]

    recorded = trace(call, np.dtype(float), (3,), [((40,), np.dtype(float))], strict=False)
    assert recorded.is_smooth == (name in SMOOTH)


SEAMLESS = {
    "a complex quotient": lambda x, t: (x[0] / (1 + (1j * x[1] * t) ** x[2])).real,
    "a Voigt profile": lambda x, t: special.voigt_profile(t - x[0], x[1], x[2]),
    "sinc": lambda x, t: np.sinc(x[0] * t),
    "a normal density": lambda x, t: stats.norm.pdf(t, x[0], x[1]),
    "a gamma density": lambda x, t: stats.gamma.logpdf(t, x[0], scale=x[1]),
    "counts": lambda x, t: stats.poisson.logpmf(t, x[0]),
    "a corner": lambda x, t: np.abs(stats.norm.cdf(t, x[0]) - x[1]),
}
JUMPING = {
    "a moving edge": lambda x, t: stats.expon.pdf(t, x[0], x[1]),
    "a shifted point": lambda x, t: stats.expon.pdf(t - x[0]),
    "a stretched edge": lambda x, t: stats.uniform.pdf(t, 0, x[0]),
    "a compared density": lambda x, t: np.where(stats.norm.pdf(t, x[0]) > 0.1, x[1], 0.0),
    "a compared complex number": lambda x, t: 1.0 * (x[0] / (1 + 1j * t) == 1),
    "a density and a bisection": lambda x, t: stats.norm.pdf(t, x[1]) + bisected(x, t),
    "a density and an integral": lambda x, t: (
        stats.norm.pdf(x[1]) + integrate.quad(np.cos, 0, x[0])[0]
    ),
}


@pytest.mark.parametrize("name", SEAMLESS | JUMPING)
def test_the_seams_of_a_librarys_formula_are_no_jumps(name):
    def call(convert, x, data):
        return [convert((SEAMLESS | JUMPING)[name])(x, *data)]

    recorded = trace(call, np.dtype(float), (3,), [((40,), np.dtype(float))], strict=False)
    assert recorded.may_jump == (name in JUMPING)
