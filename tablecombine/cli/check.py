"""`tablecombine check`."""

import argparse

from tablecombine import progress
from tablecombine.cli.arguments import add_analysis, add_where, analysis_from, warn, where_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    parser.add_argument("--full", action="store_true", help="list every column, combination and prediction")
    parser.add_argument("--exact", action="store_true", help="also find the ranks in exact arithmetic")
    parser.add_argument("--by", metavar="NAMES", help="judge the predictions by these dimensions, such as age,sex")
    add_where(parser)
    parser.add_argument("--measure", choices=["count", "rate", "probability", "share"], help="of the predictions")
    parser.add_argument(
        "--contrast",
        action="append",
        default=[],
        metavar="TEXT",
        help='judge a combination of coefficients, such as "city[Vejle] - city[Horsens]"; repeat it for more',
    )


def run(args: argparse.Namespace) -> int:
    from tablecombine.display.json import to_json
    from tablecombine.estimability.document import describe_verdicts

    with progress.shown():
        check = analysis_from(args).check(args.formula, exact=args.exact)
        asked = {}
        if args.by is not None or args.where or args.measure:
            asked["predictions"] = check.predictions(args.by, where_from(args.where), args.measure)
        if args.contrast:
            asked["contrasts"] = check.contrasts(args.contrast)
        if args.json:
            text = to_json(check.to_dict() | asked)
        else:
            extras = [describe_verdicts(frame, name.capitalize(), args.full) for name, frame in asked.items()]
            text = "\n\n".join([check.summary(full=args.full, warnings=False), *extras]) + "\n" * bool(check.warnings)
    print(text)
    warn(check.warnings)
    return 0
