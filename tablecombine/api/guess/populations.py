"""Make the sources and their populations cover the same years, areas and ages."""

from __future__ import annotations

import math

from tablecombine.api.guess.columns import Survey, day_counted
from tablecombine.api.guess.draft import Draft
from tablecombine.tables.core.bands import band_label, band_limits, is_band


def match_years(draft: Draft) -> None:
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


def match_areas(draft: Draft) -> None:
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


def match_open_ages(draft: Draft) -> None:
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
