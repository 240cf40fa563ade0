"""Fits on a real scheduler and two worker processes. All of them listen on the loopback address only."""

import json
import socket
import subprocess
import sys
import time

import h5py
import pytest
from large_studies import Study, assert_same_fit

import tablecombine as tc
from tablecombine.cli.main import main
from tablecombine.engine import cluster
from tablecombine.errors import InputError
from tablecombine.model import distributing
from tablecombine.tables import array_file

distributed = pytest.importorskip("distributed")

STUDY = Study(counties=40)
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Processes:
    def __init__(self, folder):
        self.folder, self.workers, self.started = folder, {}, []
        self.file = folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", str(self.file))

    def start(self, *words):
        with open(self.folder / "log", "a") as log:
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            self.started.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder))
        return self.started[-1]

    @property
    def address(self):
        for _ in range(600):
            try:
                return json.loads(self.file.read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.1)
        raise AssertionError((self.folder / "log").read_text())

    def two_workers(self, client):
        while len(self.workers) < 2:
            name = f"worker{len(self.started)}"
            options = ["--name", name, "--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder)]
            self.workers[name] = self.start("worker", self.address, *options)
        client.wait_for_workers(2, timeout=60)

    def kill_a_worker(self):
        process = self.workers.pop(min(self.workers))
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    running = Processes(tmp_path_factory.mktemp("dask"))
    yield running
    for process in running.started:
        process.kill()
        process.wait()


@pytest.fixture
def client(processes, monkeypatch):
    monkeypatch.setattr(distributing, "LEAST_CELLS", 1000)
    monkeypatch.setattr(cluster, "_SLAB_CELLS", 800)
    with distributed.Client(processes.address, set_as_default=False) as client:
        processes.two_workers(client)
        yield client


@pytest.fixture
def slabs(monkeypatch):
    monkeypatch.setattr(array_file, "LOADED_CELLS", 0)
    monkeypatch.setattr(array_file, "SLAB_CELLS", 600)


@pytest.fixture(scope="module")
def local():
    return STUDY.analysis(STUDY.frame()).fit()


def at_pass(monkeypatch, number, action):
    """Act once this pass's tasks have been sent and before their results are in. Gives the list of passes."""
    passes, acted, ask, result = [], [], cluster._Remote._pass, cluster.Cluster.result

    def counted(self, question):
        passes.append(self)
        return ask(self, question)

    def interfering(self, future):
        if len(passes) == number and not acted:
            acted.append(action(self))
        return result(self, future)

    monkeypatch.setattr(cluster._Remote, "_pass", counted)
    monkeypatch.setattr(cluster.Cluster, "result", interfering)
    return passes


def test_the_command_reads_a_file_on_the_workers(client, slabs, local, tmp_path, monkeypatch, capsys):
    holders = []
    passes = at_pass(monkeypatch, 3, lambda own: holders.extend(own.client.who_has(own.parts).values()))
    words = ["fit", str(STUDY.write(tmp_path)), "--scheduler", client.scheduler.address, "-o", f"{tmp_path}/fit.h5"]
    assert main([*words, "--checkpoint", f"{tmp_path}/steps.json"]) == 0
    assert len(passes) > 3 and sorted(*zip(*holders, strict=True)) == sorted(client.nthreads())
    assert "not used" not in capsys.readouterr().err
    assert_same_fit(tc.load(tmp_path / "fit.h5"), local)


def test_many_parts_are_summed_on_the_workers_and_the_fit_outlives_the_client(client, local, monkeypatch):
    monkeypatch.setattr(cluster, "_PART_CELLS", 900)
    monkeypatch.setattr(cluster, "_FAN_IN", 2)
    passes = at_pass(monkeypatch, 0, None)
    fit = STUDY.analysis(STUDY.frame()).fit(scheduler=client)
    assert client.status == "running" and len(passes[0]._parts) == 4
    client.close()
    assert_same_fit(fit, local)


@pytest.mark.parametrize("population", ["file", "memory"])
def test_a_worker_is_killed_in_the_middle(client, processes, slabs, local, tmp_path, monkeypatch, population):
    passes = at_pass(monkeypatch, 6, lambda _: processes.kill_a_worker())
    fit = STUDY.analysis(STUDY.array(tmp_path / "p.h5") if population == "file" else STUDY.frame()).fit(
        scheduler=client.scheduler.address
    )
    assert len(passes) > 6 and len(client.nthreads()) == 1
    assert_same_fit(fit, local)


def test_workers_refuse_a_file_that_differs(client, slabs, tmp_path):
    analysis = STUDY.analysis(STUDY.array(tmp_path / "p.h5"))
    analysis._model()
    with h5py.File(tmp_path / "p.h5", "r+") as file:
        file["people"][0, 0, 0, 0] += 1
    with pytest.raises(InputError, match="On a Dask worker.*p.h5.*has changed"):
        analysis.fit(scheduler=client)


def test_nothing_to_distribute_is_said(client, tmp_path, capsys):
    with pytest.warns(UserWarning, match="The scheduler was not used"):
        assert tc.example().fit(scheduler=client).deviance == tc.example().fit().deviance
    assert main(["fit", str(Study().write(tmp_path)), "--scheduler", client.scheduler.address]) == 0
    assert "Warning: The scheduler was not used" in capsys.readouterr().err


def test_losing_every_worker_and_then_the_scheduler(client, processes, monkeypatch):
    """Last of the tests that use the cluster, because it ends it."""
    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_WORKER_SECONDS", 1)
        at_pass(patch, 2, lambda _: [processes.kill_a_worker() for _ in range(2)])
        with pytest.raises(InputError, match="has no workers"):
            STUDY.analysis(STUDY.frame()).fit(scheduler=client)
    processes.two_workers(client)
    address = client.scheduler.address
    client.close()
    at_pass(monkeypatch, 2, lambda _: processes.scheduler.kill())
    with pytest.raises(InputError, match="connection to the Dask scheduler .* was lost"):
        STUDY.analysis(STUDY.frame()).fit(scheduler=address)


def test_an_unreachable_scheduler(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["fit", str(STUDY.write(tmp_path)), "--scheduler", address]) == 2
    assert f"No Dask scheduler answered at {address}" in capsys.readouterr().err


@pytest.mark.parametrize("scheduler", [8786, "", "tcp://127.0.0.1:port"])
def test_what_is_no_address(scheduler):
    with pytest.raises(InputError, match="such as tcp://"):
        tc.example().fit(scheduler=scheduler)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'tablecombine\[dask\]'"):
        tc.example().fit(scheduler=object())
