"""The bytes that a fit on Dask sends, and whether it equals the local fit.

Run `python -m benchmarks cluster [--quick]`. It starts a scheduler and two workers on 127.0.0.1, and fits the
county problem with education from HDF5. `sent` and `received` are the pickled questions and the arrays of the answers.
`loopback` is all traffic on that interface meanwhile: it counts each hop through the scheduler, Dask's own messages,
and any other program's. `client_passes` counts the times that the fitting process itself read the whole file.
"""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tablecombine as tc
from benchmarks.scale_slabs import passes, write
from tablecombine.engine.arrays.dask_slabs import Cluster
from tablecombine.model.on_cluster import on_cluster
from tablecombine.tables.files import hdf5_array as array_file

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def two_workers(folder: Path) -> Iterator[Any]:
    from distributed import Client

    file = str(folder / "scheduler.json")
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--local-directory", str(folder)]
    started = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *words, "--scheduler-file", file, *_LOOPBACK], stderr=subprocess.DEVNULL
        )
        for words in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        with Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)
            yield client
    finally:
        for process in started:
            process.kill()
            process.wait()


def _loopback_bytes() -> int:
    import psutil

    return sum(c.bytes_sent for name, c in psutil.net_io_counters(pernic=True).items() if name in ("lo", "lo0"))


def _array_bytes(value: Any) -> int:
    return value.nbytes if isinstance(value, np.ndarray) else sum(map(_array_bytes, value))


@contextmanager
def counted(step: str, results: list[dict]) -> Iterator[None]:
    """Append what travels inside the block."""
    row: dict[str, Any] = {"step": step, "tasks": 0, "sent_bytes": 0, "received_bytes": 0}
    submit, result = Cluster.submit, Cluster.result

    def counting_submit(self: Cluster, call: partial, *futures: Any, **options: Any) -> Any:
        row["tasks"] += 1
        row["sent_bytes"] += len(pickle.dumps(call))
        return submit(self, call, *futures, **options)

    def counting_result(self: Cluster, future: Any) -> Any:
        answer = result(self, future)
        row["received_bytes"] += _array_bytes(answer)
        return answer

    before, start = _loopback_bytes(), time.perf_counter()
    with mock.patch.object(Cluster, "submit", counting_submit), mock.patch.object(Cluster, "result", counting_result):
        yield
    results.append(
        row | {"loopback_bytes": _loopback_bytes() - before, "seconds": round(time.perf_counter() - start, 3)}
    )


def run(quick: bool = False) -> list[dict]:
    counties = 100 if quick else 1200
    results: list[dict] = []
    with tempfile.TemporaryDirectory() as name, mock.patch.object(array_file, "LOADED_CELLS", 0):
        path = write(Path(name), counties, shared=False)
        start = time.perf_counter()
        local = tc.read_analysis(path).fit()
        seconds = round(time.perf_counter() - start, 3)
        with two_workers(Path(name)) as client:
            with counted("whole fit", results):
                remote = tc.read_analysis(path).fit(scheduler=client)
            gaps = (remote.coefficients[["estimate", "se"]] - local.coefficients[["estimate", "se"]]).abs().max()
            if not (local.converged and remote.converged and gaps.max() <= 1e-8):
                raise RuntimeError(f"the fit on the workers differs from the local one: {gaps.to_dict()}")
            results[-1] |= {"client_passes": passes(remote), "iterations": remote.estimate.iterations}
            results[-1] |= {"local_seconds": seconds, **{f"largest_{key}_gap": gap for key, gap in gaps.items()}}
            cluster = Cluster(client)
            with counted("placing the slabs", results):
                problem = on_cluster(local.model, cluster).problem
                client.gather([client.submit(bool, part) for part in cluster.parts])
            point = problem.at(local.estimate.beta)
            with counted("objective and gradient", results):
                _ = point.value, point.gradient
            with counted("information", results):
                point.information()
    return [{"counties": counties, "cells": counties * 80_000, "workers": 2, **row} for row in results]


if __name__ == "__main__":
    print(*map(json.dumps, run("--quick" in sys.argv)), sep="\n")
