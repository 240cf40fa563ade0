"""The result of a search, as users see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tablecombine.api.fit import Fit
from tablecombine.selection import stepwise


@dataclass(frozen=True, eq=False, repr=False)
class Selection(stepwise.Selection):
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

    def to_dict(self) -> dict[str, Any]:
        """What `tablecombine select --json` prints."""
        from tablecombine.display.json import plain

        record = {name: getattr(self, name) for name in ("formula", "criterion", "steps", "skipped", "n_fits", "notes")}
        return dict(plain(record)) | {"fit": self.fit.to_dict()}
