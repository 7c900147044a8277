"""Solves, determinants and eigenvalues of small matrices."""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ...arrays import small_matrices as small
from ...arrays.loops import scan
from ...arrays.small_matrices import Rows
from ..recording import Recording
from ..registry import Rule, implements
from ..symbol import Symbol, Unavailable, dtype_of, kind_of, lift
from .numpy_shapes import as_symbol

_LARGEST, _LARGEST_EIGEN = 12, 6  # rows; the code grows with their cube
_LARGEST_EXPONENTIAL = 32  # rows; empirical: its products are loops, but BLAS gains on them


def _of_both(*names: str) -> Callable[[Rule], Rule]:
    return implements(
        *(f"{library}.linalg.{name}" for library in ("numpy", "scipy") for name in names),
        library="",
    )


def square(recording: Recording, a: Any, dtype: Any, most: int = _LARGEST) -> Rows:
    values = lift(recording, as_symbol(recording, a), kind_of(dtype))
    if values.ndim < 2 or values.shape[-1] != values.shape[-2]:
        raise np.linalg.LinAlgError("the last two axes must be square")
    if values.shape[-1] > most:
        raise recording.refuse(f"this linear algebra on a matrix of more than {most} rows")
    return small.entries(values)


def floats(*operands: Any) -> Any:
    return np.result_type(*map(dtype_of, operands), 1.0)


@_of_both("solve")
def _solve(recording: Recording, a: Any, b: Any) -> Any:
    b, dtype = as_symbol(recording, b), floats(a, b)
    if isinstance(a, Symbol) and a.known:
        return np.linalg.inv(a) @ b
    right = small.entries(lift(recording, b[:, None] if b.ndim == 1 else b, kind_of(dtype)))
    x = Symbol(recording, small.matrix(small.solved(square(recording, a, dtype), right)), dtype)
    return x[..., 0] if b.ndim == 1 else x


@_of_both("inv")
def _inv(recording: Recording, a: Any) -> Any:
    return _solve(recording, a, np.eye(as_symbol(recording, a).shape[-1], dtype=floats(a)))


@_of_both("det")
def _det(recording: Recording, a: Any) -> Any:
    return Symbol(recording, small.determinant(square(recording, a, floats(a))), floats(a))


@implements("linalg.slogdet")
def _slogdet(recording: Recording, a: Any) -> Any:
    rows, parity = small.eliminated(square(recording, a, floats(a)))
    sign: Any = Symbol(recording, parity, float)
    pivots: Any = [Symbol(recording, row[0], floats(a)) for row in rows]
    fields = reduce(mul, map(np.sign, pivots), sign), sum(np.log(abs(pivot)) for pivot in pivots)
    return type(np.linalg.slogdet([[1.0]]))(*fields)


def _lower(recording: Recording, a: Any, upper: bool, most: int = _LARGEST) -> Rows:
    """Return the rows of the Hermitian matrix that one triangle stands for."""
    rows = square(recording, a, floats(a), most)
    n = len(rows)

    def mirror(entry: Any) -> Any:
        return entry.conjugate() if entry.kind == "c" else entry

    return [
        [rows[i][j] if (i >= j) != upper or i == j else mirror(rows[j][i]) for j in range(n)]
        for i in range(n)
    ]


@implements("linalg.cholesky")
def _cholesky(recording: Recording, a: Any, *, upper: bool = False) -> Any:
    if floats(a).kind == "c":
        raise recording.refuse("numpy.linalg.cholesky of complex numbers")
    factor = small.matrix(small.cholesky(_lower(recording, a, upper)))
    return Symbol(recording, factor.mT if upper else factor, floats(a))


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
        rows = [np.concatenate(blocks, -1) for blocks in ((a.real, -a.imag), (a.imag, a.real))]
        exponentials = _expm(recording, np.concatenate(rows, -2))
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
