"""`tablecombine fit`."""

import argparse

from tablecombine.cli.arguments import add_analysis, analysis_from, require_other_file, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    parser.add_argument("-o", "--output", metavar="FIT.h5", help="save the fit, for predict, lifetable and report")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    parser.add_argument("--full", action="store_true", help="list every coefficient of long terms")
    parser.add_argument("--restarts", type=int, metavar="N", help="also start from N seeded points")
    parser.add_argument("--seed", type=int, default=0, help="of the restarts")
    parser.add_argument("--max-iterations", type=int, default=500, metavar="N")


def run(args: argparse.Namespace) -> int:
    analysis = analysis_from(args)
    require_other_file(args.output, [*args.files, *analysis._files])
    fit = analysis.fit(args.formula, restarts=args.restarts, seed=args.seed, max_iterations=args.max_iterations)
    if args.output and fit.converged:
        fit.save(args.output)
    if args.json:
        from tablecombine.report.record import to_json

        print(to_json(fit.to_dict()))
    else:
        print(fit.summary(full=args.full, warnings=False), end="\n\n" if fit.warnings else "\n")
    warn(fit.warnings)
    return 0 if fit.converged else 3
