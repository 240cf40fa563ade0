"""A fitted model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.api.deferred import Deferred
from tablecombine.engine.linalg.covariance import Covariance
from tablecombine.engine.objective.problem import Point
from tablecombine.errors import ConvergenceError, InputError
from tablecombine.fitting import warnings as cautions
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.goodness import Goodness, goodness
from tablecombine.fitting.uncertainty import unsupported_overlap
from tablecombine.fitting.warnings import Caution
from tablecombine.inference import prediction
from tablecombine.model.model import BOUNDARY, BY_SOURCE, ESTIMATE, NOT_ESTIMABLE, Model


class Fit:
    """Made by `Analysis.fit` or `load`. What the data cannot determine is NaN in frames and None elsewhere."""

    def __init__(self, model: Model, found: Estimate, analysis_text: str | None = None) -> None:
        self._model, self._found, self._analysis_text = model, found, analysis_text
        self._versions: dict[str, str] | None = None  # of the libraries that made a loaded fit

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

    def __repr__(self) -> str:
        state = f"deviance {self.deviance:,.6g} on {self.df_resid:,} df" if self.converged else "not converged"
        return f"<Fit {self.formula}: {state}>"

    @property
    def formula(self) -> str:
        return self._model.formula.text

    @property
    def converged(self) -> bool:
        return self._found.cause is None

    @property
    def n_cells(self) -> int:
        return self._model.layout.template.n_cells

    @property
    def n_observations(self) -> int:
        return sum(len(source.rows) for source in self._model.layout.sources)

    @property
    def n_parameters(self) -> int:
        return len(self._found.beta)

    @property
    def rank(self) -> int:
        return self._found.rank

    @property
    def df_resid(self) -> int:
        """Rows, less fixed totals, less the rank."""
        totals = sum(source.likelihood.n_totals for source in self._model.layout.sources)
        return self.n_observations - totals - self.rank

    @cached_property
    def _point(self) -> Point:
        return self._model.problem.at(self._found.beta)

    @cached_property
    def _goodness(self) -> Goodness:
        found = goodness(self._point)
        self._point.release()
        return found

    @property
    def _weights(self) -> np.ndarray:
        return np.array([source.input.likelihood_weight for source in self._model.layout.sources])

    @property
    def deviance(self) -> float:
        return float(self._weights @ self._goodness.deviance)

    @property
    def pearson(self) -> float:
        return float(self._weights @ self._goodness.pearson)

    @property
    def pearson_df(self) -> float | None:
        """What Pearson's χ² is compared with, allowing for shared events, suppression, penalties and boundaries."""
        trace, limits, rows = self._found.trace, self._found.limits, self._goodness.information.sum()
        if trace is None:
            return None
        if limits is not None:
            rows = goodness(self._model.problem.keeping(limits.kept).at(self._found.beta)).information.sum()
            trace -= int(limits.held.sum())
        return round(float(rows) - trace, 9) + 0.0

    @property
    def log_likelihood(self) -> float:
        """With its constants, as in R, and without any penalty."""
        return float(self._weights @ self._goodness.log_likelihood)

    @property
    def effective_parameters(self) -> float | None:
        """tr(H⁻¹B): the rank, unless events are shared or columns are penalised."""
        return self._found.effective

    @property
    def aic(self) -> float | None:
        """A given dispersion divides the log-likelihood. With an estimated one there is no AIC."""
        if self._found.effective is None or math.isfinite(self._found.dispersion_df):
            return None
        weights = self._weights / self._found.tuning.dispersions
        return float(-2 * weights @ self._goodness.log_likelihood + 2 * self._found.effective)

    @property
    def dispersion(self) -> float | None:
        """The one that all sources have, or else the model's. See `sources` for each source's."""
        rules, values = self._model.dispersion_rules, self._found.tuning.dispersions
        if not self.converged and {ESTIMATE, BY_SOURCE} & set(rules):
            return None
        if len(set(values)) == 1:
            return values[0]
        if ESTIMATE in rules:
            return values[rules.index(ESTIMATE)]
        return None if isinstance(self._model.dispersion, str) else float(self._model.dispersion)

    @property
    def _known(self) -> np.ndarray:
        return (self._found.status != NOT_ESTIMABLE) & (self._found.status != BOUNDARY) & self.converged

    @property
    def coefficients(self) -> pd.DataFrame:
        """`name`, `term`, `estimate`, `se`, `chi2`, `p` and `status`. With an estimated dispersion, p is from F."""
        found, design = self._found, self._model.design
        estimate = np.where(self._known, found.beta, np.nan)
        se = np.full(len(estimate), np.nan)
        if found.covariance is not None:
            se = np.where(self._known, np.sqrt(np.maximum(found.covariance.diagonal(), 1e-300)), np.nan)
        chi2 = (estimate / se) ** 2
        if math.isfinite(found.dispersion_df):
            from scipy.special import fdtrc

            p = fdtrc(1, found.dispersion_df, chi2)
        else:
            p = np.array([math.erfc(math.sqrt(value / 2)) for value in chi2.tolist()])
        terms = [term.name for term in design.terms for _ in term.columns]
        columns = {"estimate": estimate, "se": se, "chi2": chi2, "p": p, "status": found.status}
        return pd.DataFrame({"name": list(design.columns), "term": terms, **columns})

    def covariance(self) -> pd.DataFrame:
        """Of the coefficients, labelled by their names."""
        matrix = self._errors("a covariance").block(np.arange(self.n_parameters))
        matrix[~self._known, :] = matrix[:, ~self._known] = np.nan
        return pd.DataFrame(matrix, index=self._model.design.columns, columns=self._model.design.columns)

    @property
    def sources(self) -> pd.DataFrame:
        """Each source's study, likelihood, rows, published events, deviance, Pearson χ² and dispersion."""
        sources = self._model.layout.sources
        return pd.DataFrame(
            {
                "source": [source.name for source in sources],
                "study": [source.study for source in sources],
                "likelihood": [source.kind for source in sources],
                "rows": [len(source.rows) for source in sources],
                "count": [float(np.nansum(source.likelihood.count)) for source in sources],
                "deviance": self._weights * self._goodness.deviance,
                "pearson": self._weights * self._goodness.pearson,
                "likelihood_weight": self._weights,
                "dispersion": self._found.tuning.dispersions,
            }
        )

    @property
    def smooths(self) -> pd.DataFrame:
        """For each penalty: its term's columns and effective df, its λ, and for `random` the effects' `sd`."""
        design, found, rows = self._model.design, self._found, []
        for term in design.terms if found.edf is not None else ():
            assert found.edf is not None
            for penalty in term.penalties:
                weight, edf = found.tuning.smoothing[penalty.name], found.edf[design.spans[term.name]].sum()
                sd = weight**-0.5 if (penalty.matrix.diagonal() == 1).all() else np.nan
                rows.append((term.name, penalty.name, len(term.columns), edf, weight, sd))
        return pd.DataFrame(rows, columns=["term", "penalty", "columns", "edf", "lambda", "sd"])

    @property
    def notes(self) -> list[str]:
        """What was summed over, left out or retyped in reading each table."""
        inputs = self._model.layout.inputs
        tables: list[Any] = [*(s.table for s in inputs.sources), *(p.table for p in inputs.populations)]
        tables += [*inputs.lookups, inputs.standard]
        notes = [(table.origin, note) for table in tables if table for note in table.notes]
        notes += [(source.input.table.origin, note) for source in self._model.layout.sources for note in source.notes]
        return list(dict.fromkeys(note if note.startswith(origin) else f"{origin}: {note}" for origin, note in notes))

    @cached_property
    def warnings(self) -> list[Caution]:
        """Each has a `code` and a `message`."""
        from tablecombine.fitting.shared_events import about_same_events

        model, found = self._model, self._found
        listed = [] if self.converged else [Caution("no-convergence", f"The fit did not converge: {found.cause}.")]
        if obstacle := unsupported_overlap(model.layout):
            listed.append(Caution("no-errors", obstacle))
        listed += about_same_events(model.layout)
        listed += cautions.about_columns(model, found)
        listed += cautions.about_maxima(found)
        listed += cautions.about_fit(model, self._goodness.pearson / model.given_dispersions, self.pearson_df)
        return [*listed, *cautions.about_weights(model)]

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
        return prediction.predict(self._model, self._found, listed, fixed, level, measure, mask_below)

    def predict_array(
        self, by: str | Sequence[str] | None = None, where: Mapping[str, Any] | None = None, **options: Any
    ) -> Any:
        """`predict`, as an xarray Dataset with one axis for each name in `by`."""
        return prediction.as_xarray(self.predict(by, where, **options))

    def _require_convergence(self) -> None:
        if not self.converged:
            raise ConvergenceError(f"The fit did not converge: {self._found.cause}.")

    def _errors(self, wanted: str) -> Covariance:
        """The covariance, or the reason why `wanted` cannot be given."""
        self._require_convergence()
        if self._found.covariance is None:
            raise InputError(f"Cannot give {wanted}. {unsupported_overlap(self._model.layout)}")
        return self._found.covariance
