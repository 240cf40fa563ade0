"""Which tables count the same events."""

from __future__ import annotations

import re
from pathlib import Path

from tablecombine.api.guess.columns import CHECK, Survey, dimension_name
from tablecombine.api.guess.draft import Draft
from tablecombine.api.guess.trial import total_limits
from tablecombine.tables.core.table import Table
from tablecombine.tables.core.words import unaccented
from tablecombine.template.totals import TOLERATED


def name_sources(sources: list[Survey]) -> None:
    taken = {table.keys["name"] for table in sources if "name" in table.keys}
    for i, table in enumerate(sources, 1):
        name = re.sub(r"\W+", "_", unaccented(Path(table.path).name.partition(".")[0])).strip("_")
        name = name if name[:1].isalpha() else dimension_name(name)
        table.keys = {"name": f"{name}_{i}" if name in taken else name} | table.keys
        taken.add(table.keys["name"])


def assign_studies(draft: Draft, read: dict[Survey, list[Table]], same_events: bool | None, cautious: bool) -> None:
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


def without_population(draft: Draft) -> list[Survey]:
    """Sources of bare counts that no exposure or population can turn into rates, beside sources that are rates."""
    sources = draft.having("source")
    rated = {table.keys.get("study") for table in sources if {"exposure", "trials"} & table.keys.keys()}
    if not rated or draft.having("population"):
        return []
    return [table for table in sources if table.keys.get("study") not in rated]
