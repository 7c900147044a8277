"""Accuracy on NIST's Statistical Reference Datasets for nonlinear regression.

Give the folder that holds the 27 .dat files of https://www.itl.nist.gov/div898/strd/nls/.
Each problem is run from both of its starts, with default options.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
from harness import header, parser, row

import xpoptim as xo


class Fit(NamedTuple):
    name: str
    residual: object  # of parameters (..., n)
    starts: np.ndarray  # (2, n)
    certified: np.ndarray
    stderr: np.ndarray


def load(path):
    """Read a file, with the model from its own formula."""
    text = path.read_text()
    table = np.array([line.split() for line in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    data = np.loadtxt(text.split("Data:")[-1].splitlines()[1:])
    pattern = r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$"
    left, formula = re.search(pattern, text.split("Model:")[1], re.S | re.M).groups()
    code = compile(" ".join(formula.split()).replace("[", "(").replace("]", ")"), path.name, "eval")
    y = data[:, 0] if left == "y" else np.log(data[:, 0])
    names = {name: getattr(np, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
    names |= {"x": data[:, 1], "x1": data[:, 1], "x2": data[:, -1], "__builtins__": {}}

    def residual(b):
        with np.errstate(all="ignore"):
            return (
                eval(code, names | {f"b{i + 1}": b[..., i, None] for i in range(b.shape[-1])}) - y
            )

    return Fit(path.stem, residual, table[:, :2].T, table[:, 2], table[:, 3])


def digits(found, certified):
    """Of the worst parameter."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(-np.log10(np.max(abs(found / certified - 1))), nan=0, posinf=15)


def half_squares(residual):
    """Half the sum of squares, with its exact gradient by the complex step."""

    def fg(b):
        with np.errstate(all="ignore"):
            r = residual(b)
            return 0.5 * r @ r, residual(b + 1e-100j * np.eye(len(b))).imag * 1e100 @ r

    return fg


def is_false_success(fit, result):
    """Whether five evaluations of Gauss-Newton lower the value of a success by over 1%."""
    if not result.success:
        return False
    with np.errstate(all="ignore"):
        polished = scipy.optimize.least_squares(fit.residual, result.x, x_scale="jac", max_nfev=5)
    # Lanczos1's residuals are rounding errors, so its value is noise.
    return polished.cost < 0.99 * result.fun and digits(result.x, fit.certified) < 9


def report(fits):
    runs = [
        (fit, start, f"{fit.name}/{i + 1}") for fit in fits for i, start in enumerate(fit.starts)
    ]
    header("least_squares", "4 digits", "6 digits", "Errors to 3 digits", "Below 4 digits")
    for who, solver in (("xpoptim", xo.least_squares), ("SciPy", scipy.optimize.least_squares)):
        with np.errstate(all="ignore"):
            results = [solver(fit.residual, start) for fit, start, _ in runs]
        found = np.array(
            [digits(r.x, run[0].certified) for r, run in zip(results, runs, strict=True)]
        )
        errors = ""
        if who == "xpoptim":
            pairs = zip(results, runs, found, strict=True)
            matched = [digits(r.stderr, run[0].stderr) >= 3 for r, run, d in pairs if d >= 4]
            errors = f"{sum(matched)} of {len(matched)}"
        missed = " ".join(run[2] for run, d in zip(runs, found, strict=True) if d < 4)
        row(who, np.sum(found >= 4), np.sum(found >= 6), errors, missed)

    header("minimize", "4 digits", "False successes", "Right, but not a success", "Below 4 digits")
    for who, solver in (("xpoptim", xo.minimize), ("SciPy", scipy.optimize.minimize)):
        missed, false, modest = [], [], []
        for fit, start, label in runs:
            with np.errstate(all="ignore"):
                result = solver(half_squares(fit.residual), start, jac=True)
            right = digits(result.x, fit.certified) >= 4
            missed += [label] * int(not right)
            false += [label] * int(is_false_success(fit, result))
            modest += [label] * int(right and not result.success)
        row(who, len(runs) - len(missed), len(false), len(modest), " ".join(missed))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("folder", type=Path)
    arguments = options.parse_args()
    paths = sorted(arguments.folder.glob("*.dat"))
    if not paths:
        options.error(f"{arguments.folder} holds no .dat files")
    report([load(path) for path in paths[: 1 if arguments.quick else None]])
