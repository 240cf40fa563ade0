"""The methods of `Fit` that ask how far to trust it."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from tablecombine.fitting.fitted import Fitted


class DiagnosticMethods(Fitted):
    def disagreement(self) -> pd.DataFrame:
        """Each source's `rows`, `deviance`, `pearson` and `pearson_df`, and two tests of it against the others.

        `shift` is how far its level lies above theirs, on the scale of the model (a log rate ratio or log odds
        ratio), and `shift_p` tests that. `chi2`, `df` and `p` test all the effects that both sides estimate. Sources
        that count the same events are tested together. Where there is no test, `note` says why.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().disagreement()[["source", "rows"]]
             source  rows
        0  national    22
        1    church    44
        2      cps1   144
        """
        from tablecombine.diagnostics.disagreement import disagreement

        return disagreement(self)

    def leave_one_out(self) -> pd.DataFrame:
        """The coefficients `without` each source in turn, on the same template and weights. Empty for a lone source.

        `change` is the estimate less that of the whole fit. A coefficient that the other sources cannot separate from
        another is `not estimable`, or `curvature` if only that separates them. `note` says why a fit gave no numbers,
        or why they are in doubt.

        Examples
        --------
        >>> fit = tc.example("fellingham-tolley").fit("0 + status + status:poly(age, 1)")
        >>> fit.leave_one_out()["without"].unique().tolist()
        ['national', 'church', 'cps1']
        """
        from tablecombine.diagnostics.disagreement import leave_one_out

        return leave_one_out(self)

    def mix(self, stated: Mapping[str, Mapping[str, float]] | None = None) -> pd.DataFrame:
        """The share of each `level` of each `dimension` that a source's rows mix, `among` those at risk or the events.

        `share` is over all the rows that mix the level with others; `lowest` and `highest` are the extreme rows'.

        Parameters
        ----------
        stated
            A mix of those at risk, such as `{"alcohol": {"yes": 0.6}}`. The result is then each coefficient's
            `estimate`, `se` and `status` beside `stated_estimate`, `stated_se` and `stated_status` from a refit, and
            the `change`. The two deviances are in `attrs`.

        Examples
        --------
        >>> mix = tc.example("fellingham-tolley").fit().mix()
        >>> mix.query("source == 'cps1' and among == 'at risk'")["share"].round(2).tolist()
        [0.79, 0.21]
        """
        from tablecombine.diagnostics.mix import mix

        return mix(self, stated)

    def maxima(self, restarts: int = 20, seed: int = 0) -> pd.DataFrame:
        """A row for each `maximum` found, the highest first, and each coefficient's `name` and `estimate` there.

        `log_likelihood` has no penalty; `behind` is the distance below the highest in what was maximised. `starts`
        counts the restarts that ended there, and `reported` marks the fit's own. Dispersion and smoothness stay as
        fitted.

        Parameters
        ----------
        restarts
            The number of points to climb from.
        seed
            It chooses those points.

        Examples
        --------
        >>> tc.example("andersen").fit().maxima(restarts=3)["maximum"].nunique()
        1
        """
        from tablecombine.diagnostics.maxima import maxima

        return maxima(self, restarts, seed)
