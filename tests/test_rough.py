"""Corners, steps, walls and noise, against closed forms and exhaustive searches."""

import numpy as np
import pytest
import scipy.optimize
from libraries import to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

both_methods = pytest.mark.parametrize("method", [None, "nelder-mead"])
T = np.linspace(0, 10, 41)


def step(t, before, after, when):
    return np.where(t < when, before, after)


def steps(count, deviation, seed=0):
    rng = np.random.default_rng(seed)
    when = rng.uniform(5, 7, count)
    return rng.normal(step(T, 1.0, 3.0, when[:, None]), deviation), when


def best_split(y):
    """Return the least half sum of squares of two levels, and the middle of the gap between."""
    costs = [(i * y[:i].var() + (len(y) - i) * y[i:].var()) / 2 for i in range(1, len(y))]
    return min(costs), T[np.argmin(costs)] + T[1] / 2


def valley(x):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.slow
def test_a_simplex_solves_a_bounded_batch_beside_a_nan(lib):
    xp, centres = lib.xp, np.array([[1.5], [np.nan], [-2.0]])

    def fun(x, centre):
        assert bool(xp.all(x >= 0))
        return xp.sum(xp.abs(x - centre), axis=-1)

    call = {"batch_args": (lib.array(centres),), "bounds": [(0, None)], "jit": False}
    result = xo.minimize(fun, lib.array([1.0]), method="nelder-mead", xtol=1e-2, **call)
    assert_array_equal(to_host(result.status), [0, xo.Status.NONFINITE, 0])
    assert_allclose(to_host(result.x)[::2, 0], [1.5, 0], atol=0.02)
    assert result.x.dtype == lib.dtype and not to_host(result.njev).any()


@pytest.mark.slow
def test_the_default_climbs_down_stairs_on_any_back_end(lib):
    xp, targets = lib.xp, lib.array([[4.0], [-3.0]])
    call = {"batch_args": (targets,), "jit": False}
    result = xo.minimize(lambda x, c: xp.abs(xp.floor(x) - c)[:, 0], lib.array([0.5]), **call)
    assert to_host(result.success).all()
    assert_array_equal(np.floor(to_host(result.x)), [[4], [-3]])


def test_a_simplex_takes_scipys_steps_on_any_back_end(lib):
    xp, simplex = lib.xp, [[1.0, 2.0], [1.5, 2.0], [1.0, 2.75]]
    call = {"method": "Nelder-Mead", "options": {"initial_simplex": simplex, "maxiter": 4}}
    ours = xo.minimize(lambda x: xp.sum(xp.abs(x)), lib.array(simplex[0]), jit=False, **call)
    call["options"]["maxiter"] += 1  # SciPy counts from one
    theirs = scipy.optimize.minimize(lambda x: np.sum(np.abs(x)), simplex[0], **call)
    assert int(ours.status) == xo.Status.MAXITER
    assert_allclose(to_host(ours.x), theirs.x, atol=1e-6)


def test_the_first_steps_are_scipys():
    def points(minimize, **options):
        seen, simplex = [], [[-1.2, 1], [-1, 1.1], [-1.1, 0.7]]

        def fun(x):
            seen.append(x.copy())
            return np.sqrt(np.abs(x[0] - 0.3)) + np.sqrt(np.abs(x[1] + x[0]))

        given = {"initial_simplex": simplex, "maxfev": 60}
        result = minimize(fun, simplex[0], method="Nelder-Mead", options=given, **options)
        assert result.nfev == 60 == len(seen) and not result.success
        return np.array(seen)

    # Ours first calls the function twice at x0, to see whether it is noisy.
    assert_allclose(points(xo.minimize, jit=False)[2:], points(scipy.optimize.minimize)[:-2])


@pytest.mark.slow
def test_a_collapsed_simplex_is_no_success():
    """McKinnon, "Convergence of the Nelder-Mead simplex method to a nonstationary point", 1998."""

    def fun(x):
        return np.where(x[0] > 0, 6, 360) * x[0] ** 2 + x[1] + x[1] ** 2

    options = {"initial_simplex": [[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]]}
    call = {"method": "Nelder-Mead", "options": options}
    assert scipy.optimize.minimize(fun, [0, 0], **call).fun == 0
    assert_allclose(xo.minimize(fun, [0.0, 0], **call).x, [0, -0.5], atol=1e-5)


@both_methods
def test_a_round_wall_is_followed_and_not_crossed(method):
    def fun(x, target):
        return np.inf if x @ x > 1 else np.sum((x - target) ** 2)

    angles = np.linspace(0, 6, 20)
    edge = np.c_[np.cos(angles), np.sin(angles)]
    result = xo.minimize(fun, [0.6, -0.5], batch_args=(3 * edge,), method=method, jit=True)
    assert result.success.all() and np.all(np.sum(result.x**2, axis=1) <= 1)
    assert_allclose(result.x, edge, atol=1e-3)


@pytest.mark.slow
def test_a_start_where_all_terms_tie_is_left():
    centres = np.random.default_rng(0).normal(size=(30, 6))
    call = {"batch_args": (centres,), "jit": True}
    for _ in range(3):  # as a later call may be served by a kept solve
        result = xo.minimize(lambda x, c: np.max(np.abs(x - c), axis=-1), centres + 1, **call)
        assert result.success.all() and result.fun.max() < 2e-3


@both_methods
@pytest.mark.parametrize(("noise", "is_success"), [(1e-5, True), (0.3, False)])
@pytest.mark.sweep(every=2)
def test_noise_is_measured(method, noise, is_success):
    rng, call = np.random.default_rng(0), {"method": method, "jit": False}
    result = xo.minimize(lambda x: (x[0] - 2) ** 2 + noise * rng.normal(), [0.5], **call)
    assert result.status == (xo.Status.ROUNDING if is_success else xo.Status.STALLED)
    assert abs(result.x[0] - 2) < 5 * noise**0.5


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
def test_a_change_point_is_minimised(jit):
    (y,), _ = steps(1, 0.1)
    seen = []
    for call in ({}, {}, {}, {"history": True, "callback": seen.append}):
        result = xo.minimize(
            lambda p: np.sum((y - step(T, *p)) ** 2) / 2, [0, 2, 3.1], jit=jit, **call
        )
        assert result.success and result.fun == pytest.approx(best_split(y)[0], rel=1e-6)
    assert len(seen) >= result.nit > 50 and result.history.fun[-1] == pytest.approx(result.fun)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"maxfev": 330}, {"maxiter": 40}])
def test_limits_hold_across_both_methods(limit):
    (y,), calls = steps(1, 0.1)[0], []

    def fun(p):
        calls.append(p)
        return np.sum((y - step(T, *p)) ** 2)

    result = xo.minimize(fun, [0, 2, 3.1], jit=False, **limit)
    assert result.nfev == len(calls) and not result.success
    assert {"maxfev": result.nfev, "maxiter": result.nit}.items() >= limit.items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: x[0], xo.Status.UNBOUNDED),
        (lambda x: np.log(np.abs(x[0] ** 2 - 2)), xo.Status.STALLED),
    ],
)
def test_a_simplex_finds_no_minimum_where_there_is_none(fun, status):
    assert xo.minimize(fun, [1.0], method="nelder-mead").status == status


def test_a_square_system_is_not_searched_for_steps():
    fit = xo.least_squares(
        lambda x: np.array([x[0] ** 2 - x[1], np.exp(x[1]) - 2]), [3, 3], jit=False
    )
    assert fit.success and fit.nfev < 50


def test_a_smooth_minimum_is_not_probed(monkeypatch):
    monkeypatch.delattr("xpoptim._solve.solver.Solver.evaluate")
    assert xo.minimize(lambda x: 1 + np.sum((x - 2) ** 2), [1.0, 5], jit=False).status == 0


@pytest.mark.slow
def test_a_change_point_is_fitted(lib):
    xp, (y, _) = lib.xp, steps(2, 0.2)

    def model(t, before, after, when):
        return xp.where(t < when, before, after)

    fit = xo.curve_fit(model, lib.array(T), lib.array(y), lib.array([0, 2, 3.1]), jit=False)
    costs, middles = np.transpose([best_split(row) for row in y])
    assert to_host(fit.success).all() and np.all(to_host(fit.dof) == len(T) - 3)
    assert_allclose(to_host(fit.cost), costs, rtol=1e-4)
    assert_allclose(to_host(fit.x)[:, 2], middles, atol=0.03)
    assert_allclose(to_host(fit.stderr)[:, 2], T[1] / 12**0.5, rtol=0.15)


@pytest.mark.slow
def test_a_change_point_far_from_its_start_has_the_error_of_its_stair():
    t = np.linspace(0, 1000, 100)
    y = np.random.default_rng(0).normal(np.where(t < 630, 1.0, 3.0), 0.2)
    fit = xo.curve_fit(step, t, y, [0, 2, 0], jit=False)
    assert fit.success and t[62] < fit.x[2] < t[63]
    assert_allclose(fit.stderr[2], t[1] / 12**0.5, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [0.1, 1.0])
def test_the_errors_of_a_change_point_are_its_scatter(deviation):
    y, when = steps(300, deviation)
    fit = xo.curve_fit(step, T, y, [0, 2, 3.1], intervals=0.9)
    truth = np.c_[0 * when + 1, 0 * when + 3, when][fit.success]
    assert fit.success.mean() > 0.95
    scatter = np.sqrt(
        np.mean(((fit.x[fit.success] - truth) / fit.stderr[fit.success]) ** 2, axis=0)
    )
    assert_allclose(scatter, 1, atol=0.2)
    low, high = fit.intervals["when"][fit.success].T
    assert np.mean((low < truth[:, 2]) & (truth[:, 2] < high)) > 0.86


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
def test_an_onset_that_also_has_a_slope_is_fitted(jit):
    def onset(t, before, after, slope, when):
        return np.where(t < when, before, after + slope * (t - when))

    y = np.random.default_rng(0).normal(onset(T, 1, 3, 0.5, 6.375), 0.1, (4, len(T)))
    fit = xo.curve_fit(onset, T, y, [0.5, 2, 0.1, 4], jit=jit)
    assert fit.success.all() and np.all(np.abs(fit.x - [1, 3, 0.5, 6.375]) < 4 * fit.stderr)
    assert np.all(fit.stderr < 0.1)


@pytest.mark.slow
def test_a_change_of_rate_has_its_likelihood():
    def logpdf(data, before, after, when):
        rate = step(data[1], before, after, when)
        return data[0] * np.log(rate) - rate

    counts = np.random.default_rng(0).poisson(step(T, 3, 30, 6.375))
    fit = xo.maximum_likelihood(logpdf, (counts, T), [5, 10, 4])
    means = counts[:26].mean(), counts[26:].mean()
    assert fit.success
    assert_allclose(fit.x, [*means, 6.375], rtol=5e-3)
    assert_allclose(fit.stderr[:2], np.sqrt(np.divide(means, [26, 15])), rtol=0.02)


@pytest.mark.slow
def test_a_change_that_the_data_do_not_show_is_no_success():
    y = np.random.default_rng(0).normal(1, 0.1, (5, len(T)))
    fit = xo.curve_fit(step, T, y, [0, 2, 3.1])
    assert not fit.success.any() and np.isinf(fit.errors["when"]).all()


SCIPYS = {
    "Nelder-Mead": {"xatol": 1e-4, "fatol": 1e-6, "adaptive": True, "maxfev": 900},
    "Powell": {"xtol": 1e-4, "ftol": 1e-8, "direc": [[0.5, 0], [0.5, 0.5]]},
    "TNC": {"xtol": -1, "maxfun": 900, "eta": 0.25},
    "COBYLA": {"rhobeg": 0.5, "tol": 1e-6, "catol": 1e-6},
    "COBYQA": {"initial_tr_radius": 0.5, "final_tr_radius": 1e-6},
    "trust-constr": {"xtol": 1e-8, "verbose": 0},
    "Newton-CG": {"xtol": 1e-8},
    "trust-krylov": {"initial_trust_radius": 0.5},
}


@pytest.mark.parametrize("method", SCIPYS)
def test_scipys_names_run_with_their_options(method):
    options = dict(SCIPYS[method])
    result = xo.minimize(valley, [0.8, 0.5], method=method, options=options, jit=False)
    assert result.success and options == SCIPYS[method]
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.slow
def test_a_simplex_takes_the_other_options_of_minimize():
    call = {"method": "Nelder-Mead", "jit": False}
    coarse, fine = (xo.minimize(valley, [0.5, 0], tol=tol, **call) for tol in (1e-2, 1e-9))
    assert coarse.nfev < fine.nfev and np.abs(fine.x - 1).max() < 1e-8 < np.abs(coarse.x - 1).max()
    line = {"type": "eq", "fun": lambda x: x[0] - 0.5}
    assert_allclose(xo.minimize(valley, [0, 0], constraints=line, **call).x, [0.5, 0.25], atol=1e-6)
    result = xo.minimize(lambda x: (x[0] - 1) ** 2 / 8, [0.0], intervals=0.6827, **call)
    assert_allclose([result.stderr[0], *result.intervals["p0"]], [2, -1, 3], rtol=1e-3)


@pytest.mark.slow
def test_dask_cuts_the_first_simplices():
    da = pytest.importorskip("dask.array")
    centres = np.array([[-1.0], [1], [-1], [1]])
    method = xo.methods.NelderMead(initial_simplex=centres[:, None] * [[0.8], [0.9]])
    call = {"batch_args": (da.ones(4, chunks=2),), "method": method, "jit": False}
    result = xo.dask.minimize(lambda x, c: np.abs(x[:, 0] ** 2 - c), [0.0], **call)
    assert_allclose(result.x.compute(), centres, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"initial_simplex": np.eye(2)}, r"expected \(3, 2\)"), ({"xatol": -1}, "xatol must be")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xo.minimize(valley, [0, 0], method="Nelder-Mead", options=options)


@pytest.mark.slow
def test_two_stepped_parameters_have_errors_only_if_they_are_apart():
    y = np.random.default_rng(0).normal(np.where((T > 3.1) & (T < 7.1), 3.0, 1.0), 0.2)
    fit = xo.curve_fit(lambda t, a, b: np.where((t > a) & (t < b), 3, 1), T, y, [4, 6], jit=False)
    assert fit.success
    width = xo.propagate(lambda a, b: b - a, fit)
    assert_allclose(width, [4, T[1] / 6**0.5], atol=0.04)
    line = xo.curve_fit(lambda t, a, b: np.round(a, 2) + np.round(b, 2) * t, T, y, [1, 1])
    assert not line.success


@pytest.mark.slow
def test_a_spike_between_two_points_is_not_taken_for_a_step(monkeypatch):
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    monkeypatch.delattr("xpoptim._steps.rough.stairs._Profile.search")
    fit = xo.curve_fit(peak, T, 1.0 * (T == 5), [1, 5.01, 0.02], jit=False)
    assert np.isinf(fit.stderr).any()


def test_a_floor_between_corners_is_a_minimum():
    samples = np.random.default_rng(0).laplace(size=(40, 400))

    def cost(x, sample):
        return np.sum(np.abs(sample - x[..., :1]) / x[..., 1:] + np.log(x[..., 1:]), axis=-1)

    bounds = [(None, None), (0.01, None)]
    result = xo.minimize(cost, [0.0, 1.0], batch_args=(samples,), bounds=bounds)
    low, high = np.sort(samples)[:, 199:201].T
    assert result.success.all()
    assert ((result.x[:, 0] > low - 1e-6) & (result.x[:, 0] < high + 1e-6)).all()
    assert_allclose(result.x[:, 1], np.abs(samples - low[:, None]).mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize("points", [41, 400])
def test_a_likelihood_whose_maximum_is_a_corner_succeeds_there(points):
    samples = np.random.default_rng(0).laplace(size=(40, points))
    fit = xo.maximum_likelihood(lambda x, a, w: -np.abs(x - a) / w - np.log(2 * w), samples, [1, 2])
    width = np.abs(samples - np.median(samples, axis=1, keepdims=True)).mean(axis=1)
    assert fit.success.all()
    assert_allclose(fit.cost, points * (np.log(2 * width) + 1), atol=1e-5)
