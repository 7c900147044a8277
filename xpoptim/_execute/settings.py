"""How a run is carried out and watched, none of which changes its answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Execution:
    tile: int | None = None
    callback: Callable[..., Any] | None = None
    history: bool = False
    progress: bool = False
