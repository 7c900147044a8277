"""Every kind of error is held to the scatter of many simulated fits whose truth is known.

A pull is a fitted value less the truth, over its error. A new kind of error is one line in `JOBS`.
"""

from functools import partial
from itertools import cycle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint

import xpoptim as xo

COUNT = 1200  # fits, with which a share of 68% is known to 1.3%


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def saturation(t, top, half):
    return top * t / (half + t)


# A model that is positive and of order one, its truth, and its abscissae.
MODELS = {
    "decay": (decay, [5, 1, 1], np.linspace(0, 4, 80)),
    "peak": (peak, [4, 2, 0.7, 1.5], np.linspace(-1, 5, 70)),
    "saturation": (saturation, [6, 1.5], np.linspace(0.5, 12, 50)),
}


class Trial:
    """Simulated curves of one model. Each job returns (values, errors, truth)."""

    def __init__(self, model, jit):
        self.model, truth, self.t = MODELS[model]
        self.truth, self.jit, self.rng = np.array(truth, float), jit, np.random.default_rng(0)
        self.clean = self.model(self.t, *truth)

    def noisy(self, strays=0.0, fill=None, count=COUNT):
        shape = (count, len(self.t))
        y = self.rng.normal(self.clean, np.where(self.rng.random(shape) < strays, 3, 0.1))
        return y if fill is None else np.where(np.arange(shape[1]) == 33, fill, y)

    def counts(self):
        return self.rng.poisson(self.clean, (COUNT, len(self.t)))

    def result(self, y, **options):
        return xo.curve_fit(self.model, self.t, y, 0.9 * self.truth, jit=self.jit, **options)

    def fit(self, y, **options):
        return pulled(self.result(y, **options), self.truth)

    def in_sets(self, **options):
        y, name = (
            self.noisy(0.1, count=1500).reshape(500, 3, -1),
            self.model.__code__.co_varnames[1],
        )
        return self.fit(y, shared=name, shared_axis=1, **options)

    def correlated(self, gaps=False, **options):
        places = np.arange(len(self.t))
        cov = 0.01 * 0.7 ** abs(places[:, None] - places)
        y = self.rng.multivariate_normal(self.clean, cov, COUNT)
        return self.fit(
            every_third_omitted(y) if gaps else y, data_cov=cov, nan_policy="omit", **options
        )

    def uncertain_t(self, **options):
        t = self.rng.normal(self.t, 0.02, (COUNT, len(self.t)))
        y = self.rng.normal(self.clean, 0.03, t.shape)
        options |= {"batch_t": True, "sigma": 0.03, "sigma_t": 0.02, "jit": self.jit}
        return pulled(xo.curve_fit(self.model, t, y, 0.9 * self.truth, **options), self.truth)

    def with_prior(self, prior, strays=0.0, **options):
        """Draw the second parameter from its prior, which is given for a truth of 1."""
        truth, name = np.tile(self.truth, (COUNT, 1)), self.model.__code__.co_varnames[2]
        prior = prior(self.truth[1])
        truth[:, 1] = prior.rvs(COUNT, random_state=self.rng)
        y = self.noisy(strays) - self.clean + self.model(self.t, *truth.T[..., None])
        return pulled(self.result(y, prior={name: prior}, **options), truth)

    def two_instruments(self, **options):
        y = [
            self.rng.normal(self.clean[::step], size, (COUNT, len(self.t[::step])))
            for step, size in ((1, 0.3), (2, 0.01))
        ]
        fit = xo.curve_fit(
            [self.model] * 2, [self.t, self.t[::2]], y, 0.9 * self.truth, jit=self.jit, **options
        )
        return pulled(fit, self.truth)

    def constrained(self):
        product = self.truth[0] * self.truth[1]
        equality = {"type": "eq", "fun": lambda x: x[..., 0] * x[..., 1] - product}
        return self.fit(self.noisy(), constraints=equality)

    def band(self, y, **options):
        band = xo.propagate(partial(self.model, self.t[::9]), self.result(y, **options))
        return *band, self.clean[::9]


def pulled(fit, truth):
    return fit.x, np.where(fit.success[..., None], fit.stderr, np.nan), truth


def log_cosh(z):
    root = np.sqrt(z) + 1e-30
    slope = np.tanh(root) / root
    return np.array(
        [2 * np.logaddexp(root, -root), slope, (1 - np.tanh(root) ** 2 - slope) / 2 / z]
    )


def every_third_omitted(y):
    return np.where(np.arange(y.shape[-1]) % 3 == 1, np.nan, y)


HUBER, KNOWN = {"loss": "huber", "f_scale": 0.15}, {"sigma": 0.1, "absolute_sigma": True}
JOBS = {
    "plain": lambda on: on.fit(on.noisy()),
    "known noise": lambda on: on.fit(on.noisy(), **KNOWN),
    "counts": lambda on: on.fit(on.counts(), loss="poisson"),
    "soft_l1, with strays": lambda on: on.fit(on.noisy(0.1), loss="soft_l1", f_scale=0.2),
    "huber, with strays": lambda on: on.fit(on.noisy(0.1), loss="huber", f_scale=0.2),
    "cauchy, with strays": lambda on: on.fit(on.noisy(0.1), loss="cauchy", f_scale=0.2),
    "arctan": lambda on: on.fit(on.noisy(), loss="arctan", f_scale=0.3),
    "huber, with a fill value": lambda on: on.fit(on.noisy(fill=-9999), **HUBER),
    "soft_l1, far below the noise": lambda on: on.fit(on.noisy(), loss="soft_l1", f_scale=0.02),
    "huber, as absolute deviations": lambda on: on.fit(on.noisy(), loss="huber", f_scale=1e-3),
    "huber, with known noise": lambda on: on.fit(on.noisy(0.05), loss="huber", **KNOWN),
    "huber, with known noise and many strays": lambda on: on.fit(
        on.noisy(0.2), loss="huber", **KNOWN
    ),
    "huber, with omitted points": lambda on: on.fit(
        every_third_omitted(on.noisy()), loss="huber", f_scale=0.05, nan_policy="omit"
    ),
    "huber, in sets": lambda on: on.in_sets(**HUBER),
    "a loss of the user's": lambda on: on.fit(on.noisy(0.1), loss=log_cosh, f_scale=0.15),
    "a band": lambda on: on.band(on.noisy()),
    "a robust band": lambda on: on.band(on.noisy(0.1), **HUBER),
}


def normal(truth):
    return stats.norm(truth, 0.02 * truth)


# These are iterated, or take more solves, and so are slow on any model.
SLOW_JOBS = {
    "a scale from the data": lambda on: on.fit(on.noisy(0.1), loss="huber", f_scale="auto"),
    "cauchy, with a scale from the data": lambda on: on.fit(
        on.noisy(0.1, -9999), loss="cauchy", f_scale="auto"
    ),
    "proportional noise": lambda on: on.fit(
        on.rng.normal(on.clean, 0.05 * on.clean, (COUNT, len(on.t))), sigma=abs
    ),
    "correlated noise": lambda on: on.correlated(absolute_sigma=True),
    "correlated noise, with gaps": lambda on: on.correlated(gaps=True),
    "errors in t": lambda on: on.uncertain_t(),
    "a prior": lambda on: on.with_prior(normal, **KNOWN),
    "a prior, with unknown noise": lambda on: on.with_prior(normal),
    "a skewed prior": lambda on: on.with_prior(lambda truth: stats.lognorm(0.03, scale=truth)),
    "a prior, with strays": lambda on: on.with_prior(normal, 0.1, **HUBER),
    "two instruments": lambda on: on.two_instruments(),
    "an equality": lambda on: on.constrained(),
}


def assert_honest(values, errors, truth):
    """Nearly all fits have errors; 61 to 76% of pulls are within 1, and hardly any beyond 5."""
    kept = np.isfinite(errors).all(axis=-1)
    pulls = np.abs((values - truth) / errors)[kept]
    within = np.mean(pulls < 1, axis=0)
    assert kept.mean() >= 0.95 and np.mean(pulls > 5, axis=0).max() <= 0.01
    assert within.min() >= 0.61 and within.max() <= 0.76, within


@pytest.mark.parametrize(
    "model", ["decay", *(pytest.param(m, marks=pytest.mark.slow) for m in ("peak", "saturation"))]
)
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.sweep(every=3)
def test_errors_match_the_scatter(job, model):
    assert_honest(*JOBS[job](Trial(model, jit=None if model == "saturation" else False)))


@pytest.mark.slow
@pytest.mark.parametrize(("job", "model"), list(zip(SLOW_JOBS, cycle(["peak", "saturation"]))))
def test_errors_of_stated_problems_match_the_scatter(job, model):
    assert_honest(*SLOW_JOBS[job](Trial(model, jit=None)))


def at_rest(rng):
    def turnover(t, base, effect):
        return odeint(lambda r, t: 2 * (base * (1 + effect * np.exp(-t / 10)) - r), base, t)[:, 0]

    y = rng.normal(10, 0.3, (COUNT, 26))
    return pulled(xo.curve_fit(turnover, np.linspace(0, 100, 26), y, [9, 0]), [10, 0])


def by_bisection(rng):
    def bound(c, top, k):
        low, high = 0 * c, c + 0 * k
        for _ in range(45):
            x = (low + high) / 2
            short = x + top * x / (k + x) < c
            low, high = np.where(short, x, low), np.where(short, high, x)
        return top * x / (k + x)

    c = np.geomspace(0.2, 30, 30)
    y = rng.normal(bound(c, 4, 1.5), 0.05, (COUNT, 30))
    return pulled(xo.curve_fit(bound, c, y, [3.5, 1.2]), [4, 1.5])


def tabulated(rng):
    grid = np.linspace(-12, 12, 2001)
    table = stats.logistic.logpdf(grid)

    def logpdf(x, centre, scale):
        return np.interp((x - centre) / scale, grid, table) - np.log(scale)

    return pulled(
        xo.maximum_likelihood(logpdf, rng.logistic(3, 2, (COUNT, 200)), [2.5, 1.5]), [3, 2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("job", [at_rest, by_bisection, tabulated])
def test_errors_of_awkward_models_match_the_scatter(job):
    assert_honest(*job(np.random.default_rng(0)))
