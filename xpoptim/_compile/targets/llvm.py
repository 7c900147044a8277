"""LLVM itself, which every target shares."""

import os
import threading
from functools import cache
from typing import Any

from ..errors import UntraceableError

# Held around every use of LLVM. A fork waits for it, or the child would inherit LLVM half way
# through a call, and its locks with no thread to release them.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


@cache
def bindings() -> Any:
    try:
        from llvmlite import binding  # slow to import, and small problems never need it

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:  # the last: executable memory is denied
        raise UntraceableError(f"llvmlite cannot run here ({error})") from error
    return binding
