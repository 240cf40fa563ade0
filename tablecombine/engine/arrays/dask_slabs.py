"""Slabs that stay on the workers of a Dask cluster.

A part is a run of slabs that one worker holds. The scheduler knows how each part was made, so if a worker is lost,
another makes it again. A pass sends each part the small factors at its own levels, and gets its margins back; those
that lack the slabs' dimension are first added up on the workers, if the parts are many.
"""

from __future__ import annotations

import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import on, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.slabs import Question, Slab, Slabbed, Window, add_slabs, held, in_slabs
from tablecombine.errors import InputError
from tablecombine.version import __version__

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30  # how long a cluster may be without any worker
_SLAB_CELLS = 8_000_000
_PART_CELLS = 128_000_000
_FAN_IN = 8


class Cluster:
    """A client, and the parts that were put on its workers."""

    def __init__(self, client: Any) -> None:
        self.client, self.address = client, client.scheduler.address
        self.parts: list[Any] = []

    def workers(self) -> list[str]:
        """Their addresses, once there is at least one."""
        for _ in range(5 * _WORKER_SECONDS):
            if found := sorted(self.client.nthreads()):
                return found
            time.sleep(0.2)
        raise InputError(f"The Dask scheduler at {self.address} has no workers. Start some with `dask worker`.")

    def submit(self, call: partial[Any], *futures: Any, **options: Any) -> Any:
        """Our own arguments are bound in `call`, where Dask neither searches nor hashes them."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(call, *futures, key=f"tablecombine-{uuid.uuid4().hex}", **options)

    def result(self, future: Any) -> Any:
        """Wait for as long as some worker is left."""
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                self.workers()

    def hold(self, factor: Factor | Slabbed) -> Slabbed:
        """The same factor, on the workers. They read a file's slabs themselves; a factor in memory is sent once."""
        workers, cells = self.workers(), size(factor.axes)
        count = len(workers) * -(-cells // (_PART_CELLS * len(workers)))
        whole = in_slabs(factor, count * -(-cells // (_SLAB_CELLS * count))) if isinstance(factor, Factor) else factor
        parts = []
        for i, span in enumerate(threads.pieces(len(whole.slabs), -(-len(whole.slabs) // count))):
            slabs = whole.slabs[span]
            window = Window(slabs[0].window.dim, np.unique(np.concatenate([slab.window.levels for slab in slabs])))
            inner = [
                Slab(
                    Window(window.dim, np.searchsorted(window.levels, slab.window.levels)),
                    slab.read if whole is factor else held(slab.read()),
                )
                for slab in slabs
            ]
            future = self.submit(partial(_load, inner), workers=[workers[i % len(workers)]], allow_other_workers=True)
            parts.append((window, future))
            self.parts.append(future)
        return _Remote(whole, self, parts)


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """From an address or a `Client`. On leaving, the workers drop their slabs, and a client made here is closed."""
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask, which is not installed: pip install 'dask[distributed]'.") from None
    from concurrent.futures import CancelledError

    if not isinstance(scheduler, distributed.Client):
        client = _connect(scheduler)
    elif scheduler.status != "running" or scheduler.asynchronous:
        raise InputError("The Dask client must be open, and not asynchronous.")
    else:
        client = scheduler
    cluster = Cluster(client)
    try:
        _check_versions(cluster)
        yield cluster
    except distributed.KilledWorker:
        raise InputError(
            f"Several workers at {cluster.address} died on the same slabs. They probably need more memory."
        ) from None
    except Exception as error:
        lost = isinstance(error, CancelledError | distributed.comm.CommClosedError) or client.status != "running"
        if isinstance(error, InputError) or not lost:
            raise
        raise InputError(
            f"The connection to the Dask scheduler at {cluster.address} was lost. A fit with a checkpoint can resume."
        ) from None
    finally:
        for part in cluster.parts:
            part.release()
        if client is not scheduler:
            with suppress(TimeoutError):  # as when the scheduler is lost, which is the error to report
                client.close()


def _connect(address: Any) -> Any:
    import distributed

    example = "such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"The scheduler must be a Dask Client or an address, {example}, not {address!r}.")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{address!r} is not the address of a Dask scheduler, {example} ({error}).") from None
    except OSError:
        raise InputError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. Check the address, or start one "
            "with `dask scheduler`."
        ) from None


def _check_versions(cluster: Cluster) -> None:
    cluster.workers()
    advice = f"Install tablecombine {__version__} on the scheduler and on every worker."
    try:
        versions = {cluster.client.run_on_scheduler(_version), *cluster.client.run(_version).values()}
    except (ImportError, AttributeError):
        raise InputError(f"The Dask cluster at {cluster.address} cannot import tablecombine. {advice}") from None
    if others := versions - {__version__}:
        raise InputError(f"The Dask cluster at {cluster.address} has tablecombine {min(others)}. {advice}")


class _Remote(Slabbed):
    def __init__(self, local: Slabbed, cluster: Cluster, parts: list[tuple[Window, Any]]) -> None:
        super().__init__(local.axes, local.slabs)
        self._cluster, self._parts = cluster, parts

    def _pass(self, question: Question) -> list[Factor]:
        cluster, totals = self._cluster, question.zeros()
        shared = [on(axes, self._parts[0][0].dim) is None for axes in question.requests]
        answers = [cluster.submit(partial(_answer, question.within(w), shared), part) for w, part in self._parts]
        sums = []
        if len(answers) > _FAN_IN and any(shared):
            sums = [cluster.submit(partial(itemgetter(1)), answer) for answer in answers]
            answers = [cluster.submit(partial(_own), answer) for answer in answers]
            while len(sums) > 1:
                sums = [cluster.submit(partial(_sum), *sums[span]) for span in threads.pieces(len(sums), _FAN_IN)]
        own_totals = [total for total, common in zip(totals, shared, strict=True) if not common]
        shared_totals = [total for total, common in zip(totals, shared, strict=True) if common]
        for window, _ in self._parts:
            own, common = cluster.result(answers.pop(0))
            for total, values in zip([*own_totals, *shared_totals], [*own, *common], strict=bool(common)):
                window.add(total, values)
        for total, values in zip(shared_totals, cluster.result(sums[0]) if sums else (), strict=bool(sums)):
            total.values[...] = values
        return totals


Answer = tuple[list[np.ndarray], list[np.ndarray]]  # the margins that keep the slabs' dimension, and the others


class _Part:
    """A worker's slabs, which tell Dask their size, so that it sends tasks to them and spills them when it must."""

    def __init__(self, slabs: Sequence[Slab]) -> None:
        self.slabs, self.nbytes = [], 0
        for slab in slabs:
            factor = slab.read()
            self.slabs.append(Slab(slab.window, held(factor)))
            self.nbytes += factor.values.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes


def _load(slabs: Sequence[Slab]) -> _Part:
    try:
        return _Part(slabs)
    except InputError as error:
        raise InputError(f"On a Dask worker, which needs the same file at the same path: {error}") from None


def _answer(question: Question, shared: list[bool], part: _Part) -> Answer:
    with np.errstate(all="ignore"):
        pairs = list(zip(add_slabs(part.slabs, question), shared, strict=True))
    return [m.values for m, common in pairs if not common], [m.values for m, common in pairs if common]


def _own(answer: Answer) -> Answer:
    return answer[0], []


def _sum(*several: list[np.ndarray]) -> list[np.ndarray]:
    return [np.sum(column, axis=0) for column in zip(*several, strict=True)]


def _version() -> str:
    return __version__
