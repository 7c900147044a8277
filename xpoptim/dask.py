"""The solvers for batches that are spread over Dask arrays (the extra `dask`).

They take the arguments of their namesakes and return at once, with lazy arrays as the result's
fields. One task solves one chunk of the batch's axes, however many fields are computed together.
"""

from collections.abc import Callable
from typing import Any

from ._doors._door import described as _described
from ._doors.curve_fit import curve_fit as _curve_fit
from ._doors.least_squares import least_squares as _least_squares
from ._doors.lsq_linear import lsq_linear as _lsq_linear
from ._doors.maximum_likelihood import maximum_likelihood as _maximum_likelihood
from ._doors.minimize import minimize as _minimize
from ._doors.minimize_global import minimize_global as _minimize_global
from ._doors.minimize_scalar import minimize_scalar as _minimize_scalar
from ._doors.root import root as _root
from ._doors.root_scalar import root_scalar as _root_scalar
from ._results.result import FitResult as _FitResult
from ._results.result import Result
from ._results.roots import RootResult as _RootResult
from ._steps.chunks import lazily as _lazily

__all__ = [
    "curve_fit",
    "least_squares",
    "lsq_linear",
    "maximum_likelihood",
    "minimize",
    "minimize_global",
    "minimize_scalar",
    "root",
    "root_scalar",
]


def minimize(*args: Any, **options: Any) -> Result:
    """`xpoptim.minimize`, where x0, (..., n), the data or the bounds may be Dask arrays.

    >>> import dask.array as da, numpy as np, xpoptim as xo
    >>> centres = da.arange(4.0, chunks=2)[:, None]
    >>> result = xo.dask.minimize(lambda x, c: np.cosh(x - c), [0.5], batch_args=(centres,))
    >>> abs(result.x.compute().round(5)).ravel()
    array([0., 1., 2., 3.])
    """
    return _solved(_minimize, args, options)


def least_squares(*args: Any, **options: Any) -> Result:
    """`xpoptim.least_squares`, where x0, (..., n), the data or the bounds may be Dask arrays.

    The number of residuals is not known in advance, so the last axis of `fun` has unknown length.

    >>> import dask.array as da, xpoptim as xo
    >>> y = da.arange(6.0, chunks=3).reshape(2, 3)
    >>> xo.dask.least_squares(lambda x, y: x - y, [0.0], batch_args=(y,)).x.compute().round(6)
    array([[1.],
           [4.]])
    """
    return _solved(_least_squares, args, options)


def lsq_linear(*args: Any, **options: Any) -> Result:
    """`xpoptim.lsq_linear`, where b, (..., m), A or the bounds may be Dask arrays.

    >>> import dask.array as da, xpoptim as xo
    >>> b = da.arange(-3.0, 3.0, chunks=3).reshape(2, 3)
    >>> xo.dask.lsq_linear([[1.0], [1.0], [1.0]], b, bounds=(0, 5)).x.compute().round(6)
    array([[0.],
           [1.]])
    """
    return _solved(_lsq_linear, args, options)


def curve_fit(*args: Any, **options: Any) -> _FitResult:
    """`xpoptim.curve_fit`, where y, (..., points), and any other data may be Dask arrays.

    >>> import dask.array as da, numpy as np, xpoptim as xo
    >>> t = np.arange(3.0)
    >>> y = da.from_array(np.outer([2.0, 5.0], t), chunks=1)
    >>> xo.dask.curve_fit(lambda t, slope: slope * t, t, y).x.compute().round(6)
    array([[2.],
           [5.]])
    """
    return _solved(_curve_fit, args, options)


def maximum_likelihood(*args: Any, **options: Any) -> _FitResult:
    """`xpoptim.maximum_likelihood`, where any of the data, (..., points), may be Dask arrays.

    >>> import dask.array as da, numpy as np, xpoptim as xo
    >>> times = da.from_array(np.array([[1.0, 3.0], [0.2, 0.3]]), chunks=1)
    >>> fit = xo.dask.maximum_likelihood(lambda t, rate: np.log(rate) - rate * t, times)
    >>> fit.params["rate"].compute().round(6)
    array([0.5, 4. ])
    """
    return _solved(_maximum_likelihood, args, options)


def minimize_global(*args: Any, **options: Any) -> Result:
    """`xpoptim.minimize_global`, where the data or the bounds may be Dask arrays.

    >>> import dask.array as da, numpy as np, xpoptim as xo
    >>> ripples = lambda x, c: np.sum((x - c) ** 2 - 9 * np.cos(6 * (x - c)))
    >>> result = xo.dask.minimize_global(ripples, [(0, 5)], batch_args=(da.arange(1, 3, chunks=1),))
    >>> result.x.compute().round(5).ravel()
    array([1., 2.])
    """
    return _solved(_minimize_global, args, options)


def minimize_scalar(*args: Any, **options: Any) -> _RootResult:
    """`xpoptim.minimize_scalar`, where the data, the bracket or the bounds may be Dask arrays.

    >>> import dask.array as da, xpoptim as xo
    >>> corners = da.arange(1.0, 4.0, chunks=2)
    >>> xo.dask.minimize_scalar(lambda x, c: abs(x - c), batch_args=(corners,)).x.compute().round(5)
    array([1., 2., 3.])
    """
    return _solved(_minimize_scalar, args, options)


def root(*args: Any, **options: Any) -> _RootResult:
    """`xpoptim.root`, where x0, (..., n), the data or the bounds may be Dask arrays.

    >>> import dask.array as da, xpoptim as xo
    >>> squares = da.from_array([[1.0, 4.0], [9.0, 16.0]], chunks=1)
    >>> xo.dask.root(lambda x, s: x * x - s, [1, 1], batch_args=(squares,)).x.compute().round(9)
    array([[1., 2.],
           [3., 4.]])
    """
    return _solved(_root, args, options)


def root_scalar(*args: Any, **options: Any) -> _RootResult:
    """`xpoptim.root_scalar`, where the data, the ends of the bracket or x0 may be Dask arrays.

    >>> import dask.array as da, xpoptim as xo
    >>> squares = da.arange(1.0, 4.0, chunks=2) ** 2
    >>> result = xo.dask.root_scalar(lambda x, s: x * x - s, bracket=(0, 5), batch_args=(squares,))
    >>> result.x.compute().round(9)
    array([1., 2., 3.])
    """
    return _solved(_root_scalar, args, options)


def _solved(door: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    problem, finish = _described(door, *args, **options)
    return finish(_lazily(problem))
