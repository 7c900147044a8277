"""The text of an lmfit expression, parsed as arithmetic. It is never given to `eval`."""

import ast
from collections.abc import Mapping
from functools import partial, reduce
from numbers import Number
from types import FunctionType
from typing import Any

import numpy as np

from .formulas import Node, call

_OPERATORS: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_OPERATORS |= {ast.Div: "truediv", ast.FloorDiv: "floordiv", ast.Mod: "mod"}
_OPERATORS |= {ast.USub: "neg", ast.UAdd: "pos", ast.Eq: "eq", ast.NotEq: "ne"}
_OPERATORS |= {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_EXTREMES = {"max": np.maximum, "min": np.minimum}
_OF_NUMPY = {"abs": np.abs, "pow": np.power, "real": np.real, "imag": np.imag}
_OF_NUMPY |= {"where": np.where, "sinc": np.sinc, "clip": np.clip}


def parsed(text: str, known: Mapping[str, Node], symbols: Mapping[str, Any], owner: str) -> Node:
    """Return the tree of an expression. `symbols` has the constants and functions at hand."""

    def refused(part: ast.AST) -> ValueError:
        return ValueError(
            f"{owner}, {text!r:.80}, has {ast.unparse(part)!r:.40}, which is neither arithmetic, "
            "a parameter, a number nor a call of a mathematical function"
        )

    def tree(part: ast.AST) -> Node:
        match part:
            case ast.Constant(value=Number() | str() as value):
                return "value", value
            case ast.Name(id=name) if name in known:
                return known[name]
            case ast.Name(id=name) if isinstance(symbols.get(name), Number | np.ndarray):
                return "value", symbols[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], tree(operand)
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], tree(left), tree(right)
            case ast.IfExp(test=test, body=body, orelse=other):
                return call(np.where, tree(test), tree(body), tree(other))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as args, keywords=[]) if (
                name in _EXTREMES
            ):
                return reduce(partial(call, _EXTREMES[name]), map(tree, args))
            case ast.Call(func=ast.Name(id=name), args=args) if function := _function(
                name, symbols
            ):
                keywords = {str(keyword.arg): tree(keyword.value) for keyword in part.keywords}
                return call(function, *map(tree, args), **keywords)
        raise refused(part)

    try:
        return tree(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError:
        raise ValueError(f"{owner}, {text!r:.80}, is not one expression") from None


def _function(name: str, symbols: Mapping[str, Any]) -> Any:
    """Return a ufunc, or a function of lmfit's or the user's; but none of the interpreter's own."""
    function = symbols.get(name)
    if isinstance(function, FunctionType) and not function.__module__.startswith("asteval"):
        return function
    return function if isinstance(function, np.ufunc) else _OF_NUMPY.get(name)
