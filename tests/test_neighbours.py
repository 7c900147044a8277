"""Living beside other libraries, and leaving the process as it was found."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo

CASES = Path(__file__).parents[2] / "shared" / "cases"


def output_of(script, **environment):
    command = [sys.executable, "-c", "import os, numpy as np, xpoptim as xo" + script]
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=90)
    assert run.returncode == 0, run.stderr.decode()
    return run.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork")
def test_a_child_forked_while_a_thread_compiles():
    script = """
import signal, threading, time
from xpoptim._compile.targets import cpu
os.environ["XPOPTIM_CACHE"] = "off"
assembled, compiling = cpu._assembled, threading.Event()

def slow(*arguments):
    cpu._assembled = assembled
    compiling.set()
    time.sleep(0.3)
    return assembled(*arguments)

def solve(power):
    return xo.minimize(lambda x: (x[0] - 1) ** 2 + x[0] ** power, [3.0], jit=True)

cpu._assembled = slow
threading.Thread(target=solve, args=(2,)).start()
compiling.wait()
if not os.fork():
    signal.alarm(30)
    os._exit(not solve(4).success)
print(os.wait()[1])
"""
    assert output_of(script) == [b"0"]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs fork")
def test_a_child_forked_while_a_thread_works_out_a_property():
    script = """
import signal, threading, time
from xpoptim._batch.scales import Scales
made, is_inside = Scales.of, threading.Event()

def slow(*arguments):
    Scales.of = made
    is_inside.set()
    time.sleep(0.3)
    return made(*arguments)

def solve():
    return xo.minimize(lambda x: (x[0] - 1) ** 2, [3.0], jit=False)

Scales.of = slow
threading.Thread(target=solve).start()
is_inside.wait()
if not os.fork():
    signal.alarm(30)
    os._exit(not solve().success)
print(os.wait()[1])
"""
    assert output_of(script) == [b"0"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the thresholds are glibc's")
@pytest.mark.parametrize("environment", [{}, {"MALLOC_TRIM_THRESHOLD_": "65536"}])
@pytest.mark.slow
def test_the_allocator_is_left_as_it_was(environment):
    script = """
import resource

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(150_000) + np.ones(150_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

np.empty(2**21)
os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"  # as starting a local cluster does
first = page_faults()
xo.minimize(lambda x: x[0] ** 2, [1.0])
print(first, page_faults())
"""
    before, after = map(int, output_of(script, **environment))
    assert before / 2 - 1000 < after < 2 * before + 1000


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the address space")
@pytest.mark.slow
def test_a_huge_fit_is_refused_within_the_processs_limit():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
try:
    xo.least_squares(lambda x: x, np.ones(12_000))
except MemoryError as error:
    print("4.3 GB is available; minimize" in str(error))
"""
    assert output_of(script) == [b"True"]


@pytest.mark.parametrize("cuts", [(0, 3), (1, 0, 2)])
def test_an_empty_chunk_loses_no_field(cuts):
    centres = np.arange(6.0).reshape(3, 2)
    call = {"x0": [1, 1], "batch_args": (da.from_array(centres, (cuts, 2)),)}
    side = {"type": "eq", "fun": lambda x: x[:, 0]}
    lazy = xo.dask.minimize(lambda x, c: np.sum((x - c) ** 2, axis=-1), constraints=side, **call)
    roots = xo.dask.least_squares(lambda x, c: x - c, **call)
    result, roots = dask.compute(lazy, roots, scheduler="sync")
    assert_allclose(result.multipliers, -2 * centres[:, :1], atol=1e-6)
    assert_allclose(roots.fun, np.zeros((3, 2)), atol=1e-9)


@pytest.mark.slow
def test_torch_with_constants_inference_mode_and_big_endian_data():
    torch = pytest.importorskip("torch")

    def walled(x):
        return x[0] - 2 * torch.log(x[0]) if x[0] > 0 else np.inf

    with torch.inference_mode():
        result = xo.minimize(walled, torch.tensor([40.0]), jac="autodiff")
    assert result.success and abs(result.x[0] - 2) < 1e-2
    t = np.arange(5, dtype=">f8")
    fit = xo.curve_fit(
        lambda t, a: a * torch.sqrt(t), t, 3 * torch.arange(5.0).sqrt(), x_scale=t[1:2]
    )
    assert fit.success and abs(fit.x[0] - 3) < 1e-3


def assert_passes(arguments):
    # The platforms' driver must come before any import of CuPy, as by Zarr's plugin.
    command = [sys.executable, "-B", "-m", "pytest", "-pno:cacheprovider", "-pno:zarr", *arguments]
    # Some limit their CPU time, which the threads of BLAS waste in waiting beside another worker.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


@pytest.mark.slow
@pytest.mark.skipif(not CASES.exists(), reason="the outside checks are not here")
@pytest.mark.parametrize("platforms", [False, True])
def test_the_outside_checks(platforms):
    paths = [
        path for path in sorted(CASES.glob("test_*.py")) if ("platforms" in path.name) == platforms
    ]
    assert_passes(paths)


@pytest.mark.slow
@pytest.mark.skipif(not CASES.exists(), reason="the outside checks are not here")
@pytest.mark.parametrize("path", sorted(CASES.glob("open/test_*.py")), ids=lambda path: path.stem)
def test_the_newer_outside_checks(path):
    assert_passes([path])
