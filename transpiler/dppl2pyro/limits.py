"""How large a program may be. Past a limit the compiler refuses; it never crashes or hangs."""

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SOURCE_BYTES = 10_000_000
NESTING = 3_000  # expressions, patterns or types inside one another; `let … in` does not count
BLOCK_NESTING = 90  # branches and functions inside one another; Python stops at 100
INCLUDE_DEPTH = 100
TYPE_SIZE = 50_000  # parts of one type
FLOW_NODES = 3_000_000  # modifiers that the checker tracks, over all uses of all functions

_FRAMES = 1_000_000
_lock = threading.RLock()


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Let the compiler's passes recurse as far as the limits above allow.

    The cycle collector pauses too: passes only build, and rescanning their trees is not linear.
    """
    with _lock:
        before, was_collecting = sys.getrecursionlimit(), gc.isenabled()
        sys.setrecursionlimit(max(before, _FRAMES))
        gc.disable()
        try:
            yield
        finally:
            sys.setrecursionlimit(before)
            if was_collecting:
                gc.enable()
