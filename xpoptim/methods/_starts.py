"""Starts that use what is known in advance: Pearson, "Variable metric methods", section 5."""

from typing import Any, Literal

import numpy as np

from .._arrays import HALF_PRECISION, Array, Backend, choose_backend, linalg, to_backend
from ._base import check_choice


def _rows_and_vectors(rows: tuple[str, Any], **vectors: Any) -> tuple[Backend, list[Array]]:
    """Convert the vectors and then the named matrix to one back end, and check their shapes."""
    named = {**vectors, rows[0]: rows[1]}
    xp = choose_backend(named)
    arrays = [to_backend(xp, name, value) for name, value in named.items()]
    x0, matrix = arrays[0], arrays[-1]
    if matrix.ndim < 2 or tuple(x0.shape[-1:]) != tuple(matrix.shape[-1:]):
        raise ValueError(
            f"{rows[0]} has shape {tuple(matrix.shape)} and x0 has shape {tuple(x0.shape)}, but "
            "expected (..., m, n) and (..., n)"
        )
    return xp, arrays


def start_from_known_rows(
    rows: Any,
    x0: Any,
    gradient: Any,
    *,
    form: Literal["dfp", "mccormick", "pearson", "projected-gradient", "reduced"] = "dfp",
) -> tuple[Array, Array]:
    """Return a start and a `hess_inv0` from the first m rows of the Hessian.

    On a quadratic, exact searches from there finish in n - m steps.

    Parameters
    ----------
    rows
        The known rows, (..., m, n).
    x0, gradient
        A point and the gradient there, (..., n). The start is a Newton step from it in the
        first m variables.
    form
        The matrix that m steps of the named method would have built: equations (13), (9), (11)
        and (4). "reduced" is Z Z', for Z a basis of the steps that keep those m gradient entries
        at zero. The last two are singular and confine x to that plane, which holds the minimum
        only if the rows are constant.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> A, x0 = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.ones(3)
    >>> x, H = xo.methods.start_from_known_rows(A[:2], x0, A @ x0)
    >>> fun = lambda x: (x @ A @ x / 2, A @ x)
    >>> int(xo.minimize(fun, x, jac=True, method=xo.methods.DFP(hess_inv0=H), gtol=1e-9).nit)
    1
    """
    check_choice("form", form, ("dfp", "mccormick", "pearson", "projected-gradient", "reduced"))
    xp, (x0, gradient, rows) = _rows_and_vectors(("rows", rows), x0=x0, gradient=gradient)
    m, n = rows.shape[-2:]
    if m > n or gradient.shape[-1:] != (n,):
        raise ValueError(
            f"rows has shape {tuple(rows.shape)} and gradient {tuple(gradient.shape)}, but "
            "expected (..., m, n) with m <= n, and (..., n)"
        )

    with xp.on_device(), np.errstate(all="ignore"):
        identity = xp.eye(n)
        steps, changes = identity[:, :m], rows.mT  # S and Y
        oblique = linalg.inverse(xp, rows[..., :m]) @ steps.mT  # (S'Y)^-1 S'
        orthogonal = linalg.inverse(xp, rows @ changes) @ rows  # (Y'Y)^-1 Y'
        if form == "reduced":
            basis = (identity - oblique.mT @ rows)[..., m:]
            matrix = basis @ basis.mT
        elif form == "projected-gradient":
            matrix = _null_space(xp, rows)[0]
        else:
            learnt = orthogonal if form == "pearson" else oblique
            removed = oblique if form == "mccormick" else orthogonal
            matrix = steps @ learnt + identity - changes @ removed
        return x0 - ((steps @ oblique) @ gradient[..., None])[..., 0], matrix


def start_on_plane(A: Any, b: Any, x0: Any) -> tuple[Array, Array]:
    """Return a start and a singular `hess_inv0` that keep a dense method's steps on A x = b.

    `A` is (..., m, n) and may have redundant rows; `b` is (..., m) and `x0` is (..., n). The
    start is the point of the plane nearest `x0`, or NaN if the equations are inconsistent.

    >>> import numpy as np, xpoptim as xo
    >>> x, H = xo.methods.start_on_plane([[1.0, 1.0]], [3.0], [0.0, 0.0])
    >>> fun = lambda x: x[0] ** 2 + 2 * x[1] ** 2
    >>> xo.minimize(fun, x, method=xo.methods.BFGS(hess_inv0=H)).x.round(5)
    array([2., 1.])
    """
    xp, (x0, b, A) = _rows_and_vectors(("A", A), x0=x0, b=b)
    if tuple(b.shape[-1:]) != (A.shape[-2],):
        raise ValueError(f"b has shape {tuple(b.shape)}, but A has {A.shape[-2]} rows")
    with xp.on_device(), np.errstate(all="ignore"):
        matrix, pseudo_inverse = _null_space(xp, A)
        x = x0[..., None]
        for _ in range(2):  # the second pass removes the error of the normal equations
            x = x + pseudo_inverse @ (b[..., None] - A @ x)
        size = xp.abs(A) @ (xp.abs(x) + xp.abs(x0[..., None]))
        met = xp.all(xp.abs(A @ x - b[..., None]) <= HALF_PRECISION(xp) * size, axis=-2)
        return xp.where(met, x[..., 0], np.nan), matrix


def _null_space(xp: Backend, rows: Array) -> tuple[Array, Array]:
    """Return the projector onto the null space of the rows, and a generalised inverse of them."""
    weights = xp.ratio(1.0, xp.sqrt(xp.sum(rows * rows, axis=-1, keepdims=True)))
    unit = rows * weights
    values, vectors, _ = linalg.eigh(xp, unit.mT @ unit)
    null = values <= 4 * rows.shape[-1] * xp.eps * values[..., -1:]
    inverse = linalg.from_eigen(xp.where(null, 0.0, 1 / values), vectors)
    return linalg.from_eigen(xp.real_numbers(null), vectors), inverse @ (unit * weights).mT
