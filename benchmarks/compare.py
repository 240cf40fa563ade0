"""Time this checkout against another, without peers, and print the ratios.

Each runs its own measuring code, with its own `.venv` if it has one. They take turns, repeat by repeat, so a drift of
the machine hits both, and each one's best time counts. The exit status is 1 if a measurement failed.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks import environment, tables
from benchmarks.sections import SECTIONS
from benchmarks.sheet import OURS, ROOT, Sheet

USUAL = ("county", "fisher", "glm", "loglinear", "shapes", "gradient", "scale", "startup", "reading")
ON_REQUEST = ("kernels", "slabs", "cluster")  # they are long
SAVED = ROOT / "benchmarks" / "results" / "comparison.json"
SLOWER = 1.1
_LABELS = ("work", "kernel", "format", "rows", "studies", "step")
_MEMORY = ("peak_mb", "other_MB")
_MOST_ROUNDS = 15
_UNREPEATED = 8  # budgets for a script, which times each of its rows only once a round


@dataclass
class Pair(Sheet):
    """A sheet whose timed rows also hold the `other` checkout's seconds and memory, from the same inputs."""

    sides: Sequence[Sheet] = field(default_factory=list)  # ours, then the other
    budget: float = 10.0  # seconds, after which a measurement starts no further round

    def call(self, job: str, **arguments: Any) -> Any:
        def in_turns(sides: Sequence[Sheet]) -> list:
            with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
                worker = [Path(__file__).with_name("turns.py"), folder]
                return list(pool.map(lambda side: side.call_by(worker, job, arguments), sides))

        if "folder" in arguments:  # it writes the inputs that both sides then read
            return super().call(job, **arguments)
        for side in self.sides:
            side.timeout = 2 * self.timeout  # waiting counts too
        return self._rounds(in_turns, self.budget * (_UNREPEATED if job == "jobs.script" else 1))

    def best_process(self, arguments: Sequence[Any], keep: Sequence[str], most: int) -> dict:
        return self._rounds(lambda sides: [side.best_process(arguments, keep, 1) for side in sides], self.budget, 3)

    def _rounds(self, measure: Callable[[Sequence[Sheet]], list], budget: float, least: int = 1) -> Any:
        """Measure in the order AB, BA, AB and so on."""
        rounds: list[list] = []
        end = time.perf_counter() + budget
        while len(rounds) < self.size(_MOST_ROUNDS, 1) and (len(rounds) < least or time.perf_counter() < end):
            step = -1 if len(rounds) % 2 else 1
            rounds.append(measure(self.sides[::step])[::step])
        return side_by_side(*zip(*rounds, strict=True))


def side_by_side(ours: Sequence[Any], theirs: Sequence[Any]) -> Any:
    """Our best round of a job, with the other's best time in it. A job gives a row, a list of rows or no time."""
    if isinstance(ours[0], list):
        others = {_label(rows[0]): rows for rows in zip(*filter(None, theirs), strict=True)}
        return [side_by_side(rows, others.get(_label(rows[0]), ())) for rows in zip(*ours, strict=True)]
    if not (theirs and ours[0] and "seconds" in ours[0]):
        return ours[0]
    best, other = (min(rounds, key=lambda row: row["seconds"]) for rounds in (ours, theirs))
    return {**best, "other": other["seconds"], "other_MB": other.get("peak_mb")}


def ratios(rows: Sequence[dict]) -> list[dict]:
    """The rows of one section. One that failed or is missing on either side has no ratio."""
    found = []
    for row in rows:
        if row.get("method", OURS).startswith(OURS):
            ratio = row["seconds"] / row["other"] if row.get("seconds") and row.get("other") else None
            note = "not compared" if ratio is None else "slower" if ratio > SLOWER else ""
            times, memory = ({key: row.get(key) for key in keys} for keys in (("seconds", "other"), _MEMORY))
            found.append({"work": _label(row), **times, "ratio": ratio, **memory, "note": note})
    return found


def _label(row: dict) -> str:
    keys = [*_LABELS, *(["cells"] if "kernel" in row else [])]
    return ", ".join(tables.figure(row[key]) for key in keys if key in row)


def _summary(section: str, rows: Sequence[dict]) -> dict:
    found = sorted(round(row["ratio"], 2) for row in rows if row["ratio"])
    spread = {"lowest": found[0], "median": statistics.median_high(found), "highest": found[-1]} if found else {}
    return {"section": f"`{section}`", "measurements": len(found), **spread}


def save(path: Path, section: str, rows: Sequence[dict], failures: Sequence[str]) -> None:
    """Put a section among those that the file holds, in the form that `publish` reads: a row for each section."""
    sections = json.loads(path.read_text())["sections"] if path.exists() else {}
    sections[section] = {"rows": rows, "failures": failures}
    sections = {name: sections[name] for name in SECTIONS if name in sections}
    result = {
        "quick": False,
        "hardware": environment.hardware(),
        "versions": environment.versions(),
        "rows": [_summary(name, each["rows"]) for name, each in sections.items()],
        "failures": [failure for each in sections.values() for failure in each["failures"]],
        "sections": sections,
    }
    path.write_text(json.dumps(result, indent=1, allow_nan=False) + "\n")


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("other", type=Path, metavar="CHECKOUT")
    choice = f"by default {', '.join(USUAL)}; on request {', '.join(ON_REQUEST)}"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=choice)
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that everything runs")
    parser.add_argument(
        "--budget", type=float, default=Pair.budget, metavar="SECONDS", help="repeat each measurement for this long"
    )
    parser.add_argument("--save", action="store_true", help=f"keep these sections in {SAVED.relative_to(ROOT)}")
    args = parser.parse_intermixed_args(argv)
    if not (args.other / "benchmarks").is_dir():
        parser.error(f"{args.other} is not a checkout: it has no benchmarks folder.")
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"{unknown[0]!r} is not a section. Choose from {', '.join(SECTIONS)}.")
    if args.quick and args.save:
        parser.error("Ratios at the quick sizes are not saved.")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args, failed = _arguments(argv), False
    own = args.other.resolve() / ".venv" / "bin" / "python"
    other = Sheet(args.quick, root=args.other.resolve(), python=str(own) if own.exists() else sys.executable)
    other.compile()
    for name in args.sections or USUAL:
        pair = Pair(args.quick, peers=False, sides=(Sheet(args.quick), other), budget=args.budget)
        pair.fill(name, SECTIONS[name])
        rows = ratios(pair.rows)
        print(f"\n## {name}\n\n{tables.table(rows) if rows else 'Not measured.'}\n", flush=True)
        if args.save:
            save(SAVED, name, rows, pair.failures)
        failed |= bool(pair.failures)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
