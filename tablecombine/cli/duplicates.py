"""`tablecombine duplicates`: the variance and distribution of claims when lives hold several policies."""

import argparse
import os
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tablecombine import actuarial
from tablecombine.cli.arguments import add_common_arguments, print_warnings
from tablecombine.display.document import shown
from tablecombine.display.json import to_json
from tablecombine.errors import InputError, listing
from tablecombine.store.atomic import replacing
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.numbers import is_number
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Population
from tablecombine.tables.core.words import is_subtotal, is_total
from tablecombine.tables.read import open_table
from tablecombine.tables.shape.values import read_values

Report = tuple[dict[str, Any], list[str]]  # for JSON, and as paragraphs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("table", nargs="?", help="the lives by number of policies (or claims by duration)")
    given.add_argument("--shares", nargs="+", type=float, metavar="X", help="or the lives with 1, 2, ... policies")
    parser.add_argument("--size", default="policies", metavar="COLUMN", help="what a life holds (default: policies)")
    parser.add_argument("--count", metavar="COLUMN", help="the lives in each row (default: lives)")
    parser.add_argument("--each-row", action="store_true", help="each row of the table is one life")
    parser.add_argument("--q", help="the probability of a claim; with --sums-assured it may be a column")
    parser.add_argument("--lives", type=float, metavar="N", help="the lives exposed (default: the table's total)")
    parser.add_argument("--policies", type=float, metavar="E", help="the policies exposed")
    parser.add_argument("--law", choices=["binomial", "poisson"], default="binomial", help="of a life's deaths")
    parser.add_argument("--scheme", choices=list("abcde"), default="a", help="of the exact distribution (default: a)")
    parser.add_argument(
        "--quantiles",
        nargs="+",
        type=float,
        default=[0.005, 0.05, 0.5, 0.95, 0.995],
        help="of the exact distribution",
        metavar="P",
    )
    parser.add_argument("-o", "--output", metavar="FILE.csv", help="write the exact distribution")
    other = parser.add_mutually_exclusive_group()
    other.add_argument("--pareto", action="store_true", help="instead, fit and test the Pareto law")
    other.add_argument("--claims", action="store_true", help="instead, the variance from a table of actual claimants")
    other.add_argument("--sums-assured", action="store_true", help="instead, the variance of the amount claimed")
    add_common_arguments(parser)


def run(args: argparse.Namespace) -> int:
    mode = next((name for name in ("pareto", "claims", "sums_assured") if getattr(args, name)), None)
    used = {"pareto": [], "claims": ["lives"], "sums_assured": ["q"]}.get(mode or "")
    for name in ("q", "lives", "policies", "output"):
        if mode and getattr(args, name) is not None and name not in (used or ()):
            raise InputError(f"--{name} does not apply with --{mode.replace('_', '-')}.")
    if args.q is None and (args.sums_assured or (not mode and (args.output or args.lives or args.policies))):
        raise InputError("Give the probability of a claim, with --q.")
    data = _read(args)
    lives = data.groupby("size", sort=False)["lives"].sum()
    if args.pareto:
        law = actuarial.fit_pareto(lives)
        result, paragraphs = asdict(law), [law.summary()]
        result["test"]["table"] = law.test.table.reset_index()
    elif mode:
        if args.claims:
            found = actuarial.variance_from_claims(lives, lives=args.lives)
        else:
            found = actuarial.variance_by_sums_assured(data, "size", q="q" if "q" in data else _q(args), lives="lives")
        result, paragraphs = {**vars(found), "sd": found.sd}, [found.summary()]
    else:
        result, paragraphs = _schemes(actuarial.Duplicates(lives), args)
    if args.json:
        print(to_json(result))
    else:
        print("\n\n".join(paragraphs))
    return 0


def _schemes(held: Any, args: argparse.Namespace) -> Report:
    result = {"mean_size": held.moment(1), "variance_factor": held.variance_factor}
    if args.q is None:
        return result, [held.summary()]
    q, sample = _q(args), {"lives": args.lives, "policies": args.policies, "law": args.law}
    table = held.variances(q, **sample)
    print_warnings(f"scheme ({scheme}): {note}" for scheme, note in table["note"].items() if note)
    text = shown(table.drop(columns="note").reset_index(), digits=7)
    paragraphs = [held.summary(), f"Claims under each sampling scheme\n{text}"]
    result |= {"variances": table.reset_index(), "cumulants": None, "distribution": None}
    if not table["note"]["c"]:
        result["cumulants"] = held.cumulants(q, **sample)
        paragraphs.append("Cumulants in scheme (c): " + ", ".join(f"{value:.7g}" for value in result["cumulants"]))
    try:
        exact = held.distribution(q, scheme=args.scheme, **sample)
    except InputError as error:
        if args.output or args.scheme != "a":
            raise
        print_warnings([f"There is no exact distribution. {error}"])
        return result, paragraphs
    quantiles = [{"level": level, "claims": exact.quantile(level)} for level in args.quantiles]
    result["distribution"] = {"scheme": args.scheme, "cumulants": exact.cumulants, "quantiles": quantiles}
    if args.output:
        with replacing(args.output) as scratch:
            exact.table.to_csv(scratch, index=False)
    return result, [*paragraphs, exact.summary(args.quantiles)]


def _q(args: argparse.Namespace) -> float:
    try:
        return float(args.q)
    except ValueError:
        raise InputError(f"--q must be a number such as 0.01, not {args.q!r}.") from None


def _read(args: argparse.Namespace) -> pd.DataFrame:
    """The columns `size` and `lives`, and `q` if it is a column. Sizes may repeat, so the rows are not tidied."""
    if args.shares:
        if not np.isfinite(args.shares).all():
            raise InputError("--shares must be finite numbers.")
        return pd.DataFrame({"size": range(1, len(args.shares) + 1), "lives": args.shares})
    if args.output and os.path.exists(args.output) and os.path.realpath(args.output) == os.path.realpath(args.table):
        raise InputError(f"{args.output}: this is the input table. Write the distribution to another file.")
    if args.each_row and args.count:
        raise InputError("Give --count or --each-row, not both.")
    raw = open_table(Population(args.table, sheet=args.sheet, decimal=args.decimal), args.table)
    notes = list(raw.notes)
    totals = np.zeros(len(raw.lines), bool)
    for column in raw.columns.values():
        if column.numbers() is None:
            codes, texts = column.text()
            totals |= np.array([is_total(text) or is_subtotal(text) for text in texts])[codes]
    if totals.any():
        notes.append(f"Rows of totals are left out: {listing(np.asarray(raw.lines)[totals])}.")
        raw = raw.take(np.flatnonzero(~totals))
    size = raw.need(args.size, "--size")
    codes, texts = raw.columns[size].text()
    banded = np.array([is_band(text) and not is_number(text) for text in texts])[codes]
    if banded.any() and not args.pareto:
        row = int(banded.argmax())
        raise InputError(f"{raw.place(row, size)}: {texts[codes[row]]!r} is a band. Only --pareto can use bands.")
    data = pd.DataFrame(index=np.asarray(raw.lines))
    data["size"] = np.array(texts)[codes] if banded.any() else _numbers(raw, size, notes)
    data["lives"] = 1.0 if args.each_row else _numbers(raw, raw.need(args.count or "lives", "--count"), notes)
    if args.sums_assured and not is_number(args.q):
        data["q"] = _numbers(raw, raw.need(args.q, "--q"), notes)
    print_warnings(notes)
    return data


def _numbers(raw: RawTable, header: str, notes: list[str]) -> np.ndarray:
    values = read_values(raw, header, "count", notes)[0]
    if np.isnan(values).any():
        raise InputError(f"{raw.place(int(np.isnan(values).argmax()), header)}: the number is missing.")
    return values
