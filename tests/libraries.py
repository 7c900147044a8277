"""Array libraries under test, and functions that run on all of them."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import array_api_compat as compat
import numpy as np
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._arrays import to_host


@dataclass
class Library:
    name: str
    xp: Any
    device: Any
    dtype: Any
    single: bool

    def array(self, value):
        value = np.array(value, dtype=np.float32 if self.single else np.float64)
        return self.xp.asarray(value, device=self.device)

    @property
    def tol(self):
        """What default options should reach, for variables of size about one."""
        return 1e-2 if self.single else 1e-6

    def assert_solved(self, result, expected, slack=1):
        assert np.all(to_host(result.success)), result.message
        x = to_host(result.x)
        assert_allclose(x, np.broadcast_to(expected, x.shape), rtol=0, atol=slack * self.tol)
        assert result.x.dtype == result.fun.dtype == self.dtype
        for name, value in result.items():
            if name not in ("message", "history"):
                assert compat.device(value) == compat.device(self.array(0.0)), name


@cache
def has_gpu():
    try:
        import cupy
    except ImportError:
        return False
    return cupy.cuda.is_available()


def _library(name, dtype, device=None):
    if name == "strict":
        import array_api_strict as xp

        device = xp.Device(device)
    elif name == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", True)  # the time goes into compiling
        xp = jax.numpy
    else:
        xp = __import__(f"array_api_compat.{name}", fromlist=[name])
    return Library(name, xp, device, getattr(xp, dtype), dtype == "float32")


LIBRARIES = {
    f"{name}-{dtype}": partial(_library, name, dtype)
    for name in ("numpy", "cupy", "torch", "jax")
    for dtype in ("float64", "float32")
}
del LIBRARIES["jax-float32"]  # which would compile everything a second time
LIBRARIES["strict-float64"] = partial(_library, "strict", "float64", "device1")
LIBRARIES["strict-float32"] = partial(_library, "strict", "float32", "no_float64")


def bowl(x, centre):
    """Convex, not quadratic, with coupled variables; its minimum is 0, at `centre`."""
    xp, z = compat.array_namespace(x), x - centre
    total = xp.sum(z, axis=-1, keepdims=True)
    value = xp.sum(z * z + z * z * z * z / 4, axis=-1) + total[..., 0] * total[..., 0]
    return value, 2 * z + z * z * z + 2 * total


def bowl_value(x, centre):
    return bowl(x, centre)[0]


rosenbrock = xo.problems.rosenbrock().fun


def quadratic(n, condition, seed=0):
    """(fun, A, x0) for x'Ax / 2, where A has geometrically spaced eigenvalues from 1."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = (axes * np.geomspace(1, condition, n)) @ axes.T
    return lambda x: (np.sum(x * (x @ A), axis=-1) / 2, x @ A), A, rng.normal(size=n)


def iterates(fun, x0, method, steps, **options):
    """The points after each of the first steps, and the result."""
    points = []
    result = xo.minimize(
        fun, x0, jac=True, method=method, gtol=0, maxiter=steps, callback=points.append, **options
    )
    return np.array(points), result


def evaluations_to(problem, method, gradient_norm=1e-5):
    """(iterations, evaluations) until the gradient's length is that small, as LeNir counts."""

    def stop(intermediate_result):
        if np.linalg.norm(intermediate_result.jac) <= gradient_norm:
            raise StopIteration

    result = xo.minimize(problem.fun, problem.x0, jac=True, method=method, gtol=0, callback=stop)
    assert result.status == xo.Status.STOPPED, problem.name
    return int(result.nit), int(result.nfev)
