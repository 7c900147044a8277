"""`lsq_linear`, against SciPy's two active-set solvers."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import to_host

POSITIVE = (0, np.inf)
ROUTES = [False, pytest.param(True, marks=pytest.mark.slow)]


def random_problems(count=9, m=12, n=5, lead=()):
    rng = np.random.default_rng(0)
    return rng.normal(size=(*lead, m, n)), rng.normal(size=(count, m))


def decays(bins, count=40, echoes=32):
    rng = np.random.default_rng(bins)
    A = np.exp(-np.outer(np.linspace(10, 320, echoes), 1 / np.geomspace(10, 2000, bins)))
    amounts = rng.exponential(1, (count, bins)) * (rng.random((count, bins)) < 3 / bins)
    return A, amounts @ A.T + rng.normal(0, 0.01, (count, echoes))


def assert_as_low_as_nnls(A, b, fit):
    least = np.array([scipy.optimize.nnls(A, row, maxiter=10_000)[1] for row in b])
    assert fit.success.all() and (fit.x >= 0).all()
    lengths = np.linalg.norm(fit.x @ A.T - b, axis=1)
    assert (lengths <= least * (1 + 1e-7) + 1e-12 * np.linalg.norm(b, axis=1)).all()


def test_compiled_answers_are_those_of_bvls_whatever_the_neighbours():
    A, b = random_problems()
    b[3, 2] = np.nan
    fit = xo.lsq_linear(A, b, bounds=(-0.1, 0.3))
    assert fit.compiled and fit.cov is None
    assert fit.status[3] == xo.Status.NONFINITE and np.isnan(fit.x[3]).all()
    for i in (0, 1, 2, 4, 8):
        theirs = scipy.optimize.lsq_linear(A, b[i], (-0.1, 0.3), "bvls")
        for name in ("x", "fun", "cost", "active_mask"):
            assert_allclose(fit[name][i], theirs[name], atol=1e-12, err_msg=name)
        assert_allclose(fit.grad[i], A.T @ theirs.fun, atol=1e-12)
        assert fit.optimality[i] < 1e-12
    again = xo.lsq_linear(A, b[::-1][:4], bounds=(-0.1, 0.3), tile=3, threads=2)
    assert_array_equal(again.x, fit.x[::-1][:4])


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("lead", [(), (9,)])
def test_every_library(lib, lead):
    A, b = random_problems(lead=lead)
    upper = np.linspace(0.1, 0.5, 9)[:, None] * np.ones(5)
    fit = xo.lsq_linear(
        lib.array(A), lib.array(b), (0, lib.array(upper)), covariance=True, jit=False
    )
    pairs = zip(np.broadcast_to(A, (9, 12, 5)), b, upper, strict=True)
    best = [scipy.optimize.lsq_linear(a, row, (0, high), "bvls").x for a, row, high in pairs]
    assert fit.x.dtype == fit.cov.dtype == lib.array(b).dtype
    assert_allclose(to_host(fit.x), best, atol=1e-5)


@pytest.mark.parametrize("jit", ROUTES)
def test_more_decays_than_echoes(jit):
    A, b = decays(40)
    b[:5] = np.random.default_rng(0).uniform(size=(5, 40)) @ A.T  # these need many slots
    fit = xo.lsq_linear(A, b, POSITIVE, jit=jit)
    assert_as_low_as_nnls(A, b, fit)
    assert (fit.x[:5] > 0).sum(axis=1).min() > 8


@pytest.mark.parametrize("jit", ROUTES)
@pytest.mark.parametrize("gap", [0, 1e-14, 1e-9])
def test_dependent_columns_of_any_size(gap, jit):
    A, b = random_problems(30, n=4)
    A = np.c_[A, A[:, 0] + A[:, 1] + gap * b[0], A[:, 2], -A[:, 3], 0 * A[:, 0]]
    units = 10.0 ** np.array([0, 8, -8, 3, 0, 5, -3, 0])
    fit = xo.lsq_linear(A * units, b[1:], POSITIVE, jit=jit)
    fit.x *= units
    assert_as_low_as_nnls(A, b[1:], fit)


@pytest.mark.slow
def test_a_basis_that_rounding_has_spoilt_is_built_anew():
    A, rng = decays(100)[0], np.random.default_rng(0)
    b = rng.normal(rng.random((300, 100)) @ A.T, 0.01)[[18, 106, 182, 203]]
    fit = xo.lsq_linear(A, b, (0, 0.6))
    assert fit.success.all() and fit.optimality.max() < 1e-9


def test_errors_are_those_of_least_squares():
    A, b = random_problems(3)
    bounds = [-9, -9, 0.2, -9, 0], [9, 9, 0.2, 9, 9]
    fit = xo.lsq_linear(A, b, bounds, covariance=True, jit=False)
    free = A[:, [0, 1, 3, 4]]
    variances = np.insert(np.diag(np.linalg.inv(free.T @ free)), 2, 0)
    assert_array_equal(fit.dof, 8)
    assert_allclose(fit.stderr**2, np.outer(2 * fit.cost / 8, variances))
    known = xo.lsq_linear(A, b[0], bounds, covariance=True, absolute_sigma=True, jit=False)
    assert_allclose(known.stderr**2, variances)
    twice = xo.lsq_linear(A[:, [0, 0, 1]], b[0], covariance=True, jit=False)
    assert_array_equal(np.isinf(twice.stderr), [True, True, False])


def test_limits_and_skipped_problems():
    A, b = random_problems(lead=(9,))
    fit = xo.lsq_linear(A, b, maxiter=2, where=np.arange(9) != 4, keep_fun=False, jit=False)
    assert fit.message == "9 problems: 8 MAXITER, 1 SKIPPED" and fit.fun is None
    assert np.isnan(fit.x[4]).all() and fit.nit.max() == 2
    assert xo.lsq_linear(A, b, maxiter=5, jit=False).success.all()
    assert xo.lsq_linear(A[0], b[:0], jit=False).x.shape == (0, 5)
    assert not xo.lsq_linear(1e-200 * A[0], b[0], jit=False).success


def test_data_as_people_hold_them():
    A, b = np.random.default_rng(0).integers(0, 9, (6, 3)), np.arange(6)
    best = scipy.optimize.nnls(A, b)[0]
    for matrix, right in (
        (A.tolist(), b.tolist()),
        (pd.DataFrame(A), pd.Series(b)),
        (scipy.sparse.csr_array(A), b),
    ):
        fit = xo.lsq_linear(
            matrix, right, scipy.optimize.Bounds(0), "bvls", 1e-9, max_iter=50, jit=False
        )
        assert_allclose(fit.x, best, atol=1e-12)
    assert xo.lsq_linear(np.stack([A, A]), b, POSITIVE, jit=False).x.shape == (2, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(5)}, "must match the rows of A"),
        ({"A": np.ones(12)}, "A must be a matrix"),
        ({"A": np.ones((4, 12, 5))}, "axes must agree"),
        ({"b": np.ones(12) * 1j}, "b is complex"),
        ({"bounds": (1, 0)}, "lower bound"),
        ({"starts": 3}, "every minimum"),
        ({"method": "lm"}, "method must be"),
    ],
)
def test_bad_input_is_named(change, message):
    A, b = random_problems()
    with pytest.raises((TypeError, ValueError), match=message):
        xo.lsq_linear(**{"A": A, "b": b, "jit": False} | change)


@pytest.mark.slow
@pytest.mark.parametrize("lead", [(), (9,)])
def test_dask(lead):
    A, b = random_problems(lead=lead)
    lazy = xo.dask.lsq_linear(A, da.from_array(b, (4, 6)), POSITIVE, covariance=True, jit=False)
    whole = xo.lsq_linear(A, b, POSITIVE, covariance=True, jit=False)
    names = whole.keys()[:-1]  # the last is the message
    for name, field in zip(names, da.compute(*map(lazy.get, names)), strict=True):
        assert field.dtype == whole[name].dtype
        assert_allclose(field, whole[name], atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_a_large_sparse_matrix():
    n, rng = 400, np.random.default_rng(0)
    A = scipy.sparse.diags_array([1.0, 2.0, 1.0], offsets=(0, -1, -2), shape=(n + 2, n))
    b = rng.normal(size=(2, n + 2))
    assert_as_low_as_nnls(A.toarray(), b, xo.lsq_linear(A, b, POSITIVE))


@pytest.mark.parametrize("lead", [(), (40,)])
def test_a_gpus_kernel(cupy, lead):
    A, b = decays(20)
    fit = xo.lsq_linear(np.broadcast_to(A, (*lead, 32, 20)), cupy.asarray(b), POSITIVE, jit=True)
    assert fit.compiled
    assert_allclose(to_host(fit.cost), xo.lsq_linear(A, b, POSITIVE, jit=False).cost, 1e-8)
