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
    parser.add_argument("--shapes", metavar="FILE", help="GeoJSON of the places, for a map (default: the neighbours')")
    parser.add_argument("--rank-by", metavar="NAME", help="the dimension or grouping to rank (default: the places)")
    parser.add_argument(
        "--standard", metavar="NAME|FILE", help="for standardised rates: esp2013, us2000, who2000 or a CSV"
    )
    parser.add_argument(
        "--where", action="append", default=[], metavar="NAME=LEVEL", help="the cells of the answer and life tables"
    )
    life = parser.add_argument_group("for the life tables, as in the lifetable command")
    life.add_argument("--by", metavar="NAMES", help="one table for each group (default: sex, if there is one)")
    life.add_argument(
        "--probabilities", choices=["annual", "band"], help="the fit's are for one year, or for the whole band"
    )
    life.add_argument("--death", action="append", metavar="LEVEL", help="of the outcome; repeat it for more")
    life.add_argument("--age-dimension", metavar="NAME", help="if it is not called age")


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load

    require_other_file(args.output, [args.fit, args.shapes, args.standard])
    options = {name: getattr(args, name) for name in ("title", "mask_below", "by", "probabilities", "death")}
    options |= {name: getattr(args, name) for name in ("shapes", "rank_by", "standard", "age_dimension")}
    options["where"] = where_from(args.where) or None
    print(f"Wrote {load(args.fit).report(args.output, **options)}.", file=sys.stderr)
    return 0
