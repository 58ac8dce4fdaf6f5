"""The lock that is held while numba is imported or compiles.

A fork waits for it, as the child would otherwise inherit numba's own locks from a thread that it
does not have.
"""

import os
import threading

COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILING.acquire,
        after_in_parent=COMPILING.release,
        after_in_child=COMPILING.release,
    )
