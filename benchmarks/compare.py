"""Time this checkout against another, without peers, and print the ratios.

Each runs its own measuring code, with its own `.venv` if it has one. The exit status is 1 if a measurement failed.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks import tables
from benchmarks.sections import SECTIONS
from benchmarks.sheet import ROOT, Sheet

REPEATED = ("glm", "loglinear", "shapes", "gradient", "startup", "reading")
ONCE = ("county", "scale")  # their jobs are long
SLOWER = 1.1
_LABELS = ("work", "kernel", "format", "rows", "studies", "step")


def ratios(ours: Sequence[dict], theirs: Sequence[dict]) -> list[dict]:
    """The rows of one section side by side. One that failed or is missing on either side has no ratio."""
    other, rows = {_label(row): row for row in theirs}, []
    for row in ours:
        now, before = row.get("seconds"), other.get(_label(row), {}).get("seconds")
        ratio = now / before if now and before else None
        memory = {"peak_mb": row.get("peak_mb"), "other_MB": other.get(_label(row), {}).get("peak_mb")}
        note = "not compared" if ratio is None else "slower" if ratio > SLOWER else ""
        rows.append({"work": _label(row), "seconds": now, "other": before, "ratio": ratio, **memory, "note": note})
    return rows


def _label(row: dict) -> str:
    keys = [*_LABELS, *(["cells"] if "kernel" in row else [])]
    method = [row["method"]] if row.get("method", "tablecombine") != "tablecombine" else []
    return ", ".join([*(tables.figure(row[key]) for key in keys if key in row), *method])


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("other", type=Path, metavar="CHECKOUT")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"by default {', '.join(REPEATED + ONCE)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that everything runs")
    parser.add_argument(
        "--repeat", action="store_true", help=f"take the best of several runs in {' and '.join(ONCE)} too"
    )
    args, failed = parser.parse_intermixed_args(argv), False
    if not (args.other / "benchmarks").is_dir():
        parser.error(f"{args.other} is not a checkout: it has no benchmarks folder.")
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"{unknown[0]!r} is not a section. Choose from {', '.join(SECTIONS)}.")
    other = args.other.resolve()
    own = other / ".venv" / "bin" / "python"
    sides = ((ROOT, sys.executable), (other, str(own) if own.exists() else sys.executable))
    for name in args.sections or REPEATED + ONCE:
        most = 1 if name in ONCE and not args.repeat else 5
        sheets = [Sheet(args.quick, peers=False, root=root, python=python, most=most) for root, python in sides]
        for sheet in sheets:
            sheet.fill(name, SECTIONS[name])
        rows = ratios(*(sheet.rows for sheet in sheets))
        print(f"\n## {name}\n\n{tables.table(rows) if rows else 'Not measured.'}\n", flush=True)
        failed |= any(sheet.failures for sheet in sheets)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
