"""A set of tables, and what the user declared about them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from tablecombine import progress
from tablecombine.api.deferred import Deferred
from tablecombine.api.fit import Fit
from tablecombine.design.formula.formula import Formula, fault, parse
from tablecombine.design.terms.coding import CODINGS
from tablecombine.errors import InputError, suggest
from tablecombine.fitting.estimation import estimate
from tablecombine.model.model import BY_SOURCE, ESTIMATE, Model
from tablecombine.model.priors import checked_priors
from tablecombine.tables.core.spec import Lookup, Population, Source, Standard
from tablecombine.template.declared import as_labels, checked_contrasts, checked_groups, declare, is_number
from tablecombine.template.inputs import Inputs, Request, UnknownName
from tablecombine.template.layout import Layout, lay_out


class Analysis:
    """The arguments are the sections and `[model]` keys of an analysis file. Tables are read when first needed."""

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
        )
        specs = _listed(sources, Source), _listed(populations, Population), _listed(lookups, Lookup)
        if not specs[0]:
            raise InputError("An analysis needs at least one source.")
        self._request = Request(*specs, standard, settings)
        self.formula = formula
        self._coding, self._dispersion = _checked_coding(coding), _checked_dispersion(dispersion)
        self._priors = checked_priors(priors)
        self._text: str | None = None  # of the analysis file
        self._layouts: dict[bool, Layout] = {}

    check = Deferred("estimability.check")
    select = Deferred("selection.stepwise")
    matrices = Deferred("model.matrices")
    _repr_html_ = Deferred("report.notebook")

    def __repr__(self) -> str:
        return f"<Analysis of {', '.join(self._request.source_names())}{f': {self.formula}' if self.formula else ''}>"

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
        """Maximise the likelihood. Look at `converged` and `warnings` in the result.

        `start` takes the coefficients of an earlier fit, by name. `restarts` seeded points are tried as well; by
        default only where several maxima are likely.

        `scheduler`, a Dask client or its scheduler's address, puts a large population on the workers. `checkpoint` is
        a file that records each step, and from which an interrupted fit resumes.
        """
        for name, value, least in (
            ("restarts", restarts or 0, 0),
            ("max_iterations", max_iterations, 1),
            ("seed", seed, 0),
        ):
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        options: dict[str, Any] = {"restarts": restarts, "seed": seed, "max_iterations": max_iterations}
        with progress.shown(), ExitStack() as stack:
            if scheduler is not None:
                from tablecombine.engine.arrays.dask_slabs import connected
                from tablecombine.model.on_cluster import on_cluster

                cluster = stack.enter_context(connected(scheduler))
            model = self._model(formula, coding, dispersion)
            if checkpoint is not None:
                from tablecombine.store.checkpoint import Checkpoint

                record = Checkpoint(checkpoint, model)
                options |= {"resume": record.beta, "on_step": record.save}
            working = model if scheduler is None else on_cluster(model, cluster)
            found = estimate(working, None if start is None else warm_start(working, start), **options)
        return Fit(model, found, self._text)

    def _override(self, coding: str | None, dispersion: float | str | None) -> None:
        self._coding = self._coding if coding is None else _checked_coding(coding)
        self._dispersion = self._dispersion if dispersion is None else _checked_dispersion(dispersion)

    @property
    def _files(self) -> list[object]:
        request = self._request
        specs = (*request.sources, *request.populations, *request.lookups, request.standard)
        return [spec.data for spec in specs if spec is not None]

    def _model(
        self,
        formula: str | None = None,
        coding: str | None = None,
        dispersion: float | str | None = None,
        planning: bool = False,
    ) -> Model:
        text = formula or self.formula
        if text is None:
            raise InputError("There is no formula. Give one, or set `formula` under [model].")
        parsed = parse(text)
        return Model(
            self._layout(parsed, planning),
            parsed,
            self._coding if coding is None else _checked_coding(coding),
            self._dispersion if dispersion is None else _checked_dispersion(dispersion),
            self._priors,
        )

    def _layout(self, formula: Formula, planning: bool = False) -> Layout:
        """On the dimensions that are declared, or named by the analysis's own formula or by this one."""
        formulas = [parse(self.formula), formula] if self.formula else [formula]
        named = list(dict.fromkeys(name for each in formulas for name in each.names))
        scored = [name for each in formulas for name in each.scored_names]
        self._check_response(formula)
        key = (named, sorted(set(scored)))
        undeclared = [[name for name in part if name not in self._request.settings.dimensions] for part in key]
        countless = planning and any(source.count is None for source in self._request.sources)
        if getattr(self, "_read_for", None) != (undeclared, countless):
            try:
                self._inputs = self._request.read(named, scored, countless)
            except UnknownName as unknown:
                culprit = formula if unknown.name in formula.names else formulas[0]
                raise fault(culprit, unknown.name, str(unknown)) from None
            self._read_for, self._layouts = (undeclared, countless), {}
        planning = planning and any(np.isnan(source.table.count).all() for source in self._inputs.sources)
        if planning not in self._layouts:
            self._layouts[planning] = lay_out(self._inputs, planning)
        return self._layouts[planning]

    def _check_response(self, formula: Formula) -> None:
        counts = [source.count for source in self._request.sources if isinstance(source.count, str)]
        if formula.response is not None and counts and formula.response not in counts:
            message = f"{formula.response!r} is not the count of any source.{suggest(formula.response, counts)}"
            raise fault(formula, formula.response, message)


def warm_start(model: Model, earlier: Fit) -> np.ndarray | None:
    """The earlier fit's coefficients, by name, if it is finite and this model only adds columns to it."""
    values = dict(zip(earlier.model.design.columns, earlier.estimate.beta.tolist(), strict=True))
    beta = np.array([values.pop(name, 0.0) for name in model.design.columns])
    usable = earlier.converged and earlier.estimate.limits is None and not any(values.values())
    return beta if usable and not beta[~model.free].any() else None


def _listed(specs: Any, kind: type) -> list[Any]:
    listed = [specs] if isinstance(specs, kind) else specs
    if not isinstance(listed, list | tuple) or not all(isinstance(spec, kind) for spec in listed):
        raise InputError(f"{kind.__name__.lower()}s must be a list of tablecombine.{kind.__name__} objects.")
    return list(listed)


def _checked_coding(coding: str) -> str:
    if coding not in CODINGS:
        raise InputError(f"[model] coding: {coding!r} is not a coding.{suggest(str(coding), CODINGS)}")
    return coding


def _checked_dispersion(dispersion: Any) -> float | str:
    if dispersion in (ESTIMATE, BY_SOURCE):
        return str(dispersion)
    if not is_number(dispersion) or dispersion <= 0:
        raise InputError(
            f'[model] dispersion must be a positive number, "{ESTIMATE}" or "{BY_SOURCE}", not {dispersion!r}.'
        )
    return float(dispersion)
