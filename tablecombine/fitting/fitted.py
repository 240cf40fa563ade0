"""A model with its estimate, and the figures of fit."""

from __future__ import annotations

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

from tablecombine.engine.linalg.covariance import Covariance
from tablecombine.engine.objective.problem import Point
from tablecombine.errors import ConvergenceError, InputError
from tablecombine.fitting import warnings as cautions
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.goodness import Goodness, goodness
from tablecombine.fitting.shapes import UNBOUNDED
from tablecombine.fitting.tails import tail
from tablecombine.fitting.uncertainty import unsupported_overlap
from tablecombine.fitting.warnings import Caution
from tablecombine.model.model import BOUNDARY, BY_SOURCE, ESTIMATE, NOT_ESTIMABLE, Model
from tablecombine.tables.core.table import prefixed
from tablecombine.template.layout import Layout


def independent_rows(layout: Layout) -> int:
    """BIC's n."""
    rows = [len(source.rows) - source.likelihood.n_totals for source in layout.sources]
    repeated = sum(sum(rows[i] for i in group) - max(rows[i] for i in group) for group in layout.same_events)
    return max(sum(rows) - repeated, 1)


def wald_columns(estimate: np.ndarray, se: np.ndarray, status: np.ndarray, df: float) -> dict[str, np.ndarray]:
    """The columns of a table of coefficients, where the dispersion was estimated on `df`."""
    chi2, multiplier = (estimate / se) ** 2, NormalDist().inv_cdf(0.975)
    if math.isfinite(df):
        from scipy.special import stdtrit

        multiplier = stdtrit(df, 0.975)
    limits = {"lower": estimate - multiplier * se, "upper": estimate + multiplier * se}
    return {"estimate": estimate, "se": se, "chi2": chi2, "p": tail(chi2, 1, df), "status": status, **limits}


SCALARS = (
    *("formula", "converged", "deviance", "pearson", "df_resid", "pearson_df", "rank", "n_parameters"),
    *("n_observations", "n_cells", "log_likelihood", "effective_parameters", "aic", "dispersion"),
)


class Fitted:
    """What every later layer works from. What the data cannot determine is NaN in frames and None elsewhere."""

    def __init__(self, model: Model, found: Estimate, analysis_text: str | None = None) -> None:
        self.model = model.with_parameters(found.tuning.parameters)
        if found.joint is not None:
            self.model = self.model.with_effects(found.joint.beyond_design())
        self.estimate, self.analysis_text = found, analysis_text
        self.versions: dict[str, str] | None = None  # of the libraries that made a loaded fit

    def __repr__(self) -> str:
        state = f"deviance {self.deviance:,.6g} on {self.df_resid:,} df" if self.converged else "not converged"
        return f"<Fit {self.formula}: {state}>"

    @property
    def formula(self) -> str:
        """The model, as it was written."""
        return self.model.formula.text

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached. If not, there are no estimates, and `warnings` says why."""
        return self.estimate.cause is None

    @property
    def n_cells(self) -> int:
        """The size of the template."""
        return self.model.layout.template.n_cells

    @property
    def n_observations(self) -> int:
        """The rows that were fitted, in all the tables."""
        return sum(len(source.rows) for source in self.model.layout.sources)

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, estimable or not."""
        return len(self.estimate.beta)

    @property
    def rank(self) -> int:
        """The number of coefficients that the tables determine."""
        return self.estimate.rank

    @property
    def df_resid(self) -> int:
        """Rows, less fixed totals, less the rank."""
        totals = sum(source.likelihood.n_totals for source in self.model.layout.sources)
        return self.n_observations - totals - self.rank

    @cached_property
    def point(self) -> Point:
        return (self.model.problem if self.estimate.joint is None else self.model.unplanned).at(self.estimate.beta)

    @cached_property
    def goodness(self) -> Goodness:
        found = goodness(self.point)
        self.point.release()
        return found

    @property
    def likelihood_weights(self) -> np.ndarray:
        return np.array([source.input.likelihood_weight for source in self.model.layout.sources])

    @property
    def deviance(self) -> float:
        """The sources' deviances, summed with their likelihood weights."""
        return float(self.likelihood_weights @ self.goodness.deviance)

    @property
    def pearson(self) -> float:
        """Pearson's χ², summed likewise."""
        return float(self.likelihood_weights @ self.goodness.pearson)

    @property
    def pearson_df(self) -> float | None:
        """What Pearson's χ² is compared with, allowing for shared events, suppression, penalties and boundaries."""
        trace, limits, rows = self.estimate.trace, self.estimate.limits, self.goodness.information.sum()
        if trace is None:
            return None
        if limits is not None:
            rows = goodness(self.model.problem.keeping(limits.kept).at(self.estimate.beta)).information.sum()
            trace -= int(limits.held.sum())
        return max(0.0, round(float(rows) - trace, 9))

    @property
    def log_likelihood(self) -> float:
        """With its constants, as in R, and without any penalty."""
        if self.estimate.joint is not None:
            return self.estimate.joint.state.log_likelihood
        return float(self.likelihood_weights @ self.goodness.log_likelihood)

    @property
    def effective_parameters(self) -> float | None:
        """tr(H⁻¹B): the rank, unless events are shared or columns are penalised."""
        return self.estimate.effective

    @property
    def aic(self) -> float | None:
        """A given dispersion divides the log-likelihood. With an estimated one there is no AIC."""
        if self.estimate.effective is None or math.isfinite(self.estimate.dispersion_df):
            return None
        if self.estimate.joint is not None:
            return -2 * self.log_likelihood + 2 * self.estimate.effective
        weights = self.likelihood_weights / self.estimate.tuning.dispersions
        return float(-2 * weights @ self.goodness.log_likelihood + 2 * self.estimate.effective)

    @property
    def bic(self) -> float | None:
        """The AIC, with log n in place of 2 for each parameter.

        n is the rows less the fixed totals. Of tables that count the same events, only the longest counts.
        """
        if (aic := self.aic) is None or self.estimate.effective is None:
            return None
        return aic + (math.log(independent_rows(self.model.layout)) - 2) * self.estimate.effective

    @property
    def dispersion(self) -> float | None:
        """The one that all sources have, or else the model's. See `sources` for each source's."""
        rules, values = self.model.dispersion_rules, self.estimate.tuning.dispersions
        if not self.converged and {ESTIMATE, BY_SOURCE} & set(rules):
            return None
        if len(set(values)) == 1:
            return values[0]
        if ESTIMATE in rules:
            return values[rules.index(ESTIMATE)]
        return None if isinstance(self.model.dispersion, str) else float(self.model.dispersion)

    @property
    def known(self) -> np.ndarray:
        return (self.estimate.status != NOT_ESTIMABLE) & (self.estimate.status != BOUNDARY) & self.converged

    @property
    def coefficients(self) -> pd.DataFrame:
        """`name`, `term`, `estimate`, `se`, `chi2`, `p`, `status`, and the 95% limits `lower` and `upper`.

        With an estimated dispersion, p is from F and the limits are from Student's t.
        """
        found, design = self.estimate, self.model.design
        estimate = np.where(self.known, found.beta, np.nan)
        se = np.full(len(estimate), np.nan)
        if found.covariance is not None:
            se = np.where(self.known, np.sqrt(np.maximum(found.covariance.diagonal(), 1e-300)), np.nan)
        terms = [term.name for term in design.terms for _ in term.columns]
        columns = wald_columns(estimate, se, found.status, found.dispersion_df)
        return pd.DataFrame({"name": list(design.columns), "term": terms, **columns})

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients, labelled by their names.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().covariance().shape
        (11, 11)
        """
        matrix = self.require_covariance("a covariance").block(np.arange(self.n_parameters))
        matrix[~self.known, :] = matrix[:, ~self.known] = np.nan
        return pd.DataFrame(matrix, index=self.model.design.columns, columns=self.model.design.columns)

    @property
    def sources(self) -> pd.DataFrame:
        """Each source's study, likelihood, rows, published events, deviance, Pearson χ² and dispersion.

        With a negative binomial source there is also its `shape`, which is infinite if the counts vary as Poisson ones.
        """
        sources = self.model.layout.sources
        own = pd.DataFrame([source.likelihood.extra_parameters for source in sources]).replace(UNBOUNDED, math.inf)
        return pd.DataFrame(
            {
                "source": [source.name for source in sources],
                "study": [source.study for source in sources],
                "likelihood": [source.kind for source in sources],
                "rows": [len(source.rows) for source in sources],
                "count": [float(np.nansum(source.likelihood.count)) for source in sources],
                "deviance": self.likelihood_weights * self.goodness.deviance,
                "pearson": self.likelihood_weights * self.goodness.pearson,
                "likelihood_weight": self.likelihood_weights,
                "dispersion": self.estimate.tuning.dispersions,
                **{name: own[name] if self.converged else np.nan for name in own},
            }
        )

    @property
    def smooths(self) -> pd.DataFrame:
        """For each penalty: its term's columns and effective df, its λ, and the `sd` of shrunken effects."""
        design, found, rows = self.model.design, self.estimate, []
        for term in design.terms if found.edf is not None else ():
            assert found.edf is not None
            for penalty in term.penalties:
                weight, edf = found.tuning.smoothing[penalty.name], found.edf[design.spans[term.name]].sum()
                sd = weight**-0.5 if penalty.shrinks else np.nan
                rows.append((term.name, penalty.name, len(term.columns), edf, weight, sd))
        return pd.DataFrame(rows, columns=["term", "penalty", "columns", "edf", "lambda", "sd"])

    @property
    def interactions(self) -> pd.DataFrame:
        """Each interaction of `auto()`: its `term`, its `size` with 95% limits, and the tables' `evidence`.

        The size is the standard deviation of its effects on the link scale. The evidence is "shown", "coarse bands" or
        "not shown". The size of one that is not shown is assumed from the others.
        """
        if self.estimate.joint is None or not self.converged:
            return pd.DataFrame(columns=["term", "size", "lower", "upper", "evidence"])
        return self.estimate.joint.interactions()

    @property
    def notes(self) -> list[str]:
        """What was summed over, left out or retyped in reading each table."""
        notes = self.model.layout.notes
        return list(dict.fromkeys(n if n.startswith(origin) else prefixed(f"{origin}: ", n) for origin, n in notes))

    @cached_property
    def warnings(self) -> list[Caution]:
        """Each has a `code` and a `message`."""
        from tablecombine.fitting.shared_events import about_same_events

        model, found = self.model, self.estimate
        listed = [] if self.converged else [Caution("no-convergence", f"The fit did not converge: {found.cause}.")]
        if obstacle := unsupported_overlap(model.layout):
            listed.append(Caution("no-errors", obstacle))
        if found.joint is not None:
            listed += found.joint.cautions()
        listed += about_same_events(model.layout)
        listed += cautions.about_columns(model, found)
        listed += cautions.about_maxima(found)
        scatter = 0.0 if found.joint is None else found.joint.state.scatter
        listed += cautions.about_fit(model, self.goodness.pearson / model.given_dispersions, self.pearson_df, scatter)
        return [*listed, *cautions.about_weights(model)]

    def require_convergence(self) -> None:
        if not self.converged:
            raise ConvergenceError(f"The fit did not converge: {self.estimate.cause}.")

    def require_covariance(self, wanted: str) -> Covariance:
        """The covariance, or the reason why `wanted` cannot be given."""
        self.require_convergence()
        if self.estimate.covariance is None:
            raise InputError(f"Cannot give {wanted}. {unsupported_overlap(self.model.layout)}")
        return self.estimate.covariance
