"""What differs between the machines that run kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .instructions import Lanes
from .lower import Lowered


class Plan(NamedTuple):
    rounds: int  # in one launch
    tile: int  # problems in one launch
    threads: int | None  # of the host


class Target:
    np: Any  # the module, NumPy or one like it, whose arrays a kernel reads and writes
    # Whether a new kernel must first agree with the array path on whole solves.
    on_trial = False
    on_device = False  # the user's function is then called only on copies, on the host

    @property
    def key(self) -> Any:
        """What the code of a module depends on."""
        return type(self)

    def lanes(self, dtype: Any) -> Lanes:
        raise NotImplementedError

    def compiled(
        self, key: Any, build: Callable[[], tuple[Lowered, Any]]
    ) -> Callable[[], tuple[Any, Any]]:
        """Return a function that waits for a module's code, and gives it with `build`'s notes.

        Those are plain data. `build` is not called if an earlier process has left both.
        """
        built = build()
        return lambda: built

    def linked(self, engine: Any, function: Any, dtype: Any) -> Any:
        """Return a kernel, with `scratch`, `launch`, `address`, and a group's `width`."""
        raise NotImplementedError

    def default_threads(self) -> int:
        return 1

    def is_slow(self) -> str | None:
        """Return why kernels would be slower here than arrays, if they would."""
        return None

    def empty(self, count: int, dtype: Any) -> Any:
        return self.np.empty(count, dtype)

    def plan(self, wanted: Plan, kernel: Any, work: int, state_bytes: int, data_bytes: int) -> Plan:
        """Size the launches, from the operations of one round and the bytes of one problem."""
        raise NotImplementedError

    def staged(self, array: Any, rows: Any, span: slice | None) -> Any:
        """Return those rows, or that `span`, copied for one launch; or `None` to read in place."""
        return None
