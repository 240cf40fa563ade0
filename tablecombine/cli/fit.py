"""`tablecombine fit`."""

import argparse
import sys
import warnings
from pathlib import Path

from tablecombine.cli.arguments import add_analysis, analysis_from, warn
from tablecombine.display.text import paragraph
from tablecombine.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    parser.add_argument("-o", "--output", metavar="FIT.h5", help="save the fit, for predict, lifetable and report")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    parser.add_argument("--full", action="store_true", help="list every coefficient of long terms")
    parser.add_argument("--restarts", type=int, metavar="N", help="also start from N seeded points")
    parser.add_argument("--seed", type=int, default=0, help="of the restarts")
    parser.add_argument("--max-iterations", type=int, default=500, metavar="N")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="put a large population on this Dask cluster")
    parser.add_argument("--checkpoint", metavar="FILE", help="record each step here, and resume from it if it exists")


def run(args: argparse.Namespace) -> int:
    analysis = analysis_from(args, args.output)
    if args.output and args.checkpoint and Path(args.output).resolve() == Path(args.checkpoint).resolve():
        raise InputError(f"{args.output}: the saved fit and the checkpoint need a file each.")
    options = {key: getattr(args, key) for key in ("restarts", "seed", "max_iterations", "scheduler", "checkpoint")}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(paragraph(str(message), "Warning: "), file=sys.stderr)
        fit = analysis.fit(args.formula, **options)
    if args.output and fit.converged:
        fit.save(args.output)
    if args.json:
        from tablecombine.display.json import to_json

        print(to_json(fit.to_dict()))
    else:
        print(fit.summary(full=args.full, warnings=False), end="\n\n" if fit.warnings else "\n")
    warn(fit.warnings)
    return 0 if fit.converged else 3
