"""One line of progress on a terminal, shown only once work has lasted long enough to need it."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_started: float | None = None
_written = False


@contextmanager
def shown() -> Iterator[None]:
    """Show what `report` is told inside the block, if standard error is a terminal, and wipe it afterwards."""
    global _started, _written
    if _started is not None or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    _started = time.monotonic()
    try:
        yield
    finally:
        if _written:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        _started, _written = None, False


def report(text: str) -> None:
    """Say what is being done now."""
    global _written
    if _started is not None and (elapsed := time.monotonic() - _started) >= _QUIET_SECONDS:
        print(f"\r\x1b[K{elapsed:4.0f} s  {text[:70]}", end="", file=sys.stderr, flush=True)
        _written = True
