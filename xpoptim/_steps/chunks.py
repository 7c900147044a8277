"""Cutting a problem into a Dask graph, with a task that drives each chunk."""

import math
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, choose_backend, has_mask, is_array, is_lazy, to_backend
from .._batch.batch import padded_lead
from .._batch.bounds import Bounds, bound_sides
from .._problem import priors
from .._problem.curve_data import unmasked
from .._problem.options import default_maxiter
from .._problem.problem import FieldShapes, Input, Problem
from .._problem.setup import batch_shape, shape_of
from .._problem.sharing import set_axes
from .._problem.terms.curves import CurveSquares
from .._problem.terms.entrywise import with_batch_of_entries
from .._problem.terms.linear import LinearSquares
from .._problem.terms.roots import SelfJudged
from .._results.result import History, Result
from .._solve.abscissae import looks_too_fine
from .._solve.answers import INTEGERS
from .._solve.linear_solver import LinearSolver
from .._solve.observers import wants_result
from .._solve.solver import Solver
from .driver import drive
from .presenting import assembled, public_names

Shape = tuple[int, ...]
_HISTORIES = ("fun", "gnorm")


def lazily(problem: Problem) -> Result:
    """Return the result with lazy arrays as its fields."""
    try:
        import dask.array as da
    except ImportError as error:
        raise ImportError("xpoptim.dask needs Dask: install the extra 'dask'") from error

    if problem.options.differentiable:
        raise ValueError(
            "differentiable=True cannot go with Dask, whose arrays have no derivatives"
        )
    if isinstance(problem.term, SelfJudged) and problem.term.is_entrywise:
        problem = with_batch_of_entries(problem, np.full)
    with np.errstate(all="ignore"):
        parameters = problem.parameters.stacked(
            np, lambda _, v: v if is_array(v) else np.asarray(v, float)
        )
    n = (_shape(parameters.start) or (1,))[-1]
    start, (term, axes) = problem.parameters.start, problem.term.arranged(n)
    problem = problem._replace(parameters=parameters, term=term)
    inputs, shape = _inputs(problem, n, axes)
    dtype, fields, chunks = (
        _dtype(problem, start),
        _fields(problem, n, shape),
        _chunks(inputs, shape),
    )
    if parameters.sharing is not None:
        _check_sets(chunks, set_axes(parameters.sharing.axis, shape))

    spread = {name: given for name, given in inputs.items() if is_lazy(given.value) or _lead(given)}
    labels = tuple(f"batch{i}" for i in range(len(shape)))
    arguments: list[Any] = [_positions(da, shape, chunks), labels]
    for name, given in spread.items():
        arguments += _aligned(da, name, given, shape, chunks, labels)
    lazy = [name for name, given in inputs.items() if is_lazy(given.value)]
    like = inputs[lazy[0]].value._meta if lazy else np.empty(0)
    like = np.ma.getdata(like) if isinstance(like, np.ma.MaskedArray) else like

    # No task may carry the whole batch, so the problem goes without the arrays that are cut.
    common = {name: given.value for name, given in inputs.items() if name not in spread}
    bare = _holding(problem, dict.fromkeys(inputs))
    bare = bare._replace(options=bare.options._replace(whole_size=math.prod(shape)))
    cut = partial(_chunk, common, list(spread), lazy[:1], dtype)
    if isinstance(like, np.ndarray):
        reason = _why_not_compiled(partial(cut, bare), spread, shape)
        bare = bare._replace(options=bare.options._replace(jit=False)) if reason else bare
    else:
        reason = None if _must_compile(problem) else "these chunks are compiled only with jit=True"
    name, blank = f"xpoptim-{uuid.uuid4().hex}", np.empty((0,) * len(shape), object)
    task = partial(_driven, partial(cut, bare))
    solved = da.blockwise(task, labels, *arguments, name=name, concatenate=True, meta=blank)
    is_complex = any(map(np.iscomplexobj, term.samples.values()))

    def field(key: str, core: tuple[Any, ...], kind: Any, pick: Any = _field_of) -> Array:
        added = {f"core{i}": size for i, size in enumerate(core)}
        meta = np.empty_like(da.utils.meta_from_array(like, len(shape) + len(core)), kind)
        how = {"new_axes": added, "name": f"{key}-{name}", "meta": meta, "dtype": kind}
        return da.blockwise(partial(pick, key), (*labels, *added), solved, labels, **how)

    arrays = {"success": field("success", (), np.bool_)}
    for key, core in fields.items():
        kind = (
            np.promote_types(dtype, np.complex64) if is_complex and key in ("fun", "jac") else dtype
        )
        public = public_names(problem)[key]
        arrays[public] = field(public, core, np.int32 if key in INTEGERS else kind)
    if problem.options.history:  # chunks must agree on its length before any has run
        width = 1 + (
            default_maxiter(n) if problem.options.maxiter is None else problem.options.maxiter
        )
        pick = partial(_history_of, width)
        arrays["history"] = History(
            *(field(f"history.{key}", (width,), dtype, pick) for key in _HISTORIES)
        )
    return assembled(problem, arrays, not reason, reason)


def _shape(value: Any) -> Shape:
    if any(math.isnan(size) for size in shape_of(value)):
        raise ValueError(
            "a Dask array has chunks of unknown size; call compute_chunk_sizes() on it"
        )
    return shape_of(value)


def _lead(given: Input) -> Shape:
    """Return an input's axes that are the batch's."""
    shape = _shape(given.value)
    return shape[: max(len(shape) - given.core_ndim, 0)]


def _check_sets(chunks: list[Shape], axes: Shape) -> None:
    if cut := [axis for axis in axes if len(chunks[axis]) > 1]:
        raise ValueError(
            "a set's members share parameters, so they must lie in one chunk, but the batch is "
            f"cut along its axes {cut}. Join those, as with y.rechunk({dict.fromkeys(cut, -1)}) "
            "if the batch's axes are y's first, or with chunk({dim: -1}) in xarray."
        )


def _inputs(problem: Problem, n: int, axes: int) -> tuple[dict[str, Input], Shape]:
    """Return the arguments that may be cut, and the batch's shape. A sample has so many `axes`."""
    parameters, term, options = problem
    leading = {parameters.label: Input(parameters.start, 1)}
    leading |= {name: Input(array, axes) for name, array in term.samples.items()}
    of_priors = priors.arrays_of(parameters.priors, parameters.layout)
    leading |= {name: Input(*pair) for name, pair in of_priors.items()}
    sides, data = {}, options.named_batch_args
    if parameters.bounds is not None:
        lower, upper = bound_sides(parameters.bounds, n, as_pairs=parameters.as_pairs)
        sides = {"bounds.lb": Input(lower, 1), "bounds.ub": Input(upper, 1)}
    shape = batch_shape(
        options,
        {name: _lead(given) for name, given in leading.items()},
        {name: _shape(value) for name, value in data.items()},
        {name: _lead(given) for name, given in sides.items()},
    )
    inputs = leading | {k: Input(v, max(len(_shape(v)) - len(shape), 0)) for k, v in data.items()}
    inputs |= sides | {"x_scale": Input(options.x_scale, 1), "where": Input(options.where, 0)}
    inputs = {name: given for name, given in inputs.items() if given.value is not None}
    return inputs | term.inputs(shape), shape


def _holding(problem: Problem, inputs: Mapping[str, Any]) -> Problem:
    """Return the problem with other values for all its inputs."""
    (parameters, term, options), rest = problem, dict(inputs)
    bounds = Bounds(rest.pop("bounds.lb"), rest.pop("bounds.ub")) if "bounds.lb" in rest else None
    parameters = parameters._replace(start=rest.pop(parameters.label), bounds=bounds)
    parameters = parameters._replace(priors=priors.holding(parameters.priors, rest.pop))
    options = options._replace(
        batch_args=tuple(map(rest.pop, options.named_batch_args)),
        x_scale=rest.pop("x_scale", None),
        where=rest.pop("where", None),
    )
    return Problem(parameters, term.holding(rest), options)


def _must_compile(problem: Problem) -> bool:
    jac = problem.term.jac
    return bool(problem.options.jit) or (isinstance(jac, str) and jac == "autodiff")


def _why_not_compiled(
    chunk: Callable[..., Problem], spread: dict[str, Input], shape: Shape
) -> str | None:
    """Decide once for all chunks, on a few made-up problems of the same form."""

    def stand_in(name: str, given: Input) -> Array:
        value, lead = given.value, _lead(given)
        if not is_lazy(value):
            return np.asarray(value)[tuple(slice(2) for _ in lead)]
        form = (*(min(size, 2) for size in lead), *value.shape[len(lead) :])
        if name in ("hess_inv0", "preconditioner") or name.startswith("data_cov"):
            return np.broadcast_to(np.eye(form[-1], dtype=value.dtype), form)
        return np.full(form, {"bounds.lb": 0, "bounds.ub": 2}.get(name, 1), value.dtype)

    positions = np.zeros(tuple(min(size, 2) for size in shape), int)
    problem = chunk(positions, *(stand_in(*item) for item in spread.items()))
    problem = problem._replace(options=problem.options._replace(is_rehearsal=True))
    try:
        kind = LinearSolver if isinstance(problem.term, LinearSquares) else Solver
        return kind(problem, problem.backend()).rehearsed()
    except (TypeError, ValueError):  # a malformed call fails in its chunks, with the real data
        if _must_compile(problem):
            raise
    return "the function could not be tried on made-up data"


def _aligned(
    da: Any, name: str, given: Input, shape: Shape, chunks: list[Shape], labels: tuple[str, ...]
) -> tuple[Array, tuple[str, ...]]:
    """Return an input in the batch's chunks, with the labels of its axes."""
    lead, array = _lead(given), given.value
    padded_lead(name, _shape(array), lead, shape)  # for its check
    axes = range(len(shape) - len(lead), len(shape))
    if not is_lazy(array):
        array = array if is_array(array) else np.asarray(array)
        array = da.from_array(array, chunks=-1, asarray=False)
    core = array.ndim - len(lead)
    cuts = [chunks[i] if size == shape[i] else -1 for size, i in zip(lead, axes, strict=True)]
    names = (*[labels[i] for i in axes], *[f"{name}{i}" for i in range(core)])
    return array.rechunk((*cuts, *[-1] * core)), names


def _dtype(problem: Problem, start: Any) -> Any:
    """Choose by the start as the caller gave it. Lazy data cannot ask for float64."""
    term = problem.term
    given = start, *term.samples.values(), *problem.options.batch_args
    deciding = [value.dtype for value in given if is_array(value) and value.dtype.kind == "f"]
    dtype = np.promote_types(deciding[0], np.float32) if deciding else np.dtype(float)
    if (
        dtype == np.float32
        and isinstance(term, CurveSquares)
        and not (is_array(start) and start.dtype == dtype)
    ):
        t = None if is_lazy(term.t) else unmasked(term.t)[0]
        return np.dtype(float) if looks_too_fine(t, _shape(given[1])[-1], start) else dtype
    return dtype


def _chunks(inputs: dict[str, Input], shape: Shape) -> list[Shape]:
    """Return, along each of the batch's axes, the chunks of the first Dask array that spans it."""
    chunks: list[Shape] = [(size,) for size in shape]
    for given in reversed(inputs.values()):
        lead = _lead(given)
        if is_lazy(given.value) and len(lead) <= len(shape):
            for place, axis in enumerate(range(len(shape) - len(lead), len(shape))):
                if lead[place] == shape[axis]:
                    # An empty chunk could not know the lengths that only a call shows.
                    chunks[axis] = tuple(filter(None, given.value.chunks[place])) or (0,)
    return chunks


def _positions(da: Any, shape: Shape, chunks: list[Shape]) -> Array:
    """Return each problem's position in the flattened batch."""
    positions = da.zeros((), dtype=int)
    for size, cuts in zip(shape, chunks, strict=True):
        positions = positions[..., None] * size + da.arange(size, chunks=(cuts,))
    return positions


def _fields(problem: Problem, n: int, shape: Shape) -> FieldShapes:
    """Return the shapes of one problem's answers."""
    fields: FieldShapes = {"x": (n,), "active_mask": (n,)}
    fields |= dict.fromkeys(("status", "nit", "nfev", "njev", "optimality"), ())
    fields |= problem.term.fields(n, not shape)
    return fields | ({} if problem.options.intervals is None else {"intervals": (n, 2)})


def _chunk(
    common: dict[str, Any],
    names: list[str],
    deciding: list[str],
    dtype: Any,
    bare: Problem,
    positions: Array,
    *chunks: Array,
) -> Problem:
    """Return the problem of one chunk, from the inputs that all share and its parts of the rest."""
    inputs = common | dict(zip(names, chunks, strict=True))
    # Arrays that were not Dask's follow the chunks, which may be on a GPU.
    xp, label = choose_backend({name: inputs[name] for name in deciding}), bare.parameters.label
    with xp.on_device():
        for name, value in inputs.items():
            if is_array(value) and not has_mask(value):
                inputs[name] = to_backend(xp, name, value, real=False)
        inputs[label] = xp.convert(inputs[label], dtype)
        problem, callback = _holding(bare, inputs), bare.options.callback
        if callback is not None and wants_result(callback):
            callback = partial(_in_whole_batch, callback, xp.convert(np.ravel(positions)))
    return problem._replace(
        options=problem.options._replace(batch_shape=positions.shape, callback=callback)
    )


def _driven(chunk: Callable[..., Problem], *arrays: Array) -> list[Result]:
    return [drive(chunk(*arrays))]  # in a list, as Dask would take a bare result apart


def _in_whole_batch(
    callback: Callable[..., Any], positions: Array, intermediate_result: Any
) -> None:
    intermediate_result.index = positions[intermediate_result.index]
    callback(intermediate_result=intermediate_result)


def _field_of(name: str, solved: list[Result]) -> Array:
    xp, field = choose_backend({"x": solved[0].x}), getattr(solved[0], name)
    if isinstance(field, list):  # of several experiments, which `assembled` parts again
        lead = solved[0].x.shape[:-1]
        return xp.concat([xp.reshape(part, (*lead, -1)) for part in field], axis=-1)
    return xp.convert(field)


def _history_of(width: int, name: str, solved: list[Result]) -> Array:
    table = getattr(solved[0].history, name.removeprefix("history."))
    xp = choose_backend({name: table})
    padding = xp.full((*table.shape[:-1], width - table.shape[-1]), math.nan, table.dtype)
    return xp.concat([table, padding], axis=-1)
