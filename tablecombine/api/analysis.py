"""A set of tables, and what the user declared about them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from tablecombine import progress
from tablecombine.api.fit import Fit
from tablecombine.errors import ConvergenceWarning, InputError, require_whole
from tablecombine.fitting.estimation import estimate
from tablecombine.model.builder import ModelBuilder
from tablecombine.model.model import Model
from tablecombine.tables.core.spec import Lookup, Neighbours, Population, Source, Standard
from tablecombine.template.declared import as_labels, checked_contrasts, checked_groups, declare
from tablecombine.template.inputs import Inputs
from tablecombine.template.request import Request

if TYPE_CHECKING:
    from tablecombine.api.selection import Selection
    from tablecombine.estimability.check import Check
    from tablecombine.model.matrices import Matrices


class Analysis:
    """A set of tables, and what is declared about them. The tables are read once, when first needed.

    The arguments are the sections and the `[model]` keys of an analysis file.

    Parameters
    ----------
    sources
        The tables of counts.
    dimensions
        For each name, "category", "interval", a list of levels, or a mapping such as `{"type": "interval",
        "open_width": 10}`. Any other name that a formula uses is a dimension too. If there are none, `auto()` takes
        those that `tablecombine init` would.
    groups
        For a dimension, labels that each stand for several of its levels.
    contrasts
        For a dimension, named contrasts: one number a level.
    lookups
        Tables that give each level a grouping or a covariate.
    populations
        Tables that give the cells' weights.
    standard
        A table of rates that the model multiplies.
    structural_zeros
        Each names cells that cannot occur.
    priors
        Each has the keys of a `[[prior]]` section.
    formula
        The model that the methods use when they are given none. By default, `auto()`.
    coding
        "treatment" or "orthogonal".
    dispersion
        A number, "estimate" or "by source".
    link
        The link for tables of trials.
    neighbours
        Which levels of a dimension adjoin, for `spatial()` and `auto()`.
    shared_events
        "joint" or "composite": the likelihood of tables that count the same events. By default the formula decides.

    Examples
    --------
    >>> table = pd.DataFrame({"sex": ["male", "female"], "deaths": [510, 400], "years": [10_000, 10_000]})
    >>> analysis = tc.Analysis([tc.Source(table, "deaths", exposure="years")])
    >>> analysis.fit("sex").predict("sex")[["sex", "estimate"]]
          sex  estimate
    0    male     0.051
    1  female     0.040
    """

    def __init__(
        self,
        sources: Sequence[Source],
        dimensions: Mapping[str, Any] | None = None,
        *,
        groups: Mapping[str, Mapping[str, Sequence[str]]] | None = None,
        contrasts: Mapping[str, Mapping[str, Sequence[float]]] | None = None,
        lookups: Sequence[Lookup] = (),
        populations: Sequence[Population] = (),
        standard: Standard | None = None,
        structural_zeros: Sequence[Mapping[str, Any]] = (),
        priors: Sequence[Mapping[str, Any]] = (),
        formula: str | None = None,
        coding: str = "treatment",
        dispersion: float | str = 1.0,
        link: str | None = None,
        neighbours: Sequence[Neighbours] = (),
        shared_events: str | None = None,
    ) -> None:
        if not all(structural_zeros):
            raise InputError("[[structural_zero]] must name at least one dimension and its levels.")
        settings = Inputs(
            {name: declare(name, value) for name, value in (dimensions or {}).items()},
            sources=(),
            groups=checked_groups(groups or {}),
            contrasts=checked_contrasts(contrasts or {}),
            structural_zeros=tuple(
                {name: as_labels(value, f"[[structural_zero]] {name}") for name, value in where.items()}
                for where in structural_zeros
            ),
            link=link,
            shared_events=shared_events,
        )
        specs = _listed(sources, Source), _listed(populations, Population), _listed(lookups, Lookup)
        if not specs[0]:
            raise InputError("An analysis needs at least one source.")
        self._request = Request(*specs, standard, settings, _listed(neighbours, Neighbours))
        self.builder = ModelBuilder(self._request, formula, coding, dispersion, priors, _guessed)
        self._model = self.builder.model
        self.analysis_text: str | None = None  # of its file, which its fits keep

    @property
    def formula(self) -> str | None:
        """The model that the methods use when they are given none."""
        return self.builder.formula

    @formula.setter
    def formula(self, text: str | None) -> None:
        self.builder.formula = text

    def _repr_html_(self) -> str:
        from tablecombine.report.summary import analysis_document

        return analysis_document(self._request, self.formula).notebook()

    def __repr__(self) -> str:
        return f"<Analysis of {', '.join(self._request.source_names())}{f': {self.formula}' if self.formula else ''}>"

    def check(self, formula: str | None = None, *, coding: str | None = None, exact: bool = False) -> Check:
        """Which effects the tables determine, why the others fail, and which table would mend them.

        It needs no counts.

        Parameters
        ----------
        formula, coding
            By default, the analysis's own.
        exact
            Also find the ranks in exact arithmetic, for models of up to a few hundred columns.

        Examples
        --------
        >>> check = tc.example("fellingham-tolley").check()
        >>> check.n_parameters, check.rank
        (11, 11)
        """
        from tablecombine.estimability.check import check

        return check(self.builder, formula, coding=coding, exact=exact)

    def fit(
        self,
        formula: str | None = None,
        *,
        coding: str | None = None,
        dispersion: float | str | None = None,
        start: Fit | None = None,
        restarts: int | None = None,
        seed: int = 0,
        max_iterations: int = 500,
        scheduler: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Maximise the likelihood. Look at the result's `warnings`.

        A fit that does not converge is returned too, with a `ConvergenceWarning`.

        Parameters
        ----------
        formula, coding, dispersion
            By default, the analysis's own.
        start
            An earlier fit of a smaller model, whose coefficients are taken by name.
        restarts
            Also climb from this many seeded points. By default, only where several maxima are likely.
        seed
            It chooses those points.
        max_iterations
            The most steps in one climb.
        scheduler
            A Dask client, or its scheduler's address, to put a large population on the workers.
        checkpoint
            A file that records each step, and from which an interrupted fit resumes.

        Examples
        --------
        >>> tc.example("fellingham-tolley").fit("0 + status + status:poly(age, 3)").converged
        True
        """
        require_whole(0, restarts=1 if restarts is True else restarts or 0, seed=seed)
        require_whole(1, max_iterations=max_iterations)
        options: dict[str, Any] = {"restarts": restarts, "seed": seed, "max_iterations": max_iterations}
        with progress.shown(), ExitStack() as stack:
            if scheduler is not None:
                from tablecombine.engine.arrays.dask_slabs import connected

                options["cluster"] = stack.enter_context(connected(scheduler))
            model = self._model(formula, coding, dispersion)
            if checkpoint is not None:
                from tablecombine.store.checkpoint import Checkpoint

                record = Checkpoint(checkpoint, model)
                options |= {"resume": record.beta, "on_step": record.save}
            found = estimate(model, None if start is None else warm_start(model, start), **options)
        fit = Fit(model, found, self.analysis_text)
        if not fit.converged:
            warnings.warn(f"The fit did not converge: {found.cause}.", ConvergenceWarning, stacklevel=2)
        return fit

    def select(
        self,
        scope: str | None = None,
        *,
        start: str | None = None,
        keep: str | None = None,
        criterion: str = "aic",
        alpha: float = 0.05,
        drop: bool = False,
        columns: bool = False,
        marginality: bool = True,
        curvature: bool = False,
        screen: bool = True,
    ) -> Selection:
        """Search for a model, making the best move at each step.

        Parameters
        ----------
        scope
            A formula with every term to try. By default, the analysis's own.
        start
            The first model: by default the intercept, or without one the scope's first term.
        keep
            Terms that are always in the model.
        criterion
            "aic", "bic" or "p".
        alpha
            The level that "p" is compared with.
        drop
            Let terms leave, too.
        columns
            Try each polynomial degree and named contrast on its own.
        marginality
            Add a term only after its margins.
        curvature
            Admit terms that only the model's curvature determines.
        screen
            Rank the moves by score and Wald tests, and fit only the likely ones. If false, fit all at every step.

        Examples
        --------
        >>> tc.example("fellingham-tolley").select("0 + status + status:(poly(age, 1) + sex)").formula
        '0 + status + status:poly(age, 1) + status:sex'
        """
        from tablecombine.api.selection import Selection
        from tablecombine.selection.stepwise import select

        chosen, steps, skipped, n_fits, notes = select(
            self.builder,
            scope,
            start=start,
            keep=keep,
            criterion=criterion,
            alpha=alpha,
            drop=drop,
            columns=columns,
            marginality=marginality,
            curvature=curvature,
            screen=screen,
        )
        fit = Fit._of(chosen)
        fit.analysis_text = self.analysis_text
        return Selection(fit, criterion, steps, skipped, n_fits, notes)

    def matrices(self, formula: str | None = None, *, coding: str | None = None) -> Matrices:
        """Fellingham and Tolley's W, Z, X and X⁻¹ as `scipy.sparse` arrays with labels, each built when first used.

        Parameters
        ----------
        formula, coding
            By default, the analysis's own.

        Examples
        --------
        >>> tc.example("fellingham-tolley").matrices().W.shape
        (210, 1056)
        """
        from tablecombine.model.matrices import matrices

        return matrices(self.builder, formula, coding=coding)


def _guessed(request: Request) -> Request:
    from tablecombine.api.guess.request import guessed

    return guessed(request)


def warm_start(model: Model, earlier: Fit) -> np.ndarray | None:
    """The earlier fit's coefficients, by name, if it is finite and this model only adds columns to it."""
    values = dict(zip(earlier.model.design.columns, earlier.estimate.beta.tolist(), strict=True))
    beta = np.array([values.pop(name, 0.0) for name in model.design.columns])
    usable = earlier.converged and earlier.estimate.limits is None and not any(values.values())
    return beta if usable else None


def _listed(specs: Any, kind: type) -> list[Any]:
    listed = [specs] if isinstance(specs, kind) else specs
    if not isinstance(listed, list | tuple) or not all(isinstance(spec, kind) for spec in listed):
        raise InputError(
            f"{kind.__name__.lower().rstrip('s')}s must be a list of tablecombine.{kind.__name__} objects."
        )
    return list(listed)
