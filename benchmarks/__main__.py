"""Run the benchmarks, one process at a time. The exit status is 1 if a measurement failed or deviances differed."""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks import environment, tables
from benchmarks.sections import SECTIONS, STUDIES
from benchmarks.sheet import ROOT, Sheet

RESULTS = ROOT / "benchmarks" / "results"
_NAMED = SECTIONS | STUDIES


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to show that everything runs")
    parser.add_argument("--no-peers", action="store_true", help="measure tablecombine alone")
    parser.add_argument("--profile", metavar="SECTION", help="print the top functions of tablecombine's work")
    parser.add_argument("--timeout", type=float, default=600, metavar="SECONDS", help="of one measuring process")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="by default full runs alone are saved, in benchmarks/results"
    )
    args = parser.parse_args(argv)
    args.sections = [args.profile, *args.sections] if args.profile else args.sections or list(SECTIONS)
    if unknown := [name for name in args.sections if name not in _NAMED]:
        parser.error(f"{unknown[0]!r} is not a section. Choose from {', '.join(_NAMED)}.")
    if args.output is None and not (args.quick or args.no_peers or args.profile):
        args.output = RESULTS
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args, targets, failures = _arguments(argv), [], []
    setting = {"quick": args.quick, "hardware": environment.hardware(), "versions": environment.versions()}
    for name in args.sections:
        sheet = Sheet(args.quick, not (args.no_peers or args.profile), bool(args.profile), args.timeout)
        began = time.perf_counter()
        sheet.fill(name, _NAMED[name])
        result = {"section": name, **setting, "rows": sheet.rows, "targets": sheet.targets, "failures": sheet.failures}
        if args.output and name in SECTIONS:
            args.output.mkdir(parents=True, exist_ok=True)
            (args.output / f"{name}.json").write_text(json.dumps(result, indent=1, allow_nan=False) + "\n")
        print(f"\n## {name} ({time.perf_counter() - began:.0f} s)\n\n{tables.section(result)}\n", flush=True)
        targets, failures = targets + sheet.targets, failures + sheet.failures
    if targets:
        print(f"## Targets{', at the quick sizes' if args.quick else ''}\n\n{tables.targets(targets)}")
    for failure in failures:
        print(f"FAILED: {failure}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
