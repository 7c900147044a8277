"""Fit NIST's Eckerle4 measurements, then refit a million bootstrap resamples in one call.

The data and the certified values are from NIST's Statistical Reference Datasets: K. Eckerle,
"Circular Interference Transmittance Study". The model is (b1 / b2) exp(-((x - b3) / b2)^2 / 2).
"""

import argparse
import time

import numpy as np

import xpoptim as xo

WAVELENGTH = np.r_[np.arange(400, 435, 5), np.arange(435, 465, 1.5), np.arange(465, 501, 5)]
# fmt: off
TRANSMITTANCE = np.array([
    0.0001575, 0.0001699, 0.0002350, 0.0003102, 0.0004917, 0.0008710, 0.0017418,
    0.0046400, 0.0065895, 0.0097302, 0.0149002, 0.0237310, 0.0401683, 0.0712559,
    0.1264458, 0.2073413, 0.2902366, 0.3445623, 0.3698049, 0.3668534, 0.3106727,
    0.2078154, 0.1164354, 0.0616764, 0.0337200, 0.0194023, 0.0117831, 0.0074357,
    0.0022732, 0.0008800, 0.0004579, 0.0002345, 0.0001586, 0.0001143, 0.0000710,
])
# fmt: on
START = [1.5, 5, 450]
CERTIFIED = [1.5543827178, 4.0888321754, 451.54121844]
CERTIFIED_SPREAD = [1.5408051163e-2, 4.6803020753e-2, 4.6800518816e-2]


def model(wavelength, b1, b2, b3):
    return b1 / b2 * np.exp(-0.5 * ((wavelength - b3) / b2) ** 2)


def bootstrap(count):
    fit = xo.curve_fit(model, WAVELENGTH, TRANSMITTANCE, START)
    curve = model(WAVELENGTH, *fit.x)
    # Residuals understate the errors, because three parameters were fitted to them.
    errors = (TRANSMITTANCE - curve) * np.sqrt(35 / (35 - 3))
    resamples = curve + np.random.default_rng(0).choice(errors - errors.mean(), (count, 35))

    started = time.perf_counter()
    refits = xo.curve_fit(model, WAVELENGTH, resamples, fit.x)
    return fit, refits, time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,000 resamples")
    fit, refits, seconds = bootstrap(1_000 if parser.parse_args().quick else 1_000_000)
    spread = refits.x[refits.success].std(axis=0)
    print(f"{'':4}{'fitted':>14}{'certified':>14}{'bootstrap sd':>15}{'certified sd':>15}")
    for i, row in enumerate(zip(fit.x, CERTIFIED, spread, CERTIFIED_SPREAD, strict=True)):
        print("b{:<3}{:14.7f}{:14.7f}{:15.5f}{:15.5f}".format(i + 1, *row))
    print(f"\n{refits.message}, in {seconds:.2f} s" + ", compiling included" * refits.compiled)


if __name__ == "__main__":
    main()
