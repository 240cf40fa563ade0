"""The completed table, as users see it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tablecombine.completion.table import Completion
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.warnings import Caution


class Completed:
    """The counts that happened, made by `Fit.complete`. They add up to every published row.

    Where a source is from CDC WONDER, `mask_below` is 10 unless you give another, or 0.

    Examples
    --------
    >>> done = tc.example("regional-mortality").fit("auto()").complete()
    >>> done.table("sex")["se"].tolist()
    [0.0, 0.0]
    """

    def __init__(self, fit: Fitted) -> None:
        self._done = Completion(fit)

    def __repr__(self) -> str:
        return f"<Completed table of {self._done.fit.n_cells:,} cells, from {self._done.fit.formula}>"

    @property
    def warnings(self) -> list[Caution]:
        """Each has a `code`, "lack-of-fit" or "suppression-revealed", and a `message`."""
        return self._done.warnings

    def table(
        self,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        mask_below: float | None = None,
        published: bool = False,
    ) -> pd.DataFrame:
        """Any margin of the counts: the `by` columns, then `estimate, se, lower, upper`.

        Parameters
        ----------
        by
            The dimensions or groupings to keep. By default, every dimension.
        where
            The cells to use: a level or a list of levels for each name.
        level
            The probability that the count lies within the limits.
        mask_below
            Empty the rows whose count is under this, unless it is known to be zero.
        published
            Add a column that says whether one table gives the count exactly.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> list(done.table(["district", "age"]))
        ['district', 'age', 'estimate', 'se', 'lower', 'upper']
        """
        return self._done.table(by, where, level, mask_below, published)

    def draws(
        self,
        n: int,
        seed: int = 0,
        *,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        mask_below: float | None = None,
    ) -> pd.DataFrame:
        """Tables that could have happened: a row for each draw, and a column for each row of `table`.

        Each adds up to the published rows and has no negative count. The counts need not be whole.

        Parameters
        ----------
        n
            The number of draws.
        seed
            Calls with one seed and one `n` share their draws.
        by, where, mask_below
            As for `table`.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> done.draws(3, by="sex").std().round(2).tolist()
        [0.0, 0.0]
        """
        return self._done.draws(n, seed, by, where, mask_below)

    def further_tables(
        self,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        candidates: Sequence[str | Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """Tables that could be asked for, the one that would narrow a margin most first.

        Each `table` has its `rows`, and `error_left`: the mean share of the margin's standard errors that would remain.

        Parameters
        ----------
        by, where
            The margin, as for `table`.
        candidates
            The dimensions of each table to try. By default, every crossing of up to three that is not published.
            One that would be slow is then listed with no `error_left`, and a `note` that says so.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> done.further_tables(candidates=["sex", "district, age"])["table"].tolist()
        ['district, age', 'sex']
        """
        from tablecombine.completion.further import further_tables

        return further_tables(self._done, by, where, candidates)

    def _options(self, options: dict[str, Any]) -> dict[str, Any]:
        return options | {"mask_below": self._done.threshold(options.get("mask_below"))}

    def life_table(
        self, by: str | Sequence[str] | None = None, where: Mapping[str, Any] | None = None, **options: Any
    ) -> pd.DataFrame:
        """Life tables of the deaths that happened, and not of the underlying rates.

        Parameters
        ----------
        by, where, **options
            As for `Fit.life_table`.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> done.life_table("sex", at=0)["ex"].round().tolist()
        [76.0, 82.0]
        """
        from tablecombine.lifetables.life_tables import life_table

        return life_table(self._done.provider, by, where, **self._options(options))

    def life_expectancy_difference(
        self,
        between: str,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Gaps in the life expectancy of the deaths that happened.

        Parameters
        ----------
        between, by, where, **options
            As for `Fit.life_expectancy_difference`.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> done.life_expectancy_difference("sex", at=65)["difference"].round().tolist()
        [5.0]
        """
        from tablecombine.lifetables.life_tables import life_expectancy_difference

        return life_expectancy_difference(self._done.provider, between, by, where, **self._options(options))

    def standardised_rate(
        self,
        standard: str | os.PathLike[str] | Mapping[Any, float] | pd.Series | pd.DataFrame,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Age-standardised rates of the events that happened.

        Parameters
        ----------
        standard, by, where, **options
            As for `Fit.standardised_rate`.

        Examples
        --------
        >>> done = tc.example("regional-mortality").fit("auto()").complete()
        >>> done.standardised_rate("esp2013", by="sex")["estimate"].round(3).tolist()
        [0.014, 0.009]
        """
        from tablecombine.lifetables.standardised import standardised_rate

        return standardised_rate(self._done.provider, standard, by, where, **self._options(options))
