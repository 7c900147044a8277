"""What can be checked for a GPU with no driver: tracing, and the plan of memory."""

import contextlib
import pickle
import tracemalloc

import array_api_compat.numpy as namespace
import numpy as np
import pytest
import scipy.special
from libraries import bowl, bowl_value
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._arrays import linalg
from xpoptim._arrays.other_backends import CuPyBackend
from xpoptim._compile.tracing.trace import trace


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


def test_a_status_is_still_an_integer():
    status, codes = xo.Status.STALLED, np.arange(4)
    assert (codes < status).tolist() == (status > codes).tolist() == [True, True, False, False]
    assert (codes * status - status).tolist() == [-2, 0, 2, 4] and np.equal(codes, status)[2]
    assert {2: "found"}[status] == "found" and status == 2.0 and status != "2" and 5 - status == 3
    assert np.int32(2) == status and pickle.loads(pickle.dumps(status)) is status


RNG = np.random.default_rng(0)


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


@pytest.mark.on_arrays
@pytest.mark.sweep(every=18)
@pytest.mark.parametrize("name", MEMORY)
def test_a_tile_takes_at_most_a_quarter_of_the_free_memory(name, monkeypatch):
    backend, tiles = Pretend(namespace, "cpu", np.dtype(float)), []
    plan = backend.plan
    monkeypatch.setattr("xpoptim._problem.problem.choose_backend", lambda arrays: backend)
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
