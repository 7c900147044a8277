"""The graph's printer, verifier and derivatives, and formulas that a solve would not expose."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._compile.arrays import operations as shaped
from xpoptim._compile.functions import FUNCTIONS, Function
from xpoptim._compile.scalars import operations as ops
from xpoptim._compile.scalars.differentiate import Differentiator, NoDerivativeError
from xpoptim._compile.scalars.graph import Graph
from xpoptim._compile.scalars.program import Stage
from xpoptim._compile.scalars.verifier import MalformedGraphError, verify
from xpoptim._compile.targets import cpu

PRINTS = """
import numpy as np
from xpoptim._compile.tracing.trace import trace
from xpoptim._compile.tracing.traced import lowered
order = np.random.default_rng(0).permutation(40)
f = lambda x: [np.sum(np.exp(x[0] * np.arange(40.0))[order] * np.arange(40)) + x[1]]
found = trace(lambda convert, x, _: convert(f)(x), np.dtype(float), (2,), [], strict=False)
print(found.body.text, lowered(found).key)
"""


def variables(count):
    graph = Graph(float)
    return graph, *(graph.node(ops.Variable(i), "f") for i in range(count))


@pytest.mark.slow
def test_a_graph_prints_alike_in_every_process():
    first, second = (subprocess.check_output([sys.executable, "-c", PRINTS]) for _ in range(2))
    assert first == second and b"apply[exp]" in first and b"fixed[" in first


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g, x: g.node(ops.ADD, "f", x, x > 0), "fb>f, but its signature"),
        (lambda g, x: g.node(ops.SQRT, "b", x), "signature"),
        (lambda g, x: x + g.converted(g.index(9), "f"), "outside a loop"),
        (lambda g, x: g.node(ops.Reduce(ops.ADD), "f", g.constant(3, "n"), x), "counter"),
        (lambda g, x: g.read(g.node(ops.LIST, "p", x, x), 2, "f"), "word 2 of a table of 2"),
        (lambda g, x: g.node(ops.NEG, "f", variables(1)[1]), "not an earlier node"),
    ],
)
def test_a_malformed_graph_is_found(build, message):
    graph, x = variables(1)
    verify([x * x])
    with pytest.raises(MalformedGraphError, match=message):
        verify([build(graph, x)])


def test_an_operation_with_no_instruction_is_an_error():
    graph, x = variables(1)
    with pytest.raises(MalformedGraphError, match="no instruction"):
        cpu.Kernel.of(graph, [Stage([x + 1])], 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda g, x: FUNCTIONS["polygamma3"](x),
        lambda g, x: FUNCTIONS["exp"].expansion(x),
        lambda g, x: g.when(x > 0, [x * x], [x])[0],
    ],
)
def test_an_operation_with_no_derivative_is_an_error_and_no_constant(build):
    graph, x = variables(1)
    with pytest.raises(NoDerivativeError, match="no rule"):
        Differentiator(graph).gradient(build(graph, x))


def test_one_record_adds_a_function(monkeypatch):
    special = pytest.importorskip("scipy.special")
    cosine = FUNCTIONS["cos"]
    record = Function("cosm1", lambda x: cosine(x) - 1, lambda v, x: (-FUNCTIONS["sin"](x),))
    monkeypatch.setitem(FUNCTIONS, "cosm1", record)
    result = xo.minimize(lambda x: special.cosm1(x[0]), [1.0], jit=True, maxiter=0)
    assert_allclose([result.fun, *result.jac], [np.cos(1) - 1, -np.sin(1)])


def test_the_manual_lists_every_operation():
    page = (Path(__file__).parents[1] / "docs" / "compiler.md").read_text()
    kinds = [
        op
        for op in (*vars(ops).values(), *vars(shaped).values())
        if isinstance(getattr(op, "signature", None), str)
    ]
    assert len(kinds) > 50
    assert {op.name for op in kinds} <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("width", [1, 4, 5])
def test_a_convolution_has_numpys_offset(mode, width):
    t, window = np.linspace(0, 1, 11), np.arange(1.0, width + 1)

    def blurred(x):
        return np.convolve(np.exp(x[0] * t), window, mode)

    assert_allclose(xo.least_squares(blurred, [0.7], jit=True, maxiter=0).fun, blurred([0.7]))


def test_a_quotient_that_decides_a_step_is_not_taken_by_a_reciprocal():
    t = 49.0 * np.arange(12)
    assert np.any(np.floor(t * (1 / 49)) != np.floor(t / 49))
    fit = xo.least_squares(lambda x: np.floor(t / x[0]) + x[1], [49, 0], jit=True, maxiter=0)
    assert_array_equal(fit.fun, np.arange(12))
