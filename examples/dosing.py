"""A simulated study of three oral doses with saturable elimination, fitted for each subject."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint

import xpoptim as xo

DOSE, INTERVAL = 100.0, 12.0  # mg, and hours


def rates(amounts, hours, uptake, capacity, half):
    gut, blood = amounts
    return [-uptake * gut, uptake * gut - capacity * blood / (half + blood)]


def concentration(t, volume, uptake, capacity, half):
    """As it would be written for SciPy: one integration from each dose to the next."""
    amounts, levels = [0.0, 0.0], []
    for start in INTERVAL * np.arange(3):
        own = t[(t >= start) & (t < start + INTERVAL)]
        times = np.concatenate([[start], own, [start + INTERVAL]])
        path = odeint(rates, [amounts[0] + DOSE, amounts[1]], times, args=(uptake, capacity, half))
        amounts = path[-1]
        levels.append(path[1:-1, 1] / volume)
    return np.concatenate(levels)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="a few subjects")
    subjects, rng = 6 if arguments.parse_args().quick else 2000, np.random.default_rng(0)
    typical = np.array([30, 1.0, 14, 40])
    truth = typical * rng.lognormal(0, 0.2, (subjects, 4))
    t = (INTERVAL * np.arange(3)[:, None] + [0.5, 1, 2, 4, 7, 11.5]).ravel()
    y = rng.normal([concentration(t, *own) for own in truth], 0.06)

    began = time.perf_counter()
    fit = xo.curve_fit(concentration, t, y, typical, bounds=(0, np.inf))
    print(f"{fit.message}, in {time.perf_counter() - began:.1f} s, compiling included")
    print(f"{np.mean(np.abs(fit.x - truth) < fit.stderr):.0%} of values are within their errors")

    shown = xo.curve_fit(concentration, t, y[:3], typical, bounds=(0, np.inf), jit=True)
    hours = np.linspace(0, 35.9, 150)
    level, error = xo.propagate(lambda *p: concentration(hours, *p), shown)
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
    for i, ax in enumerate(axes):
        ax.fill_between(hours, level[i] - 2 * error[i], level[i] + 2 * error[i], alpha=0.3)
        ax.plot(hours, level[i], linewidth=1)
        ax.plot(t, y[i], "k.", markersize=4)
        ax.set(title=f"Subject {i + 1}", xlabel="hours", ylabel="mg/l" * (i == 0))
    figure.savefig("dosing.png", dpi=80)
