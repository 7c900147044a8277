"""A simulated Raman map of a stressed film, with ten bands and 42 parameters in each pixel."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

import xpoptim as xo

CENTRES = np.array([180, 290, 375, 520, 610, 760, 845, 990, 1120, 1260.0])  # in 1/cm


def spectrum(shift, level, slope, *bands):
    """Each band is a pseudo-Voigt: its height, centre, half width and Lorentzian share."""
    counts = level + slope * shift / 1000
    for i in range(0, len(bands), 4):
        height, centre, width, share = bands[i : i + 4]
        u = ((shift - centre) / width) ** 2
        counts = counts + height * (share / (1 + u) + (1 - share) * 2**-u)
    return counts


def parameters(level, slope, height, offset, width, share):
    bands = [np.broadcast_arrays(height, centre + offset, width, share) for centre in CENTRES]
    return np.stack(np.broadcast_arrays(level, slope, *np.concatenate(bands)), axis=-1)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="a tiny map")
    side = 4 if arguments.parse_args().quick else 48
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    stress = (
        4 * np.exp(-8 * (np.hypot(down, across) - 0.55) ** 2) * np.cos(2 * np.arctan2(down, across))
    )
    truth = parameters(60, 30, 500 + 200 * across, stress, 14 + 3 * down, 0.4)
    shift = np.linspace(100, 1350, 800)
    counts = np.random.default_rng(0).poisson(
        spectrum(shift, *np.moveaxis(truth, -1, 0)[..., None])
    )

    start = parameters(50, 0, 400, 0, 12, 0.5)
    bounds = parameters(0, -np.inf, 0, -20, 3, 0), parameters(np.inf, np.inf, np.inf, 20, 50, 1)
    began = time.perf_counter()
    fit = xo.curve_fit(spectrum, shift, counts, start, bounds=bounds, loss="poisson", jit=True)
    print(f"{fit.message}, in {time.perf_counter() - began:.1f} s, compiling included")
    print(f"{np.mean(np.abs(fit.x - truth) < fit.stderr):.0%} of values are within their errors")

    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(11, 3), width_ratios=[2, 1, 1], layout="constrained"
    )
    left.plot(shift, counts[0, 0], ".", color="0.6", markersize=2)
    left.plot(shift, spectrum(shift, *fit.x[0, 0]), linewidth=1)
    left.set(xlabel="Raman shift, 1/cm", ylabel="counts", title="One pixel")
    for ax, place, title in (middle, 15, "Centre of band 4"), (right, 16, "Its half width"):
        figure.colorbar(ax.imshow(fit.x[..., place]), label="1/cm")
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("spectral_map.png", dpi=80)
