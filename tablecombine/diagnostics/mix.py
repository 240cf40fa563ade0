"""The mix of hidden levels inside observed rows: the one that a fit implies, and the fit under a stated one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine import progress
from tablecombine.design import auto
from tablecombine.diagnostics.stated_mix import with_mix
from tablecombine.engine.arrays.axes import Axis, cell_map, join, on
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.families.multinomial import summing_by
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.model.model import Model
from tablecombine.template.declared import STUDY

_NUMBERS = ["share", "lowest", "highest"]
_COLUMNS = ("source", "dimension", "level", "among", *_NUMBERS)
_NUDGE = 1e-4


def mix(fit: Fitted, stated: Mapping[str, Mapping[str, float]] | None = None) -> pd.DataFrame:
    """See `Fit.mix`."""
    fit.require_convergence()
    if stated is None:
        return _implied(fit)
    with progress.shown():
        model = with_mix(fit.model, stated)
        refit = Fitted(model, estimate(model))
    refit.require_convergence()
    frame, other = fit.coefficients[["name", "term", "estimate", "se", "status"]].copy(), refit.coefficients
    for name in ("estimate", "se", "status"):
        frame[f"stated_{name}"] = other[name]
    frame["change"] = frame["stated_estimate"] - frame["estimate"]
    frame.attrs = {"deviance": fit.deviance, "stated_deviance": refit.deviance}
    return frame


def _implied(fit: Fitted) -> pd.DataFrame:
    model, found = fit.model, fit.estimate
    frame = _shares(model, found.beta)
    open_directions = [(found.undetermined, found.generic_point)]
    open_directions += [] if found.limits is None else [(found.limits.space, found.beta)]
    for space, beta in open_directions:
        if space.basis.size and len(frame):
            nudge = space.directions @ np.random.default_rng(0).standard_normal(space.basis.shape[1])
            nudge *= _NUDGE / np.abs(nudge * model.problem.column_ranges).max()
            moved = (_shares(model, beta + nudge)[_NUMBERS] - _shares(model, beta - nudge)[_NUMBERS]).abs()
            frame.loc[moved["share"] > 1e-7 * _NUDGE, _NUMBERS] = np.nan
            frame.loc[moved.max(axis=1) > 1e-7 * _NUDGE, ["lowest", "highest"]] = np.nan
    return frame


def _shares(model: Model, beta: np.ndarray) -> pd.DataFrame:
    layout, point, frames = model.layout, model.problem.at(beta), []
    crossed = [(effect.axis,) for own in auto.effects(model.formula, layout.template).values() for effect in own]
    offsets = [offset.axes for own in layout.offsets.values() for offset in own]
    varying = join(*model.design.term_axes, *crossed, *offsets)
    for position, source in enumerate(layout.sources):
        table, own = model.problem.tables[position], layout.weights[source.study]
        all_causes = not any(on(source.rows.axes, name) for name in layout.template.causes)  # so everybody is at risk
        factors = [factor for factor in own.factors if not (all_causes and factor in own.impossible)]
        for name in (axis.dim for axis in varying if axis.dim not in (STUDY, *source.input.outcome)):
            dimension = layout.template.dimensions[name]
            grid = join(source.rows.axes, (dimension.axis,))
            if grid == source.rows.axes and source.rows.starts is None:
                continue
            row_of = source.rows.spread(np.arange(len(source.rows)), elsewhere=-1)
            weights = _by_level(margin(factors, grid), row_of, dimension.axis)
            fitted = _by_level(point.cells[table.surface].value.margins([grid])[0], row_of, dimension.axis)
            for among, amounts, present in _populations(model, position, name, weights, fitted):
                labels = {"source": source.name, "dimension": name, "among": among}
                frames.append(_summarised(amounts, present, dimension.levels).assign(**labels))
    frames = [frame for frame in frames if len(frame)]
    return pd.concat(frames, ignore_index=True)[list(_COLUMNS)] if frames else pd.DataFrame(columns=list(_COLUMNS))


def _by_level(values: Factor, row_of: Factor, axis: Axis) -> sparse.csr_array:
    """Rows × levels, from a margin on the join of the rows' grid and the axis."""
    rows = row_of.expand(values.axes).ravel().astype(np.intp)
    used = (rows >= 0) & (values.values.ravel() > 0)
    places = rows[used], cell_map(values.axes, (axis,))[used]
    return sparse.csr_array((values.values.ravel()[used], places), shape=(rows.max() + 1, axis.size))


def _populations(
    model: Model, position: int, dimension: str, weights: sparse.csr_array, fitted: sparse.csr_array
) -> Iterator[tuple[str, sparse.csr_array, sparse.csr_array]]:
    """Whose mix it is, their number in each row and level, and the weights there."""
    source = model.layout.sources[position]
    likelihood = source.likelihood
    if likelihood.group is None or not source.input.outcome:  # an undercount's totals are of events, not of lives
        scale = sparse.diags_array(np.broadcast_to(source.scale, len(source.rows)).copy())
        if model.layout.measure != "count" and dimension not in model.layout.template.causes:
            yield "at risk", scale @ weights, weights
        yield "events", scale @ fitted, weights
        return
    fitted = (
        sparse.diags_array(ratio(likelihood.totals(likelihood.count), likelihood.totals(fitted.sum(axis=1)))) @ fitted
    )
    yield "at risk", summing_by(likelihood.group) @ fitted, summing_by(likelihood.group) @ weights
    for name in source.input.outcome:
        column = source.input.table.labels[name]
        for code, level in enumerate(column.levels):
            rows = np.flatnonzero(column.codes[source.order] == code)
            yield f"{name}={level}", fitted[rows], weights[rows]


def _summarised(amounts: sparse.csr_array, present: sparse.csr_array, levels: tuple[str, ...]) -> pd.DataFrame:
    mixed = np.flatnonzero(np.diff(present.indptr) > 1)
    row, level = present[mixed].nonzero()
    part = np.asarray(amounts[mixed[row], level]).ravel() if len(row) else np.zeros(0)
    whole = amounts.sum(axis=1)[mixed[row]]
    groups = pd.DataFrame({"part": part, "whole": whole, "share": ratio(part, whole)}).groupby(level)
    sums = groups.sum()
    return pd.DataFrame(
        {
            "level": np.array(levels, dtype=object)[sums.index],
            "share": sums["part"] / sums["whole"],
            "lowest": groups["share"].min(),
            "highest": groups["share"].max(),
        }
    )
