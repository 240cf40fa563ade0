"""`tablecombine anova`."""

import argparse

from tablecombine.cli.arguments import add_analysis, analysis_from, warn
from tablecombine.errors import InputError

_FOR_TABLES = ("formula", "coding", "dispersion", "exposure", "trials", "population", "same_events", "separate_studies")
_HEADINGS = {"sequential": "Terms in order:", "drop": "Terms dropped singly:"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_analysis(parser)
    parser.epilog = "FILE may also be a saved fit (.h5). Several saved fits are compared with each other."
    parser.add_argument("--kind", choices=list(_HEADINGS), help="add terms in order (the default), or drop each")
    parser.add_argument("--method", choices=["lr", "score"], default="lr", help="of the tests (default lr)")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")


def _is_fit(name: str) -> bool:
    if name.lower().endswith((".h5", ".hdf5", ".toml", ".csv")):
        return name.lower().endswith((".h5", ".hdf5"))
    import h5py

    return bool(h5py.is_hdf5(name))


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import compare, load
    from tablecombine.display.json import to_json
    from tablecombine.inference.document import describe_anova

    saved = [name for name in args.files if _is_fit(name)]
    if saved and len(saved) < len(args.files):
        raise InputError("Give saved fits, or an analysis, but not both.")
    for flag in (*_FOR_TABLES, *["kind"] * (len(saved) > 1)) if saved else ():
        if getattr(args, flag) not in (None, False):
            given = "a saved fit" if len(saved) == 1 else "a comparison of saved fits"
            raise InputError(f"--{flag.replace('_', '-')} does not apply to {given}.")
    fits = [load(name) for name in saved] or [analysis_from(args).fit(args.formula)]
    tests = "score tests" if args.method == "score" else "likelihood-ratio tests"
    if len(fits) > 1:
        kind, frame, heading = "comparison", compare(*fits, method=args.method, names=saved), f"Nested models; {tests}"
    else:
        kind = args.kind or "sequential"
        frame, heading = fits[0].anova(kind, args.method), f"{_HEADINGS[kind]} {fits[0].formula}; {tests}"
    cautions = max(fits, key=lambda fit: fit.rank).warnings
    if args.json:
        print(to_json({"kind": kind, "method": args.method, "rows": frame, "warnings": cautions}))
    else:
        print(describe_anova(frame, heading))
    warn(cautions)
    return 0
