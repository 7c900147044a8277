"""Pictures of a result, by Matplotlib (the extra `plot`)."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ._arrays import to_host as _to_host
from ._engine.status import Status
from ._execute.result import Result
from .methods._base import check_choice as _check_choice

__all__ = ["convergence", "statuses"]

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
}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("xpoptim.plot needs Matplotlib: install the extra 'plot'") from error
    return plt.subplots(layout="constrained")[1]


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
    named = results if isinstance(results, Mapping) else {"": results}
    tables = {label: _table(result, quantity, minimum) for label, result in named.items()}
    ax = _axes(ax)
    for label, table in tables.items():
        if len(table) == 0:
            continue
        low, median, high = np.percentile(table, [10, 50, 90], axis=0)
        (line,) = ax.plot(median, label=label or f"median of {len(table):,}, and 10% to 90%")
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
        ax.legend()
    return ax


def _table(result: Result, quantity: str, minimum: Any) -> Any:
    """A row for each problem that got started, with its last entry carried to the end."""
    if result.history is None:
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
    ax, codes = _axes(ax), _to_host(result.status)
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
