"""Large fits whose Jacobians stay sparse."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from array_api_compat import array_namespace
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import choose_backend, to_host
from xpoptim._arrays.pattern import Pattern
from xpoptim._arrays.sparse import SparseAlgebra
from xpoptim._compile.fusing.sparse import sparse_algebra
from xpoptim._problem import sparsity

N = 520  # above the size at which errors are given
EYE = sp.eye_array(N)
Y = np.sin(np.arange(N) / 9) + np.random.default_rng(0).normal(0, 0.1, N)


def band(m, n, *offsets):
    return sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(m, n))


def smoothing(n=N, xp=np):
    """Return residuals that see a smooth curve through sinh, their pattern and their Jacobian."""

    def residuals(x, y):
        return xp.concat([xp.sinh(x) - y, 3 * (x[..., 1:] - x[..., :-1])], axis=-1)

    def jacobian(x, y):
        return sp.vstack([sp.diags_array(np.cosh(x)), 3 * (band(n - 1, n, 1) - band(n - 1, n, 0))])

    return residuals, sp.vstack([sp.eye_array(n), band(n - 1, n, 0, 1)]), jacobian


def minimum(y=Y):
    """Find that problem's minimum by Gauss and Newton's method, with a direct solver."""
    (residuals, _, jacobian), x = smoothing(len(y)), np.zeros(len(y))
    for _ in range(30):
        J = jacobian(x, y)
        x = x - sp.linalg.spsolve((J.T @ J).tocsc(), J.T @ residuals(x, y))
    return x


def network(side=17):
    """Distances between the stations of a grid, which may move and turn as a whole."""
    rng, index = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    ends = (index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])
    a, b = (np.concatenate([pair[i].ravel() for pair in ends]) for i in (0, 1))
    truth = np.mgrid[:side, :side].reshape(2, -1).T.ravel() * 1.0

    def distances(x):
        places = x.reshape(-1, 2)
        return np.sqrt(np.sum((places[a] - places[b]) ** 2, axis=1))

    data, pattern = rng.normal(distances(truth), 0.01), np.zeros((len(a), truth.size), bool)
    np.put_along_axis(pattern, np.c_[2 * a, 2 * a + 1, 2 * b, 2 * b + 1], True, 1)
    return (lambda x: distances(x) - data), rng.normal(truth, 0.05), sp.csr_array(pattern)


def removable(fit):
    """Return the share of the cost that a step from a dense solver would still remove."""
    J = fit.jac.toarray()
    return np.sum((J @ np.linalg.lstsq(J, fit.fun, rcond=1e-7)[0]) ** 2) / np.sum(fit.fun**2)


@np.errstate(all="ignore")
@pytest.mark.parametrize("kind", [SparseAlgebra, sparse_algebra])
def test_products_and_preconditioners(kind):
    rng = np.random.default_rng(0)
    marks = np.repeat(rng.random((60, 12)) < 0.15, [3, 1, 2] * 4, axis=1)
    marks[7], marks[:, 9] = False, False
    J, pattern = marks * rng.normal(size=(2, *marks.shape)), Pattern.of(marks)
    algebra, entries, v = kind(choose_backend({}), pattern), J[:, marks], rng.normal(size=(2, 24))
    normal, free = J.mT @ J, np.ones((2, 24)) * (np.arange(24) != 1)
    assert_allclose(algebra.normal_times(entries, v), (normal @ v[..., None])[..., 0])
    assert_allclose(algebra.lengths(entries), np.linalg.norm(J, axis=1))
    assert_array_equal(algebra.dense(entries, 5, 50), J[:, 5:50].mT)
    kept = pattern.blocks[:, None] == pattern.blocks if kind is SparseAlgebra else 1
    assert (pattern.blocks[:6] == [0, 0, 0, 3, 4, 4]).all()
    matrix = normal * kept * free[:, None] * free[..., None] + 0.1 * np.eye(24)
    solve = list(algebra.preconditioners())[-1][0](entries, free, np.full((2, 24), 0.1))
    assert_allclose(solve(v), np.linalg.solve(matrix, v[..., None])[..., 0], 1e-6)


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("how", [{}, {"jit": False}, {"jac": "3-point"}, {"jac": "cs"}])
def test_the_minimum_in_little_memory(how):
    residuals, pattern, jacobian = smoothing()
    call = {"residual": residuals, "x0": np.zeros(N), "args": (Y,), "jac_sparsity": pattern} | how
    xo.least_squares(**call)
    tracemalloc.start()
    fit, peak = xo.least_squares(**call), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success and fit.compiled == (not how) and fit.nfev < 80
    assert peak < 4 * np.prod(pattern.shape)  # half of one dense Jacobian
    assert_allclose(fit.x, minimum(), atol=1e-5)
    assert abs(fit.jac - jacobian(fit.x, Y)).max() < (1e-8 if how else 1e-14)
    assert fit.cov is None and fit.stderr is None and fit.dof == N - 1
    assert pickle.loads(pickle.dumps(fit)).jac.nnz == pattern.nnz and "jac" in repr(fit)


@pytest.mark.slow
def test_a_batch_on_every_library(lib, monkeypatch):
    monkeypatch.setattr(sparsity, "_MOST_DENSE", 16)
    y = np.stack([Y[:18], np.nan * Y[:18], -Y[:18]])
    residuals, pattern, _ = smoothing(18, lib.xp)
    start = lib.array(np.zeros(18))
    fit = xo.least_squares(
        residuals, start, batch_args=(lib.array(y),), jac_sparsity=pattern, jit=False
    )
    assert_array_equal(to_host(fit.success), [True, False, True])
    assert_allclose(to_host(fit.x)[::2], np.outer([1, -1], minimum(y[0])), atol=2e-3)


@pytest.mark.slow
def test_a_scene_that_may_move_as_a_whole():
    residuals, start, pattern = network()
    fit = xo.least_squares(residuals, start, jac_sparsity=pattern, jit=False)
    assert fit.success and removable(fit) < 1e-8 and abs(fit.x - start).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("jit", [None, False])
def test_offsets_and_units_do_not_matter(jit):
    residuals, start, pattern = network()
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, len(start))
    least = xo.least_squares(residuals, start, jac_sparsity=pattern, jit=False).cost
    fit = xo.least_squares(
        lambda x: residuals(x / units - 5e5), (start + 5e5) * units, jac_sparsity=pattern, jit=jit
    )
    assert fit.success and abs(fit.cost / least - 1) < 1e-6


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("order", [np.arange(N), np.random.default_rng(0).permutation(N)])
def test_a_stiff_chain_in_any_order(order):
    t = np.arange(1, N + 1) / (N + 1)

    def residuals(x):
        padded = np.r_[0, x[order], 0]
        return (padded[1:-1] + t + 1) ** 3 / 2 / (N + 1) ** 2 - np.diff(padded, 2)

    pattern = band(N, N, -1, 0, 1).tocsc()[:, np.argsort(order)]
    fit = xo.least_squares(residuals, np.zeros(N), jac_sparsity=pattern, jit=False)
    assert fit.success and fit.nit < 15
    assert_allclose(fit.x[order], t * (t - 1) / (2 - t), atol=1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_bounds_and_fixed_values_and_a_robust_loss(loss):
    (residuals, pattern, jacobian), y = smoothing(), Y + 9 * (np.arange(N) % 50 == 0)
    how = {"bounds": (-0.5, 0.6), "fixed": {"p7": 0.1}, "loss": loss, "jit": False}
    fit = xo.least_squares(residuals, np.zeros(N), (y,), jac_sparsity=pattern, **how)
    r = residuals(fit.x, y)
    slopes = np.delete(jacobian(fit.x, y).T @ (r if loss == "linear" else r / np.hypot(1, r)), 7)
    sides = np.delete(fit.active_mask, 7)
    assert fit.success and fit.x[7] == 0.1 and fit.dof == N and np.count_nonzero(sides) > 100
    assert abs(slopes[sides == 0]).max() < 1e-3 and (slopes * sides <= 0).all()


@pytest.mark.on_arrays
@pytest.mark.parametrize("loss", ["linear", pytest.param("huber", marks=pytest.mark.slow)])
def test_errors_of_a_few_hundred_variables_are_the_dense_ones(loss, monkeypatch):
    monkeypatch.setattr(sparsity, "_MOST_DENSE", 30)
    residuals, pattern, _ = smoothing(40)
    how = {"args": (Y[:40],), "loss": loss, "f_scale": 0.1, "jit": False, "fixed": {"p3": 0.3}}
    fit, dense = (
        xo.least_squares(residuals, np.zeros(40), jac_sparsity=p, **how) for p in (pattern, None)
    )
    assert_allclose(fit.jac.toarray(), dense.jac, atol=1e-4)
    assert (abs(fit.x - dense.x) <= 5e-3 * dense.stderr).all()
    for name in ("cov", "dof", "aic"):
        assert_allclose(fit[name], dense[name], 3e-3, 1e-8, err_msg=name)


@pytest.mark.parametrize("joint", [False, True])
def test_a_sparse_jac_whose_entries_come_and_go(joint):
    def residuals(x):
        return np.r_[x - Y, np.maximum(x[1:] + x[:-1] - 1, 0)]

    def jacobian(x):
        matrix = sp.vstack([EYE, band(N - 1, N, 0, 1) * (x[1:] + x[:-1] > 1)[:, None]]).tocsr()
        matrix.eliminate_zeros()
        return matrix

    call = ((lambda x: (residuals(x), jacobian(x))), True) if joint else (residuals, jacobian)
    fit = xo.least_squares(call[0], np.zeros(N), jac=call[1])
    assert fit.success and abs(fit.jac - jacobian(fit.x)).max() == 0 and removable(fit) < 1e-9


def test_a_wrong_jac_is_no_success():
    fit = xo.least_squares(
        lambda x: np.r_[x - Y, 1e-3 * x], Y, jac=lambda x: sp.vstack([EYE, 0 * EYE])
    )
    assert fit.status == xo.Status.STALLED


def test_exact_derivatives_show_a_missing_entry():
    residuals, pattern, _ = smoothing()
    pattern = pattern.toarray()
    pattern[N + 17, 18] = 0
    warned = pytest.warns(RuntimeWarning, match=f"on which residual {N + 17} depends")
    with warned, pytest.raises(xo.CompileError):  # as no kernel takes so large a dense Jacobian
        xo.least_squares(residuals, np.zeros(N), (Y,), jac_sparsity=pattern, jit=True)


@pytest.mark.on_arrays
def test_values_show_a_missing_entry(monkeypatch):
    monkeypatch.setattr(sparsity, "_MOST_DENSE", 30)
    residuals, pattern, _ = smoothing(40)
    pattern = pattern.toarray()
    pattern[57, 18] = 0
    with pytest.warns(RuntimeWarning, match="on which residual 57 depends"):
        fit = xo.least_squares(residuals, np.zeros(40), (Y[:40],), jac_sparsity=pattern)
    assert_allclose(fit.x, minimum(Y[:40]), atol=1e-6)


def test_a_dense_jacobian_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="jac_sparsity"):
        xo.least_squares(lambda x: np.r_[x, x], np.ones(300_000))


IS_ODD = np.arange(N) == 5  # the one variable of each of these that is awkward


@pytest.mark.parametrize(
    ("odd", "start", "answer"),
    [
        (lambda x: x * x + 1, 1.0, 0.0),  # a minimum at which its column vanishes
        (lambda x: x * x - 4, 0.0, 2.0),  # a start at a maximum
        (lambda x: 1e-7 * (np.exp(x) - 50), 1.0, np.log(50)),  # hidden by the others' scatter
        (lambda x: 0 * x + 1, 1.0, 1.0),  # unused
        (lambda x: np.exp(-abs(x)) + 1, 1.0, None),  # it runs onto a plateau
    ],
)
def test_one_awkward_variable_among_many(odd, start, answer):
    def residuals(x):
        return np.r_[np.where(IS_ODD, odd(x * IS_ODD), x - Y), (x + Y) * ~IS_ODD]

    fit = xo.least_squares(
        residuals, np.full(N, start), jac_sparsity=sp.vstack([EYE, EYE]), jit=False
    )
    assert fit.success == (answer is not None)
    assert answer is None or abs(abs(fit.x[5]) - answer) < 1e-4


def test_products_that_start_from_zero_leave_their_saddle():
    pairs, y = sp.kron(EYE, np.ones((1, 2))), -1 - Y**2
    fit = xo.least_squares(
        lambda x: x[::2] * x[1::2] - y, np.zeros(2 * N), jac_sparsity=pairs, jit=False
    )
    assert fit.success and fit.cost < 1e-15


@pytest.mark.slow
def test_a_few_long_rows_take_no_group_each_and_loops_have_derivatives():
    def residuals(x):
        pairs = x.reshape(-1, 2)
        return np.concatenate(
            [np.diff(x) - Y[1:], np.max(pairs, axis=1) / 99, [np.sum(x**2) / 1e4]]
        )

    pattern = sp.vstack(
        [band(N - 1, N, 0, 1), sp.kron(sp.eye_array(N // 2), [[1, 1]]), np.ones((1, N))]
    )
    fit = xo.least_squares(residuals, np.cumsum(Y), jac_sparsity=pattern, jit=True)
    assert fit.success and removable(fit) < 1e-8
    assert_allclose(fit.jac.toarray()[-1], 2e-4 * fit.x)


def test_complex_residuals_and_ties():
    def residuals(v):
        return v["size"] * np.exp(1j * v["phase"]) + v["shift"] - data

    data, start = 2 * np.exp(1j * Y) + 0.2, {"phase": Y + 0.1, "size": 1.5, "shift": 0.0}
    pattern, tie = sp.hstack([EYE, np.ones((N, 2))]), {"shift": lambda size: size / 10}
    fit = xo.least_squares(residuals, start, jac_sparsity=pattern, fixed=tie, jit=False)
    assert fit.success and fit.nfev < 200
    assert_allclose(fit.x, np.r_[Y, 2, 0.2], atol=1e-8)
    assert_allclose(fit.jac.diagonal(), 2j * np.exp(1j * Y), atol=1e-6)


@pytest.mark.slow
def test_observers_starts_and_dask():
    (residuals, pattern, jacobian), y, seen = smoothing(), np.stack([Y, -Y]), []
    how = {"jac_sparsity": pattern, "jit": False}
    watched = {"history": True, "callback": seen.append, "starts": 1, "keep_jac": True}
    fit = xo.least_squares(residuals, np.zeros(N), batch_args=(y,), **how, **watched)
    assert fit.success.all() and seen and fit.history.fun[0, 0] > fit.cost[0]
    assert_allclose(fit.jac.toarray()[1], jacobian(fit.x[1], -Y).toarray(), atol=1e-6)
    lazy = xo.dask.least_squares(residuals, np.zeros(N), batch_args=(da.from_array(y, 1),), **how)
    assert lazy.cov is None
    assert_allclose(lazy.x.compute(), fit.x, atol=1e-4)
    with pytest.raises(ValueError, match="intervals start from the covariance"):
        xo.least_squares(residuals, np.zeros(N), (Y,), intervals=0.9, **how)
    assert xo.least_squares(residuals, np.zeros(N), (Y,), maxfev=10, **how).nfev <= 10


@pytest.mark.parametrize("jit", [False, True])
def test_on_a_gpu(cupy, jit):
    residuals, pattern, jacobian = smoothing(N, np if jit else array_namespace(cupy.zeros(1)))
    y = cupy.asarray(Y)
    fit = xo.least_squares(
        residuals, cupy.zeros(N), batch_args=(y,), batch_shape=(), jac_sparsity=pattern, jit=jit
    )
    assert_allclose(x := to_host(fit.x), minimum(Y), atol=1e-5)
    assert abs(fit.jac.get() - jacobian(x, None)).max() < 1e-7
