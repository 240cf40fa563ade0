"""The threads that slabs of an array run on. NumPy releases the interpreter lock inside each slab's kernel."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def count() -> int:
    """The cores that this process may use, or `OMP_NUM_THREADS` if that is set."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    if stated.isdecimal() and int(stated) > 0:
        return int(stated)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> "ThreadPoolExecutor":
    """One pool a process, since threads do not survive a fork."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(count(), thread_name_prefix="tablecombine")


def each(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`function` of each task, in order. It must not call `each` itself."""
    if len(tasks) < 2 or count() < 2:
        return [function(task) for task in tasks]
    errors = np.geterr()

    def run(task: Task) -> Result:
        with np.errstate(**errors):
            return function(task)

    return list(_pool(os.getpid()).map(run, tasks))


def pieces(length: int, most: int) -> list[slice]:
    """Equal slices of at most `most` that cover `range(length)`."""
    number = max(1, -(-length // max(1, most)))
    return [slice(length * i // number, length * (i + 1) // number) for i in range(number)]
