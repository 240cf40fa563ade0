"""A search as a document."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tablecombine.display.document import Document, Facts, Heading, Notes
from tablecombine.inference.document import results_table

if TYPE_CHECKING:
    from tablecombine.selection.stepwise import Selection


def selection_document(selection: Selection) -> Document:
    criterion, steps = selection.criterion, selection.steps.copy()
    start, steps.loc[0, "term"] = steps.loc[0, "term"], ""
    name = "p-value" if criterion == "p" else criterion.upper()
    fits = "1 fit" if selection.n_fits == 1 else f"{selection.n_fits:,} fits"
    notes = [*selection.notes, "The p-values and errors of a model that a search chose do not allow for the search."]
    if criterion != "p" and selection.fit.aic is None:
        notes.insert(0, f"The dispersion is estimated, so each step compared quasi-{name}s with the larger model's.")
    return Document(
        Heading(f"Search by {name}, with {fits}"),
        Facts([("Start ", start)]),
        results_table(steps.drop(columns=["chi2", "aic" if criterion == "bic" else "bic"])),
        results_table(selection.skipped.sort_values("reason", kind="stable"), labels={"term": "Left out"}),
        Facts([("Chosen", selection.formula)]),
        Notes(notes),
    )
