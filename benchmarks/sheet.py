"""A section's record: its measurements, each from a process of its own, and its targets.

This process stays small, since a child's peak memory starts from its parent's.
"""

import compileall
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.peers import SAME_DEVIANCE
from benchmarks.timing import ONCE, PROFILE, again, print_profile

ROOT = Path(__file__).resolve().parent.parent
OURS = "tablecombine"


class Failure(Exception):
    """A measuring process failed or ran out of time."""


def _run(arguments: Sequence[Any], root: Path, timeout: float, profile: bool, once: bool) -> tuple[str, dict]:
    """Gives a command's output, and its wall time and peak memory."""
    environment = {**os.environ, PROFILE: "1" if profile else "", ONCE: "1" if once else ""}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        command, streams = list(map(str, arguments)), {"stdout": output, "stderr": errors}
        child = subprocess.Popen(
            command, cwd=root, env=environment, process_group=0, stdin=subprocess.DEVNULL, **streams
        )
        timer = threading.Timer(timeout, os.killpg, (child.pid, signal.SIGKILL))
        timer.start()
        try:
            _, status, usage = os.wait4(child.pid, 0)
        except KeyboardInterrupt:
            os.killpg(child.pid, signal.SIGKILL)
            raise
        finally:
            timer.cancel()
        seconds, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if child.returncode or profile:
            print(errors.read(), file=sys.stderr)
        if child.returncode:
            raise Failure(f"timed out at {timeout:g} s" if seconds >= timeout else f"exit status {child.returncode}")
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return output.read(), {"seconds": seconds, "peak_mb": round(peak)}


@dataclass
class Sheet:
    quick: bool = False
    peers: bool = True
    profile: bool = False
    timeout: float = 600.0  # of one process
    root: Path = ROOT  # the checkout that is measured
    python: str = sys.executable
    rows: list[dict] = field(default_factory=list)
    targets: list[dict] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def fail(self, message: str) -> None:
        print(f"FAILED: {message}", file=sys.stderr)
        self.failures.append(message)

    def compile(self) -> None:
        compileall.compile_dir(self.root / "tablecombine", quiet=1)  # as pip does for every library

    def fill(self, name: str, section: Callable[["Sheet"], None]) -> None:
        self.compile()
        try:
            section(self)
        except Failure as failure:
            self.fail(f"{name}: {failure}")

    def run(self, command: Sequence[Any], profile: bool = False) -> tuple[str, dict]:
        return _run(command, self.root, self.timeout, profile, once=self.quick)

    def call(self, job: str, **arguments: Any) -> Any:
        """The result of a function of this package, with its process's peak memory if it is a dict."""
        return self.call_by(["-m", "benchmarks.worker"], job, arguments)

    def call_by(self, worker: Sequence[Any], job: str, arguments: dict) -> Any:
        output, usage = self.run([self.python, *worker, job, json.dumps(arguments)], self.profile)
        result = json.loads(output.splitlines()[-1], parse_constant=lambda _: None)
        return {**result, "peak_mb": usage["peak_mb"]} if isinstance(result, dict) else result

    def measure(self, work: str, method: str, measure: Callable[[], dict]) -> dict:
        """Record a row, or its failure."""
        row = {"work": work, "method": method}
        if method.startswith(OURS) or self.peers:
            print(f"{work}: {method}", file=sys.stderr)
            try:
                row.update(measure())
            except Failure as failure:
                row["failure"] = str(failure)
                self.fail(f"{work}, {method}: {failure}")
            self.rows.append(row)
        return row

    def job(self, work: str, method: str, job: str, **arguments: Any) -> dict:
        """Record work that is timed inside its process."""
        return self.measure(work, method, lambda: self.call(job, **arguments))

    def process(
        self, work: str, method: str, arguments: Sequence[Any], keep: Sequence[str] = (), most: int = 5
    ) -> dict:
        """Record the best of a few whole processes, with the entries `keep` of the JSON that they print."""
        return self.measure(work, method, lambda: self.best_process(arguments, keep, most))

    def best_process(self, arguments: Sequence[Any], keep: Sequence[str], most: int) -> dict:
        runs: list[dict] = []
        while len(runs) < self.size(most, 1) and again([run["seconds"] for run in runs]):
            output, usage = self.run([self.python, *arguments])
            runs.append(usage)
        if self.profile:
            with tempfile.NamedTemporaryFile() as file:
                self.run([self.python, "-m", "cProfile", "-o", file.name, *arguments])
                print_profile(file.name)
        printed = json.loads(output) if keep else {}
        return {**min(runs, key=lambda run: run["seconds"]), "runs": len(runs), **{k: printed[k] for k in keep}}

    def agree(self, ours: dict, *others: dict) -> None:
        """A row whose deviance is not ours fails the section, and takes part in no ratio."""
        for row in others:
            if "deviance" in row and "deviance" in ours:
                if row["deviance"] is not None and abs(row["deviance"] - ours["deviance"]) <= SAME_DEVIANCE:
                    continue
                row["failure"] = f"deviance {row['deviance']} differs from {ours['deviance']}"
                self.fail(f"{row['work']}, {row['method']}: {row['failure']}")

    def _target(self, what: str, target: str, measured: float | None, unit: str, met: Callable[[float], bool]) -> None:
        verdict = "not measured" if measured is None else "met" if met(measured) else "missed"
        self.targets.append({"what": what, "target": target, "measured": measured, "unit": unit, "verdict": verdict})

    def faster(self, what: str, ours: dict, peers: Sequence[dict], times: float) -> None:
        """We should be `times` as fast as the fastest of the peers."""
        if self.peers:
            ratio = min(peer["seconds"] for peer in peers) / ours["seconds"] if _timed(ours, *peers) else None
            self._target(what, f"at least {times:g}× as fast", ratio, "×", lambda found: found >= times)

    def within(self, what: str, ours: dict, other: dict, times: float) -> None:
        """We should take at most `times` as long as the other."""
        ratio = ours["seconds"] / other["seconds"] if _timed(ours, other) else None
        self._target(what, f"at most {times:g}× as long", ratio, "×", lambda found: found <= times)

    def under(self, what: str, row: dict, key: str, limit: float) -> None:
        unit, measured = {"seconds": " s", "peak_mb": " MB"}[key], row[key] if _timed(row) else None
        self._target(what, f"under {limit:,g}{unit}", measured, unit, lambda found: found < limit)


def _timed(*rows: dict) -> bool:
    return all("seconds" in row and "failure" not in row for row in rows)
