"""A check as a document."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import pandas as pd

from tablecombine.design.auto import SHOWN
from tablecombine.display.document import Block, Document, Flag, Heading, Paragraphs, Share, Table, Warnings
from tablecombine.errors import listing
from tablecombine.estimability.check import MOST_FOR_LOSSES, Check
from tablecombine.estimability.information_shares import COUNTS
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, PRIOR

_MOST_COMBINATIONS = 2  # of one term
_MOST_ENTRIES = 6  # of one combination
_MOST_ROWS = 40  # of predictions
_UNSEEN = {
    "any table": "No cell changes along",
    "these tables": "No row changes along",
    "the flat point": "At the flat point no row changes along",
}


def check_document(check: Check, full: bool = False, warnings: bool = True) -> Document:
    """The ranks, each term's verdict, why terms fail, and the sources' shares. `full` lists every column."""
    columns = check.columns
    rows = [(row.name, row.status, "yes" if row.absorbs else "") for row in columns.itertuples()] if full else []
    return Document(
        _ranks(check),
        verdict_table(columns),
        *failures(check, full),
        *_interactions(check.interactions),
        *shares(check),
        Table(["Column", "Status", "Absorbs others"], rows, "<<<"),
        Warnings(check.warnings if warnings else []),
    )


def _ranks(check: Check) -> Paragraphs:
    gap, lines = check.gap, [f"Formula: {check.formula}"]
    lines.append(f"Columns: {check.n_parameters:,}. Rank: {check.rank:,}. Rank at the flat point: {check.flat_rank:,}.")
    sides = [f"the smallest singular value kept is {gap.smallest_kept:.1e}"] if check.rank else []
    sides += [f"the largest dropped is {gap.largest_dropped:.1e}"] if check.flat_rank < check.n_parameters else []
    verdict = "too close to call" if gap.too_close else "clear"
    lines.append(f"The rank is {verdict}: {', and '.join(sides) or 'there are no columns'}.")
    if (exact := check.exact) is not None:
        verdict = "agrees" if check.exact_agrees else "disagrees"
        ranks = f"rank {exact.rank:,}, and {exact.flat_rank:,} at the flat point"
        lines.append(f"Exact arithmetic {verdict}: {ranks}. {exact.note or ''}")
    return Paragraphs(*lines)


def verdict_table(columns: pd.DataFrame) -> Table:
    """How many of each `term`'s columns have each `status`."""
    counts, present = columns.groupby(["term", "status"], sort=False).size(), set(columns["status"])
    statuses = [ESTIMABLE, CURVATURE, NOT_ESTIMABLE, *(status for status in (PRIOR, BOUNDARY) if status in present)]

    def cell(term: str, status: str) -> str:
        count = counts.get((term, status), 0)
        return "." if not count else f"{count:,}" if status == ESTIMABLE else Flag(f"{count:,}")

    sizes = columns.groupby("term", sort=False).size()
    rows = [[term, f"{size:,}", *(cell(term, status) for status in statuses)] for term, size in sizes.items()]
    return Table(["Term", "Columns", *map(str.capitalize, statuses)], rows)


def failures(check: Check, full: bool = False) -> Iterator[Block]:
    """Why each term fails, what would mend it, and the combinations of its columns that nothing shows."""
    for term in check.terms[check.terms["explanation"] != ""].itertuples():
        details = [term.remedy.split()] if term.remedy else []
        own = check.null_space[check.null_space["term"] == term.term]
        for row in own.head(len(own) if full else _MOST_COMBINATIONS).itertuples():
            details.append([_UNSEEN[row.unseen_by], *_combination(row.combination, None if full else _MOST_ENTRIES)])
        if not full and len(own) > _MOST_COMBINATIONS:
            details.append([f"... and {len(own) - _MOST_COMBINATIONS:,} more; --full lists them."])
        yield Paragraphs(term.explanation, details=details)


def _combination(weights: Mapping[str, float], most: int | None) -> list[str]:
    """The first `most` entries of a sum such as `a - 0.5 b`."""
    pieces = []
    for name, weight in list(weights.items())[:most]:
        size = f"{abs(weight):.4g}"
        pieces.append(f"{'-' if weight < 0 else '+'} {'' if size == '1' else size + ' '}{name}")
    pieces += [f"... ({len(weights) - len(pieces):,} more)"] * (len(weights) > len(pieces))
    return [pieces[0].removeprefix("+ "), *pieces[1:]]


def _interactions(frame: pd.DataFrame) -> Iterator[Block]:
    if len(frame):
        note = "What the tables do not show gets its size from what they do, and widens the intervals."
        notes = [note] * any(frame["evidence"] != SHOWN)
        rows = [[term, how if how == SHOWN else Flag(how)] for term, how in frame.itertuples(index=False)]
        yield Heading("What the tables show of the effects in auto():")
        yield Table(["Effect", "Evidence"], rows, "<<", notes)


def shares(check: Check) -> Iterator[Block]:
    basis = check.share_basis
    if len(basis) == 1:
        return
    title, lost = "Each source's share of the information", check.shares * math.nan
    if check.n_parameters <= MOST_FOR_LOSSES and len(check.overlapping) < len(basis):
        title, lost = f"{title} (and the part that is lost without it)", check.losses
    rows = [
        [term, *(Share(a, "" if math.isnan(b) else f"({b:.0%})".rjust(7)) for a, b in zip(own, loss, strict=True))]
        for term, own, loss in zip(lost.index, check.shares.to_numpy(), lost.to_numpy(), strict=True)
    ]
    notes = ["These leave out the effects in auto()."] * (check.model.formula.auto is not None)
    if check.overlapping:
        notes.append(f"Events that several tables count ({listing(check.overlapping)}) are credited to each of them.")
    if planned := [f"{name} by its {what}" for name, what in basis.items() if what != COUNTS]:
        notes.append(f"With no counts yet, these are weighted by what is known: {listing(planned)}.")
    yield Heading(title + ":")
    yield Table(["Term", *basis], rows, notes=notes)


def describe_verdicts(frame: pd.DataFrame, what: str, full: bool = False) -> str:
    """A frame from `Check.predictions` or `Check.contrasts`. A long one shows only the rows that are in doubt."""
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in frame["verdict"].value_counts().items())
    shown = frame if full or len(frame) <= _MOST_ROWS else frame[frame["verdict"] != "estimable"]
    rows = list(shown.drop(columns="estimable").head(len(frame) if full else _MOST_ROWS).itertuples(False, None))
    headers = [str(name) for name in frame.columns if name != "estimable"]
    more = [f"... and {len(frame) - len(rows):,} more; --full lists them."] * (0 < len(rows) < len(frame))
    return Document(Heading(f"{what}: {counts}."), Table(headers, rows, "<" * len(headers), more)).text()
