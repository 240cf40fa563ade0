"""The sections that open the page, for a reader who is no statistician. One with nothing to show yields nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tablecombine.display.document import Table
from tablecombine.display.html import Html, bullets, folded, joined, note, tag
from tablecombine.display.text import fixed, number
from tablecombine.errors import listing
from tablecombine.report.answer import ALONE, NUMBERS, Answer, Measure, scale_of
from tablecombine.report.contents import Contents
from tablecombine.report.map import place_map
from tablecombine.report.pieces import Piece, figures
from tablecombine.report.plots.charts import COLOURS, wide_range
from tablecombine.report.plots.estimates import line_chart, ranked_chart

_MOST_PLACES = 12_000  # that are listed
_SCREEN, _AT_A_GLANCE = 25, 10
_MOST_CAUSES = 15  # that are drawn
_PLAINLY = {
    "lack-of-fit": "The model does not fit the tables well, so these figures may be further off than their ranges say.",
    "totals-differ": "The tables disagree on totals that should be equal.",
    "repeated-population": "The same people may have been counted several times, which would make rates far too low.",
    "same-events": "Some tables seem to count the same events but were not declared to, so ranges may be too narrow.",
    "no-errors": "No ranges can be given for these tables.",
    "raked-population": "The tables give the population only in margins, so the mix within each group is assumed.",
    "assumed-mix": "Some figures rest on an assumed mix of people, which no table gives.",
}


def answer(contents: Contents) -> Iterator[Piece]:
    found = contents.answer
    if not found.measures:
        return
    yield tag("div", *(_card(measure, found.period) for measure in found.measures), css="cards")
    yield bullets(_in_words(found))
    codes = dict.fromkeys(caution.code for caution in contents.fit.warnings)
    link = joined(["Read the ", tag("a", "warnings", href="#findings"), " before you quote these figures."])
    yield bullets([joined([*(_PLAINLY[c] for c in codes if c in _PLAINLY), link], " ")] * bool(codes), css="warnings")
    if found.ranked and contents.shapes:
        yield place_map(contents.shapes, found.ranking(found.ranked[0]), found.ranked[0])
        yield _places(found)  # the search box is next to the map
    charts = [
        ranked_chart(m.name, m.unit, found.ranking(m), m.overall["estimate"] if m.unit else None, _local(found, m))
        for m in found.ranked
    ]
    if (year := found.roles.year) and found.trend is not None:
        first, years = found.measures[0], contents.layout.template.attributes[year]
        charts.append(line_chart(f"{first.name}, by {year}", first.unit, found.trend, years, found.roles.sex))
    yield figures(charts, "Answer")
    if found.ranked and not contents.shapes:
        yield _places(found)
    yield bullets(_small_print(contents), css="note")


def _card(measure: Measure, period: str) -> Html:
    places = measure.places(measure.overall)
    value = tag("strong", fixed(measure.overall["estimate"], places))
    span = measure.span(measure.overall["lower"], measure.overall["upper"], places)
    name = tag("p", measure.name, f", {period}" * bool(period))
    return tag("div", name, tag("p", value, f" {measure.unit}"), note(span and f"range {span}"))


def _local(found: Answer, measure: Measure) -> str:
    """The name of the local table, if it gives this measure by itself and is not the only table."""
    given = found.local is not None and found.ranking(measure)["alone"].notna().any()
    return found.local.source.name if found.local and given and len(found.layout.sources) > 1 else ""


def _in_words(found: Answer) -> Iterator[str]:
    roles, first = found.roles, found.measures[0]
    for measure in found.ranked[:1]:
        frame = found.ranking(measure).dropna(subset="estimate")
        ends = [f"{frame.index[i]}, at {measure.phrase(frame.iloc[i], unit=not i)}" for i in (0, -1)]
        yield f"{measure.name} by {roles.place} is highest for {ends[0]}, and lowest for {ends[1]}."
        if measure.unit and frame["lower"].notna().all():
            overall = measure.overall["estimate"]
            above, below = (frame["lower"] > overall).sum(), (frame["upper"] < overall).sum()
            yield (
                f"It is clearly above the figure for everybody in {above:,} of the {len(frame):,}, and clearly "
                f"below it in {below:,}. Where two ranges overlap much, the true order could be the reverse."
            )
    if found.trend is not None:
        known = found.trend.dropna(subset="estimate")
        places, parts = max(first.places(row) for _, row in known.iterrows()), []
        for level, own in known.groupby(roles.sex, sort=False) if roles.sex else [("", known)]:
            rows = [own.iloc[0], own.iloc[-1]][: len(own)]
            course = " and ".join(
                first.phrase(row, places=places) + (f" in {row[roles.year]}" if roles.year else "") for row in rows
            )
            parts.append(f"{level}, {course}" if level else course)
        yield f"{first.name} by {' and '.join(filter(None, [roles.sex, roles.year]))}: {'; '.join(parts)}."
    for measure in [m for m in found.ranked if _local(found, m)][:1]:
        yield _gain(found, measure)
    yield from _assumed(found)


def _assumed(found: Answer) -> Iterator[str]:
    """The figures that allow for age, though no table gives their groups' ages."""
    roles = found.roles
    if not roles.age or found.measures[0].adds_up:
        return
    groups = [name for name in (roles.place, roles.sex, roles.year) if name]
    if unseen := [name for name in groups if not found.tabulated(name, roles.age)]:
        yield f"No table gives events by age for each {' or '.join(unseen)}, so the model supplies that pattern."
    if unseen := [name for name in groups if not found.populated(name, roles.age)]:
        yield (
            f"No table gives the population by age for each {' or '.join(unseen)}. Each is taken to have the same "
            "ages, so a difference between them may be one of age alone."
        )


def _gain(found: Answer, measure: Measure) -> str:
    """What the other tables add to the local one."""
    assert found.local is not None
    frame, bands = found.ranking(measure).dropna(subset="estimate"), len(found.local.bands)
    text = f"The most detailed table by {found.roles.place} is “{found.local.source.name}”"
    if found.roles.age:
        text += f", with {bands:,} age bands" if bands > 1 else ", which has no ages and so gives crude rates"
    gap, both = (frame["alone"] - frame["estimate"]).abs(), frame.dropna(subset=[*NUMBERS, *ALONE])
    typical, largest = (fixed(value, measure.decimals + 1) for value in (gap.median(), gap.max()))
    text += f". Its own figures typically differ from these by {typical} {measure.unit}, and by up to {largest}."
    if len(both):
        ratio = ((both["alone_upper"] - both["alone_lower"]) / (both["upper"] - both["lower"])).median()
        text += f" Its ranges are typically {ratio:.1f} times as wide." * bool(ratio >= 1.15)
    missing = frame["alone"].isna().sum()
    return text + f" For {missing:,} of them it gives no figure." * bool(missing)


def _places(found: Answer) -> Html:
    """Every place in order. A script shows the search box, and on paper a long table keeps only its ends."""
    order = found.ranking(found.ranked[0]).index[:_MOST_PLACES]
    known = found.ranking(found.ranked[0])["estimate"].count()
    headers, columns = [str(found.roles.place).capitalize(), "Rank"], [list(order)]
    columns.append([f"{rank:,}" if rank <= known else "-" for rank in range(1, len(order) + 1)])
    for measure in found.ranked:
        frame, local = found.ranking(measure).loc[order], _local(found, measure)
        crude = found.local and len(found.local.bands) == 1 and not measure.adds_up
        alone = f"{'Crude rate from' if crude else 'From'} “{local}” alone"
        for title, names in [(measure.name, NUMBERS), *[(alone, ALONE)] * bool(local)]:
            headers.append(title)
            columns.append([_cell(measure, *row) for row in frame[[*names, "masked"]].itertuples(False, None)])
    table = Table(headers, list(zip(*columns, strict=True))).html()
    label = f"Find a {found.roles.place}"
    box = tag("input", type="search", placeholder=label, **{"aria-label": label})
    search = tag("p", box, " ", tag("output"), hidden="hidden") if len(order) > _AT_A_GLANCE else ""
    long = len(order) > 2 * _SCREEN
    printed = tag("p", f"Only the first and last {_SCREEN} of {len(order):,} are printed.", css="note on-paper")
    cut = (
        note(f"Only the first {_MOST_PLACES:,} are listed.") if len(order) < len(found.ranking(found.ranked[0])) else ""
    )
    return tag("div", search, table, printed if long else "", cut, id="places", css="long" * long)


def _cell(measure: Measure, value: float, lower: float, upper: float, masked: bool) -> str:
    if np.isnan(value):
        return "masked" if masked else "-"
    return joined([fixed(value, measure.decimals), " ", tag("small", measure.span(lower, upper))])


def _small_print(contents: Contents) -> Iterator[str]:
    found, layout = contents.answer, contents.layout
    ranges = "Each range is a 95% interval: the underlying value is very likely inside it, if the model is right."
    rigid = contents.fit.model.formula.auto is None and len(layout.sources) > 1
    yield ranges + " Patterns that its formula leaves out are not allowed for." * rigid
    yield from (measure.meaning for measure in found.measures)
    if only := [f"{name} {listing(labels)}" for name, labels in found.asked.items() if name != "study"]:
        yield f"The figures are only for {'; '.join(only)}."
    sizes = {name: len(d.levels) for name, d in layout.template.dimensions.items()}
    if pooled := [
        n for n, size in sizes.items() if size > 1 and n not in (*found.where(), found.roles.place, found.roles.age)
    ]:
        yield f"Unless they are named, all levels of {' and '.join(pooled)} are taken together."
    if len(layout.studies) > 1:
        yield f"They describe the people of study {found.study}."
    if found.local and any(_local(found, m) for m in found.ranked) and (found.local.least < found.local.most).any():
        yield "For the table alone, a hidden count is taken at the middle of its bounds, and the range spans them."


def rates(contents: Contents) -> Iterator[Piece]:
    found, measure = contents.answer, contents.layout.measure
    if not found.measures or not (age := found.roles.age):
        return
    by = [name for name in (found.roles.sex, age) if name]
    frame = found.masked(found.predicted(by), by)
    if frame["estimate"].count() < 2:
        return
    ages, sex = contents.layout.template.attributes[age], found.roles.sex
    per, unit = scale_of(frame["estimate"].median(), measure)
    frame = frame.assign(**frame[NUMBERS] * per)
    log = measure != "count" or wide_range(frame["estimate"].to_numpy())
    caption = "On this scale, equal gaps are equal ratios." * log + " Gaps are masked." * bool(frame["masked"].any())
    if sex and not found.interact(sex, age):
        caption += f" The formula gives each {sex} the same pattern by age."
    elif sex and not found.tabulated(sex, age):
        caption += f" No table gives age by {sex}, so the gap at each age is assumed."
    charts = [
        line_chart(f"{measure.capitalize()} by {age}", unit or measure, frame, ages, sex, log=log, caption=caption)
    ]
    if sex and frame[sex].nunique() == 2 and found.interact(sex, age) and found.tabulated(sex, age):
        sides = sorted(frame.groupby(sex, sort=False), key=lambda side: -np.log(side[1]["estimate"] + 1e-300).mean())
        (high, upper), (low, lower) = sides
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = upper.assign(estimate=upper["estimate"].to_numpy() / lower["estimate"].to_numpy())
        ratio = ratio.assign(lower=np.nan, upper=np.nan).replace(np.inf, np.nan)
        caption = "At the dashed line they are equal. Chance alone moves the ratio where events are few."
        charts.append(line_chart(f"Ratio of {high} to {low}", "ratio", ratio, ages, None, caption=caption, level=1.0))
    yield figures(charts, "Rates")


def causes(contents: Contents) -> Iterator[Piece]:
    found = contents.answer
    if not found.measures or not (cause := found.roles.cause):
        return
    frame = found.predicted([cause])
    total = frame["estimate"].sum(skipna=False)
    frame = (
        found.masked(frame, [cause], adds_up=True)
        .set_index(cause)
        .sort_values("estimate", ascending=False, kind="stable")
    )
    if not frame["estimate"].count():
        return
    per, unit = scale_of(frame["estimate"].max(), contents.layout.measure)
    frame = frame.assign(**frame[NUMBERS] * per, share=frame["estimate"] / total)
    if not np.isnan(total):
        leading = [f"{name} ({share:.0%})" for name, share in frame["share"].dropna().head(3).items()]
        yield tag("p", f"The largest shares of the events, by {cause}: {'; '.join(leading)}.")
    title = f"The {_MOST_CAUSES} largest" if len(frame) > _MOST_CAUSES else cause.capitalize()
    charts = [ranked_chart(title, f"{contents.layout.measure} {unit}", frame.head(_MOST_CAUSES))]
    if (age := found.roles.age) and found.interact(cause, age) and found.tabulated(cause, age):
        by_age, leading = found.predicted([cause, age], errors=False), list(frame.index[: len(COLOURS) - 1])
        totals = by_age.groupby(age)["estimate"].transform(lambda values: values.sum(skipna=False))
        shares = by_age.assign(estimate=100 * by_age["estimate"] / totals, lower=np.nan, upper=np.nan)
        shares = found.masked(shares, [cause, age]).set_index(cause).loc[leading].reset_index()
        ages = contents.layout.template.attributes[age]
        charts.append(line_chart(f"Share of the events at each {age}", "per cent", shares, ages, cause))
    yield figures(charts, "Causes")
    table = Table(
        [cause.capitalize(), f"{contents.layout.measure.capitalize()} {unit}", "Range", "Share"],
        [_cause_row(str(name), row) for name, row in frame.iterrows()],
    )
    yield table if len(frame) <= _SCREEN else folded(f"All {len(frame):,} levels of {cause}", table.html())


def _cause_row(name: str, row: pd.Series) -> list[str]:
    if pd.isna(row["estimate"]):
        return [name, "masked" if row["masked"] else "-", "", ""]
    span = "" if pd.isna(row["lower"]) else f"{number(row['lower'], 3)} to {number(row['upper'], 3)}"
    return [name, number(row["estimate"], 3), span, "" if pd.isna(row["share"]) else f"{row['share']:.1%}"]
