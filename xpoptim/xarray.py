"""Fits of labelled arrays (the extra `xarray`)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import dask as _dask
from ._arrays import is_lazy as _is_lazy
from ._doors.curve_fit import curve_fit as _curve_fit
from ._doors.maximum_likelihood import maximum_likelihood as _maximum_likelihood
from ._problem.curve_data import explaining_times as _explaining_times
from ._results.result import columns_of as _columns_of

try:
    import xarray as xr
except ImportError as error:
    raise ImportError("xpoptim.xarray needs xarray: install the extra 'xarray'") from error

__all__ = ["curve_fit", "maximum_likelihood"]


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
        With `shared`, `shared_dim` names the dimensions along which a set lies; by default all.

    Returns
    -------
    Dataset
        With a variable for each parameter, `<name>_stderr`, `success`, `status` and
        `reduced_chi2`; with `intervals`, also `<name>_low` and `<name>_high`. As in a `Result`, a
        fit that failed keeps its last parameters.

    Examples
    --------
    >>> import xarray as xr, xpoptim as xo
    >>> data = xr.DataArray([[2.0, 5], [4, 10]], {"time": [1, 2], "well": ["A1", "A2"]})
    >>> maps = xo.xarray.curve_fit(lambda t, slope: slope * t, data, "time")
    >>> maps.slope.sel(well="A2").values.round(6).item()
    5.0
    """
    labels = _Labels([data], dim, options)
    options = {"keep_fun": False} | labels.options
    grids = tuple(np.meshgrid(*(data[name].values for name in labels.along), indexing="ij"))
    solver: Callable[..., Any] = _dask.curve_fit if labels.is_lazy else _curve_fit
    t = grids if len(grids) > 1 else grids[0]
    with _explaining_times(t, f"the coordinate {' or '.join(map(repr, labels.along))}"):
        fit = solver(model, t, labels.arrays[0], **options)
    return labels.dataset(fit, ("success", "status", "reduced_chi2"))


def maximum_likelihood(
    logpdf: Callable[..., Any], data: Any, dim: Hashable | Sequence[Hashable], **options: Any
) -> Any:
    """Fit a distribution to the sample that lies along one or more dimensions of a DataArray.

    Parameters
    ----------
    logpdf
        As for `xpoptim.maximum_likelihood`.
    data
        A DataArray, or a tuple of them, which are matched by their dimensions' names.
    dim, **options
        As for `xpoptim.xarray.curve_fit`, with the options of `xpoptim.maximum_likelihood`.

    Returns
    -------
    Dataset
        As for `xpoptim.xarray.curve_fit`, with `cost`, `aic` and `bic` in place of `reduced_chi2`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xpoptim as xo
    >>> times = xr.DataArray([[1.0, 3.0], [0.2, 0.3]], dims=("machine", "failure"))
    >>> waiting = lambda time, rate: np.log(rate) - rate * time
    >>> xo.xarray.maximum_likelihood(waiting, times, "failure").rate.values.round(6)
    array([0.5, 4. ])
    """
    labels = _Labels(data if isinstance(data, tuple) else [data], dim, options)
    solver: Callable[..., Any] = _dask.maximum_likelihood if labels.is_lazy else _maximum_likelihood
    arrays = tuple(labels.arrays) if isinstance(data, tuple) else labels.arrays[0]
    fit = solver(logpdf, arrays, **labels.options)
    return labels.dataset(fit, ("success", "status", "cost", "aic", "bic"))


class _Labels:
    """Takes the labels off a call's arrays, and puts them on its results."""

    def __init__(self, data: Sequence[Any], dim: Any, options: Mapping[str, Any]) -> None:
        for array in data or [data]:
            if not isinstance(array, xr.DataArray):
                raise TypeError(f"data must be a DataArray, but got {type(array).__name__}")
        whole = xr.broadcast(*data)[0] if len(data) > 1 else data[0]
        self.along = _named("dim", dim, whole.dims)
        if taken := sorted({"axis", "batch_t", "t", "y"} & set(options)):
            raise TypeError(f"{taken[0]} is set by data and dim, and cannot be given")
        if "shared_axis" in options:
            raise TypeError("shared_axis is set by shared_dim, and cannot be given")
        self._whole = whole.transpose(..., *self.along)
        self.across, self.is_lazy = self._whole.dims[: -len(self.along)], False
        self._shapes = options.get("shapes") or {}
        sigma = options.get("sigma", 1.0)
        if self.across and not isinstance(sigma, xr.DataArray) and np.ndim(sigma) > 1:
            raise TypeError("sigma has several axes, so it must be a DataArray, which names them")
        self.arrays = self._plain("data", list(data))
        self.options = {name: self._plain(name, value) for name, value in options.items()}
        if (sets := self.options.pop("shared_dim", None)) is not None:
            names = _named("shared_dim", sets, self.across)
            self.options["shared_axis"] = tuple(map(self.across.index, names))
        self.options["axis"] = tuple(range(-len(self.along), 0))

    def _plain(self, name: str, value: Any, core: int = 0) -> Any:
        """Return an option without labels. An array parameter's value has `core` more axes."""
        if isinstance(value, Mapping):
            axes = {key: np.size(shape) for key, shape in self._shapes.items()}
            return {key: self._plain(name, item, axes.get(key, 0)) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(self._plain(name, item, core) for item in value)
        if not isinstance(value, xr.DataArray):
            return value
        self.is_lazy |= _is_lazy(value.data)
        has_points = name == "batch_args" and set(self.along) & set(value.dims)
        dims = (
            self._whole.dims if has_points or name in ("data", "sigma", "sigma_t") else self.across
        )
        if name == "data_cov":  # whose two axes of points cannot have the same name
            dims, core = [*dims, *(dim for dim in value.dims if dim not in dims)], 0
        further = [dim for dim in value.dims if dim not in self._whole.dims][:core]
        array = _lined_up(name, value, self._whole, (*dims, *further))
        return array[(*[slice(None)] * len(dims), *[None] * (core - len(further)))]

    def dataset(self, fit: Any, others: Sequence[str]) -> Any:
        coords = {n: c for n, c in self._whole.coords.items() if not set(self.along) & set(c.dims)}
        columns = _columns_of(fit, others)
        taken = {*self.across, *coords, *(name for name, _ in columns[len(fit.names) :])}
        if clash := sorted(set(fit.names) & taken):
            raise ValueError(f"the parameter {clash[0]!r} has the name of a coordinate or a result")
        return xr.Dataset({name: (self.across, values) for name, values in columns}, coords)


def _named(option: str, given: Any, dims: tuple[Hashable, ...]) -> list[Hashable]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or len(set(names)) < len(names) or not set(names) <= set(dims):
        raise ValueError(f"{option} must name some of the dimensions {dims}, but got {given!r}")
    return names


def _lined_up(name: str, value: Any, data: Any, dims: tuple[Hashable, ...]) -> Any:
    """Return an option's array with the axes `dims`, of which those that it lacks have size 1."""
    if not set(value.dims) <= set(dims):
        raise ValueError(f"{name} may have the dimensions {dims}, but has {value.dims}")
    try:
        xr.align(data, value, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{name} must have the coordinates of data: {error}") from None
    return value.expand_dims([d for d in dims if d not in value.dims]).transpose(*dims).data
