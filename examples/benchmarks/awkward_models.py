"""Seeded models that mix comparisons, tables, loops and integrators, against fits by differences.

Each model is a height times one awkward term, plus another. A success disagrees if SciPy, started
there with central differences of the real function, moves it by a quarter of an error, or finds
errors that differ by a fifth, over both a short step and a tenth of an error.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import scipy.optimize
from scipy.integrate import odeint, quad, solve_ivp

import xpoptim as xo

T, GRID, CURVES, NOISE = np.linspace(0, 6, 40), np.linspace(-12, 12, 1201), 6, 0.01
BELL, SIGMOID = np.exp(-(GRID**2)), np.tanh(GRID)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def hinge(t, p):
    return np.where(t > 2.03 + p, 0.3 * (t - 2.03 - p), 0.0)


def ceiling(t, p):
    return np.minimum(np.sqrt(t), 1.3 + p)


def notch(t, p):
    return np.exp(-np.abs(t - 3.02 - p))


def clipped_wave(t, p):
    return np.clip(np.sin((2 + p) * t), -0.7, 0.8)


def shifted_table(t, p):
    return np.interp(t - 4 - p, GRID, BELL)


def stretched_table(t, p):
    return np.interp((1 + p) * (t - 1), GRID, SIGMOID)


def inverted_table(t, p):
    return np.interp(t / 4, np.tanh(GRID[500:700]) + (1 + p) * GRID[500:700], GRID[500:700])


def bisection(t, p):
    low, high = 0 * t, 3 + 0 * t
    for _ in range(45):
        middle = (low + high) / 2
        is_short = middle**3 + (1 + p) * middle < t
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low


def kepler(t, p):
    angle = t
    for _ in range(8):
        angle = angle - (angle - 0.5 * p * np.sin(angle) - t) / (1 - 0.5 * p * np.cos(angle))
    return np.cos(angle)


def reservoir(t, p):
    level, levels = 0.0, []
    for time in t:
        level = 0.8 * level + 0.3 * np.sin(1.3 * time) + 0.1 * p
        level = np.maximum(level, -0.4)
        levels.append(level)
    return np.stack(levels)


def turnover(t, p):
    return odeint(lambda y, s: 2 + 2 * p * np.exp(-0.3 * s) - 2 * y, [1.0], t, **TIGHT)[:, 0]


def infusion(t, p):
    def rate(s, y):
        return np.where((s > 1) & (s < 2.5), 1.0, 0.0) - (0.5 + p) * y

    return solve_ivp(rate, (0, 6), [0.0], t_eval=t, max_step=0.5, **TIGHT).y[0]


def integral(t, p):
    return np.array([quad(lambda s: np.exp(-(0.7 + p) * s * s), 0, end)[0] for end in t])


TERMS = [
    *(hinge, ceiling, notch, clipped_wave, shifted_table, stretched_table, inverted_table),
    *(bisection, kepler, reservoir, turnover, infusion, integral),
]
# A parameter's truth, its start and its lower bound.
PLACES = {
    "ordinary": (0.4, 0.3, -np.inf),
    "ends at zero": (0.0, 0.1, -np.inf),
    "starts at zero": (0.2, 0.0, -np.inf),
    "on its bound": (0.0, 0.1, 0.0),
    "leaves its bound": (0.2, 0.0, 0.0),
}


def errors_by_differences(model, x, y, steps):
    columns = [(model(T, *(x + h)) - model(T, *(x - h))) / (2 * h.sum()) for h in np.diag(steps)]
    variance = np.sum((model(T, *x) - y) ** 2) / (len(T) - len(x))
    return np.sqrt(variance * np.diag(np.linalg.inv(np.array(columns) @ np.array(columns).T)))


def verdict(model, y, lower, x, errors):
    """Compare one success with a careful fit by differences."""
    careful = scipy.optimize.least_squares(
        lambda x: model(T, *(x - 1)) - y,  # shifted, so that no step is relative to a zero
        x + 1,
        "3-point",
        (lower + 1, np.inf),
        diff_step=1e-5,
        x_scale="jac",
        max_nfev=8,
    )
    short = errors_by_differences(model, x, y, np.full(3, 1e-5))
    if np.any(np.abs(careful.x - 1 - x) > 0.25 * short):
        return "other values"
    if np.allclose(errors, short, rtol=0.2):
        return "agrees"
    wide = errors_by_differences(model, x, y, 0.1 * short)
    return "agrees" if np.allclose(errors, wide, rtol=0.2) else "other errors"


def trial(seed):
    """Fit the curves of one seed's model, and return its description and their verdicts."""
    rng = np.random.default_rng(seed)
    first, second = rng.choice(TERMS, 2, replace=False)
    places = rng.choice(list(PLACES), 2)
    truth, start, lower = np.array([(2, 1.8, -np.inf), *map(PLACES.get, places)]).T

    def model(t, height, p, q):
        return height * first(t, p) + second(t, q)

    y = rng.normal(model(T, *truth), NOISE, (CURVES, len(T)))
    fit = xo.curve_fit(model, T, y, start, bounds=(lower, np.inf), jit=True)
    verdicts = [
        verdict(model, y[i], lower, fit.x[i], fit.stderr[i]) if fit.success[i] else "no success"
        for i in range(CURVES)
    ]
    return f"{first.__name__} ({places[0]}) + {second.__name__} ({places[1]})", Counter(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--models", type=int, default=200)
    arguments, total = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    for seed in range(arguments.first, arguments.first + (arguments.quick or arguments.models)):
        description, verdicts = trial(seed)
        total += verdicts
        if verdicts["agrees"] < CURVES:
            print(seed, description, dict(verdicts), flush=True)
    print(dict(total))


if __name__ == "__main__":
    main()
