"""The compiled solve: the same answers as on arrays, and the same bits however it is run."""

import _thread
import threading
from pathlib import Path

import dask.array as da
import nist
import numpy as np
import pytest
from libraries import bowl, bowl_value, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._compile.targets import cpu
from xpoptim._solve.kernels import launcher

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 25)
NIST = sorted((Path(__file__).parents[2] / "shared" / "nist").glob("*.dat"))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_jacobian(t, height, rate, floor):
    shape = np.exp(-rate * t)
    return np.stack([shape, -height * t * shape, np.ones_like(shape)], axis=-1)


Y = decay(T, *RNG.uniform([200, 0.5, 20], [400, 1.5, 90], (5, 9, 3)).T[..., None]).swapaxes(0, 1)
Y = Y + 4 * RNG.normal(size=Y.shape)
HOLES = np.where(RNG.random(Y.shape) < 0.2, np.nan, Y)
HOLES[0, 0] = Y[0, 0]
P0 = [250, 1, 50]
FITS = {
    "plain": {},
    "float32": {"y": Y.astype(np.float32), "t": T.astype(np.float32)},
    "strided integers": {"y": np.repeat(Y.round().astype(np.uint16), 2, axis=-1)[..., ::2]},
    "bounds": {"bounds": ([0, 0.8, 55], [np.inf, 1.2, 55])},
    "sigma": {"sigma": RNG.uniform(1, 5, (9, 25)), "absolute_sigma": True},
    "propagated": {"y": HOLES},
    "omitted": {"y": HOLES, "nan_policy": "omit"},
    "huber": {"loss": "huber", "f_scale": 5},
    "cauchy": {"loss": "cauchy", "f_scale": 9, "keep_jac": True},
    "batch_t": {"t": T + RNG.uniform(0, 0.1, (5, 1, 1)), "batch_t": True},
    "batch_args": {
        "model": lambda t, a, b, c: decay(t, a, b, c[:, None]),
        "p0": P0[:2],
        "batch_args": (Y[..., -1],),
    },
    "given jac": {"jac": decay_jacobian},
    "covariance": {"y": Y[0, 0], "sigma": 0.6 ** np.abs(np.subtract.outer(range(25), range(25)))},
    "redundant": {"model": lambda t, a, b, c: decay(t, a + c, b, 50)},
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.sweep(every=3)
def test_a_fit_agrees_with_the_array_path(name):
    call = {"model": decay, "t": T, "y": Y, "p0": P0} | FITS[name]
    ours, theirs = xo.curve_fit(**call, jit=True), xo.curve_fit(**call, jit=False)
    assert ours.compiled and not theirs.compiled and ours.keys() == theirs.keys()
    assert_array_equal(ours.success, theirs.success)
    assert_array_equal(ours.status[~ours.success], theirs.status[~ours.success])
    assert np.any(ours.success)
    tolerance = {"float32": 3e-3, "redundant": 2e-4}.get(name, 2e-5)
    for field in {"x", "fun", "jac", "cost", "stderr"} & set(ours.keys()) - (
        {"x"} if name == "redundant" else set()
    ):
        assert ours[field].dtype == theirs[field].dtype
        floor = tolerance * (100 if field in ("fun", "jac") else 0)
        assert_allclose(
            ours[field][ours.success], theirs[field][ours.success], tolerance, floor, err_msg=field
        )


@pytest.mark.parametrize("method", sorted(set(xo.METHODS) - {"newton"}))
@pytest.mark.sweep(every=10)
def test_every_method_whose_round_is_arithmetic(method):
    centres = RNG.normal(size=(9, 2))
    centres[4] = np.nan
    result = xo.minimize(bowl_value, [2.0, -1], batch_args=(centres,), method=method, jit=True)
    assert result.status[4] == xo.Status.NONFINITE and result.success.sum() == 8
    assert_allclose(np.delete(result.x - centres, 4, axis=0), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (32, {}),
        (14, {"bounds": xo.Bounds(-0.5, 9)}),
        (20, {"method": "lbfgs", "gtol": 1e-7}),
        (3, {"bounds": xo.Bounds(-0.5, 9), "x_scale": 2.0}),
        (3, {"method": xo.methods.BFGS(hess_inv0=np.diag([1.0, 1, 0]), keep_hess_inv=True)}),
        (3, {"method": xo.methods.CG(preconditioner=[1, 2, 3])}),
    ],
)
@pytest.mark.sweep(every=4)
def test_minimize_agrees_with_the_array_path(n, options):
    call = {"batch_args": (RNG.normal(size=(7, n)),), "jac": True, **options}
    ours, theirs = (xo.minimize(bowl, np.ones(n), jit=jit, **call) for jit in (True, False))
    assert ours.success.all() and theirs.success.all() and ours.keys() == theirs.keys()
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert abs(ours.nfev.sum() / theirs.nfev.sum() - 1) < 0.15


def test_a_wrong_gradient_is_used_and_is_no_success():
    wrong = lambda x: (rosenbrock(x)[0], rosenbrock(x)[1] + 0.1)  # noqa: E731
    assert not xo.minimize(wrong, RNG.normal(size=(9, 2)), jac=True, jit=True).success.any()


def test_limits_and_other_statuses():
    x0, fun = RNG.uniform(-2, 0, (9, 2)), lambda x: rosenbrock(x)[0]
    short = xo.minimize(fun, x0, maxiter=5, jac="autodiff")
    assert short.compiled and (short.status == xo.Status.MAXITER).all() and (short.nit == 5).all()
    for maxfev in (1, 7):
        poor = xo.minimize(fun, x0, maxfev=maxfev, jit=True)
        assert (poor.status == xo.Status.MAXFEV).all() and (poor.nfev == maxfev).all()
    assert (xo.minimize(lambda x: x[:, 0], x0, jit=True).status == xo.Status.UNBOUNDED).all()
    with pytest.raises(ValueError, match="jit=False"):
        xo.minimize(fun, x0, jac="autodiff", jit=False)


@pytest.mark.parametrize("kind", ["fit", "minimize"])
def test_the_bits_do_not_depend_on_threads_tile_or_order(kind):
    y = np.r_[Y.reshape(-1, 25), RNG.normal(size=(30, 25))]  # noise makes stragglers
    starts, order = RNG.uniform(-9, 9, (75, 2)), RNG.permutation(75)

    def solve(rows, **options):
        if kind == "fit":
            return xo.curve_fit(decay, T, y[rows], P0, jit=True, **options)
        return xo.minimize(lambda x: rosenbrock(x)[0], starts[rows], jit=True, **options)

    first = solve(np.arange(75), threads=1)
    assert first.nit.max() > 2 * first.nit.min()
    for options in ({"threads": 3}, {"tile": 1}, {"tile": 7, "threads": 2}):
        other = solve(order, **options)
        for name in first.keys()[:-1]:
            assert_array_equal(other[name], first[name][order], name)


def test_an_infinite_derivative_goes_to_differences():
    starts = np.array([[0.0], [1.0]])
    result = xo.minimize(lambda x: (np.sqrt(x[:, 0]) - 2) ** 2, starts, bounds=[(0, 9)], jit=True)
    assert result.success.all()
    assert_allclose(result.x, 4, rtol=1e-6)


@pytest.mark.skipif(not NIST, reason="NIST's files are not here")
@pytest.mark.parametrize("path", NIST, ids=lambda path: path.stem)
@pytest.mark.sweep(every=8)
def test_nist_to_six_digits(path):
    fit = nist.load(path)
    result = xo.least_squares(fit.residual, fit.starts, jit=True)
    assert result.success.all()
    assert min(nist.digits(x, fit.certified) for x in result.x) >= 6
    if fit.name != "Lanczos1":  # whose residuals are rounding errors
        assert min(nist.digits(errors, fit.stderr) for errors in result.stderr) >= 3


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_leaves_the_work_so_far(threads, monkeypatch):
    launch, launches = launcher.Launcher.launch, []

    def counted(*arguments, **options):
        launch(*arguments, **options)
        launches.append(None)
        if len(launches) == 5:
            _thread.interrupt_main()

    monkeypatch.setattr(launcher.Launcher, "launch", counted)
    before, y = threading.active_count(), np.broadcast_to(Y[0, 0], (200_000, 25))
    with pytest.raises(KeyboardInterrupt) as caught:
        xo.curve_fit(decay, T, y, P0, jit=True, tile=64, threads=threads)
    result = caught.value.partial_result
    assert threading.active_count() == before and result.compiled
    assert 0 < result.success.sum() < len(y)
    assert_array_equal(result.x[result.success][-1], result.x[0])
    assert result.status[-1] == xo.Status.UNFINISHED and np.isnan(result.cost[-1])
    assert_array_equal(result.x[-1], P0)


def test_progress_counts_every_problem(capsys):
    xo.curve_fit(decay, T, Y, P0, jit=True, progress=True)
    assert "45/45" in capsys.readouterr().err


def test_dask_decides_once_from_the_whole_batch():
    large = da.broadcast_to(da.from_array(Y[0, 0]), (30_000, 25), chunks=(100, 25))
    lazy = xo.dask.curve_fit(decay, T, large, P0)
    assert lazy.compiled is True and lazy.why_not_compiled is None
    assert "unique" in xo.dask.curve_fit(lambda t, a: np.unique(a * t), T, large).why_not_compiled
    assert_array_equal(lazy.x[0].compute(), xo.curve_fit(decay, T, Y[0], P0, jit=True).x[0])
    with pytest.raises(xo.CompileError, match="unique"):
        xo.dask.curve_fit(lambda t, a: np.unique(a * t), T, large, jit=True)


def test_the_default_number_of_threads(monkeypatch):
    inside = da.ones(1).map_blocks(lambda a: a * cpu.default_threads()).compute()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert inside == cpu.default_threads() == 1


def test_a_corner_on_a_bound_is_no_minimum():
    def tilted(x):
        return x[0] + np.where(x[0] > 0, x[0] * np.log(np.where(x[0] > 0, x[0], 1)), 0)

    result = xo.minimize(tilted, [0.0], bounds=[(0, 1)], jit=True)
    assert result.success and np.isclose(result.x[0], np.exp(-2))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_float16_is_read_in_place(dtype):
    halves = np.arange(2**16, dtype="u2").view("f2")
    options = {"batch_args": (halves,), "maxiter": 0, "jit": True}
    with np.errstate(invalid="ignore"):
        result = xo.minimize(lambda x, h: x[..., 0] * h, np.ones(1, dtype), **options)
        np.testing.assert_array_equal(result.fun, halves.astype(dtype))
