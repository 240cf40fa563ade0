"""Guess what one table holds: its role, its columns of numbers and its dimensions."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tablecombine.api.analysis_file import ROLES
from tablecombine.errors import InputError, listing
from tablecombine.tables.core import numbers, vocabulary
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.coded_column import compact
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Labels
from tablecombine.tables.core.words import fold_header, is_total, measure_of, sex_of, unaccented, usual_name
from tablecombine.tables.core.working_table import count_distinct, first_rows
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.read import open_grid, shape_table, split_stacked
from tablecombine.tables.shape.headings import column_total, guess_wide, usual_dimension
from tablecombine.tables.shape.reshape import is_label_header
from tablecombine.tables.shape.stacked import guess_stacked

CHECK = "CHECK: "
_DAYS = {  # in the header or the file's name of a population
    "start": r"\b(1(st|er|\.)? ?(de |of )?(jan|enero|gennaio)|jan\w* ?0?1(st)?\b)|\b0?1\.0?1\.",
    "end": r"\b(31(st|\.)? ?(de |of )?(de[cz]|dic)|dec\w* ?31)|\b31\.12\.|year.end|end.of.year|jahresende",
    "middle": r"\bmid.?year|\b1(st|er|\.)? ?jul|\bjul\w* ?0?1(st)?\b|\b30(th|\.)? ?jun",
}
_USUAL_CHOICES = ("NR", "A-R_V-Y", "TOT_RESID", "BSL")  # Eurostat's numbers, all causes, residents and baseline
_OF_EVENTS = re.compile(r"ICD|Cause|Injury|Drug|Place of Death|Leading Cancer Sites|^icd10$")  # kept, unlike months


@dataclass(eq=False)
class Survey:
    """One table's entry in the analysis file."""

    path: str  # or a name for a frame
    data: Any
    grid: Sheet
    raw: RawTable
    role: str  # a key of ROLES
    keys: dict[str, Any]
    comments: dict[str, str] = field(default_factory=dict)  # by key
    headers: dict[str, str] = field(default_factory=dict)  # by dimension
    told: bool = False  # whether its role was given
    summed: list[str] = field(default_factory=list)
    # For a column that a dimension determines, by its name: that dimension, and its levels under each label.
    nested: dict[str, tuple[str, dict[str, list[str]]]] = field(default_factory=dict)

    @cached_property
    def margins(self) -> list[RawTable]:
        return list(split_stacked(self.raw).values())

    def labels(self, name: str) -> list[str]:
        """A dimension's levels, from its column, from `where` or from the file's footer."""
        if name in self.headers:
            header = self.headers[name]
            labels = next((raw.real_labels(header) for raw in self.margins if raw.provides(header)), [])
            return [label for label in labels if label not in self.raw.layout.unknown]
        said = self.keys.get("where", {}).get(name)
        return list(map(str, np.atleast_1d(said))) if said is not None else list(self.raw.layout.filters.get(name, ()))

    def looks_like_bands(self, name: str) -> bool | None:
        header = self.headers[name]
        return next(raw.looks_like_bands(header) for raw in self.margins if raw.provides(header))

    def counts_events(self) -> bool:
        """Whether the header of its counts says that they are."""
        return measure_of(str(self.keys.get("count"))) in ("count", "exposure")

    def could_be_counts(self) -> bool:
        """Whether its counts are whole, and none is negative."""
        texts = self.raw.columns[self.keys["count"]].text().texts
        return not any(re.fullmatch(r"-\d.*|\d*[.,](?!\d{3}$|0+$)\d+", text) for text in texts)

    def guess(self, key: str, value: Any, why: str) -> None:
        """Set a key, marked CHECK. A table of settings is added to, and what is already set stands."""
        if isinstance(value, dict) and isinstance(self.keys.get(key), dict):
            value = value | self.keys[key]
        elif key in self.keys:
            return
        self.keys[key] = value
        earlier = self.comments.get(key, "")
        self.comments[key] = earlier if why in earlier else f"{earlier}; {why}" if earlier else CHECK + why

    def settings(self, dimensions: Sequence[str]) -> dict[str, Any]:
        """The keys, with `columns` for the dimensions that would not find their own."""
        renamed = {
            name: header
            for name, header in self.headers.items()
            if name in dimensions
            and any(raw.provides(header) and not _finds(raw, name, header) for raw in self.margins)
        }
        renamed |= self.keys.get("columns", {})
        allowed = {entry.name for entry in fields(ROLES[self.role])}
        keys = self.keys | ({"columns": renamed} if renamed else {})
        return {key: value for key, value in keys.items() if key in allowed}


def _finds(raw: RawTable, name: str, header: str) -> bool:
    return raw.header_of(name) == header or name == header == raw.side_by_side()


def survey(data: Any, path: str, role: str | None = None, **keys: Any) -> Survey:
    """The role and the keys that are given stand. The others are guessed."""
    own = {key: value for key, value in keys.items() if key in {entry.name for entry in fields(Source)}}
    grid = open_grid(Source(data, **own), path)
    result = Survey(path, data, grid, shape_table(grid, Source(data, **own)), "source", dict(keys))
    if result.raw.layout.format != "plain":
        _published(result)
    elif role != "lookup":
        if not {"across", "count"} & keys.keys():
            wide, sure = guess_wide(grid, result.raw.spec)
            if wide and (sure or not _side_by_side(result.raw, _numeric(result.raw))):
                result.keys |= wide
                result.raw = shape_table(grid, Source(data, **own | wide))
                if not sure:
                    result.comments["across"] = CHECK + "the columns were taken for the levels of one dimension"
        _plain(result, role)
    result.role, result.told = role or result.role, role is not None
    _use_keys(result)
    if result.role == "source" and (stacked := guess_stacked(result.raw)):
        result.guess("stacked", stacked, "the first column was taken to name a dimension, and the second its level")
        _use_keys(result)
    for raw in result.margins:
        _find_dimensions(result, raw)
    return result


def survey_with(paths: Sequence[str], role: str | None = None, **headers: Any) -> list[Survey]:
    """Files, of which those that have a column given for `count`, `exposure` or `trials` use it so."""
    tables = [survey(path, path, role) for path in paths]
    given = {key: header for key, header in headers.items() if header}
    for key, header in given.items():
        if not any(table.raw.find(header) or table.raw.layout.unnamed_values for table in tables):
            tables[0].raw.need(header, key)
    for i, table in enumerate(tables):
        if own := {key: header for key, header in given.items() if table.raw.find(header)}:
            tables[i] = survey(table.data, table.path, role or ("source" if "count" in own else None), **own)
    return tables


def dimension_name(header: str) -> str:
    """A name that a formula can use."""
    name = usual_name(header) or re.sub(r"\W+", "_", fold_header(unaccented(header))).strip("_")
    return name if name[:1].isalpha() else f"x{name}"


def day_counted(table: Survey) -> str | None:
    """The day of each period on which a population was counted, if its format, header or name says."""
    texts = (str(table.keys.get("count", "")), Path(table.path).stem, *(row.text() for row in table.grid.above))
    said = fold_header(unaccented(" ".join(texts)))
    days = [day for day, pattern in _DAYS.items() if re.search(pattern, said)]
    return table.raw.layout.counted or (days[0] if len(days) == 1 else None)


def _use_keys(table: Survey) -> None:
    keys = {key: value for key, value in table.keys.items() if key != "counted" and key != "groupings"}
    table.raw = replace(table.raw, spec=Source(table.data, **keys))


def _published(table: Survey) -> None:
    layout, raw = table.raw.layout, table.raw
    if layout.no_counts:
        raise InputError(
            f"{table.path}: the file holds {layout.no_counts}, not counts. Give the events and the population, which "
            "say how precise each rate is. Rates can serve as a [standard] table."
        )
    measures = [header for header in raw.columns if header in layout.measures and measure_of(header) != "other"]
    if layout.count is not None:
        table.keys.setdefault("count", layout.count)
    elif measures and layout.format != "wonder":
        events = [header for header in measures if measure_of(header) == "count"]
        table.guess("count", (events or measures)[0], f"a guess among {listing(measures)}")
    elif "count" not in table.keys:
        raise InputError(f"{table.path}: none of its columns is known to hold counts: {listing(raw.columns)}.")
    if layout.exposure and "trials" not in table.keys:
        table.keys.setdefault("exposure", layout.exposure)
    if layout.people:
        table.role = "population"


def _numeric(raw: RawTable) -> list[str]:
    """The columns of numbers that are no labels."""
    numeric = [header for header in raw.columns if _holds_values(raw, header)]
    return [header for header in numeric if not is_label_header(header) or measure_of(header) == "exposure"]


def _plain(table: Survey, role: str | None) -> None:
    raw, keys = table.raw, table.keys
    if not raw.across:
        numeric = _numeric(raw)
        if "count" not in keys and (sides := _side_by_side(raw, numeric)):
            table.role = "source" if "count" in sides else "population"
            for key, columns in sides.items():
                why = "these columns were taken for the levels of one dimension"
                table.guess(key if "count" in sides else "count", columns, why)
        elif "count" not in keys:
            _find_count(table, numeric, role)
        if table.role == "source" and role != "population" and not {"exposure", "trials", "outcome"} & keys.keys():
            _find_size(table, numeric)
    if "status" in raw.across and "outcome" not in keys:
        keys["outcome"] = ["status"]
        table.comments["outcome"] = "each total over status is taken as fixed"
    stem = re.sub(r"[\W_]+", " ", unaccented(Path(table.path).stem))
    named = re.search(rf"{vocabulary.PEOPLE}|exposure|\bpop\b", stem) and not re.search(vocabulary.EVENTS, stem)
    vague = raw.layout.unnamed_values or not re.search(vocabulary.EVENTS, unaccented(str(keys.get("count"))))
    if named and vague and table.role == "source" and not {"exposure", "trials"} & keys.keys():
        table.role = "population"
    if (role or table.role) != "lookup":
        _use_keys(table)
        _find_marks(table, (role or table.role) == "source")


def _find_count(table: Survey, numeric: list[str], role: str | None) -> None:
    raw, keys = table.raw, table.keys
    numeric = [header for header in numeric if header not in (keys.get("exposure"), keys.get("trials"))]
    counts, people, unnamed = ([h for h in numeric if measure_of(h) == kind] for kind in ("count", "exposure", None))
    if people and (role == "population" or not (counts or (unnamed and _below(raw, unnamed[-1], people[0])))):
        table.role, options = "population", people
    elif counts:
        options = counts
    elif unnamed:
        sized = bool(people) or "trials" in map(measure_of, numeric) or {"exposure", "trials"} & keys.keys()
        pair = not sized and len(unnamed) > 1 and _below(raw, unnamed[-2], unnamed[-1])
        table.guess("count", unnamed[-2 if pair else -1], f"a guess among {listing(numeric)}")
        return
    elif role is None:
        table.role = "lookup"
        return
    else:
        raise InputError(f"{table.path}: no column looks like counts: {listing(raw.columns)}.")
    if len(options) > 1:
        table.guess("count", options[0], f"a guess among {listing(options)}")
    keys.setdefault("count", options[0])


def _find_size(table: Survey, numeric: list[str]) -> None:
    used = replace(table.raw, spec=Source(table.data, table.keys["count"])).value_headers()
    named = {measure_of(header): header for header in reversed(numeric) if header not in used}
    if size := next((key for key in ("exposure", "trials") if key in named), None):
        table.keys[size] = named[size]
    elif len(used) == 1 and (count := min(used)) in numeric:
        after = [header for header in numeric[numeric.index(count) + 1 :] if measure_of(header) is None]
        if larger := [header for header in after if _below(table.raw, count, header)]:
            table.guess("exposure", larger[0], "a guess; write `trials` if it counts lives, or remove it")


def _side_by_side(raw: RawTable, numeric: list[str]) -> dict[str, dict[str, dict[str, str]]]:
    """Headers such as `deaths_male` and `deaths_female`: for each measure, its column for each level."""
    found: dict[str, dict[str, str]] = {}
    for header in numeric:
        words = re.split(r"[\s_.:,()/-]+", header.strip(" _.:,()/-"))
        kinds = [measure_of(word) if len(word) > 2 else None for word in words]
        kind = next((kind for kind in ("other", "exposure", "trials", "count") if kind in kinds), None)
        if kind not in (None, "other") and measure_of(header) != "other":
            found.setdefault(str(kind), {})[header] = " ".join(words)
    columns: dict[str, dict[str, str]] = {}
    for measure, own in found.items():
        split = [text.split() for text in own.values()]
        start, end = (len(os.path.commonprefix([words[::step] for words in split])) for step in (1, -1))
        levels = [" ".join(words[start : len(words) - end]) for words in split]
        if start + end and all(levels) and len(set(levels)) == len(own) and sum(not is_total(x) for x in levels) > 1:
            columns[measure] = dict(zip(levels, own, strict=True))
    first = columns.get("count") or (None if "count" in found else columns.get("exposure"))
    if first is None:
        return {}
    by = re.search(r"(?<![a-z])by[ _-]([a-z]+)\.", Path(raw.origin).name.lower())  # as in deaths_by_borough.csv
    options = usual_dimension(list(first)), by and not usual_name(by[1]) and by[1], "group", "part"
    free = (name for name in options if name and raw.find(name) is None)
    name = next(free, "level")
    return {kind: {name: own} for kind, own in columns.items() if own.keys() == first.keys()}


def _find_marks(table: Survey, events: bool) -> None:
    columns = [table.raw.columns[header] for header in table.raw.value_headers()]
    texts = {text for column in columns if column.numbers() is None for text in column.text().texts}
    if events and any(numbers.is_suppressed(text) and not numbers.own_bounds(text) for text in texts):
        table.guess("suppressed", [1, 9], "the counts that a suppressed cell stands for")
    if dashes := sorted(numbers.DASHES.intersection(texts)):
        table.guess("marks", dict.fromkeys(dashes, 0), 'or "missing", or "suppressed"')


def _holds_values(raw: RawTable, header: str) -> bool:
    column = raw.columns[header]
    if column.numbers() is not None:
        return True
    texts = compact(column.text()).texts[:5000]
    return (
        all(map(numbers.is_value, texts))
        and any(map(numbers.is_number, texts))
        and not any(re.fullmatch(r"0\d+", text) for text in texts)
    )


def _below(raw: RawTable, small: str, large: str) -> bool:
    """Whether one column is far smaller than another, as events are beside their exposure."""
    return 2 * column_total(raw.columns[small]) < column_total(raw.columns[large])


def _find_dimensions(table: Survey, raw: RawTable) -> None:
    """Label columns, less those that another determines and those that are best summed over."""
    kept, count = _classifying(table, raw), len(raw.lines)
    within: dict[str, tuple[str, Labels]] = {}
    for header, labels in reversed(list(kept.items())):
        finer = (name for name, other in kept.items() if name != header and len(other.levels) < count)
        fine = next((x for x in finer if count_distinct([kept[x], labels], count) == len(kept[x].levels)), None)
        if fine is None and len(kept) == 2 and header in raw.layout.aliases.values():  # a row for each county
            fine = next((x for x in kept if len(kept[x].levels) == count > len(labels.levels)), None)
        if fine and len(labels.levels) > 1 and table.role != "lookup" and "" not in labels.levels:
            within[header] = fine, kept.pop(header)
    names = {}
    for header in kept:
        name = _name(raw, header, list(kept))
        if table.headers.setdefault(name, header) != header:
            name = f"{name}_{len(table.headers) + 1}"
        table.headers[name], names[header] = header, name
    if side := raw.side_by_side():
        table.headers[side] = side
    for header, (fine, labels) in within.items():
        if fine in kept:
            members: dict[str, list[str]] = {}
            real = set(raw.real_labels(fine))
            for level, row in zip(kept[fine].levels, first_rows(kept[fine].codes, len(kept[fine].levels)), strict=True):
                if level in real:
                    members.setdefault(labels.levels[labels.codes[row]], []).append(level)
            table.nested[_name(raw, header, [])] = names[fine], members


def _classifying(table: Survey, raw: RawTable) -> dict[str, Labels]:
    layout, count = raw.layout, len(raw.lines)
    kept: dict[str, Labels] = {}
    spare = []
    for header in raw.label_headers():
        if header in layout.codes or (header == "Cohort" and layout.format == "hmd"):
            continue
        known = layout.format != "plain" or header in raw.across or is_label_header(header)
        known = known or header in raw.spec.columns.values()
        if not known and (measure_of(header) == "other" or (measure_of(header) and _holds_values(raw, header))):
            continue
        codes, texts = compact(raw.columns[header].text())
        if not _holds_values(raw, header):
            raw.labels_in(header)  # refuses too many, before any work on each
        labels = Labels(codes, tuple(texts), header)
        if header in layout.overlapping or (header in layout.never_summed - layout.shared and header != "geo"):
            if len(texts) > 1 and raw.setting("where", header, header) is None:
                choice = next((text for text in texts if is_total(text) or text in _USUAL_CHOICES), texts[0])
                table.guess("where", {header: choice}, "these levels overlap or are alternatives, so one was chosen")
        elif header in layout.shared and (table.role != "source" or not _OF_EVENTS.search(header)):
            table.summed += [header] * (len(texts) > 1)
        elif not known and _holds_values(raw, header):
            spare += [labels] * all(text.isdigit() for text in texts)
        elif raw.real_labels(header):
            kept[header] = labels
    for labels in spare:
        if count_distinct([*kept.values(), labels], count) > count_distinct(list(kept.values()), count):
            kept[labels.column] = labels
    return kept


def _name(raw: RawTable, header: str, others: list[str]) -> str:
    """The user's or the publisher's name for a column, or the usual one for its header or its labels."""
    given = [name for name, own in raw.spec.columns.items() if raw.find(own) == header]
    aliases = [name for name, own in raw.layout.aliases.items() if own == header]
    if header in raw.across and raw.layout.format == "plain":
        given.append(header)
    if raw.layout.format in ("wonder", "eurostat"):
        given += [name for name in aliases if name not in ("country", "region")]
    if name := next(iter(given), None) or usual_name(header) or next(filter(None, map(usual_name, aliases)), None):
        return name
    labels, words = raw.real_labels(header), re.split(r"[\W_]+", unaccented(header))
    seems = None
    if len(labels) == 2 and set(map(sex_of, labels)) == {"male", "female"}:
        seems = "sex"
    elif re.fullmatch(r"column \d+", header):
        seems = usual_dimension(labels)
    elif labels and all(map(is_band, labels)):
        years = usual_dimension(labels) == "year"
        born = re.search(r"birth|born|geburt|naiss|nacim|nasc|geboort|f[oø]d|cohort|entry|issue", " ".join(words))
        dated = {"year", "period", "periode", "periodo", "time"}.intersection([*words, *map(usual_name, words)])
        aged = "age" in map(usual_name, words) or any(word.startswith("age") for word in words)
        seems = ("year" if dated and not born else None) if years else "age" if aged else None
    rivals = [x for x in others if x != header and seems in map(usual_name, [x, *re.split(r"[\W_]+", x)])]
    return seems if seems and not rivals and seems not in raw.layout.aliases else dimension_name(header)
