"""The methods of `Fit` that test hypotheses and estimate contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from tablecombine.fitting.fitted import Fitted

if TYPE_CHECKING:
    from tablecombine.inference.nested_tests import HypothesisTest
    from tablecombine.model.hypothesis_parser import Hypothesis


class TestMethods(Fitted):
    def test(self, hypothesis: Hypothesis, method: str = "wald") -> HypothesisTest:
        """Test a term or a linear hypothesis. Only the part that the tables determine is tested; `df` counts that.

        Parameters
        ----------
        hypothesis
            A term, whose coefficients are then zero; an equation between coefficients; a mapping from coefficients
            to weights, whose sum is then zero; or a list of those, tested jointly.
        method
            "wald", "score" or "lr".

        Examples
        --------
        >>> result = tc.example("fellingham-tolley").fit().test("status:smoking", method="lr")
        >>> result.df, round(result.chi2)
        (3, 6145)
        """
        from tablecombine.inference.hypotheses import test

        return test(self, hypothesis, method)

    def contrast(
        self, hypothesis: Hypothesis, *, level: float = 0.95, alternative: str = "two-sided", exp: bool = False
    ) -> pd.DataFrame:
        """Estimate combinations of the coefficients: `contrast, estimate, se, lower, upper, null, z, p, status`.

        z is Student's t if the dispersion was estimated.

        Parameters
        ----------
        hypothesis
            As for `test`.
        level
            The confidence level of the limits.
        alternative
            "less" or "greater" makes the test and the limits one-sided.
        exp
            Exponentiate the estimate, limits and null value, and put `se` on that scale too.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex + age")
        >>> fit.contrast("sex[female]", exp=True)[["estimate", "lower", "upper"]].round(2)
           estimate  lower  upper
        0      0.62   0.61   0.63
        """
        from tablecombine.inference.contrasts import contrast

        return contrast(self, hypothesis, level=level, alternative=alternative, exp=exp)

    def ratio(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """One prediction over another: the `by` columns, then `measure, estimate, se, lower, upper, p, estimable`.

        Parameters
        ----------
        a, b
            The cells of the numerator and of the denominator.
        by, where
            As for `predict`.
        kind
            "rate", "risk", "odds" or "count". By default it follows what the model predicts.
        level
            The confidence level of the limits.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex * age")
        >>> fit.ratio({"sex": "male"}, {"sex": "female"}, where={"age": "65-69"})["estimate"].round(1).item()
        1.6
        """
        from tablecombine.inference.ratios import ratio

        return ratio(self, a, b, by, where, kind=kind, level=level)

    def anova(self, kind: str = "sequential", method: str = "lr") -> pd.DataFrame:
        """An analysis of deviance.

        A row has `term, df, deviance, resid_df, resid_deviance, aic, chi2, f, df_denominator, design_effect,
        df_adjusted, p, note`. The residual figures are of the model with the term, or for "drop" without it.

        Parameters
        ----------
        kind
            "sequential" tests each term after those before it. "drop" tests each term that no other contains, after
            all the rest.
        method
            "lr" or "score".

        Examples
        --------
        >>> fit = tc.example("fellingham-tolley").fit("0 + status + status:(poly(age, 1) + sex)")
        >>> fit.anova("drop")[["term", "df", "deviance"]].round(1)
                          term    df  deviance
        0         (full model)  <NA>       NaN
        1  status:poly(age, 1)     1  157944.1
        2           status:sex     1   17511.9
        """
        from tablecombine.inference.anova import anova

        return anova(self, kind, method)

    def profile(self, names: str | Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood limits: `name, estimate, lower, upper, wald_lower, wald_upper, status, flag`.

        `flag` is empty where the two intervals agree. Otherwise it is "differs" (a limit moves by over a fifth of the
        Wald half-width), "unbounded" (a limit is infinite), "one-sided" (so is the estimate), or the reason why there
        are no limits: "not estimable", "higher maximum" or "no convergence".

        Parameters
        ----------
        names
            Coefficients or terms. By default, all.
        level
            The confidence level of the limits.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().profile("status:sex")[["lower", "upper"]].round(3)
           lower  upper
        0 -0.159 -0.152
        """
        from tablecombine.inference.profile import profile

        return profile(self, names, level)
