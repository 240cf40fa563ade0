"""`tablecombine heterogeneity`: Solomon's variance factor and tests of uniformity, on one table."""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tablecombine import actuarial
from tablecombine.cli.arguments import add_common_arguments, add_where, print_warnings, where_from
from tablecombine.display.document import shown
from tablecombine.display.json import to_json
from tablecombine.errors import InputError
from tablecombine.tables.core.bands import band_limits
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, tidy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", help="counts by age, and by any groups")
    parser.add_argument("--count", default="deaths", metavar="COLUMN", help="the events (default: deaths)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--exposure", metavar="COLUMN", help="the time exposed (default: exposure)")
    size.add_argument("--trials", metavar="COLUMN", help="or the initial exposed to risk")
    parser.add_argument("--age", default="age", metavar="COLUMN", help="ages or age bands (default: age)")
    parser.add_argument("--by", default="", metavar="A,B", help="the columns that define the groups")
    add_where(parser)
    parser.add_argument("--ages", nargs=2, type=float, metavar=("FROM", "TO"), help="keep only these ages, inclusive")
    parser.add_argument("--degree", type=int, help="of the polynomials in age (default: chosen by F tests)")
    parser.add_argument("--max-degree", type=int, default=3, metavar="N", help="the highest degree tried (default: 3)")
    parser.add_argument(
        "--split", action="append", type=float, default=[], metavar="AGE", help="compare k below and from this age"
    )
    parser.add_argument("--level", type=float, help="of the limits (default: 0.90 for k, 0.95 for rates)")
    parser.add_argument("--rates", action="store_true", help="also list each rate, with limits that allow for k")
    add_common_arguments(parser)


def run(args: argparse.Namespace) -> int:
    by = list(dict.fromkeys(name.strip() for name in args.by.split(",") if name.strip()))
    size = {"trials": args.trials} if args.trials else {"exposure": args.exposure or "exposure"}
    level = {} if args.level is None else {"level": args.level}
    data, warnings = _read(args, by, size)
    common = {"age": args.age, "by": by, **size}
    try:
        factor = actuarial.variance_factor(
            data, args.count, degree=args.degree, max_degree=args.max_degree, split=args.split, **common, **level
        )
    except InputError as error:
        raise InputError(f"{args.table}: {error}") from error
    warnings += factor.warnings
    uniformity, compared = None, {}
    if by:
        try:
            uniformity = actuarial.uniformity_tests(data, args.count, degree=factor.degree, **common)
            warnings += uniformity.warnings
        except InputError as error:
            warnings.append(f"Uniformity is not tested. {error}")
    if len(by) > 1 and factor.across_groups:
        compared = {name: factor.compare(name) for name in by if factor.across_groups.table[name].nunique() > 1}
    rates = actuarial.rate_limits(data, args.count, k=factor.k, **size, **level) if args.rates else None
    warnings = list(dict.fromkeys(warnings))
    print_warnings(warnings)
    if args.json:
        record = asdict(factor) | {"across": {name: asdict(each) for name, each in compared.items()}}
        record |= {"uniformity": uniformity and asdict(uniformity), "rates": rates, "warnings": warnings}
        print(to_json(record))
        return 0
    parts = [factor.summary(), *(f"By {name}\n{comparison.summary()}" for name, comparison in compared.items())]
    if uniformity:
        parts.append(uniformity.summary())
    if rates is not None:
        parts.append(f"Rates, with {100 * (args.level or 0.95):g}% limits that allow for k\n{shown(rates)}")
    print("\n\n".join(parts))
    return 0


def _read(args: argparse.Namespace, by: list[str], size: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """The tidy table, indexed by the file's row numbers, with each age band at its middle age."""
    where = where_from(args.where)
    source = Source(args.table, args.count, where=where, sheet=args.sheet, decimal=args.decimal, **size)
    raw = open_table(source, args.table)
    raw.require((args.age, *by, *where))
    table = tidy(raw, {**{name: Field() for name in by}, args.age: Field(interval=True)})
    labels = {name: np.array(each.levels)[each.codes] for name, each in table.labels.items()}
    if missing := [name for name in (args.age, *by) if name not in labels]:
        raise InputError(f"{raw.origin}: column {missing[0]!r} holds only totals.")
    ages = table.labels[args.age]
    low, high = np.array([band_limits(label) for label in ages.levels])[ages.codes].T
    values = {args.age: (low + high - 1) / 2, args.count: table.count, **dict.fromkeys(size.values(), table.size)}
    data = pd.DataFrame({**labels, **values}, index=np.asarray(table.lines))
    notes = list(table.notes)
    if args.ages:
        return data[(low >= args.ages[0]) & (high <= args.ages[1] + 1) & np.isfinite(high)], notes
    if np.isinf(high).any():
        notes.append(f"The open band {labels[args.age][np.isinf(high)][0]} has no middle age, and is left out.")
    return data[np.isfinite(high)], notes
