"""Errors in t, priors, ties and covariances: beside the plain fit, and beside a loop of ODRPACK."""

import time
import warnings

import numpy as np
from harness import header, parser, race, row

import xpoptim as xo

START, NOISE, NOISE_OF_T = [4.5, 0.9, 0.9], 0.03, 0.02


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def by_odrpack(t, curves):
    """Return the seconds for each fit and the answers, or None if SciPy has no ODRPACK."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            from scipy import odr
        except ImportError:
            return None
    model, began = odr.Model(lambda beta, t: decay(t, *beta)), time.perf_counter()
    fits = [odr.ODR(odr.RealData(t, y, NOISE_OF_T, NOISE), model, START).run() for y in curves]
    return (time.perf_counter() - began) / len(curves), np.array([fit.beta for fit in fits])


def jobs(t):
    apart = abs(t[:, None] - t) / (3 * t[1])
    options = {
        "plain": {},
        "errors in t": {"sigma_t": NOISE_OF_T},
        "a prior": {"prior": {"rate": (1, 0.02)}, "absolute_sigma": True},
        "a prior, unknown noise": {"prior": {"rate": (1, 0.02)}},
        "a tie": {"fixed": {"floor": lambda height: height / 5}},
        "exponential covariance": {"sigma": None, "data_cov": NOISE**2 * np.exp(-apart)},
        "dense covariance": {"sigma": None, "data_cov": NOISE**2 / (1 + apart)},
    }
    if len(t) > 100:
        del options["dense covariance"]
    return {name: {"sigma": NOISE} | given for name, given in options.items()}


def main(is_quick):
    rng = np.random.default_rng(0)
    header(
        "Points", "Fit", "µs for each", "Over the plain fit", "ODRPACK over ours", "Off its x by"
    )
    for points in [12] if is_quick else [12, 80, 1000]:
        t, count = np.linspace(0, 4, points), 20 if is_quick else 800_000 // (points + 20)
        y = rng.normal(decay(rng.normal(t, NOISE_OF_T, (count, points)), 5, 1, 1), NOISE)
        chosen = list(jobs(t).items())[: 2 if is_quick else None]
        runners = {
            name: lambda t=t, y=y, given=given: xo.curve_fit(decay, t, y, START, **given)
            for name, given in chosen
        }
        times, fits = race(runners, 2 if is_quick else 4)
        for name, seconds in times.items():
            assert fits[name].success.all(), name
            peer, beside = by_odrpack(t, y[:50]) if name == "errors in t" else None, ["", ""]
            if peer is not None:
                gap = np.max(abs(peer[1] - fits[name].x[:50]) / fits[name].stderr[:50])
                beside = [f"{peer[0] * count / seconds:.0f}", f"{gap:.0e} errors"]
            row(
                points,
                name,
                f"{1e6 * seconds / count:.1f}",
                f"{seconds / times['plain']:.2f}",
                *beside,
            )


if __name__ == "__main__":
    main(parser(__doc__).parse_args().quick)
