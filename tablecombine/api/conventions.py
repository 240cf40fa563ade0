"""The names that users of statsmodels know, for a fit with or without constraints."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from tablecombine.errors import InputError
from tablecombine.template.declared import is_number


class ConventionalNames:
    if TYPE_CHECKING:

        @property
        def coefficients(self) -> pd.DataFrame: ...
        @property
        def n_observations(self) -> int: ...
        @property
        def _dispersion_df(self) -> float: ...

    def _by_name(self, column: str) -> pd.Series:
        frame = self.coefficients
        return pd.Series(frame[column].to_numpy(), index=frame["name"].to_numpy())

    @property
    def params(self) -> pd.Series:
        """The estimates, by the coefficients' names."""
        return self._by_name("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_name("se")

    @property
    def nobs(self) -> int:
        """The same as `n_observations`."""
        return self.n_observations

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits of the coefficients: the lower in column 0 and the upper in column 1, as in statsmodels.

        They are from Student's t if the dispersion was estimated. `profile` gives likelihood limits.

        Parameters
        ----------
        alpha
            One less the confidence level.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex + age")
        >>> fit.conf_int(alpha=0.1).loc["sex[female]"].round(2).tolist()
        [-0.49, -0.46]
        """
        from tablecombine.inference.prediction import quantile

        if not is_number(alpha) or not 0 < alpha < 1:
            raise InputError(f"alpha must be between 0 and 1, such as 0.05 for 95% limits, not {alpha!r}.")
        estimate, reach = self.params, quantile(1 - alpha, self._dispersion_df) * self.bse
        return pd.DataFrame({0: estimate - reach, 1: estimate + reach})
