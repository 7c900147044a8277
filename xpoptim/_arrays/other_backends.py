"""What CuPy, PyTorch and JAX need beyond the standard."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .backend import Array, Backend
from .tracking import KEEPS_GRAPH, JaxTracker, converting, refuse_tracers


class _ScatteringBackend(Backend):
    """A library whose arrays can be written through an array of integers."""

    def put_rows(self, array: Array, positions: Array, rows: Array) -> Array:
        array[positions] = rows
        return array

    def write_slot(self, store: Array, slot: Array, value: Array, mask: Array) -> Array:
        rows = self.arange(0, store.shape[0])
        # Unmarked rows rewrite their own slot: indexing by the mask would make the host wait.
        store[rows, slot] = self.where(mask[:, None], value, store[rows, slot])
        return store


class CuPyBackend(_ScatteringBackend):
    def __init__(self, namespace: Any, device: Any, dtype: Any) -> None:
        super().__init__(namespace, device, np.dtype(dtype))  # CuPy's `float64` is a scalar's type

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        # The creation functions of array-api-compat allocate on the current device.
        return self.device

    def memory(self) -> float:
        import cupy

        pool = cupy.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def tile_bytes(self) -> int:
        return int(self.memory()) // 4

    def entries_at_once(self) -> int:
        # Each operation has a high fixed cost. A step may hold some hundreds of floats for each.
        return min(max(self.tile_bytes() // 4096, super().entries_at_once()), 2**22)

    def most_eigenproblems(self, n: int) -> float:
        # cuSOLVER is reported to need a thousand elements of workspace for each small matrix, and
        # to fail from two million. The workspace gets a sixteenth of the free memory.
        workspace = max(1024, 4 * n * n) * self.itemsize
        return max(1, min(2**18, int(self.memory()) // 16 // workspace))

    def row_major(self, array: Array) -> Array:
        return array.copy("C")


class TorchBackend(_ScatteringBackend):
    has_autodiff = True

    def convert(self, value: Any, dtype: Any = None) -> Array:
        if KEEPS_GRAPH.get() and hasattr(value, "detach"):
            return value.to(dtype or value.dtype)
        # Left attached, every round would extend the caller's autograd graph.
        return super().convert(value.detach() if hasattr(value, "detach") else value, dtype)

    def own(self, array: Array) -> Array:
        return array.clone()

    def autodiff(self, function: Callable[..., Array], vector: bool) -> Callable[..., Any]:
        import torch

        def usable(value: Any) -> Any:  # autograd refuses a tensor that was made in inference mode
            return (
                value.clone() if isinstance(value, torch.Tensor) and value.is_inference() else value
            )

        def with_derivative(x: Array, *data: Any) -> tuple[Array, Array]:
            """Return the value, and its gradient or Jacobian by autograd."""
            with torch.inference_mode(False), torch.enable_grad():
                x = usable(x).detach().requires_grad_()
                value = torch.as_tensor(function(x.clone(), *map(usable, data)), device=x.device)
                if not value.requires_grad:  # a constant, such as infinity outside the domain
                    zeros = x.new_zeros((*value.shape, x.shape[-1]) if vector else x.shape)
                    # A finite value that has left the graph is not known to be flat.
                    return value, zeros if not value.isfinite().any() else zeros + torch.nan
                if not vector:
                    return value, torch.autograd.grad(value.sum(), x)[0]
                # Differentiating the reverse pass gives a column per variable, not per residual.
                weights = torch.ones_like(value, requires_grad=True)
                (pulled,) = torch.autograd.grad(value, x, weights, create_graph=True)
                columns = [
                    torch.autograd.grad(pulled[..., j].sum(), weights, retain_graph=True)[0]
                    for j in range(x.shape[-1])
                ]
                return value, torch.stack(columns, dim=-1)

        return with_derivative


class JaxBackend(Backend):
    skips_rows = False
    has_autodiff = True

    def padded(self, count: int, limit: int) -> int:
        # Each new shape compiles every operation again, so sizes are powers of four from 256.
        size = 256
        while size < count:
            size *= 4
        return min(size, limit) if count else 0

    def convert(self, value: Any, dtype: Any = None) -> Array:
        if KEEPS_GRAPH.get() and JaxTracker().is_tracked(value):
            return value.astype(dtype or value.dtype)
        value = JaxTracker().detached(value) if KEEPS_GRAPH.get() is False else value
        return super().convert(value, dtype)

    def own(self, array: Array) -> Array:
        return array  # immutable

    def unwrap(self, array: Array) -> Array:
        refuse_tracers([] if KEEPS_GRAPH.get() else [array])
        return array

    def put_rows(self, array: Array, positions: Array, rows: Array) -> Array:
        return array.at[positions].set(rows)

    def autodiff(self, function: Callable[..., Array], vector: bool) -> Callable[..., Any]:
        import jax

        def with_derivative(x: Array, *data: Any) -> tuple[Array, Array]:
            tracked = converting(keeps_graph=True)(lambda x: function(x, *data))
            if not vector:
                value, pull = jax.vjp(tracked, x)
                return value, pull(self.ones_like(value))[0]
            value, push = jax.linearize(tracked, x)
            columns = [push(self.broadcast_to(axis, x.shape)) for axis in self.eye(x.shape[-1])]
            return value, self.stack(columns, axis=-1)

        return with_derivative
