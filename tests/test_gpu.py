"""The GPU's kernels and its plan of memory, as far as they can be checked without one."""

import contextlib
import os
import pickle
import re
import tracemalloc
from functools import cache

import array_api_compat.numpy as namespace
import kernels
import numpy as np
import pretend_gpu
import pytest
import scipy.special
from libraries import bowl, bowl_value
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._arrays import linalg
from xpoptim._arrays.other_backends import CuPyBackend
from xpoptim._compile.targets import cuda
from xpoptim._compile.tracing.trace import trace

kernel_of = cache(kernels.kernel_of)


@pytest.mark.skipif(not (kernels.find_ptxas() or "CI" in os.environ), reason="there is no ptxas")
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "spot fit" else pytest.mark.slow) for n in kernels.NAMES],
)
def test_ptxas_assembles_the_kernel(name):
    text = kernel_of(name, 40)[0]
    for architecture in kernels.ARCHITECTURES:
        registers, spilled = kernels.assembled(text, architecture)
        assert registers > 0 and (spilled < 64 or name != "spot fit")


def test_a_float32_kernel_has_no_double_arithmetic_and_no_load_in_pieces():
    text = kernel_of("spot fit", 40)[0]
    assert ".f32" in text and "f64" not in text
    assert not re.search(r"ld\S*\.[bus](8|16)\b|volatile", text)


@pytest.mark.slow
def test_a_million_fits_take_few_launches():
    counts = kernel_of("decay fit", 10**6)[1]
    assert counts["launches"] < 10 and counts["downloads"] == 0
    # Nearly all of these compare the kernel with the real model, on four curves.
    assert counts["operations"] < 700 and counts["waits"] <= counts["launches"] + 10


@pytest.fixture
def cupy():
    with pretend_gpu.installed() as module:
        yield module


RNG = np.random.default_rng(0)
T = np.linspace(0.1, 4, 12)
WEIGHTS = np.linspace(1, 2, 12)


def model(t, height, rate):
    return WEIGHTS * height * np.exp(-rate * t) + scipy.special.erf(t / np.linspace(1, 2, 12))


def curves(count):
    truth = RNG.uniform([50, 0.5], [90, 1.5], (count, 2))
    return model(T, *truth.T[..., None]) + RNG.normal(0, 0.1, (count, 12))


def fit(y, **options):
    return lambda on: xo.curve_fit(model, on(T), on(y), [60, 1], jit=True, **options)


def problems(name, count):
    y, starts = curves(count), RNG.normal(size=(count, 3))
    if name == "fit":
        return fit(y)
    if name == "float32 fit":
        return fit(y.astype(np.float32), bounds=(0, [80, 9]), tile=50)
    if name == "counts":
        stack = np.round(y).astype(np.uint16).T.copy()
        return fit(stack, axis=0, loss="poisson", where=np.arange(count) % 5 != 1)
    if name == "least_squares":
        y[count // 2, 3] = np.nan
        return lambda on: xo.least_squares(
            lambda p, y: model(T, p[:, :1], p[:, 1:]) - y, [60, 1], batch_args=(on(y),), jit=True
        )
    options = {"constraints": LinearConstraint([1, 1, 1], 4)} if name == "sqp" else {}
    return lambda on: xo.minimize(lambda x: bowl_value(x, 1.0), on(9 * starts), jit=True, **options)


@pytest.mark.parametrize("name", ["fit", "float32 fit", "counts", "least_squares", "bfgs", "sqp"])
def test_the_devices_code_gives_the_cpus_answers_within_its_buffers(name, cupy, monkeypatch):
    for count, guards_start in (131, False), (131, True), (3, False), (128, False):
        monkeypatch.setattr(pretend_gpu.RawModule, "guards_start", guards_start)
        solve = problems(name, count)
        pretend_gpu.COUNTS.clear()
        ours, expected = solve(cupy.asarray), solve(np.asarray)
        assert (
            ours.compiled and pretend_gpu.COUNTS["launches"] and not pretend_gpu.COUNTS["downloads"]
        )
        assert_array_equal(ours.success.get(), expected.success)
        assert expected.success.mean() > 0.6
        tolerance = 2e-3 if name == "float32 fit" else 1e-6
        for field in {"x", "cost", "stderr", "multipliers"} & set(expected.keys()):
            assert ours[field].dtype == expected[field].dtype
            assert_allclose(ours[field].get(), expected[field], tolerance, err_msg=field)


def test_neighbouring_threads_read_neighbouring_addresses(cupy, monkeypatch):
    launch, seen = cuda.Kernel.launch, []
    monkeypatch.setattr(cuda.Kernel, "launch", lambda *a: seen.extend(a[1]) or launch(*a))
    fit(curves(70), keep_fun=False)(cupy.asarray)
    data = [a for a in seen if getattr(a, "shape", ())[1:] == (12,) and len(a) > 1]
    assert data and all(array.strides[0] == 8 for array in data)


def test_a_kernel_is_used_only_when_asked_for(cupy):
    pretend_gpu.COUNTS.clear()
    result = xo.minimize(lambda x: np.sum(x * x, axis=-1), cupy.ones((50_000, 1)), maxiter=0)
    assert not result.compiled and not pretend_gpu.COUNTS["launches"]


@pytest.mark.parametrize(("old", "new"), [("fsub", "fadd"), ("fcmp ole", "fcmp ogt")])
def test_a_kernel_that_differs_from_the_array_path_is_refused(old, new, cupy, monkeypatch):
    ptx = cuda.ptx
    monkeypatch.setattr(cuda, "ptx", lambda source: ptx(source.replace(old, new)))
    with pytest.raises(xo.CompileError, match="are not those of"):
        fit(curves(9))(cupy.asarray)


def test_a_model_in_cupy_is_traced_as_the_same_in_numpy():
    cp, special = pytest.importorskip("cupy"), pytest.importorskip("cupyx.scipy.special")

    def key_with(xp, erf, exp):
        def function(x):
            own = cp.get_array_module(x) if xp is cp else np
            inner = xp.where(x > 0, exp(x), xp.abs(x)) * xp.linspace(0, 1, 3) + erf(xp.sqrt(x))
            return [own.sum(xp.maximum(inner, 0)) + xp.linalg.norm(xp.stack([x[0], x[1]]))]

        return trace(
            lambda convert, x, _: convert(function)(x), np.dtype(float), (3,), [], strict=False
        ).body.text

    assert key_with(cp, special.erf, cp.exp) == key_with(np, scipy.special.erf, np.exp)


def test_statuses_compare_with_cupys_arrays(monkeypatch):
    cp = pytest.importorskip("cupy")
    memory = cp.cuda.MemoryPointer(cp.cuda.UnownedMemory(4096, 16, None, device_id=0), 0)
    statuses = cp.ndarray((4,), np.int32, memory)  # which is never read
    for name in ("equal", "not_equal", "less_equal"):
        monkeypatch.setattr(cp, name, lambda a, b, name=name: (name, type(b)))
    found = [
        statuses == xo.Status.MAXFEV,
        statuses != xo.Status.MAXFEV,
        statuses <= xo.Status.MAXFEV,
    ]
    assert found == [("equal", int), ("not_equal", int), ("less_equal", int)]


def test_a_status_is_still_an_integer():
    status, codes = xo.Status.STALLED, np.arange(4)
    assert (codes < status).tolist() == (status > codes).tolist() == [True, True, False, False]
    assert (codes * status - status).tolist() == [-2, 0, 2, 4] and np.equal(codes, status)[2]
    assert {2: "found"}[status] == "found" and status == 2.0 and status != "2" and 5 - status == 3
    assert np.int32(2) == status and pickle.loads(pickle.dumps(status)) is status


class Pretend(CuPyBackend):
    """The GPU's planning and arithmetic on the host's arrays, whose bytes can be traced."""

    free = 2**24

    def on_device(self):
        return contextlib.nullcontext()

    def memory(self):
        return self.free


def test_eigh_is_given_a_stack_in_parts(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(namespace.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    stack = RNG.normal(size=(100, 3, 2, 2))
    stack = stack + stack.mT
    values, _, sound = linalg.eigh(Pretend(namespace, "cpu", np.dtype(float)), stack)
    assert sizes == [128, 128, 44] and sound.all()
    assert_allclose(values, eigh(stack)[0])


def squares(v, axis=(-2, -1)):
    return np.sum((v - 1) ** 2 + v**4, axis=axis), 2 * (v - 1) + 4 * v**3


def minimize(n, **options):
    fun = bowl if options.setdefault("jac", True) else bowl_value
    return lambda k: xo.minimize(fun, RNG.normal(size=(k, n)), (1.0,), **options)


def fits(points, **options):
    t = np.linspace(0, 3, points)
    y = 5 * np.exp(-t) + RNG.normal(0, 0.1, points)

    def solve(k):
        stack = np.broadcast_to(y, (k, points))
        return xo.curve_fit(
            lambda t, a, b, c: a * np.exp(-b * t) + c, t, stack, [2, 2, 2], **options
        )

    return solve


MANY = LinearConstraint(RNG.normal(size=(60, 5)), -30, 30)
MEMORY = {
    **{
        name: minimize(24, method=name)
        for name in ("bfgs", "cg", "lbfgs", "rhpcg", "newton", "dfp")
    },
    "small": minimize(2),
    "differences": minimize(12, jac=None),
    "bounded": minimize(24, bounds=xo.Bounds(0, 0.5)),
    "large": minimize(300, method="cg"),
    "sqp": minimize(5, constraints=MANY),
    "multipliers": minimize(5, constraints=MANY, constraint_method="multipliers"),
    "barrier": minimize(5, constraints=MANY, constraint_method="barrier", maxiter=20),
    "fit": fits(200),
    "robust fit": fits(50, loss="huber", bounds=(0, 4)),
    "separable": lambda k: xo.minimize_separable(
        squares, squares, RNG.normal(size=(k, 8, 4)), rank=1
    ),
    "allocate": lambda k: xo.allocate(squares, RNG.normal(size=(k, 8, 4)), np.ones(32), [3]),
    "control": lambda k: xo.optimal_control(
        squares,
        np.eye(3),
        lambda v: squares(v, -1),
        RNG.normal(size=(k, 8, 3)),
        A=np.eye(3),
        state0=[1, 2, 3],
    ),
}


@pytest.mark.sweep(every=9)
@pytest.mark.parametrize("name", MEMORY)
def test_a_tile_takes_at_most_a_quarter_of_the_free_memory(name, monkeypatch):
    backend, tiles = Pretend(namespace, "cpu", np.dtype(float)), []
    plan = backend.plan
    monkeypatch.setattr("xpoptim._intake.setup.choose_backend", lambda arrays: backend)
    monkeypatch.setattr(backend, "plan", lambda *a: tiles.append(plan(*a)[0]) or plan(*a))
    MEMORY[name](2)
    count = 3 * tiles[-1]
    tracemalloc.start()
    try:
        result = MEMORY[name](count)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    kept = result.x.nbytes + sum(getattr(field, "nbytes", 0) for field in result.values())
    assert backend.free / 200 < peak - kept <= backend.free / 4
