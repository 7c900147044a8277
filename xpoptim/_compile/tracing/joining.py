"""Joining the ways through a function's branches again, so that their number does not multiply."""

import __future__

import ast
import contextlib
import linecache
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np

from ..arrays.patchwork import Patchwork
from .recording import Recording
from .registry import RULES
from .symbol import Symbol, lift

HOOK = "_xpoptim_joined"  # the name by which rewritten code calls `joined`
_UNBOUND = object()
_SCOPES = ast.FunctionDef, ast.ClassDef, ast.Lambda, ast.ListComp, ast.GeneratorExp


def joined(recording: Recording, run: Callable[[], Any], *, may_write: bool = True) -> Any:
    """Call `run`, and choose what it returns, assigns and writes by its branches' conditions."""
    cells = (may_write and getattr(run, "__closure__", None)) or ()
    before = [_contents(cell) for cell in cells]
    lists: list[Any] = [(held, held.copy()) for held in before if type(held) is list]
    dicts: list[Any] = [(held, held.copy()) for held in before if type(held) is dict]
    symbols: dict[int, Any] = {}

    def path() -> Any:
        result = run()
        after = [_contents(cell) for cell in cells], [held.copy() for held, _ in (*lists, *dicts)]
        written = {key: symbol._value for key, (symbol, _) in recording.overwritten.items()}
        symbols.update(recording.overwritten)
        for symbol, old in recording.overwritten.values():
            symbol._value = old
        _restore(cells, before, [*lists, *dicts])
        return result, after, written

    *others, (_, (result, after, written)) = recording.paths(path)
    if symbols and not may_write:
        raise recording.refuse("a function that is passed to a library and writes to an array")
    for taken, outcome in reversed(others):
        result, after = _chosen(recording, taken, outcome[:2], (result, after))
        for key, (symbol, old) in symbols.items():
            sides = outcome[2].get(key, old), written.get(key, old)
            written[key] = _chosen_contents(recording, taken, symbol, *sides)
    _restore(
        cells,
        after[0],
        [(held, new) for (held, _), new in zip(lists + dicts, after[1], strict=True)],
    )
    for key, contents in written.items():
        symbols[key][0].assign(contents)
    return result


def joined_map(
    recording: Recording, function: Callable[..., Any], *iterables: Any
) -> Iterator[Any]:
    return (joined(recording, partial(function, *items)) for items in zip(*iterables, strict=False))


def _contents(cell: Any) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return _UNBOUND


def _restore(cells: Any, values: list[Any], containers: list[Any]) -> None:
    for cell, value in zip(cells, values, strict=True):
        if value is not _UNBOUND:
            cell.cell_contents = value
        elif _contents(cell) is not _UNBOUND:
            del cell.cell_contents
    for container, items in containers:
        container.clear()
        container.extend(items) if type(container) is list else container.update(items)


def _chosen(recording: Recording, taken: Any, a: Any, b: Any) -> Any:
    """Return `a` where `taken` holds and else `b`, going through lists, tuples and dicts."""
    if a is b or b is _UNBOUND:
        return a
    if a is _UNBOUND:
        return b
    if type(a) is type(b) and type(a) in (list, tuple) and len(a) == len(b):
        return type(a)(
            [u if u is v else _chosen(recording, taken, u, v) for u, v in zip(a, b, strict=True)]
        )
    if type(a) is type(b) is dict and a.keys() == b.keys():
        return {key: _chosen(recording, taken, a[key], b[key]) for key in a}
    if type(a) is type(b) and isinstance(a, int | float | str | np.generic) and a == b:
        return a
    numeric = Symbol | int | float | complex | np.number | np.bool_
    if not (isinstance(a, numeric) and isinstance(b, numeric) and np.shape(a) == np.shape(b)):
        raise recording.refuse(
            "a branch on the parameters whose sides leave different kinds of things"
        )
    choice = RULES["numpy.where"](recording, Symbol(recording, taken, bool), a, b)
    # In place it would change one side's array, which others may share.
    return Symbol(recording, choice.value, choice.dtype, writeable=not choice.shape)


def _chosen_contents(recording: Recording, taken: Any, symbol: Symbol, a: Any, b: Any) -> Any:
    """Choose between two contents of an array, in only the entries that differ."""
    a, b = (Symbol(recording, side, symbol.dtype) for side in (a, b))
    key: Any = None
    if isinstance(a.contents, Patchwork) and isinstance(b.contents, Patchwork):
        key = a.contents.differences(b.contents)
    if key is None:
        return lift(recording, _chosen(recording, taken, a, b))
    if len(key[0]) == 1:
        key = tuple(int(axis[0]) for axis in key)
    b[key] = _chosen(recording, taken, a[key], b[key])
    return b.contents


# Rewriting


class _Joiner(ast.NodeTransformer):
    """A rewriter that makes each pass of a loop or comprehension a function for `joined`."""

    def __init__(self) -> None:
        # For each enclosing function, the names that it declares global.
        self._globals: list[set[str]] = []

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        declared = (part for part in _own_nodes(node.body) if isinstance(part, ast.Global))
        self._globals.append({name for part in declared for name in part.names})
        self.generic_visit(node)
        self._globals.pop()
        return node

    def visit_For(self, node: ast.For) -> Any:
        """Move the loop's body into a function, unless it leaves the loop or assigns a global."""
        inside = list(_own_nodes(node.body))
        names = {
            part.id
            for part in inside
            if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
        }
        names |= {part.name for part in inside if isinstance(part, ast.FunctionDef | ast.ClassDef)}
        leaving = ast.Break, ast.Return, ast.Yield, ast.YieldFrom, ast.Global, ast.Nonlocal
        self.generic_visit(node)
        if (
            not self._globals
            or names & self._globals[-1]
            or any(isinstance(part, leaving) for part in inside)
        ):
            return node
        for part in inside:  # a nonlocal name may be annotated only as if it were in brackets
            if isinstance(part, ast.AnnAssign):
                part.simple = 0
        # The names must belong to the enclosing function; the inner loop serves `continue`.
        bound = f"if False: {' = '.join(names)} = None\n" * bool(names)
        declared = f" nonlocal {', '.join(names)}\n" * bool(names)
        text = f"{bound}def {HOOK}_pass():\n{declared} for {HOOK}_once in (0,): pass\n"
        text += f"{HOOK}({HOOK}_pass)"
        statements: Any = ast.parse(text).body
        for added in (part for statement in statements for part in ast.walk(statement)):
            ast.copy_location(added, node)
        statements[-2].body[-1].body, node.body = node.body, statements
        return node

    def visit_ListComp(self, node: Any) -> Any:
        self.generic_visit(node)
        if not any(isinstance(part, ast.NamedExpr) for part in ast.walk(node.elt)):
            call: Any = ast.parse(f"{HOOK}(lambda: 0)", mode="eval").body
            for part in ast.walk(call):
                ast.copy_location(part, node)
            call.args[0].body, node.elt = node.elt, call
        return node

    visit_GeneratorExp = visit_ListComp


def _own_nodes(statements: Any) -> Iterator[ast.AST]:
    """Yield the statements' nodes, without those of the scopes inside them."""
    for node in statements:
        yield node
        if not isinstance(node, _SCOPES):
            yield from _own_nodes(ast.iter_child_nodes(node))


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _essence(code: CodeType) -> Any:
    constants = [
        _essence(constant) if isinstance(constant, CodeType) else repr(constant)
        for constant in code.co_consts
    ]
    return code.co_code, code.co_names, code.co_varnames, code.co_freevars, constants


@lru_cache(maxsize=64)
def with_joins(code: CodeType) -> CodeType:
    """Return the code as `_Joiner` rewrites it; or as it is, if its source cannot be found.

    Imports change how the code beside them is compiled. A file is compiled whole, and a notebook's
    cell one statement at a time, so both ways are tried.
    """
    source = "".join(linecache.getlines(code.co_filename))
    place = code.co_qualname, code.co_firstlineno
    flags = code.co_flags & __future__.annotations.compiler_flag

    def candidates(is_alone: bool, rewrite: Callable[[ast.stmt], Any]) -> list[CodeType]:
        tree = ast.parse(source)
        i = sum((statement.end_lineno or 0) < place[1] for statement in tree.body)
        tree.body[i : i + 1] = map(rewrite, tree.body[i : i + 1])
        tree.body = tree.body[i : i + 1] if is_alone else tree.body
        module = compile(tree, code.co_filename, "exec", flags, dont_inherit=True)
        return [part for part in nested(module) if (part.co_qualname, part.co_firstlineno) == place]

    for is_alone in False, True:
        with contextlib.suppress(SyntaxError, ValueError):
            plain, rewritten = (candidates(is_alone, way) for way in (lambda s: s, _Joiner().visit))
            for old, new in zip(plain, rewritten, strict=True):
                if _essence(old) == _essence(code) and new.co_freevars == code.co_freevars:
                    return new
    return code
