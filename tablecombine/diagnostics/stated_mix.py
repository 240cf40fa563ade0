"""A model in which the mix of those at risk is the one that a user states.

With rates or probabilities that mix is the weights'. Under fixed totals it is not: the lives in a cell are w · exp(η)
summed over the outcome, so the coefficients move the mix too. A two-level outcome is therefore refitted in binomial
form, with the difference of η between its levels as the log odds. The coefficients keep their names and meaning.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from tablecombine.design.blocks import Design
from tablecombine.engine.arrays.axes import cell_map, on
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Stored, margin
from tablecombine.engine.arrays.raking import rake
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.binomial import Binomial
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.errors import InputError, suggest
from tablecombine.fitting.warnings import unweighted_mix
from tablecombine.model.model import Model
from tablecombine.template.declared import STUDY, is_number
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed


def with_mix(model: Model, stated: Mapping[str, Mapping[str, float]]) -> Model:
    """Levels that are not named share the rest by width. What a population or exposure gives is left as it is."""
    if not isinstance(stated, Mapping) or not stated or not all(isinstance(s, Mapping) and s for s in stated.values()):
        raise InputError('mix: give the shares by dimension and level, such as {"alcohol": {"yes": 0.6}}.')
    if model.layout.measure == "count":
        raise InputError(
            "mix: a model of bare counts has nobody at risk, and the mix of its events is what it estimates. Give a "
            "[[population]], or add the known mix as a source."
        )
    for name in stated:
        if name in model.layout.outcome:
            raise InputError(f"mix: {name} is the outcome, whose shares the model estimates. Name another dimension.")
    if model.layout.outcome:
        if model.joint:
            raise InputError(
                "mix: under fixed totals, auto() and the joint likelihood take no stated mix. Describe the tables by "
                'their trials, or fit a formula without auto(), with shared_events = "composite".'
            )
        model = _binomial_form(model)
    layout = model.layout
    factors = [_multipliers(layout, name, shares) for name, shares in stated.items()]
    weights = {}
    for study, own in layout.weights.items():
        people = [factor for factor in own.factors if factor not in own.impossible]  # whatever causes they escape
        given = [(Rows(grid), margin(people, grid).values.ravel()) for grid in own.grids]
        weights[study] = replace(own, factors=(*own.factors, *factors, *rake((*people, *factors), given)))
    sources = tuple(replace(source, weight_sums=weights[source.study].people(source.rows)) for source in layout.sources)
    return replace(model, layout=replace(layout, sources=sources, weights=weights))


def _multipliers(layout: Layout, name: str, shares: Mapping[str, float]) -> Factor:
    """What turns a split by width into the stated one."""
    dimensions = [known for known in layout.template.dimensions if known != STUDY]
    if name not in dimensions:
        raise InputError(f"mix: {name!r} is not a dimension that rows can mix.{suggest(name, dimensions)}")
    dimension = layout.template.dimensions[name]
    widths = dimension.widths / dimension.widths.sum()
    multipliers, named = np.zeros(len(widths)), np.zeros(len(widths), dtype=bool)
    for label, share in shares.items():
        chosen = layout.template.attributes[name].chosen([str(label)], "mix")
        if not is_number(share) or not 0 < share < 1:
            raise InputError(f"mix: the share of {name} = {label} must be between 0 and 1, such as 0.6, not {share!r}.")
        if (named & chosen).any():
            raise InputError(f"mix: {name} = {label} overlaps a level whose share is already given.")
        multipliers[chosen], named = share / widths[chosen].sum(), named | chosen
    total = float(multipliers @ widths)
    if abs(total - 1) > 1e-6 if named.all() else total > 1 - 1e-9:
        wanted = "1" if named.all() else "less than 1, to leave some for the other levels"
        raise InputError(f"mix: the shares of {name} add up to {total:.6g}. They must add up to {wanted}.")
    multipliers[~named] = (1 - total) / max(widths[~named].sum(), 1e-300)
    if not any(unweighted_mix(s, dimension.axis, layout.weights[s.study].grids).any() for s in layout.sources):
        raise InputError(
            f"mix: no mix of {name} is assumed. Each source either tells its levels apart, or takes their mix from a "
            "population, exposures or trials."
        )
    return Factor.of(multipliers, [dimension.axis])


@dataclass(frozen=True, eq=False)
class _LogOdds(Model):
    """Its η is the difference between the two levels of `outcome`."""

    outcome: str = ""

    @cached_property
    def design(self) -> Design:
        whole = Model(self.layout, self.formula, self.coding, priors=self.priors, sort_levels=self.sort_levels).design
        pairs = [(block.at(self.outcome, 0), block.at(self.outcome, 1)) for block in whole.blocks]
        return replace(whole, blocks=tuple(Block(first.axes, second.matrix - first.matrix) for first, second in pairs))


def _binomial_form(model: Model) -> Model:
    layout = model.layout
    outcome, *others = layout.outcome
    dimension = layout.template.dimensions.get(outcome)
    if layout.measure != "share" or others or dimension is None or len(dimension.levels) != 2:
        raise InputError(
            "mix: under fixed totals a mix can be stated only if every source has the same outcome, of two levels. "
            "Otherwise, describe the tables by their trials and give a [[population]]."
        )
    sources = [_as_trials(source, outcome) for source in layout.sources]
    weights = {}
    for study, own in layout.weights.items():
        base = tuple(_without(factor, outcome) for factor in own.factors)
        lives = [(s.rows, s.size) for s in sources if s.study == study and s.size is not None]
        lives.sort(key=lambda target: len(target[1]))
        grids = (*own.grids, *(rows.axes for rows, _ in lives))
        weights[study] = replace(own, factors=(*base, *rake(base, lives)), grids=grids)
    offsets = {
        study: tuple(Factor(o.at(outcome, 1).values - o.at(outcome, 0).values, o.at(outcome, 0).axes) for o in own)
        for study, own in layout.offsets.items()
    }
    layout = replace(layout, sources=tuple(sources), weights=weights, offsets=offsets, measure="probability")
    settings: dict[str, Any] = {field.name: getattr(model, field.name) for field in fields(model) if field.init}
    settings.update(layout=layout, outcome=outcome)
    return _LogOdds(**settings)


def _without(factor: Factor | Stored, outcome: str) -> Factor | Stored:
    if on(factor.axes, outcome) is None:
        return factor
    if isinstance(factor, Factor) and np.allclose(factor.at(outcome, 0).values, factor.at(outcome, 1).values):
        return factor.at(outcome, 0)
    raise InputError(f"mix: a population or structural zero differs between the levels of {outcome}.")


def _as_trials(source: Observed, outcome: str) -> Observed:
    """The rows of the outcome's second level, out of their fixed totals. A total of one row says nothing."""
    likelihood, rows = source.likelihood, source.rows
    assert likelihood.group is not None
    axis = on(rows.axes, outcome)
    paired = likelihood.totals(np.ones(len(rows))) == 2
    level = (
        np.zeros(len(rows))
        if axis is None
        else cell_map(rows.axes, (axis,))[rows.matrix.indices[rows.matrix.indptr[:-1]]]
    )
    kept = np.flatnonzero(paired & (level == 1))
    axes, matrix = tuple(other for other in rows.axes if other is not axis), rows.matrix[kept]
    trials = likelihood.totals(likelihood.count)[kept]
    return replace(
        source,
        input=replace(source.input, size_kind="trials", outcome=()),
        rows=Rows(axes, cell_map(rows.axes, axes)[matrix.indices], None if rows.starts is None else matrix.indptr),
        order=source.order[kept],
        likelihood=Binomial(likelihood.count[kept], trials),
        size=trials,
    )
