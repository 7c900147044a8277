"""Factorisations, solves, least squares, determinants and eigenvalues."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np

from ...arrays import matrices
from ...arrays import small_matrices as small
from ...arrays.complex_pairs import on_parts
from ...arrays.loops import scan
from ...arrays.small_matrices import Rows
from ..recording import Recording
from ..registry import CALLING, Rule, implements
from ..symbol import Symbol, Unavailable, dtype_of, is_symbolic, kind_of, lift
from .numpy_shapes import as_symbol

LARGEST = 200  # rows; empirical: beyond this a lane's matrices leave the cache, and LAPACK wins
_LARGEST_EIGEN = 6  # rows; the code grows with their cube
_LARGEST_TALL = (
    2**16
)  # entries of a matrix in least squares, each of which has a word for each slope
# Beyond this share of the largest singular value, those that are dropped are more than rounding,
# and the derivative for a constant rank would not be the slope.
_LARGEST_CUT = 1e-10
_LARGEST_EXPONENTIAL = 32  # rows; empirical: its products are loops, but BLAS gains on them


def _of_both(*names: str) -> Callable[[Rule], Rule]:
    return implements(
        *(f"{library}.linalg.{name}" for library in ("numpy", "scipy") for name in names),
        library="",
    )


_of_scipy = partial(implements, library="scipy.linalg.")


def _square(recording: Recording, a: Any, most: int = LARGEST) -> Any:
    a = as_symbol(recording, a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("the last two axes must be square")
    if a.shape[-1] > most:
        raise recording.refuse(f"this linear algebra on a matrix of more than {most} rows")
    return a


def _entries(recording: Recording, a: Any, most: int = matrices.MOST_WRITTEN_OUT) -> Rows:
    return small.entries(lift(recording, _square(recording, a, most), kind_of(floats(a))))


def floats(*operands: Any) -> Any:
    return np.result_type(*map(dtype_of, operands), 1.0)


def _as_real(a: Any) -> Any:
    """Return the real matrix that acts on real and imaginary parts as a complex one does."""
    rows = [np.concatenate(blocks, -1) for blocks in ((a.real, -a.imag), (a.imag, a.real))]
    return np.concatenate(rows, -2)


def solved(recording: Recording, a: Any, b: Any, form: str = "general") -> Any:
    """Solve for a vector or for columns. A "lower" or "upper" matrix has zeros elsewhere."""
    a, b, dtype = as_symbol(recording, a), as_symbol(recording, b), floats(a, b)
    if a.known:
        return np.linalg.inv(a) @ b
    n, columns = _square(recording, a).shape[-1], b[:, None] if b.ndim == 1 else b
    if columns.shape[-2] != n:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a linear system")
    if dtype.kind == "c" and max(columns.shape[-2:]) > matrices.MOST_WRITTEN_OUT:
        x = solved(recording, _as_real(a), np.concatenate([columns.real, columns.imag], -2))
        x = x[..., :n, :] + 1j * x[..., n:, :]
    else:
        matrix, right = (lift(recording, side, kind_of(dtype)) for side in (a, columns))
        x = Symbol(recording, matrices.solve(matrix, right, form), dtype)
    return x[..., 0] if b.ndim == 1 else x


def _triangle(recording: Recording, a: Any, lower: bool, is_unit: bool = False) -> Any:
    """Return one triangle of a matrix, with zeros in the other."""
    a = 1.0 * _square(recording, a, math.inf)  # type: ignore[arg-type]
    if a.known:
        part = np.tril(a, -is_unit) if lower else np.triu(a, +is_unit)
    else:
        only = partial(matrices.triangle, lower=lower, strictly=is_unit)
        part = Symbol(recording, on_parts(only, lift(recording, a)), a.dtype)
    return part + _identity(recording, a) if is_unit else part


def _identity(recording: Recording, like: Any) -> Any:
    n, dtype = like.shape[-1], np.finfo(floats(like)).dtype
    is_listed = like.known or n <= matrices.MOST_WRITTEN_OUT
    return (
        np.eye(n, dtype=dtype)
        if is_listed
        else Symbol(recording, small.identity(recording.graph, n), dtype)
    )


implements("linalg.solve")(lambda recording, a, b: solved(recording, a, b))


@_of_scipy("solve")
def _solve(
    recording: Recording,
    a: Any,
    b: Any,
    lower: bool = False,
    *,
    assume_a: Any = None,
    transposed: bool = False,
) -> Any:
    """Solve a system. Of a matrix that is assumed to be symmetric, one triangle is read."""
    a, kind = as_symbol(recording, a), (assume_a or "gen")[:3]
    if kind in ("low", "upp"):
        return _solve_triangular(recording, a, b, int(transposed), kind == "low")
    if kind not in ("gen", "sym", "her", "pos") or (transposed and floats(a, b).kind == "c"):
        raise recording.refuse(f"this use of scipy.linalg.solve, with assume_a={assume_a!r},")
    if kind == "pos" and a.dtype.kind != "c":
        return _cho_solve(recording, _cho_factor(recording, a, lower), b)
    if kind != "gen":
        other = _triangle(recording, a, lower, True).mT - _identity(recording, a)
        a = _triangle(recording, a, lower) + (other if kind == "sym" else other.conj())
    return solved(recording, a.mT if transposed else a, b)


def _transposed(a: Any, trans: Any) -> Any:
    """Return a matrix as LAPACK's code says: as it is, transposed, or also conjugated."""
    count = {0: 0, 1: 1, 2: 2, "N": 0, "T": 1, "C": 2}[trans]
    return a if not count else a.mT.conj() if count == 2 and a.dtype.kind == "c" else a.mT


@_of_scipy("solve_triangular")
def _solve_triangular(
    recording: Recording,
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
) -> Any:
    a = _transposed(_triangle(recording, a, bool(lower), bool(unit_diagonal)), trans)
    return solved(recording, a, b, "lower" if bool(lower) == (trans in (0, "N")) else "upper")


@_of_both("inv")
def _inv(recording: Recording, a: Any) -> Any:
    return solved(recording, a, _identity(recording, as_symbol(recording, a)))


class _Factors(Unavailable):
    """What `lu_factor` gives, which only `lu_solve` can use."""

    def __init__(self, recording: Recording, matrix: Any) -> None:
        super().__init__(recording, "using the parts of scipy.linalg.lu_factor but in lu_solve")
        self.matrix = matrix


@_of_scipy("lu_factor")
def _lu_factor(recording: Recording, a: Any) -> Any:
    return (_Factors(recording, np.copy(_square(recording, a))),) * 2


@_of_scipy("lu_solve")
def _lu_solve(recording: Recording, lu_and_piv: Any, b: Any, trans: int = 0) -> Any:
    """Solve with the matrix itself, whose factors a kernel finds only once."""
    factors, pivots = lu_and_piv
    if isinstance(factors, _Factors):
        matrix = factors.matrix
    elif is_symbolic(lu_and_piv):
        raise recording.refuse("scipy.linalg.lu_solve with factors that lu_factor did not give")
    else:
        rows = np.arange(len(pivots))
        for i, other in enumerate(np.asarray(pivots)):
            rows[[i, other]] = rows[[other, i]]
        parts = _triangle(recording, factors, True, True), _triangle(recording, factors, False)
        matrix = (parts[0] @ parts[1])[np.argsort(rows)]
    return solved(recording, _transposed(matrix, trans), b)


CALLING.add("scipy.linalg.lu_solve")


def _log_determinant(recording: Recording, a: Any) -> tuple[Any, Any]:
    """Return the determinant's sign, and the logarithm of its size."""
    a, dtype = _square(recording, a), floats(a)
    if dtype.kind != "c" and a.shape[-1] > matrices.MOST_WRITTEN_OUT:
        sign, logarithm = matrices.log_determinant(lift(recording, a, "f"))
        return Symbol(recording, sign, dtype), Symbol(recording, logarithm, dtype)
    rows, parity = small.eliminated(_entries(recording, a))
    first: Any = Symbol(recording, parity, float)
    pivots: Any = [Symbol(recording, row[0], dtype) for row in rows]
    return reduce(mul, map(np.sign, pivots), first), sum(np.log(abs(pivot)) for pivot in pivots)


@_of_both("det")
def _det(recording: Recording, a: Any) -> Any:
    if _square(recording, a).shape[-1] <= matrices.MOST_WRITTEN_OUT:
        return Symbol(recording, small.determinant(_entries(recording, a)), floats(a))
    sign, logarithm = _log_determinant(recording, a)
    return sign * np.exp(logarithm)


@implements("linalg.slogdet")
def _slogdet(recording: Recording, a: Any) -> Any:
    return type(np.linalg.slogdet([[1.0]]))(*_log_determinant(recording, a))


@implements("linalg.cholesky")
def _cholesky(recording: Recording, a: Any, *, upper: bool = False) -> Any:
    a = _square(recording, a)
    if a.known:
        return np.linalg.cholesky(a, upper=upper)
    if a.dtype.kind == "c":
        raise recording.refuse("cholesky of complex numbers")
    factor = matrices.cholesky(lift(recording, a.mT if upper else a, "f"))
    return Symbol(recording, factor.mT if upper else factor, floats(a))


_of_scipy("cholesky")(lambda recording, a, lower=False: _cholesky(recording, a, upper=not lower))


@_of_scipy("cho_factor")
def _cho_factor(recording: Recording, a: Any, lower: bool = False) -> Any:
    """Return the factor, with zeros in the triangle that SciPy leaves undefined."""
    return _cholesky(recording, a, upper=not lower), lower


@_of_scipy("cho_solve")
def _cho_solve(recording: Recording, c_and_lower: Any, b: Any) -> Any:
    factor, lower = c_and_lower
    for trans in (0, 2) if lower else (2, 0):
        b = _solve_triangular(recording, factor, b, trans, lower)
    return b


# Least squares


def _pseudoinverse(recording: Recording, name: str, a: Any, cut: Any) -> Any:
    """Return the pseudoinverse, without the singular values up to `cut` of the largest."""
    if is_symbolic(cut) or np.ndim(cut):
        raise recording.refuse(f"{name} with a cutoff that is not one fixed number")
    if a.known:
        return np.linalg.pinv(a, float(cut))
    if a.dtype.kind == "c":
        m, n = a.shape[-2:]
        parts = _pseudoinverse(recording, name, _as_real(a), cut)
        return parts[..., :n, :m] + 1j * parts[..., n:, :m]
    if (
        a.ndim < 2
        or min(a.shape[-2:]) > LARGEST
        or not 0 < math.prod(a.shape[-2:]) <= _LARGEST_TALL
    ):
        raise recording.refuse(f"{name} of a matrix of shape {a.shape}")
    eps = float(np.finfo(recording.graph.dtype).eps)
    if cut > max(_LARGEST_CUT, eps * max(a.shape)):
        raise recording.refuse(f"{name} with a cutoff above {_LARGEST_CUT:g}")
    # Rotations leave a few roundings of a column that others make up, which must count as zero.
    share = recording.graph.constant(max(cut, 4 * eps), "f")
    return Symbol(recording, matrices.pseudoinverse(lift(recording, a, "f"), share), floats(a))


def _usual_cut(a: Any) -> float:
    return float(np.finfo(floats(a)).eps) * max(a.shape[-2:])


def _rank(recording: Recording, a: Any, inverse: Any) -> Any:
    rank = np.rint(np.sum(inverse.mT * a, (-2, -1)).real)
    return Symbol(recording, lift(recording, rank), int) if is_symbolic(rank) else int(rank)


@implements("linalg.pinv")
def _numpy_pinv(recording: Recording, a: Any, rcond: Any = None, *, rtol: Any = 1e-15) -> Any:
    a = as_symbol(recording, a)
    cut = rcond if rcond is not None else _usual_cut(a) if rtol is None else rtol
    return _pseudoinverse(recording, "numpy.linalg.pinv", a, cut)


@_of_scipy("pinv")
def _scipy_pinv(
    recording: Recording, a: Any, *, rtol: Any = None, return_rank: bool = False
) -> Any:
    a = as_symbol(recording, a)
    inverse = _pseudoinverse(
        recording, "scipy.linalg.pinv", a, _usual_cut(a) if rtol is None else rtol
    )
    return (inverse, _rank(recording, a, inverse)) if return_rank else inverse


def _least_squares(recording: Recording, name: str, a: Any, b: Any, cut: Any) -> tuple[Any, ...]:
    """Return the solution, the sums of squares, the rank and the singular values.

    One refinement gives the residuals the accuracy of a solution that is found directly. The sums
    are NaN at a low rank, where the library gives none.
    """
    if a.ndim != 2 or b.ndim not in (1, 2) or len(a) != len(b):
        raise np.linalg.LinAlgError(f"shapes {a.shape} and {b.shape} do not fit least squares")
    a = a if a.known else _kept(recording, 1.0 * a)
    inverse = _pseudoinverse(recording, name, a, cut)
    x = _kept(recording, inverse @ b)
    x = _kept(recording, x + inverse @ _kept(recording, b - a @ x))
    (m, n), rank, misfit = a.shape, _rank(recording, a, inverse), b - a @ x
    sums = np.sum((misfit * misfit.conj()).real, 0)
    sums = np.where(rank == n, sums, math.nan)[()] if m > n else as_symbol(recording, np.empty(0))
    return x, sums, rank, Unavailable(recording, f"using the singular values of {name}")


def _kept(recording: Recording, a: Any) -> Any:
    return Symbol(recording, on_parts(lambda part: part.kept(), lift(recording, a)), a.dtype)


@implements("linalg.lstsq")
def _numpy_lstsq(recording: Recording, a: Any, b: Any, rcond: Any = None) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    eps = np.finfo(float).eps  # as NumPy works in double precision
    cut = eps * max(a.shape) if rcond is None else rcond if 0 < rcond < 1 else eps
    x, sums, *others = _least_squares(recording, "numpy.linalg.lstsq", a, b, cut)
    return x, np.atleast_1d(sums), *others


@_of_scipy("lstsq")
def _scipy_lstsq(
    recording: Recording, a: Any, b: Any, cond: Any = None, *, lapack_driver: Any = None
) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    cut = np.finfo(floats(a)).eps if cond is None or cond < 0 else cond
    x, sums, rank, sizes = _least_squares(recording, "scipy.linalg.lstsq", a, b, cut)
    return (x, np.empty(0), rank, None) if lapack_driver == "gelsy" else (x, sums, rank, sizes)


@implements("polyfit")
def _polyfit(recording: Recording, x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    """Fit a polynomial, with its columns scaled to unit length as NumPy's are."""
    x, y = (1.0 * as_symbol(recording, values) for values in (x, y))
    a, along = np.vander(x, deg + 1), (..., *[None] * (y.ndim - 1))
    if w is not None:
        a, y = a * as_symbol(recording, w)[:, None], y * as_symbol(recording, w)[along]
    scale = np.sqrt(np.sum(a * a, 0))
    cut = len(x) * np.finfo(x.dtype).eps
    return _least_squares(recording, "numpy.polyfit", a / scale, y, cut)[0] / scale[along]


# Eigenvalues, and functions of matrices


def _lower(recording: Recording, a: Any, upper: bool, most: int) -> Rows:
    """Return the rows of the Hermitian matrix that one triangle stands for."""
    rows = _entries(recording, a, most)
    n = len(rows)

    def mirror(entry: Any) -> Any:
        return entry.conjugate() if entry.kind == "c" else entry

    return [
        [rows[i][j] if (i >= j) != upper or i == j else mirror(rows[j][i]) for j in range(n)]
        for i in range(n)
    ]


@_of_both("eigvalsh")
def _eigvalsh(recording: Recording, a: Any, *, UPLO: str = "L") -> Any:
    """Return the eigenvalues. Those of A + iB each appear twice among [[A, -B], [B, A]]'s."""
    is_complex = floats(a).kind == "c"
    rows = _lower(recording, a, UPLO.upper() == "U", _LARGEST_EIGEN // (1 + is_complex))
    if is_complex:
        rows = [[z.real for z in row] + [-z.imag for z in row] for row in rows] + [
            [z.imag for z in row] + [z.real for z in row] for row in rows
        ]
    values = small.eigen(rows)[0][:: 1 + is_complex]
    return Symbol(recording, small.vector(values), np.finfo(floats(a)).dtype)


@implements("linalg.eigh")
def _eigh(recording: Recording, a: Any, UPLO: str = "L") -> Any:
    vectors = Unavailable(recording, "using the vectors of eigh, whose signs are LAPACK's,")
    return type(np.linalg.eigh([[1.0]]))(_eigvalsh(recording, a, UPLO=UPLO), vectors)  # type: ignore[arg-type]


@implements("linalg.matrix_power")
def _matrix_power(recording: Recording, a: Any, n: int) -> Any:
    a = as_symbol(recording, a)
    a, result = a if n >= 0 else _inv(recording, a), np.eye(a.shape[-1], dtype=a.dtype) + 0 * a
    for bit in f"{abs(n):b}"[::-1]:
        result, a = result @ a if bit == "1" else result, a @ a
    return result


@implements("expm", library="scipy.linalg.")
def _expm(recording: Recording, A: Any) -> Any:
    a = 1.0 * as_symbol(recording, A)
    n = a.shape[-1]
    if a.dtype.kind == "c":
        exponentials = _expm(recording, _as_real(a))
        return exponentials[..., :n, :n] + 1j * exponentials[..., n:, :n]
    if a.ndim < 2 or a.shape[-2] != n or n > _LARGEST_EXPONENTIAL:
        raise recording.refuse(f"scipy.linalg.expm of an array of shape {a.shape}")
    values = lift(recording, a)
    if a.ndim == 2:
        return Symbol(recording, small.exponential(values), a.dtype)
    (exponentials,) = scan(
        lambda matrix: [small.exponential(matrix)], (), [values.reshape((-1, n, n))]
    )
    return Symbol(recording, exponentials.reshape(a.shape), a.dtype)
