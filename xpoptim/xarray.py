"""Fits of labelled arrays (the extra `xarray`)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import dask as _dask
from ._arrays import is_lazy as _is_lazy
from ._intake.curve_data import explaining_times as _explaining_times
from ._solvers.curve_fit import curve_fit as _curve_fit

try:
    import xarray as xr
except ImportError as error:
    raise ImportError("xpoptim.xarray needs xarray: install the extra 'xarray'") from error

__all__ = ["curve_fit"]

_PER_FIT = ("success", "status", "reduced_chi2")


def curve_fit(
    model: Callable[..., Any], data: Any, dim: Hashable | Sequence[Hashable], **options: Any
) -> Any:
    """Fit a model along one or more dimensions of a DataArray.

    Parameters
    ----------
    model
        As for `xpoptim.curve_fit`. Its `t` is the coordinate of `dim`, or for several dimensions
        a tuple of their grids, with `indexing="ij"`.
    data
        A DataArray. If it holds a Dask array, the result is lazy.
    dim
        The name of the dimension that holds one curve, or several names.
    **options
        Those of `xpoptim.curve_fit`. `sigma`, `where`, `batch_args` and the values in `p0`,
        `bounds` and `fixed` may be DataArrays, which are matched by their dimensions' names.

    Returns
    -------
    Dataset
        With a variable for each parameter, `<name>_stderr`, `success`, `status` and
        `reduced_chi2`. As in a `Result`, a fit that failed keeps its last parameters.

    Examples
    --------
    >>> import xarray as xr, xpoptim as xo
    >>> data = xr.DataArray([[2.0, 5], [4, 10]], {"time": [1, 2], "well": ["A1", "A2"]})
    >>> maps = xo.xarray.curve_fit(lambda t, slope: slope * t, data, "time")
    >>> maps.slope.sel(well="A2").values.round(6).item()
    5.0
    """
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data must be a DataArray, but got {type(data).__name__}")
    along = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not along or len(set(along)) < len(along) or not set(along) <= set(data.dims):
        raise ValueError(f"dim must name some of the dimensions {data.dims}, but got {dim!r}")
    if taken := sorted({"axis", "batch_t", "t", "y"} & set(options)):
        raise TypeError(f"{taken[0]} is set by data and dim, and cannot be given")
    data = data.transpose(..., *along)
    across = data.dims[: -len(along)]
    lazy: list[bool] = [_is_lazy(data.data)]

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(name, item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(plain(name, item) for item in value)
        if not isinstance(value, xr.DataArray):
            return value
        lazy.append(_is_lazy(value.data))
        dims = data.dims if name == "sigma" else across
        if name == "batch_args" and set(along) & set(value.dims):
            dims = data.dims
        return _lined_up(name, value, data, dims)

    options = {"keep_fun": False} | {name: plain(name, value) for name, value in options.items()}
    grids = tuple(np.meshgrid(*(data[name].values for name in along), indexing="ij"))
    solver: Callable[..., Any] = _dask.curve_fit if any(lazy) else _curve_fit
    t = grids if len(along) > 1 else grids[0]
    with _explaining_times(t, f"the coordinate {' or '.join(map(repr, along))}"):
        fit = solver(model, t, data.data, axis=tuple(range(-len(along), 0)), **options)

    coords = {name: c for name, c in data.coords.items() if not set(along) & set(c.dims)}
    if clash := sorted(set(fit.params) & {*_PER_FIT, *across, *coords}):
        raise ValueError(f"the parameter {clash[0]!r} has the name of a coordinate or a result")
    fields = fit.params | {f"{name}_stderr": errors for name, errors in fit.errors.items()}
    fields |= {name: fit[name] for name in _PER_FIT}
    return xr.Dataset({name: (across, values) for name, values in fields.items()}, coords)


def _lined_up(name: str, value: Any, data: Any, dims: tuple[Hashable, ...]) -> Any:
    """An option's array, with its axes in the order of `dims` and a 1 for each that it lacks."""
    if not set(value.dims) <= set(dims):
        raise ValueError(f"{name} may have the dimensions {dims}, but has {value.dims}")
    try:
        xr.align(data, value, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{name} must have the coordinates of data: {error}") from None
    return value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims).data
