"""`tablecombine rates`: Andersen's multiplicative analysis of a two-way table of rates."""

import argparse

from tablecombine import actuarial
from tablecombine.cli.arguments import add_common_arguments, add_where, print_warnings, require_other_file, where_from
from tablecombine.display.document import shown
from tablecombine.display.json import to_json
from tablecombine.errors import InputError
from tablecombine.store.write_frame import write_frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="counts and exposures, one line a cell")
    parser.add_argument("--row", required=True, metavar="COLUMN", help="the factor whose effects are rates")
    parser.add_argument("--column", required=True, metavar="COLUMN", help="the factor whose effects add up to 1")
    parser.add_argument("--count", default="deaths", metavar="COLUMN", help="the events (default: deaths)")
    parser.add_argument("--exposure", default="exposure", metavar="COLUMN", help="the exposure (default: exposure)")
    for side in ("column", "row"):
        parser.add_argument(
            f"--{side}-effects", nargs="+", type=float, metavar="X", help="test these, in the order of the levels"
        )
    parser.add_argument(
        "--against-others", action="append", default=[], metavar="LEVEL", help="test it against the others' mean"
    )
    parser.add_argument(
        "--merge", action="append", nargs="+", default=[], metavar=("NAME", "LEVEL"), help="first add up these levels"
    )
    parser.add_argument("--factor", metavar="COLUMN", help="of those levels (default: the one in --column)")
    parser.add_argument("--level", type=float, default=0.95, help="of the limits (default: 0.95)")
    parser.add_argument("--expected", action="store_true", help="also list each cell's expected count")
    parser.add_argument("-o", "--output", metavar="FILE", help="write that list, as .csv, .parquet or .h5")
    add_where(parser)
    add_common_arguments(parser)


def run(args: argparse.Namespace) -> int:
    require_other_file(args.output, [args.table])
    groups = {name: levels for name, *levels in args.merge}
    if len(groups) < len(args.merge) or any(len(levels) < 2 for levels in groups.values()):
        raise InputError("--merge takes a new name, once, and then two or more levels: --merge others Horsens Vejle.")
    rates = actuarial.multiplicative_rates(
        args.table,
        args.count,
        exposure=args.exposure,
        row=args.row,
        column=args.column,
        level=args.level,
        where=where_from(args.where),
        sheet=args.sheet,
        decimal=args.decimal,
    )
    if groups:
        rates = rates.merge(groups, args.factor)
    prescribed = {"column_effects": args.column_effects, "row_effects": args.row_effects}
    tests = rates.tests(**prescribed)
    singles = [rates.against_others(level, args.factor) for level in args.against_others]
    if args.output:
        write_frame(rates.expected, args.output)
    if args.json:
        record = {name: getattr(rates, name) for name in ("row_effects", "column_effects", "expected", "warnings")}
        print(to_json({**record, "tests": tests, "against_others": [vars(single) for single in singles]}))
    else:
        parts = [rates.summary(**prescribed), *(single.summary() for single in singles)]
        print("\n\n".join([*parts, f"Cells\n{shown(rates.expected)}"] if args.expected else parts))
    print_warnings(rates.warnings)
    return 0
