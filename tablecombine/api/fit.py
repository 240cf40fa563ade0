"""A fitted model, as users see it. Each method imports the code that it needs when it is called."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from tablecombine.api.conventions import ConventionalNames
from tablecombine.api.fit_diagnostics import DiagnosticMethods
from tablecombine.api.fit_life_tables import LifeTableMethods
from tablecombine.api.fit_tests import TestMethods
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import SCALARS, Fitted

if TYPE_CHECKING:
    from pathlib import Path

    import xarray
    from matplotlib.figure import Figure

    from tablecombine.api.completed import Completed
    from tablecombine.api.constrained import ConstrainedFit
    from tablecombine.model.hypothesis_parser import Hypothesis


class Fit(TestMethods, LifeTableMethods, DiagnosticMethods, ConventionalNames):
    """A fitted model, made by `Analysis.fit` or `load`.

    What the data cannot determine is NaN in a frame and None elsewhere.

    Examples
    --------
    >>> fit = tc.example("fellingham-tolley").fit()
    >>> fit.converged, fit.df_resid
    (True, 94)
    """

    @classmethod
    def _of(cls, fitted: Fitted) -> Fit:
        """The same fit, with what it has already worked out."""
        fit = cls.__new__(cls)
        vars(fit).update(vars(fitted))
        return fit

    @property
    def _dispersion_df(self) -> float:
        return self.estimate.dispersion_df

    def summary(self, *, full: bool = False, warnings: bool = True) -> str:
        """The sources, coefficients and goodness of fit, as `tablecombine fit` prints them.

        Parameters
        ----------
        full
            List every coefficient of long terms.
        warnings
            End with the warnings.

        Examples
        --------
        >>> "poly(age" in tc.example("fellingham-tolley").fit().summary()
        True
        """
        from tablecombine.report.summary import fit_document

        return fit_document(self, full, warnings).text()

    def to_dict(self) -> dict[str, Any]:
        """What `tablecombine fit --json` prints.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().to_dict()["converged"]
        True
        """
        from tablecombine.display.json import attributes

        return {
            **attributes(self, *SCALARS),
            "measure": self.model.layout.measure,
            "iterations": int(self.estimate.iterations),
            **attributes(self, "coefficients", "sources", "smooths", "interactions", "warnings", "notes"),
        }

    def _repr_html_(self) -> str:
        from tablecombine.report.summary import fit_document

        return fit_document(self).notebook()

    def predict(
        self,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        measure: str | None = None,
        mask_below: float | None = None,
    ) -> pd.DataFrame:
        """Any margin of the fitted table: the `by` columns, then `measure, estimate, se, lower, upper, estimable`.

        Parameters
        ----------
        by
            The dimensions or groupings to keep. The others are summed or averaged over.
        where
            The cells to use: a level or a list of levels for each name.
        level
            The confidence level of the limits.
        measure
            "count", "rate", "probability" or "share". By default, what the tables measure.
        mask_below
            Empty the rows whose expected count is under this.

        Examples
        --------
        >>> fit = tc.example("regional-mortality").fit("sex * age + district")
        >>> fit.predict("sex", where={"age": "65-69"})[["sex", "measure", "estimate"]].round(3)
              sex measure  estimate
        0    male    rate     0.020
        1  female    rate     0.013
        """
        from tablecombine.inference.prediction import predictions

        return predictions(self, by, where, level=level, measure=measure, mask_below=mask_below)

    def predict_array(
        self, by: str | Sequence[str] | None = None, where: Mapping[str, Any] | None = None, **options: Any
    ) -> xarray.Dataset:
        """`predict`, as an xarray Dataset.

        Parameters
        ----------
        by
            Each name becomes an axis.
        where, **options
            As for `predict`.

        Examples
        --------
        >>> tc.example("regional-mortality").fit("sex + age").predict_array(["sex", "age"])["estimate"].dims
        ('sex', 'age')
        """
        from tablecombine.inference.prediction import as_xarray

        return as_xarray(self.predict(by, where, **options))

    def draws(
        self,
        n: int,
        seed: int = 0,
        *,
        by: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        measure: str | None = None,
    ) -> pd.DataFrame:
        """Draws of the coefficients, or of a margin: a row for each draw. What is not estimable is NaN.

        They are normal on the link scale (Student's t if the dispersion was estimated), so their percentiles are the
        limits of `predict`.

        Parameters
        ----------
        n
            The number of draws.
        seed
            Calls with one seed share their draws, row by row.
        by, where, measure
            With any of these, there is a column for each row of `predict`, and not for each coefficient.

        Examples
        --------
        >>> tc.example("regional-mortality").fit("sex + age").draws(100, by="sex").shape
        (100, 2)
        """
        from tablecombine.inference.draws import draws

        return draws(self, n, seed, by=by, where=where, measure=measure)

    def complete(self) -> Completed:
        """The table that nobody published: counts that add up to every published row, with errors, limits and draws.

        `predict` gives the underlying rates. This says what happened.

        Examples
        --------
        >>> tc.example("regional-mortality").fit("auto()").complete().table("district").shape[1]
        5
        """
        from tablecombine import progress
        from tablecombine.api.completed import Completed

        with progress.shown():
            return Completed(self)

    def simulate(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """New counts from the fitted model: a column for each simulation, and the rows of `residuals`.

        The index has each row's source, number and labels. Tables of one study are sums of the same simulated events.
        Exposures, trials, fixed totals and coefficients stay as they are, and no count is suppressed or rounded.

        Parameters
        ----------
        n
            The number of simulations.
        seed
            The same seed gives the same counts.

        Examples
        --------
        >>> counts = tc.example("regional-mortality").fit("sex * age + district").simulate(3)
        >>> counts.groupby("source").sum().nunique().tolist()  # each time, the three tables have one total
        [1, 1, 1]
        """
        from tablecombine.inference.simulation import simulate

        return simulate(self, n, seed)

    def residuals(self, source: str | None = None, *, mask_below: float | None = None) -> pd.DataFrame:
        """A row for each row that was fitted, in its table's order.

        The columns are `source`, `row`, the labels, `observed` (NaN if suppressed), `fitted`, `size` (exposure,
        trials, fixed total or population), and the `pearson` and `deviance` residuals.

        Parameters
        ----------
        source
            The name of one source. By default, all.
        mask_below
            Empty `fitted` and the residuals where the count is suppressed, or fitted under this.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().residuals("church")[["observed", "fitted"]].head(2).round(1)
           observed  fitted
        0       2.0     0.4
        1    4432.0  4433.6
        """
        from tablecombine.inference.residuals import residuals

        return residuals(self, source, mask_below=mask_below)

    def constrain(self, hypothesis: Hypothesis) -> ConstrainedFit:
        """Fit again with a hypothesis held true. Dispersion and smoothness are estimated afresh.

        A constraint on what the tables do not determine costs no fit, and makes more of the model estimable.

        Parameters
        ----------
        hypothesis
            As for `test`.

        Examples
        --------
        >>> fit = tc.example("fellingham-tolley").fit()
        >>> fit.constrain("status:sex").df_resid - fit.df_resid
        1
        """
        from tablecombine.api.constrained import ConstrainedFit

        return ConstrainedFit(self, hypothesis)

    def plot(self, kind: str = "fitted", *, mask_below: float | None = None, **options: Any) -> Figure:
        """A matplotlib figure, made without pyplot.

        Parameters
        ----------
        kind
            "fitted" (observed against fitted, with 95% bands), "residuals", "coverage", "coefficients" or
            "life_table".
        mask_below
            As for `report`.
        **options
            `source`, for the first three kinds. For "fitted", also `x` to plot along and `by` for a line a level.
            For "coefficients", `term`. For "life_table", the arguments of `life_table`.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().plot("fitted", source="national").savefig("fitted.svg")
        """
        from tablecombine.report.figures import plot

        return plot(self, kind, mask_below=mask_below, **options)

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        title: str | None = None,
        mask_below: float | None = None,
        shapes: str | os.PathLike[str] | None = None,
        rank_by: str | None = None,
        standard: str | os.PathLike[str] | Mapping[Any, float] | None = None,
        **life_table: Any,
    ) -> Path:
        """Write one self-contained HTML page, and return its path.

        Parameters
        ----------
        path
            The file to write.
        title
            The page's heading.
        mask_below
            Where a source suppresses counts, what could give a small count away is masked. This sets another
            threshold, and 0 masks nothing.
        shapes
            A GeoJSON file of the places, for a map. By default, any shapes that gave the neighbours.
        rank_by
            The dimension or grouping whose levels are ranked. By default, the places.
        standard
            As for `standardised_rate`. By default "esp2013", or "us2000" if a table is from CDC WONDER.
        **life_table
            Other keywords, such as `by`, go to `life_table`. `where` also limits the answer.

        Examples
        --------
        >>> tc.example("andersen").fit().report("report.html").name
        'report.html'
        """
        from tablecombine.report.contents import Contents
        from tablecombine.report.page import write_page

        contents = Contents(self, mask_below, life_table, shapes=shapes, rank_by=rank_by, standard=standard)
        return write_page(contents, path, title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its tables to one HDF5 file, whole or not at all. `load` opens it.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit().save("fit.h5")
        """
        from tablecombine.store.store import save

        save(self, path)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit. It needs none of the files that it was made from.

    Parameters
    ----------
    path
        A file written by `Fit.save` or `tablecombine fit -o`.

    Examples
    --------
    >>> tc.example("fellingham-tolley").fit().save("fit.h5")
    >>> tc.load("fit.h5").converged
    True
    """
    from tablecombine.store import store

    return Fit._of(store.load(path))


def compare(*fits: Fit, method: str = "lr", names: Sequence[str] | None = None) -> pd.DataFrame:
    """Test nested fits of the same data, each against the next smaller.

    The rows run from the smallest model to the largest, with `model`, `formula` and the columns of `Fit.anova`.

    Parameters
    ----------
    *fits
        Two or more, in any order.
    method
        "lr" or "score".
    names
        A label for each fit.

    Examples
    --------
    >>> analysis = tc.example("fellingham-tolley")
    >>> small, large = analysis.fit("0 + status + status:poly(age, 1)"), analysis.fit()
    >>> tc.compare(small, large)[["df", "deviance"]].round(1)
         df  deviance
    0  <NA>       NaN
    1     9   25232.9
    """
    from tablecombine.inference import anova

    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes two or more fits. To test constraints, use `test` on the original fit.")
    return anova.compare(fits, method, names)
