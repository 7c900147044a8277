"""Turning one call of a solver into a Dask graph with a task for each chunk."""

import dataclasses
import inspect
import math
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, choose_backend, has_mask, is_array, is_lazy, to_backend
from .._batch.batch import padded_lead
from .._batch.bounds import Bounds, bound_sides
from .._objectives.fitting.fit import fit_fields
from .._problem.constraints import as_list
from .._problem.curve_data import axes_last, curve_axes, unmasked
from .._problem.likelihood import named_data
from .._problem.methods import resolve_method
from .._problem.options import check_names, default_maxiter
from .._problem.parameters import Stacker, resolved, signature_names
from .._problem.setup import batch_shape, named_batch_args
from .._problem.sharing import set_axes, shared_names
from .._solve.collector import INTEGERS
from .._solve.observers import wants_result
from .._solve.result import History, Result
from .._solve.settings import Chunk, Rehearsed
from .abscissae import looks_too_fine
from .search.campaign import Guessed, names_given

_DTYPES = {"success": np.bool_} | dict.fromkeys(INTEGERS, np.int32)


class _Input(NamedTuple):
    """An argument that may differ between problems."""

    value: Any
    core_ndim: int  # of one problem's part

    def lead(self) -> tuple[int, ...]:
        shape = _shape(self.value)
        return shape[: max(len(shape) - self.core_ndim, 0)]


def _shape(value: Any) -> tuple[int, ...]:
    shape = tuple(value.shape if hasattr(value, "shape") else np.shape(value))
    if any(math.isnan(size) for size in shape):
        raise ValueError(
            "a Dask array has chunks of unknown size; call compute_chunk_sizes() on it"
        )
    return shape


def solve(solver: Callable[..., Result], **call: Any) -> dict[str, Any]:
    """The lazy fields of `solver(**call)`."""
    try:
        import dask.array as da
    except ImportError as error:
        raise ImportError("xpoptim.dask needs Dask: install the extra 'dask'") from error

    common: Any = {k: v for k, v in call.items() if k not in inspect.signature(solver).parameters}
    check_names(solver.__name__, common)
    start = call.get("x0", call.get("p0"))
    if "logpdf" in call:  # its arrays are cut as y is
        data = named_data(call.pop("data"))
        call |= {f"y.{i}" if i else "y": own for i, own in enumerate(data.values())}
        call["is_tuple"] = "data" not in data
    names, kept = None, names_given(start, call.get("fixed"), common)
    if solver.__name__ == "minimize":
        n = (_shape(start) or (1,))[-1]
        call["method"] = resolve_method(
            call.get("method"), n, call.get("constraints", ()), call.get("constraint_method")
        )
    else:
        call, names = _plain_fit(call, common)
        n = len(names)
    inputs, shape = _inputs(call, common, n)
    dtype = _dtype(call, inputs, start)
    fields = _fields(call, inputs, shape, n)
    call = _without(call, inputs) | ({"p0": Guessed(None, kept)} if "p0" in inputs else {})

    spread = {name: given for name, given in inputs.items() if is_lazy(given.value) or given.lead()}
    shared = {name: given.value for name, given in inputs.items() if name not in spread}
    chunks = _chunks(inputs, shape)
    if shared_names(call.get("shared"), call.get("shared_axis"), common):
        _check_sets(chunks, set_axes(call.get("shared_axis"), shape))
    axes = tuple(f"batch{i}" for i in range(len(shape)))
    arguments: list[Any] = [_positions(da, shape, chunks), axes]
    for name, given in spread.items():
        arguments += _aligned(da, name, given, shape, chunks, axes)

    lazy = [name for name, given in inputs.items() if is_lazy(given.value)]
    width = fields["history.fun"][0] if "history.fun" in fields else 0
    like = inputs[lazy[0]].value._meta if lazy else np.empty(0)
    like = np.ma.getdata(like) if isinstance(like, np.ma.MaskedArray) else like

    def task_with(jit: Any) -> Callable[..., Any]:
        return partial(
            _solve_chunk, solver, call | {"jit": jit}, shared, list(spread), lazy, dtype, width
        )

    jit = True if call.get("jac") == "autodiff" and call.get("jit") is None else call.get("jit")
    if isinstance(like, np.ndarray):
        reason = _why_not_compiled(
            task_with(Chunk(jit, math.prod(shape), rehearsal=True)), spread, shape, jit
        )
        task = task_with(False if reason else Chunk(jit, math.prod(shape)))
    else:
        reason = None if jit is True else "these chunks are compiled only with jit=True"
        task = task_with(call.get("jit"))
    name = f"{solver.__name__}-{uuid.uuid4().hex}"
    blank = np.empty((0,) * len(shape), object)
    solved = da.blockwise(task, axes, *arguments, name=name, concatenate=True, meta=blank)

    def field(key: str, core: tuple[Any, ...]) -> Array:
        added = {f"core{i}": size for i, size in enumerate(core)}
        kind = _DTYPES.get(key, dtype)
        if key in ("fun", "jac") and "y" in inputs and np.iscomplexobj(inputs["y"].value):
            kind = np.promote_types(kind, np.complex64)
        meta = np.empty_like(da.utils.meta_from_array(like, len(shape) + len(core)), kind)
        pick = partial(_field_of, key)
        return da.blockwise(
            pick,
            (*axes, *added),
            solved,
            axes,
            new_axes=added,
            name=f"{key}-{name}",
            meta=meta,
            dtype=kind,
        )

    lazy_fields = {key: field(key, core) for key, core in fields.items()}
    if width:
        lazy_fields["history"] = History(
            lazy_fields.pop("history.fun"), lazy_fields.pop("history.gnorm")
        )
    return lazy_fields | {"compiled": not reason, "why_not_compiled": reason, "names": names}


def _check_sets(chunks: list[tuple[int, ...]], axes: tuple[int, ...]) -> None:
    if cut := [axis for axis in axes if len(chunks[axis]) > 1]:
        raise ValueError(
            "the curves of a set share parameters, so they must lie in one chunk, but the batch is "
            f"cut along its axes {cut}. Join those, as with y.rechunk({dict.fromkeys(cut, -1)}) "
            "if the batch's axes are y's first, or with chunk({dim: -1}) in xarray."
        )


def _samples(call: Mapping[str, Any]) -> list[str]:
    """The names of the arrays that hold the points."""
    return [name for name in call if name.partition(".")[0] == "y"]


def _plain_fit(call: dict[str, Any], common: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A fit's call with no dicts and with each curve's axes last, and its parameters' names."""
    key, function = "x0" if "x0" in call else "p0", call.get("model", call.get("logpdf"))
    known = signature_names(function, len(named_batch_args(common))) if function else ()
    options = call.get(key), call.get("bounds"), call.pop("fixed", None)

    def convert(name: str, value: Any) -> Array:
        return value if is_array(value) else np.asarray(value, float)

    with np.errstate(all="ignore"):
        names, call[key], call["bounds"] = resolved(Stacker(convert, np), known, *options, key)
    if key == "p0":
        for name in (samples := _samples(call)):
            call[name] = call[name] if is_array(call[name]) else np.ma.asarray(call[name])
        ndim = max(call[name].ndim for name in samples)
        axes = curve_axes(call.get("axis", -1), ndim)
        moved = [
            *samples,
            *["sigma"] * (ndim > 1),
            *["t"] * bool(call.get("batch_t") and len(_shape(call["t"])) == ndim),
        ]
        for name in [name for name in moved if call.get(name) is not None]:
            call[name] = axes_last(np, convert(name, call[name]), ndim, axes)
        call["axis"] = tuple(range(-len(axes), 0))
    return call, names


def _why_not_compiled(
    rehearse: Callable[..., Any], spread: dict[str, _Input], shape: tuple[int, ...], jit: Any
) -> str | None:
    """Decided once for all chunks, on a few made-up problems of the same form."""
    lead = tuple(min(size, 2) for size in shape)

    def stand_in(name: str, given: _Input) -> Array:
        value, own = given.value, given.lead()
        if not is_lazy(value):
            return np.asarray(value)[tuple(slice(2) for _ in own)]
        form = (*(min(size, 2) for size in own), *value.shape[len(own) :])
        if name.startswith("method."):
            return np.broadcast_to(np.eye(form[-1], dtype=value.dtype), form)
        return np.full(form, {"bounds.lb": 0, "bounds.ub": 2}.get(name, 1), value.dtype)

    try:
        rehearse(np.zeros(lead, int), *(stand_in(*item) for item in spread.items()))
    except Rehearsed as outcome:
        return outcome.args[0] and str(outcome.args[0])
    except (TypeError, ValueError):  # a malformed call fails in its chunks, with the real data
        if jit is not None and jit is not False:
            raise
    return "the function could not be tried on made-up data"


def _aligned(
    da: Any, name: str, given: _Input, shape: tuple[int, ...], chunks: Any, axes: tuple[str, ...]
) -> tuple[Array, tuple[str, ...]]:
    """An input in the batch's chunks, with the labels of its axes."""
    lead, array = given.lead(), given.value
    padded_lead(name, _shape(array), lead, shape)  # for its check
    own_axes = range(len(shape) - len(lead), len(shape))
    if not is_lazy(array):
        array = array if is_array(array) else np.asarray(array)
        array = da.from_array(array, chunks=-1, asarray=False)
    core = array.ndim - len(lead)
    cuts = [chunks[i] if size == shape[i] else -1 for size, i in zip(lead, own_axes, strict=True)]
    labels = (*[axes[i] for i in own_axes], *[f"{name}{i}" for i in range(core)])
    return array.rechunk((*cuts, *[-1] * core)), labels


def _inputs(call: dict[str, Any], common: Any, n: int) -> tuple[dict[str, _Input], tuple[int, ...]]:
    """The arguments that may be cut, in the order in which they decide the dtype; and the shape."""
    vectors = {name: call.get(name) for name in ("x0", "p0", *_samples(call))}
    axes = len(call.get("axis", (-1,)))
    leading = {
        name: _Input(v, axes if name[0] == "y" else 1)
        for name, v in vectors.items()
        if v is not None
    }
    sides = {}
    if call.get("bounds") is not None:
        lower, upper = bound_sides(call["bounds"], n, as_pairs="fun" in call)
        sides = {"bounds.lb": _Input(lower, 1), "bounds.ub": _Input(upper, 1)}
    data = named_batch_args(common)
    shape = batch_shape(
        common,
        {name: given.lead() for name, given in leading.items()},
        {name: _shape(value) for name, value in data.items()},
        {name: given.lead() for name, given in sides.items()},
    )
    inputs = leading | {k: _Input(v, max(len(_shape(v)) - len(shape), 0)) for k, v in data.items()}
    inputs |= sides
    if call.get("x_scale") is not None:
        inputs["x_scale"] = _Input(call["x_scale"], 1)
    if call.get("sigma") is not None:
        inputs["sigma"] = _Input(call["sigma"], axes if shape else 2 * axes)
    if call.get("where") is not None:
        inputs["where"] = _Input(call["where"], 0)
    if call.get("batch_t") or is_lazy(call.get("t")):
        ndim = len(_shape(call["t"]))
        inputs["t"] = _Input(call["t"], max(ndim - len(shape), 1) if call.get("batch_t") else ndim)
    for option in ("hess_inv0", "preconditioner"):
        value = getattr(call.get("method"), option, None)
        if value is not None and not callable(value):
            inputs[f"method.{option}"] = _Input(value, 2)
    return inputs, shape


def _without(call: dict[str, Any], inputs: dict[str, _Input]) -> dict[str, Any]:
    """The call without what is cut, so that no task carries the whole batch."""
    cut = {name.partition("[")[0] for name in inputs} | {"bounds", "batch_args", "batch_shape"}
    call = {name: value for name, value in call.items() if name not in cut}
    options = [name.removeprefix("method.") for name in inputs if name.startswith("method.")]
    if options:
        call["method"] = dataclasses.replace(call["method"], **dict.fromkeys(options))
    return call


def _dtype(call: dict[str, Any], inputs: dict[str, _Input], start: Any) -> Any:
    """`start` is as the caller gave it. Lazy data are not read, so they cannot ask for float64."""
    given = [value for name, (value, _) in inputs.items() if name.startswith(("y", "batch_args"))]
    deciding = [
        value.dtype for value in (start, *given) if is_array(value) and value.dtype.kind == "f"
    ]
    dtype = np.promote_types(deciding[0], np.float32) if deciding else np.dtype(float)
    if dtype == np.float32 and "model" in call and not (is_array(start) and start.dtype == dtype):
        t = None if is_lazy(call["t"]) else unmasked(call["t"])[0]
        return np.dtype(float) if looks_too_fine(t, _shape(inputs["y"].value)[-1], start) else dtype
    return dtype


def _chunks(inputs: dict[str, _Input], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Along each of the batch's axes, the chunks of the first Dask array that spans it."""
    chunks: list[tuple[int, ...]] = [(size,) for size in shape]
    for given in reversed(inputs.values()):
        lead = given.lead()
        if is_lazy(given.value) and len(lead) <= len(shape):
            for own, axis in enumerate(range(len(shape) - len(lead), len(shape))):
                if lead[own] == shape[axis]:
                    # An empty chunk could not know the lengths that only a call shows.
                    chunks[axis] = tuple(filter(None, given.value.chunks[own])) or (0,)
    return chunks


def _positions(da: Any, shape: tuple[int, ...], chunks: list[tuple[int, ...]]) -> Array:
    """Each problem's position in the flattened batch."""
    positions = da.zeros((), dtype=int)
    for size, cuts in zip(shape, chunks, strict=True):
        positions = positions[..., None] * size + da.arange(size, chunks=(cuts,))
    return positions


def _fields(
    call: dict[str, Any], inputs: dict[str, _Input], shape: tuple[int, ...], n: int
) -> dict[str, tuple[Any, ...]]:
    """The shapes of one problem's fields. A length that only a call would show is NaN."""
    fields: dict[str, tuple[Any, ...]] = {"x": (n,), "active_mask": (n,)}
    fields |= dict.fromkeys(("success", "status", "nit", "nfev", "njev", "optimality"), ())
    if "fun" in call:
        fields |= {"fun": (), "jac": (n,)}
        fields |= call["method"]._blank_report(SimpleNamespace(shape=shape, n=n))
        if as_list(call.get("constraints")):
            fields |= {"multipliers": (math.nan,), "violation": ()}
        if call.get("covariance"):
            fields |= {"cov": (n, n), "stderr": (n,)}
    elif "logpdf" in call:
        fields |= {"grad": (n,), "cov": (n, n), "stderr": (n,)}
        fields |= dict.fromkeys(("cost", "dof", "aic", "bic"), ())
    else:
        points = _shape(inputs["y"].value)[-len(call["axis"]) :] if "y" in inputs else (math.nan,)
        keep_jac = not shape if call.get("keep_jac") is None else call["keep_jac"]
        fields |= fit_fields(n, points, call.get("keep_fun", True), keep_jac, "y" in inputs)
        if shared_names(call.get("shared"), None, {}):
            del fields["_root"]
    if call.get("intervals") is not None:
        fields["_intervals"] = (n, 2)
    if call.get("history"):  # chunks must agree on its length before any has run
        limits = (
            call.get("maxiter"),
            (call.get("options") or {}).get("maxiter"),
            default_maxiter(n),
        )
        width = int(next(limit for limit in limits if limit is not None)) + 1
        fields |= {"history.fun": (width,), "history.gnorm": (width,)}
    return fields


def _solve_chunk(
    solver: Callable[..., Result],
    call: dict[str, Any],
    shared: dict[str, Any],
    names: list[str],
    lazy: list[str],
    dtype: Any,
    history_width: int,
    positions: Array,
    *chunks: Array,
) -> dict[str, Array]:
    values = shared | dict(zip(names, chunks, strict=True))
    # Arrays that were not Dask's follow the chunks, which may be on a GPU.
    xp = choose_backend({name: values[name] for name in lazy[:1]})
    with xp.on_device():
        values = {
            name: to_backend(xp, name, value, real=False)
            if is_array(value) and not has_mask(value)
            else value
            for name, value in values.items()
        }
        for name in {"x0", "p0"} & set(values):
            values[name] = xp.convert(values[name], dtype)
    data = sorted((name for name in values if "[" in name), key=_by_number)
    call = call | {
        "batch_args": tuple(values.pop(name) for name in data),
        "batch_shape": positions.shape,
    }
    if "bounds.lb" in values:
        call["bounds"] = Bounds(values.pop("bounds.lb"), values.pop("bounds.ub"))
    options = {name[7:]: values.pop(name) for name in list(values) if name.startswith("method.")}
    if options:
        call["method"] = dataclasses.replace(call["method"], **options)
    if call.get("callback") is not None and wants_result(call["callback"]):
        call["callback"] = partial(
            _in_whole_batch, call["callback"], xp.convert(np.ravel(positions))
        )
    if "p0" in call:
        call["p0"] = call["p0"]._replace(start=values.pop("p0"))
    if "logpdf" in call:
        arrays = tuple(values.pop(name) for name in sorted(_samples(values), key=_by_number))
        call["data"] = arrays if call.pop("is_tuple") else arrays[0]
    result = solver(**call, **values)
    fields = {
        name: xp.convert(value)
        for name, value in [
            *result.items(),
            ("_root", result._root),
            ("_intervals", result._intervals),
        ]
        if name not in ("message", "history") and value is not None
    }
    if result.history is not None:
        for name, table in vars(result.history).items():
            padding = xp.full(
                (*table.shape[:-1], history_width - table.shape[-1]), math.nan, table.dtype
            )
            fields[f"history.{name}"] = xp.concat([table, padding], axis=-1)
    return fields


def _by_number(name: str) -> tuple[int, str]:
    return len(name), name


def _in_whole_batch(
    callback: Callable[..., Any], positions: Array, intermediate_result: Any
) -> None:
    intermediate_result.index = positions[intermediate_result.index]
    callback(intermediate_result=intermediate_result)


def _field_of(name: str, fields: dict[str, Array]) -> Array:
    return fields[name]
