"""A formula on a layout: the engine's problem, and which of its columns the tables determine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine.design.blocks import Design, build_design, variables
from tablecombine.design.formula.formula import Formula
from tablecombine.engine.arrays.axes import join, on
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Weights
from tablecombine.engine.families.links import LOG, Link
from tablecombine.engine.linalg.base import Factorisation
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.engine.objective.cost import Plan, completed
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.problem import LogJacobians, Observations, Point, Problem
from tablecombine.engine.objective.smoothing import Smoothing
from tablecombine.engine.objective.sufficient import SufficientProblem
from tablecombine.engine.solve.rank import NullSpace, Ranks, column_scale, ranks
from tablecombine.engine.solve.start import starting_values
from tablecombine.errors import InputError
from tablecombine.model.priors import Prior, prior_columns, prior_penalty
from tablecombine.model.rebased import Rebasing
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout

ESTIMATE, BY_SOURCE = "estimate", "by source"
ESTIMABLE, CURVATURE, NOT_ESTIMABLE, BOUNDARY, PRIOR = "estimable", "curvature", "not estimable", "boundary", "prior"


@dataclass(frozen=True)
class Tuning:
    """What is estimated beside the coefficients."""

    dispersions: tuple[float, ...]  # one a source
    smoothing: Mapping[str, float] = field(default_factory=dict)  # λ, one a penalty
    design_effect: float | np.ndarray = 1.0  # how often the likelihood counts each column's events; scales its penalty
    parameters: Mapping[int, Mapping[str, float]] = field(default_factory=dict)  # a likelihood's own, by its source


@dataclass(frozen=True, eq=False)
class Model:
    layout: Layout
    formula: Formula
    coding: str = "treatment"
    dispersion: float | str = 1.0
    priors: Sequence[Prior] = ()
    sort_levels: bool = True  # see `design.level_order`; off for fits that were saved without it
    plan: Plan = Plan()  # what it leaves open is chosen from the model's sizes
    _surfaces: dict[tuple[Any, ...], Surface] = field(default_factory=dict, init=False, repr=False)
    effects: dict[str, Factor] = field(default_factory=dict, init=False, repr=False)  # see `with_effects`

    @property
    def joint(self) -> bool:
        """Whether it is fitted by the joint likelihood."""
        stated = self.layout.inputs.shared_events
        if stated == "composite" and self.formula.auto is not None:
            raise InputError('auto() needs the joint likelihood. Leave out shared_events = "composite".')
        return stated == "joint" or self.formula.auto is not None

    def with_effects(self, effects: Mapping[str, Factor]) -> Model:
        """With each study's fitted effects of auto() added to η. A model derived from it has none."""
        if not effects:
            return self
        model = replace(self)
        model.effects.update(effects)
        vars(model).update({key: value for key, value in vars(self).items() if key in ("design", "smoothing")})
        return model

    @cached_property
    def design(self) -> Design:
        layout = self.layout
        known = variables(layout.template, layout.inputs.contrasts)
        tables = join(*(source.rows.axes for source in layout.sources))
        return build_design(self.formula, self.coding, layout.template, known, tables, self.priors, self.sort_levels)

    def with_formula(self, formula: Formula) -> Model:
        """Another model of the same data, keeping the priors that it has columns for."""
        other = replace(self, formula=formula)
        kept = [prior for prior in self.priors if prior_columns(other.design, prior) is not None]
        return other if len(kept) == len(self.priors) else replace(other, priors=kept)

    def with_parameters(self, parameters: Mapping[int, Mapping[str, float]]) -> Model:
        """The model whose sources' likelihoods have these parameters of their own."""
        sources = list(self.layout.sources)
        if all(sources[i].likelihood.extra_parameters == values for i, values in parameters.items()):
            return self
        for i, values in parameters.items():
            sources[i] = replace(sources[i], likelihood=sources[i].likelihood.with_parameters(**values))
        model = replace(self, layout=replace(self.layout, sources=tuple(sources)))
        vars(model).update({key: value for key, value in vars(self).items() if key in ("design", "ranks", "smoothing")})
        return model

    def surface(self, study: str, link: Link = LOG, weights: Weights | None = None) -> Surface:
        """A study's cells. Studies that the model and the weights do not tell apart share one surface."""
        weights = self.layout.weights[study].factors if weights is None else weights
        offsets, level = self.layout.offsets[study], self.layout.studies.index(study)
        offsets = (*offsets, self.effects[study]) if self.effects else offsets
        groups = [axis.codes[level] for block in self.design.blocks if (axis := on(block.axes, STUDY))]
        key = (weights, offsets, link, *groups)
        if key not in self._surfaces:
            blocks = tuple(block.at(STUDY, level) for block in self.design.blocks)
            self._surfaces[key] = Surface(weights, blocks, offsets, link)
        return self._surfaces[key]

    @cached_property
    def dispersion_rules(self) -> list[float | str]:
        """For each source a number, ESTIMATE if it shares the pooled estimate, or BY_SOURCE if it has its own."""
        own = [source.input.dispersion for source in self.layout.sources]
        return [self.dispersion if rule is None else BY_SOURCE if rule == ESTIMATE else rule for rule in own]

    @property
    def given_dispersions(self) -> tuple[float, ...]:
        """With 1 for those that are estimated."""
        return tuple(1.0 if isinstance(rule, str) else float(rule) for rule in self.dispersion_rules)

    @cached_property
    def problem(self) -> Problem:
        """With the likelihood weights and the priors, but no dispersion or smoothing."""
        own, shared = self.unplanned, bool(self.layout.same_events)
        problem = replace(own, planned=completed(self.plan, own.under(self.smoothing.pattern), shared))
        problem.check_memory()
        return problem

    @cached_property
    def unplanned(self) -> Problem:
        """The problem with no solver chosen, which is enough for the rows' means."""
        self._check_families()
        shared = {i for group in self.layout.same_events for i in group}
        tables: list[Observations] = []
        for source in self.layout.sources:
            link = self.layout.trials_link if source.likelihood.trials is not None else LOG
            surface, weight = self.surface(source.study, link), source.input.likelihood_weight
            table = Observations(surface, source.rows, source.likelihood, source.scale, weight)
            tables.append(table if len(tables) in shared else table.listed(f"(rows of source {len(tables)})"))
        if not any(len(table.rows) for table in tables):
            origin = self.layout.sources[0].input.table.origin
            if any(table.weight == 0 for table in tables):
                raise InputError(f"{origin}: no source has both counts and a likelihood_weight above 0.")
            raise InputError(f"{origin}: no row has a count, so there is nothing to fit. `check` needs no counts.")
        return SufficientProblem(tuple(tables), self.smoothing.prior, planned=Plan(solver="dense"))

    def _check_families(self) -> None:
        sources = self.layout.sources
        for i, (source, rule) in enumerate(zip(sources, self.dispersion_rules, strict=True)):
            place, likelihood = source.input.table.origin, source.likelihood
            others = [sources[j].name for group in self.layout.same_events if i in group for j in group if j != i]
            if others and not likelihood.additive:
                raise InputError(
                    f"{place}: a {likelihood.name} source cannot share its events with another, as it does with "
                    f"{others[0]!r}, because sums of such counts follow a different law. Keep one of the tables, or "
                    'leave `family` out and use dispersion = "estimate". If the events differ, give each its `study`.'
                )
            if likelihood.extra_parameters and isinstance(rule, str):
                raise InputError(
                    f"{place}: a {likelihood.name} source estimates its own {', '.join(likelihood.extra_parameters)}, "
                    "so its dispersion cannot be estimated too. Give this source dispersion = 1, or leave `family` out."
                )

    @cached_property
    def smoothing(self) -> Smoothing:
        """The priors, and the terms' penalties over all columns."""
        design, units = self.design, {}
        for term in design.terms:
            for penalty in term.penalties:
                own, first = sparse.coo_array(penalty.matrix), design.spans[term.name].start
                entries = own.data, (own.row + first, own.col + first)
                units[penalty.name] = Penalty.of(sparse.csr_array(entries, shape=(len(design.columns),) * 2))
        return Smoothing(prior_penalty(design, self.priors), units)

    def tuned(self, tuning: Tuning) -> Problem:
        """The problem that is maximised."""
        weights = [table.weight / phi for table, phi in zip(self.problem.tables, tuning.dispersions, strict=True)]
        problem = self.problem.weighted(weights).with_parameters(tuning.parameters)
        return problem.under(self.smoothing.at(tuning.smoothing).scaled(tuning.design_effect))

    @cached_property
    def penalised(self) -> np.ndarray:
        """The columns that a prior or a penalty shrinks."""
        return self.smoothing.pattern.columns

    def unshrunk(self, space: NullSpace) -> NullSpace:
        """The part of a space that no prior or penalty determines."""
        return space.unshrunk(self.smoothing.pattern)

    @cached_property
    def flat(self) -> tuple[Point, Sequence[Jacobian]]:
        """The point at which all effects are zero, and the log Jacobians there."""
        point = self.problem.at(np.zeros(self.problem.order))
        return point, LogJacobians(point)

    def usual_start(self, problem: Problem) -> tuple[np.ndarray, Factorisation]:
        """`starting_values` for this model's problem at some tuning, in the columns that the flat point determines."""
        return starting_values(problem, *self.flat, self.free & (self.ranks.flat_kept | self.penalised))

    def release(self) -> None:
        """Forget the Jacobians at the flat point, which can be large."""
        self.__dict__.pop("flat", None)

    @cached_property
    def rebased(self) -> tuple[Model, Rebasing] | None:
        """The same model on other columns, if its covariates are nearly aliased."""
        attributes, usable = self.layout.template.attributes, ~self.penalised
        covariates = {name for name in self.formula.names if name in attributes and attributes[name].values is not None}
        while covariates and (rebasing := Rebasing.of(self.design, covariates, usable)) is not None:
            model = replace(self)
            model.effects.update(self.effects)
            vars(model).update(design=rebasing.design, smoothing=self.smoothing, rebased=None)
            if not (doubtful := rebasing.involved & ~model.ranks.flat_kept).any():
                return model, rebasing
            usable = usable & ~doubtful  # a column that is held at zero must stay there
        return None

    @cached_property
    def ranks(self) -> Ranks:
        """Of the tables alone. Penalised columns are judged last."""
        if self.rebased is not None:
            own, rebasing, scale = self.rebased[0].ranks, self.rebased[1], column_scale(self.flat[0])
            flat, generic = rebasing.space(own.flat, scale), rebasing.space(own.generic, scale)
            return replace(own, flat=flat, generic=generic, point=rebasing.transform @ own.point)
        return ranks(*self.flat, order=np.argsort(self.penalised, kind="stable"))

    @cached_property
    def undetermined(self) -> NullSpace:
        """The directions that neither the tables nor the penalties determine, at `ranks.point`."""
        if self.rebased is not None:
            return self.rebased[1].space(self.rebased[0].undetermined, self.ranks.flat.scale)
        return self.unshrunk(self.ranks.generic)

    @cached_property
    def free(self) -> np.ndarray:
        """The columns that are fitted; the rest are held at zero."""
        if self.rebased is not None:
            return self.rebased[0].free
        if not self.penalised.any():
            return self.ranks.kept
        return ~self.undetermined.dependent(np.argsort(~self.ranks.flat_kept, kind="stable"))

    @cached_property
    def status(self) -> np.ndarray:
        """Each column's status before fitting."""
        verdicts = [~self.free, self.ranks.flat_kept, self.ranks.kept | ~self.penalised]
        return np.select(verdicts, [NOT_ESTIMABLE, ESTIMABLE, CURVATURE], PRIOR).astype(object)
