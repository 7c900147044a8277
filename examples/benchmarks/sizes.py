"""Fits of Gaussian peaks on a line, against the number of parameters, of curves and of points.

The peers are a loop over SciPy, and a fitter written by hand in Numba for every core, with its own
Jacobian, products by BLAS, and no errors or statuses.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Numba's own threads fill the cores

import numpy as np
import scipy.optimize
from harness import header, parser, race, row

import xpoptim as xo

# Each is (peaks, points, curves).
SWEEPS = {
    "parameters": [
        (1, 1000, 1000),
        (3, 1000, 1000),
        (6, 1000, 500),
        (12, 1000, 200),
        (30, 1000, 40),
    ],
    "curves": [(1, 100, curves) for curves in (1, 10, 100, 1000, 10_000)],
    "points": [(1, points, 1) for points in (1000, 10_000, 100_000, 1_000_000)],
}
PART = 512  # points whose Jacobian stays in cache


def spectrum(t, level, slope, *peaks):
    y = level + slope * t
    for i in range(0, len(peaks), 3):
        y = y + peaks[i] * np.exp(-0.5 * ((t - peaks[i + 1]) / peaks[i + 2]) ** 2)
    return y


def make(peaks, points, curves):
    rng, t = np.random.default_rng(0), np.linspace(0, peaks, points)
    start = np.r_[1, 0.1, np.c_[np.full(peaks, 2), np.arange(peaks) + 0.5, [0.15] * peaks].ravel()]
    spread = np.r_[0.3, 0.05, [0.5, 0.06, 0.03] * peaks]
    truth = rng.uniform(start - spread, start + spread, (curves, len(start)))
    return t, rng.normal(spectrum(t, *truth.T[..., None]), 0.05), start


def numba_fitters():
    """One for many curves, and one that shares out the points of a single curve."""
    import numba

    def compiled(parallel):
        return numba.njit(fastmath=True, error_model="numpy", parallel=parallel)

    @compiled(False)
    def gram(t, y, p):
        columns = np.zeros((len(p) + 1, len(t)))
        for i in range(len(t)):
            columns[0, i], columns[1, i], columns[-1, i] = 1, t[i], y[i] - p[0] - p[1] * t[i]
        for j in range(2, len(p), 3):
            over_width = 1 / p[j + 2]
            for i in range(len(t)):
                z = (t[i] - p[j + 1]) * over_width
                if z * z < 80:
                    columns[j, i] = shape = np.exp(-0.5 * z * z)
                    columns[j + 1, i] = by_centre = p[j] * shape * z * over_width
                    columns[j + 2, i] = by_centre * z
                    columns[-1, i] -= p[j] * shape
        return columns @ columns.T

    def by_parts(t, y, p):
        total = np.zeros((len(p) + 1, len(p) + 1))
        for i in numba.prange(-(-len(t) // PART)):
            total += gram(t[i * PART : (i + 1) * PART], y[i * PART : (i + 1) * PART], p)
        return total

    def fitter(sums, parallel):
        @compiled(False)
        def fit(t, y, p):
            here, damping = sums(t, y, p), 1e-3
            for _ in range(100):
                squares = np.diag(here)[:-1]
                system = here[:-1, :-1] + np.diag(damping * squares)
                step = np.linalg.solve(system, here[-1, :-1])
                if np.max(np.abs(step) / (np.abs(p) + np.sqrt(here[-1, -1] / squares))) < 5e-7:
                    break
                there = sums(t, y, p + step)
                damping *= 10
                if there[-1, -1] < here[-1, -1]:
                    p, here, damping = p + step, there, damping / 100
            return p

        @compiled(parallel)
        def fit_each(t, curves, start):
            found = np.empty((len(curves), len(start)))
            for k in numba.prange(len(curves)):
                found[k] = fit(t, curves[k], start)
            return found

        return fit_each

    return fitter(compiled(False)(by_parts), True), fitter(compiled(True)(by_parts), False)


def measured(size, fitters, repeats):
    """Seconds for the whole job: ours, Numba's and SciPy's."""
    t, y, start = make(*size)
    few, by_hand = y[: max(1, 200 // size[0] ** 2)], fitters[len(y) == 1 and len(t) > PART]
    runners = {
        "ours": lambda: xo.curve_fit(spectrum, t, y if len(y) > 1 else y[0], start),
        "Numba": lambda: by_hand(t, y, start),
        "SciPy": lambda: [scipy.optimize.curve_fit(spectrum, t, own, start) for own in few],
    }
    best, outputs = {}, {}
    for name, run in runners.items():  # in turn, as Numba's threads spin for a while after a job
        times, found = race({name: run}, 1 + (repeats if name != "SciPy" else repeats // 4))
        best, outputs = best | times, outputs | found
    theirs = 0.5 * np.sum((spectrum(t, *outputs["Numba"].T[..., None]) - y) ** 2, axis=-1)
    assert np.all(outputs["ours"].success & (outputs["ours"].cost <= (1 + 1e-8) * theirs))
    return best["ours"], best["Numba"], best["SciPy"] * len(y) / len(few)


def draw(times, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(times), figsize=(10, 3.2), layout="constrained")
    for ax, (name, seconds) in zip(axes, times.items(), strict=True):
        peaks, points, curves = np.transpose(SWEEPS[name])
        varied = {"parameters": 3 * peaks + 2, "curves": curves, "points": points}[name]
        lines = zip(
            ["xpoptim", "Numba, by hand", "SciPy, looped"], ["C0", "C1", "0.6"], strict=True
        )
        for (label, colour), own in zip(lines, np.transpose(seconds), strict=True):
            ax.loglog(varied, curves / own, "o-", color=colour, label=label)
        if name == "parameters":
            ax.set_xticks(varied, varied)
            ax.set_xticks([], minor=True)
        ax.set(xlabel=name, ylabel="fits a second" * (ax is axes[0]))
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--chart", help="a file for the picture")
    options, fitters, times = arguments.parse_args(), numba_fitters(), {}
    header("Parameters", "Points", "Curves", "Ours, ms", "Numba / ours", "SciPy / ours")
    for name, sizes in ({"curves": [(1, 100, 10)]} if options.quick else SWEEPS).items():
        for size in sizes:
            ours, numba, loop = seconds = measured(size, fitters, 1 if options.quick else 12)
            times.setdefault(name, []).append(seconds)
            counts = (f"{count:,}" for count in (3 * size[0] + 2, *size[1:]))
            row(*counts, f"{1e3 * ours:.3g}", f"{numba / ours:.1f}", f"{loop / ours:.0f}")
    if options.chart:
        draw(times, options.chart)
