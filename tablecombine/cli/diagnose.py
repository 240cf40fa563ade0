"""`tablecombine diagnose`."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tablecombine.cli.arguments import add_output, require_other_file
from tablecombine.errors import InputError

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit
    from tablecombine.display.document import Document


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.h5")
    shown = parser.add_argument_group("what to show (by default --sources and --mix)")
    shown.add_argument("--sources", action="store_true", help="each source's fit, and its test against the others")
    shown.add_argument("--leave-one-out", action="store_true", help="the coefficients without each source in turn")
    shown.add_argument(
        "--mix",
        nargs="*",
        action="extend",
        metavar="NAME=LEVEL:SHARE",
        help="the mix of levels inside observed rows; with shares, such as alcohol=yes:0.6, also a refit under them",
    )
    shown.add_argument("--maxima", action="store_true", help="rival maxima, from seeded restarts")
    shown.add_argument("--profile", nargs="*", metavar="NAME", help="profile-likelihood limits; by default of all")
    shown.add_argument("--residuals", action="store_true", help="observed against fitted, as CSV")
    parser.add_argument("--restarts", type=int, default=20, help="for --maxima (default 20)")
    parser.add_argument("--seed", type=int, default=0, help="for --maxima")
    parser.add_argument("--level", type=float, default=0.95, help="for --profile (default 0.95)")
    parser.add_argument("--mask-below", type=float, metavar="N", help="empty residuals of counts hidden or under N")
    add_output(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with one key for each result")


def run(args: argparse.Namespace) -> int:
    from tablecombine.api.fit import load
    from tablecombine.display.json import to_json
    from tablecombine.store.write_frame import write_frame

    others = args.sources or args.leave_one_out or args.maxima or args.mix is not None or args.profile is not None
    if not args.residuals and (args.output is not None or args.mask_below is not None):
        raise InputError("-o and --mask-below are for --residuals.")
    if args.residuals and others and not (args.json or args.output):
        raise InputError("--residuals prints CSV, so with other results it needs -o FILE or --json.")
    if not others and not args.residuals:
        args.sources, args.mix = True, []
    require_other_file(args.output, [args.fit])
    stated, fit = stated_from(args.mix or []), load(args.fit)
    results = list(_results(fit, args, stated))
    record = {key: value for key, value, _ in results}
    if args.residuals and args.json and args.output is None:
        record["residuals"] = fit.residuals(mask_below=args.mask_below)
    elif args.residuals:
        write_frame(fit.residuals(mask_below=args.mask_below), args.output)
    if args.json:
        print(to_json(record))
    elif results:
        print("\n\n".join(document.text() for _, _, document in results))
    return 0


def _results(
    fit: Fit, args: argparse.Namespace, stated: dict[str, dict[str, float]]
) -> Iterator[tuple[str, Any, Document]]:
    """Each result's JSON key, value and document."""
    from tablecombine.diagnostics import document as shown

    if args.sources:
        yield "sources", (frame := fit.disagreement()), shown.sources_document(frame)
    if args.leave_one_out:
        yield "leave_one_out", (frame := fit.leave_one_out()), shown.leave_one_out_document(frame, fit.coefficients)
    if args.mix is not None:
        yield "mix", (frame := fit.mix()), shown.mix_document(frame)
    if stated:
        frame = fit.mix(stated)
        yield "stated_mix", {"shares": stated, **frame.attrs, "coefficients": frame}, shown.stated_mix_document(frame)
    if args.maxima:
        yield "maxima", (frame := fit.maxima(args.restarts, args.seed)), shown.maxima_document(frame, args.restarts)
    if args.profile is not None:
        frame = fit.profile(args.profile or None, level=args.level)
        yield "profile", frame, shown.profile_document(frame, args.level)


def stated_from(texts: Sequence[str]) -> dict[str, dict[str, float]]:
    """From `name=level:share`, repeated or joined by commas. After a comma the name may be left out."""
    stated: dict[str, dict[str, float]] = {}
    for text in texts:
        name, rest = None, text
        while rest or name is None:
            found = re.match(r"(?:\s*([^=:,<>]+)=)?(.+?):\s*(\d*\.?\d+)\s*(?:,|$)", rest, re.DOTALL)
            if found is None or not (name := found[1] or name):
                raise InputError(f"--mix {text}: write it as name=level:share, such as alcohol=yes:0.6.")
            shares, level = stated.setdefault(name.strip(), {}), found[2].strip()
            if level in shares:
                raise InputError(f"--mix {text}: the share of {level} is given twice.")
            shares[level], rest = float(found[3]), rest[found.end() :]
    return stated
