"""A fitted model, as users see it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tablecombine.api.deferred import Deferred
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import prediction


class Fit(Fitted):
    """Made by `Analysis.fit` or `load`. What the data cannot determine is NaN in frames and None elsewhere."""

    summary = Deferred("report.summary")
    to_dict = Deferred("report.fit_record")
    save = Deferred("store.store")
    residuals = Deferred("inference.residuals")
    draws = Deferred("inference.draws")
    test = Deferred("inference.hypotheses")
    contrast = Deferred("inference.contrasts")
    ratio = Deferred("inference.contrasts")
    constrain = Deferred("inference.constraints")
    anova = Deferred("inference.anova")
    profile = Deferred("inference.profile")
    maxima = Deferred("diagnostics.maxima")
    mix = Deferred("diagnostics.mix")
    disagreement = Deferred("diagnostics.disagreement")
    leave_one_out = Deferred("diagnostics.disagreement")
    life_table = Deferred("lifetables.life_tables")
    life_expectancy_difference = Deferred("lifetables.life_tables")
    standardised_rate = Deferred("lifetables.standardised")
    plot = Deferred("report.figures")
    report = Deferred("report.page")
    _repr_html_ = Deferred("report.notebook")

    def predict(
        self,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        measure: str | None = None,
        mask_below: float | None = None,
    ) -> pd.DataFrame:
        """The margin over `by` of the cells in `where`, with `measure, estimate, se, lower, upper, estimable`.

        `mask_below` empties the rows whose expected count is under it.
        """
        self._require_convergence()
        listed, fixed = prediction.names(by), prediction.conditions(where)
        return prediction.predict(self.model, self.estimate, listed, fixed, level, measure, mask_below)

    def predict_array(
        self, by: str | Sequence[str] | None = None, where: Mapping[str, Any] | None = None, **options: Any
    ) -> Any:
        """`predict`, as an xarray Dataset with one axis for each name in `by`."""
        return prediction.as_xarray(self.predict(by, where, **options))
