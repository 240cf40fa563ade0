"""The methods of `Fit` that turn its rates into life tables and standardised rates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tablecombine.fitting.fitted import Fitted


class LifeTableMethods(Fitted):
    def life_table(
        self,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        at: float | Sequence[float] | None = None,
        without: Mapping[str, Any] | None = None,
        level: float = 0.95,
        method: str = "constant",
        probabilities: str | None = None,
        death: str | Sequence[str] | None = None,
        infant_ax: float | str | None = "andreev-kingkade",
        age_dimension: str | None = None,
        radix: float = 100_000,
        mask_below: float | None = None,
        **conditions: Any,
    ) -> pd.DataFrame:
        """A life table for each group, with limits. What was assumed is in `attrs["notes"]`.

        Parameters
        ----------
        by
            The dimensions or groupings that make the groups. A cause here or in `where` gives its rows of a
            multiple-decrement table, with the `lifetime_risk` of dying of it.
        where, **conditions
            The cells to use, as a mapping or as keywords such as `sex="male"`.
        at
            Only the rows of the bands that start at these ages, which is much faster for many groups.
        without
            Causes to delete, such as `{"cause": "heart"}`. The column `gain` is what that adds to life expectancy.
        level
            The confidence level of the limits.
        method
            Within a band the hazard is "constant", or deaths are "uniform".
        probabilities
            Whether a fit's probabilities are "annual" or for the whole "band".
        death
            The levels of an outcome that are deaths.
        infant_ax
            The part of their first year that infants who die have lived: a number, the name of a rule, or None to
            treat that year like any band.
        age_dimension
            The dimension that is age, where that is not clear.
        radix
            `lx` at the first age.
        mask_below
            Empty each band with fewer expected deaths, and all that depends on it.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex * age + district")
        >>> fit.life_table(sex="female")[["age", "ex"]].head(1).round()
          age    ex
        0   0  82.0
        """
        from tablecombine.lifetables.life_tables import life_table

        return life_table(
            self,
            by,
            where,
            at=at,
            without=without,
            level=level,
            method=method,
            probabilities=probabilities,
            death=death,
            infant_ax=infant_ax,
            age_dimension=age_dimension,
            radix=radix,
            mask_below=mask_below,
            **conditions,
        )

    def life_expectancy_difference(
        self,
        between: str,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        reference: str | None = None,
        at: float | None = None,
        decompose: str | Sequence[str] | None = None,
        without: Mapping[str, Any] | None = None,
        level: float = 0.95,
        method: str = "constant",
        probabilities: str | None = None,
        death: str | Sequence[str] | None = None,
        infant_ax: float | str | None = "andreev-kingkade",
        age_dimension: str | None = None,
        mask_below: float | None = None,
        **conditions: Any,
    ) -> pd.DataFrame:
        """Life expectancy in each level, less that in a reference. Errors allow for the covariance of the two.

        Parameters
        ----------
        between
            The dimension or grouping whose levels are compared.
        reference
            By default, its first level.
        at
            The age. By default, the first.
        decompose
            "age", the name of a cause, or both: a row for each part's `contribution` to the gap, by Arriaga's method.
        by, where, without, level, method, probabilities, death, infant_ax, age_dimension, mask_below, **conditions
            As for `life_table`.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex * age + district")
        >>> fit.life_expectancy_difference("sex", at=65)[["sex", "difference"]].round()
              sex  difference
        0  female         5.0
        """
        from tablecombine.lifetables.life_tables import life_expectancy_difference

        return life_expectancy_difference(
            self,
            between,
            by,
            where,
            reference=reference,
            at=at,
            decompose=decompose,
            without=without,
            level=level,
            method=method,
            probabilities=probabilities,
            death=death,
            infant_ax=infant_ax,
            age_dimension=age_dimension,
            mask_below=mask_below,
            **conditions,
        )

    def standardised_rate(
        self,
        standard: str | os.PathLike[str] | Mapping[Any, float] | pd.Series | pd.DataFrame,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        death: str | Sequence[str] | None = None,
        age_dimension: str | None = None,
        mask_below: float | None = None,
        **conditions: Any,
    ) -> pd.DataFrame:
        """Each group's rates or probabilities, averaged over age with a standard's weights. Columns are `predict`'s.

        Parameters
        ----------
        standard
            "esp2013", "us2000" or "who2000", a mapping from bands to weights, or a frame or file with the columns
            `age` and `weight`.
        by, where, level, death, age_dimension, mask_below, **conditions
            As for `life_table`.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex * age + district")
        >>> fit.standardised_rate("esp2013", by="sex")[["sex", "estimate"]].round(3)
              sex  estimate
        0    male     0.014
        1  female     0.009
        """
        from tablecombine.lifetables.standardised import standardised_rate

        return standardised_rate(
            self,
            standard,
            by,
            where,
            level=level,
            death=death,
            age_dimension=age_dimension,
            mask_below=mask_below,
            **conditions,
        )
