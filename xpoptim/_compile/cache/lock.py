"""The lock on compiling."""

import os
import threading

# Held around every use of LLVM. A fork waits for it, or the child would inherit LLVM half way
# through a call, and its locks with no thread to release them.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )
