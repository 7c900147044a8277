"""`curve_fit` on the peak data, from the model alone, against a loop over SciPy's."""

import numpy as np
import scipy.optimize
import workloads
from harness import header, parser, race, row

import xpoptim as xo

T = np.linspace(-4, 4, 64)


def peak(t, height, centre, width, floor):
    z = (t - centre) / width
    return height * np.exp(-0.5 * z * z) + floor


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    _, starts, (y,) = workloads.make("peak", size=10 if quick else None)
    runners = {
        "ours": lambda: xo.curve_fit(peak, T, y, starts[0]),
        "SciPy": lambda: [
            scipy.optimize.curve_fit(peak, T, curve, starts[0]) for curve in y[:1000]
        ],
    }
    seconds, fits = race(runners, 1 if quick else 5)
    ours, count = fits["ours"], len(fits["SciPy"])
    popt = np.array([p for p, _ in fits["SciPy"]])
    popt[:, 2] = np.abs(popt[:, 2])  # the model does not see the width's sign
    stderr = np.sqrt([np.diag(cov) for _, cov in fits["SciPy"]])
    each, theirs = seconds["ours"] / len(y), seconds["SciPy"] / count
    header("Ours, us a fit", "SciPy", "SciPy / ours", "Solved", "Parameters differ by", "Errors by")
    row(
        f"{each * 1e6:.0f}",
        f"{theirs * 1e6:.0f}",
        f"{theirs / each:.1f}",
        f"{ours.success.mean():.2%}",
        f"{np.max(np.abs(ours.x[:count] - popt) / stderr):.0e} standard errors",
        f"{np.max(np.abs(ours.stderr[:count] / stderr - 1)):.0e}, relative",
    )
