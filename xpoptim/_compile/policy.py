"""What the environment says about compiling."""

import os


def policy() -> str:
    """Return whether to compile: "never", "always", or anything else for when it pays."""
    return os.environ.get("XPOPTIM_FUSE", "auto")
