"""A check as plain text."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import pandas as pd

from tablecombine.display.text import WIDTH, Text, paragraph, printable, table
from tablecombine.errors import listing
from tablecombine.estimability.check import MOST_FOR_LOSSES, Check
from tablecombine.estimability.information_shares import COUNTS

_MOST_COMBINATIONS = 2  # of one term
_MOST_ENTRIES = 6  # of one combination
_MOST_ROWS = 40  # of predictions
_STATUSES = ("estimable", "curvature", "not_estimable", "prior")
_UNSEEN = {
    "any table": "No cell changes along",
    "these tables": "No row changes along",
    "the flat point": "At the flat point no row changes along",
}


def summary(check: Check, full: bool = False, warnings: bool = True) -> Text:
    """The ranks, each term's verdict, why terms fail, and the sources' shares. `full` lists every column."""
    sections = [_ranks(check), _terms(check), *_failures(check, full), _shares(check)]
    if full:
        rows = [(row.name, row.status, "yes" if row.absorbs else "") for row in check.columns.itertuples()]
        sections.append(table(["Column", "Status", "Absorbs others"], rows, "<<<"))
    if warnings:
        sections.append([paragraph(caution.message, f"Warning ({caution.code}): ") for caution in check.warnings])
    return Text("\n\n".join("\n".join(lines) for lines in sections if lines))


def _ranks(check: Check) -> list[str]:
    gap, lines = check.gap, [paragraph(check.formula, "Formula: ")]
    lines.append(f"Columns: {check.n_parameters:,}. Rank: {check.rank:,}. Rank at the flat point: {check.flat_rank:,}.")
    sides = [f"the smallest singular value kept is {gap.smallest_kept:.1e}"] if check.rank else []
    sides += [f"the largest dropped is {gap.largest_dropped:.1e}"] if check.flat_rank < check.n_parameters else []
    verdict = "too close to call" if gap.too_close else "clear"
    lines.append(paragraph(f"The rank is {verdict}: {', and '.join(sides) or 'there are no columns'}."))
    if (exact := check.exact) is not None:
        verdict = "agrees" if check.exact_agrees else "disagrees"
        ranks = f"rank {exact.rank:,}, and {exact.flat_rank:,} at the flat point"
        lines.append(paragraph(f"Exact arithmetic {verdict}: {ranks}. {exact.note or ''}"))
    return lines


def _terms(check: Check) -> list[str]:
    shown = [status for status in _STATUSES if status != "prior" or check.terms[status].any()]
    rows = [
        [row["term"], f"{row['columns']:,}", *(f"{row[status]:,}" if row[status] else "." for status in shown)]
        for row in check.terms.to_dict("records")
    ]
    headers = ["Term", "Columns", *(status.replace("_", " ").capitalize() for status in shown)]
    return table(headers, rows, "<" + ">" * (1 + len(shown)))


def _failures(check: Check, full: bool) -> Iterator[list[str]]:
    for term in check.terms[check.terms["explanation"] != ""].itertuples():
        lines = [paragraph(term.explanation)] + [paragraph(term.remedy, "  ", "    ")] * bool(term.remedy)
        own = check.null_space[check.null_space["term"] == term.term]
        for row in own.head(len(own) if full else _MOST_COMBINATIONS).itertuples():
            lines += _combination(_UNSEEN[row.unseen_by], row.combination, None if full else _MOST_ENTRIES)
        if not full and len(own) > _MOST_COMBINATIONS:
            lines.append(f"  ... and {len(own) - _MOST_COMBINATIONS:,} more; --full lists them.")
        yield lines


def _combination(opening: str, weights: Mapping[str, float], most: int | None) -> list[str]:
    """Such as `a - 0.5 b`, with the first `most` entries. No line ends inside an entry."""
    pieces = []
    for name, weight in list(weights.items())[:most]:
        size = f"{abs(weight):.4g}"
        pieces.append(f"{'-' if weight < 0 else '+'} {'' if size == '1' else size + ' '}{name}")
    pieces += [f"... ({len(weights) - len(pieces):,} more)"] * (len(weights) > len(pieces))
    lines = [f"  {opening}"]
    for piece in map(printable, [pieces[0].removeprefix("+ "), *pieces[1:]]):
        if len(lines[-1]) + len(piece) >= WIDTH:
            lines.append("   ")
        lines[-1] += f" {piece}"
    return lines


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.0%}"


def _shares(check: Check) -> list[str]:
    basis = check.share_basis
    if len(basis) == 1:
        return []
    cells, title = check.shares.map(_percent), "Each source's share of the information"
    if check.n_parameters <= MOST_FOR_LOSSES and len(check._overlapping) < len(basis):
        cells += check.losses.map(lambda loss: "" if math.isnan(loss) else f"({_percent(loss)})".rjust(7))
        title += " (and the part that is lost without it)"
    lines = [title + ":", *table(["Term", *basis], list(cells.itertuples(name=None)), "<" + ">" * len(basis))]
    if check._overlapping:
        names = listing(check._overlapping)
        lines.append(paragraph(f"Events that several tables count ({names}) are credited to each of them."))
    if planned := [f"{name} by its {what}" for name, what in basis.items() if what != COUNTS]:
        lines.append(paragraph(f"With no counts yet, these are weighted by what is known: {listing(planned)}."))
    return lines


def verdict_lines(frame: pd.DataFrame, what: str, full: bool = False) -> list[str]:
    """A frame from `Check.predictions` or `Check.contrasts`. A long one shows only the rows that are in doubt."""
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in frame["verdict"].value_counts().items())
    shown = frame if full or len(frame) <= _MOST_ROWS else frame[frame["verdict"] != "estimable"]
    rows = list(shown.drop(columns="estimable").head(len(frame) if full else _MOST_ROWS).itertuples(False, None))
    headers = [str(name) for name in frame.columns if name != "estimable"]
    lines = [f"{what}: {counts}.", *(table(headers, rows, "<" * len(headers)) if rows else [])]
    return lines + [f"... and {len(frame) - len(rows):,} more; --full lists them."] * (0 < len(rows) < len(frame))
