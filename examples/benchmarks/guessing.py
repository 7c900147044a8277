"""Fits with no start, and fits of a long table, beside loops over SciPy.

SciPy starts at the true parameters. A curve is found if our fit succeeds with a cost within 1% of
SciPy's.
"""

import warnings

import numpy as np
import pandas as pd
import scipy.optimize
from harness import header, parser, race, row

import xpoptim as xo

RNG = np.random.default_rng(0)


def lorentzians(t, a, m, w, b, n, v, floor):
    return a / (1 + ((t - m) / w) ** 2) + b / (1 + ((t - n) / v) ** 2) + floor


def line(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


LINE = line, np.linspace(-4, 4, 64), [(2, 3), (-1, 1), (0.7, 1.1), (0, 1)]
MODELS = {
    "Michaelis-Menten, in moles": (
        lambda t, most, half: most * t / (half + t),
        np.geomspace(1e-6, 1e-3, 12),
        [(1e-8, 1e-7), (1e-5, 2e-4)],
    ),
    "Gompertz, in days": (
        lambda t, size, lag, rate: size * np.exp(-lag * np.exp(-rate * t)),
        np.linspace(0, 900, 40),
        [(1e3, 5e3), (3, 9), (0.004, 0.015)],
    ),
    "A Fano line": (
        lambda t, a, q, e, g, c: a * (q * g + t - e) ** 2 / (g * g + (t - e) ** 2) + c,
        np.linspace(59, 61, 150),
        [(1, 3), (-3, -1), (59.6, 60.4), (0.02, 0.08), (1, 5)],
    ),
    "A damped wave, in seconds": (
        lambda t, a, f, phase, time: a * np.cos(2 * np.pi * f * t + phase) * np.exp(-t / time),
        np.linspace(0, 1e-3, 100),
        [(1, 2), (4e3, 3e4), (-3, 3), (4e-4, 1e-3)],
    ),
    "Two Lorentzians": (
        lorentzians,
        np.linspace(20, 60, 200),
        [(300, 900), (25, 35), (0.4, 1), (300, 900), (42, 55), (0.4, 1), (20, 50)],
    ),
}


def guessed(name, case, count, flaw=0.0, empty=0.0):
    """The model lacks a bump, of `flaw` times the range; and a share of the curves are `empty`."""
    model, t, ranges = case
    truth = np.column_stack([RNG.uniform(*pair, count) for pair in ranges])
    y = model(t, *truth.T[..., None])
    size, few = np.ptp(y, axis=1, keepdims=True), min(count, 200)
    y = y + flaw * size * np.exp(-0.5 * ((np.linspace(0, 1, len(t)) - 0.8) / 0.04) ** 2)
    full = max(few, round((1 - empty) * count))
    y[full:] = np.median(y[full:], axis=1, keepdims=True)
    y = RNG.normal(y, 0.02 * size)
    runners = {
        "ours": lambda: xo.curve_fit(model, t, y),
        "scipy": lambda: [
            scipy.optimize.curve_fit(model, t, y[i], truth[i])[0] for i in range(few)
        ],
    }
    times, found = race(runners, 2)
    least = 0.5 * np.sum(
        (model(t, *np.transpose(found["scipy"])[..., None]) - y[:few]) ** 2, axis=1
    )
    share = np.mean(found["ours"].success[:few] & (found["ours"].cost[:few] <= 1.01 * least))
    ours = times["ours"] / count
    row(name, f"{share:.1%}", f"{1e6 * ours:,.0f}", f"{times['scipy'] / few / ours:.1f}")


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def tabled(count):
    sizes = np.append(RNG.integers(5, 31, count), count // 4)
    subject = RNG.permutation(np.repeat(np.arange(len(sizes)), sizes))
    t = RNG.uniform(0, 3, len(subject))
    y = RNG.normal(decay(t, RNG.uniform(2, 4, len(sizes))[subject], 1.2), 0.03)
    table = pd.DataFrame({"subject": subject, "t": t, "y": y})

    def looped():
        groups = table.groupby("subject")
        return [
            scipy.optimize.curve_fit(decay, g.t.values, g.y.values, [2, 1])[0] for _, g in groups
        ]

    runners = {"ours": lambda: xo.tables.curve_fit(decay, table, "t", "y", "subject", p0=[2, 1])}
    times, found = race(runners | {"scipy": looped}, 2)
    gap = np.abs(found["ours"].rate - np.array(found["scipy"])[:, 1]) / found["ours"].rate_stderr
    header("Groups", "Ours, ms", "SciPy / ours", "Largest gap, in standard errors")
    ratio = times["scipy"] / times["ours"]
    row(f"{len(sizes):,}", f"{1e3 * times['ours']:.0f}", f"{ratio:.0f}", f"{gap.max():.1g}")


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    header("Model", "Found", "Ours, µs each", "SciPy / ours")
    for name, case in MODELS.items():
        guessed(name, case, 3 if quick else 4000)
    guessed("A line, with a bump that it lacks", LINE, 3 if quick else 4000, flaw=0.25)
    guessed("A line, in half of the curves", LINE, 3 if quick else 4000, empty=0.5)
    wave, t, ranges = MODELS["A damped wave, in seconds"]
    t = np.linspace(0, t[-1], 600 if quick else 200_000)
    count = 2 if quick else 10
    guessed(f"The damped wave, in {count} curves of {len(t):,} points", (wave, t, ranges), count)
    tabled(20 if quick else 20_000)
