"""The threads that slabs of an array run on. NumPy releases the interpreter lock inside each slab's kernel."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Task = TypeVar("Task")
Result = TypeVar("Result")
_inside = threading.local()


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


def busy() -> bool:
    """Whether this thread is running one of the tasks of `each`."""
    return getattr(_inside, "busy", False)


def each(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`function` of each task, in order. Inside another call it runs on the thread that it is on."""
    if len(tasks) < 2 or count() < 2 or busy():
        return [function(task) for task in tasks]
    errors, waiting = np.geterr(), iter(range(len(tasks)))
    results: dict[int, Result] = {}

    def work() -> None:
        _inside.busy = True
        try:
            with np.errstate(**errors):
                for i in waiting:
                    results[i] = function(tasks[i])
        finally:
            _inside.busy = False
            for _ in waiting:  # after an error or Ctrl-C, leave nothing for the other threads to start
                pass

    with _one_blas_thread():
        helpers = [_pool(os.getpid()).submit(work) for _ in range(min(count(), len(tasks)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[i] for i in range(len(tasks))]


@cache
def _numpy_blas() -> Any:
    """The BLAS that NumPy calls. SciPy's own copy, where it has one, keeps its threads for the dense algebra."""
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas")
    own = [library.filepath for library in found.lib_controllers if "numpy" in library.filepath]
    return found.select(filepath=own) if own else found


_holders = 0
_limit: Any = None
_holding = threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Two sets of threads on the same cores slow each other down."""
    global _holders, _limit
    with _holding:
        _limit = _numpy_blas().limit(limits=1) if not _holders else _limit
        _holders += 1
    try:
        yield
    finally:
        with _holding:
            _holders -= 1
            if not _holders:
                _limit.restore_original_limits()


def alone(large: bool) -> AbstractContextManager[None]:
    """Keep NumPy's own BLAS threads asleep through large work: awake, they spin on the cores that ours need."""
    private = large and count() > 1 and all("numpy" in library.filepath for library in _numpy_blas().lib_controllers)
    return _one_blas_thread() if private else nullcontext()


def pieces(length: int, most: int) -> list[slice]:
    """Equal slices of at most `most` that cover `range(length)`."""
    number = max(1, -(-length // max(1, most)))
    return [slice(length * i // number, length * (i + 1) // number) for i in range(number)]
