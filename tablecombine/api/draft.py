"""Write a first analysis file for some tables."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tablecombine.api.guess_columns import Survey, dimension_name, survey
from tablecombine.errors import InputError, listing
from tablecombine.tables.core.bands import band_limits, canonical_bands, is_band
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.words import clean, fold, plural, quoted, toml_key
from tablecombine.tables.read import open_table, tidy
from tablecombine.tables.tidy.spellings import same_level

_SCALES = ("age", "year", "period", "cohort", "duration")


@dataclass(frozen=True)
class Draft:
    text: str  # the analysis file
    overview: str  # which dimensions each table has, and what to check


def draft_analysis(
    paths: Sequence[str], folder: Path, same_events: bool | None = None, sheet: str | None = None
) -> Draft:
    """An analysis file to be saved in `folder`. Every guess in it is marked CHECK."""
    tables = [survey(path, sheet) for path in paths]
    sources = [table for table in tables if table.role == "source"]
    if not sources:
        sources = [table for table in tables if table.role == "population"]
        for table in sources:
            table.role = "source"
    if not sources:
        raise InputError(f"{listing(paths)}: no column looks like counts.")
    _find_lookups(tables)
    sources = [table for table in tables if table.role == "source"]
    names = _source_names(sources)
    _assign_studies(sources, names, same_events)
    aside = _without_population(tables)
    tables = [table for table in tables if all(table is not other for other in aside)]
    studies = len({table.keys["study"] for table in tables if "study" in table.keys})
    kinds = _dimensions(tables)
    for name, kind in kinds.items():
        if kind == "category":
            _recode(name, tables)
    lines = ["# Lines marked CHECK are guesses. Paths are relative to this file.", "", "[dimensions]"]
    for name, kind in kinds.items():
        recoded = {label for table in tables for label in table.keys.get("recode", {}).get(name, ())}
        levels = dict.fromkeys(x for table in tables for x in table.labels(name) if x not in recoded)
        lines.append(_line(name, kind, listing(levels, 4)))
    for table in tables:
        keys = {"name": names[id(table)]} if table.role == "source" else {}
        keys["file"] = _relative(table.path, folder)
        renamed = {
            name: header
            for name, header in table.headers.items()
            if name in kinds and table.raw.header_of(name) != header
        }
        lines += ["", f"[[{table.role}]]"]
        entries = keys | table.keys | ({"columns": renamed} if renamed else {})
        lines += [_line(key, value, table.comments.get(key)) for key, value in entries.items()]
        if table.summed:
            lines.append(
                _comment(f"Summed over {listing(table.summed)}. To keep one, add it to [dimensions] and `columns`.")
            )
    omitted = [
        f"Left out {table.path}: it has no exposure, so it needs a population to join the rates." for table in aside
    ]
    lines += [line for sentence in omitted for line in ("", _comment(sentence))]
    lines += ["", "[model]", _line("formula", _formula(kinds, tables, studies), "a start: * adds interactions")]
    checks = omitted + [
        f"Check `{key}` of {table.path}: {comment.removeprefix('CHECK: ')}."
        for table in tables
        for key, comment in table.comments.items()
        if comment.startswith("CHECK")
    ]
    return Draft("\n".join(lines) + "\n", "\n".join([*_overview(tables, kinds), *([""] if checks else []), *checks]))


def _find_lookups(tables: list[Survey]) -> None:
    """A table with no known measure, and a row for each level of another table's dimension, describes those levels."""
    for table in tables:
        others = [other for other in tables if other is not table and other.role == "source"]
        shared = {name: h for name, h in table.headers.items() if any(name in other.headers for other in others)}
        keyed = [name for name in shared if len(table.labels(name)) == len(table.raw.lines)]
        if keyed and "count" in table.comments and len(table.headers) > 1:
            table.role, table.keys, table.comments = "lookup", {}, {}
        if table.role == "lookup":
            key = keyed[:1] or list(shared)
            for name in table.headers.keys() - set(key):
                for other in others:  # the lookup makes it a grouping
                    other.headers.pop(name, None)
            table.headers = {name: table.headers[name] for name in key}


def _dimensions(tables: list[Survey]) -> dict[str, str]:
    """Each dimension's type. One with a single level in all the tables is left out."""
    names = [name for table in tables for name in table.headers]
    names += [name for name in ("year", "sex", "age", "state") if any(table.labels(name) for table in tables)]
    kinds = {}
    for name in dict.fromkeys(names):
        having = [table for table in tables if name in table.headers]
        spans = {tuple(map(fold, table.labels(name))) for table in tables if table.labels(name)}
        if len({x for span in spans for x in span}) > 1 and (having or len(spans) > 1):
            looks = [table.raw.looks_like_bands(table.headers[name]) for table in having]
            whole = all(x.isdigit() or not x.replace(".", "").isdigit() for span in spans for x in span)
            scale = whole and any(word in name.split("_") for word in _SCALES)
            kinds[name] = "interval" if False not in looks and (True in looks or scale) else "category"
    return kinds


def _recode(name: str, tables: list[Survey]) -> None:
    known: list[str] = []
    for table in tables:
        labels = table.labels(name) if name in table.headers else []
        folded = set(map(fold, known))
        new = [label for label in labels if fold(label) not in folded]
        spare = [label for label in known[:200] if fold(label) not in set(map(fold, labels[:200]))]
        changes = {x: old for x in new[:200] if (old := same_level(x, spare, len(new) == len(labels)))}
        if changes:
            table.keys.setdefault("recode", {})[name] = changes
            table.comments["recode"] = "CHECK: taken to be the levels of an earlier table"
        known += [label for label in new if label not in changes]


def _source_names(sources: list[Survey]) -> dict[int, str]:
    names: dict[int, str] = {}
    for i, table in enumerate(sources):
        name = dimension_name(Path(table.path).name.partition(".")[0])
        names[id(table)] = name if name not in names.values() else f"{name}_{i + 1}"
    return names


def _without_population(tables: list[Survey]) -> list[Survey]:
    """Sources of bare counts that no exposure or population can turn into rates, beside sources that are rates."""
    sources = [table for table in tables if table.role == "source"]
    rated = {table.keys.get("study") for table in sources if {"exposure", "trials"} & table.keys.keys()}
    if not rated or any(table.role == "population" for table in tables):
        return []
    return [table for table in sources if table.keys.get("study") not in rated]


def _assign_studies(sources: list[Survey], names: dict[int, str], same_events: bool | None) -> None:
    if len(sources) < 2 or any("study" in table.headers for table in sources):
        return
    totals = [_total(table) for table in sources]
    for i, table in enumerate(sources):
        study, why = names[id(table)], "its events were taken to be in no other table"
        for j, other in enumerate(sources[:i]):
            if table.raw.layout.subject and table.raw.layout.subject == other.raw.layout.subject:
                reason = "it comes from the same database"
            else:
                reason = "their totals agree" if abs(totals[i] - totals[j]) <= 0.005 * totals[j] else ""
            if same_events or (same_events is None and reason):
                study, why = other.keys["study"], f"taken to count the same events as {names[id(other)]}: {reason}"
                break
        table.keys["study"] = study
        guess = same_events is None and i > 0
        table.comments["study"] = f"CHECK: {why}" if guess else "sources with the same study count the same events"


def _total(table: Survey) -> float:
    try:
        keys = {key: value for key, value in table.keys.items() if key not in ("exposure", "trials", "recode")}
        return float(np.nansum(tidy(open_table(Source(table.path, **keys), table.path), {}).count)) or np.nan
    except InputError:
        return np.nan


def _formula(kinds: dict[str, str], tables: list[Survey], studies: int) -> str:
    """Main effects, with a curve where the bands are many or no source has the finest ones."""
    terms = ["study"] if studies > 1 else []
    for name, kind in kinds.items():
        if name == "study" and studies > 1:
            continue
        counted = [table for table in tables if table.role == "source" and table.labels(name)]
        if not counted:
            continue
        term = name
        if kind == "interval":
            edges = {id(table): _edges(table.labels(name)) for table in tables}
            finest, own = set().union(*edges.values()), max(len(edges[id(table)]) for table in counted)
            if own < len(finest) or own > 40:
                term = f"spline({name}, {min(own - 2, 10)})" if own > 7 else f"poly({name}, {max(min(own - 2, 2), 1)})"
        terms.append(term)
    formula = " + ".join(terms) or "1"
    if any("outcome" in table.keys for table in tables) and "status" in terms:
        rest = " + ".join(term for term in terms if term != "status")
        formula = f"status * ({rest})" if rest else "status"
    return formula


def _edges(labels: list[str]) -> set[float]:
    return {end for band in canonical_bands([x for x in labels if is_band(x)]) for end in band_limits(band)}


def _overview(tables: list[Survey], kinds: dict[str, str]) -> list[str]:
    rows = [["table", "read as", *kinds]]
    for table in tables:
        counts = [len(table.labels(name)) for name in kinds]
        cells = [
            plural(n, "band" if kind == "interval" else "level") if n else "-"
            for n, kind in zip(counts, kinds.values(), strict=True)
        ]
        form = "wide" if "across" in table.keys else table.raw.layout.format
        rows.append([table.path, table.role + f" ({form})" * (form != "plain"), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).as_posix()
    except ValueError:  # another drive
        return Path(path).resolve().as_posix()


def _comment(text: str) -> str:
    return "# " + "".join(c for c in clean(text) if c.isprintable())[:160]


def _line(key: str, value: Any, comment: str | None) -> str:
    return f"{toml_key(key)} = {_toml(value)}" + (f"  {_comment(comment)}" if comment else "")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return quoted(value) if isinstance(value, str) else str(value)
