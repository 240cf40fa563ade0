"""The results that the page and the plots show, each worked out once, with what is masked already gone."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError
from tablecombine.estimability.check import Check, check_model
from tablecombine.inference.prediction import names, quantile
from tablecombine.report.plots import masking
from tablecombine.report.plots.observed_fitted import ObservedFitted

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit

_MOST_TESTED = 600  # coefficients; the tests of disagreement cost the cube of their number


class Contents:
    """`life` has the options for `Fit.life_table`."""

    def __init__(self, fit: Fit, mask_below: float | None = None, life: Mapping[str, Any] | None = None) -> None:
        self.fit, self.layout = fit, fit.model.layout
        self.below = masking.threshold(fit, mask_below)
        self.life_options = {name: value for name, value in (life or {}).items() if value is not None}

    @cached_property
    def check(self) -> Check:
        return check_model(self.fit.model)

    @cached_property
    def withheld(self) -> list[str]:
        return masking.withheld_terms(self.fit, self.below) if self.fit.converged else []

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """Of the terms that are not withheld, with 95% limits, and whether the term's columns come `in_order`."""
        frame, attributes = self.fit.coefficients, self.layout.template.attributes
        reach = quantile(0.95, self.fit.estimate.dispersion_df) * frame["se"]
        ordered = [
            term.name
            for term in self.fit.model.design.terms
            if all(attributes[p.variable].limits is not None or p.matrix.shape[1] < 4 for p in term.parts)
        ]
        frame = frame.assign(lower=frame["estimate"] - reach, upper=frame["estimate"] + reach)
        return frame.assign(in_order=frame["term"].isin(ordered))[~frame["term"].isin(self.withheld)]

    @cached_property
    def comparisons(self) -> list[ObservedFitted]:
        """One for each source that has rows."""
        return [ObservedFitted(self.fit, i, self.below) for i, s in enumerate(self.layout.sources) if len(s.rows)]

    @cached_property
    def disagreement(self) -> pd.DataFrame | str:
        """`Fit.disagreement`, or why there is nothing to compare."""
        sources, groups = self.layout.sources, self.layout.same_events
        if len(sources) == 1:
            return "There is only one source, so there is nothing to compare it with."
        if groups and len(groups[0]) == len(sources):
            return "All the sources count the same events, so they are no independent check on one another."
        if self.fit.n_parameters > _MOST_TESTED:
            return (
                f"The sources are not tested against one another, because that is slow with over {_MOST_TESTED:,} "
                "coefficients. The diagnose command does it."
            )
        try:
            frame = self.fit.disagreement()
        except InputError as error:
            return str(error)
        small = [rows.source.name for rows in self.comparisons if not rows.unmasked.any()]
        frame.loc[frame["source"].isin(small), ["shift", "shift_p", "chi2", "p"]] = np.nan
        frame.loc[frame["source"].isin(small), "note"] = "All its rows are masked, and so are its tests."
        return frame

    @cached_property
    def life_frame(self) -> pd.DataFrame | str:
        """`Fit.life_table`, by sex unless asked otherwise; or why there is none. Options that fail are an error."""
        attributes = self.layout.template.attributes
        sexes = [name for name in attributes if name.casefold() in ("sex", "gender")]
        options = {"by": [name for name in sexes if name not in self.layout.outcome], **self.life_options}
        try:
            frame = self.fit.life_table(**options | {"by": names(options["by"])}, mask_below=self.below or None)
        except InputError as error:
            if self.life_options:
                raise
            return str(error)
        return frame

    @cached_property
    def life_tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Each group's name and table."""
        if isinstance(frame := self.life_frame, str):
            return []
        labels = list(frame.columns[: frame.columns.get_loc("age")])
        groups = frame.groupby(labels, sort=False) if labels else [(["all"], frame)]
        return [(" / ".join(levels), table) for levels, table in groups]
