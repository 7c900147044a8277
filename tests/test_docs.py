"""The code in the README, the docs and examples/ runs, and the papers' tables are reproduced."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import bootstrap
import matplotlib.pyplot as plt
import numpy as np
import paper_tables
import pytest
from libraries import has_gpu
from numpy.testing import assert_allclose

import xpoptim as xo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = [
    path for path in sorted((ROOT / "examples").rglob("*.py")) if "__main__" in path.read_text()
]
QUICK_PAGES = ("README.md", "tutorial.md", "scipy.md", "batches.md")
NIST = ROOT.parent / "shared" / "nist"


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name not in QUICK_PAGES))
        for page in filter(blocks_of, PAGES)
    ],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks_of(page):
        code = compile(block, page.name, "exec")
        if "dask_cuda" not in block and ("import cupy" not in block or has_gpu()):
            exec(code, names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "script",
    [pytest.param(s, marks=[pytest.mark.slow] * (s.name != "bootstrap.py")) for s in SCRIPTS],
    ids=lambda script: script.name,
)
def test_an_example_runs(script, tmp_path):
    peer = {"cutest.py": "optiprofiler", "sizes.py": "numba", "large.py": "jax"}.get(script.name)
    if peer and not importlib.util.find_spec(peer):
        pytest.skip("the extra `bench` is not installed")
    if script.stem in ("gpu", "kernels", "launches") and not importlib.util.find_spec("cupy"):
        pytest.skip("the extra `simulated-gpu` is not installed")
    if script.name == "nist.py" and not NIST.exists():
        pytest.skip("NIST's files are not here")
    command = [sys.executable, script, "--quick", *[NIST] * (script.name == "nist.py")]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout


def test_the_bootstrap_agrees_with_nist():
    fit, refits, _ = bootstrap.bootstrap(1000)
    assert_allclose(fit.x, bootstrap.CERTIFIED, rtol=1e-6)
    assert refits.success.all()
    assert_allclose(refits.x.std(axis=0), bootstrap.CERTIFIED_SPREAD, rtol=0.1)


@pytest.mark.parametrize("table", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_pearsons_first_tables(table):
    rows = zip(
        paper_tables.PEARSONS, paper_tables.pearson(table), paper_tables.PRINTED[table], strict=True
    )
    for name, ours, printed in rows:
        if table == 1 and name[0] in "67":
            assert printed / 2 <= ours <= 2 * printed, name
        else:
            assert abs(ours - printed) <= 0.25 * printed, name


def test_a_row_of_pearsons_barrier_tables():
    assert paper_tables.barrier_iterations(3, paper_tables.PEARSONS["4, reset"]) <= 1.5 * 56


def test_lenirs_totals_are_reproduced_and_fall_with_m():
    totals = [
        sum(
            paper_tables.lenir(problem, paper_tables.LENIRS[f"m = {m}"])[1]
            for problem in xo.problems.lenir_set()
        )
        for m in (2, 4, 6, 8)
    ]
    assert_allclose(totals, paper_tables.TABLE_11_TOTALS[2:6], rtol=0.15)
    assert np.all(np.diff(totals) < 0)


@pytest.mark.slow
def test_lenirs_other_tables_are_reproduced():
    columns = paper_tables.VARIANTS | dict(list(paper_tables.LENIRS.items())[6:])
    totals = paper_tables.lenirs_table(columns, xo.problems.lenir_set())[1]
    printed = paper_tables.VARIANT_TOTALS + paper_tables.TABLE_11_TOTALS[6:]
    assert_allclose(totals, printed, rtol=0.15)


def test_the_thesiss_two_slips_explain_its_rows():
    def identical(chosen):
        cells = paper_tables.lenirs_table(dict(list(paper_tables.LENIRS.items())[:6]), chosen)[0]
        return paper_tables.identical(cells, paper_tables.TABLE_11)

    extros, tridia = [xo.problems.extros(10)], [xo.problems.tridia(20)]
    with paper_tables.without_the_flip():
        assert identical(extros) == 6
    assert identical(extros) == 5
    assert identical(tridia) == 0 and identical(map(paper_tables.with_the_slip, tridia)) >= 3
