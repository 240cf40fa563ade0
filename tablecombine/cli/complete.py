"""`tablecombine complete`."""

import argparse

from tablecombine.cli.arguments import add_output, add_where, require_other_file, warn, where_from
from tablecombine.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5", help="a saved fit")
    parser.add_argument(
        "--by", metavar="NAMES", help="dimensions or groupings, such as age,sex (default: all dimensions)"
    )
    add_where(parser)
    parser.add_argument("--level", type=float, default=0.95, help="of the limits (default 0.95)")
    parser.add_argument("--draws", type=int, metavar="N", help="add N columns, each a table that could have happened")
    parser.add_argument("--seed", type=int, default=0, help="of the draws")
    parser.add_argument(
        "--mask-below", type=float, metavar="N", help="empty counts under N (default: 10 for CDC WONDER, else 0)"
    )
    parser.add_argument("--further", action="store_true", help="rank the tables that would narrow this margin most")
    add_output(parser)


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load
    from tablecombine.store.write_frame import write_frame

    require_other_file(args.output, [args.fit])
    if args.further and args.draws is not None:
        raise InputError("--draws does not apply to --further.")
    done, margin = load(args.fit).complete(), {"by": args.by, "where": where_from(args.where)}
    if args.further:
        frame = done.further_tables(**margin)
    else:
        frame = done.table(**margin, level=args.level, mask_below=args.mask_below)
    if args.draws is not None:
        drawn = done.draws(args.draws, args.seed, **margin, mask_below=args.mask_below)
        frame = frame.join(drawn.T.reset_index(drop=True).rename(columns=lambda i: f"draw_{i + 1}"))
    write_frame(frame, args.output)
    warn(done.warnings)
    return 0
