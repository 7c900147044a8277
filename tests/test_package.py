"""The package's structure, and its promises about names."""

import ast
import inspect
from pathlib import Path

import pytest

import xpoptim as xo

ROOT = Path(xo.__file__).parent
LAYERS = ["_solvers", "_execute", "_engine", "methods", "searches", "_certify", "_objectives"]
LAYERS += ["_calls", "_batch", "problems", "_compile", "_arrays"]
MODULES = [xo, xo.methods, xo.searches, xo.problems, xo.dask, xo.plot, xo.scipy, xo.xarray]
PUBLIC = [(module, name) for module in MODULES for name in module.__all__ if name != "METHODS"]


def test_imports_point_one_way():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    checked = 0
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / layer).rglob("*.py"):
            to_root = len(path.relative_to(ROOT).parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == to_root:
                    target = (node.module or node.names[0].name).partition(".")[0]
                    assert LAYERS.index(target) >= depth, f"{path} imports {target}"
                    checked += to_root > 2
    assert checked > 20  # in subfolders


def test_every_package_states_its_job():
    for path in ROOT.rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text())), path


def test_no_power_of_eps_goes_unnamed():
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
                assert ast.unparse(node.left)[-4:] != ".eps" or path.name == "precision.py", path


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_every_public_name_has_an_example(module, name):
    assert ">>>" in inspect.cleandoc(getattr(module, name).__doc__)


def test_the_names_of_the_methods():
    names = """bfgs broyden cg cg-fr cg-pr cg-hs beale mqn cgqn cgqng vsqn projected-gradient
    mccormick pearson dfp newton projected-newton shortest-fr shortest-pr powell-scaling
    lalee-nocedal psrcs rhpcg lrhr conic conic-imperfect lbfgs sqp perry memoryless"""
    assert set(names.split()) <= set(xo.METHODS)


def test_the_numbers_of_the_statuses():
    names = "CONVERGED ROUNDING STALLED MAXITER MAXFEV NONFINITE UNBOUNDED INFEASIBLE STOPPED"
    names += " UNFINISHED SKIPPED"
    assert [xo.Status(code).name for code in range(11)] == names.split()
