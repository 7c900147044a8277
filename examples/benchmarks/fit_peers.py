"""The fitting workloads, and what an expert would build by hand for each.

The peers are Levenberg-Marquardt solvers without statuses, errors or safeguards: one in Numba on
every core, with a Jacobian derived by hand, and one in JAX under `jit` and `vmap`, in chunks.
"""

import numpy as np

BY_HAND = ("peak", "spot", "decay")
XTOL = {np.float64: 5e-7, np.float32: 3e-4}


def peak(xp):
    return lambda t, a, m, w, c: a * xp.exp(-0.5 * ((t - m) / w) ** 2) + c


def spot(xp):
    return lambda t, a, u, v, w, c: (
        a * xp.exp(-((t[0] - u) ** 2 + (t[1] - v) ** 2) / (2 * w * w)) + c
    )


def decay(xp):
    return lambda t, s, f, fast, slow: s * (f * xp.exp(-t * fast) + (1 - f) * xp.exp(-t * slow))


def ringdown(xp):
    return lambda t, a, tau, omega, phase: a * xp.exp(-t / tau) * xp.cos(omega * t + phase)


def stretched(xp):
    return lambda t, a, tau, beta: a * xp.exp(-((t / tau) ** beta))


def make(name, seed=0, count=200_000):
    """Return (model factory, t, y, p0)."""
    rng = np.random.default_rng(seed)

    def draw(*ranges):
        return [rng.uniform(lo, hi, (count, 1)) for lo, hi in ranges]

    if name == "peak":
        t, truth = np.linspace(-4, 4, 64), draw((1, 3), (-1, 1), (0.6, 1.4), (0, 1))
        return (
            peak,
            t,
            peak(np)(t, *truth) + 0.05 * rng.normal(size=(count, 64)),
            np.array([2.0, 0, 1, 0.5]),
        )
    if name in ("ringdown", "stretched"):
        factory, p0 = (
            (ringdown, [2, 2.5, 7, 0.6]) if name == "ringdown" else (stretched, [2, 1.5, 0.7])
        )
        t, truth = np.linspace(0.05, 5, 48), draw(*((0.97 * v, 1.03 * v) for v in p0))
        return (
            factory,
            t,
            factory(np)(t, *truth) + 0.02 * rng.normal(size=(count, 48)),
            np.array(p0),
        )
    if name == "decay":
        t = np.array([0.0, 5, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000, 1200])
        truth = draw((800, 1200), (0.15, 0.35), (0.02, 0.05), (0.0007, 0.0015))
        return (
            decay,
            t,
            decay(np)(t, *truth) + 5 * rng.normal(size=(count, 16)),
            np.array([1000, 0.2, 0.03, 0.001]),
        )
    # Gpufit's benchmark: 5 x 5 pixels in float32, each start within 10% of the truth.
    t, truth = (
        np.mgrid[:5, :5].reshape(2, 25).astype(float),
        draw(*((0.9 * v, 1.1 * v) for v in (500, 2, 2, 1, 10))),
    )
    y, p0 = (
        spot(np)(t, *truth) + 10 * rng.normal(size=(count, 25)),
        np.hstack(truth) * rng.uniform(0.9, 1.1, (count, 5)),
    )
    return spot, *(a.astype(np.float32) for a in (t, y, p0))


def by_numba(name, t, y, p0):
    import numba

    jit, real = numba.njit(fastmath=True, error_model="numpy", forceinline=True), y.dtype.type
    one, half = real(1), real(0.5)

    @jit
    def peak(t, i, p):
        z = (t[0, i] - p[1]) / p[2]
        e = np.exp(-half * z * z)
        q = p[0] * e * z / p[2]
        return p[0] * e + p[3], (e, q, q * z, one)

    @jit
    def spot(t, i, p):
        u, v = (t[0, i] - p[1]) / p[3], (t[1, i] - p[2]) / p[3]
        e = np.exp(-half * (u * u + v * v))
        q = p[0] * e / p[3]
        return p[0] * e + p[4], (e, q * u, q * v, q * (u * u + v * v), one)

    @jit
    def decay(t, i, p):
        a, b, s = np.exp(-t[0, i] * p[2]), np.exp(-t[0, i] * p[3]), p[0] * t[0, i]
        mix = p[1] * a + (one - p[1]) * b
        return p[0] * mix, (mix, p[0] * (a - b), -s * p[1] * a, -s * (one - p[1]) * b)

    model, n, xtol = locals()[name], p0.shape[-1], real(XTOL[real])

    @jit
    def normal_equations(t, y, p, A):
        A[:] = 0
        cost = real(0)
        for i in range(len(y)):
            value, J = model(t, i, p)
            r = y[i] - value
            cost += r * r
            for a in range(n):
                A[a, n] += J[a] * r
                for b in range(n):
                    A[a, b] += J[a] * J[b]
        return cost

    @numba.njit(fastmath=True, error_model="numpy", parallel=True)
    def solve(t, Y, X):
        for block in numba.prange((len(Y) + 255) // 256):
            A, B, R = (
                np.empty((n, n + 1), real),
                np.empty((n, n + 1), real),
                np.empty((n, n + 1), real),
            )
            step, trial = np.empty(n, real), np.empty(n, real)
            for k in range(256 * block, min(256 * block + 256, len(Y))):
                p, damping = X[k], real(1e-3)
                cost = normal_equations(t, Y[k], p, A)
                for _ in range(100):
                    for a in range(n):
                        for b in range(a, n + 1):
                            v = A[a, b] * (one + damping) if a == b else A[a, b]
                            for c in range(a):
                                v -= R[c, a] * R[c, b]
                            R[a, b] = np.sqrt(v) if a == b else v / R[a, a]
                    small = True
                    for a in range(n - 1, -1, -1):
                        v = R[a, n]
                        for b in range(a + 1, n):
                            v -= R[a, b] * step[b]
                        step[a] = v / R[a, a]
                        trial[a] = p[a] + step[a]
                        small &= abs(step[a]) <= xtol * (abs(p[a]) + np.sqrt(cost / A[a, a]))
                    if small:
                        break
                    new = normal_equations(t, Y[k], trial, B)
                    if new < cost:
                        A, B, cost, damping = B, A, new, damping * real(0.1)
                        for a in range(n):
                            p[a] = trial[a]
                    else:
                        damping *= real(10)
        return X

    def run():
        return solve(np.atleast_2d(t), y, np.array(np.broadcast_to(p0, (len(y), n)), order="C"))

    run()
    return run


def by_jax(factory, t, y, p0, chunk=200):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    model, n, xtol = factory(jnp), p0.shape[-1], XTOL[y.dtype.type]

    def fit(p, y):
        def normal_equations(p):
            J, r = jax.jacfwd(lambda p: model(t, *p))(p), y - model(t, *p)
            return r @ r, J.T @ J, J.T @ r

        def body(carry):
            p, (cost, A, g), damping, count, _ = carry
            M = jnp.column_stack([A + damping * jnp.diag(jnp.diag(A)), g])
            for a in range(n):  # unrolled, because a LAPACK call for each small system is slower
                row = M[a] / M[a, a]
                M = (M - M[:, a, None] * row).at[a].set(row)
            step, new = M[:, n], normal_equations(p + M[:, n])
            small = jnp.all(abs(step) <= xtol * (abs(p) + jnp.sqrt(cost / jnp.diag(A))))
            kept = jax.tree.map(
                lambda a, b: jnp.where(new[0] < cost, a, b), (p + step, new), (p, (cost, A, g))
            )
            return *kept, damping * jnp.where(new[0] < cost, 0.1, 10), count + 1, small

        start = p, normal_equations(p), jnp.asarray(1e-3, y.dtype), 0, False
        return jax.lax.while_loop(lambda carry: ~carry[4] & (carry[3] < 100), body, start)[0]

    arrays = jnp.asarray(np.broadcast_to(p0, (len(y), n))), jnp.asarray(y)
    compiled = (
        jax.jit(lambda *a: jax.lax.map(lambda row: fit(*row), a, batch_size=chunk))
        .lower(*arrays)
        .compile()
    )
    return lambda: np.asarray(compiled(*arrays))
