"""The steps from the surveys of some tables to a guessed analysis."""

from __future__ import annotations

from tablecombine.api.guess import dimensions, populations, studies
from tablecombine.api.guess.columns import Survey
from tablecombine.api.guess.draft import Draft
from tablecombine.api.guess.trial import read_on_trial
from tablecombine.errors import InputError, listing


def draft_analysis(tables: list[Survey], same_events: bool | None = None, cautious: bool = False) -> Draft:
    """If `cautious`, nobody will edit the result, so it leaves no table out and takes no two for separate studies."""
    draft = Draft(list(tables))
    if not draft.having("source"):
        for table in draft.having("population"):
            table.role = "source"
    if not draft.having("source"):
        raise InputError(f"{listing(table.path for table in tables)}: no column looks like counts.")
    dimensions.find_places(draft)
    dimensions.match_names(draft)
    dimensions.find_neighbours(draft)
    dimensions.find_lookups(draft)
    dimensions.find_groups(draft)
    dimensions.find_kinds(draft)
    for name in (name for name, kind in draft.kinds.items() if kind == "category"):
        dimensions.recode(name, draft)
    read = {table: read_on_trial(table, draft.kinds) for table in draft.tables if table.role != "lookup"}
    studies.name_sources(draft.having("source"))
    studies.assign_studies(draft, read, same_events, cautious)
    draft.left_out = [] if cautious else studies.without_population(draft)
    if draft.left_out:
        draft.tables = [table for table in draft.tables if table not in draft.left_out]
        dimensions.find_kinds(draft)
    populations.match_years(draft)
    populations.match_areas(draft)
    populations.match_open_ages(draft)
    draft.dimensions = {name: dimensions.declaration(name, draft, read) for name in draft.kinds}
    return draft
