"""Positions of simulated single molecules, by Poisson likelihood on 7 x 7 boxes of counts."""

import numpy as np

import xpoptim as xo


def spot(pixels, photons, x, y, width, background):
    row, column = pixels
    squared = ((column - x) ** 2 + (row - y) ** 2) / width**2
    return photons / (2 * np.pi * width**2) * np.exp(-squared / 2) + background


if __name__ == "__main__":
    rng, pixels = np.random.default_rng(0), np.mgrid[:7, :7]
    x, y = rng.uniform(2.5, 3.5, (2, 5000, 1, 1))
    counts = rng.poisson(spot(pixels, 500, x, y, 1.1, 3)).astype(np.uint16)

    start = {"photons": counts.sum(axis=(1, 2)), "x": 3, "y": 3}
    fit = xo.curve_fit(spot, pixels, counts, start, axis=(-2, -1), loss="poisson")
    scatter, error = np.std(fit.params["x"] - x.ravel()), np.mean(fit.errors["x"])
    print(f"{fit.message}; x scatters by {scatter:.4f} pixels, and its error is {error:.4f}")
    xo.plot.maps(fit, ["photons", "x", "width"], errors=True).savefig("molecules.png", dpi=70)
