"""`tablecombine reproduce`: recompute a paper's figures and set them beside the printed ones."""

import argparse
import sys
from pathlib import Path

from tablecombine import papers
from tablecombine.display.json import to_json
from tablecombine.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", metavar="NAME", help=f"{', '.join(papers.NAMES)} or all")
    parser.add_argument("--json", action="store_true", help="write JSON")
    parser.add_argument("--figures", metavar="DIR", type=Path, help="also draw the paper's graphs into this folder")
    parser.epilog = "The exit status is 1 if a figure departs from the paper, other than by a known difference."


def run(args: argparse.Namespace) -> int:
    modules = {name: papers.paper(name) for name in (papers.NAMES if args.paper == "all" else [args.paper])}
    if args.figures and args.figures.exists() and not args.figures.is_dir():
        raise InputError(f"{args.figures}: --figures needs a folder, and this is a file.")
    results, drawings = {}, {}
    for name, module in modules.items():
        results[name] = module.reproduce()
        if not args.json:
            print(("\n\n" if len(results) > 1 else "") + results[name].summary(), flush=True)
        if args.figures and hasattr(module, "draw"):
            args.figures.mkdir(parents=True, exist_ok=True)
            drawings[name] = [str(path) for path in module.draw(args.figures)]
            print(*(f"Wrote {path}" for path in drawings[name]), sep="\n", file=sys.stderr)
    if args.figures and not drawings:
        print(f"tablecombine: {args.paper} has no graphs to draw.", file=sys.stderr)
    departures = [f"{name}: {figure.name}" for name, result in results.items() for figure in result.departures]
    if args.json:
        listed = [
            {"name": name, **each.to_dict(), "drawings": drawings.get(name, [])} for name, each in results.items()
        ]
        print(to_json({"reproduces": not departures, "papers": listed}))
    for departure in departures:
        print(f"tablecombine: departs: {departure}", file=sys.stderr)
    return 1 if departures else 0
