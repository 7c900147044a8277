"""Seeded programs of array operations: a trace is the user's function, or it is refused."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._solve.kernels.comparison import Comparer

T = np.arange(12) / 4
# Each reads and writes the vectors a and b, of 12 entries, the numbers p and q, and the data.
STATEMENTS = """
v = a[2:8]; v *= p
v = a[::-1]; b = b + v; a[0] = q; b = b * np.cos(v)
m = a.reshape(3, 4); a += 1; b = b + m.T.ravel()
m = a.reshape(3, 4).T.ravel(); a[3] = p; b = b + m
c = np.ascontiguousarray(a); c[1] = q
c = np.ascontiguousarray(a[::2]); c[1] = q
k = np.ones(12); np.split(k, 2)[1][:] = p; b = b * k
k = np.ones(12); c = np.ascontiguousarray(k); c[4] = q; b = b * k
first, second = np.split(a, 2); first += second
a[1:] = a[:-1]
a[[0, 5, 5]] += p
a[T > 1] = q
a[a > 0.3] *= 0.5
b[b < 0] = 0
c = a.copy(); c[a > b] = 2; b = b + c
a, b = b, a
c = a; c -= np.sin(b)
a = a + T % 0.2 * p + (T + np.floor(q)) % 0.2
a = a + (T + np.round(p)) // 0.25 / 9 + np.fmod(b, 0.7)
b = b + (T - 1) % -(0.5 + p * p) + divmod(3.0, 0.4)[1]
b = b + ((a > 0) + (b > 0)) + (a > 0) * 2
p = p + ((float(p) > 0) + (float(q) > 0))
p = p + ((p > 0) + (q > 0))
q = q + sum([p > 0, q > 0, True])
b = b + np.dot(a > 0, b > 0)
b = b + np.convolve(a > 0, T[:3] > 0, "same")
b = b + np.diff(a > 0, prepend=True)
b = b + counts * p + counts // 3 - (counts % 4) * q
b = b + flags * a + ~flags
a = a * singles + singles**2
k = np.arange(12); k[2] = 7.9; a = a + k * p
k = np.zeros(12, int); k += 1; k[1] = counts[0]; a = a * k
a = np.where(flags, 1, a) + np.where(a > 0, counts, 0.5)
p = np.nansum([p, np.log(q), gaps[1]])
a = a + np.nan_to_num([gaps[1] * p, q] * 6)
b = b + np.sum([a, b], axis=0) / 3 + np.mean([p, q])
a = a + np.linspace([p, q], [1, 2], 6).ravel()
q = math.prod([p, 0.5], start=q)
q = math.fsum([p, q]) + max(p, q) + np.round(10 * p, -1)
p = p + np.isscalar(p) + np.isscalar(np.asarray(q)) + hasattr(p, "__len__")
q = q + isinstance(np.where(p > 0, 1.0, q), np.ndarray) + (type(a) is np.ndarray)
b = b + np.isclose([p, q], p).sum() + np.sinc([p, q])[1] + np.interp([p, q], T, T**2)[0]
items = [p, q]; items.append(a[0]); items += items; a = a + np.array(items * 2)
a = np.tanh(a) if p > q else np.roll(a, 3)
""".strip().splitlines()


def program(lines):
    body = ["a, b, p, q = x[0] * T, np.sin(x[1] + T), x[2], x[0]", *lines]
    body.append("return np.sum(np.sin(a + T)) + b @ np.cos(T) + np.sin(p) + np.sin(2 * q)")
    names = {"np": np, "math": math, "T": T}
    exec("def f(x, counts, flags, singles, gaps):\n    " + "\n    ".join(body), names)
    return names["f"]


def is_compiled_and_right(lines, rng, monkeypatch):
    """With no comparison to refuse a wrong trace."""
    monkeypatch.setattr(Comparer, "at", lambda *arguments: None)
    f, x = program(lines), rng.normal(size=(16, 3))
    data = rng.integers(0, 9, (16, 12)), rng.random((16, 12)) < 0.5
    data += rng.integers(0, 9, (16, 12)).astype("f4") / 4, rng.choice([np.nan, 1.5], (16, 2))
    try:
        result = xo.minimize(f, x, batch_args=data, vectorized=False, jit=True, maxiter=0)
    except xo.CompileError:
        return False
    with np.errstate(all="ignore"):
        expected = [f(*row) for row in zip(x.copy(), *data, strict=True)]
    assert_allclose(result.fun, expected, rtol=1e-9, atol=1e-9, err_msg="\n".join(lines))
    return True


@pytest.mark.parametrize("first", range(0, len(STATEMENTS), 11))
@pytest.mark.sweep(every=4)
def test_each_statement(first, monkeypatch):
    rng = np.random.default_rng(first)
    lines = STATEMENTS[first : first + 11]
    assert sum(is_compiled_and_right([line], rng, monkeypatch) for line in lines) >= 6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sweep(every=6)
def test_random_programs(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    programs = [list(rng.choice(STATEMENTS, 4)) for _ in range(14)]
    assert sum(is_compiled_and_right(lines, rng, monkeypatch) for lines in programs) >= 2
