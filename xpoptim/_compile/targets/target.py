"""What differs between the machines that run kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..scalars.graph import Graph
from ..scalars.program import Stage


class Plan(NamedTuple):
    rounds: int  # in one launch
    tile: int  # problems in one launch
    threads: int | None  # of the host


class Target:
    np: Any  # the module, NumPy or one like it, whose arrays a kernel reads and writes
    # Whether a new kernel must first agree with the array path on whole solves.
    on_trial = False
    on_device = False  # a function that was written for NumPy must be converted to run there

    def kernel(self, graph: Graph, stages: Sequence[Stage]) -> Any:
        """With `scratch`, `launch`, and `width`, the problems in a group."""
        raise NotImplementedError

    def empty(self, count: int, dtype: Any) -> Any:
        return self.np.empty(count, dtype)

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        """`work` is the operations of one round, and the bytes are those of one problem."""
        raise NotImplementedError

    def staged(self, array: Any, rows: Any, span: slice | None) -> Any:
        """Those rows, which may be a `span`, copied for one launch; or `None` to read in place."""
        return None
