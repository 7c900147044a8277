"""A simulated spectral image of a landscape, unmixed into the shares of five materials."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

import xpoptim as xo

NANOMETRES = np.linspace(400, 2400, 64)


def band(centre, width):
    return np.exp(-(((NANOMETRES - centre) / width) ** 2))


def edge(at, width):
    return 1 / (1 + np.exp((at - NANOMETRES) / width))


MOISTURE = (1 - 0.6 * band(1450, 90)) * (1 - 0.8 * band(1940, 110))
REFLECTANCES = {
    "forest": (0.03 + 0.04 * band(550, 40) + 0.4 * edge(720, 20) - 0.25 * edge(1400, 90))
    * MOISTURE,
    "dry grass": (0.06 + 0.36 * edge(680, 90) - 0.12 * band(2100, 120)) * MOISTURE**0.4,
    "clay": 0.1 + 0.32 * edge(750, 200) - 0.14 * band(2200, 45) - 0.06 * band(1410, 40),
    "rock": 0.16 + 0.14 * edge(600, 70) - 0.09 * band(950, 170),
    "water": 0.01 + 0.09 * band(480, 170),
}


def landscape(side, rng):
    """Return each material's share of each pixel: smooth patches, most of which lack some."""
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2))
    waves = np.fft.fft2(rng.normal(size=(len(REFLECTANCES), side, side)))
    fields = np.fft.ifft2(waves / (4 + frequencies) ** 3).real
    fields = np.moveaxis(fields / fields.std(), 0, -1)
    shares = np.maximum(fields - fields.max(axis=-1, keepdims=True) + 1, 0)
    return shares / shares.sum(axis=-1, keepdims=True)


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="a tiny image")
    side, rng = 16 if arguments.parse_args().quick else 384, np.random.default_rng(3)
    truth, spectra = landscape(side, rng), np.stack(list(REFLECTANCES.values()), axis=1)
    image = rng.normal(truth @ spectra.T, 0.01)

    # One more band, of great weight, makes each pixel's shares add up to 1.
    A, b = np.vstack([spectra, np.full(5, 100.0)]), np.dstack([image, np.full((side, side), 100.0)])
    began = time.perf_counter()
    fit = xo.lsq_linear(A, b, bounds=(0, np.inf), keep_fun=False)
    print(f"{fit.message}, in {time.perf_counter() - began:.1f} s, compiling included")
    unbounded = b @ np.linalg.pinv(A).T
    print(f"The shares are off by {np.std(fit.x - truth):.3f}", end=", ")
    print(f"and without the bounds by {np.std(unbounded - truth):.3f}")

    figure = plt.figure(figsize=(11, 5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.1, 1])
    left, middle, right = top.subplots(1, 3, width_ratios=[1, 2, 2])
    left.imshow(np.clip(2.2 * image[..., [40, 14, 4]], 0, 1))
    left.set(title="False colour", xticks=[], yticks=[])
    middle.plot(NANOMETRES, spectra, label=list(REFLECTANCES))
    middle.set(title="The materials", xlabel="wavelength, nm", ylabel="reflectance", ylim=(0, 0.62))
    middle.legend(ncols=3, fontsize="small", frameon=False, loc="upper center")
    pixel = np.unravel_index(np.argmin(truth.max(axis=-1)), (side, side))
    right.plot(NANOMETRES, image[pixel], ".", color="0.5")
    right.plot(NANOMETRES, spectra @ fit.x[pixel], color="black", linewidth=1)
    right.set(title="The most mixed pixel, and its fit", xlabel="wavelength, nm")
    maps = bottom.subplots(1, len(REFLECTANCES))
    for i, (ax, name) in enumerate(zip(maps, REFLECTANCES, strict=True)):
        shown = ax.imshow(fit.x[..., i], vmin=0, vmax=1)
        ax.set(title=name, xticks=[], yticks=[])
    bottom.colorbar(shown, ax=maps, label="share")
    figure.savefig("unmixing.png", dpi=80)
