"""Arguments and output that several commands share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tablecombine.display.text import paragraph
from tablecombine.errors import InputError

if TYPE_CHECKING:
    from tablecombine.api.analysis import Analysis
    from tablecombine.fitting.warnings import Caution
    from tablecombine.tables.core.spec import Population


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """An analysis file, or tables with the flags that stand for one."""
    parser.add_argument("files", nargs="+", metavar="FILE", help="an analysis file (.toml), or tables")
    parser.add_argument(
        "--formula", help='the model (default: auto()); with tables, also the count: "deaths ~ sex + age"'
    )
    parser.add_argument("--coding", choices=["treatment", "orthogonal"], help="of the formula's columns")
    parser.add_argument("--dispersion", type=_dispersion, help='a number, "estimate" or "by source"')
    tables = parser.add_argument_group("with tables and no analysis file")
    size = tables.add_mutually_exclusive_group()
    size.add_argument("--exposure", metavar="COLUMN", help="person-years, in the tables that have it")
    size.add_argument("--trials", metavar="COLUMN", help="lives at risk, in the tables that have it")
    tables.add_argument("--population", metavar="FILE:COLUMN", help="the cells' weights")
    studies = tables.add_mutually_exclusive_group()
    studies.add_argument("--same-events", action="store_true", help="the tables count the same events")
    studies.add_argument("--separate-studies", action="store_true", help="the tables count different events")


def _dispersion(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.replace("-", " ")


def analysis_from(args: argparse.Namespace, *outputs: str | None) -> Analysis:
    """The analysis that `add_analysis` describes, none of whose files may be among the command's `outputs`.

    Pass `args.formula` on to its methods.
    """
    from tablecombine.model.builder import checked_dispersion

    analysis = _from_file(args) if any(name.lower().endswith(".toml") for name in args.files) else _from_tables(args)
    builder, request = analysis.builder, analysis.builder.request
    builder.coding = args.coding or builder.coding
    if args.dispersion is not None:
        builder.dispersion = checked_dispersion(args.dispersion)
    specs = (*request.sources, *request.populations, *request.lookups, *request.neighbours, request.standard)
    for output in outputs:
        require_other_file(output, [*args.files, *(spec.data for spec in specs if spec is not None)])
    return analysis


def _from_file(args: argparse.Namespace) -> Analysis:
    from tablecombine.api.reading import read_analysis

    if len(args.files) > 1:
        raise InputError("Give one analysis file, or tables, but not both.")
    for flag in ("exposure", "trials", "population", "same_events", "separate_studies"):
        if getattr(args, flag):
            raise InputError(f"--{flag.replace('_', '-')} is for tables given directly. Say it in {args.files[0]}.")
    return read_analysis(args.files[0])


def _from_tables(args: argparse.Namespace) -> Analysis:
    from tablecombine.api.analysis import Analysis
    from tablecombine.design.formula.formula import parse
    from tablecombine.tables.core.spec import Source
    from tablecombine.tables.read import open_table

    if args.formula is None or parse(args.formula).auto == ():
        return _guessed(args)
    count, stems = parse(args.formula).response, [Path(name).name.split(".")[0] for name in args.files]
    sources = []
    for number, (path, stem) in enumerate(zip(args.files, stems, strict=True), 1):
        name = stem if stem and stems.count(stem) == 1 else f"{stem} {number}"
        study = "all" if args.same_events else name if args.separate_studies else None
        sources.append(Source(path, count, name=name, study=study, exposure=args.exposure, trials=args.trials))
    if (size := args.exposure or args.trials) and len(sources) > 1:
        bare = [replace(source, exposure=None, trials=None) for source in sources]
        having = [open_table(source, "").find(size) is not None for source in bare]
        if any(having):
            sources = [full if has else plain for full, plain, has in zip(sources, bare, having, strict=True)]
    return Analysis(sources, populations=_populations(args), formula=args.formula)


def _populations(args: argparse.Namespace) -> list[Population]:
    from tablecombine.tables.core.spec import Population

    if not args.population:
        return []
    path, colon, column = args.population.rpartition(":")
    return [Population(args.population) if not colon or Path(args.population).is_file() else Population(path, column)]


def _guessed(args: argparse.Namespace) -> Analysis:
    """The analysis that `init` would write, given the flags. Its guesses go to standard error."""
    from tablecombine.api.analysis import Analysis
    from tablecombine.api.guess.analysis import draft_analysis
    from tablecombine.api.guess.columns import survey_with
    from tablecombine.api.guess.text import analysis_text
    from tablecombine.design.formula.formula import parse
    from tablecombine.model.builder import DEFAULT

    formula = args.formula or DEFAULT
    tables = survey_with(args.files, count=parse(formula).response, exposure=args.exposure, trials=args.trials)
    for spec in _populations(args):
        tables += survey_with([str(spec.data)], "population", count=spec.count)
    draft = draft_analysis(tables, args.same_events or (False if args.separate_studies else None), cautious=True)
    for sentence in draft.checks():
        print(paragraph(sentence), file=sys.stderr)
    analysis = Analysis(**draft.arguments(), formula=formula)
    analysis.analysis_text = analysis_text(draft, Path(), formula)
    return analysis


def add_where(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--where", action="append", default=[], metavar="NAME=LEVEL", help="keep these cells; repeat it for more"
    )


def where_from(conditions: Sequence[str], flag: str = "--where", example: str = "sex=male") -> dict[str, list[str]]:
    """From `name=level`, repeated or joined by commas. A name given twice keeps both levels."""
    where: dict[str, list[str]] = {}
    for text in conditions:
        if "=" not in text.split(",")[0]:
            raise InputError(f"{flag} {text}: write it as name=level, such as {example}.")
        pairs: list[str] = []
        for piece in text.split(","):
            name, equals, _ = piece.partition("=")
            if pairs and not (equals and name.strip(" <>")):
                pairs[-1] += f",{piece}"  # the comma is part of a label
            else:
                pairs.append(piece)
        for pair in pairs:
            name, _, level = pair.partition("=")
            where.setdefault(name.strip(), []).append(level.strip())
    return where


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="write .csv, .parquet or .h5, not standard output")


def require_other_file(output: str | None, inputs: Iterable[object]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    if output is None:
        return
    if not Path(output).parent.is_dir():
        raise InputError(f"{output}: cannot be written, because the folder {Path(output).parent} does not exist.")
    if any(isinstance(name, str | Path) and Path(name).resolve() == Path(output).resolve() for name in inputs):
        raise InputError(f"{output}: this is an input, and would be overwritten. Choose another name.")


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of every command that reads one table."""
    parser.add_argument("--sheet", help="a workbook's sheet")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if it is in doubt")
    parser.add_argument("--json", action="store_true", help="write JSON")


def print_warnings(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(paragraph(warning, "Warning: "), file=sys.stderr)


def warn(cautions: Iterable[Caution]) -> None:
    sys.stdout.flush()
    for caution in cautions:
        print(paragraph(caution.message, f"Warning ({caution.code}): "), file=sys.stderr)
