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
