"""The integrators that stand in for SciPy's: their orders, accuracy, sensitivities and failures."""

import math
from itertools import pairwise

import numpy as np
import pytest
from graphs import in_kernel, slopes_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import odeint, solve_ivp
from scipy.linalg import expm

import xpoptim as xo
from xpoptim._compile.arrays import steppers
from xpoptim._compile.arrays.graph import ArrayGraph, Body
from xpoptim._compile.arrays.interpreter import Interpreter
from xpoptim._compile.functions.record import of

RNG = np.random.default_rng(0)
T = np.linspace(0, 6, 13)


@pytest.mark.parametrize("rolled", [False, True])
@pytest.mark.parametrize(("is_stiff", "order"), [(False, 5), (True, 4)])
def test_the_order_of_a_step_and_of_its_error(is_stiff, order, rolled, monkeypatch):
    monkeypatch.setattr(steppers, "_LARGEST_STAGE", 0 if rolled else 1000)
    monkeypatch.setattr(steppers, "_LARGEST_FACTOR", 0 if rolled else 1000)
    graph = ArrayGraph(float)
    t, u, v = cuts = [graph.parameter(()) for _ in range(3)]
    rates = steppers.Rates(*Body.closed(cuts, [u * v + of("sin", 2 * t), of("cos", u) * t - v * v]))
    h, start, y = graph.parameter(()), graph.constant(0.4, "f"), graph.numbers([0.7, -0.3])
    stepped = (
        steppers.implicit_step(rates, start, y, h)
        if is_stiff
        else steppers.explicit_step(rates, start, y, h, rates(start, y))
    )
    steps, error = np.array([0.04, 0.02]), stepped.unit * stepped.error
    found, estimate = Interpreter(np, float).program(Body([h], [stepped.y, error]), 1)(steps)
    exact = [
        solve_ivp(
            lambda t, y: [y[0] * y[1] + np.sin(2 * t), np.cos(y[0]) * t - y[1] ** 2],
            (0.4, 0.4 + own),
            [0.7, -0.3],
            "DOP853",
            rtol=1e-13,
            atol=1e-15,
        ).y[:, -1]
        for own in steps
    ]
    for errors, power in (found - exact, order + 1), (estimate, order):
        assert np.log2(np.divide(*np.linalg.norm(errors, axis=1))) == pytest.approx(power, abs=0.25)


def values_and_slopes(function, x, monkeypatch):
    found = in_kernel(
        lambda x: np.ravel(function(x)), x, monkeypatch, xo.least_squares, keep_jac=True
    )
    return found.fun, found.jac


def assert_matches(function, reference, x, monkeypatch, rtol=1e-6, slope_rtol=1e-5):
    def real(x):
        return np.array([np.ravel(reference(row)) for row in x])

    values, slopes = values_and_slopes(function, x, monkeypatch)
    for ours, exact, share in (
        (values, real(x), rtol),
        (slopes, slopes_of(real, x, 1e-3), slope_rtol),
    ):
        assert_allclose(ours, exact, rtol=share, atol=share * np.abs(exact).max())


def infused(t, rate, clearance, end):
    return (
        rate
        / clearance
        * -np.expm1(-clearance * np.minimum(t, end))
        * np.exp(-clearance * np.maximum(t - end, 0))
    )


def doses(x, count=4):
    level, parts = 0.0, []
    for i in range(count):
        times = np.linspace(i, i + 1, 3 + i % 3)
        parts.append(odeint(lambda y, t: -x[1] * y, level + x[0], times)[:, 0])
        level = parts[-1][-1] * x[2]
    return np.concatenate(parts)


def exact_doses(x, count=4):
    levels = [x[0] * sum((x[2] * np.exp(-x[1])) ** k for k in range(i + 1)) for i in range(count)]
    return np.concatenate(
        [own * np.exp(-x[1] * np.linspace(0, 1, 3 + i % 3)) for i, own in enumerate(levels)]
    )


def stepwise(x):
    y = [[x[2]]]
    for span in pairwise(np.linspace(0, 6, 200)):
        y.append(odeint(lambda y, t: -x[0] * x[1] * y, y[-1], span)[-1])
    return np.array(y[1:])


def filled(t, y, a, b):
    rates = np.zeros_like(y)
    rates[0], rates[1] = a * y[1], -b * y[0]
    return rates


def wave(x, t=T):
    return x[2] * np.cos(np.sqrt(x[0] * x[1]) * t)


def chain(x, n):
    return np.diag(-x[0] * np.linspace(1, 2, n)) + np.diag(np.full(n - 1, x[1]), -1)


def mixing(x, n):
    return (
        -np.diag(np.geomspace(1, 3e4, n)) * x[0] + x[1] * np.cos(np.arange(n * n).reshape(n, n)) / n
    )


SHUFFLED = np.array([3.0, 0.5, -1.0, 6.0, 0.5, 2.0])
# A function of x that integrates, and its closed form.
FORMS = {
    "odeint": (
        lambda x: odeint(lambda y, t: x[0] * y * (1 - y / x[1]), x[2] / 9, T),
        lambda x: x[1] / (1 + (9 * x[1] / x[2] - 1) * np.exp(-x[0] * T)),
    ),
    "tfirst": (
        lambda x: odeint(filled, [x[2], 0], T, (x[0], x[1]), tfirst=True, hmax=0.1, mxstep=900)[
            :, 0
        ],
        wave,
    ),
    **{
        method: (
            lambda x, method=method: solve_ivp(filled, (0, 6), (x[2], 0), method, T, args=x[:2]).y[
                0
            ],
            wave,
        )
        for method in ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")
    },
    "backward": (
        lambda x: solve_ivp(
            filled, (0, -6), [x[2], 0], t_eval=-T, args=x[:2], max_step=0.3, atol=[1e-9, 1e-8]
        )["y"][0],
        wave,
    ),
    "dense": (
        lambda x: solve_ivp(filled, (0, 6), [x[2], 0], dense_output=True, args=x[:2]).sol(SHUFFLED)[
            0
        ],
        lambda x: wave(x, SHUFFLED),
    ),
    "fitted times": (
        lambda x: solve_ivp(filled, (0, 9), [x[2], 0], dense_output=True, args=x[:2]).sol(
            SHUFFLED * x[0]
        )[0],
        lambda x: wave(x, SHUFFLED * x[0]),
    ),
    "fitted start": (
        lambda x: odeint(lambda y, t: t * x[1], x[2], x[0] + T),
        lambda x: x[2] + x[1] * ((x[0] + T) ** 2 - x[0] ** 2) / 2,
    ),
    "the end alone": (
        lambda x: solve_ivp(filled, (0, 4 * x[0]), [x[2], 0], args=x[:2]).y[0, -1],
        lambda x: wave(x, 4 * x[0]),
    ),
    "complex": (
        lambda x: (
            solve_ivp(lambda t, y: (1j * x[0] - x[1]) * y, (0, 6), [x[2] + 0j], t_eval=T).y.imag
        ),
        lambda x: x[2] * np.exp(-x[1] * T) * np.sin(x[0] * T),
    ),
    "an infusion": (
        lambda x: x[2] * odeint(lambda y, t: (x[0] if t < 2.2 else 0) - x[1] * y, 0, T),
        lambda x: x[2] * infused(T, *x[:2], 2.2),
    ),
    "a fitted infusion": (
        lambda x: odeint(lambda y, t: (x[0] if t < 2 * x[2] else 0) - x[1] * y, 0, T),
        lambda x: infused(T, *x[:2], 2 * x[2]),
    ),
    "a fitted lag": (
        lambda x: odeint(lambda y, t: x[0] * np.heaviside(t - x[2], 1) - x[1] * y, 0, T),
        lambda x: infused(np.maximum(T - x[2], 0), *x[:2], 9),
    ),
    "a threshold": (
        lambda x: odeint(lambda y, t: -x[0] if y[0] > x[1] else -0.1 * x[2], 3, T),
        lambda x: np.maximum(3 - x[0] * T, x[1] - 0.1 * x[2] * (T - (3 - x[1]) / x[0])),
    ),
    "forcing": (
        lambda x: odeint(
            lambda y, t: np.interp(t, [0, 2.2, 9], [0, 2.2, 2.2]) * x[0] + x[1], x[2], T
        ),
        lambda x: x[2] + x[1] * T + x[0] * np.where(T < 2.2, T**2 / 2, 2.2 * T - 2.42),
    ),
    "tiny units": (
        lambda x: 1e12 * odeint(lambda y, t: -x[0] * x[1] * y, 1e-12 * x[2], T),
        lambda x: x[2] * np.exp(-x[0] * x[1] * T),
    ),
    "a call for each interval": (
        stepwise,
        lambda x: x[2] * np.exp(-x[0] * x[1] * np.linspace(0, 6, 200)[1:]),
    ),
    "doses": (doses, exact_doses),
    "many doses": (lambda x: doses(x, 14), lambda x: exact_doses(x, 14)),
    **{
        f"{matrix.__name__} of {n}": (
            lambda x, n=n, matrix=matrix: odeint(
                lambda y, t, a: a @ y, np.eye(n)[0] * x[2], T, (matrix(x, n),)
            ),
            lambda x, n=n, matrix=matrix: expm(matrix(x, n) * T[:, None, None])[..., 0] * x[2],
        )
        for matrix in (chain, mixing)
        for n in (3, 8, 30)
    },
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.sweep(every=12)
@pytest.mark.slow
def test_values_and_sensitivities_against_a_closed_form(name, monkeypatch):
    assert_matches(*FORMS[name], np.array([[1.03, 0.71, 0.87], [0.62, 1.21, 1.13]]), monkeypatch)


def robertson(x, **options):
    def rates(t, y):
        slow, back, fast = 0.04 * x[0] * y[0], 1e4 * x[1] * y[1] * y[2], 3e7 * x[2] * y[1] ** 2
        return back - slow, slow - back - fast, fast

    times = np.geomspace(1e-4, 1e6, 11)
    return solve_ivp(rates, (0, 1e6), [1, 0, 0], t_eval=times, **options).y * [[1], [3e4], [1]]


def van_der_pol(x, **options):
    def rates(t, y):
        return [y[1], 1000 * x[0] * (1 - y[0] ** 2) * y[1] - x[1] * y[0]]

    return solve_ivp(rates, (0, 2000), [2 * x[2], 0], t_eval=[300, 1200, 2000], **options).y[0]


@pytest.mark.parametrize(
    ("system", "options", "slope_rtol"),
    [
        (robertson, {}, 1e-4),
        pytest.param(van_der_pol, {}, 2e-4, marks=pytest.mark.slow),
    ],
)
@pytest.mark.sweep(every=3)
@pytest.mark.slow
def test_a_stiff_system_is_found_without_being_told(system, options, slope_rtol, monkeypatch):
    def reference(x):
        return system(x, method="LSODA", rtol=1e-12, atol=1e-18)

    assert_matches(
        lambda x: system(x, **options), reference, np.ones((1, 3)), monkeypatch, 1e-5, slope_rtol
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_random_reaction_networks(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 12))
    reactions = [
        (*map(int, rng.integers(n, size=3)), 10 ** rng.uniform(-1, 1 + 3 * (seed % 2)))
        for _ in range(2 * n)
    ]
    y0 = rng.random(n) * (rng.random(n) < 0.7)

    def network(x, **options):
        def rates(y, t):
            change = [0.0] * n
            for i, (a, b, c, k) in enumerate(reactions):
                flow = k * x[i % 3] * y[a] * (y[b] if i % 2 else 1)
                change[a] -= flow
                change[c] += flow
            return change

        return solve_ivp(lambda t, y: rates(y, t), (0, 6), y0, t_eval=T, **options).y

    assert_matches(
        network,
        lambda x: network(x, method="Radau", rtol=1e-9, atol=1e-12),
        rng.uniform(0.5, 2, (2, 3)),
        monkeypatch,
    )


def growth(t, start, rate):
    return odeint(lambda y, t: rate * y * y, start, t)[:, 0]


def test_a_solution_that_blows_up_shortens_the_step_and_harms_no_other():
    y = np.tile(1 / (1 - 0.16 * T), (6, 1))
    p0 = np.array([[1, 0.05], [1, 0.3], [0.5, 0.1], [1, 1e300], [1, np.nan], [1, 0.15]])
    fit = xo.curve_fit(growth, T, y, p0, jit=True)
    assert fit.status.tolist() == [0, xo.Status.NONFINITE, 0, *[xo.Status.NONFINITE] * 2, 0]
    assert_allclose(fit.x[[0, 2, 5]], [[1, 0.16]] * 3, rtol=1e-6)
    assert_array_equal(fit.x[2], xo.curve_fit(growth, T, y[:1], p0[2], jit=True).x[0])


def test_too_many_steps_give_nan(monkeypatch):
    values = values_and_slopes(
        FORMS["tfirst"][0], np.array([[1e6, 1e6, 1], [1, 1, 1]]), monkeypatch
    )[0]
    assert np.isnan(values[0, -1]) and np.isfinite(values[1]).all()


def logistic(t, rate, top):
    solution = solve_ivp(lambda t, y: rate * y * (1 - y / top), (0, t[-1]), [0.1], t_eval=t)
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.y[0]


def test_the_errors_cover_the_truth_with_scipys_default_tolerances():
    t = np.linspace(0, 6, 30)
    y = 3 / (1 + 29 * np.exp(-1.5 * t)) + RNG.normal(0, 1e-3, (2000, 30))
    fit = xo.curve_fit(logistic, t, y, [1, 2])
    covered = np.mean(np.abs(fit.x - [1.5, 3]) < fit.stderr, axis=0)
    assert fit.compiled and fit.success.all() and np.all((covered > 0.65) & (covered < 0.71))
    assert xo.curve_fit(logistic, t, y[:3], [1, 2]).compiled


def test_times_of_each_problem_in_a_fit_and_in_minimize():
    t = np.sort(RNG.uniform(0, 6, (5, 9)), axis=1)
    y = 3 / (1 + 29 * np.exp(-1.5 * t))
    fit = xo.curve_fit(logistic, t, y, [1, 2], batch_t=True, jit=True)
    found = xo.minimize(
        lambda x, t, y: np.sum((logistic(t, *x) - y) ** 2),
        [1.2, 2.5],
        batch_args=(t, y),
        vectorized=False,
        jit=True,
    )
    assert fit.success.all() and found.success.all()
    assert_allclose([fit.x, found.x], np.broadcast_to([1.5, 3], (2, 5, 2)), rtol=1e-5)


@pytest.mark.slow
def test_single_precision_data():
    y = (3 / (1 + 29 * np.exp(-1.5 * T)) + RNG.normal(0, 0.01, (4, 13))).astype("f4")
    fit = xo.curve_fit(logistic, T, y, [1, 2], jit=True)
    assert_allclose(
        fit.x, xo.curve_fit(logistic, T, y.astype(float), [1, 2], jit=True).x, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda x: solve_ivp(lambda t, y: -y, (0, 1), x, events=lambda t, y: y[0]).y[0, -1],
            "with events",
        ),
        (lambda x: solve_ivp(lambda t, y: -y, (0, 1), x).y[0].sum(), "steps that solve_ivp chose"),
        (lambda x: solve_ivp(lambda t, y: -y, (0, 1), x).nfev * x[0], "attribute nfev"),
        (lambda x: odeint(lambda y, t: -y, x, T, full_output=True)[0].sum(), "with full_output"),
        (
            lambda x: odeint(lambda y, t: math.floor(y[0] * x[0]), 0, T).sum(),
            "rounding, a remainder",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(function, message):
    with pytest.raises(xo.CompileError, match=message):
        xo.minimize(function, [0.4], jit=True)
