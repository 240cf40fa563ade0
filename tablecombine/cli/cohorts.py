"""`tablecombine cohorts`: the force of decrement, and the changing mix, of a cohort made of subgroups."""

import argparse
import math
from collections.abc import Callable

import numpy as np

from tablecombine import actuarial
from tablecombine.actuarial.cohorts import Force
from tablecombine.cli.arguments import add_common_arguments, print_warnings
from tablecombine.display.json import to_json
from tablecombine.errors import InputError
from tablecombine.papers.drawing import new_figure, save
from tablecombine.tables.core.bands import band_limits
from tablecombine.tables.core.spec import Standard
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, tidy

_LAWS: dict[str, Callable[[float, float, float], float]] = {
    "linear": lambda a, b, t: a + b * t,
    "gompertz": lambda a, b, t: a * math.exp(b * t),
    "weibull": lambda a, b, t: a * t**b,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", nargs="?", help="forces in steps, in the columns group, duration and force")
    parser.add_argument(
        "--share", action="append", required=True, metavar="NAME=X", help="a subgroup's share or size at duration 0"
    )
    parser.add_argument(
        "--force",
        action="append",
        default=[],
        metavar="NAME=FORCE",
        help="a number, linear:A,B for A+Bt, gompertz:A,B for A exp(Bt), or weibull:A,B for A t^B",
    )
    parser.add_argument("--until", type=float, metavar="T", help="the last duration (default: 30, or the table's end)")
    parser.add_argument("--step", type=float, default=1.0, help="between durations (default: 1)")
    parser.add_argument("--plot", metavar="FILE", help="draw the forces, as .svg, .png or .pdf")
    add_common_arguments(parser)


def run(args: argparse.Namespace) -> int:
    forces, end = _read(args) if args.table else ({}, math.inf)
    for name, text in _pairs(args.force, "--force").items():
        if name in forces:
            raise InputError(f"{name!r} has a force both in {args.table} and in --force.")
        forces[name] = _force(text)
    until = args.until if args.until is not None else 30.0 if math.isinf(end) else end
    if until > end:
        raise InputError(f"{args.table}: the forces end at duration {end:g}. Make the last band open, as in 10+.")
    if not (0 < args.step < math.inf and 0 <= until / args.step <= 100_000):
        raise InputError("--step must be above zero, and --until from 0 to 100,000 steps.")
    durations = np.round(args.step * np.arange(math.floor(until / args.step + 1e-9) + 1), 12)
    cohort = actuarial.mixed_cohort(forces, _pairs(args.share, "--share"), durations)
    if args.plot:
        figure = new_figure()
        cohort.plot(figure.subplots())
        save(figure, args.plot)
    if args.json:
        print(to_json({"peak": cohort.peak, "durations": cohort.to_frame()}))
    else:
        print(cohort.summary())
    return 0


def _pairs(words: list[str], option: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if not name or name in pairs:
            raise InputError(f"{option} takes NAME=VALUE, once for each subgroup, not {word!r}.")
        pairs[name] = value
    return pairs


def _force(text: str) -> Force:
    name, colon, numbers = text.partition(":")
    try:
        if not colon:
            return float(text)
        law, (a, b) = _LAWS[name], map(float, numbers.split(","))
    except (KeyError, ValueError):
        raise InputError(f"{text!r} is not a force. Give a number, linear:A,B, gompertz:A,B or weibull:A,B.") from None
    return lambda t: law(a, b, t)


def _read(args: argparse.Namespace) -> tuple[dict[str, Force], float]:
    """Each subgroup's steps, and the duration up to which all of them are known."""
    raw = open_table(Standard(args.table, "force", sheet=args.sheet, decimal=args.decimal), args.table)
    raw.require(("group", "duration"))
    table = tidy(raw, {"group": Field(), "duration": Field(interval=True)})
    if len(table.labels) < 2:
        raise InputError(f"{raw.origin}: the table holds only totals. Give a force for each subgroup and duration.")
    print_warnings(table.notes)
    groups, bands = table.labels["group"], table.labels["duration"]
    limits = np.array([band_limits(label) for label in bands.levels])[bands.codes]
    steps: dict[str, dict[float, float]] = {name: {} for name in groups.levels}
    reached = dict.fromkeys(groups.levels, 0.0)
    for row in np.argsort(limits[:, 0]):
        name = groups.levels[groups.codes[row]]
        if limits[row, 0] != reached[name] or np.isnan(table.count[row]):
            raise InputError(f"{table.place(row)}: {name!r} has no force from duration {reached[name]:g}.")
        steps[name][reached[name]], reached[name] = table.count[row], limits[row, 1]
    return dict(steps), min(reached.values())
