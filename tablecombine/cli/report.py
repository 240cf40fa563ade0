"""`tablecombine report`."""

import argparse
import sys

from tablecombine.cli.arguments import require_other_file, where_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5")
    parser.add_argument("-o", "--output", default="report.html", metavar="FILE", help="(default: report.html)")
    parser.add_argument("--title", help="the page's heading")
    parser.add_argument(
        "--mask-below",
        type=float,
        metavar="N",
        help="leave out what rests on under N events (default: what the sources suppress; 0 masks nothing)",
    )
    life = parser.add_argument_group("for the life tables, as in the lifetable command")
    life.add_argument("--by", metavar="NAMES", help="one table for each group (default: sex, if there is one)")
    life.add_argument("--where", action="append", default=[], metavar="NAME=LEVEL", help="keep these cells")
    life.add_argument(
        "--probabilities", choices=["annual", "band"], help="the fit's are for one year, or for the whole band"
    )
    life.add_argument("--death", action="append", metavar="LEVEL", help="of the outcome; repeat it for more")
    life.add_argument("--age-dimension", metavar="NAME", help="if it is not called age")


def run(args: argparse.Namespace) -> int:
    from tablecombine.store.store import load

    require_other_file(args.output, [args.fit])
    options = {name: getattr(args, name) for name in ("title", "mask_below", "by", "probabilities", "death")}
    options |= {"age_dimension": args.age_dimension, "where": where_from(args.where) or None}
    print(f"Wrote {load(args.fit).report(args.output, **options)}.", file=sys.stderr)
    return 0
