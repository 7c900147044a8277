"""Timing and tables for the benchmarks."""

import argparse
import time
import tracemalloc


def parser(description):
    """Every benchmark takes --quick, which only shows that it runs."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="tiny sizes, meaningless figures")
    return arguments


def race(runners, repeats):
    """Run the named functions in turns. Return each one's best time, and its last output."""
    best, outputs = dict.fromkeys(runners, float("inf")), {}
    for _ in range(repeats):
        for name, run in runners.items():
            start = time.perf_counter()
            outputs[name] = run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best, outputs


def traced(run):
    """The function's output, the bytes still held after it, and the most that it held."""
    tracemalloc.start()
    output = run()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return output, held, peak


class Timed:
    """A function that adds up the time spent in it."""

    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def __call__(self, *arguments, **options):
        start = time.perf_counter()
        output = self.function(*arguments, **options)
        self.seconds += time.perf_counter() - start
        return output


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def draw(workloads, times, unit, path):
    """Bars of each solver's microseconds on each workload. Ours is first, and SciPy's last."""
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(
        figsize=(7, 1 + 0.2 * len(workloads) * len(times)), layout="constrained"
    )
    colours, height = [*["C0", "C1", "C2"][: len(times) - 1], "0.7"], 0.84 / len(times)
    for i, (label, own) in enumerate(times.items()):
        places = [place + (i + 0.5) * height - 0.42 for place in range(len(workloads))]
        bars = ax.barh(places, own, 0.92 * height, label=label, color=colours[i])
        ax.bar_label(bars, [f"{t:,.{int(t < 100)}f}" for t in own], padding=3, fontsize=8)
    ax.set_yticks(range(len(workloads)), workloads)
    ax.set(xscale="log", xlabel=f"microseconds per {unit} (less is better)")
    ax.set_xlim(0.2, 3 * max(map(max, times.values())))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(times), frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
