"""CDC WONDER exports: label and code columns in pairs, totals marked under Notes, and the query in a footer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.tables.core.coded_column import Coded, Column, compact
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import SOME_CAUSES, Labels, Note
from tablecombine.tables.core.words import clean, fold_header, plural
from tablecombine.tables.core.working_table import group
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.publishers.causes import overlapping
from tablecombine.tables.publishers.wonder_footer import Footer
from tablecombine.tables.shape.reshape import long_table
from tablecombine.tables.shape.where import wanted_labels

_COUNTS = ("Deaths", "Births", "Count", "Cases", "Fetal Deaths")
_USUAL = {
    "age": r".*\bAges?\b.*",
    "sex": r"Sex|Gender",
    "year": r"Year|Year/Month|Yearly July 1st Estimates",
    "state": r"(Residence |Occurrence )?States?( and (Puerto Rico|Territories)| of Residence)?",
    "county": r"(Residence |Occurrence )?County( of Residence)?",
    "race": r".*\bRace\b.*",
    "origin": r"Hispanic Origin|Ethnicity",
    "cause": r".*(ICD|Cause).*",
}
_SAME_POPULATION = re.compile(
    r"ICD|Cause|Injury|Drug|Place of Death|Weekday|Autopsy|Month|Week|Cancer Sites|Childhood Cancer|Infant Age"
)
_SOME_CAUSES = re.compile(r"ICD|Cause|Injury|Drug|Place of Death|Weekday|Autopsy|Cancer")
_OVERLAPPING = re.compile(r"Cause List|^MCD|Multiple Cause|(?<!Leading )Cancer Sites|Childhood Cancer")
_UNKNOWN = frozenset({"NS", "Not Available", "Unknown or Missing", "Other Races and Unknown combined"})
_MANY_SUPPRESSED = 100  # with so many and no zero among the rest, zeros are suppressed too


def recognise(grid: Sheet) -> bool:
    headers = [clean(cell) for cell in grid.header.cells]
    paired = any(f"{header} Code" in headers for header in headers[:40])
    footer = any(row.text().startswith("Dataset:") for row in grid.below[:3])
    return footer or (paired and headers[0] == "Notes" and any(name in headers for name in (*_COUNTS, "Population")))


def read(grid: Sheet, spec: TableSpec) -> RawTable:
    raw = long_table(replace(grid, below=[]), spec)
    columns = dict(raw.columns)
    labels = [header for header in columns if f"{header} Code" in columns]
    measures = frozenset(h for h in columns if h not in labels and h.removesuffix(" Code") not in labels)
    count = next((name for name in (*_COUNTS, "Population") if name in columns), None)
    if count is None and spec.format == "wonder" and not labels:
        raise InputError(f"{raw.origin}: this is not a CDC WONDER export: it has no Deaths and no Code columns.")
    footer = Footer.of(grid)
    notes = [f"Read as a CDC WONDER export{' of ' + footer.dataset if footer.dataset else ''}."]
    aliases = {name: h for name, usual in _USUAL.items() for h in reversed(labels) if re.fullmatch(usual, h)}
    partly = [
        text.strip() for key, years in footer.filters.items() if _usual(key) == "year" for text in years.split(";")
    ]
    if "year" in aliases:
        partly = [text for text in compact(columns[aliases["year"]].text()).texts if "(" in text]
        notes += [f"The year {text} was read as {text[:4]}." for text in partly]
        columns[aliases["year"]] = columns[aliases["year"]].mapped(lambda text: text.partition(" (")[0])
    notes += _partial_years(raw, partly, aliases.get("year"))
    if "age" in aliases:  # the code of "< 1 year" is 1
        columns[aliases["age"] + " Code"] = columns[aliases["age"]]
    total = _is(columns["Notes"], "Total") if "Notes" in columns else np.zeros(len(raw.lines), bool)
    for header in columns.keys() - measures:
        columns[header] = _with_totals(columns[header], total)
    if filters := footer.filters:
        limits = "; and to ".join(f"{key}: {value[:200]}" for key, value in filters.items())
        some = any(_SOME_CAUSES.search(key) for key in filters)
        notes.append(Note(f"The query was limited to {limits}.", SOME_CAUSES * some))
    notes.append("WONDER's terms forbid publishing counts of nine or fewer, which combined tables can reveal.")
    people = _numbers(columns["Population"]) if "Population" in columns else np.full(len(total), np.nan)
    shared = [h for h in labels if _shares_population(h, {h: columns[h] for h in labels}, people, total, aliases)]
    nested = [header for header in labels if _overlaps(header, columns[header])]
    apart = [h for h in labels if h not in shared and "Cancer" in h]  # the population of some sites is one sex's
    cover = _cover(footer)
    layout = FileLayout(
        "wonder",
        count=count,
        exposure="Population" if count != "Population" and not np.isnan(people).all() else None,
        population="Population" if "Population" in columns else None,
        people=count == "Population",
        subject="; ".join([footer.dataset, *(v for k, v in filters.items() if _usual(k) in (None, "cause"))]),
        aliases=aliases,
        measures=measures,
        codes=_codes(labels),
        shared=_codes(shared) | set(shared),
        never_summed=_codes(nested + apart) | {*nested, *apart},
        overlapping=_codes(nested) | set(nested),
        unknown=_UNKNOWN,
        filters=cover,
        withheld=partial(_withheld, footer, aliases, cover),
    )
    decimal = None if raw.separator == ";" else "."  # semicolons are a spreadsheet's, which may have changed the mark
    raw = replace(raw, columns=columns, notes=(*notes, *raw.notes), layout=layout, decimal=decimal)
    return raw if count is None else _suppression(raw, footer, count, people)


def _partial_years(raw: RawTable, labels: Sequence[str], header: str | None) -> list[Note]:
    """A warning for each year that is not yet over, unless `where` leaves it out."""
    chosen = raw.setting("where", "year", header) or raw.spec.where.get(header or "")
    spans = [band_limits(x) for x in wanted_labels(chosen) if is_band(x)] if chosen else [(0, np.inf)]
    years = [int(label[:4]) for label in labels if re.match(r"\d{4} \(.*partial", label)]
    text = "has only some months' events, so its counts and rates are too low. Leave it out with `where`."
    return [Note(f"The year {x} {text}", "partial-year") for x in years if any(a <= x < b for a, b in spans)]


def _suppression(raw: RawTable, footer: Footer, count: str, people: np.ndarray) -> RawTable:
    """Settle what a suppressed cell and an absent row stand for."""
    values, marked = _numbers(raw.columns[count]), _is(raw.columns[count], "Suppressed")
    zeros = bool((values == 0).any())
    cancer = "Cancer" in footer.dataset or any("Cancer Sites" in header for header in raw.columns)
    low, high = footer.threshold() or (None, 15 if cancer else 9)
    hides_zero = footer.hides("Show Zero Values", zeros)
    if low is None or zeros:
        many = footer.query.get("Show Zero Values") == "True" and marked.sum() >= _MANY_SUPPRESSED
        low = int(zeros or not ("Provisional" in footer.dataset or many))
    low, high = getattr(raw.spec, "suppressed", None) or (low, high)
    small = bool(((values > 0) & (values <= high)).any())
    hides_small = footer.hides("Show Suppressed", bool(marked.any()) or small)
    absent = (0 if hides_zero else low, high if hides_small else 0) if hides_zero or hides_small else None
    raw = replace(raw, layout=replace(raw.layout, suppressed=(low, high), absent=absent))
    if not marked.any():
        return raw
    raw = raw.noting(f"Suppressed was read as a count from {low} to {high}.")
    assert raw.layout.withheld is not None
    withheld = raw.layout.withheld({header: raw.columns[header].text() for header in raw.label_headers()}, len(values))
    race = raw.layout.aliases.get("race")
    if (rule := footer.least_population()) and race and any(map(_is_area, raw.columns)):
        withheld |= raw.columns[race].text().each(lambda text: text in rule[0]) & ~(people >= rule[1])
    if not (withheld := withheld & marked).any():
        return raw
    return raw.with_column(count, raw.columns[count].text().marking(withheld, "Missing")).noting(
        f"Took {plural(int(withheld.sum()), 'suppressed count')} as missing, because the footer says that their groups "
        "are suppressed whatever their size."
    )


def _withheld(
    footer: Footer,
    aliases: Mapping[str, str],
    cover: Mapping[str, tuple[str, ...]],
    columns: Mapping[str, Coded],
    count: int,
) -> np.ndarray:
    labels = {name: Coded(np.zeros(count, np.int8), own) for name, own in cover.items() if len(own) == 1}
    labels |= {name: columns[header] for name, header in aliases.items() if header in columns}
    if area := next(filter(_is_area, columns), None):
        labels["area"] = columns[area]
    return footer.withheld(labels, count)


def _is_area(header: str) -> bool:
    return "MSA" in header or "Metropolitan" in header


def _usual(header: str) -> str | None:
    return next((name for name, usual in _USUAL.items() if re.fullmatch(usual, header)), None)


def _codes(headers: list[str]) -> frozenset[str]:
    return frozenset(f"{header} Code" for header in headers)


def _is(column: Column, text: str) -> np.ndarray:
    return column.text().each(lambda own: own == text)


def _numbers(column: Column) -> np.ndarray:
    codes, texts = column.text()
    plain = (re.sub(r"[,. ](?=\d{3}\b)", "", text) for text in texts)
    return np.array([float(text) if text.isascii() and text.isdigit() else np.nan for text in plain])[codes]


def _with_totals(column: Column, total: np.ndarray) -> Column:
    coded = column.mapped(lambda text: "Not Stated" if text in ("NS", "Not Available") else text).text()
    return Column.of(coded.marking(total & coded.each(lambda text: not text), "Total"))


def _shares_population(
    header: str, labels: Mapping[str, Column], people: np.ndarray, total: np.ndarray, aliases: Mapping[str, str]
) -> bool:
    """Whether a column divides the events and not the people: by its rows' populations, or failing that its name."""
    named = _SAME_POPULATION.search(header) is not None
    if not named and header in aliases.values():
        return False
    rows = np.flatnonzero(~total & (people > 0))
    others = [column.text() for own, column in labels.items() if own != header]
    groups, number = group([Labels(codes[rows], tuple(texts), "") for codes, texts in others], len(rows))
    if number == len(rows):
        return named
    once = np.zeros(number)
    once[groups] = people[rows]
    return bool((once[groups] == people[rows]).all() and (named or np.ptp(once) > 0))


def _overlaps(header: str, column: Column) -> bool:
    """Whether one event can be under several of a column's levels."""
    if not _OVERLAPPING.search(header):
        return False
    levels = [text for text in compact(column.text()).texts if text != "Total"]
    one_each = "Cause List" in header and not header.startswith("MCD")
    return len(levels) > 1 and not (one_each and overlapping(levels) == [])


def _cover(footer: Footer) -> dict[str, tuple[str, ...]]:
    """The levels that the query was limited to, by the names that a dimension might have."""
    cover = {}
    if span := re.search(r"(\d{4}) ?- ?(\d{4})", footer.dataset):
        cover["year"] = tuple(map(str, range(int(span[1]), int(span[2]) + 1)))
    for key, value in footer.filters.items():
        name = _usual(key) or fold_header(key)
        levels = tuple(re.sub(r" \((\d+|provisional.*)\)$", "", part.strip()) for part in value.split(";"))
        if name == "state" and any(", " in level for level in levels):
            name = "county"
        if name != "cause":
            cover[name] = cover[fold_header(key)] = levels
    return cover
