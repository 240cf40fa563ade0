"""`tablecombine matrices`."""

import argparse

from tablecombine.cli.arguments import add_analysis, analysis_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--no-inverse", action="store_true", help="leave out X_inverse, which is dense")


def run(args: argparse.Namespace) -> int:
    from pathlib import Path

    from tablecombine.store.matrix_market import write_matrices

    labels = ("cells", "rows", "totals", "columns") if Path(args.output).is_dir() else ()
    analysis = analysis_from(args, *(str(Path(args.output) / f"{name}.csv") for name in labels))
    print("\n".join(write_matrices(analysis.matrices(args.formula), args.output, not args.no_inverse)))
    return 0
