"""`tablecombine test`."""

import argparse
from typing import Any

from tablecombine.cli.arguments import add_where, warn, where_from
from tablecombine.errors import InputError

# The options that each task takes.
_OPTIONS = {
    "test": {"method"},
    "contrast": {"level", "alternative", "exp"},
    "constrain": set(),
    "ratio": {"level", "by", "where", "kind"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5", help="a saved fit")
    parser.add_argument(
        "hypotheses",
        nargs="*",
        metavar="HYPOTHESIS",
        help='a term, or text such as "a[x] - 2*a[y] = 0.5"; several are tested jointly',
    )
    parser.add_argument("--method", choices=["wald", "score", "lr"], help="of the test (default wald)")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--contrast", action="store_true", help="estimate each combination, with limits")
    task.add_argument("--constrain", action="store_true", help="show the fit under the hypotheses")
    task.add_argument("--ratio", nargs=2, metavar=("A", "B"), help="of two predictions, such as sex=male sex=female")
    parser.add_argument("--level", type=float, help="of the limits (default 0.95)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    contrasts = parser.add_argument_group("with --contrast")
    contrasts.add_argument("--alternative", choices=["two-sided", "less", "greater"], help="(default two-sided)")
    contrasts.add_argument("--exp", action="store_true", help="exponentiate the estimates and limits")
    parser.add_argument("--by", metavar="NAMES", help="with --ratio: one ratio for each level of these")
    add_where(parser)
    parser.add_argument("--kind", choices=["rate", "risk", "odds", "count"], help="of the ratio")


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load
    from tablecombine.display.json import to_json
    from tablecombine.inference.document import describe_estimates

    task = next((name for name in ("contrast", "constrain", "ratio") if getattr(args, name)), "test")
    given = {name: getattr(args, name) for names in _OPTIONS.values() for name in sorted(names)}
    options: dict[str, Any] = {name: value for name, value in given.items() if value or isinstance(value, float)}
    if stray := sorted(set(options) - _OPTIONS[task]):
        raise InputError(f"--{stray[0]} does not apply to {'a test' if task == 'test' else f'--{task}'}.")
    if bool(args.hypotheses) == (task == "ratio"):
        raise InputError('Give terms or hypotheses, such as sex or "sex[male] = 0.5", or else --ratio A B.')
    fit = load(args.fit)
    if task == "test":
        test = fit.test(args.hypotheses, **options)
        print(to_json(test.to_dict()) if args.json else repr(test))
    elif task == "constrain":
        constrained = fit.constrain(args.hypotheses)
        print(to_json(constrained.to_dict()) if args.json else constrained.summary(warnings=False))
        warn(constrained.warnings)
        return 0 if constrained.converged else 3
    else:
        if task == "contrast":
            frame = fit.contrast(args.hypotheses, **options)
        else:
            for side in args.ratio:
                if "=" not in side.split(",")[0]:
                    raise InputError(f"--ratio {side}: write each side as name=level, such as sex=male.")
            a, b = (where_from([side]) for side in args.ratio)
            options["where"] = where_from(args.where)
            frame = fit.ratio(a, b, **options)
        print(to_json({f"{task}s": frame}) if args.json else describe_estimates(frame))
    return 0
