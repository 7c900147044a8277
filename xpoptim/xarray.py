"""Fits of labelled arrays (the extra `xarray`)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from . import __version__ as _version
from . import dask as _dask
from ._arrays import is_lazy as _is_lazy
from ._doors.curve_fit import curve_fit as _curve_fit
from ._doors.foreign.of_lmfit import are_parameters as _are_lmfits
from ._doors.maximum_likelihood import maximum_likelihood as _maximum_likelihood
from ._problem.curve_data import explaining_times as _explaining_times
from ._results import datasets as _datasets
from ._results.result import Result as _Result

try:
    import xarray as xr
except ImportError as error:
    raise ImportError("xpoptim.xarray needs xarray: install the extra 'xarray'") from error

__all__ = ["curve_fit", "from_dataset", "maximum_likelihood", "to_dataset"]

_ALWAYS = ("success", "status", "cost", "dof", "cov", "_root")  # the fields in a fit's Dataset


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
        With a variable for each parameter, `<name>_stderr`, `success`, `status`, `cost`, `dof`,
        `reduced_chi2` and `cov`; with `intervals`, also `<name>_low` and `<name>_high`. As in a
        `Result`, a fit that failed keeps its last parameters. See `to_dataset`.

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
    return labels.dataset(fit, ("reduced_chi2",))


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
        As for `xpoptim.xarray.curve_fit`, with `aic` and `bic` in place of `reduced_chi2`.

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
    return labels.dataset(fit, ("aic", "bic"))


def to_dataset(result: _Result, dims: Hashable | Sequence[Hashable] | None = None) -> Any:
    """Return any solver's result as a Dataset, which netCDF and Zarr can keep.

    Parameters
    ----------
    dims
        A name for each of the batch's axes; by default "dim_0" and so on.

    Returns
    -------
    Dataset
        With a variable for each parameter, its `<name>_stderr`, `<name>_low` and `<name>_high` if
        those are known, and each other field that is a dense array. `cov` has the further
        dimensions "cov_i" and "cov_j". A field whose name a parameter or a coordinate has taken
        gets `fit_` before it. The attribute "xpoptim_version" says what made it.

    Examples
    --------
    >>> import xpoptim as xo
    >>> fit = xo.curve_fit(lambda t, slope: slope * t, [1, 2], [[2, 4], [5, 10]])
    >>> xo.xarray.to_dataset(fit, "well").cov.dims
    ('well', 'cov_i', 'cov_j')
    """
    if not isinstance(result, _Result):
        raise TypeError(f"result must be a solver's result, but got {result!r:.60}")
    shape = tuple(result.status.shape)
    dims = [f"dim_{i}" for i in range(len(shape))] if dims is None else dims
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if not len(names) == len(set(names)) == len(shape):
        raise ValueError(f"dims must name each axis of the batch's shape {shape}, but got {dims!r}")
    return _dataset(result, names, {}, None)


def from_dataset(dataset: Any) -> _Result:
    """Return the result that a Dataset holds, which any function of this module has made.

    It may have been stored, cut or joined since. The batch's axes are those of its `status`. A
    field that it lacks is `None`, as `cov` is in a Dataset from before version 0.4.

    Examples
    --------
    >>> import xarray as xr, xpoptim as xo
    >>> data = xr.DataArray([[2.0, 5], [4, 10]], {"time": [1, 2], "well": ["A1", "A2"]})
    >>> maps = xo.xarray.curve_fit(lambda t, slope: slope * t, data, "time")
    >>> xo.xarray.from_dataset(maps.sel(well="A2")).x.round(6)
    array([5.])
    """
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"dataset must be a Dataset, but got {type(dataset).__name__}")
    return _datasets.result_from(dataset)


def _dataset(result: _Result, dims: Any, coords: Mapping[Any, Any], wanted: Any) -> Any:
    variables, labels, notes = _datasets.contents_of(result, dims, coords, wanted)
    return xr.Dataset(variables, {**coords, **labels}, {_datasets.VERSION: _version, **notes})


class _Labels:
    """Takes the labels off a call's arrays, and puts them on its results."""

    def __init__(self, data: Sequence[Any], dim: Any, options: Mapping[str, Any]) -> None:
        for array in data or [data]:
            if isinstance(array, list):
                raise TypeError(
                    "data must be one DataArray; fit several experiments by xo.curve_fit, and "
                    "label the result by xo.xarray.to_dataset"
                )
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
        if isinstance(value, Mapping) and not _are_lmfits(value):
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
        return _dataset(fit, self.across, coords, (*_ALWAYS, *others))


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
