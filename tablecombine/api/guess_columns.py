"""Guess what a table holds: its role, its columns of numbers and its dimensions."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import numbers
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.coded_column import compact
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Labels
from tablecombine.tables.core.words import clean, fold_header, is_total, is_unknown, unaccented
from tablecombine.tables.core.working_table import count_distinct
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.read import open_grid, shape_table
from tablecombine.tables.shape.reshape import LABEL_HEADER

_MEASURES = {  # in the order in which they are tried
    "other": r".*(rate|ratio|percent|%|per \d|expected|notes?$|flags?$|comments?$).*|[mq]x",
    "exposure": r".*(exposure|exposed|person.?(years|time)|pyrs|population|holders).*|e|y|py|pop|years|ex",
    "trials": r"(.* )?(lives|trials|at risk|tested|policies)",
    "count": r".*(deaths|cases|events|claims|births|lapses).*|d|dx|n|count|counts|freq|frequency|number|dead|value",
}
_HEADINGS = {
    "sex": r"(fe)?males?|m|f|(wo)?men",
    "status": r"dead|alive|died|survived|survivors",
    "year": r"(1[7-9]|2[01])\d\d(\D.*)?",
}
_USUAL = {"age": r"ages?( ?(group|band|class|gp|grp)s?)?", "sex": r"sex|gender", "year": r"(calendar )?year"}


@dataclass
class Survey:
    """One file's entry in the analysis file."""

    path: str
    raw: RawTable
    role: str  # source, population, lookup, or standard
    keys: dict[str, Any]
    comments: dict[str, str] = field(default_factory=dict)  # by key
    headers: dict[str, str] = field(default_factory=dict)  # by dimension
    summed: list[str] = field(default_factory=list)

    def labels(self, name: str) -> list[str]:
        """A dimension's levels, from its column or from the file's footer."""
        if name in self.headers:
            return self.raw.real_labels(self.headers[name])
        return list(self.raw.layout.filters.get(name, ()))


def survey(path: str, sheet: str | None = None) -> Survey:
    keys: dict[str, Any] = {"sheet": sheet} if sheet and path.lower().endswith((".xlsx", ".xlsm")) else {}
    spec = Source(path, **keys)
    grid = open_grid(spec, path)
    raw = shape_table(grid, spec)
    if raw.layout.format != "plain":
        result = _published(path, raw, keys)
    else:
        wide = _wide_keys(grid)
        unnamed = not wide and _alike_columns(raw)
        if wide or unnamed:
            keys |= wide or {"across": ["group"]}
            raw = shape_table(grid, Source(path, **keys))
        result = _plain(path, raw, keys)
        if unnamed:
            result.comments["across"] = "CHECK: the columns were taken for the levels of one dimension"
    _find_dimensions(result)
    return result


def dimension_name(header: str) -> str:
    """A name that a formula can use."""
    folded = fold_header(unaccented(header))
    usual = next((name for name, pattern in _USUAL.items() if re.fullmatch(pattern, folded)), None)
    name = usual or re.sub(r"\W+", "_", folded).strip("_")
    return name if name[:1].isalpha() else f"x{name}"


def _measure(header: str) -> str | None:
    return next((key for key, pattern in _MEASURES.items() if re.fullmatch(pattern, fold_header(header))), None)


def _heading(cells: list[str]) -> str | None:
    """What a header row's labels are levels of, if they are levels."""
    labels = [cell for cell in cells if cell and not is_total(cell) and not is_unknown(cell)]
    for name, pattern in _HEADINGS.items():
        if len({label.lower() for label in labels if re.fullmatch(pattern, label.lower())}) > 1:
            return name
    return "age" if sum(map(is_band, labels)) > 1 else None


def _alike_columns(raw: RawTable) -> bool:
    """Three or more columns of numbers of a like size, none of which is named as a measure."""
    numeric = [h for h in raw.columns if _holds_values(raw, h) and not LABEL_HEADER.fullmatch(fold_header(h))]
    parts = [header for header in numeric if not is_total(header)]
    if not 3 <= len(parts) <= 200 or len(numeric) == len(raw.columns) or any(map(_measure, numeric)):
        return False
    return not _below(raw, parts[0], parts[-1], 20) and not _below(raw, parts[-1], parts[0], 20)


def _wide_keys(grid: Sheet) -> dict[str, Any]:
    rows = [[clean(cell) for cell in grid.header.cells]]
    for row in reversed(grid.above):  # headings repeat until enough rows are taken to tell the columns apart
        columns = [cell for cell in rows[0][1:] if cell]
        if len(set(columns)) == len(columns) or not any(row.cells[1:]):
            break
        rows.insert(0, [clean(cell) for cell in row.cells])
    if len(rows) == 1 and _heading(rows[0]) is None:
        return {}
    keys: dict[str, Any] = {"across": []}
    for i, cells in enumerate(rows):
        name = _heading(cells[1:])
        measures = {_measure(cell): cell for cell in reversed(cells[1:]) if cell}
        if name is None and "count" in measures and len(keys) == 1:
            keys |= {
                key: measures[key]
                for key in ("count", "trials" if "trials" in measures else "exposure")
                if key in measures
            }
        else:
            keys["across"].append(name if name and name not in keys["across"] else f"group{i + 1}")
    if not any(cells[0] for cells in rows):
        first = [text for text in compact(grid.columns[0].text()).texts if text]
        keys["down"] = [_heading(first) or "group"]
    return keys if keys["across"] else {}


def _published(path: str, raw: RawTable, keys: dict[str, Any]) -> Survey:
    layout = raw.layout
    if layout.no_counts:
        raise InputError(
            f"{path}: the file holds {layout.no_counts}, not counts. Rates can serve as a [standard] table."
        )
    if layout.count is None:
        raise InputError(f"{path}: none of its columns is known to hold counts: {listing(raw.columns)}.")
    people = layout.count.lower() in ("population", "exposure") or (
        layout.format == "eurostat" and re.search(r"pjan|proj_|_pop", path.lower()) is not None
    )
    keys |= {"count": layout.count, **({"exposure": layout.exposure} if layout.exposure else {})}
    return Survey(path, raw, "population" if people else "source", keys)


def _plain(path: str, raw: RawTable, keys: dict[str, Any]) -> Survey:
    result = Survey(path, raw, "source", keys)
    if not raw.across:
        numeric = [h for h in raw.columns if _holds_values(raw, h) and not LABEL_HEADER.fullmatch(fold_header(h))]
        numeric += [h for h in raw.columns if h not in numeric and _measure(h) == "exposure" and _holds_values(raw, h)]
        named = {_measure(header): header for header in reversed(numeric)}
        unnamed = [header for header in numeric if _measure(header) is None]
        size = next((key for key in ("exposure", "trials") if key in named), None)
        if "count" in named:
            keys["count"] = named["count"]
        elif size == "exposure" and not (unnamed and _below(raw, unnamed[-1], named[size])):
            result.role, keys["count"], size = "population", named[size], None
        elif unnamed:
            pair = size is None and len(unnamed) > 1 and _below(raw, unnamed[-2], unnamed[-1])
            keys["count"] = unnamed[-2 if pair else -1]
            result.comments["count"] = f"CHECK: a guess among {listing(numeric)}"
        else:
            result.role, size = "lookup", None
        after = numeric[numeric.index(keys["count"]) + 1 :] if result.role == "source" else []
        if size:
            keys[size] = named[size]
        elif larger := [h for h in after if _measure(h) != "other" and _below(raw, keys["count"], h)]:
            keys["exposure"] = larger[0]
            result.comments["exposure"] = "CHECK: a guess; write `trials` if it counts lives, or remove it"
        result.raw = raw = replace(raw, spec=Source(path, **keys))
    if "status" in raw.across:
        keys["outcome"] = ["status"]
        result.comments["outcome"] = "each total over status is taken as fixed"
    if re.search("population|exposure", path.rpartition("/")[2].lower()) and raw.layout.unnamed_values:
        result.role = "population"
    if result.role == "source":
        column = raw.columns[raw.need(str(raw.value_columns()["count"]), "count")]
        texts = column.text().texts if column.numbers() is None else []
        if any(numbers.is_suppressed(text) and not numbers.own_bounds(text) for text in texts):
            keys["suppressed"] = [1, 9]
            result.comments["suppressed"] = "CHECK: the counts that a suppressed cell stands for"
        if dashes := sorted(numbers.DASHES.intersection(texts)):
            keys["marks"] = dict.fromkeys(dashes, 0)
            result.comments["marks"] = 'CHECK: or "missing", or "suppressed"'
    return result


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


def _below(raw: RawTable, small: str, large: str, times: float = 2) -> bool:
    """Whether one column is far smaller than another, as events are beside their exposure."""

    def total(header: str) -> float:
        values = raw.columns[header].numbers()
        if values is None:
            codes, texts = raw.columns[header].text()
            mark = next(iter(numbers.evidence(texts)[0]), ".")
            values = np.array([numbers.read_number(text, mark) or 0.0 for text in texts])[codes]
        return float(np.nansum(values))

    return times * total(small) < total(large)


def _find_dimensions(survey: Survey) -> None:
    """Label columns, less those that another determines and those that are best summed over."""
    raw, layout = survey.raw, survey.raw.layout
    usual = {header: name for name, header in list(layout.aliases.items())[::-1] if name not in ("country", "region")}
    count = len(raw.lines)
    kept: dict[str, Labels] = {}
    spare = []
    for header in raw.label_headers():
        if header in layout.codes or header == "Cohort" and layout.format == "hmd":
            continue
        known = layout.format != "plain" or header in raw.across or LABEL_HEADER.fullmatch(fold_header(header))
        if not known and _measure(header) is not None and (_measure(header) == "other" or _holds_values(raw, header)):
            continue
        codes, texts = compact(raw.columns[header].text())
        labels = Labels(codes, tuple(texts), header)
        if header in layout.shared:
            survey.summed.append(header)
            if header in layout.never_summed and len(texts) > 1:
                _choose_one(survey, header, texts)
        elif header in layout.never_summed and header != "geo":
            if len(texts) > 1:
                _choose_one(survey, header, texts)
        elif not known and _holds_values(raw, header):
            spare += [labels] * all(text.isdigit() for text in texts)
        elif raw.real_labels(header):
            kept[header] = labels
    for labels in spare:
        if count_distinct([*kept.values(), labels], count) > count_distinct(list(kept.values()), count):
            kept[labels.column] = labels
    for header, labels in reversed(list(kept.items())):
        finer = (other for name, other in kept.items() if name != header and len(other.levels) < count)
        nested = any(count_distinct([other, labels], count) == len(other.levels) for other in finer)
        if nested and len(labels.levels) > 1 and survey.role != "lookup" and "" not in labels.levels:
            del kept[header]
    for header in kept:
        name = (
            header if header in raw.across and layout.format == "plain" else usual.get(header) or dimension_name(header)
        )
        survey.headers[name if name not in survey.headers else f"{name}_{len(survey.headers) + 1}"] = header


def _choose_one(survey: Survey, header: str, texts: Any) -> None:
    choice = next((text for text in texts if is_total(text) or text in ("NR", "A-R_V-Y")), texts[0])
    survey.keys.setdefault("where", {})[header] = choice
    survey.comments["where"] = "CHECK: these columns' levels overlap or are alternatives, so one was chosen"
