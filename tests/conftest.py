"""The `lib` fixture, which runs a test on each array library, device and dtype."""

import importlib
import os
import re
import signal
import sys
from collections import Counter

import pytest
from libraries import LIBRARIES, has_gpu

from xpoptim._compile.scalars.verifier import verify
from xpoptim._compile.targets import lower
from xpoptim._compile.tracing import traced

os.environ["MPLBACKEND"] = "Agg"
# A shell makes its background jobs ignore interrupts, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
collect_ignore = ["simulated_gpu"]  # importing it replaces the driver


# What the extra `test` adds to SciPy and pytest. A machine with a GPU may have none of it.
OPTIONAL = {"array_api_strict", "astropy", "dask", "distributed", "hypothesis", "lmfit", "mpmath"}
OPTIONAL |= {"matplotlib", "narwhals", "pandas", "polars", "pyarrow", "xarray", "zarr"}


class SkipWhatNeedsMore:
    """A plugin that skips a file or a test which imports an optional package that is missing."""

    def _skip(self, report):
        names = re.findall(r"No module named '(\w+)", str(report.longrepr)) if report.failed else []
        if missing := [name for name in OPTIONAL & set(names) if name not in sys.modules]:
            report.outcome = "skipped"
            report.longrepr = report.nodeid, 0, f"Skipped: {missing[0]} is not installed"
        return report

    @pytest.hookimpl(wrapper=True)
    def pytest_make_collect_report(self):
        return self._skip((yield))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        return self._skip((yield))


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        help="run only the tests that take `lib`, on these of numpy, strict, cupy, torch and jax",
    )


def pytest_configure(config):
    config.pluginmanager.register(SkipWhatNeedsMore())
    if "cupy" in (config.getoption("backends") or "") and not has_gpu():
        raise pytest.UsageError("--backends names cupy, but CuPy finds no GPU")


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("backends") or "numpy,strict" + ",cupy" * has_gpu()
        names = [name for name in LIBRARIES if name.partition("-")[0] in chosen.split(",")]
        metafunc.parametrize("lib", names, indirect=True)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    if config.getoption("backends"):
        wanted = {"lib", "cupy"} if "cupy" in config.getoption("backends") else {"lib"}
        items[:] = [item for item in items if wanted & set(getattr(item, "fixturenames", ()))]
        return
    seen = Counter()
    for item in items:
        if sweep := item.get_closest_marker("sweep"):
            if seen[item.function] % sweep.kwargs["every"]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture
def lib(request):
    return LIBRARIES[request.param]()


@pytest.fixture
def cupy():
    """A test that takes this runs with `--backends=cupy`, and wherever there is a GPU."""
    if not has_gpu():
        pytest.skip("there is no GPU, real or simulated")
    return importlib.import_module("cupy")


@pytest.fixture(autouse=True)
def _route(request, monkeypatch):
    """Tests take the route that users get, unless they are about the engine on arrays."""
    monkeypatch.delenv("XPOPTIM_FUSE", raising=False)
    if request.node.get_closest_marker("on_arrays"):
        monkeypatch.setenv("XPOPTIM_FUSE", "never")


@pytest.fixture(autouse=True)
def _reseed(request):
    """A test's random numbers must not depend on which tests ran before it."""
    generator = getattr(getattr(request.node, "module", None), "RNG", None)
    if generator is not None:
        generator.bit_generator.state = type(generator.bit_generator)(0).state


@pytest.fixture(autouse=True, scope="session")
def _verify_every_graph():
    """Those of traced functions, and those that are lowered for a target."""
    function, entry, text = lower.Module.function, lower.Module.entry, traced._text

    def verified(stage):
        verify([node for node in (*stage.actions, stage.guard, stage.times) if node is not None])
        return stage

    def verified_text(outputs):
        for output in outputs:
            verify(output.row, 0 if output.counter is None else output.counter.free)
        return text(outputs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lower.Module, "function", lambda m, stage: function(m, verified(stage)))
        patch.setattr(lower.Module, "entry", lambda m, name, stage: entry(m, name, verified(stage)))
        patch.setattr(traced, "_text", verified_text)
        yield


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory, request):
    """Empty at first, and shared by the workers of one run."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        folder = (base.parent if hasattr(request.config, "workerinput") else base) / "kernels"
        patch.setenv("XPOPTIM_CACHE", str(folder))
        yield
