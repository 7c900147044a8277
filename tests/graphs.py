"""Running a traced function in each of the three ways, with its derivatives."""

import numpy as np
from array_api_compat import array_namespace
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._compile.arrays.derivatives import with_curvature, with_gradient
from xpoptim._compile.arrays.interpreter import Interpreter
from xpoptim._compile.arrays.standalone import Standalone
from xpoptim._compile.errors import NotPureError
from xpoptim._compile.scalars.verifier import verify
from xpoptim._compile.tracing.trace import trace
from xpoptim._problem.terms import scalar
from xpoptim._solve.kernels.comparison import Comparer


def recorded(function, n):
    def call(convert, x, _):
        return [convert(function)(x.copy())]

    try:
        found = trace(call, np.dtype(float), (n,), [], strict=True)
    except NotPureError:
        found = trace(call, np.dtype(float), (n,), [], strict=False)
    verify(found.body.outputs)
    return found


def interpreted(body, found, *inputs):
    captured = [np.asarray(own)[None] for own in found.captured]
    with np.errstate(all="ignore"):
        outputs = Interpreter(np, float).program(body, 1)(*inputs, *captured)
    return [np.broadcast_to(own, (len(inputs[0]), *own.shape[1:])) for own in outputs]


def interpreted_by(cupy, body, found, *inputs):
    xp = array_namespace(cupy.empty(0))
    inputs = [*inputs, *(np.asarray(own)[None] for own in found.captured)]
    outputs = Interpreter(xp, xp.float64).program(body, 1)(*map(cupy.asarray, inputs))
    return [np.broadcast_to(own.get(), (len(inputs[0]), *own.shape[1:])) for own in outputs]


def standalone(body, found, *inputs):
    captured = [np.asarray(own)[None] for own in found.captured]
    with np.errstate(all="ignore"):
        return Standalone(body, len(captured), float)(len(inputs[0]), *inputs, *captured)


def in_kernel(function, x, monkeypatch, solver=xo.minimize, **options):
    """With no comparison to refuse a wrong trace, and no other way to be compiled."""
    monkeypatch.setattr(Comparer, "_compare", lambda *arguments: None)
    monkeypatch.setattr(scalar, "remakeable", lambda make: make(lambda function: function))
    return solver(function, x, vectorized=False, jit=True, maxiter=0, **options)


def slopes_of(function, x, step=1e-4):
    """By differences of the fourth order. The variables are last."""

    def along(h):
        return 8 * (function(x + h) - function(x - h)) - (function(x + 2 * h) - function(x - 2 * h))

    return np.stack([along(h) for h in step * np.eye(x.shape[-1])], -1) / (12 * step)


def assert_right_everywhere(function, x, monkeypatch, rtol=1e-11, curvature=True):
    """A scalar function of each row of x: its value, gradient and Hessian."""

    def real(rows):
        with np.errstate(all="ignore"):
            return np.array([function(row.copy()) for row in rows])

    def close(ours, theirs, tolerance):
        assert np.all(np.isfinite(theirs))
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * (1 + np.abs(theirs).max()))

    found = recorded(function, x.shape[1])
    first = with_gradient(found.body)
    value, gradient = interpreted(first, found, x)
    close(value, real(x), rtol)
    close(gradient, slopes_of(real, x), max(1e-7, 1e4 * rtol))
    kernel = in_kernel(function, x, monkeypatch)
    for own in standalone(first, found, x), (kernel.fun, kernel.jac):
        close(own[0], value, rtol)
        close(own[1], gradient, 100 * rtol)
    if curvature:
        second, direction = with_curvature(found.body), np.cos(x + 1)
        hessian = slopes_of(lambda x: interpreted(first, found, x)[1], x, 1e-6)
        for run in interpreted, standalone:
            close(
                run(second, found, direction, x)[1],
                np.einsum("kij,kj->ki", hessian, direction),
                1e-6,
            )
