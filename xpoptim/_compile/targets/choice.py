"""The target that goes with a back end."""

from ..._arrays import Backend
from ..._arrays.numpy_backend import NumPyBackend
from ..._arrays.other_backends import CuPyBackend
from .cpu import Cpu
from .cuda import Cuda
from .target import Target


def target_for(xp: Backend, *, asked: bool = True) -> Target | None:
    """Return the back end's target, or `None`. A GPU's is left out unless it is `asked` for."""
    if isinstance(xp, NumPyBackend):
        return Cpu()
    return Cuda(xp) if asked and isinstance(xp, CuPyBackend) else None
