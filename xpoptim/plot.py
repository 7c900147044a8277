"""Pictures of a result, by Matplotlib (the extra `plot`)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ._arrays import to_host as _to_host
from ._doors.foreign.calls import adapt as _adapt
from ._doors.foreign.formulas import Formula as _Formula
from ._doors.propagate import propagate as _propagate
from ._engine.status import Status
from ._problem.curve_data import curve_axes as _curve_axes
from ._problem.layout import of_entries as _of_entries
from ._problem.parameters import signature_names as _signature_names
from ._problem.terms.experiments import one_for_each as _one_for_each
from ._results.columns import flat_x as _flat_x
from ._results.columns import names_of as _names_of
from ._results.datasets import as_result as _as_result
from ._results.result import Result
from .methods._base import check_choice as _check_choice

__all__ = ["convergence", "fits", "maps", "statuses"]

# Cool for success and warm or grey for failure, mostly from Okabe and Ito's palette.
_COLOURS = {
    Status.CONVERGED: "#0072B2",
    Status.ROUNDING: "#56B4E9",
    Status.STALLED: "#D55E00",
    Status.MAXITER: "#E69F00",
    Status.MAXFEV: "#F0E442",
    Status.NONFINITE: "#000000",
    Status.UNBOUNDED: "#CC79A7",
    Status.INFEASIBLE: "#882255",
    Status.STOPPED: "#777777",
    Status.UNFINISHED: "#CCCCCC",
    Status.SKIPPED: "#FFFFFF",
    Status.NO_ROOT: "#8C510A",
}


def _axes(ax: Any) -> Any:
    return _figure().subplots() if ax is None else ax


def _figure(size: tuple[float, float] | None = None) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("xpoptim.plot needs Matplotlib: install the extra 'plot'") from error
    return plt.figure(figsize=size, layout="constrained")


def convergence(
    results: Result | Mapping[str, Result],
    quantity: Literal["gnorm", "fun"] = "gnorm",
    *,
    minimum: Any = None,
    ax: Any = None,
) -> Any:
    """Draw convergence by iteration, and return the axes.

    One problem is a line. A batch is its median and a band from the 10th to the 90th percentile,
    in which a problem that has ended keeps its last value.

    Parameters
    ----------
    results
        A result from a solve with `history=True`, or several by their labels.
    quantity
        The largest gradient entry, "gnorm", or the value, "fun".
    minimum
        Subtracted from the value: a number, or one for each problem, (...).
    ax
        Matplotlib axes to draw on; by default those of a new figure.

    Examples
    --------
    >>> import xpoptim as xo
    >>> wood = xo.problems.wood()
    >>> solve = lambda m: xo.minimize(wood.fun, wood.x0, jac=True, method=m, history=True)
    >>> len(xo.plot.convergence({name: solve(name) for name in ("bfgs", "cg")}).lines)
    2
    """
    _check_choice("quantity", quantity, ("gnorm", "fun"))
    named = results if isinstance(results := _as_result(results), Mapping) else {"": results}
    tables = {label: _table(result, quantity, minimum) for label, result in named.items()}
    ax = _axes(ax)
    for label, table in tables.items():
        if len(table) == 0:
            continue
        low, median, high = np.percentile(table, [10, 50, 90], axis=0)
        text = str(label or f"median of {len(table):,}, and 10% to 90%")
        # A legend leaves out a label that begins with an underscore.
        (line,) = ax.plot(median, label=" " * text.startswith("_") + text)
        if len(table) > 1:
            ax.fill_between(range(len(median)), low, high, color=line.get_color(), alpha=0.2, lw=0)
    values = np.concatenate([table.ravel() for table in tables.values()] or [[]])
    if (values > 0).any() and (minimum is not None or (values >= 0).all()):
        ax.set_yscale("log", nonpositive="mask")
    value = "value" if minimum is None else "value above the minimum"
    ax.set(xlabel="iteration", ylabel=value if quantity == "fun" else "largest gradient entry")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    if ax.lines and any(label or len(table) > 1 for label, table in tables.items()):
        for entry in ax.legend().get_texts():
            entry.set_parse_math(False)
    return ax


def _table(result: Result, quantity: str, minimum: Any) -> Any:
    """Return a row for each problem that got started, with its last entry carried to the end."""
    if (result := _as_result(result)).history is None:
        raise ValueError("the result has no history; solve with history=True")
    table = _to_host(getattr(result.history, quantity))
    if quantity == "fun" and minimum is not None:
        table = table - _to_host(minimum)[..., None]
    last = _to_host(result.nit).reshape(-1, 1)
    table = table.reshape(len(last), table.shape[-1])
    table = np.take_along_axis(table, np.minimum(np.arange(last.max(initial=0) + 1), last), axis=1)
    return table[np.isfinite(table).all(axis=1)]


def statuses(result: Result, *, ax: Any = None) -> Any:
    """Draw a batch's statuses, and return the axes: a map if it has two axes, or else bars.

    >>> import numpy as np, xpoptim as xo
    >>> result = xo.minimize(lambda x: x[:, 0] ** 2, np.ones((3, 4, 1)), gtol=1e-6)
    >>> xo.plot.statuses(result).images[0].get_array().shape
    (3, 4)
    """
    ax, codes = _axes(ax), _to_host(_as_result(result).status)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    counts = np.bincount(codes.ravel(), minlength=len(Status))
    present = [status for status in Status if counts[status]]
    if codes.ndim == 2 and codes.size:
        palette = ListedColormap(list(_COLOURS.values()))
        ax.imshow(codes, cmap=palette, vmin=-0.5, vmax=len(Status) - 0.5, interpolation="nearest")
        keys = [Patch(color=_COLOURS[s], label=f"{s.name} ({counts[s]:,})") for s in present]
        ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        return ax
    colours = [_COLOURS[status] for status in present]
    bars = ax.barh([status.name for status in present], counts[present], color=colours)
    ax.bar_label(bars, [f"{counts[status]:,}" for status in present], padding=3)
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set(xlabel="problems")
    return ax


def fits(
    model: Any,
    t: Any,
    y: Any,
    fit: Any = None,
    which: Any = None,
    *,
    axis: int = -1,
    sigma: Any = None,
    sigma_t: Any = None,
    data_cov: Any = None,
) -> Any:
    """Draw chosen curves with their data, a band of two standard errors, and data less model.

    For `maximum_likelihood`, call it as `fits(logpdf, data, fit, which)`. It then draws each
    density over a histogram of its sample.

    Parameters
    ----------
    model, t, y, axis, sigma, sigma_t, data_cov
        As they were given to `curve_fit`. `t` has one number for each point, and is common or in
        the shape of `y`. Several experiments get a panel each.
    fit
        Its result.
    which
        A list of indices into the batch, or booleans of its shape. By default four of the
        successes, from the best fit to the worst.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> line, t = (lambda t, a, b: a * t + b), np.arange(4.0)
    >>> y = np.array([[0, 1.1, 1.9, 3], [1, 2.9, 5.2, 7]])
    >>> len(xo.plot.fits(line, t, y, xo.curve_fit(line, t, y), [1]).axes)
    2
    """
    y, fit = _as_result(y), _as_result(fit)
    if isinstance(y, Result):
        return _densities(model, t, y, which if fit is None else fit, axis)
    if not isinstance(fit, Result) or fit.cov is None:
        raise TypeError(f"fit must be the result of a fit, with its cov, but got {fit!r:.60}")
    if fit.cost is not None and fit.reduced_chi2 is None:
        return _densities(model, t if y is None else y, fit, which, axis)
    _adapt(call := {"model": model})
    if callable(model := call["model"]):
        model = _of_all(fit, model) if isinstance(model, _Formula) else model
        experiments = [_Curves.of(fit, model, t, y, sigma, sigma_t, data_cov, axis)]
    else:
        given = {"t": t, "y": y, "sigma": sigma, "sigma_t": sigma_t, "data_cov": data_cov}
        each = zip(
            model, *(_one_for_each(*item, len(model)) for item in given.items()), strict=True
        )
        experiments = [_Curves.of(fit, _of_all(fit, one), *data, axis) for one, *data in each]
    panels = [(index, i) for index in _chosen(fit, which) for i in range(len(experiments))]
    columns = min(len(panels), max(4 // len(experiments), 1) * len(experiments))
    lines = -(-len(panels) // columns)
    figure = _figure((3.2 * columns, 3.4 * lines))
    grid = figure.add_gridspec(2 * lines, columns, height_ratios=[3, 1] * lines)
    for i, (index, number) in enumerate(panels):
        top = figure.add_subplot(grid[2 * (i // columns), i % columns])
        bottom = figure.add_subplot(grid[2 * (i // columns) + 1, i % columns], sharex=top)
        fields = {name: getattr(fit, name) for name in ("x", "cov", "_root", "success", "status")}
        one = Result(**{k: _to_host(a[(*index, ...)]) for k, a in fields.items() if a is not None})
        _draw_fit(top, bottom, experiments[number], index, one)
        label = "" if callable(model) else f", experiment {number}"
        top.set_title(_title(fit, index) + label, fontsize="medium")
        if i % columns == 0:
            bottom.set_ylabel("data - fit")
    return figure


class _Curves(NamedTuple):
    """One experiment's model, of single entries, and its arrays on the host, (..., points)."""

    model: Callable[..., Any]
    t: Any
    y: Any
    sigma: Any  # or a function of the model's values
    sigma_t: Any

    @classmethod
    def of(cls, fit: Result, model: Any, *given: Any) -> "_Curves":
        t, y, sigma, sigma_t, data_cov, axis = given
        t, y, batch = _with_gaps(t), _with_gaps(y), tuple(fit.status.shape)
        axes = _curve_axes(axis, y.ndim)
        shape = np.moveaxis(y, axes[0], -1).shape
        if len(axes) != 1 or shape[:-1] != batch or t.shape not in (shape[-1:], y.shape):
            raise ValueError(
                f"t must have one axis or y's shape, and y the batch's shape {batch} with t's "
                f"points along axis, but t has the shape {t.shape} and y {y.shape}"
            )

        def arranged(array: Any, *, is_along_t: bool = False) -> Any:
            if is_along_t and np.ndim(array) < 2:
                return np.broadcast_to(array, shape)
            return np.moveaxis(np.broadcast_to(array, y.shape), axes[0], -1)

        if data_cov is not None or (y.ndim == 1 and np.ndim(sigma) == 2):
            variances = np.diagonal(_with_gaps(sigma if data_cov is None else data_cov), 0, -2, -1)
            sigma = np.broadcast_to(np.sqrt(variances), shape)
        elif not callable(sigma):
            sigma = arranged(np.nan if sigma is None else _with_gaps(sigma))
        sigma_t = None if sigma_t is None else arranged(_with_gaps(sigma_t), is_along_t=True)
        model = _of_entries(model, fit._shapes, t)
        return cls(model, arranged(t, is_along_t=True), arranged(y), sigma, sigma_t)


def _of_all(fit: Result, model: Callable[..., Any]) -> Callable[..., Any]:
    """Return a model, which takes parameters by its own order, as a function of all the fit's."""
    if isinstance(model, _Formula):  # it may name derived parameters that the fit does not have
        return lambda t, *parameters: model(t, **dict(zip(fit.params, parameters, strict=True)))
    places = [
        list(fit.params).index(name) for name in _signature_names(model, 0) if name in fit.params
    ]
    return lambda t, *parameters: model(t, *(parameters[i] for i in places))


def _title(fit: Result, index: tuple[int, ...]) -> str:
    return f"{list(index) or ''} {Status(int(_to_host(fit.status[(*index, ...)]))).name}"


def _densities(logpdf: Callable[..., Any], data: Any, fit: Result, which: Any, axis: int) -> Any:
    """Draw each chosen density over a histogram of its sample, and return the figure."""
    if isinstance(data, tuple) and np.ndim(data[0]):
        raise ValueError("a density is drawn for one array of data, but data is a tuple of several")
    data = _with_gaps(data)
    logpdf = _of_entries(logpdf, fit._shapes, data)
    axes = _curve_axes(axis, data.ndim, "data")
    data = np.moveaxis(data, axes, range(-len(axes), 0))
    if data.shape[: -len(axes)] != tuple(fit.status.shape):
        raise ValueError(
            f"data must have the batch's shape {tuple(fit.status.shape)}, besides axis"
        )
    chosen = _chosen(fit, which)
    columns = min(len(chosen), 4)
    lines = -(-len(chosen) // columns)
    figure = _figure((3.2 * columns, 2.6 * lines))
    for i, index in enumerate(chosen):
        ax, sample = figure.add_subplot(lines, columns, i + 1), data[index]
        ax.set_title(_title(fit, index), fontsize="medium")
        if (sample := sample[np.isfinite(sample)]).size:
            colour = _COLOURS[Status.CONVERGED if fit.success[index] else Status.STALLED]
            _draw_density(ax, logpdf, sample, _to_host(fit.x[(*index, ...)]), colour)
    return figure


def _draw_density(ax: Any, logpdf: Callable[..., Any], sample: Any, x: Any, colour: str) -> None:
    """Draw one histogram and its density, at whole numbers if the sample holds counts."""
    low, high, bins = sample.min(), sample.max(), min(60, round(2 * sample.size ** (1 / 3)))
    grid, are_counts = np.linspace(low, high, 200), (sample % 1 == 0).all()
    if are_counts:
        grid, width = np.unique(grid.round()), max(1, (high - low) // (2 * bins))
        bins = np.arange(low - 0.5, high + width, width)
    with np.errstate(all="ignore"):  # a point at a time, as logpdf may give a sum
        density = np.exp([np.sum(logpdf(grid[i : i + 1], *x)) for i in range(len(grid))])
    ax.hist(sample, bins, density=True, color="0.8")
    ax.plot(grid, density, "o-" if are_counts and len(grid) < 40 else "-", color=colour, ms=3)


def _with_gaps(values: Any) -> Any:
    """Return the values on the host, with NaN for what is masked."""
    if not isinstance(values, np.ndarray | list | tuple | int | float):
        values = _to_host(values)
    return np.ma.asarray(values, float).filled(np.nan)


def _chosen(fit: Result, which: Any) -> list[tuple[int, ...]]:
    """Return the indices that `which` names, or else up to four from the best fit to the worst."""
    shape = tuple(fit.status.shape)
    if which is None:
        good, cost = _to_host(fit.success).ravel(), _to_host(fit.cost).ravel()
        pool = np.flatnonzero(good | ~good.any())
        pool = pool[np.argsort(cost[pool])]
        places = pool[np.linspace(0, len(pool) - 1, min(len(pool), 4)).round().astype(int)]
        which = [np.unravel_index(place, shape) for place in places]
    elif np.asarray(which).dtype == bool:
        which = np.argwhere(which)
    chosen = [tuple(int(i) for i in np.atleast_1d(index)) for index in which]
    if not chosen or any(len(index) != len(shape) for index in chosen):
        raise ValueError(f"which must be a list of indices into a batch of the shape {shape}")
    return chosen


def _draw_fit(top: Any, bottom: Any, curves: _Curves, index: tuple[int, ...], fit: Result) -> None:
    """Draw one curve with its data and its band on `top`, and its residuals on `bottom`."""
    model, t, y, bars_in_t = curves.model, curves.t[index], curves.y[index], curves.sigma_t
    bars_in_t = None if bars_in_t is None else bars_in_t[index]
    low, high = np.nanmin(t), np.nanmax(t)
    decades = low > 0 and np.nanmedian(t) < 0.05 * high  # as doses are spaced
    grid = (np.geomspace if decades else np.linspace)(low, high, 200)
    with np.errstate(all="ignore"):
        fitted = np.broadcast_to(model(t, *fit.x), t.shape)
        # A model that normalises or convolves depends on its grid, and is drawn on the data's.
        try:
            part = model(np.concatenate([t, grid]), *fit.x)[: len(t)]
            pointwise = np.allclose(part, fitted, rtol=1e-6, atol=0, equal_nan=True)
        except (TypeError, ValueError, IndexError):
            pointwise = False
        grid = grid if pointwise else t
        order = np.argsort(grid)
        curve = np.broadcast_to(model(grid, *fit.x), grid.shape)[order]
        bars = (
            np.abs(curves.sigma(fitted)) + 0 * t if callable(curves.sigma) else curves.sigma[index]
        )
    error = _propagate(lambda *p: model(grid, *p) + 0 * grid, fit)[1][order]
    colour = _COLOURS[Status.CONVERGED if fit.success else Status.STALLED]
    top.errorbar(t, y, bars, bars_in_t, fmt="o", color="0.25", ms=3, lw=0.8)
    top.plot(grid[order], curve, color=colour)
    top.set_ylim(top.get_ylim())  # a wide band must not hide the data
    top.fill_between(
        grid[order], curve - 2 * error, curve + 2 * error, color=colour, alpha=0.25, lw=0
    )
    top.set_xscale("log" if decades else "linear")
    top.tick_params(labelbottom=False)
    bottom.axhline(0, color=colour, lw=0.8)
    bottom.errorbar(t, y - fitted, bars, bars_in_t, fmt="o", color="0.25", ms=3, lw=0.8)


def maps(fit: Result, names: Sequence[str] | None = None, *, errors: bool = False) -> Any:
    """Draw a picture of each parameter: a map if the batch has two axes, or else a histogram.

    Problems that failed or were skipped are grey. The scale spans the 1st to 99th percentile.

    Parameters
    ----------
    names
        The parameters to show, or entries of them such as "a[0]"; by default all.
    errors
        Add a row of their standard errors.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> fit = xo.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], np.ones((3, 4, 3)))
    >>> xo.plot.maps(fit, ["b"]).axes[0].get_title()
    'b'
    """
    entries = list(_names_of(fit := _as_result(fit)))
    names = entries if names is None else [names] if isinstance(names, str) else names
    names = [
        e for name in names for e in [e for e in entries if e.startswith(f"{name}[")] or [name]
    ]
    for name in names:
        _check_choice("each name", name, tuple(entries))
    if errors and fit.stderr is None:
        raise AttributeError("only the result of a fit, or of covariance=True, has errors")
    sources = {"{}": _flat_x(fit)} | ({"error of {}": fit.stderr} if errors else {})
    good, figure = _to_host(fit.success), _figure((3.3 * len(names), 2.8 * len(sources)))
    grid = figure.subplots(len(sources), len(names), squeeze=False)
    for row, (title, source) in zip(grid, sources.items(), strict=True):
        for ax, name in zip(row, names, strict=True):
            values = np.where(good, _to_host(source[..., entries.index(name)]), np.nan)
            values = np.ma.masked_invalid(np.atleast_1d(values))
            shown = values.compressed()
            low, high = np.percentile(shown, [1, 99]) if shown.size else (0, 1)
            if values.ndim == 2:
                ax.set_facecolor("0.85")
                figure.colorbar(ax.imshow(values, vmin=low, vmax=high, interpolation="nearest"))
            else:
                pad = 1e-6 * abs(high) or 1e-6 * (low == high)
                ax.hist(shown, 40, range=(low - pad, high + pad), color=_COLOURS[Status.CONVERGED])
            ax.set_title(title.format(name), parse_math=False)
    return figure
