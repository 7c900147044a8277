"""Shapes, per-problem data, and the independence of a batch's members."""

import gc
import tracemalloc

import numpy as np
import pytest
from libraries import bowl, bowl_value, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

RNG = np.random.default_rng(0)
STARTS = RNG.uniform(-2, 2, (40, 2))


@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 1, 3), (0,), (2, 0)])
@pytest.mark.sweep(every=6)
def test_fields_are_led_by_the_batchs_axes(lib, shape):
    centre = np.random.default_rng(0).normal(size=(*shape, 3))
    x0 = lib.array(np.zeros(centre.shape))
    result = (
        xo.minimize(bowl, x0, jac=True, batch_args=(lib.array(centre),))
        if shape
        else xo.minimize(bowl, x0, (lib.array(centre),), jac=True)
    )
    lib.assert_solved(result, centre)
    assert result.x.shape == result.jac.shape == (*shape, 3)
    assert {result[name].shape for name in ("fun", "success", "status", "nit", "nfev")} == {shape}


@pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs", "callable"])
@pytest.mark.sweep(every=3)
def test_every_source_of_gradients(lib, jac):
    centre = np.array([[1.0, -2.0], [0.5, 3.0], [0.0, 1.0]])
    jac = (lambda x, c: bowl(x, c)[1]) if jac == "callable" else jac
    data = (lib.array(centre),)
    result = xo.minimize(bowl_value, lib.array([0.5, 0.5]), jac=jac, batch_args=data)
    lib.assert_solved(result, centre)


@pytest.mark.sweep(every=3)
def test_autodiff(lib):
    centre = np.array([[1.0, -2.0], [0.5, 3.0]])
    call = {"x0": lib.array([0.5, 0.5]), "jac": "autodiff", "batch_args": (lib.array(centre),)}
    if lib.name == "strict":
        with pytest.raises(xo.CompileError, match="NumPy"):
            xo.minimize(bowl_value, **call)
        return
    result = xo.minimize(bowl_value, **call)
    lib.assert_solved(result, centre)
    assert_array_equal(
        to_host(result.nfev), to_host(xo.minimize(bowl, **call | {"jac": True}).nfev)
    )
    lib.assert_solved(
        xo.least_squares(lambda x, c: lib.xp.concat([x - c, (x - c) ** 3], axis=-1), **call), centre
    )


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    "options", [{"tile": 1}, {"tile": 7}, {"vectorized": False}, {"order": "C"}]
)
@pytest.mark.sweep(every=3)
def test_the_tile_changes_nothing(method, given, options):
    call = {"fun": rosenbrock if given else lambda x: rosenbrock(x)[0], "x0": STARTS[:12]}
    call |= {"jac": given, "method": method}
    whole, parts = xo.minimize(**call), xo.minimize(**call, **options)
    for name in ("x", "fun", "jac", "status", "nit", "nfev"):
        assert_array_equal(whole[name], parts[name], name)
    assert len(set(whole.nit)) > 3


def test_a_batch_equals_its_members_alone():
    batch = xo.minimize(rosenbrock, STARTS[:8], jac=True)
    for i, start in enumerate(STARTS[:8]):
        alone = xo.minimize(rosenbrock, start, jac=True)
        assert_array_equal(alone.x, batch.x[i])
        assert (alone.nit, alone.nfev) == (batch.nit[i], batch.nfev[i])


@pytest.mark.sweep(every=3)
def test_tiles_on_every_back_end(lib):
    centre = np.random.default_rng(0).normal(size=(5, 2))
    seen = []

    def fun(x, c):
        seen.append(x.shape[0])
        return bowl(x, c)

    result = xo.minimize(fun, lib.array([0, 0]), jac=True, batch_args=(lib.array(centre),), tile=2)
    lib.assert_solved(result, centre)
    assert max(seen) == 2


def test_jax_is_refused_a_derivative_through_a_solve(lib):
    if lib.xp.__name__ != "jax.numpy":
        pytest.skip("only JAX can differentiate through a call")
    import jax

    def solution(a):
        start = lib.array([np.log(2)])
        return xo.minimize(lambda x: lib.xp.sum(lib.xp.exp(x) - a * x), start, jac="autodiff").x[0]

    with pytest.raises(TypeError, match="cannot differentiate through a solve"):
        jax.grad(solution)(2.0)
    assert jax.grad(lambda a: a * solution(jax.lax.stop_gradient(a)))(2.0) == pytest.approx(
        np.log(2)
    )


def test_a_batch_larger_than_the_sizes_that_jax_pads_to(lib):
    starts = lib.array(np.geomspace(1e-3, 30, 300)[:, None])
    lib.assert_solved(xo.minimize(lambda x: bowl(x, 1.0), 1 + starts, jac=True, gtol=lib.tol), 1)


@pytest.mark.sweep(every=3)
def test_one_call_returns_many_statuses(lib):
    def fun(x, weights):
        (valley, slope), plane = rosenbrock(x), weights[:, 1:]
        return weights[:, 0] * valley + lib.xp.sum(plane * x, axis=-1), weights[
            :, :1
        ] * slope + plane

    weights = lib.array([[1, 0, 0], [1, 0, 0], [np.nan, 0, 0], [1, 0, 0]])
    x0 = lib.array([[1, 1], [-1.2, 1], [0, 0], [np.nan, 0]])
    result = xo.minimize(fun, x0, jac=True, batch_args=(weights,), maxiter=5, gtol=1e-3)
    names = [xo.Status(code).name for code in to_host(result.status)]
    assert names == ["CONVERGED", "MAXITER", "NONFINITE", "NONFINITE"]
    assert result.message == "4 problems: 1 CONVERGED, 1 MAXITER, 2 NONFINITE"
    assert result.message in repr(result)


@pytest.mark.parametrize("given", [True, False])
def test_nfev_counts_each_problems_own_points(given):
    seen = [[] for _ in STARTS]

    def fun(x, who):
        for row, i in zip(x, who, strict=True):
            seen[i].append(row.tobytes())
        return rosenbrock(x) if given else rosenbrock(x)[0]

    call = {"jac": given, "batch_args": (np.arange(len(STARTS)),)}
    result = xo.minimize(fun, STARTS, **call)
    assert np.all([len(set(points)) for points in seen] <= result.nfev)
    assert np.all([len(points) for points in seen] >= result.nfev)


def test_differences_are_stacked_into_few_calls():
    calls = []

    def fun(x):
        calls.append(len(x))
        return bowl_value(x, 1.0)

    result = xo.minimize(fun, RNG.normal(size=(20, 10)))
    assert max(calls) == 20 * 10
    assert len(calls) < result.nfev.max() / 2


def test_axes_of_size_one_are_shared_without_a_copy():
    by_row, by_column, common = (
        RNG.normal(size=(3, 1, 2)),
        RNG.normal(size=(1, 4, 2)),
        np.ones((1, 1, 2)),
    )

    def fun(x, a, b, c, label):
        assert label == "untouched"
        assert c.shape == x.shape and np.shares_memory(c, common)
        return bowl(x, a + b + c)

    data = (by_row, by_column, common)
    result = xo.minimize(fun, [0, 0], ("untouched",), jac=True, batch_args=data, batch_shape=(3, 4))
    assert_allclose(result.x, by_row + by_column + 1, atol=1e-6)


def test_order_c_gives_contiguous_rows():
    def fun(x):
        assert x.flags.c_contiguous
        return bowl_value(x, 1.0)

    assert xo.minimize(fun, STARTS, order="C").success.all()


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def working_memory(size):
        x0 = np.random.default_rng(0).normal(size=(size, 2))
        gc.disable()  # arrays must not wait for the collector
        tracemalloc.start()
        try:
            result = xo.minimize(bowl, x0, (1.0,), jac=True, gtol=1e-3, tile=1000)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()
        assert result.success.all()
        return peak - sum(field.nbytes for field in result.values() if hasattr(field, "nbytes"))

    working_memory(1)  # the first solve in a process makes one large allocation
    assert working_memory(80_000) < 1.3 * working_memory(8_000)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
@pytest.mark.parametrize("jac", [True, None, "3-point", "cs"])
@pytest.mark.sweep(every=6)
def test_maxfev_is_hard_at_every_stage_of_a_run(method, jac):
    calls = []

    def fun(x):
        calls.append(x)
        value, gradient = bowl(x, 1.0)
        return (value + 1, gradient) if jac is True else value + 1

    needed = xo.minimize(fun, [3.0, -1.0], jac=jac, method=method).nfev
    for maxfev in [1, 2, 3, *range(needed, 3, -(1 + needed // 20))]:
        calls.clear()
        result = xo.minimize(fun, [3.0, -1.0], jac=jac, method=method, maxfev=maxfev)
        assert result.nfev == len(calls) <= maxfev
        assert result.success or result.status == xo.Status.MAXFEV
        assert result.fun == bowl_value(result.x, 1.0) + 1


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxiter": 4}, {"maxfev": 6}])
def test_a_run_cut_short_returns_its_best_accepted_point(lib, limit):
    x0 = lib.array(STARTS[:4])
    result = xo.minimize(rosenbrock, x0, jac=True, history=True, **limit)
    assert np.all(to_host(result.status) == xo.Status[next(iter(limit)).upper()])
    assert to_host(result.nit).max() <= limit.get("maxiter", 5)
    for found, expected in zip((result.fun, result.jac), rosenbrock(result.x), strict=True):
        assert_array_equal(to_host(found), to_host(expected))
    assert_array_equal(to_host(result.fun), np.nanmin(to_host(result.history.fun), axis=-1))
