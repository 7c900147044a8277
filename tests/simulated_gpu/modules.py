"""PTX modules as shared libraries, which are kept between runs."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .translator import identifier, translated

HERE = Path(__file__).parent
_SOURCES = b"".join(
    (HERE / name).read_bytes() for name in ("instructions.py", "translator.py", "runtime.h")
)
FOLDER = Path(tempfile.gettempdir(), f"simulated-gpu-{os.getuid()}")
FOLDER.mkdir(mode=0o700, exist_ok=True)
_SYNCHRONISING = ("bar.", "barrier.", "shfl.", "vote.")


class Module(NamedTuple):
    text: str
    library: ctypes.CDLL
    device: int

    @property
    def needs_fibres(self):
        """0 if no thread waits for another, 1 if it does within its block, and else 2."""
        if "ld.volatile" in self.text and ".entry kernel(" in self.text:
            return 2
        return int(any(word in self.text for word in _SYNCHRONISING))

    def address(self, name):
        return ctypes.cast(getattr(self.library, identifier(name)), ctypes.c_void_p)


def _built(key, source, *options):
    """Another process may be building the same."""
    path = FOLDER / f"{hashlib.sha256(_SOURCES + key.encode()).hexdigest()[:32]}.so"
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        command = [
            "gcc",
            "-w",
            "-shared",
            "-fPIC",
            f"-I{HERE}",
            *options,
            "-o",
            own,
            "-xc",
            "-",
            "-lm",
        ]
        subprocess.run(command, input=source(), text=True, check=True)
        own.replace(path)
    return str(path)


@cache
def runtime():
    source = (HERE / "runtime.c").read_text()
    library = ctypes.CDLL(_built(source, lambda: source, "-O2"), ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_char_p
    library.launch.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p]
    return library


def loaded(text, device):
    runtime()
    path = _built(text, lambda: translated(text), "-O0", "-mfma", "-msse4.2", "-fwrapv")
    return Module(text, ctypes.CDLL(path), device)
