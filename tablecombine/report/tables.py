"""The HTML tables and lists that the page and the notebook displays share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tablecombine.display.html import Html, bullets, facts, folded, joined, note, table, tag
from tablecombine.display.text import fixed, number, p_value
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, PRIOR
from tablecombine.report.plots.masking import suppresses

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit
    from tablecombine.estimability.check import Check
    from tablecombine.fitting.warnings import Caution
    from tablecombine.template.source_rows import Observed

_LONG_TERM = 12  # columns beyond which a term is folded away, in a model that has more than a screenful
_SCREEN = 40
_MOST_SHARES = 12  # sources


def warning_list(cautions: Iterable[Caution]) -> Html:
    return bullets((joined([tag("strong", f"{c.code}: "), c.message]) for c in cautions), css="warnings")


def scale_of(fit: Fit) -> str:
    """What the coefficients add up to."""
    layout = fit.model.layout
    scales = {"count": "log count", "share": "log count, with totals fixed", "rate": "log rate"}
    scale = scales.get(layout.measure, f"{layout.trials_link} of the probability")
    return scale + (", relative to the standard table" if layout.inputs.standard else "")


def template_of(fit: Fit) -> str:
    dimensions = fit.model.layout.template.dimensions
    crossed = " × ".join(f"{name} ({len(d.levels):,})" for name, d in dimensions.items() if len(d.levels) > 1)
    return f"{fit.n_cells:,} cells: {crossed}" if crossed else "1 cell"


def statistics(fit: Fit) -> Html:
    estimated = " (estimated)" if math.isfinite(fit.estimate.dispersion_df) else ""
    pearson_df = "" if fit.pearson_df is None else f" on {number(fit.pearson_df, 4)} df"
    return facts(
        [
            ("Deviance", f"{fixed(fit.deviance)} on {fit.df_resid:,} df"),
            ("Pearson χ²", fixed(fit.pearson) + pearson_df),
            ("Log-likelihood", fixed(fit.log_likelihood)),
            ("AIC", fixed(fit.aic)),
            ("Dispersion", number(fit.dispersion, 4) + estimated),
        ]
    )


def source_table(fit: Fit, masking: bool = False) -> Html:
    """A source's total is masked if it suppresses counts: taken from another's total, it would give their sum."""
    rows = []
    for source, row in zip(fit.model.layout.sources, fit.sources.to_dict("records"), strict=True):
        hidden = int(np.isnan(source.likelihood.count).sum())
        count = "masked" if masking and (suppresses(source) or row["rows"] == 1) else fixed(row["count"], 0)
        cover = _covered_share(source)
        share = ">99%" if 0.99 < cover < 1 - 1e-9 else "<1%" if 0 < cover < 0.01 else f"{cover:.0%}"
        rows.append([row["source"], row["study"], row["likelihood"], f"{row['rows']:,}", f"{hidden:,}", count, share])
    headers = ["Source", "Study", "Likelihood", "Rows", "Suppressed", "Count", "Cells covered"]
    if all(row[0] == row[1] for row in rows):
        return table([headers[0], *headers[2:]], ([row[0], *row[2:]] for row in rows), 2)
    return table(headers, rows, 3)


def _covered_share(source: Observed) -> float:
    """Of one study's cells."""
    share = source.rows.spread(1.0).values
    for axis in reversed(source.rows.axes):
        share = share @ (np.bincount(axis.codes) / len(axis.codes))
    return float(share)


def coefficient_tables(fit: Fit, frame: pd.DataFrame, most: int) -> Iterator[Html]:
    """From `Fit.coefficients`, or some of its terms. Long terms are folded, and share `most` rows between them."""
    ratios = fit.model.layout.measure != "share" and fit.model.coding == "treatment"

    def listed(part: pd.DataFrame) -> Html:
        rows = [
            [row.name, number(row.estimate), number(row.se, 4)]
            + [number(float(np.exp(np.minimum(row.estimate, 700))), 4)] * ratios
            + [p_value(row.p), "" if row.status == ESTIMABLE else tag("span", row.status, css="flag")]
            for row in part.itertuples()
        ]
        return table(["Coefficient", "Estimate", "Std. error", *["exp(estimate)"] * ratios, "p", ""], rows)

    long = (frame.groupby("term")["name"].transform("size") > _LONG_TERM) & (len(frame) > _SCREEN)
    if brief := int((~long).sum()):
        yield listed(frame[~long].head(most))
    if brief > most:
        yield note(f"{brief - most:,} more coefficients are not listed. The fit command gives all with --json.")
    parts, left = dict(list(frame[long].groupby("term", sort=False))), most
    allowed = {}
    for done, term in enumerate(sorted(parts, key=lambda term: len(parts[term]))):
        allowed[term] = min(len(parts[term]), left // (len(parts) - done))
        left -= allowed[term]
    for term, part in parts.items():
        low, high = (number(value, 3) for value in (part["estimate"].min(), part["estimate"].max()))
        title = f"{term}: {len(part):,} coefficients" + (f", from {low} to {high}" if low != "-" else "")
        cut = [note(f"Only the first {allowed[term]:,} are listed. The fit command gives all with --json.")]
        yield folded(title, listed(part.head(allowed[term])), *cut * (allowed[term] < len(part)))


def estimability(check: Check, columns: pd.DataFrame) -> Iterator[Html]:
    """Each term's verdicts, from the `term` and `status` of `columns`; why terms fail; and the sources' shares."""
    counts = columns.groupby(["term", "status"], sort=False).size()
    present = set(columns["status"]) | {ESTIMABLE}
    statuses = [status for status in (ESTIMABLE, CURVATURE, PRIOR, BOUNDARY, NOT_ESTIMABLE) if status in present]
    shares = check.shares if 1 < len(check.share_basis) <= _MOST_SHARES else pd.DataFrame()
    rows = [
        [term, f"{size:,}", *(_verdict(counts.get((term, status), 0), status) for status in statuses)]
        + [_bar(shares.loc[term, source]) for source in shares]
        for term, size in columns.groupby("term", sort=False).size().items()
    ]
    yield table(["Term", "Columns", *map(str.capitalize, statuses), *(f"From {name}" for name in shares)], rows)
    if len(shares.columns):
        yield note("The bars are each source's share of the information on the term's estimable columns.")
    failing = check.terms[check.terms["explanation"] != ""]
    yield bullets(f"{term.explanation} {term.remedy or ''}" for term in failing.itertuples())


def _verdict(count: int, status: str) -> str:
    return "·" if not count else f"{count:,}" if status == ESTIMABLE else tag("span", f"{count:,}", css="flag")


def _bar(share: float) -> str:
    return "-" if math.isnan(share) else tag("span", f"{share:.0%}", css="bar", style=f"--share:{share:.0%}")
