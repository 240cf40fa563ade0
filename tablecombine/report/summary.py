"""A fit and an analysis as documents, for `summary` and notebooks. They mask nothing."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tablecombine.display.document import Block, Document, Facts, Flag, Notes, Paragraphs, Table, Warnings
from tablecombine.display.text import fixed, number, p_value
from tablecombine.errors import listing
from tablecombine.fitting.fitted import Fitted
from tablecombine.model.model import ESTIMABLE
from tablecombine.template.request import Request

SCREEN, LONG_TERM = 40, 12  # in a model of more than a screenful of columns, a longer term is shortened
_EVIDENCE = {
    "coarse bands": "Coarse bands: the tables show it only between groups. The detail rests on the prior.",
    "not shown": "Not shown: it rests on the prior. Its size is assumed from the others', and it widens the limits.",
}
_SCALES = {"count": "log count", "share": "log count, with totals fixed", "rate": "log rate"}


def fit_document(fit: Fitted, full: bool = False, warnings: bool = True) -> Document:
    """The sources, coefficients and goodness of fit. Long terms are shortened unless `full`."""
    state = "converged in" if fit.converged else "DID NOT CONVERGE; stopped after"
    scale = f"{scale_of(fit)}; {fit.model.coding} coding; {state} {fit.estimate.iterations} steps"
    blocks: list[Block] = [Facts([("Model", fit.formula), ("Scale", scale), ("Template", template_of(fit))])]
    blocks.append(_sources(fit))
    if fit.converged:
        frame = fit.coefficients
        smooth = set() if full else {term.name for term in fit.model.design.terms if term.penalties}
        frame = frame[~frame["term"].isin(smooth)] if smooth else frame
        blocks += [coefficient_table(fit, frame, not full and len(frame) > SCREEN), smooth_table(fit)]
        blocks += [interaction_table(fit), statistics(fit)]
    return Document(*blocks, Notes(fit.notes), Warnings(fit.warnings if warnings else []))


def scale_of(fit: Fitted) -> str:
    """What the coefficients add up to."""
    layout = fit.model.layout
    scale = _SCALES.get(layout.measure, f"{layout.trials_link.name} of the probability")
    return scale + (", relative to the standard table" if layout.inputs.standard else "")


def template_of(fit: Fitted) -> str:
    sizes = {name: len(dimension.levels) for name, dimension in fit.model.layout.template.dimensions.items()}
    crossed = " × ".join(f"{name} ({size:,})" for name, size in sizes.items() if name != "study" or size > 1)
    return f"{fit.n_cells:,} cells: {crossed}" if crossed else "1 cell"


def _sources(fit: Fitted) -> Table:
    frame = fit.sources
    headers = ["Source", "Study", "Likelihood", "Rows", "Count", "Deviance", "Pearson χ²"]
    rows = [
        [s["source"], s["study"], s["likelihood"], f"{s['rows']:,}", fixed(s["count"], 0)]
        + [fixed(s["deviance"]), fixed(s["pearson"])]
        for s in frame.to_dict("records")
    ]
    for header, name in (("Weight", "likelihood_weight"), ("Dispersion", "dispersion"), ("Shape", "shape")):
        if name in frame and ((column := frame[name]) != 1).any():
            headers.append(header)
            rows = [[*row, number(value, 4)] for row, value in zip(rows, column, strict=True)]
    return Table(headers, rows, "<<<")


def population_table(fit: Fitted) -> Table:
    rows = []
    for population in fit.model.layout.inputs.populations:
        table = population.table
        size = [f"{len(table.count):,}", fixed(np.nansum(table.count), 0)] if len(table.count) else ["an array", "-"]
        rows.append([os.path.basename(table.origin), ", ".join(table.labels), *size])
    return Table(["Population", "By", "Rows", "Exposure"], rows, "<<")


def coefficient_table(fit: Fitted, frame: pd.DataFrame, shorten: bool = False) -> Table:
    """From `Fitted.coefficients`, or some of its rows."""
    ratios = fit.model.layout.measure != "share" and fit.model.coding == "treatment"
    statistic = "F" if math.isfinite(fit.estimate.dispersion_df) else "χ²"
    headers = ["Coefficient", "Estimate", "Std. error", *["exp(est.)"] * ratios, statistic, "p", ""]
    rows = [row[:3] + row[4 - ratios :] for row in _coefficient_rows(frame, shorten)]
    return Table(headers, rows, f"<{'>' * (len(headers) - 2)}<")


def _coefficient_rows(frame: pd.DataFrame, shorten: bool) -> Iterator[list[str]]:
    terms = frame["term"].to_numpy(dtype=object)
    starts = np.flatnonzero(np.r_[True, terms[1:] != terms[:-1]])[: len(frame)]
    columns = [frame[name].to_numpy() for name in ("name", "estimate", "se", "chi2", "p", "status")]
    for start, stop in zip(starts, [*starts[1:], len(frame)][: len(starts)], strict=True):
        last = start + 3 if shorten and stop - start > LONG_TERM else stop
        for name, estimate, se, chi2, p, status in zip(*(column[start:last] for column in columns), strict=True):
            ratio, flag = number(float(np.exp(np.minimum(estimate, 700))), 4), "" if status == ESTIMABLE else status
            yield [name, number(estimate), number(se, 4), ratio, fixed(chi2, 1), p_value(p), Flag(flag)]
        if last < stop:
            yield [f"… {stop - last:,} more of {terms[start]} (--full)", *[""] * 6]


def smooth_table(fit: Fitted) -> Table:
    rows = [
        [s["penalty"], f"{s['columns']:,}", fixed(s["edf"]), number(s["lambda"], 4), number(s["sd"], 4)]
        for s in (fit.smooths.to_dict("records") if fit.model.design.penalties else [])
    ]
    return Table(["Penalty", "Columns", "Effective df", "λ", "SD of effects"], rows)


def interaction_table(fit: Fitted) -> Table:
    """Of `auto()`, with what each kind of evidence that occurs means."""
    frame = fit.interactions
    rows = [
        [row.term, fixed(row.size, 3), f"{fixed(row.lower, 3)} to {fixed(row.upper, 3)}"]
        + [row.evidence if row.evidence == "shown" else Flag(row.evidence)]
        for row in frame.itertuples()
    ]
    notes = ["A size is the standard deviation of the effects, so 0.05 moves a typical cell by about 5%."]
    notes += [meaning for evidence, meaning in _EVIDENCE.items() if evidence in set(frame["evidence"])]
    return Table(["Effect or interaction", "Size", "95% limits", "Evidence"], rows, "<>><", notes if rows else [])


def statistics(fit: Fitted) -> Paragraphs:
    adjusted = fit.pearson_df is not None and abs(fit.pearson_df - fit.df_resid) > 1e-6
    pearson = f"Pearson χ² {fixed(fit.pearson, 3)}" + f" on {fixed(fit.pearson_df, 1)} effective df" * adjusted
    goodness = f"Deviance {fixed(fit.deviance, 3)} on {fit.df_resid:,} df; {pearson}; "
    goodness += f"rank {fit.rank:,} of {fit.n_parameters:,} columns"
    if fit.model.formula.auto is not None:  # its effects are not among the columns, so df and rank would mislead
        goodness = f"{pearson}; {fixed(fit.effective_parameters, 1)} effective parameters"
    lines = [
        goodness,
        f"Log-likelihood {fixed(fit.log_likelihood, 3)}; AIC {fixed(fit.aic, 3)}; "
        + f"dispersion {number(fit.dispersion, 4)}"
        + (" (estimated)" if math.isfinite(fit.estimate.dispersion_df) else ""),
    ]
    layout = fit.model.layout
    for group in layout.same_events if fit.estimate.covariance is not None else ():
        names = ", ".join(layout.sources[i].name for i in group)
        lines.append(f"Errors and AIC allow for these counting the same events: {names}.")
    return Paragraphs(*lines)


def analysis_document(request: Request, formula: str | None) -> Document:
    """What an analysis's `Request` declares. No table is read, so this is quick and cannot fail on a file."""
    rows = []
    for name, source in zip(request.source_names(), request.sources, strict=True):
        sizes = {"exposure": source.exposure, "trials": source.trials, "totals fixed over": source.outcome}
        size = [f"{kind} {v if isinstance(v, str) else listing(v)}" for kind, v in sizes.items() if v]
        where = [f"{k} = {listing(v) if isinstance(v, list | tuple) else v}" for k, v in (source.where or {}).items()]
        count = source.count if isinstance(source.count, str) else f"by {listing(source.count)}" if source.count else ""
        rows.append([name, _origin(source.data), source.study or "", count, "; ".join(size), "; ".join(where)])
    declared = {
        "Dimensions": [
            f"{name} ({'bands' if d.interval else listing(d.levels, most=4) if d.levels else 'category'})"
            for name, d in request.settings.dimensions.items()
        ],
        "Populations": [_origin(spec.data) for spec in request.populations],
        "Lookups": [_origin(spec.data) for spec in request.lookups],
        "Standard": [_origin(request.standard.data)] if request.standard else [],
    }
    facts = [("Analysis", formula or "with no formula yet"), *((k, "; ".join(v)) for k, v in declared.items() if v)]
    return Document(Facts(facts), Table(["Source", "Table", "Study", "Count", "Out of", "Covers only"], rows, "<" * 6))


def _origin(data: object) -> str:
    if isinstance(data, str | os.PathLike):
        return os.path.basename(data)
    return f"a frame of {data.shape[0]:,} rows" if hasattr(data, "shape") else "a table in memory"
