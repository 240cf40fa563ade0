"""The warnings that go with a fit: what it assumed, what it could not determine, and where it fits badly."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tablecombine.design import auto
from tablecombine.engine.arrays.axes import Axes, Axis, join, on
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.errors import listing
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.tails import tail
from tablecombine.model.model import BOUNDARY, CURVATURE, NOT_ESTIMABLE, PRIOR, Model
from tablecombine.model.restricted import Restricted
from tablecombine.tables.core.table import WARNING_CODES
from tablecombine.template.causes import repeated_populations
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed, printed_numbers

_MOST_UNEXPOSED, _MOST_UNKNOWN = 0.01, 0.05  # the shares of a table's events that may be left out with only a note


class Caution(NamedTuple):
    code: str
    message: str


_BY_STATUS = {
    NOT_ESTIMABLE: (
        "not-estimable",
        "The tables cannot tell {} from earlier columns. Such a column gets no estimate, nor does a prediction that "
        "needs it, and the columns that it is aliased with absorb it. `check` says why, and which table would help.",
    ),
    CURVATURE: (
        "curvature",
        "Only the bend of exp() inside a sum identifies {}. Such an estimate is fragile: it rests on the form of the "
        "model, not on any comparison in the tables.",
    ),
    BOUNDARY: (
        "boundary",
        "There is no finite estimate of {}, as when a level has no events. Predictions there are given as their "
        "limits, without errors. The other estimates and their errors are those of that limit.",
    ),
    PRIOR: ("prior-only", "The tables alone do not determine {}: only a prior or penalty does."),
}


def about_columns(model: Model, found: Estimate) -> Iterator[Caution]:
    for verdict, (code, message) in _BY_STATUS.items():
        # A column that rests on curvature is no less fragile for having run to a boundary.
        columns = (model.status if verdict == CURVATURE and found.joint is None else found.status) == verdict
        if (
            verdict == NOT_ESTIMABLE
            and model.formula.auto is not None
            and model.formula.intercept
            and model.layout.outcome
        ):
            columns = columns & (np.arange(len(columns)) > 0)  # the fixed totals take the intercept's place
        if columns.any() and not (verdict == PRIOR and _only_centred(model, found)):
            yield Caution(code, message.format(listing(np.array(model.design.columns)[columns], most=4)))


def _only_centred(model: Model, found: Estimate) -> bool:
    """Whether penalties only share an effect out between terms, as between a shrunken factor and the intercept."""
    if model.smoothing.prior.columns[found.status == PRIOR].any():
        return False
    directions = found.unobserved.directions
    unseen = directions @ np.random.default_rng(0).standard_normal(directions.shape[1])
    moved = max(_mean_square([block.effects(unseen) for block in own.blocks]) for own in model.problem.by_surface)
    return bool(moved < 1e-13 * np.abs(unseen * model.problem.column_ranges).max() ** 2)


def _mean_square(effects: list[Factor]) -> float:
    """Of their sum, over the cells of their joint grid, which is never formed."""
    even = [Factor(np.full(axis.size, 1 / axis.size), (axis,)) for axis in join(*(own.axes for own in effects))]
    return sum(float(margin([*even, one, other], ()).values) for one, other in itertools.product(effects, repeat=2))


def about_maxima(found: Estimate) -> Iterator[Caution]:
    if len(found.maxima) > 1:
        gap = abs(found.maxima[1].objective)
        yield Caution(
            "rival-maxima",
            f"The likelihood has at least {len(found.maxima)} maxima. The highest found is shown; the next is "
            + ("just as high, so the tables cannot choose between them." if gap < 1e-4 else f"{gap:.3g} lower.")
            + " The errors describe only the one shown. See `diagnose --maxima`.",
        )


def about_fit(model: Model, pearson: np.ndarray, df: float | None, scatter: float = 0.0) -> Iterator[Caution]:
    """`pearson` is each source's χ² over its given dispersion. A whole auto() can take up any variation."""
    total = float(pearson.sum())
    if model.formula.auto == () or df is None or df < 0.5 or total < df or (p := tail(total, df)) >= 0.01:
        return
    sources = model.layout.sources
    worst = int(np.argmax(pearson / [max(len(source.rows), 1) for source in sources]))
    estimated = any(isinstance(rule, str) for rule in model.dispersion_rules)
    yield Caution(
        "lack-of-fit",
        f"The model does not fit: Pearson χ² is {total:,.1f} on {round(df, 1):,.10g} df "
        + ("(p < 1e-16)" if p < 1e-16 else f"(p = {p:.2g})")
        + (f", and {sources[worst].name!r} fits worst. " if len(sources) > 1 else ". ")
        + (
            "The estimated dispersion widens the errors to allow for it."
            if estimated
            else f"Limits of predictions allow for a scatter of {scatter:.1%} in each cell's rate. Those of "
            "coefficients do not: add terms, or auto()."
            if scatter
            else "The errors are too small: add terms, or auto()."
            if model.joint
            else 'The errors are too small: add terms, or set dispersion = "estimate".'
        ),
    )


def about_tables(layout: Layout) -> Iterator[Caution]:
    """What is suspect in the tables themselves, whatever the formula."""
    for origin, note in dict.fromkeys(layout.notes):
        if (code := getattr(note, "code", "")) in WARNING_CODES:
            yield Caution(code, note if note.startswith(origin) else f"{origin}: {note}")
    for table in (source.table for source in layout.inputs.sources):
        for note in table.notes:
            code, share = getattr(note, "code", ""), getattr(note, "share", None) or 0.0
            if code == "no-exposure" and table.publisher and share > _MOST_UNEXPOSED:
                yield Caution("events-left-out", f"{table.origin}: {note} It needs all the table's dimensions.")
            elif code == "unknown-level" and not table.omit_unknown and share > _MOST_UNKNOWN:
                advice = 'Counts and rates are that much too low. Choose unknown = "redistribute", "keep" or "omit".'
                yield Caution("events-left-out", f"{table.origin}: {note} {advice}")
    for message in layout.contradictions:
        yield Caution("totals-differ", message)
    for source in layout.sources:
        yield from _about_rounding(source)
    repeats = repeated_populations(layout.inputs, layout.template)
    for origins, name in dict.fromkeys((" and ".join(t.origin for t in tables), name) for tables, name in repeats):
        yield Caution(
            "repeated-population",
            f"{origins}: the population is the same for every level of {name}, and is taken to be that many "
            f"different people each time. If the levels share it, as causes of death do, rates over all of them are "
            f'far too low: declare {name} = {{ type = "category", divides = "events" }}. If not, declare '
            'divides = "people".',
        )


def _about_rounding(source: Observed) -> Iterator[Caution]:
    table, unit = source.input.table, source.input.rounded
    if unit is None or source.planned or not len(source.rows):
        return
    printed, parts = table.count[source.order], printed_numbers(table)[source.order]
    if (small := (parts > 3) & (printed < parts * unit)).any():
        row = int(small.argmax())
        yield Caution(
            "coarse-rounding",
            f"{table.place(int(source.order[row]))}: {parts[row]:,.0f} rounded counts that average under {unit} are "
            "added up. The errors of such small counts do not cancel, so the sum may be far too low. Declare the "
            "columns that are summed over as dimensions, so that each count keeps its own interval.",
        )
    elif source.likelihood.group is not None:
        if unit**2 / 12 > np.median(printed) / 4:
            yield Caution(
                "coarse-rounding",
                f"{table.origin}: under fixed totals, rounded counts are taken as printed. Rounding to {unit} matters "
                "for counts of this size, so the standard errors are too small. Give trials instead.",
            )
    elif 2 * np.count_nonzero(unit > 4 * np.sqrt(printed / parts + unit)) > len(printed):
        yield Caution(
            "coarse-rounding",
            f"{table.origin}: rounding to {unit:,} moves most counts by more than chance does, so the likelihood is "
            "nearly flat within each interval. Estimates that rest on few rows can lie anywhere in theirs, and "
            "their standard errors are unreliable.",
        )


def about_weights(model: Model) -> Iterator[Caution]:
    """What is suspect in the tables, and where an assumed weight or width enters the likelihood."""
    layout, design = model.layout, model.design
    yield from about_tables(layout)
    yield from (Caution("level-order", message) for message in design.order_warnings)
    crossed = [(effect.axis,) for own in auto.effects(model.formula, layout.template).values() for effect in own]
    varying = join(
        *crossed, *design.term_axes, *(offset.axes for offsets in layout.offsets.values() for offset in offsets)
    )
    mixing: dict[str, list[str]] = {}
    splitting: dict[str, list[str]] = {}
    open_bands = {name for name, dimension in layout.template.dimensions.items() if dimension.open_assumed}
    affected = {part.variable for term in design.terms for part in term.parts if part.uses_scores} & open_bands
    for source in layout.sources:
        weights = layout.weights[source.study]
        for axis in varying:
            mixed = unweighted_mix(source, axis, weights.grids) if axis.dim != "study" else np.zeros(1, dtype=bool)
            if mixed.any() and (layout.measure != "count" or source.input.outcome):
                mixing.setdefault(source.name, []).append(axis.dim)
            if mixed[-1] and axis.dim in open_bands and not _width_is_absorbed(model, source, axis.dim):
                affected.add(axis.dim)
        if weights.given is None:
            affected |= {name for name in open_bands if _width_is_offset(source, name, varying)}
        elif source.size is None and not source.input.outcome:
            for axis in source.rows.axes:
                split = _split_by_width(source, axis, weights.grids)
                if split.any():
                    splitting.setdefault(source.name, []).append(axis.dim)
                affected |= {axis.dim} & open_bands if split[-1] else set()
    if splitting:
        sources = "; ".join(f"{name!r} by {', '.join(dims)}" for name, dims in splitting.items())
        yield Caution(
            "assumed-split",
            f"Counts are divided more finely than any population or exposure ({sources}), so that is split by width "
            "alone. The rates of those rows are wrong unless it really is that even: give a finer [[population]]. "
            'If the levels share one population, as causes of death do, declare divides = "events" for them.',
        )
    if mixing:
        sources = "; ".join(f"{name!r} over {', '.join(dims)}" for name, dims in mixing.items())
        how, remedy = "they are weighted by width alone", "give a [[population]] with the real mix"
        if layout.measure == "share":
            how, remedy = "the model itself fixes that mix", "try a real one with `diagnose --mix NAME=LEVEL:SHARE`"
        yield Caution(
            "assumed-mix",
            f"Rows mix cells whose weights nobody gave ({sources}), so {how}. The answer depends on it: {remedy}. "
            "`diagnose --mix` shows the one implied.",
        )
    yield from _about_margins(layout, varying)
    for name in sorted(affected):
        dimension = layout.template.dimensions[name]
        yield Caution(
            "open-band",
            f"The open band {dimension.levels[-1]} of {name} is taken to be {dimension.open_width:g} wide, and the fit "
            f'depends on that. State it: {name} = {{ type = "interval", open_width = {dimension.open_width:g} }}.',
        )
    for source in layout.sources:
        if source.partly_populated is not None:
            yield Caution(
                "absent-population",
                f"{source.input.table.place(source.partly_populated)} covers cells that the population does not list. "
                "They are given no weight. Add them, with 0 if they are empty, or declare a [[structural_zero]].",
            )


def _about_margins(layout: Layout, varying: Axes) -> Iterator[Caution]:
    """Dimensions of the model that each have a population, but in no table together."""
    modelled = {axis.dim for axis in varying if axis.size > 1} - {"study", *layout.template.causes, *layout.outcome}
    for study, weights in layout.weights.items():
        tables = [{axis.dim for axis in grid if axis.size > 1} & modelled for grid in weights.grids]
        given = [name for name in layout.template.dimensions if any(name in table for table in tables)]
        apart = [pair for pair in itertools.combinations(given, 2) if not any(table >= set(pair) for table in tables)]
        if apart:
            (one, other), whose = apart[0], f" of study {study!r}" * (len(layout.weights) > 1)
            yield Caution(
                "raked-population",
                f"No table gives the population{whose} by {listing(map(' and '.join, apart), 4)}, so it was raked from "
                f"its margins, as if each {other} had the same mix of {one}. Where that is not so, the effect of one "
                "is taken for the other's, and the limits do not allow for it. Give a [[population]] by both.",
            )


def _width_is_absorbed(model: Model, source: Observed, name: str) -> bool:
    """Whether the open band has an effect of its own, which nothing shrinks, on counts whose only weight is width."""
    layout, design = model.layout, model.design
    if layout.measure != "count" or source.input.outcome or layout.weights[source.study].given is not None:
        return False
    return name in design.spans and not isinstance(model, Restricted) and not model.penalised[design.spans[name]].any()


def unweighted_mix(source: Observed, effect: Axis, grids: tuple[Axes, ...]) -> np.ndarray:
    """For each level of a dimension: whether a row mixes it with a level of another effect, in no given proportion."""
    rows = source.rows
    own = on(rows.axes, effect.dim)
    group = np.zeros(len(effect.codes), dtype=np.intp) if own is None else own.codes
    if own is not None and rows.starts is not None:
        group = _linked(rows.spread(np.arange(len(rows)), elsewhere=-1), own)[own.codes]
    return _covered(rows, own) & _spans(_given_groups(group, effect.dim, grids), effect)


def _split_by_width(source: Observed, own: Axis, grids: tuple[Axes, ...]) -> np.ndarray:
    """For each level of a dimension: whether its given weight is split by width, and some row takes only a part."""
    group = _given_groups(np.zeros(len(own.codes), dtype=np.intp), own.dim, grids)
    return (np.bincount(group, _covered(source.rows, own) & _spans(group, own)) > 0)[group]


def _covered(rows: Rows, own: Axis | None) -> np.ndarray | bool:
    """Whether some row has each level of the dimension."""
    if own is None or rows.complete:
        return len(rows) > 0
    return rows.spread(1.0).sum_to((own,)).values[own.codes] > 0


def _given_groups(group: np.ndarray, dim: str, grids: tuple[Axes, ...]) -> np.ndarray:
    """Groups of a dimension's levels, divided wherever a table of weights divides them."""
    for given in (axis for grid in grids for axis in grid if axis.dim == dim):
        group = np.unique(group * given.size + given.codes, return_inverse=True)[1]
    return group


def _spans(group: np.ndarray, axis: Axis) -> np.ndarray:
    """For each level: whether its group has levels that the axis tells apart."""
    pairs = np.unique(group * axis.size + axis.codes)
    return np.bincount(pairs // axis.size)[group] > 1


def _linked(row_of: Factor, axis: Axis) -> np.ndarray:
    """Label the axis's groups alike if some row spans them."""
    from scipy.sparse import csgraph, csr_array

    rows = np.moveaxis(row_of.values, row_of.axes.index(axis), 0).reshape(axis.size, -1).astype(np.intp)
    group, other = np.nonzero(rows >= 0)
    member = csr_array((np.ones(len(group)), (group, rows[group, other])), shape=(axis.size, rows.max() + 1))
    return csgraph.connected_components(member @ member.T, directed=False)[1]


def _width_is_offset(source: Observed, name: str, varying: Axes) -> bool:
    """Whether a count is proportional to the open band's width, with no effect of its own to absorb that."""
    if source.input.outcome and name not in source.input.outcome:
        return False
    own, effect = on(source.rows.axes, name), on(varying, name)
    return own is not None and (effect is None or int((effect.codes == effect.codes[-1]).sum()) > 1)
