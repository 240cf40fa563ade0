"""`tablecombine lifetable`."""

import argparse
import sys
from typing import Any

from tablecombine.cli.arguments import add_output, add_where, require_other_file, where_from
from tablecombine.display.text import paragraph
from tablecombine.errors import InputError

_FOR_SURVIVAL = ("method", "probabilities", "infant_ax", "without")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5")
    parser.add_argument("--by", default="", metavar="NAMES", help="one table for each group, such as sex,region")
    add_where(parser)
    parser.add_argument("--at", metavar="AGES", help="only the rows of these ages, such as 0,65")
    parser.add_argument(
        "--without", action="append", metavar="NAME=LEVEL", help="delete this cause of death; repeat it for more"
    )
    parser.add_argument("--completed", action="store_true", help="from the completed table, and not the fitted rates")
    parser.add_argument("--level", type=float, default=0.95, help="of the limits (default 0.95)")
    parser.add_argument(
        "--mask-below", type=float, metavar="N", help="empty bands with under N expected deaths, and what rests on them"
    )
    add_output(parser)
    rules = parser.add_argument_group("how the table is made")
    rules.add_argument(
        "--method", choices=["constant", "uniform"], help="within a band: a constant hazard (default) or uniform deaths"
    )
    rules.add_argument(
        "--probabilities", choices=["annual", "band"], help="the fit's are for one year, or for the whole band"
    )
    rules.add_argument("--death", action="append", metavar="LEVEL", help="of the outcome; repeat it for more")
    rules.add_argument("--infant-ax", metavar="AX", help="andreev-kingkade (default), a number, or none")
    rules.add_argument("--age-dimension", metavar="NAME", help="if it is not called age")
    rules.add_argument("--radix", type=float, metavar="N", help="the first lx (default 100000)")
    instead = parser.add_argument_group("in place of the table")
    one = instead.add_mutually_exclusive_group()
    one.add_argument(
        "--standard", metavar="NAME|FILE", help="age-standardised rates: esp2013, us2000, who2000 or a CSV"
    )
    one.add_argument("--difference", metavar="NAME", help="life expectancy in each level of NAME, less the reference's")
    instead.add_argument("--reference", metavar="LEVEL", help="for --difference (default: the first level)")
    instead.add_argument("--decompose", metavar="NAMES", help="for --difference: split it over age, cause or age,cause")


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load
    from tablecombine.store.write_frame import write_frame

    require_other_file(args.output, [args.fit, args.standard])
    options = {name: getattr(args, name) for name in ("level", "death", "age_dimension", "mask_below")}
    options |= _own_options(args) | {"by": args.by, "where": where_from(args.where)}
    fit: Any = load(args.fit)
    if args.completed:
        fit = fit.complete()
    if args.standard is not None:
        frame = fit.standardised_rate(args.standard, **options)
    elif args.difference is not None:
        frame = fit.life_expectancy_difference(args.difference, **options)
    else:
        frame = fit.life_table(**options)
    write_frame(frame, args.output)
    sys.stdout.flush()
    for note in frame.attrs["notes"]:
        print(paragraph(note, "Note: "), file=sys.stderr)
    return 0


def _own_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options given that only some of the three results take."""
    result, taken = "a life table; it is for --difference", {*_FOR_SURVIVAL, "radix", "at"}
    if args.standard is not None:
        result, taken = "--standard", set()
    elif args.difference is not None:
        result, taken = "--difference", {*_FOR_SURVIVAL, "reference", "decompose", "at"}
    given = {name: getattr(args, name) for name in (*_FOR_SURVIVAL, "radix", "reference", "decompose", "at")}
    given = {name: value for name, value in given.items() if value is not None}
    for name in given:
        if name not in taken:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {result}.")
    if "at" in given:
        try:
            ages = [float(age) for age in args.at.split(",")]
        except ValueError:
            raise InputError(f"--at takes ages, such as 0,65, not {args.at!r}.") from None
        if args.difference is not None and len(ages) > 1:
            raise InputError("--at takes one age with --difference.")
        given["at"] = ages if args.difference is None else ages[0]
    if "without" in given:
        given["without"] = where_from(args.without, "--without", "cause=heart")
    if "infant_ax" in given:
        try:
            given["infant_ax"] = float(args.infant_ax)
        except ValueError:
            given["infant_ax"] = None if args.infant_ax.lower() == "none" else args.infant_ax.lower()
    return given
