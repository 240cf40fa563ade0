"""Match the tables' columns to each other: the dimensions, their groups, and the tables that only describe them."""

from __future__ import annotations

import re
from typing import Any

from tablecombine.api.guess.columns import CHECK, Survey
from tablecombine.api.guess.draft import Draft
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.table import Table
from tablecombine.tables.core.words import fold, sex_of
from tablecombine.tables.tidy.spellings import same_level
from tablecombine.template.causes import repeats_over

_SCALES = ("age", "year", "period", "cohort", "duration")
_FROM_FOOTERS = ("year", "sex", "age", "state", "county", "race", "origin", "country")
_CAUSES = re.compile(r".*(cause|causa|icd|ursache|oorzaak|orsak|arsa[gk]|diagnos|place_of_death).*")
# The labels that show two differently named columns to be one dimension. Fewer may be a scale, such as none to heavy.
_SHARED_LEVELS = 8
_REST = "(other)"


def find_places(draft: Draft) -> None:
    """Files that are each of one population, as the Human Mortality Database's are, differ in country."""
    placed = [table for table in draft.tables if table.raw.layout.place]
    for table in placed if len({table.raw.layout.place for table in placed if table.role == "source"}) > 1 else ():
        table.keys["where"] = {"country": table.raw.layout.place} | table.keys.get("where", {})


def match_names(draft: Draft) -> None:
    """A column takes the name of an earlier table's dimension that has the same labels."""
    for i, table in enumerate(draft.tables):
        earlier = {name: other for other in reversed(draft.tables[:i]) for name in other.headers}
        for name in [name for name in table.headers if name not in earlier and name not in table.raw.across]:
            own = set(map(fold, table.labels(name)))
            if len(own) < _SHARED_LEVELS or any(map(is_band, own)):
                continue
            for match in (x for x in earlier if x not in table.headers):
                theirs = set(map(fold, earlier[match].labels(match)))
                if len(own & theirs) >= 0.8 * max(len(own), len(theirs)):
                    table.headers = {match if x == name else x: header for x, header in table.headers.items()}
                    table.comments["columns"] = f"{CHECK}{table.headers[match]} was taken for {match}, by its labels"
                    break


def find_neighbours(draft: Draft) -> None:
    """A table of two columns, both of the levels of one dimension, lists the pairs that adjoin."""
    for table in list(draft.tables):
        if len(table.raw.columns) != 2 or table.told or (table.role != "lookup" and "count" not in table.comments):
            continue
        labels = {fold(text) for column in table.raw.columns.values() for text in column.text().texts}
        for name in dict.fromkeys(name for other in draft.having("source") for name in other.headers):
            levels = {fold(x) for other in draft.tables if other is not table for x in other.labels(name)}
            if len(labels & levels) > 0.9 * len(labels) and name not in _SCALES:
                draft.neighbours.append((table.path, name))
                draft.tables.remove(table)
                break


def find_lookups(draft: Draft) -> None:
    """A table with no known measure, and a row for each level of another table's dimension, describes those levels."""
    for table in draft.tables:
        others = [other for other in draft.tables if other is not table and other.role != "lookup"]
        shared = {name: h for name, h in table.headers.items() if any(name in other.headers for other in others)}
        keyed = [name for name in shared if len(table.labels(name)) == len(table.raw.lines)]
        guessed = table.comments.get("count", "").startswith(f"{CHECK}a guess") and not table.counts_events()
        if keyed and guessed and not table.told and (len(table.headers) > 1 or not table.could_be_counts()):
            table.role, table.keys, table.comments = "lookup", {}, {}
        if table.role == "lookup":
            key = keyed[:1] or list(shared)
            for name in table.headers.keys() - set(key):
                for other in others:  # the lookup makes it a grouping
                    if (header := other.headers.pop(name, None)) and other.raw.header_of(name) != header:
                        other.keys.setdefault("columns", {})[name] = header
                    other.nested.pop(name, None)
                if table.raw.find(name) != name:
                    table.keys.setdefault("columns", {})[name] = table.headers[name]
            table.headers = {name: table.headers[name] for name in key}


def find_groups(draft: Draft) -> None:
    """Where one table is by state and another shows the states of its counties, the states are groups of counties."""
    for table in draft.tables:
        for coarse, (fine, members) in (_states_of_counties(table, draft) | table.nested).items():
            users = [other for other in draft.tables if coarse in other.headers and fine not in other.headers]
            if not users or table.looks_like_bands(fine) is not False or fine not in table.headers:
                continue
            for label, parts in members.items():
                known = draft.groups.setdefault(fine, {}).get(label, [])
                if parts != [label]:
                    draft.groups[fine][label] = list(dict.fromkeys([*known, *parts]))
            for other in users:
                other.headers = {fine if name == coarse else name: header for name, header in other.headers.items()}
    areas = list(dict.fromkeys(x for t in draft.tables if t.raw.layout.format == "eurostat" for x in t.labels("geo")))
    smallest = [area for area in areas if not any(x != area and x.startswith(area) for x in areas)]
    for area in (area for area in areas if area not in smallest and re.fullmatch(r"[A-Z]{2}[A-Z0-9]{0,2}", area)):
        draft.groups.setdefault("geo", {})[area] = [x for x in smallest if x.startswith(area)]


def _states_of_counties(table: Survey, draft: Draft) -> dict[str, tuple[str, dict[str, list[str]]]]:
    """In WONDER's exports, a county's code starts with its state's."""

    def codes(own: Survey, name: str) -> dict[str, str]:
        if own.raw.layout.format != "wonder" or (header := own.headers.get(name)) is None:
            return {}
        labels, coded = (own.raw.columns[column].text() for column in (header, f"{header} Code"))
        pairs = dict(zip(labels.codes.tolist(), coded.codes.tolist(), strict=True))
        return {labels.texts[i]: coded.texts[j] for i, j in pairs.items() if coded.texts[j].isdigit()}

    states = {int(code): label for other in draft.tables for label, code in codes(other, "state").items()}
    members: dict[str, list[str]] = {}
    for county, code in codes(table, "county").items():
        if int(code) // 1000 in states:
            members.setdefault(states[int(code) // 1000], []).append(county)
    return {"state": ("county", members)} if members else {}


def find_kinds(draft: Draft) -> None:
    """Each dimension's type. One with a single level in all the tables is left out."""
    tables, draft.kinds = draft.tables, {}
    for name in dict.fromkeys([*(name for table in tables for name in table.headers), *_FROM_FOOTERS]):
        having = [table for table in tables if name in table.headers]
        if not having and any(name in table.nested or table.raw.provides(name) for table in tables):
            continue
        spans = {tuple(map(fold, table.labels(name))) for table in tables if table.labels(name)}
        several = len({x for span in spans for x in span}) > 1 and (having or len(spans) > 1)
        if several or _only_limited(name, draft):
            looks = [table.looks_like_bands(name) for table in having]
            whole = all(x.isdigit() or not x.replace(".", "").isdigit() for span in spans for x in span)
            scale = whole and any(word in name.split("_") for word in _SCALES)
            draft.kinds[name] = "interval" if False not in looks and (True in looks or scale) else "category"


def _only_limited(name: str, draft: Draft) -> bool:
    """Whether one export is limited to some levels of a category, and another of its database is a sum over all."""
    sources = draft.having("source")
    limited = {table.raw.layout.subject for table in sources if table.raw.layout.filters.get(name)}
    whole = [table for table in sources if table.raw.layout.subject in limited and not table.labels(name)]
    whole = [table for table in whole if name != "state" or not table.labels("county")]
    complete = any(name in table.headers and name not in table.raw.layout.filters for table in draft.tables)
    return bool(whole) and not complete and name not in ("age", "year")


def recode(name: str, draft: Draft) -> None:
    known: list[str] = list(draft.groups.get(name, ()))
    for table in draft.tables:
        labels = table.labels(name) if name in table.headers else []
        folded, own = set(map(fold, known)), set(map(fold, labels))
        new = [label for label in labels if fold(label) not in folded]
        spare = [label for label in known[:200] if fold(label) not in own]
        changes = {x: old for x in new[:200] if (old := same_level(x, spare, len(new) == len(labels)))}
        if changes and name not in draft.groups:
            table.guess("recode", {name: changes}, "taken to be the levels of an earlier table")
        known += [label for label in new if label not in changes]


def declaration(name: str, draft: Draft, read: dict[Survey, list[Table]]) -> Any:
    kind = draft.kinds[name]
    if kind == "category" and _only_limited(name, draft):
        levels = draft.levels(name)
        other = {"male": "Female", "female": "Male"}.get(sex_of(levels[0]) or "", _REST)
        return levels if name == "sex" and len(levels) > 1 else [*levels, other]
    if kind == "interval" or name in ("study", "status"):
        return kind
    of_events = {"type": kind, "divides": "events"}
    tables = [(table, margin) for table in draft.tables for margin in read.get(table, ())]
    if any(name in margin.divides_events for _, margin in tables):
        return of_events
    sized = [(margin, margin.count if table.role == "population" else margin.size) for table, margin in tables]
    people = [(margin, values) for margin, values in sized if values is not None]
    own = [(margin, values) for margin, values in people if name in margin.labels or name in margin.where]
    cause = _CAUSES.fullmatch(name) is not None
    if name == "sex":
        if people and not own:
            draft.doubts[name] = "no population has it, so rates by sex take the sexes for equally many"
    elif own and all(not t.publisher and name in t.labels and repeats_over(t, values, [name]) for t, values in own):
        if cause or len(set(own[0][1].tolist())) > 1:  # one exposure for all rows is a designed trial's
            draft.doubts[name] = 'its levels have the same population, so they were taken to share it; or "people"'
            return of_events
    elif people and not own and cause:
        draft.doubts[name] = "taken for causes, whose levels share one population"
        return of_events
    elif people and not own and not any(name in table.headers for table in draft.having("lookup")):
        draft.doubts[name] = 'no population has it; if it divides the events, as causes do, add divides = "events"'
    return kind
