"""An lmfit model, unchanged, fitted to every pixel of a simulated map of photoluminescence."""

import argparse
import time

import numpy as np
from lmfit.models import GaussianModel, LinearModel

import xpoptim as xo

if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="a tiny map")
    side = 4 if arguments.parse_args().quick else 200

    model = GaussianModel(prefix="line_") + LinearModel()
    start = model.make_params(line_amplitude=8, line_center=1.85, line_sigma=0.04, slope=0)
    energy, (down, across) = (
        np.linspace(1.6, 2.1, 100),
        np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j],
    )
    centre = 1.85 + 0.03 * np.sin(3 * down) * across
    line = 100 * np.exp(-0.5 * ((energy - centre[..., None]) / 0.035) ** 2)
    counts = np.random.default_rng(0).normal(line + 20 - 5 * energy, 3)

    for call in ("compiling included", "once more"):
        began = time.perf_counter()
        fit = xo.curve_fit(model, energy, counts, start)
        ours = (time.perf_counter() - began) / side**2
        print(f"{fit.message}, {1e6 * ours:,.1f} µs each, {call}")
    began = time.perf_counter()
    theirs = [model.fit(spectrum, start, x=energy).params for spectrum in counts[0, :20]]
    print(f"lmfit's own loop: {1e6 * (time.perf_counter() - began) / len(theirs):,.0f} µs each")
    width, error, peer = (
        fit.params["line_fwhm"][0, 0],
        fit.errors["line_fwhm"][0, 0],
        theirs[0]["line_fwhm"],
    )
    print(f"The first width is {width:.5f} ± {error:.5f} eV", end=", ")
    print(f"and by lmfit {peer.value:.5f} ± {peer.stderr:.5f}")
