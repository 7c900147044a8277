"""Fit a decay to every pixel of a simulated image stack that has some dead pixels."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import xpoptim as xo

TIMES = np.linspace(0, 6, 32)


def decay(t, height, lifetime, floor):
    return height * np.exp(-t / lifetime) + floor


def simulate(side):
    """A stack (rows, columns, times): a disc of long lifetime, unevenly lit."""
    rng = np.random.default_rng(0)
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j][..., None]
    lifetime = np.where(np.hypot(down - 0.2, across + 0.1) < 0.45, 2.0, 1.0 + 0.2 * down)
    stack = decay(TIMES, 100 + 50 * across, lifetime, 10) + rng.normal(0, 3, (side, side, 32))
    stack[rng.random((side, side)) < 0.01] = np.nan
    return stack


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small image")
    parser.add_argument("--out", default="image_stack.png")
    arguments = parser.parse_args()

    fit = xo.curve_fit(decay, TIMES, simulate(16 if arguments.quick else 200), p0=[100, 1, 5])
    print(fit.message)

    figure, axes = plt.subplots(2, 3, figsize=(13.5, 6.4), layout="constrained")
    parameters, _ = fit  # NaN where the fit failed
    maps = {name: parameters[..., i] for i, name in enumerate(["height", "lifetime", "floor"])}
    maps |= {"error of height": fit.stderr[..., 0], "error of lifetime": fit.stderr[..., 1]}
    for ax, (title, values) in zip(axes.flat, maps.items(), strict=False):
        low, high = np.nanpercentile(values, [0.5, 99.5])
        image = ax.imshow(values, vmin=low, vmax=high, interpolation="nearest")
        figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.05, 1)))
        ax.set_title(title)
    xo.plot.statuses(fit, ax=axes[1, 2]).set_title("status")
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    figure.savefig(arguments.out, dpi=90, bbox_inches="tight")
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
