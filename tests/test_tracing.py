"""What is compiled, what is refused, and that a kernel never computes a different function."""

import functools
import logging
import math
import random
from dataclasses import dataclass

import models
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import xpoptim as xo
from xpoptim._compile.cache import memory as cache
from xpoptim._solve import recorded
from xpoptim._solve.kernels import choice

T = np.linspace(0, 2, 8)
RATES = np.linspace(0.5, 2, 20)[:, None]
Y = 3 * np.exp(-RATES * T)
FACTOR, WEIGHTS, LOG, COUNTS = 1.5, np.ones(8), [], np.zeros(1)
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _compile_whatever_is_pure(monkeypatch):
    monkeypatch.setattr(choice, "reluctance", lambda *_: None)
    monkeypatch.setattr(choice, "general_reluctance", lambda *_: None)


@pytest.mark.parametrize(
    ("model", "t", "truth", "p0"), models.MODELS, ids=[m[0].__name__ for m in models.MODELS]
)
@pytest.mark.sweep(every=6)
def test_a_model_written_for_scipy(model, t, truth, p0):
    y = models.noisy_curves(model, t, truth, 20)
    fit = xo.curve_fit(model, t, y, p0)
    # A kink can hold either solver in a minimum of its own.
    assert fit.compiled and models.share_right(model, t, y, p0, fit) >= 0.9


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("model", "t", "truth", "p0"), models.MODELS, ids=[m[0].__name__ for m in models.MODELS]
)
def test_a_model_written_for_scipy_is_right_on_arrays(model, t, truth, p0):
    y = models.noisy_curves(model, t, truth, 6)
    assert models.share_right(model, t, y, p0, xo.curve_fit(model, t, y, p0, jit=False)) >= 0.8


def test_one_problem_is_traced_again_whenever_anything_it_reaches_has_changed(monkeypatch):
    weights, options = np.ones(8), {"sign": 1.0}

    def scaled(v, power=1):
        return FACTOR * weights * v**power

    def height(model=lambda t, a, r: scaled(decay(t, a, r))):
        return xo.curve_fit(model, T, Y[0], jit=True).x[0]

    found = [height(), height()]
    weights *= 2
    found.append(height())
    monkeypatch.setitem(globals(), "FACTOR", 2 * FACTOR)
    found.append(height())
    scaled.__defaults__ = (2,)
    found.append(height() ** 2)
    assert_allclose(found, found[0] * np.array([1, 1, 0.5, 0.25, 0.25]), rtol=1e-6)
    for options["sign"] in 1.0, -1.0:
        assert height(lambda t, a, r: options["sign"] * decay(t, a, r)) * options["sign"] > 0


def test_curves_with_their_own_abscissae_are_traced_once_whatever_those_are():
    recorded._kept.clear()
    for stretch in 1.0, 2.0:
        t = stretch * np.linspace(0, 1, 12) * np.arange(1, 4)[:, None]
        fit = xo.curve_fit(decay, t, decay(t, 2, 0.7), [1, 1], batch_t=True, jit=True)
        assert_allclose(fit.x, [[2, 0.7]] * 3)
    assert len(recorded._kept) == 1


def helper(v):
    return math.sqrt(1 + v * v)


@dataclass
class Settings:
    gain: float = 2.0

    @property
    def double(self):
        return 2 * self.gain

    def __call__(self, x):
        return self.double * helper(x[0]) + x[1] ** 2


def in_place(x):
    y = np.zeros(12)
    view = y[2:]
    y += x[0]
    view *= x[1]
    y[0], y[-3:] = x[2], 0.5 * x
    z = y.reshape(3, 4)
    z -= np.arange(4)
    x[0] = 7
    return np.sum(z**2) + x[0] * x[1]


def branches(x):
    a, b, c = x
    if a > 0 and b < 1:
        return a * c
    elif not c > -0.5:
        return min(a, b, 0.3) ** 2
    return max([a * b, c])


def masked(x):
    y = T * 0
    late = x[0] < T
    y[late] = np.log(T[late] - x[0]) * x[1]
    return y @ T + T[late].sum() * x[2]


def imports_inside(x):
    from math import exp

    import numpy

    return exp(x[0]) + numpy.array([x[1], x[2]]).std()


def standard(x):
    xp = x.__array_namespace__()
    return xp.sum(xp.atan(xp.concat([x, xp.ones_like(x)])) ** 2)


GRID = np.arange(30.0).reshape(10, 3) / 9
PURE = {
    "math": lambda x: (
        math.atan2(x[0], 2)
        + math.log(helper(x[1]), 3)
        + math.lgamma(2 + x[2] ** 2) * math.erf(x[0])
    ),
    "float": lambda x: float(x[0]) * np.float64(x[1]) + np.asarray(x, dtype=float)[2] ** -2,
    "matrix": lambda x: np.array([x[0], x[1]]) @ np.array([[x[2], 1], [0, x[0]]]) @ [1, 2],
    "products": lambda x: np.einsum("ij,j->i", GRID, x).dot(np.tanh(GRID @ x)) + np.vecdot(x, x),
    "joins": lambda x: (
        np.sum(np.vstack([x, x**2]) * np.column_stack([x, 2 * x]).T) + np.hstack([x[0], T]).max()
    ),
    "indexing": lambda x: np.sum((x[0] * T + x[1])[[0, 3, 3, 7]] ** 2) + (x[2] * T)[T > 1].sum(),
    "statistics": lambda x: (
        np.var(GRID * x) + np.trapezoid(np.cos(x[0] * T), T) + (x * GRID).mean(0).min()
    ),
    "comprehension": lambda x: sum(v**2 * (i + 1) for i, v in enumerate(x)),
    "special": lambda x: special.xlogy(T, x[0] ** 2 * T).sum() + special.ndtr(x[1]) + np.sinc(x[2]),
    "zero to a power": lambda x: (
        np.sum((T * x[0] ** 2) ** (0.3 + x[1] ** 2)) + np.sqrt(T * x[2] ** 2).sum()
    ),
    "overflow": lambda x: (
        np.sum(1 / (1 + np.exp(900 * x[0] * T))) + np.sum(1 / (1 + (x[1] / T) ** 2))
    ),
    "not chosen": lambda x: np.where(x > 0, np.log(x), np.sqrt(-x)).sum(),
    "truths": lambda x: np.sum((x[0] < T) * x[1] + ((T < 1) | (x[2] > 0)) * x[2]),
    "object": Settings(),
    "partial": functools.partial(lambda x, table: table["a"][1] * x[0] * x[1], table={"a": [1, 2]}),
} | {f.__name__: f for f in (in_place, branches, masked, imports_inside, standard)}


@pytest.mark.parametrize("name", PURE)
@pytest.mark.sweep(every=3)
def test_pure_code_is_compiled_with_its_values_and_gradient(name):
    function, x = PURE[name], RNG.normal(size=(16, 3))
    with np.errstate(all="ignore"):
        result = xo.minimize(function, x, vectorized=False, maxiter=0)
        slopes = [[(function(r + h) - function(r - h)) / 2e-7 for h in 1e-7 * np.eye(3)] for r in x]
        assert_allclose(result.fun, [function(row.copy()) for row in x], rtol=1e-12)
    assert result.compiled
    assert_allclose(result.jac, slopes, rtol=1e-4, atol=1e-5)


def decay(t, a, r):
    return a * np.exp(-r * t)


def counts_in_an_array(t, a, r):
    COUNTS[0] += 1
    return decay(t, a, r)


def counts_in_a_default(t, a, r, *, seen=[0]):  # noqa: B006
    seen[0] += 1
    LOG[:] = seen
    return decay(t, a, r)


def logs_only_batches(t, a, r):
    if np.ndim(a):
        LOG.append(a)
    return decay(t, a, r)


def catches(t, a, r):
    try:
        return decay(t, a, r)
    except OverflowError:
        return 0 * t


def raises_sometimes(t, a, r):
    if np.any(r > 1e6):
        raise RuntimeError("too fast")
    return decay(t, a, r)


def reuses_a_buffer(t, a, r, *, buffer=np.zeros((400, 8))):  # noqa: B008
    return np.multiply(a, np.exp(-r * t), out=buffer[: len(a)])


IMPURE = [
    counts_in_an_array,
    counts_in_a_default,
    logs_only_batches,
    catches,
    raises_sometimes,
    reuses_a_buffer,
]
IMPURE += [
    lambda t, a, r: LOG.append(a) or decay(t, a, r),
    lambda t, a, r: print(end="") or decay(t, a, r),
    lambda t, a, r: logging.debug("called") or decay(t, a, r),
    lambda t, a, r: decay(t, a, r) + 0 * np.random.rand(),
    lambda t, a, r: decay(t, a, r) + 0 * RNG.normal(),
    lambda t, a, r: decay(t, a, r) + 0 * random.random(),
]


@pytest.mark.parametrize("model", IMPURE)
def test_a_function_with_effects_behaves_as_it_does_without_the_compiler(model):
    def run(**options):
        LOG.clear()
        COUNTS[0] = counts_in_a_default.__kwdefaults__["seen"][0] = 0
        fit = xo.curve_fit(model, T, Y, **options)
        return fit.compiled, fit.x, fit.nfev, list(LOG), COUNTS[0]

    found = run()
    assert not found[0] and all(isinstance(entry, np.ndarray | int) for entry in found[3])
    np.testing.assert_equal(found, run(jit=False))


def test_a_counter_sees_every_evaluation():
    rows = 0

    def model(t, a, r):
        nonlocal rows
        rows += np.size(a)
        return decay(t, a, r)

    assert xo.curve_fit(model, T, Y).nfev.sum() <= rows
    assert xo.curve_fit(model, T, Y, jit=True).compiled


def test_captured_values_are_read_again_and_compile_nothing(monkeypatch):
    def model(t, a, r):
        return FACTOR * WEIGHTS * decay(t, a, r)

    assert_allclose(xo.curve_fit(model, T, Y).x[:, 0], 2)
    kernels = list(cache.cached)
    monkeypatch.setitem(globals(), "FACTOR", 0.25)
    monkeypatch.setitem(globals(), "WEIGHTS", 2 * WEIGHTS)
    fit = xo.curve_fit(model, 2 * T, Y[:7], [5, 0.4], maxiter=77)
    assert fit.compiled and set(cache.cached) == set(kernels)
    assert_allclose(fit.x, np.c_[[6] * 7, RATES[:7] / 2])


def test_the_cache_is_bounded():
    for key in range(3 * cache.CAPACITY):
        cache.cached(key, object)
    assert len(cache.cached) == cache.CAPACITY


def endless(x):
    while x[0] > 0:
        x = x - 1
    return x[0]


def swallows(x):
    try:
        return np.unique(x)[0]
    except:  # noqa: E722
        return x[0]


def stale(x):
    y = x * 2
    flat = y.reshape(1, 2)
    flat += 1
    return y[0]


def huge(x):
    for i in range(40_000):  # no stretch of passes is like another
        x = np.sin(x) + x[::-1] if i.bit_count() % 2 else x * x
    return x[0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.unique(x)[0], r"numpy.unique .*test_tracing.py, line \d+: \(lambda x: np"),
        (lambda x: special.struve(0, x[0]), "struve"),
        (lambda x: T[int(x[0])], r"int\(\)"),
        (lambda x: x.astype(np.float32).sum(), "float32"),
        (lambda x: len(x[x > 0]), "selection"),
        (endless, "depends on the parameters"),
        (swallows, "numpy.unique"),
        (stale, "reshaped view"),
        (huge, "too many operations"),
        (lambda x: x[0] + RNG.normal(), "random"),
    ],
)
def test_what_cannot_be_compiled_is_named(function, message):
    with pytest.raises(xo.CompileError, match=message):
        xo.minimize(function, [1.0, 2.0], jit=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callback": print}, "callback"),
        ({"history": True}, "history"),
        ({"jac": "3-point"}, "3-point"),
        ({"method": "newton"}, "method"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[0]}, "method": "bfgs"}, "multipliers"),
        ({"method": xo.methods.CG(preconditioner=lambda v: v)}, "method"),
    ],
)
def test_an_option_that_prevents_a_kernel_is_named_unless_the_function_can_compile_alone(
    options, message
):
    given = {"jac": lambda x: 2 * x} | options
    if "constraints" in options:
        given["constraints"] = options["constraints"] | {"jac": lambda x: [1, 0]}
    with pytest.raises(xo.CompileError, match=message):
        xo.minimize(lambda x: x @ x, [1.0, 2.0], jit=True, **given)
    assert not xo.minimize(lambda x: x @ x, [1.0, 2.0], maxiter=0, **given).compiled
    assert xo.minimize(lambda x: x @ x, [1.0, 2.0], maxiter=0, **options).compiled == (
        "jac" not in options
    )


def test_an_errstate_that_raises_is_honoured():
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        xo.curve_fit(decay, T, Y, [1, -400])


def test_a_function_that_mixes_rows_is_not_compiled_as_one_that_does_not():
    with pytest.raises(xo.CompileError, match="mixes"):
        xo.minimize(lambda x: np.sum((x - x.mean()) ** 2, axis=-1), np.ones((9, 2)), jit=True)


def test_narrow_integers_do_not_lose_their_wrapping():
    counts = np.full((5, 2), 20, np.uint8)
    result = xo.minimize(
        lambda x, c: np.sum((x - c * c) ** 2, axis=-1), [1.0, 1.0], batch_args=(counts,)
    )
    assert_allclose(result.x, counts * counts, rtol=1e-6)


def test_the_users_globals_and_modules_are_untouched():
    before = dict(globals()), np.array, math.sqrt
    assert xo.minimize(PURE["math"], [1.0, 1.0, 1.0], maxiter=0).compiled
    assert (globals().keys(), np.array, math.sqrt) == (before[0].keys(), *before[1:])
    assert all(globals()[name] is value for name, value in before[0].items())
    assert_array_equal(WEIGHTS, 1)
