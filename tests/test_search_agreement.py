"""What ends a search on real data, what it still finds, and how soon fits to nothing end."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import to_host
from xpoptim._doors._door import described
from xpoptim._solve.solver import Solver
from xpoptim._steps.search import hints, kept, residuals
from xpoptim._steps.search.inputs import SearchInputs
from xpoptim._steps.search.proposals import Proposer
from xpoptim._steps.search.rounds import are_good

pytestmark = [
    pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning"),
    pytest.mark.on_arrays,
]
T = np.linspace(-4, 4, 64)


def bell(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def peak(t, height, centre, width, floor):
    return bell(t, height, centre, width) + floor


def unlike_lines(t, a, m, w, b, n, v):
    return bell(t, a, m, w) + b / (1 + ((t - n) / v) ** 2)


def imperfect(count):
    clean = peak(T, 2.2, 0.2, 0.9, 0.4) + bell(T, 0.55, 2.4, 0.3)
    return np.random.default_rng(0).normal(clean, 0.05, (count, 64))


def least_costs(model, t, y, starts):
    starts = np.broadcast_to(starts, (len(y), np.shape(starts)[-1]))
    best = [scipy.optimize.curve_fit(model, t, *pair)[0] for pair in zip(y, starts, strict=True)]
    return 0.5 * np.sum((model(t, *np.transpose(best)[..., None]) - y) ** 2, axis=-1)


@pytest.fixture
def solves(monkeypatch):
    """The number of rows in each solve."""
    sizes, solve = [], Solver.solve

    def counted(*arguments, **how):
        answers = solve(*arguments, **how)
        sizes.append(answers.status.shape[0])
        return answers

    monkeypatch.setattr(Solver, "solve", counted)
    return sizes


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": {"height": (0, None)}}, {"sigma": np.linspace(1, 1.01, 256).reshape(4, 64)}],
    ids=["plain", "bounds", "sigma"],
)
def test_one_start_that_agrees_ends_the_search(options, solves):
    fit = xo.curve_fit(peak, T, y := imperfect(4), **options)
    assert solves == [4, 4] and fit.success.all()
    assert np.all(fit.cost < (1 + 1e-6) * least_costs(peak, T, y, [2, 0, 1, 0]))


def test_the_larger_of_two_peaks_is_taken_though_the_usual_start_finds_the_other():
    y = peak(T, 1.5, 1.2, 0.5, 0) + bell(T, 2, -2.5, 0.5)
    assert xo.curve_fit(peak, T, y, np.ones(4)).params["centre"] == pytest.approx(1.2, abs=0.05)
    assert xo.curve_fit(peak, T, y).params["centre"] == pytest.approx(-2.5, abs=0.05)


@pytest.mark.parametrize(
    ("model", "linear", "parts", "varies"),
    [
        (peak, [0, 3], [], [True, False, False]),
        (unlike_lines, [0, 3], [(0, (1, 2)), (3, (4, 5))], [True, True, False]),
        (lambda t, a, m, b, n, w: bell(t, a, m, w) + bell(t, b, n, w), [0, 2], [], [1, 1, 0]),
        (lambda t, low, top, k: low + (top - low) * np.exp(-k * t), [0, 1], [], [1, 1, 0]),
        (lambda t, k, c: np.exp(-k * t) + c, [1], [], [False, True]),
    ],
)
def test_a_model_is_taken_apart(model, linear, parts, varies):
    problem, _ = described(xo.curve_fit, model, T, np.zeros((2, 64)))
    solver = Solver(problem, problem.backend())
    with np.errstate(all="ignore"):
        inputs = SearchInputs(solver, [False] * solver.batch.n)
        structure = Proposer(inputs, np.arange(1), None, None, None).structure
    assert (structure.linear, structure.parts, structure.varies) == (linear, parts, varies)


@pytest.mark.slow
def test_each_of_two_unlike_lines_gets_its_own_shape():
    rng, t = np.random.default_rng(5), np.linspace(50, 60, 100)
    truths = rng.uniform([2, 52, 0.2, 2, 56, 0.2], [5, 54, 0.6, 5, 58, 0.6], (40, 6))
    y = rng.normal(unlike_lines(t, *truths.T[..., None]), 0.03)
    assert np.all(
        xo.curve_fit(unlike_lines, t, y).cost < 1.01 * least_costs(unlike_lines, t, y, truths)
    )


@pytest.mark.slow
def test_a_narrow_line_on_a_large_decay_is_seldom_missed():
    def model(t, first, rate, *line):
        return first * np.exp(-rate * t) + bell(t, *line)

    rng, t = np.random.default_rng(1), np.linspace(0, 10, 100)
    truths = rng.uniform([80, 0.3, 2, 4, 0.1], [120, 0.6, 3, 8, 0.15], (150, 5))
    y = rng.normal(model(t, *truths.T[..., None]), 0.3)
    fit = xo.curve_fit(lambda t, a, k, h, m, w: model(t, a, k, h, m, w), t, y)
    assert np.sum(fit.cost > 1.01 * least_costs(model, t, y, truths)) <= 1


@pytest.mark.slow
def test_a_part_is_swapped_on_every_library(lib):
    def model(t, a, m, w, b, n, v):
        return a * lib.xp.exp(-0.5 * ((t - m) / w) ** 2) + b / (1 + ((t - n) / v) ** 2)

    t, wrong = np.linspace(50, 60, 60), lib.array([[3, 53, 0.4, 0.1, 51, 0.5]] * 2)
    y = lib.array([unlike_lines(t, 3, 53, 0.4, 2, 57, 0.5)] * 2)
    problem, _ = described(xo.curve_fit, model, lib.array(t), y)
    solver = Solver(problem, xp := problem.backend())
    with np.errstate(all="ignore"):
        inputs, index = SearchInputs(solver, [False] * 6), xp.arange(0, 2)
        proposer = Proposer(inputs, index[:1], inputs.sizes, lambda _: wrong, None)
        start = to_host(proposer.swaps(index))[1, 1]
        first = to_host(proposer.starts(index, 0))[0, 0]
    assert_allclose(np.abs(start), [3, 53, 0.4, 2, 57, 0.5], atol=0.5)
    assert np.isfinite(first).all()


def test_a_later_call_evaluates_no_candidates_unless_the_model_has_changed(monkeypatch):
    def model(t, height, centre, width, floor):
        return peak(t, height, centre + shift, width, floor)

    rows, values, y, shift = [], SearchInputs.values, imperfect(2), 0.0
    monkeypatch.setattr(kept, "_kept", {})
    monkeypatch.setattr(SearchInputs, "values", lambda *a: rows.append(1) or values(*a))
    first, count = xo.curve_fit(model, T, y), len(rows)
    assert_array_equal(xo.curve_fit(model, T, y).x, first.x)
    assert len(rows) == count > 0
    shift = 3.0
    assert_allclose(xo.curve_fit(model, T, y).x[:, 1], first.x[:, 1] - 3, atol=1e-4)
    assert len(rows) >= 2 * count


def test_what_is_kept_has_a_limit(monkeypatch):
    monkeypatch.setattr(kept, "_kept", {})
    for key in "abca":
        kept.kept(key, object, kept._MOST_VALUES // 3)
    assert list(kept._kept) == ["c", "a"]


def test_curves_with_equal_abscissae_of_their_own_share_their_candidates(monkeypatch):
    y = imperfect(3)
    monkeypatch.setattr(Proposer, "_separate_draws", None)
    fit = xo.curve_fit(peak, T + 0 * y, y, batch_t=True)
    assert_allclose(fit.cost, least_costs(peak, T, y, [2, 0, 1, 0]), rtol=1e-6)


def test_a_wave_at_uneven_times_is_in_the_periodogram():
    rng, xp = np.random.default_rng(0), described(xo.curve_fit, peak, T, T)[0].backend()
    t, turns = rng.uniform(0, 300, (20, 50)), rng.uniform(0.01, 0.075, (20, 1))
    seen = residuals.strongest_wave(xp, np.sin(2 * np.pi * turns * t + 1), t)
    assert_allclose(seen, turns[:, 0], atol=0.2 / 300)


def test_the_quick_judgement_of_one_fit_agrees_with_the_whole():
    rng = np.random.default_rng(0)
    heights, bumps = rng.choice([0.15, 0.3, 2], (60, 1)), rng.uniform(0, 0.3, (60, 1))
    y = rng.normal(peak(T, heights, 0, 0.9, 0) + bell(T, bumps, 2.4, 0.3), 0.05)
    fit, term = xo.curve_fit(peak, T, y, [1, 0, 1, 0]), described(xo.curve_fit, peak, T, y)[0].term
    quick = [hints.is_plainly_good(fit.at[i], fit.fun[i], T) for i in range(60)]
    whole = [are_good(term, fit.at[i : i + 1], T, y[i : i + 1]) for i in range(60)]
    assert 5 < sum(quick) <= sum(whole) < 55 and np.all(np.array(whole)[quick])
    assert whole == [are_good(term, fit.at[i], T, y[i]) for i in range(60)]


@pytest.mark.slow
def test_fits_to_nothing_end_soon_and_their_successes_are_minima(solves):
    y = np.random.default_rng(0).normal(0.4, 0.05, (200, 64))
    fit = xo.curve_fit(peak, T, y, [2, 0, 1, 0.5], jit=True)
    assert fit.nit.mean() < 27 and fit.success.mean() > 0.7
    (good,) = np.nonzero(fit.status == xo.Status.CONVERGED)
    gains = [
        fit.cost[i] - scipy.optimize.least_squares(lambda p: peak(T, *p) - y[i], fit.x[i]).cost
        for i in good
    ]
    assert np.sum(2 * np.array(gains) > 1e-3 * fit.reduced_chi2[good]) <= 1
    solves.clear()
    xo.curve_fit(peak, T, y, jit=True)
    assert sum(solves[1:]) < 40


def test_a_slow_start_is_finished_unless_it_is_far_above_the_best(monkeypatch, solves):
    def valley(p, wall):
        ridge = (p[:, 0] - 1) * (p[:, 0] + 3)
        return np.stack([wall[:, 0] * (p[:, 1] - p[:, 0] ** 2), ridge, 1 + 0.4 * (p[:, 0] + 3)], -1)

    monkeypatch.setattr("xpoptim._steps.starts._HEAT", -6)  # two steps
    call = {"batch_args": (np.array([[1.0], [10.0]]),)}
    fit = xo.least_squares(valley, [1, 1], starts=[[50, 0], [-3.3, 10.8], [1.1, 1.2]], **call)
    alone = xo.least_squares(valley, [-3.3, 10.8], **call)
    assert fit.success.all() and np.all(alone.nit > 2) and np.all(alone.x[:, 0] < -2)
    assert_array_equal(fit.x, alone.x)
    assert solves[:3] == [2, 6, 4]
