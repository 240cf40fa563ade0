"""The benchmark harness runs, and its problems mean the same to tablecombine as to the explicit Fisher scoring."""

import json
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT))

from benchmarks import problems  # noqa: E402
from benchmarks.compare import Pair, ratios, save, side_by_side  # noqa: E402
from benchmarks.peers import fisher  # noqa: E402
from benchmarks.publish import publish  # noqa: E402
from benchmarks.sheet import OURS, Sheet  # noqa: E402


@pytest.mark.parametrize(("name", "size"), [("many_levels", 12), ("fixed_totals", 2), ("misaligned", 4)])
def test_arrays_and_frames_give_one_deviance(name, size):
    problem = problems.CATALOGUE[name](size)
    assert problem.analysis().fit().deviance == pytest.approx(fisher.fit(problem)["deviance"], abs=1e-4)


def test_another_deviance_or_a_time_out_fails_and_gives_no_ratio():
    sheet = Sheet(timeout=0.05)
    ours = {"work": "a", "method": OURS, "seconds": 1.0, "deviance": 10.0}
    same, other = ({**ours, "method": "peer", "seconds": 6.0, "deviance": d} for d in (10.0005, 10.01))
    sheet.agree(ours, same, other)
    slow = sheet.process("a", "slow", ["-c", "import time; time.sleep(30)"])
    for peer, times in ((same, 5), (same, 7), (other, 5), (slow, 5)):
        sheet.faster("a", ours, [peer], times)
    assert [target["verdict"] for target in sheet.targets] == ["met", "missed", "not measured", "not measured"]
    assert "differs" in sheet.failures[0] and "timed out" in sheet.failures[1]


def test_a_measurement_reaches_the_page(tmp_path):
    sheet = Sheet(quick=True)
    row = sheet.job("a tiny problem", OURS, "jobs.fit", problem="small_dimensions", size=4)
    assert (row["cells"], row["rank"]) == (36, 13)
    hardware = {"processor": "any", "cores": 2, "memory_gb": 8, "system": "any", "thread_limits": {}}
    result = {"quick": True, "hardware": hardware, "versions": {}, "rows": sheet.rows, "targets": [], "failures": []}
    (tmp_path / "shapes.json").write_text(json.dumps(result))
    page = Path(shutil.copy(ROOT / "docs" / "benchmarks.md", tmp_path))
    publish(tmp_path, tmp_path)
    once = page.read_text(encoding="utf-8")
    publish(tmp_path, tmp_path)
    assert once.count("| a tiny problem |") == 1 and page.read_text(encoding="utf-8") == once


def test_checkouts_are_compared_row_by_row_at_their_best_and_a_missing_row_gives_no_ratio():
    def rounds(**times):
        return [[{"work": work, "seconds": own[i]} for work, own in times.items()] for i in range(2)]

    rows = ratios(side_by_side(rounds(a=(1.2, 3), b=(4, 1.0), c=(1, 1)), rounds(b=(2.0, 5), a=(6, 1.0))))
    assert [(row["ratio"], row["note"]) for row in rows] == [(1.2, "slower"), (0.5, ""), (None, "not compared")]


def test_each_checkout_runs_its_own_job_and_their_repeats_alternate(tmp_path):
    log = tmp_path / "log"
    for name in "ab":
        folder = tmp_path / name / "benchmarks"
        folder.mkdir(parents=True)
        for file in ("__init__.py", "timing.py", "worker.py"):
            shutil.copy(ROOT / "benchmarks" / file, folder)
        (folder / "jobs.py").write_text(_LOGGING_JOB.format(name=name, log=str(log)))
    pair = Pair(sides=[Sheet(root=tmp_path / name) for name in "ab"], budget=0)
    row = pair.job("logging", OURS, "jobs.logged")
    assert row["name"] == "a" and row["other"] >= 0.3
    assert log.read_text().replace("aA", "1").replace("bB", "2") in ("1212", "2121")


_LOGGING_JOB = """
import time
from benchmarks.timing import best_of

def logged():
    def work():
        with open({log!r}, "a", buffering=1) as file:
            print({name!r}, end="", file=file, flush=True)
            time.sleep(0.3)
            print({name!r}.upper(), end="", file=file)
        return dict(name={name!r})
    return best_of(work, most=2)
"""


def test_saved_ratios_reach_the_page_as_a_row_for_each_section(tmp_path):
    path = tmp_path / "comparison.json"
    for section, found in (("shapes", [3.0]), ("glm", [0.8]), ("shapes", [0.9, None, 0.5, 1.25])):
        save(path, section, [{"ratio": ratio} for ratio in found], [])
    (tmp_path / "benchmarks.md").write_text("<!-- benchmark: comparison -->\n<!-- end -->\n")
    publish(tmp_path, tmp_path)
    rows = (tmp_path / "benchmarks.md").read_text().replace(" ", "").splitlines()[3:-1]
    assert rows == ["|`glm`|1|0.8|0.8|0.8|", "|`shapes`|3|0.5|0.9|1.25|"]
