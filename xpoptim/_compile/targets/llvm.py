"""LLVM itself, which every target shares."""

from functools import cache
from typing import Any

from ..errors import UntraceableError


@cache
def bindings() -> Any:
    """Return llvmlite's bindings, ready to make code for this processor."""
    try:
        from llvmlite import binding  # slow to import, and small problems never need it

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:  # the last: executable memory is denied
        raise UntraceableError(f"llvmlite cannot run here ({error})") from error
    return binding
