"""The Dask solvers, on threads and on a real cluster of two processes."""

import os
import platform
import signal
import subprocess
import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from libraries import bowl, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

RNG = np.random.default_rng(0)
CENTRES = RNG.normal(size=(6, 4, 2))
T = np.linspace(0, 2, 9)
Y = RNG.uniform(1, 2, (6, 4, 1)) * np.exp(-T) + 0.01 * RNG.normal(size=(6, 4, 9))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def assert_same(lazy, local):
    names = [name for name in local.keys() if name not in ("message", "history")]  # noqa: SIM118
    assert all(isinstance(lazy[name], da.Array) for name in names)
    for name, value in zip(names, dask.compute(*[lazy[name] for name in names]), strict=True):
        assert value.dtype == lazy[name].dtype == local[name].dtype, name
        assert all(
            np.isnan(a) or a == b for a, b in zip(lazy[name].shape, value.shape, strict=True)
        )
        assert_allclose(value, local[name], rtol=1e-6, atol=1e-9, err_msg=name)


def test_one_task_solves_each_chunk_once_and_only_when_asked():
    starts = Counter()

    def fun(x, centre):
        starts.update(row.tobytes() for row in centre[np.all(x == 9, axis=-1)])
        assert len(x) <= 4
        return bowl(x, centre)

    centres = da.from_array(CENTRES, chunks=(2, 2, 1))
    result = xo.dask.minimize(fun, [9, 9], jac=True, batch_args=(centres,), batch_shape=(6, 4))
    assert "not yet computed" in repr(result) and not starts
    dask.compute(result.x, result.fun + 1, result.success.all(), scheduler="sync")
    assert list(starts.values()) == [1] * 24


def test_starts_bounds_and_matrices_are_cut_with_the_data():
    def call(wrap):
        method = xo.methods.BFGS(
            hess_inv0=np.arange(1, 5)[:, None, None] * np.eye(2), keep_hess_inv=True
        )
        return {
            "x0": wrap(np.float32(CENTRES + 1), (4, 3, 2)),
            "batch_args": (wrap(CENTRES[:, :1], (5, 1, 2)),),
            "bounds": xo.Bounds(wrap(CENTRES[0] - 0.5, 1), 9),
            "method": method,
            "jac": True,
        }

    assert_same(
        xo.dask.minimize(bowl, **call(da.from_array)), xo.minimize(bowl, **call(lambda a, _: a))
    )


def test_constraints_history_and_the_callbacks_positions():
    seen = set()
    call = {"args": (0.0,), "jac": True, "history": True, "maxiter": 99}
    call |= {"constraints": {"type": "ineq", "fun": lambda x: x[:, 0] - 1}}
    lazy = xo.dask.minimize(
        bowl,
        da.from_array(CENTRES[:2], chunks=(1, 3, 2)),
        callback=lambda intermediate_result: seen.update(intermediate_result.index),
        **call,
    )
    local = xo.minimize(bowl, CENTRES[:2], **call)
    assert_same(lazy, local)
    assert seen == set(range(8))
    assert_array_equal(lazy.history.fun[..., : local.nit.max() + 1].compute(), local.history.fun)


@pytest.mark.slow
def test_fits(tmp_path):
    y, times = da.from_array(Y, chunks=(4, 2, 5)), T * RNG.uniform(1, 2, (6, 1, 1))
    call = {"sigma": RNG.uniform(1, 2, (4, 9)), "batch_t": True, "keep_jac": True}
    lazy, local = xo.dask.curve_fit(decay, times, y, **call), xo.curve_fit(decay, times, Y, **call)
    assert_same(lazy, local)
    popt, _ = lazy
    popt.to_zarr(tmp_path / "x.zarr")
    assert_allclose(da.from_zarr(tmp_path / "x.zarr"), local.x)

    def residual(p, y):
        return decay(T, p[:, :1], p[:, 1:]) - y

    assert_same(
        xo.dask.least_squares(residual, [1, 1], batch_args=(y[:, 0],)),
        xo.least_squares(residual, [1, 1], batch_args=(Y[:, 0],)),
    )
    assert_same(xo.dask.curve_fit(decay, T, y[0, 0]), xo.curve_fit(decay, T, Y[0, 0]))


@pytest.mark.sweep(every=3)
def test_chunks_on_the_gpu(lib):
    if lib.name not in ("numpy", "cupy"):
        pytest.skip("Dask holds NumPy and CuPy chunks")
    centres = da.from_array(lib.array(CENTRES[0]), chunks=2, asarray=False)
    x = xo.dask.minimize(bowl, np.zeros(2, int), jac=True, batch_args=(centres,)).x.compute()
    assert isinstance(x, type(lib.array(0))) and x.dtype == lib.dtype
    assert_allclose(to_host(x), CENTRES[0], atol=lib.tol)


def test_malformed_calls_fail_before_anything_runs():
    x0 = da.zeros((5, 2), chunks=2)
    with pytest.raises(ValueError, match=r"batch_args\[0\] has shape"):
        xo.dask.minimize(bowl, x0, batch_args=(CENTRES[0],))
    with pytest.raises(TypeError, match="maxiter"):
        xo.dask.minimize(bowl, x0, maxitr=1)
    with pytest.raises(TypeError, match=r"xpoptim\.dask"):
        xo.minimize(bowl, x0)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
@pytest.mark.on_arrays
def test_a_cluster_gives_the_local_answers_even_if_a_worker_dies(tmp_path):
    marker, y = tmp_path / "killed", da.from_array(Y, chunks=(1, 2, 9))
    tags = np.arange(24.0).reshape(6, 4, 1)

    def fatal(t, height, rate, tag):
        if 13 in tag and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return height * np.exp(-rate * t)

    local = xo.curve_fit(decay, T, Y)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        assert len(workers) == 2 and os.getpid() not in workers
        assert_same(xo.dask.curve_fit(lambda t, a, b: a * np.exp(-b * t), T, y), local)
        assert_same(xo.dask.curve_fit(fatal, T, y, batch_args=(tags,)), local)
    assert int(marker.read_text()) in workers


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.slow
def test_a_workers_malloc_setting_is_lifted_only_while_solving():
    script = """
import resource, numpy as np, xpoptim as xo
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
during = []
xo.minimize(lambda x: during.append(faults()) or x @ x, [1.0], maxiter=1)
print(min(during), faults())
"""
    settings = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", script], env=settings)
    during, after = map(int, output.split())
    assert 10 * during < after
