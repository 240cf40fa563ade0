"""A worker that takes turns with another: `python PATH/turns.py FOLDER JOB ARGUMENTS`, from the root of a checkout.

The job and its clock are that checkout's own. Between two repeats of the timed work the process stands aside for
any other that was given the same folder, so both meet the machine in the same state.
"""

import fcntl
import os
import sys
import time
from collections.abc import Callable

_LEAST_TURN = 0.25  # seconds, so that a short kernel keeps its cache
_SETTLING = 0.05  # seconds for which BLAS's threads spin after their last work


def _taking_turns(folder: str, again: Callable[..., bool]) -> Callable[..., bool]:
    """Waits for a first turn. Whoever waits holds the queue, so that the other cannot take two turns in a row."""
    queue, machine = (os.open(os.path.join(folder, name), os.O_CREAT | os.O_RDWR) for name in ("queue", "machine"))

    def wait() -> float:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(machine, fcntl.LOCK_EX)
        fcntl.flock(queue, fcntl.LOCK_UN)
        time.sleep(_SETTLING)
        return time.perf_counter()

    def after_a_turn(*arguments: object) -> bool:
        nonlocal began
        if time.perf_counter() - began > _LEAST_TURN:
            fcntl.flock(machine, fcntl.LOCK_UN)
            began = wait()
        return again(*arguments)

    began = wait()
    return after_a_turn


if __name__ == "__main__":
    sys.path[0] = os.getcwd()
    from benchmarks import timing, worker

    timing.again = _taking_turns(sys.argv[1], timing.again)
    worker.main(*sys.argv[2:])
