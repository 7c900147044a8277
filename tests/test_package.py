"""The package's structure, and its promises about names."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import xpoptim as xo

ROOT = Path(xo.__file__).parent
LAYERS = ["_doors", "_steps", "_solve", "_problem", "_results", "_engine", "methods", "searches"]
LAYERS += ["_certify", "_objectives"]
LAYERS += ["_calls", "_batch", "problems", "_compile", "_arrays"]
ROOMS = [
    "fusing",
    "tracing",
    "arrays",
    "tensors",
    "routines",
    "functions",
    "targets",
    "cache",
    "scalars",
]
MODULES = [xo, xo.methods, xo.searches, xo.problems, xo.dask, xo.plot, xo.scipy]
MODULES += [xo.tables, xo.xarray]
PUBLIC = [(module, name) for module in MODULES for name in module.__all__ if name != "METHODS"]


def imports_of(path):
    """The package's files that a file imports from, at its top or anywhere else."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = base / alias.name, base
                files = [f for p in places for f in (p.with_suffix(".py"), p / "__init__.py")]
                yield next(file for file in files if file.exists())


IMPORTS = {path: set(imports_of(path)) for path in ROOT.rglob("*.py")}


@pytest.mark.parametrize(("root", "order"), [(ROOT, LAYERS), (ROOT / "_compile", ROOMS)])
def test_imports_point_one_way(root, order):
    assert {path.parent.name for path in root.glob("*/__init__.py")} == set(order)
    depths = {path: i for i, name in enumerate(order) for path in (root / name).rglob("*.py")}
    pairs = [(path, target) for path in depths for target in IMPORTS[path] if target in depths]
    assert len(pairs) > 50
    assert not [pair for pair in pairs if depths[pair[1]] < depths[pair[0]]]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_the_solvers_folder_has_a_file_for_each_solver_and_no_other():
    files = {path.stem for path in (ROOT / "_doors").glob("[a-z]*.py")}
    assert files == {name for name in xo.__all__ if inspect.isfunction(getattr(xo, name))}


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
