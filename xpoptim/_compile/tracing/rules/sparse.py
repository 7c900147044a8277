"""SciPy's sparse matrices. Their patterns are constant, though their entries need not be."""

import importlib
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..recording import Recording
from ..registry import INSTANCES, REPLACED, full_name
from ..symbol import Symbol, is_symbolic, unwrapped
from .indexing import scattered
from .linear_algebra import LARGEST
from .numpy_shapes import as_symbol, concatenate
from .objects import StandIn, by_library, is_known

# Rows are padded to one width, which needs no scatter, if that at most triples the entries. Up to
# this many columns of those are taken one by one, as those of a band are slices. Both empirical.
_MOST_PADDING, _NARROW = 3, 9


def _operator(name: str) -> Any:
    """Return a method that is SciPy's own if neither operand depends on the problem."""

    def method(self: "_Sparse", *others: Any) -> Any:
        if is_known((self, *others)):
            real = getattr(self._real, f"__{name}__")
            return by_library(self._recording, f"{name} of {self._name}", real, *others)
        return getattr(self, f"_{name}")(*others)

    return method


class _Sparse(StandIn):
    """A matrix as entries at known places, which may repeat. `is_matrix` makes `*` a product."""

    ndim = 2

    def __init__(
        self,
        recording: Recording,
        places: Any,
        values: Any,
        shape: Any,
        is_matrix: bool,
        real: Any = None,
    ) -> None:
        super().__init__(recording, "a sparse matrix", real)
        self._rows, self._columns = places
        self._values, self._is_matrix = as_symbol(recording, values), is_matrix
        self.shape, self.dtype = tuple(shape), self._values.dtype

    def _with(self, values: Any) -> "_Sparse":
        return _Sparse(
            self._recording, (self._rows, self._columns), values, self.shape, self._is_matrix
        )

    def __getattr__(self, name: str) -> Any:
        if self._real is None and name in ("tocsr", "tocsc", "tocoo", "copy"):
            return lambda: self
        if name == "todense" and self._is_matrix:  # which gives a `numpy.matrix`
            raise self._recording.refuse("the method todense of a sparse matrix, unlike toarray,")
        return super().__getattr__(name)

    @property
    def T(self) -> Any:
        if self._real is not None:
            return _of_real(self._recording, self._real.T)
        places = self._columns, self._rows
        return _Sparse(self._recording, places, self._values, self.shape[::-1], self._is_matrix)

    def transpose(self) -> Any:
        return self.T

    def toarray(self) -> Any:
        if self._real is not None:
            return Symbol(self._recording, self._real.toarray())
        places, size = self._rows * self.shape[1] + self._columns, self.shape[0] * self.shape[1]
        return scattered(self._recording, places, self._values, (size,)).reshape(self.shape)

    def dot(self, other: Any) -> Any:
        return self @ other

    def _matmul(self, other: Any) -> Any:
        if isinstance(other, _Sparse):
            return self._times_sparse(other)
        x, (count, inner) = as_symbol(self._recording, other), self.shape
        if x.ndim not in (1, 2) or len(x) != inner:
            raise ValueError(f"shapes {self.shape} and {x.shape} do not fit a matrix product")
        lengths, trailing = np.bincount(self._rows, minlength=count), (None,) * (x.ndim - 1)
        if not (width := lengths.max(initial=0)):
            return as_symbol(self._recording, np.zeros((count, *x.shape[1:])))
        if count * width > _MOST_PADDING * len(self._rows):
            terms = self._values[(..., *trailing)] * x[self._columns]
            return scattered(self._recording, self._rows, terms, (count, *x.shape[1:]))
        # A short row repeats its last entry's column, with a weight of zero.
        ranks, ends = np.arange(width), np.cumsum(lengths)[:, None]
        order = np.lexsort((self._columns, self._rows))
        entries = order[np.minimum(ends - lengths[:, None] + ranks, ends - 1)]
        padded = np.append(self._values, 0)
        weights = padded[np.where(ranks < lengths[:, None], entries, -1)][(..., *trailing)]
        columns = self._columns[entries]
        if width > _NARROW:
            return np.sum(weights * x[columns], 1)
        terms = [weights[:, j] * x[columns[:, j]] for j in range(width)]
        return sum(terms[1:], terms[0])

    def _times_sparse(self, other: "_Sparse") -> "_Sparse":
        """Multiply each entry by those of the other's row that it meets."""
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"shapes {self.shape} and {other.shape} do not fit a matrix product")
        order = np.argsort(other._rows, kind="stable")
        low, high = (
            np.searchsorted(other._rows[order], self._columns, side) for side in ("left", "right")
        )
        mine = np.repeat(np.arange(len(low)), high - low)
        theirs = order[np.arange(len(mine)) + (high - np.cumsum(high - low))[mine]]
        places, shape = (self._rows[mine], other._columns[theirs]), (self.shape[0], other.shape[1])
        values = self._values[mine] * other._values[theirs]
        return _Sparse(self._recording, places, values, shape, self._is_matrix)

    def _rmatmul(self, other: Any) -> Any:
        return (self.T @ as_symbol(self._recording, other).T).T

    def _is_number(self, other: Any) -> bool:
        if not isinstance(other, _Sparse) and not as_symbol(self._recording, other).shape:
            return True
        if not self._is_matrix:
            raise self._recording.refuse("an elementwise product with a sparse array")
        return False

    def _mul(self, other: Any) -> Any:
        return self._with(self._values * other) if self._is_number(other) else self._matmul(other)

    def _rmul(self, other: Any) -> Any:
        return self._with(self._values * other) if self._is_number(other) else self._rmatmul(other)

    def _truediv(self, other: Any) -> Any:
        if isinstance(other, _Sparse) or np.ndim(other):
            raise self._recording.refuse("dividing a sparse matrix by an array")
        return self._with(self._values / other)

    def _neg(self) -> Any:
        return self._with(-self._values)

    def _add(self, other: Any) -> Any:
        if not isinstance(other, _Sparse) or other.shape != self.shape:
            raise self._recording.refuse("adding anything but its like to a sparse matrix")
        places = np.r_[self._rows, other._rows], np.r_[self._columns, other._columns]
        values = concatenate(self._recording, [self._values, other._values])
        return _Sparse(self._recording, places, values, self.shape, self._is_matrix)

    def _sub(self, other: Any) -> Any:
        return self._add(-other)

    def _getitem(self, key: Any) -> Any:
        raise self._recording.refuse("indexing a sparse matrix that depends on the parameters")

    def _pow(self, exponent: Any) -> Any:
        raise self._recording.refuse("a power of a sparse matrix that depends on the parameters")

    _radd = _add


for _name in "matmul rmatmul mul rmul truediv neg add radd sub getitem pow".split():  # noqa: SIM905
    setattr(_Sparse, f"__{_name}__", _operator(_name))


def _of_real(recording: Recording, real: Any, convert: Any = None) -> Any:
    if real.ndim != 2:
        raise recording.refuse("a sparse array that is not a matrix")
    entries = real.tocoo(copy=True)
    is_matrix = isinstance(real, importlib.import_module("scipy.sparse").spmatrix)
    places = entries.row.astype(np.intp), entries.col.astype(np.intp)
    return _Sparse(recording, places, entries.data, real.shape, is_matrix, real)


class _Maker:
    """One of SciPy's functions or classes that make a sparse matrix."""

    def __init__(self, recording: Recording, real: Any) -> None:
        self._recording, self.stands_for = recording, real

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Call it. Diagonals, or entries with their places, may depend on the problem."""
        recording, name = self._recording, self.stands_for.__name__
        what = f"this use of {full_name(self.stands_for)}"
        build = partial(by_library, recording, what, self.stands_for)
        if is_known(args[:1]) or not is_known((*args[1:], *options.values())):
            return build(*args, **options)
        first, *rest = args
        is_class = name[:3] in ("csr", "csc", "coo")
        if np.dtype(unwrapped(options.pop("dtype", None))) not in (float, complex):
            raise recording.refuse(what)
        if name.startswith("diags"):
            is_one = np.ndim(rest[0] if rest else options.get("offsets", 0)) == 0
            return _of_diagonals(recording, first, is_one, lambda a: build(a, *rest, **options))
        if is_class and isinstance(first, _Sparse):
            places = first._rows, first._columns
            return _Sparse(recording, places, first._values, first.shape, name.endswith("matrix"))
        if is_class and type(first) is tuple and len(first) == 2 and not is_symbolic(first[1]):
            values = as_symbol(recording, first[0])
            like = build((np.ones(values.shape), first[1]), *rest, **options)
            indices = np.array(unwrapped(first[1]), np.intp)
            return _Sparse(recording, indices, values, like.shape, like._is_matrix)
        raise recording.refuse(what)


def _of_diagonals(recording: Recording, diagonals: Any, is_one: bool, build: Any) -> Any:
    """Return the matrix that SciPy builds of the entries' numbers, with the entries for those."""
    parts = [np.atleast_1d(as_symbol(recording, a)) for a in ([diagonals] if is_one else diagonals)]
    ends = np.cumsum([1, *(part.size for part in parts)])
    numbers = [np.arange(low, high, 1.0) for low, high in pairwise(ends)]
    like = build(numbers[0] if is_one else numbers)
    return like._with(concatenate(recording, parts, None)[unwrapped(like._values).astype(int) - 1])


def _spsolve(recording: Recording, real: Any, A: Any, b: Any) -> Any:
    """Solve as a dense system."""
    if is_known((A, b)) or not isinstance(A, _Sparse) or isinstance(b, _Sparse):
        return by_library(recording, "this use of scipy.sparse.linalg.spsolve", real, A, b)
    if len(b) > LARGEST:
        raise recording.refuse(f"scipy.sparse.linalg.spsolve with more than {LARGEST} rows")
    b = as_symbol(recording, b)
    return np.linalg.solve(A.toarray(), b[:, 0] if b.shape[1:] == (1,) else b)


_MAKERS = """diags diags_array spdiags eye eye_array identity kron kronsum block_diag bmat hstack
vstack csr_matrix csr_array csc_matrix csc_array coo_matrix coo_array""".split()  # noqa: SIM905
REPLACED.update({f"scipy.sparse.{name}": _Maker for name in _MAKERS})
REPLACED["scipy.sparse.issparse"] = lambda *_: lambda value: isinstance(value, _Sparse)
REPLACED["scipy.sparse.linalg.spsolve"] = lambda recording, real: partial(_spsolve, recording, real)
INSTANCES["scipy._spbase"] = _of_real
