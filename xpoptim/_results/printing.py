"""What a terminal and a notebook show of a result: a title, a table, and a few lines below it."""

from html import escape
from typing import Any, NamedTuple

import numpy as np

from .._arrays import is_lazy, to_host
from .columns import arrays_of, flat_x, names_of

_MOST_ROWS = 40  # of parameters, which fill a screen
_WIDTHS = {"parameter": 9, "error": 10, "spread": 10}  # at least; any other column has 14
_STATISTICS = ("cost", "dof", "reduced_chi2", "r_squared", "violation", "nfev")
_OF_A_NUMBER = "text-align: right; padding-left: 1.2em"
_ONE_SIGMA = 15.87, 84.13  # the percentiles at a deviation from a normal's mean


class Summary(NamedTuple):
    """Plain text, none of which is markup. The first of the `rows`, if any, is their heading."""

    title: str
    rows: list[list[str]]
    notes: list[str]

    def as_text(self) -> str:
        rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in self.rows]
        widths = [
            max(_WIDTHS.get(cells[0], 14), *map(len, cells)) for cells in zip(*rows, strict=True)
        ]
        lines = [
            " ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def as_html(self) -> str:
        """Return a table. Its classes keep Jupyter's MathJax from reading dollars in a name."""

        def line(row: list[str], tag: str) -> str:
            name, *cells = map(escape, row)
            cells = [f'<{tag} style="{_OF_A_NUMBER}">{cell}</{tag}>' for cell in cells]
            return f'<tr><th style="text-align: left">{name}</th>{"".join(cells)}</tr>'

        heading = "".join(line(row, "th") for row in self.rows[:1])
        body = "".join(line(row, "td") for row in self.rows[1:])
        table = f"<table><thead>{heading}</thead><tbody>{body}</tbody></table>" * bool(self.rows)
        notes = "".join(f"<div><small>{escape(note.strip())}</small></div>" for note in self.notes)
        title = f"<div><strong>{escape(self.title)}</strong></div>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{notes}</div>'


def summary_of(result: Any) -> Summary:
    """Describe one problem by its values, and a batch by those of its successes."""
    title = f"{type(result).__name__}: {result.message}"
    if is_lazy(result.x):
        return Summary(title, [], _fields(result, with_values=False))
    if result.status.ndim:
        return Summary(title, *_of_a_batch(result))
    if result.stderr is None and result.names is None:
        return Summary(title, [], _fields(result, with_values=True))
    columns = {"value": (flat_x(result), 7), "error": (result.stderr, 3)}
    if result._intervals is not None:
        columns |= {"low": (result._intervals[:, 0], 7), "high": (result._intervals[:, 1], 7)}
    return Summary(title, _table(result, columns), [_statistics(result, lambda values: values)])


def _of_a_batch(result: Any) -> tuple[list[list[str]], list[str]]:
    """Return the rows and the notes. The spread is a deviation that outliers do not move."""
    good, shape = to_host(result.success), f"batch of shape {tuple(result.status.shape)}"
    if not good.any():
        return [], [shape]

    def percentiles(array: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = to_host(array)[good].astype(float)
            low, high = np.percentile(values, _ONE_SIGMA, axis=0, method="nearest")
            return np.array([low, np.median(values, axis=0), high])

    x = flat_x(result)
    shown = slice(min(_MOST_ROWS, x.shape[-1]))
    low, median, high = percentiles(x[..., shown])
    errors = None if result.stderr is None else percentiles(result.stderr[..., shown])[1]
    columns = {"median": (median, 7), "spread": ((high - low) / 2, 3), "median error": (errors, 3)}
    medians = _statistics(result, lambda values: percentiles(values)[1])
    notes = [f"median {medians}"] if medians else []
    return _table(result, columns), [*notes, f"{shape}; the figures are of its successes"]


def _table(result: Any, columns: dict[str, tuple[Any, int]]) -> list[list[str]]:
    """Make the rows of the parameters, from each column's values and digits."""
    names, given = names_of(result), {k: v for k, v in columns.items() if v[0] is not None}
    cells = [[f"{v:.{digits}g}" for v in to_host(a)[:_MOST_ROWS]] for a, digits in given.values()]
    rows = [["parameter", *given], *map(list, zip(names, *cells, strict=False))]
    more = len(names) - _MOST_ROWS
    return rows + [[f"and {more:,} more", *[""] * len(given)]] * (more > 0)


def _statistics(result: Any, reduce: Any) -> str:
    is_scalar = result.cost is None and np.ndim(result.status) == getattr(result.fun, "ndim", -1)
    names = [name for name in ("fun",) * is_scalar + _STATISTICS if name in result]
    values = (np.ravel(reduce(to_host(result[name]))) for name in names)
    texts = (" and ".join(f"{number:.6g}" for number in numbers) for numbers in values)
    return ", ".join(f"{name} {text}" for name, text in zip(names, texts, strict=True))


def _fields(result: Any, *, with_values: bool) -> list[str]:
    """Return a line for each field: its value if that is wanted and short, or else its shape."""
    lines = []
    for name, value in arrays_of(result):
        is_shown = with_values and value.ndim < 2 and "." not in name
        text = np.array2string(to_host(value), threshold=12) if is_shown else None
        lines += [f"{name:>12}: {text or f'shape {tuple(value.shape)}'}"] * (name[0] != "_")
    if hasattr(result.jac, "nnz"):
        lines.append(f"{'jac':>12}: sparse, of shape {result.jac.shape}")
    return lines
