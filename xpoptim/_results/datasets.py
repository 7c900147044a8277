"""A result as the variables and attributes of an xarray Dataset, and back.

Stored Datasets must keep opening, so what is read here may gain names but never lose one. Nothing
but `status` and the parameters is needed, as xarray drops attributes in many of its operations.
"""

import json
import math
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array, is_lazy, to_host
from .._engine.status import Status
from .columns import BY_ENTRY, arrays_of, entry_columns, free_name, names_of
from .names import Shapes, entry_names
from .result import FitResult, History, Result

VERSION, _NOTES = "xpoptim_version", "xpoptim_result"
_PAIR = ("cov_i", "cov_j")  # the dimensions of `cov`, as xarray's own `curvefit` names them
_PARTS = "real_imag"  # a last dimension for a complex field, which netCDF cannot hold
_ROOT = "cov_root"  # an upper triangle; of a fit in calendar years it has digits that `cov` lacks


def contents_of(
    result: Result,
    dims: Sequence[Hashable],
    coords: Collection[Hashable] = (),
    wanted: Collection[str] | None = None,
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Return the variables, coordinates and attributes, but for the version.

    The batch's axes are `dims`, and have those `coords`. Only `wanted` fields are kept, if given.
    """
    names, columns = list(names_of(result)), entry_columns(result)
    variables = {_stored_name(name): (dims, _storable(values)) for name, values in columns}
    taken = [*dims, *coords, *_PAIR, *(name for name, _ in columns[len(names) :])]
    if clash := sorted(set(names) & set(taken)):
        raise ValueError(f"the parameter {clash[0]!r} has the name of a coordinate or a result")
    for field, array in arrays_of(result):
        if field in BY_ENTRY or not (wanted is None or field in wanted):
            continue
        array, name = _storable(array), field.replace(".", "_")
        core = tuple(f"{name}_dim_{i}" for i in range(array.ndim - len(dims)))
        if field == "_root":
            name, array = _ROOT, _unpacked(array, len(names))
        if array is None:
            continue
        core = _PAIR if field in ("cov", "_root") else core
        if array.dtype.kind == "c":
            array, core = np.stack([array.real, array.imag], axis=-1), (*core, _PARTS)
        variables[free_name(name, {*variables, *taken})] = (*dims, *core), array
    notes = {
        "kind": type(result).__name__,
        "entries": names,
        "is_named": result.names is not None,
        "x_shape": tuple(result.x.shape[len(dims) :]),
        "shapes": result._shapes,
        "compiled": result.compiled,
        "why_not_compiled": result.why_not_compiled,
    }
    labels = {} if result.cov is None else dict.fromkeys(_PAIR, np.array(names, object))
    return variables, labels, {_NOTES: json.dumps(notes)}


def as_result(fit: Any) -> Any:
    """Return the result that a Dataset holds, and anything else as it is."""
    return result_from(fit) if hasattr(fit, "data_vars") else fit


def result_from(dataset: Any) -> Result:
    """Read a Dataset, which may have been cut, joined or transposed since it was made."""
    notes = json.loads(dataset.attrs.get(_NOTES, "{}"))
    names = notes.get("entries") or _names_in(dataset)
    taken = {*names, *dataset.coords, *dataset.dims}
    status = free_name("status", taken)
    needed = map(_stored_name, (*(names or ["any parameter"]), status))
    if lacking := [name for name in needed if name not in dataset.data_vars]:
        raise ValueError(f"the Dataset holds no result of xpoptim's, as it lacks {lacking[0]}")
    dims = dataset[status].dims

    def read(name: str) -> Array:
        """Return a variable with the batch's axes first, and its others in their first order."""
        if (name := _stored_name(name)) not in dataset.data_vars:
            return None
        core = sorted(set(dataset[name].dims) - set(dims), key=lambda dim: (dim == _PARTS, dim))
        array = dataset[name].transpose(*dims, *core).data
        return array[..., 0] + 1j * array[..., 1] if _PARTS in core else array

    def field(name: str) -> Any:
        parts: list[Array] = []
        while (part := read(free_name(f"{name}_{len(parts)}", taken))) is not None:
            parts.append(part)
        return whole if (whole := read(free_name(name, taken))) is not None else parts or None

    def stacked(arrays: list[Array]) -> Array:
        if any(array is None for array in arrays):
            return None
        return array_namespace(*arrays).stack(arrays, axis=-1)

    public = [f.name for f in fields(Result) if f.name not in BY_ENTRY and f.name[0] != "_"]
    arrays = {name: value for name in public if (value := field(name)) is not None}
    arrays["status"] = status = _as_codes(arrays["status"])
    arrays["success"] = status <= Status.ROUNDING.value
    x = stacked([read(name) for name in names])
    arrays["x"] = x.reshape((*status.shape, *notes.get("x_shape", x.shape[-1:])))
    arrays["stderr"] = stacked([read(f"{name}_stderr") for name in names])
    ends = [stacked([read(f"{name}_{side}") for name in names]) for side in ("low", "high")]
    arrays["_intervals"] = stacked(ends)
    if "cov" in arrays and any(list(dataset[dim].values.flat) != names for dim in _PAIR):
        raise ValueError(f"the Dataset's cov must have all of the parameters, in order: {names}")
    if (root := field(_ROOT)) is not None:
        places = np.ravel_multi_index(np.triu_indices(len(names)), root.shape[-2:])
        arrays["_root"] = root.reshape((*status.shape, len(names) ** 2))[..., places]
    if (history := field("history_fun")) is not None:
        arrays["history"] = History(history, field("history_gnorm"))
    arrays = {
        k: a[()] if isinstance(a, np.ndarray) and not a.ndim else a for k, a in arrays.items()
    }
    kinds: dict[str, type[Result]] = {kind.__name__: kind for kind in Result.__subclasses__()}
    kind = kinds.get(notes.get("kind", "FitResult"), Result)
    shapes = notes.get("shapes") if notes else _shapes_in(names)
    return (Result if kind is FitResult and "cov" not in arrays else kind)(
        **arrays,
        names=tuple(names) if notes.get("is_named", True) else None,
        _shapes=shapes and tuple((name, tuple(shape)) for name, shape in shapes),
        compiled=notes.get("compiled", False),
        why_not_compiled=notes.get("why_not_compiled"),
    )


def batch_labels(dataset: Any, result: Result) -> tuple[dict[str, np.ndarray], list[bool]]:
    """Return a Dataset's coordinates in the batch's shape, and mark the axes that have an index."""
    status = dataset[free_name("status", {*names_of(result), *dataset.coords, *dataset.dims})]
    # A stacked dimension's own coordinate only repeats those of its levels, as tuples.
    stacked = {dim for dim in status.dims if getattr(status.indexes.get(dim), "nlevels", 1) > 1}
    labels = {
        str(name): coordinate.variable.set_dims(dict(status.sizes)).values
        for name, coordinate in status.coords.items()
        if name not in stacked
    }
    return labels, [dim in status.indexes for dim in status.dims]


def _stored_name(name: str) -> str:
    """Escape the slashes, as in a URL, which Zarr and netCDF would take for those of a path."""
    return name.replace("/", "%2F").replace("\\", "%5C")


def _storable(array: Array) -> Array:
    return array if is_lazy(array) else to_host(array)


def _unpacked(root: Array, n: int) -> Array:
    """Return the triangle whose rows lie end to end in `root`, unless it is of another size."""
    if root.shape[-1] != n * (n + 1) // 2:
        return None
    places, is_upper = np.zeros((n, n), int), np.triu(np.ones((n, n), bool))
    places[is_upper] = np.arange(root.shape[-1])
    return np.where(is_upper, root[..., places.ravel()].reshape((*root.shape[:-1], n, n)), 0)


def _as_codes(status: Array) -> Array:
    """Restore statuses that `where` or a join has made floats. A gap is a skipped problem."""
    if status.dtype.kind != "f":
        return status
    return np.where(np.isnan(status), Status.SKIPPED.value, status).astype(np.int32)


def _names_in(dataset: Any) -> list[str]:
    """Find the parameters of a Dataset that has no notes: from `cov`, or else from the errors."""
    if _PAIR[0] in dataset.coords:
        return [str(name) for name in dataset[_PAIR[0]].values.flat]
    return [name for name in dataset.data_vars if f"{name}_stderr" in dataset.data_vars]


def _shapes_in(names: Sequence[str]) -> Shapes | None:
    """Undo `entry_names`, if some of these are entries of arrays."""
    shapes: dict[str, tuple[int, ...]] = {}
    for name in names:
        match = re.fullmatch(r"(.+)\[(\d+(?:, \d+)*)\]", name)
        key, last = (match[1], match[2].split(", ")) if match else (name, [])
        shapes[key] = tuple(int(i) + 1 for i in last)
    listed = tuple(shapes.items())
    is_whole = sum(math.prod(shape) for _, shape in listed) == len(names)
    return listed if any(shapes.values()) and is_whole and [*entry_names(listed)] == names else None
