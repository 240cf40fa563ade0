"""What a fit found, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tablecombine.display.text import fixed, number, p_phrase
from tablecombine.errors import listing
from tablecombine.fitting.tails import tail
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, PRIOR
from tablecombine.report.contents import Contents
from tablecombine.tables.core.bands import band_limits

_SIGNIFICANT = 0.01  # as for the warning about lack of fit
_LARGE_SHARE = 0.01
_MOST_EFFECTS = 4
_MOST_TABLES = 4
_FAILURES = {
    CURVATURE: "identified only by the form of the model",
    PRIOR: "determined only by a prior or penalty",
    BOUNDARY: "infinite",
    NOT_ESTIMABLE: "not estimable",
}


def findings(contents: Contents) -> list[str]:
    found = [_tables(contents), *_left_out(contents)]
    if not contents.fit.converged:
        return [*found, "The fit did not converge, so there are no estimates."]
    found += [*_determined(contents), _goodness(contents), *_agreement(contents)]
    return [*found, *list(_effects(contents))[:_MOST_EFFECTS], *_life(contents), *_masked(contents)]


def _tables(contents: Contents) -> str:
    fit, sources = contents.fit, contents.layout.sources
    tables = "one table" if len(sources) == 1 else f"{len(sources):,} tables"
    text = f"The model is fitted to {tables} ({listing(s.name for s in sources)}), with {fit.n_observations:,} rows."
    for group in contents.layout.same_events if fit.estimate.covariance is not None else ():
        who = "They" if len(group) == len(sources) else listing(sources[i].name for i in group)
        text += f" {who} count the same events, and the errors allow for that."
    return text


def _left_out(contents: Contents) -> Iterator[str]:
    """The readers' notes that drop a large part of a table. The others wait until the end of the page."""
    for note in contents.fit.notes:
        if (getattr(note, "share", None) or 0) >= _LARGE_SHARE:
            yield note


def _determined(contents: Contents) -> Iterator[str]:
    if not contents.only_auto:
        yield _coefficients(contents)
    frame = contents.fit.interactions
    if len(assumed := frame[frame["evidence"] != "shown"]):
        yield (
            f"The tables show {len(frame) - len(assumed) or 'none'} of the {len(frame)} effects and interactions in "
            "full. Figures that depend on the others rest partly on the prior, and their ranges allow for that."
        )


def _coefficients(contents: Contents) -> str:
    counts, total = contents.fit.coefficients["status"].value_counts(), contents.fit.n_parameters
    failures = [f"{counts[s]:,} {'is' if counts[s] == 1 else 'are'} {w}" for s, w in _FAILURES.items() if s in counts]
    if not failures:
        return f"The data determine {'the one coefficient' if total == 1 else f'all {total:,} coefficients'}."
    return f"The data determine {counts.get(ESTIMABLE, 0):,} of the {total:,} coefficients; {'; '.join(failures)}."


def _goodness(contents: Contents) -> str:
    fit = contents.fit
    if fit.model.formula.auto == ():
        return "The model is auto(), which can follow any pattern in the tables, so its fit is not tested."
    if (df := fit.pearson_df) is None:
        return "How well the model fits cannot be tested: see the warnings."
    if df < 0.5:
        return "The model leaves no degrees of freedom, so how well it fits cannot be tested."
    given = np.array(fit.model.given_dispersions)
    statistic = float((fit.goodness.pearson / given).sum())
    name = "Pearson χ²" if (given == 1).all() else "Pearson χ² over the given dispersion"
    figures = f"{name} is {fixed(statistic, 1)} on {number(round(df, 1), 4)} df"
    if any(caution.code == "lack-of-fit" for caution in fit.warnings):
        widened = math.isfinite(fit.estimate.dispersion_df) or fit.estimate.joint is not None
        narrow = " So the limits on this page are too narrow." * (not widened)
        return f"The counts depart from the model by more than chance allows: {figures}.{narrow}"
    return f"There is no clear sign of lack of fit: {figures} ({p_phrase(tail(statistic, df))})."


def _agreement(contents: Contents) -> Iterator[str]:
    if isinstance(frame := contents.disagreement, str) or (p := frame[["shift_p", "p"]].min(axis=1)).isna().all():
        return
    tests = int(frame[["shift_p", "p"]].count().sum())
    if len(differing := frame.loc[p < _SIGNIFICANT / tests, "source"]):
        yield f"The sources disagree. Tested against the rest, these differ by more than chance: {listing(differing)}."
    else:
        compared = listing(frame.loc[p.notna(), "source"])
        yield f"No clear disagreement shows between the sources that can be compared ({compared})."


def _effects(contents: Contents) -> Iterator[str]:
    """Of categories that are in no other term, so that one ratio holds everywhere."""
    model, layout = contents.fit.model, contents.layout
    of_trials = {"logit": "the odds are", "cloglog": "the hazard is"}[layout.trials_link.name]
    subject = {"rate": "the rate is", "probability": of_trials}.get(layout.measure)
    if subject is None or model.coding != "treatment" or layout.inputs.standard is not None:
        return
    if model.formula.auto is not None:  # it has every interaction
        return
    design = model.design
    dims = [axis.dim for axes in design.term_axes for axis in axes]
    for term, axes in zip(design.terms, design.term_axes, strict=True):
        attribute = layout.template.attributes.get(term.name)
        if attribute is None or attribute.limits is not None or attribute.values is not None:
            continue
        if term.name in layout.template.causes:  # they have their own section
            continue
        own = contents.coefficients[contents.coefficients["term"] == term.name]
        if len(own) != len(attribute.levels) - 1 or any(dims.count(axis.dim) > 1 for axis in axes):
            continue
        if len(own) and (own["status"] == ESTIMABLE).all() and not _absorbs(contents, term.name):
            ratios = np.exp(own[["estimate", "lower", "upper"]].clip(upper=700)).set_axis(attribute.levels[1:])
            ends = dict.fromkeys([ratios["estimate"].idxmin(), ratios["estimate"].idxmax()])
            span = " to ".join(f"{_with_limits(*ratios.loc[level])} for {level}" for level in ends)
            span = f"from {span}" if len(ends) > 1 else span
            yield f"Relative to {term.name} {attribute.levels[0]}, other things equal, {subject} {span}."


def _absorbs(contents: Contents, term: str) -> bool:
    """Whether the term's coefficients also stand for others, which are held at zero."""
    if (contents.fit.estimate.status == ESTIMABLE).all():
        return False
    columns = contents.check.columns
    return bool(columns.loc[columns["term"] == term, "absorbs"].any())


def _with_limits(value: float, lower: float, upper: float) -> str:
    places = 2 if value >= 0.1 else 4
    return fixed(value, places) + ("" if math.isnan(lower) else f" ({fixed(lower, places)} to {fixed(upper, places)})")


def _life(contents: Contents) -> Iterator[str]:
    """Where the page's answer does not have it, or other groups were asked for."""
    if not contents.life_tables or contents.answer.measures and "by" not in contents.life_options:
        return
    starts = pd.DataFrame([table.iloc[0] for _, table in contents.life_tables], [n for n, _ in contents.life_tables])
    known = starts[starts["ex"].notna()]
    if known.empty:
        return
    age = f"{band_limits(starts['age'].iloc[0])[0]:g}"
    subject = f"Life expectancy at age {age} is"
    if "to_age" in starts:
        subject = f"The years lived from age {age} to {starts['to_age'].iloc[0]:g} are"
    many = len(known) > _MOST_TABLES
    parts = [
        _with_limits(row.ex, row.ex_lower, row.ex_upper) + (f" for {row.Index}" if len(starts) > 1 else "")
        for row in (known.sort_values("ex").iloc[[0, -1]] if many else known).itertuples()
    ]
    values = f"from {' to '.join(parts)}" if many else "; ".join(parts)
    yield f"{subject} {values}, if these events are deaths from all causes."


def _masked(contents: Contents) -> Iterator[str]:
    if contents.below:
        masked = sum(int((~rows.unmasked).sum()) for rows in contents.comparisons)
        terms = f", and the coefficients of {listing(contents.withheld)}" if contents.withheld else ""
        effect = f"The fit uses every row, but this page leaves out the residuals of {masked:,}{terms}. " * bool(
            masked or terms
        )
        yield (
            f"Figures that rest on under {contents.below:g} events are masked, to protect small counts. {effect}"
            "For private use, --mask-below 0 shows everything."
        )
