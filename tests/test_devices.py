"""What can be shown about the GPU path without a GPU."""

import inspect
from types import SimpleNamespace

import array_api_strict as strict
import numpy as np
import pytest
from libraries import LIBRARIES, bowl, bowl_value, to_host
from numpy.testing import assert_allclose
from operations import Meter
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._arrays import linalg
from xpoptim._arrays.other_backends import CuPyBackend

LIB = LIBRARIES["strict-float32"]()
STARTS = [[3.0, -2, 0.5], [0.5, 2, 4], [-1, 0.3, 2]]


def squares(v, axis=(-2, -1)):
    return strict.sum(v * v, axis=axis), 2 * v


def line(t, a, b):
    return a * strict.exp(b * t)


def minimize(fun=bowl, jac=True, **options):
    return lambda own: xo.minimize(own(fun), LIB.array(STARTS), (1.0,), jac=jac, **options)


def fit(**options):
    y = LIB.array([[1, 2, 3, 5], [4, 3, np.nan, 1]])
    return lambda own: xo.curve_fit(own(line), [0, 0.3, 0.6, 1], y, nan_policy="omit", **options)


BLOCKS = np.ones((2, 3, 2))
SOLVES = {name: minimize(method=name) for name in xo.METHODS} | {
    "nelder-mead": minimize(method="nelder-mead", maxiter=6),
    "differences": minimize(bowl_value, None),
    "complex step": minimize(bowl_value, "cs"),
    "bfgs bounded": minimize(bounds=xo.Bounds(-1, [0.5, 9, 9])),
    "lbfgs bounded": minimize(method="lbfgs", bounds=xo.Bounds(-1, [0.5, 9, 9])),
    "watched": minimize(history=True, callback=lambda x: None),
    "fibonacci": minimize(
        method=xo.methods.DFP(search=xo.searches.Fibonacci(points=3), keep_det=True), maxiter=2
    ),
    "sqp": minimize(constraints=LinearConstraint([[1, 1, 1]], 4, 4)),
    "multipliers": minimize(
        constraints=LinearConstraint([[1, 1, 1]], 4, 4), constraint_method="multipliers"
    ),
    "cg bounded": minimize(method="cg", bounds=xo.Bounds(-1, [0.5, 9, 9])),
    "barrier": minimize(constraints=LinearConstraint([[0, 0, 1]], 0), constraint_method="barrier"),
    "fit": fit(),
    "robust bounded fit": fit(p0=[1, 1], loss="huber", bounds=(-1, 3), sigma=0.5),
    "separable": lambda own: xo.minimize_separable(
        own(squares), own(squares), LIB.array(BLOCKS), rank=1, sizes=[2, 1, 2]
    ),
    "allocate": lambda own: xo.allocate(
        own(squares), LIB.array(BLOCKS), [[1, 2, 3, 4, 5, 6]], [[3], [9]], bounds=(0, 0.5)
    ),
    "control": lambda own: xo.optimal_control(
        own(squares),
        np.eye(2),
        own(lambda v: squares(v, -1)),
        LIB.array(BLOCKS),
        A=np.eye(2),
        state0=[1, 2],
    ),
}


@pytest.fixture(scope="module")
def watched():
    """Each solve's totals, and one example of each kind of call that it makes."""
    found = {}

    def run(name):
        if name not in found:
            calls = {}

            def watch(function, args, kwargs):
                if not meter.totals["rounds"]:  # checking the arguments belongs to no round
                    meter.totals["waits"] = 0
                kinds = tuple(getattr(arg, "dtype", type(arg)) for arg in args)
                calls[function, str(kinds), tuple(kwargs)] = args, kwargs

            with Meter(watch).running() as meter:
                SOLVES[name](meter.unmetered)
            found[name] = meter.totals, calls
        return found[name]

    return run


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.sweep(every=6)
def test_waits_are_few_and_cupy_accepts_every_call(name, watched):
    totals, calls = watched(name)
    used = {function for function, _, _ in calls}
    assert not used & {"clip", "sign", "__dlpack__", "__array__"}
    # The constant is for the reviews, the check that the function keeps its rows apart, and the
    # five surveys of a robust fit's errors.
    constant = 20 + 5 * ("robust" in name)
    assert totals["waits"] <= {"bfgs": 0.5, "sqp": 8}.get(name, 3) * totals["rounds"] + constant

    cupy = pytest.importorskip("cupy")
    import array_api_compat.cupy as namespace

    for (function, _, _), (args, kwargs) in calls.items():
        if function.startswith("__"):
            assert hasattr(cupy.ndarray, function)
            continue
        owner = namespace.linalg if "." in function else namespace
        theirs = getattr(owner, function.rpartition(".")[2])
        if not isinstance(theirs, cupy.ufunc):
            inspect.signature(theirs).bind(*args, **kwargs)
            continue
        assert len(args) == theirs.nin and not kwargs, function
        codes = [to_host(arg).dtype.char for arg in args if hasattr(arg, "dtype")]
        assert any(all(code in loop[: theirs.nin] for code in codes) for loop in theirs.types), (
            function
        )


@pytest.mark.parametrize("rubbish", [np.nan, 7.0])
@pytest.mark.parametrize("name", ["newton", "bfgs bounded", "barrier", "separable", "allocate"])
@pytest.mark.sweep(every=6)
def test_linear_algebra_that_fails_silently_for_one_member(name, rubbish, monkeypatch):
    expected = SOLVES[name](lambda f: f)
    spoilt = []

    def spoil(array):
        if array.shape[0] < 2:
            return array
        spoilt.append(None)
        return strict.concat([strict.full_like(array[:1, ...], rubbish), array[1:, ...]])

    solve, eigh = strict.linalg.solve, strict.linalg.eigh
    monkeypatch.setattr(strict.linalg, "solve", lambda *a: spoil(solve(*a)))
    monkeypatch.setattr(strict.linalg, "eigh", lambda a: [spoil(part) for part in eigh(a)])
    result = SOLVES[name](lambda f: f)
    assert spoilt
    success = to_host(result.success)
    assert success[1:].all()
    assert_allclose(to_host(result.x)[success], to_host(expected.x)[success], atol=LIB.tol)


def test_a_singular_or_nan_member_of_a_stack(lib):
    from xpoptim._arrays import choose_backend

    stack = lib.array([[[2, 0], [0, 4]], [[1, 1], [1, 1]], [[np.nan, 0], [0, 1]]])
    xp = choose_backend({"stack": stack})
    with np.errstate(all="ignore"):
        solution, sound = linalg.solve(xp, stack, lib.array([[[2], [1]]] * 3))
        values, _, fits = linalg.eigh(xp, stack)
    assert list(to_host(sound)) == [True, False, False]
    assert_allclose(to_host(solution)[..., 0], [[1, 0.25], [0, 0], [0, 0]])
    assert list(to_host(fits)) == [True, True, False]
    assert_allclose(to_host(values), [[2, 4], [0, 2], [1, 1]], atol=1e-6)


@pytest.mark.parametrize(("limit", "room"), [(0, 1200), (700, 600)])
def test_gpu_tiles_follow_free_memory(limit, room, monkeypatch):
    cupy = pytest.importorskip("cupy")
    import array_api_compat.cupy as namespace

    pool = SimpleNamespace(free_bytes=lambda: 200, used_bytes=lambda: 100, get_limit=lambda: limit)
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    device = SimpleNamespace(mem_info=(1000, 9000))
    backend = CuPyBackend(namespace, device, np.dtype(np.float32))
    assert backend.memory() == room
    assert backend.plan(2, 5, 25) == (room // 100, room // 100)
    assert backend.on_device() is device
