"""CDC WONDER exports: label and code columns in pairs, totals marked under Notes, and the query in a footer."""

import re
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.coded_column import Coded, Column, compact
from tablecombine.tables.core.raw import FileLayout, RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.words import clean, fold_header
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.shape.reshape import long_table

_COUNTS = ("Deaths", "Births", "Count", "Cases", "Fetal Deaths")
_USUAL = {
    "age": r".*\bAges?\b.*",
    "sex": r"Sex|Gender",
    "year": r"Year|Year/Month|Yearly July 1st Estimates",
    "state": r"(Residence |Occurrence )?States?",
    "county": r"(Residence |Occurrence )?County",
    "race": r".*\bRace\b.*",
    "origin": r"Hispanic Origin|Ethnicity",
    "cause": r".*(ICD|Cause).*",
}
_SAME_POPULATION = re.compile(
    r"ICD|Cause|Injury|Drug|Place of Death|Weekday|Autopsy|Month|Week|Cancer Sites|Infant Age"
)
_OVERLAPPING = re.compile(r"Cause List|^MCD|Multiple Cause|Cancer Sites")
_SETTINGS = re.compile(r"Group By|Show .*|Calculate Rates Per|Rate Options|Standard Population|Title")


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
    query = _query(grid)
    notes = [f"Read as a CDC WONDER export{' of ' + query['Dataset'] if 'Dataset' in query else ''}."]
    aliases = {name: h for name, usual in _USUAL.items() for h in reversed(labels) if re.fullmatch(usual, h)}
    if "year" in aliases:
        partial = [text for text in compact(columns[aliases["year"]].text()).texts if "(" in text]
        notes += [f"The year {text} was read as {text[:4]}." for text in partial]
        columns[aliases["year"]] = columns[aliases["year"]].mapped(lambda text: text.partition(" (")[0])
    if "age" in aliases:  # the code of "< 1 year" is 1
        columns[aliases["age"] + " Code"] = columns[aliases["age"]]
    if "Notes" in columns:
        codes, texts = columns["Notes"].text()
        total = np.array([text == "Total" for text in texts])[codes]
        for header in columns.keys() - measures:
            columns[header] = _with_totals(columns[header], total)
    filters = {key: value for key, value in query.items() if key != "Dataset" and not _SETTINGS.fullmatch(key)}
    if filters:
        notes.append(
            "The query was limited to " + "; and to ".join(f"{k}: {v[:200]}" for k, v in filters.items()) + "."
        )
    overlapping = frozenset(header for header in labels if _OVERLAPPING.search(header))
    notes += [f"One event can be under several levels of {header!r}: choose with `where`." for header in overlapping]
    notes.append("WONDER's terms forbid publishing counts of nine or fewer, which combined tables can reveal.")
    zeros = count is not None and "0" in columns[count].text().texts
    low, high = getattr(spec, "suppressed", None) or (int(zeros or "Provisional" not in query.get("Dataset", "")), 9)
    hides_zero, hides_small = (query.get(key) == "False" for key in ("Show Zero Values", "Show Suppressed"))
    populated = "Population" in columns and any(text.isdigit() for text in columns["Population"].text().texts)
    layout = FileLayout(
        "wonder",
        count=count,
        exposure="Population" if populated and count != "Population" else None,
        population="Population" if "Population" in columns else None,
        subject=" ".join([query.get("Dataset", ""), *(v for k, v in filters.items() if re.match(_USUAL["cause"], k))]),
        suppressed=(low, high),
        absent=(0 if hides_zero else low, high if hides_small else 0) if hides_zero or hides_small else None,
        aliases=aliases,
        measures=measures,
        codes=frozenset(f"{header} Code" for header in labels),
        shared=frozenset(h for h in columns if _SAME_POPULATION.search(h)),
        never_summed=overlapping | {f"{header} Code" for header in overlapping},
        filters=_cover(filters, query.get("Dataset", "")),
    )
    return replace(raw, columns=columns, notes=(*notes, *raw.notes), layout=layout, decimal=".")


def _with_totals(column: Column, total: np.ndarray) -> Column:
    codes, texts = column.text()
    blank = np.array([not text for text in texts])[codes]
    texts = ["Not Stated" if text in ("NS", "Not Available") else text for text in texts]
    return Column.of(Coded(np.where(blank & total, np.int32(len(texts)), codes), [*texts, "Total"]))


def _query(grid: Sheet) -> dict[str, str]:
    """The footer's first block, whose long values run over several lines."""
    query: dict[str, str] = {}
    key = None
    for row in grid.below[1:]:
        text = clean((grid.separator or " ").join(row.cells).rstrip(grid.separator))
        if text == "---":
            break
        if found := re.fullmatch(r"([A-Z0-9][^:;()]{1,60}):(.*)", text):
            key = found[1]
            query[key] = found[2].strip()
        elif key:
            query[key] += " " + text
    return {key: value for key, value in query.items() if value}


def _cover(filters: dict[str, str], dataset: str) -> dict[str, tuple[str, ...]]:
    """The levels that the query was limited to, by the names that a dimension might have."""
    cover = {}
    if span := re.search(r"(\d{4}) ?- ?(\d{4})", dataset):
        cover["year"] = tuple(map(str, range(int(span[1]), int(span[2]) + 1)))
    for key, value in filters.items():
        name = next((name for name, usual in _USUAL.items() if re.fullmatch(usual, key)), fold_header(key))
        levels = tuple(re.sub(r" \((\d+|provisional.*)\)$", "", part.strip()) for part in value.split(";"))
        if name == "state" and any(", " in level for level in levels):
            name = "county"
        if name != "cause":
            cover[name] = cover[fold_header(key)] = levels
    return cover
