"""The result of a search, as users see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from tablecombine.api.fit import Fit
from tablecombine.display.document import Document, Facts, Heading, Notes, Summarised
from tablecombine.display.json import attributes
from tablecombine.inference.document import results_table
from tablecombine.tables.core.words import plural


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Summarised):
    """What `Analysis.select` found.

    Attributes
    ----------
    fit
        The fit of the chosen model, whose formula is `formula`.
    steps
        A row for each move, with the figures of the model that it led to.
    skipped
        Each other `term` of the scope, with the `reason` why it was left out and a `detail`.
    criterion, n_fits, notes
        How the search went.

    Examples
    --------
    >>> tc.example("andersen").select().steps["action"].tolist()
    ['start', 'add']
    """

    fit: Fit
    criterion: str
    steps: pd.DataFrame
    skipped: pd.DataFrame
    n_fits: int
    notes: tuple[str, ...]

    @property
    def formula(self) -> str:
        return self.fit.formula

    def to_dict(self) -> dict[str, Any]:
        """What `tablecombine select --json` prints."""
        record = attributes(self, "formula", "criterion", "steps", "skipped", "n_fits", "notes")
        return record | {"fit": self.fit.to_dict()}

    def __repr__(self) -> str:
        return str(self.summary())

    def _document(self) -> Document:
        criterion, steps = self.criterion, self.steps.copy()
        start, steps.loc[0, "term"] = steps.loc[0, "term"], ""
        name = "p-value" if criterion == "p" else criterion.upper()
        notes = [*self.notes, "The p-values and errors of a model that a search chose do not allow for the search."]
        if criterion != "p" and self.fit.aic is None:
            notes.insert(
                0, f"The dispersion is estimated, so each step compared quasi-{name}s with the larger model's."
            )
        return Document(
            Heading(f"Search by {name}, with {plural(self.n_fits, 'fit')}"),
            Facts([("Start ", start)]),
            results_table(steps.drop(columns=["chi2", "aic" if criterion == "bic" else "bic"])),
            results_table(self.skipped.sort_values("reason", kind="stable"), labels={"term": "Left out"}),
            Facts([("Chosen", self.formula)]),
            Notes(notes),
        )
