"""`tablecombine select`."""

import argparse

from tablecombine.cli.arguments import add_analysis, analysis_from, warn
from tablecombine.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    search = parser.add_argument_group("the search")
    search.add_argument("--scope", metavar="FORMULA", help="every term to try (default: the model's formula)")
    search.add_argument("--start", metavar="FORMULA", help="the first model (default: the smallest)")
    search.add_argument("--keep", metavar="FORMULA", help="terms that are always in the model")
    search.add_argument("--criterion", choices=["aic", "bic", "p"], default="aic", help="of a move (default aic)")
    search.add_argument("--alpha", type=float, help="the level for --criterion p (default 0.05)")
    search.add_argument("--drop", action="store_true", help="also try dropping terms")
    search.add_argument("--columns", action="store_true", help="try each degree and named contrast on its own")
    search.add_argument("--no-marginality", action="store_true", help="allow a term without its margins")
    search.add_argument("--curvature", action="store_true", help="allow terms that only curvature determines")
    search.add_argument("--no-screen", action="store_true", help="fit every candidate at every step")
    parser.add_argument("-o", "--output", metavar="FIT.h5", help="save the chosen fit")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the summary")


def run(args: argparse.Namespace) -> int:
    if args.scope and args.formula:
        raise InputError("--formula is the scope of the search: give it or --scope, but not both.")
    if args.alpha is not None and args.criterion != "p":
        raise InputError("--alpha applies only to --criterion p.")
    args.formula = args.scope or args.formula
    analysis = analysis_from(args, args.output)
    selection = analysis.select(
        args.formula,
        start=args.start,
        keep=args.keep,
        criterion=args.criterion,
        alpha=0.05 if args.alpha is None else args.alpha,
        drop=args.drop,
        columns=args.columns,
        marginality=not args.no_marginality,
        curvature=args.curvature,
        screen=not args.no_screen,
    )
    if args.output:
        selection.fit.save(args.output)
    if args.json:
        from tablecombine.display.json import to_json

        print(to_json(selection.to_dict()))
    else:
        print(selection.summary())
    warn(selection.fit.warnings)
    return 0
