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
from tablecombine.engine.arrays import dask_slabs as cluster
from tablecombine.errors import InputError
from tablecombine.model import on_cluster as distributing
from tablecombine.tables.files import hdf5_array as array_file

distributed = pytest.importorskip("distributed")

STUDY = Study(counties=40)
PATIENCE = 180  # seconds, for a loaded machine
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Processes:
    def __init__(self, folder):
        self.folder, self.workers, self.started = folder, {}, []
        self.file = folder / "scheduler.json"
        self.start_cluster()

    def start_cluster(self):
        """The three processes start side by side: the workers wait for the scheduler's file."""
        self.file.unlink(missing_ok=True)
        self.scheduler = self.start("scheduler", "--port", "0")
        self.start_workers(2)

    def start(self, *words):
        with open(self.folder / "log", "a") as log:
            command = [sys.executable, "-m", "dask", *words, "--scheduler-file", str(self.file), *LOOPBACK]
            self.started.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder))
        return self.started[-1]

    @property
    def address(self):
        for _ in range(10 * PATIENCE):
            try:
                return json.loads(self.file.read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.1)
        raise AssertionError((self.folder / "log").read_text())

    def start_workers(self, count):
        while len(self.workers) < count:
            name = f"worker{len(self.started)}"
            options = ["--name", name, "--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder)]
            self.workers[name] = self.start("worker", *options)

    def at_least(self, count, client):
        """Wait until the scheduler lists exactly the living workers, for it may still count a killed one."""
        self.start_workers(count)
        for _ in range(10 * PATIENCE):
            if {worker["name"] for worker in client.scheduler_info()["workers"].values()} == set(self.workers):
                return
            time.sleep(0.1)
        raise AssertionError((self.folder / "log").read_text())

    def kill_a_worker(self):
        process = self.workers.pop(min(self.workers))
        process.kill()
        process.wait()

    def kill_all(self):
        for process in self.started:
            process.kill()
            process.wait()
        self.workers.clear()


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    running = Processes(tmp_path_factory.mktemp("dask"))
    yield running
    running.kill_all()


@pytest.fixture
def client(processes, monkeypatch):
    monkeypatch.setattr(distributing, "LEAST_CELLS", 1000)
    monkeypatch.setattr(cluster, "_SLAB_CELLS", 800)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", PATIENCE)
    if processes.scheduler.poll() is not None:
        processes.kill_all()
        processes.start_cluster()
    with distributed.Client(processes.address, set_as_default=False, timeout=PATIENCE) as client:
        processes.at_least(1, client)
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


def test_the_command_reads_a_file_on_the_workers(client, processes, slabs, local, tmp_path, monkeypatch, capsys):
    processes.at_least(2, client)
    holders = []
    passes = at_pass(monkeypatch, 3, lambda own: holders.extend(own.client.who_has(own.parts).values()))
    words = ["fit", str(STUDY.write(tmp_path)), "--scheduler", client.scheduler.address, "-o", f"{tmp_path}/fit.h5"]
    assert main([*words, "--checkpoint", f"{tmp_path}/steps.json"]) == 0
    assert len(passes) > 3 and sorted(*zip(*holders, strict=True)) == sorted(client.nthreads())
    assert "not used" not in capsys.readouterr().err
    assert_same_fit(tc.load(tmp_path / "fit.h5"), local)


def test_many_parts_are_summed_on_the_workers_and_the_fit_outlives_the_client(client, processes, local, monkeypatch):
    processes.at_least(2, client)
    monkeypatch.setattr(cluster, "_PART_CELLS", 900)
    monkeypatch.setattr(cluster, "_FAN_IN", 2)
    passes = at_pass(monkeypatch, 0, None)
    fit = STUDY.analysis(STUDY.frame()).fit(scheduler=client)
    assert client.status == "running" and len(passes[0]._parts) == 4
    client.close()
    assert_same_fit(fit, local)


@pytest.mark.parametrize("population", ["file", "memory"])
def test_a_worker_is_killed_in_the_middle(client, processes, slabs, local, tmp_path, monkeypatch, population):
    processes.at_least(2, client)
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
    def kill_the_scheduler(own):
        own.client._timeout = 0.2  # how long Dask tries to reconnect
        processes.scheduler.kill()
        processes.scheduler.wait()

    with monkeypatch.context() as patch:
        patch.setattr(cluster, "_WORKER_SECONDS", 1)
        at_pass(patch, 2, lambda _: [processes.kill_a_worker() for _ in list(processes.workers)])
        with pytest.raises(InputError, match="has no workers"):
            STUDY.analysis(STUDY.frame()).fit(scheduler=client)
    processes.at_least(1, client)
    address = client.scheduler.address
    client.close()
    at_pass(monkeypatch, 2, kill_the_scheduler)
    with pytest.raises(InputError, match="connection to the Dask scheduler .* was lost"):
        STUDY.analysis(STUDY.frame()).fit(scheduler=address)


def test_an_unreachable_scheduler(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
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
    with pytest.raises(InputError, match=r"pip install 'dask\[distributed\]'"):
        tc.example().fit(scheduler=object())
