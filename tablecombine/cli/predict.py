"""`tablecombine predict`."""

import argparse

from tablecombine.cli.arguments import add_output, add_where, require_other_file, where_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5")
    parser.add_argument("--by", default="", metavar="NAMES", help="dimensions or groupings, such as age,sex")
    add_where(parser)
    parser.add_argument("--level", type=float, default=0.95, help="of the limits (default 0.95)")
    parser.add_argument("--measure", choices=["count", "rate", "probability", "share"])
    parser.add_argument("--mask-below", type=float, metavar="N", help="empty rows whose expected count is under N")
    add_output(parser)


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load
    from tablecombine.store.write_frame import write_frame

    require_other_file(args.output, [args.fit])
    options = {"level": args.level, "measure": args.measure, "mask_below": args.mask_below}
    write_frame(load(args.fit).predict(args.by, where_from(args.where), **options), args.output)
    return 0
