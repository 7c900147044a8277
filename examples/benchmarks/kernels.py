"""The GPU kernel of each workload: its registers and spills, and the launches of a solve.

No GPU is needed. `ptxas`, from the extra `test`, assembles the kernels, and the solves run on a
stand-in for CuPy.
"""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import fit_peers
import numpy as np
import pretend_gpu
import workloads
from harness import header, parser, row

import xpoptim as xo

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
FITS = {f"{name} fit": name for name in (*fit_peers.BY_HAND, "ringdown", "stretched")}
NAMES = [*FITS, *workloads.SIZES]


def find_ptxas():
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations if spec else ()
    found = [path for folder in folders for path in Path(folder).glob("*/bin/ptxas*")]
    return found[0] if found else shutil.which("ptxas")


def solver(name, size, xp, written_for=np):
    """A function of options that solves a workload, from the value alone, on arrays of `xp`."""
    if name in FITS:
        factory, *data = fit_peers.make(FITS[name], count=size)
        data = [xp.asarray(array) for array in data]
        return lambda **options: xo.curve_fit(factory(written_for), *data, **options)
    factory, x0, data = workloads.make(name, size=size)
    both, (x0, *data) = factory(written_for), [xp.asarray(array) for array in (x0, *data)]
    return lambda **options: xo.minimize(lambda *a: both(*a)[0], x0, batch_args=data, **options)


def kernel_of(name, size):
    """Its PTX, and the counts of a solve once the kernel has been compiled and compared."""
    with pretend_gpu.installed() as cupy:
        pretend_gpu.RawModule.sources.clear()
        solver(name, 40, cupy)(jit=True)
        solve = solver(name, size, cupy)
        pretend_gpu.COUNTS.clear()
        result = solve(jit=True)
        counts = pretend_gpu.COUNTS.copy()
        assert result.success.get().mean() > 0.99
    (text,) = pretend_gpu.RawModule.sources
    return text, counts


def assembled(text, architecture, *options):
    """A thread's registers, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(text)
        command = [find_ptxas(), "-v", f"-arch={architecture}", *options, "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores"
    return [max(map(int, re.findall(pattern, report.stderr))) for pattern in patterns]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--save", type=Path, metavar="FOLDER", help="write the .ptx files there")
    options.add_argument("--size", type=int, default=100_000, help="the problems in a solve")
    arguments = options.parse_args()
    chosen = ARCHITECTURES[: 1 if arguments.quick else None] if find_ptxas() else ()
    columns = [f"{name}: registers, spilled bytes" for name in chosen]
    header("Workload", *columns, "Launches", "CuPy's operations", "Waits")
    for name in ["rosen2"] if arguments.quick else NAMES:
        text, counts = kernel_of(name, 40 if arguments.quick else arguments.size)
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
            (arguments.save / f"{name.replace(' ', '_')}.ptx").write_text(text)
        sizes = ["{}, {}".format(*assembled(text, architecture)) for architecture in chosen]
        row(name, *sizes, counts["launches"], counts["operations"], counts["waits"])
