"""First contact with a GPU: each workload's answers beside the CPU's, and its time beside peers'.

    python examples/benchmarks/gpu.py [workload ...]

It needs only CuPy and SciPy, and uses the checkout that it is in. Each workload has a process of
its own, so one that fails or hangs loses no other. The table is written again after each. JAX is
timed last, with the time that is left, if it is installed and has a GPU. Our time is that of a
whole call, with the host's work, the errors and the residuals; the peers give only the parameters.
"""

import importlib.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[2]))

import cuda_peers
import fit_peers
import kernels
import launches
import numpy as np
import sizes
from harness import parser

import xpoptim as xo

SPECTRA = {  # peaks, points, and the numbers of curves
    "38 parameters": (12, 1000, [1000]),
    "11 parameters": (3, 500, [5000, 100_000]),
    "5 parameters": (1, 100, [100, 100_000]),
    "one long curve": (1, 2_000_000, [1]),
}
STEPS = [name for name in launches.NAMES if name not in ("a fit", "minimize")]
COUNTS = {  # in the order in which they are run, which has those with a peer first
    **{f"{name} fit": [1000, 1_000_000] for name in fit_peers.BY_HAND},
    **{name: counts for name, (_, _, counts) in SPECTRA.items()},
    **{name: [1 if name in launches.LARGE else 10_000] for name in STEPS},
}
COUNTS |= {name: [10_000] for name in kernels.NAMES if name not in COUNTS}
QUICK = {"rosen2": [8], "decay fit": [8]}
AGREEING = 0.99  # of the problems; rounding may send the odd one to another minimum
COLUMNS = {  # the figure, its factor and its format
    "Agree with the CPU": ("agree", 1, ".2%"),
    "First call, s": ("first", 1, ".1f"),
    "Ours, ms": ("ours", 1e3, ".3g"),
    "CPU, ms": ("cpu", 1e3, ".3g"),
    "CUDA by hand, ms": ("peer", 1e3, ".3g"),
    "By hand / ours": ("ratio", 1, ".2f"),
    "JAX, ms": ("jax", 1e3, ".3g"),
}


def fit_of(name, count):
    """Return a fit's model factory, t, y and start; or `None` for a workload with no peer."""
    if name in SPECTRA:
        return lambda _: sizes.spectrum, *sizes.make(*SPECTRA[name][:2], count)
    return fit_peers.make(kernels.FITS[name], count=count) if name in kernels.FITS else None


def solver(name, count, xp):
    """Return a function that solves a workload with the defaults, on arrays of `xp`."""
    if name in STEPS:
        return launches.calls(10_000 if name in launches.LARGE else count, xp)[name]
    if (fit := fit_of(name, count)) is None:
        return kernels.solver(name, count, xp)
    factory, t, y, p0 = fit
    model, y, p0 = factory(np), xp.asarray(y), xp.asarray(p0) if p0.ndim > 1 else p0
    return lambda: xo.curve_fit(model, t, y, p0)


def seconds(run, wait=lambda: None, budget=1.0):
    """Return the median time of as many runs as the budget allows, and the last one's output."""
    times = []
    while len(times) < 25 and sum(times) < budget:
        wait()
        start, output = time.perf_counter(), run()
        wait()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), output


def agreement(ours, cpus):
    """Return the share of the problems with the same verdict, value, errors and intervals."""
    solved, field = cpus.success, "fun" if cpus.cost is None else "cost"
    pairs = [(ours[field], cpus[field], 1e-3)]
    pairs += [] if cpus.stderr is None else [(ours.stderr, cpus.stderr, 0.02)]
    for name, ends in (cpus.intervals or {}).items():
        pairs.append((ours.intervals[name], ends, 1e-3))
    is_close = [
        np.isclose(one.get(), other, rtol=share).reshape(*solved.shape, -1).all(axis=-1)
        for one, other, share in pairs
    ]
    return float(np.mean((ours.success.get() == solved) & (np.all(is_close, axis=0) | ~solved)))


def measured(name, count, cupy, budget):
    """Yield figures as they come, so that some survive if a later part fails."""
    wait, solve = cupy.cuda.Device().synchronize, solver(name, count, cupy)
    first, result = seconds(solve, wait, 1e-9)
    yield {"first": first} | ({} if result.compiled else {"note": result.why_not_compiled})
    on_cpu = solver(name, count, np)
    yield {"agree": agreement(result, on_cpu())}
    yield {"ours": seconds(solve, wait, budget)[0]}
    yield {"cpu": seconds(on_cpu, budget=budget)[0]}
    if name in SPECTRA:
        peer = cuda_peers.by_block(cupy, *fit_of(name, count)[1:])
    elif kernels.FITS.get(name) in fit_peers.BY_HAND:
        peer = cuda_peers.by_thread(cupy, kernels.FITS[name], *fit_of(name, count)[1:])
    else:
        return
    if np.median(abs(peer().get() - result.x.get()) / result.stderr.get()) > 0.1:
        yield {"note": "the peer's answers are not ours"}
    yield {"peer": seconds(peer, wait, budget)[0]}


def measured_in_jax(name, count, budget):
    import jax
    import jax.numpy as jnp

    if jax.default_backend() != "gpu":
        return
    factory, t, y, p0 = fit_of(name, count)

    def spectrum(t, level, slope, *peaks):
        height, centre, width = jnp.stack(peaks).reshape(-1, 3).T[..., None]
        return level + slope * t + jnp.sum(height * jnp.exp(-0.5 * ((t - centre) / width) ** 2), 0)

    chunk = min(count, max(1, 10**8 // (y.shape[1] * p0.shape[-1])))  # whose Jacobians fit
    fit = fit_peers.by_jax((lambda _: spectrum) if name in SPECTRA else factory, t, y, p0, chunk)
    fit()
    yield {"jax": seconds(fit, budget=budget)[0]}


def run_here(name, arguments):
    """Print a line of JSON for each figure of a workload."""
    budget = 1e-9 if arguments.quick else 0.5
    if not arguments.jax:
        cupy = kernels.simulated()[0] if arguments.simulated else importlib.import_module("cupy")
    for count in counts_of(name, arguments):
        parts = (
            measured_in_jax(name, count, budget)
            if arguments.jax
            else measured(name, count, cupy, budget)
        )
        for figures in parts:
            print(json.dumps([count, figures]), flush=True)


def counts_of(name, arguments):
    return QUICK.get(name, [min(COUNTS[name][0], 2)]) if arguments.quick else COUNTS[name]


def run_apart(name, flags, limit):
    """Return the figures that another process has printed, and why it ended early, if it did."""
    if limit < 5:
        return [], "no time was left"
    command = [sys.executable, __file__, name, "--here", *flags]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        ended = subprocess.run(command, capture_output=True, timeout=limit, env=environment)
        errors = ended.stderr.decode().strip() or f"it ended with code {ended.returncode}"
        output, failure = ended.stdout, errors.splitlines()[-1][:200] if ended.returncode else None
    except subprocess.TimeoutExpired as error:
        output, failure = error.stdout or b"", f"stopped after {limit:.0f} s"
    lines = output.split(b"\n")[:-1]
    return [json.loads(line) for line in lines if line.startswith(b"[")], failure


def line_of(name, count, figures):
    if {"ours", "peer"} <= figures.keys():
        figures = figures | {"ratio": figures["peer"] / figures["ours"]}
    cells = [
        format(figures[key] * factor, form) if key in figures else ""
        for key, factor, form in COLUMNS.values()
    ]
    return f"| {' | '.join([name, f'{count:,}', *cells, figures.get('note', '')])} |"


def card_name():
    """Return the GPU's name, or `None`. The simulated driver must come first, so this is apart."""
    question = "import cupy; print(cupy.cuda.runtime.getDeviceProperties(0)['name'].decode())"
    answer = subprocess.run([sys.executable, "-c", question], capture_output=True, text=True)
    return None if answer.returncode else answer.stdout.strip()


def main(names, arguments, card):
    """Run the workloads, and return those that failed or were wrong."""
    deadline, rows, wrong = time.monotonic() + arguments.total, {}, []
    flags = ["--quick"] * arguments.quick + ["--simulated"] * (card is None)
    head = [
        f"On {card or 'the simulated driver, whose times mean nothing'}:\n",
        f"| {' | '.join(['Workload', 'Problems', *COLUMNS, 'Notes'])} |",
        "| --- " * (len(COLUMNS) + 3) + "|",
    ]
    print(*head, sep="\n", flush=True)
    has_jax = card and importlib.util.find_spec("jax")
    with_jax = [name for name in names if has_jax and (name in SPECTRA or name in kernels.FITS)]
    for name, is_jax in [*((name, False) for name in names), *((name, True) for name in with_jax)]:
        limit = min(arguments.limit, deadline - time.monotonic())
        printed, failure = run_apart(name, flags + ["--jax"] * is_jax, limit)
        for count in counts_of(name, arguments):
            figures = rows.setdefault((name, count), {})
            figures |= {k: v for size, part in printed if size == count for k, v in part.items()}
            if failure:
                figures.setdefault("note", "JAX: " * is_jax + failure)
            if not is_jax and (failure or figures["agree"] < AGREEING):
                wrong.append(name)
            if not is_jax or "jax" in figures:
                print(line_of(name, count, figures), flush=True)
        table = [line_of(*key, figures) for key, figures in rows.items()]
        arguments.output.write_text("\n".join([*head, *table, ""]))
    return list(dict.fromkeys(wrong))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help=f"of: {', '.join(COUNTS)}")
    options.add_argument("--limit", type=float, default=90, help="seconds for one workload")
    options.add_argument("--total", type=float, default=460, help="seconds for all")
    options.add_argument("--output", type=Path, default=Path("gpu.md"), help="for the table")
    for flag in ("--here", "--jax", "--simulated"):
        options.add_argument(flag, action="store_true", help="for a workload's own process")
    arguments = options.parse_args()
    if unknown := [name for name in arguments.names if name not in COUNTS]:
        options.error(f"there is no workload {unknown[0]!r}; there are: {', '.join(COUNTS)}")
    if arguments.here:
        raise SystemExit(run_here(arguments.names[0], arguments))
    if (card := card_name()) is None and not arguments.quick:
        options.error("this needs a GPU, and the extra cuda12 or cuda13; or else --quick")
    wrong = main(arguments.names or list(QUICK if arguments.quick else COUNTS), arguments, card)
    print(f"\nThe table is in {arguments.output}.", end=" ")
    print(f"These FAILED or are WRONG: {wrong}" if wrong else "Every workload is right.")
    raise SystemExit(bool(wrong))
