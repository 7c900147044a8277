"""A compiled graph whose problems are shared among the processor's cores."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..targets.cpu import default_threads
from ..threads import Task
from .graph import Body
from .plan import is_for_library
from .standalone import Standalone

# Entries of the graph's nodes for each thread. They take several times as long as waking it.
_LEAST_SHARE = 2**20


class Threaded:
    """As `Standalone`, and with the same bits. `threads` is the most, or `None` for the default."""

    def __init__(self, body: Body, shared: int, dtype: Any, threads: int | None) -> None:
        self._make, self._own = (
            partial(Standalone, body, shared, dtype),
            len(body.parameters) - shared,
        )
        self._programs, self._threads = [self._make()], threads
        # A library has threads of its own, and may round by the size of a stack.
        is_ours = not any(map(is_for_library, body.nodes))
        self._work = sum(node.size for node in body.nodes if node.inputs) * is_ours

    def __call__(self, k: int, *inputs: Any) -> list[Any]:
        """Return the body's outputs for k problems."""
        count = min(k, k * self._work // _LEAST_SHARE)
        if count < 2 or (count := min(count, self._threads or default_threads())) < 2:
            return self._programs[0](k, *inputs)
        self._programs += [self._make() for _ in range(count - len(self._programs))]
        own, shared = inputs[: self._own], inputs[self._own :]
        spans = pairwise(k * i // count for i in range(count + 1))
        mine, *others = (
            partial(program, end - first, *(array[first:end] for array in own), *shared)
            for program, (first, end) in zip(self._programs, spans, strict=False)
        )
        tasks = list(map(Task, others))
        try:
            parts = [mine()]
        finally:
            for task in tasks:
                task.wait_out()
        parts += [task.result() for task in tasks]
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
