"""Renshaw and Haberman's two models of lapses: binomial with the logit link, and normal for empirical log odds.

Both use the engine's design, so their coefficients have the same names and meaning. The binomial model is the engine's
fit; the normal one is unweighted least squares on log(w / (n − w)), for w lapses among n policies.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.actuarial.cells import Cells, Data, read_cells
from tablecombine.actuarial.lapses.lattice import Lattice, Node, lattice_around
from tablecombine.api.analysis import Analysis
from tablecombine.api.fit import Fit
from tablecombine.design.formula.formula import Formula, fault, parse
from tablecombine.design.formula.tokens import quoted
from tablecombine.display.document import Document, Heading, Paragraphs, Summarised, Table
from tablecombine.errors import ConvergenceError, InputError, listing, suggest
from tablecombine.fitting.tails import tail
from tablecombine.tables.core.foreign import as_frame
from tablecombine.tables.core.spec import Source
from tablecombine.template.declared import is_number

_RESULTS = ("lapses", "trials", "observed", "fitted", "residual")


def lapse_model(
    data: Data,
    count: str,
    *,
    trials: str,
    factors: str | Sequence[str],
    formula: str | None = None,
    errors: str = "binomial",
    no_lapses: str | None = None,
    dispersion: float | str | None = None,
    **reading: Any,
) -> LapseModel:
    """Fit a frame or file whose cells are classified by `factors`; by default with their main effects.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, or a file. Columns that are not named are summed over.
    count, trials
        The columns of lapses and of policies.
    factors
        The columns that classify the cells.
    formula
        Of factors and their interactions.
    errors
        "binomial" or "normal".
    no_lapses
        For the normal model. A cell in which no policy lapses, or all do, has no log odds. "omit", the default,
        leaves it out, and "half" adds ½ to every cell's lapses and survivors.
    dispersion
        For the binomial model: a number or "estimate".
    **reading
        The keys of a `Source`, such as `where`, `sheet` or `recode`.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"term": list("ssll"), "office": list("ABAB"), "lapses": [30, 42, 11, 19], "policies": 400})
    >>> lapse_model(data, "lapses", trials="policies", factors=["term", "office"]).df
    1
    """
    if errors not in ("binomial", "normal"):
        raise InputError(f"errors: there is no model {errors!r}.{suggest(errors, ['binomial', 'normal'])}")
    if no_lapses not in (None, "omit", "half"):
        raise InputError(f"There is no rule {no_lapses!r} for cells without lapses. Choose from omit, half.")
    if errors == "binomial" and no_lapses is not None:
        raise InputError("The binomial model keeps cells without lapses as they are. The rule is for the normal model.")
    if errors == "normal" and dispersion is not None:
        raise InputError("The normal model estimates its own variance. A dispersion is for the binomial model.")
    if dispersion not in (None, "estimate") and not (is_number(dispersion) and float(dispersion or 0) > 0):
        raise InputError(f'The dispersion must be a positive number or "estimate", not {dispersion!r}.')
    names = [name.strip() for name in factors.split(",") if name.strip()] if isinstance(factors, str) else list(factors)
    if not names:
        raise InputError("Name at least one factor.")
    cells = read_cells(Source(as_frame(data), count, trials=trials, **reading), names, _RESULTS)
    rule = "keep" if errors == "binomial" else no_lapses or "omit"
    experience = _Experience(cells, rule, 1.0 if dispersion is None else dispersion)
    if formula is not None and parse(formula).response not in (None, count):
        raise InputError(f"The formula's response must be {count!r}, or be left out.")
    text = " + ".join(map(quoted, names)) if formula is None else formula
    return experience.fit(text)


@dataclass(frozen=True, eq=False)
class _Experience:
    """The cells and the choices that every model in a lattice shares."""

    all_cells: Cells
    rule: str  # for cells without log odds: "keep" (the binomial model), "omit" or "half"
    dispersion: float | str

    @property
    def extreme(self) -> np.ndarray:
        return (self.all_cells.count == 0) | (self.all_cells.count == self.all_cells.size)

    @cached_property
    def cells(self) -> Cells:
        cells = self.all_cells.take(~self.extreme) if self.rule == "omit" else self.all_cells
        for name in cells.factors:
            if len(cells.levels(name)) < 2:
                raise InputError(
                    f"{cells.origin}: without the cells in which no policy lapses, or all do, {name!r} has fewer "
                    "than two levels. Use the binomial model."
                )
        return cells

    @cached_property
    def analysis(self) -> Analysis:
        return self.cells.analysis()

    def formula(self, text: str) -> Formula:
        """Parsed and checked, without its response."""
        formula, factors = parse(text), self.cells.factors
        for factor in (factor for term in formula.terms for factor in term.factors):
            if factor.variable not in factors:
                message = f"{factor.variable!r} is not one of the factors.{suggest(factor.variable, factors)}"
                raise fault(formula, factor.variable, message)
            if factor.kind != "name":
                raise fault(formula, factor.variable, "only factors and interactions fit here. For curves, use `fit`.")
        if not formula.intercept:
            raise InputError("A model of lapses keeps its intercept.")
        return parse(" + ".join(term.label for term in formula.terms) or "1")

    def fit(self, text: str) -> LapseModel:
        formula = self.formula(text).text
        return self._binomial(formula) if self.rule == "keep" else self._normal(formula)

    def node(self, formula: str) -> Node:
        """A neighbour in a lattice, which may be saturated."""
        return self._node(self._converged(formula, 1.0)) if self.rule == "keep" else self._normal(formula)._node

    def _converged(self, formula: str, dispersion: float | str) -> Fit:
        fit = self.analysis.fit(formula, dispersion=dispersion)
        if not fit.converged:
            raise ConvergenceError(f"{formula}: {fit.warnings[0].message}")
        return fit

    def _node(self, fit: Fit) -> Node:
        if self.dispersion != "estimate":
            return Node(fit.formula, fit.deviance, fit.df_resid, float(self.dispersion), False)
        scale = fit.pearson / fit.df_resid if fit.df_resid and fit.pearson > 1e-9 else math.nan
        return Node(fit.formula, fit.deviance, fit.df_resid, scale, True)

    def _binomial(self, formula: str) -> LapseModel:
        fit = self._converged(formula, self.dispersion)
        node, rows = self._node(fit), fit.residuals()
        residuals = self._residuals(self.cells.count, rows["fitted"].to_numpy(), rows["pearson"].to_numpy(), node.scale)
        return LapseModel(fit.coefficients.drop(columns="chi2"), residuals, fit, node, self)

    def _normal(self, formula: str) -> LapseModel:
        from scipy.linalg import cho_factor, cho_solve

        extra = 0.5 * (self.rule == "half")
        y = np.log((self.cells.count + extra) / (self.cells.size - self.cells.count + extra))
        matrices = self.analysis.matrices(formula)
        model = matrices.model
        design = (matrices.W @ matrices.X)[:, np.flatnonzero(model.free)]
        factor = cho_factor((design.T @ design).toarray())
        beta = cho_solve(factor, design.T @ y)
        fitted, df = design @ beta, len(y) - len(beta)
        squares = float(((y - fitted) ** 2).sum())
        exact = df == 0 or squares <= 1e-22 * (y @ y)  # nothing but rounding is left, so there is no variance
        node = Node(formula, 0.0 if exact else squares, df, math.nan if exact else squares / df, True)
        estimate, se = np.full((2, len(model.free)), np.nan)
        estimate[model.free] = beta
        se[model.free] = np.sqrt(node.scale * np.diag(cho_solve(factor, np.eye(len(beta)))))
        terms = [term.name for term in model.design.terms for _ in term.columns]
        values = {"estimate": estimate, "se": se, "p": tail((estimate / se) ** 2, 1, df), "status": model.status}
        coefficients = pd.DataFrame({"name": matrices.columns, "term": terms, **values})
        return LapseModel(coefficients, self._residuals(y, fitted, y - fitted, node.scale), None, node, self)

    def _residuals(self, observed: np.ndarray, fitted: np.ndarray, raw: np.ndarray, scale: float) -> pd.DataFrame:
        frame = self.cells.frame.rename(columns={"count": "lapses", "size": "trials"})
        return frame.assign(observed=observed, fitted=fitted, residual=raw / math.sqrt(scale))


@dataclass(frozen=True, eq=False)
class LapseModel(Summarised):
    """Made by `lapse_model`."""

    coefficients: pd.DataFrame  # on the scale of log odds
    residuals: pd.DataFrame  # each cell's `observed` and `fitted` lapses (or log odds), and standardised `residual`
    fit: Fit | None  # the engine's fit of the binomial model, for predictions
    _node: Node
    _experience: _Experience

    @property
    def formula(self) -> str:
        return self._node.formula

    @property
    def deviance(self) -> float:
        """In the normal model, the residual sum of squares."""
        return self._node.deviance

    @property
    def df(self) -> int:
        return self._node.df

    @property
    def dispersion(self) -> float:
        """In the normal model, the residual mean square."""
        return self._node.scale

    @property
    def without_lapses(self) -> pd.DataFrame:
        """The cells in which no policy lapses, or all do, whether they were fitted or not."""
        frame = self._experience.all_cells.take(self._experience.extreme).frame
        return frame.rename(columns={"count": "lapses", "size": "trials"})

    @property
    def warnings(self) -> list[str]:
        experience = self._experience
        found = list(experience.all_cells.notes)
        if names := experience.all_cells.names(experience.extreme):
            action = {
                "keep": "The binomial model keeps them",
                "omit": "They have no log odds, and are left out",
                "half": "One half is added to the lapses and to the survivors of every cell",
            }[experience.rule]
            cells = listing((f"({name})" for name in names), most=6)
            found.append(f"In {len(names):,} of the cells no policy lapses, or all do: {cells}. {action}.")
        if self.fit is not None:
            found += [caution.message for caution in self.fit.warnings]
        elif len(aliased := self.coefficients["name"][self.coefficients["estimate"].isna()]):
            found.append(f"The cells fitted cannot tell {listing(aliased, most=4)} from earlier columns.")
        if math.isnan(self.dispersion):
            found.append("The model fits every cell exactly, so there is no variance, and no errors or tests.")
        return found

    def outliers(self, beyond: float = 3.0) -> pd.DataFrame:
        """The cells whose standardised residual is further than this from zero, the furthest first."""
        if not is_number(beyond) or beyond <= 0:
            raise InputError(f"The limit for outliers must be a positive number, not {beyond!r}.")
        far = self.residuals[self.residuals["residual"].abs() > beyond]
        return far.sort_values("residual", key=np.abs, ascending=False)

    def lattice(self, hypotheses: str | Sequence[str] | None = None) -> Lattice:
        """Test the model against each one with a term less or a term more, or else against the formulas given."""
        experience = self._experience
        given = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        others = None if given is None else [experience.formula(text) for text in given]
        return lattice_around(self._node, experience.cells.factors, others, experience.node)

    def plot_residuals(self, figure: Any, beyond: float = 3.0) -> None:
        """Draw the residuals against the fitted values and each factor on a matplotlib figure, and name outliers."""
        from tablecombine.actuarial.lapses.plots import draw_residuals

        scale = "log odds" if self.fit is None else "lapses"
        draw_residuals(figure, self.residuals, self._experience.cells.factors, self.outliers(beyond), beyond, scale)

    def summary(self, beyond: float = 3.0) -> str:
        """The fit, its coefficients and its outliers."""
        return self._document(beyond).text()

    def _document(self, beyond: float = 3.0) -> Document:
        cells, far = self._experience.all_cells, self.outliers(beyond)
        empty = math.prod(len(cells.levels(name)) for name in cells.factors) - len(cells.frame)
        counts = f"{len(self.residuals):,} cells fitted, {empty:,} empty, {len(self.without_lapses):,} without log odds"
        if self.fit is None:
            title = f"Normal model of empirical log odds: {self.formula}"
            goodness = f"Residual sum of squares {self.deviance:.5g} on {self.df:,} df"
            goodness += f", mean square {self.dispersion:.4g}" if math.isfinite(self.dispersion) else ""
        else:
            title = f"Binomial model, logit link: {self.formula}"
            goodness = f"Deviance {self.deviance:.5g} on {self.df:,} df, dispersion {self.dispersion:.4g}"
            if self.df > 0 and not self._node.estimated:
                goodness += f", p = {tail(self.deviance / self.dispersion, self.df):.3g}"
        outliers = f"Standardised residuals beyond ±{beyond:g}: {len(far) or 'none'}"
        return Document(
            Paragraphs(title, counts, goodness),
            Table.of(self.coefficients[["name", "estimate", "se", "p"]]),
            Heading(outliers + ", of which the furthest 20" * (len(far) > 20)),
            Table.of((far if self.fit is None else far.drop(columns="observed")).head(20)),
        )
