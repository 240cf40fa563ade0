"""`tablecombine init`: inspect tables and write an analysis file for them."""

import argparse
import shlex
import sys
from pathlib import Path

import tablecombine
from tablecombine.api.guess.analysis import draft_analysis
from tablecombine.api.guess.columns import survey
from tablecombine.api.guess.text import analysis_text, overview
from tablecombine.errors import InputError
from tablecombine.store.atomic import replacing
from tablecombine.tables.files.decoding import workbook_kind


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="tables of counts, populations and lookups")
    parser.add_argument("-o", "--output", default="analysis.toml", help="the file to write (default: analysis.toml)")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument("--sheet", help="the sheet to read in each workbook")
    events = parser.add_mutually_exclusive_group()
    events.add_argument(
        "--same-events", dest="same", action="store_const", const=True, help="the tables count the same events"
    )
    events.add_argument(
        "--separate-studies", dest="same", action="store_const", const=False, help="each table counts its own events"
    )


def run(args: argparse.Namespace) -> int:
    target = Path(args.output)
    if any(target.resolve() == Path(file).resolve() for file in args.files):
        raise InputError(f"{target}: this is one of the tables. Name another file with -o.")
    if target.exists() and not args.force:
        raise InputError(f"{target}: it already exists. Name another file with -o, or replace it with --force.")
    draft = draft_analysis([survey(path, path, **_sheet(path, args.sheet)) for path in args.files], args.same)
    with replacing(target) as scratch:
        scratch.write_text(analysis_text(draft, target.parent), encoding="utf-8")
    print(f"{overview(draft)}\n\nWrote {target}. Next: tablecombine fit {shlex.quote(str(target))} -o fit.h5")
    try:
        tablecombine.read_analysis(target).builder.model()
    except InputError as error:
        print(f"tablecombine: warning: {target} needs a change before it will run. {error}", file=sys.stderr)
    return 0


def _sheet(path: str, sheet: str | None) -> dict[str, str]:
    return {"sheet": sheet} if sheet and Path(path).is_file() and workbook_kind(path) else {}
