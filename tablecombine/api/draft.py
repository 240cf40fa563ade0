"""Guess an analysis from its tables: how their dimensions match, and which of them count the same events."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tablecombine.api.guess_columns import CHECK, ROLES, Survey, day_counted, dimension_name
from tablecombine.api.guess_reading import read_on_trial, total_limits
from tablecombine.errors import InputError, listing
from tablecombine.tables.core.bands import band_label, band_limits, is_band
from tablecombine.tables.core.spec import Neighbours
from tablecombine.tables.core.table import Table
from tablecombine.tables.core.words import fold, sex_of, unaccented
from tablecombine.tables.tidy.spellings import same_level
from tablecombine.template.causes import repeats_over
from tablecombine.template.totals import TOLERATED

_SCALES = ("age", "year", "period", "cohort", "duration")
_FROM_FOOTERS = ("year", "sex", "age", "state", "county", "race", "origin", "country")
_CAUSES = re.compile(r".*(cause|causa|icd|ursache|oorzaak|orsak|arsa[gk]|diagnos|place_of_death).*")
_SHARED_LEVELS = (
    8  # that show two differently named columns to be one dimension; fewer may be a scale, such as none to heavy
)
_REST = "(other)"


@dataclass
class Draft:
    """An analysis, as the surveys of its tables and what was settled between them."""

    tables: list[Survey]
    kinds: dict[str, str] = field(default_factory=dict)  # each dimension's type
    dimensions: dict[str, Any] = field(default_factory=dict)  # as `[dimensions]` has them
    doubts: dict[str, str] = field(default_factory=dict)  # by dimension
    groups: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    neighbours: list[tuple[str, str]] = field(default_factory=list)  # a file, and its dimension
    left_out: list[Survey] = field(default_factory=list)

    def having(self, role: str) -> list[Survey]:
        return [table for table in self.tables if table.role == role]

    def levels(self, name: str) -> list[str]:
        """As the tables spell them once recoded, and without the groups."""
        other = {label for table in self.tables for label in table.keys.get("recode", {}).get(name, ())}
        other.update(self.groups.get(name, ()))
        return list(dict.fromkeys(x for table in self.tables for x in table.labels(name) if x not in other))

    def specs(self, role: str) -> list[Any]:
        return [ROLES[role](table.data, **table.settings(list(self.kinds))) for table in self.having(role)]

    def arguments(self) -> dict[str, Any]:
        """Those of `Analysis`, other than the model's."""
        tables = {f"{role}s": self.specs(role) for role in ROLES}
        neighbours = [Neighbours(path, name) for path, name in self.neighbours]
        return tables | {"dimensions": self.dimensions, "groups": self.groups, "neighbours": neighbours}

    def checks(self) -> Iterator[str]:
        """A sentence for each guess."""
        for table in self.left_out:
            yield f"Left out {table.path}: it has no exposure, so it needs a population to join the rates."
        for name, doubt in self.doubts.items():
            yield f"Check the dimension {name}: {doubt}."
        for table in self.tables:
            for key, comment in table.comments.items():
                if comment.startswith(CHECK):
                    yield f"Check `{key}` of {table.path}: {comment.removeprefix(CHECK)}."


def draft_analysis(tables: list[Survey], same_events: bool | None = None, cautious: bool = False) -> Draft:
    """If `cautious`, nobody will edit the result, so it leaves no table out and takes no two for separate studies."""
    draft = Draft(list(tables))
    if not draft.having("source"):
        for table in draft.having("population"):
            table.role = "source"
    if not draft.having("source"):
        raise InputError(f"{listing(table.path for table in tables)}: no column looks like counts.")
    _find_places(draft)
    _match_names(draft)
    _find_neighbours(draft)
    _find_lookups(draft)
    _find_groups(draft)
    _find_kinds(draft)
    for name in (name for name, kind in draft.kinds.items() if kind == "category"):
        _recode(name, draft)
    read = {table: read_on_trial(table, draft.kinds) for table in draft.tables if table.role != "lookup"}
    _name_sources(draft.having("source"))
    _assign_studies(draft, read, same_events, cautious)
    draft.left_out = [] if cautious else _without_population(draft)
    if draft.left_out:
        draft.tables = [table for table in draft.tables if table not in draft.left_out]
        _find_kinds(draft)
    _match_years(draft)
    _match_areas(draft)
    _match_open_ages(draft)
    draft.dimensions = {name: _declaration(name, draft, read) for name in draft.kinds}
    return draft


def _find_places(draft: Draft) -> None:
    """Files that are each of one population, as the Human Mortality Database's are, differ in country."""
    placed = [table for table in draft.tables if table.raw.layout.place]
    for table in placed if len({table.raw.layout.place for table in placed if table.role == "source"}) > 1 else ():
        table.keys["where"] = {"country": table.raw.layout.place} | table.keys.get("where", {})


def _match_names(draft: Draft) -> None:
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


def _find_neighbours(draft: Draft) -> None:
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


def _find_lookups(draft: Draft) -> None:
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


def _find_groups(draft: Draft) -> None:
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


def _find_kinds(draft: Draft) -> None:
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


def _recode(name: str, draft: Draft) -> None:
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


def _name_sources(sources: list[Survey]) -> None:
    taken = {table.keys["name"] for table in sources if "name" in table.keys}
    for i, table in enumerate(sources, 1):
        name = re.sub(r"\W+", "_", unaccented(Path(table.path).name.partition(".")[0])).strip("_")
        name = name if name[:1].isalpha() else dimension_name(name)
        table.keys = {"name": f"{name}_{i}" if name in taken else name} | table.keys
        taken.add(table.keys["name"])


def _assign_studies(draft: Draft, read: dict[Survey, list[Table]], same_events: bool | None, cautious: bool) -> None:
    sources = draft.having("source")
    if len(sources) < 2 or any("study" in table.headers or "study" in table.keys for table in sources):
        return
    for i, table in enumerate(sources):
        study, why = table.keys["name"], "its events were taken to be in no other table"
        for other in sources[:i] if same_events is not False else ():
            if same_events or (reason := _one_body(table, other, read, draft)):
                why = "" if same_events else f"taken to count the same events as {other.keys['name']}: {reason}"
                study = other.keys["study"]
                break
        table.keys["study"] = study
        guess = same_events is None and i > 0
        table.comments["study"] = CHECK + why if guess else "sources with the same study count the same events"
    if cautious and same_events is None and len({table.keys["study"] for table in sources}) > 1:
        for table in sources:  # the analysis then explains both choices
            del table.keys["study"], table.comments["study"]


def _one_body(table: Survey, other: Survey, read: dict[Survey, list[Table]], draft: Draft) -> str:
    """The reason, if there is one, to take two tables for parts or margins of one body of events."""
    subjects = table.raw.layout.subject, other.raw.layout.subject
    if subjects[0] and subjects[0] == subjects[1]:
        return "it comes from the same database"
    if not read[table] or not read[other]:
        return ""
    one, two = (max(read[own], key=total_limits) for own in (table, other))
    shared = {}
    for name in one.labels.keys() & two.labels.keys() - draft.groups.keys():
        own, theirs = set(one.labels[name].levels), set(two.labels[name].levels)
        if draft.kinds[name] == "category" or all(map(str.isdigit, own | theirs)):
            shared[name] = own & theirs
    apart = not all(shared.values()) or one.where.get("country") != two.where.get("country")
    if apart:
        alike = table.raw.columns.keys() == other.raw.columns.keys() and (not all(subjects) or "country" in one.where)
        return "it is another part of the same table" if alike else ""
    (least, most), (low, high) = total_limits(one, shared), total_limits(two, shared)
    slack = sum(own.keys.get("rounded", 0) * len(read[own][0].count) ** 0.5 for own in (table, other))
    agree = min(least, low) > 0 and max(least, low) - min(most, high) <= TOLERATED * max(least, low) + slack
    return "their totals agree" if agree else ""


def _without_population(draft: Draft) -> list[Survey]:
    """Sources of bare counts that no exposure or population can turn into rates, beside sources that are rates."""
    sources = draft.having("source")
    rated = {table.keys.get("study") for table in sources if {"exposure", "trials"} & table.keys.keys()}
    if not rated or draft.having("population"):
        return []
    return [table for table in sources if table.keys.get("study") not in rated]


def _match_years(draft: Draft) -> None:
    """Say on which day each population was counted, and keep to the years that have both events and exposure."""
    sources, populations = draft.having("source"), draft.having("population")
    if draft.kinds.get("year") != "interval" or not populations:
        return

    def years(table: Survey) -> set[int]:
        spans = [band_limits(label) for label in table.labels("year") if is_band(label)]
        return {year for low, high in spans if high - low < 200 for year in range(int(low), int(high))}

    wanted, exposed, steps = set().union(*map(years, sources)), set(), {}
    for table in populations:
        own, day = years(table), table.keys.get("counted") or day_counted(table)
        step = {"start": 1, "end": -1}.get(day or "", 0) if all(map(str.isdigit, table.labels("year"))) else 0
        both = {year for year in own if year + step in own}
        if step and "year" in table.headers and (both & wanted or (both and not wanted)):
            table.guess("counted", day, "each year's exposure is the mean of the counts at its two ends")
            own, steps[table] = both, step
        elif step:
            table.guess("counted", "middle", f"it is of the {day} of each year, but the other end's count is not given")
        exposed |= own
    if not all(map(years, populations)) or any({"exposure", "trials"} & table.keys.keys() for table in sources):
        return
    if not wanted:
        draft.doubts["year"] = "no source has it, so each counts all the population's years; if not, give it `where`"
    elif wanted & exposed:
        for table in (*sources, *populations) if all(map(years, sources)) else sources:
            kept = wanted & exposed
            kept = (kept | {year + steps.get(table, 0) for year in kept}) & years(table)
            if (
                kept
                and kept != years(table)
                and "year" in table.headers
                and all(map(str.isdigit, table.labels("year")))
            ):
                table.guess("where", {"year": _runs(kept)}, "the years that have both events and a population")


def _match_areas(draft: Draft) -> None:
    """Eurostat's data sets cover different countries. Keep to those that have both events and a population."""
    tables = [table for table in draft.tables if table.role != "lookup"]
    if "geo" not in draft.kinds or not all(t.raw.layout.format == "eurostat" and "geo" in t.headers for t in tables):
        return
    parts = {area: set(draft.groups.get("geo", {}).get(area, [area])) for t in tables for area in t.labels("geo")}
    events, people = (
        set().union(*(parts[area] for table in draft.having(role) for area in table.labels("geo")))
        for role in ("source", "population")
    )
    for table in tables:
        kept = [area for area in table.labels("geo") if parts[area] <= events & people]
        if kept and kept != table.labels("geo"):
            table.guess("where", {"geo": kept}, "the areas that have both events and a population")


def _match_open_ages(draft: Draft) -> None:
    """Add up the events in a population's open band, because nothing says how its people are spread over the ages."""
    sized = [t for t in draft.tables if t.role == "population" or {"exposure", "trials"} & t.keys.keys()]
    spans = [band_limits(label) for table in sized for label in table.labels("age") if is_band(label)]
    start, end = max(spans, default=(0, 0))
    if draft.kinds.get("age") != "interval" or end != math.inf:
        return
    for table in (table for table in draft.having("source") if table not in sized and "age" in table.headers):
        lows = {label: band_limits(label)[0] for label in table.labels("age") if is_band(label)}
        older = [label for label, low in lows.items() if low >= start]
        if len(older) > 1 and start in lows.values() and table.raw.layout.format != "eurostat":
            merged = dict.fromkeys(older, band_label(start, end))
            table.guess("recode", {"age": merged}, f"ages from {start:g} are added up, as the population's are")


def _runs(years: set[int]) -> str | list[str]:
    starts, ends = (sorted(year for year in years if year + step not in years) for step in (-1, 1))
    runs = [str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)]
    return runs[0] if len(runs) == 1 else runs


def _declaration(name: str, draft: Draft, read: dict[Survey, list[Table]]) -> Any:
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
