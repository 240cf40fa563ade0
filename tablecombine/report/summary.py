"""A fit as text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tablecombine.display.text import Text, fixed, number, p_value, paragraph, table
from tablecombine.model.model import ESTIMABLE

if TYPE_CHECKING:
    import pandas as pd

    from tablecombine.api.fit import Fit

_SCREEN, _LONG_TERM = 40, 12
_SCALES = {"count": "log count", "share": "log count, with totals fixed", "rate": "log rate"}


def summary(fit: Fit, *, full: bool = False, warnings: bool = True) -> str:
    """The sources, coefficients and goodness of fit. Long terms are shortened unless `full`."""
    parts = [_heading(fit), _sources(fit)]
    if fit.converged:
        parts += [_coefficients(fit, full), _smooths(fit), _statistics(fit)]
    parts.append([paragraph(note, "Note: ") for note in fit.notes])
    if warnings:
        parts.append([paragraph(caution.message, f"Warning ({caution.code}): ") for caution in fit.warnings])
    return Text("\n\n".join("\n".join(lines) for lines in parts if lines))


def _heading(fit: Fit) -> list[str]:
    model = fit.model
    layout = model.layout
    scale = _SCALES.get(layout.measure, f"{layout.trials_link} of the probability")
    scale += ", relative to the standard table" if layout.inputs.standard else ""
    shown = {
        name: len(d.levels) for name, d in layout.template.dimensions.items() if name != "study" or len(d.levels) > 1
    }
    crossed = " × ".join(f"{name} ({levels:,})" for name, levels in shown.items())
    state = "converged in" if fit.converged else "DID NOT CONVERGE; stopped after"
    indent = " " * 10
    return [
        paragraph(fit.formula, "Model     ", indent),
        f"Scale     {scale}; {model.coding} coding; {state} {fit.estimate.iterations} steps",
        paragraph(f"{fit.n_cells:,} cells: {crossed}" if crossed else "1 cell", "Template  ", indent),
    ]


def _sources(fit: Fit) -> list[str]:
    frame = fit.sources
    headers = ["Source", "Study", "Likelihood", "Rows", "Count", "Deviance", "Pearson χ²"]
    rows = [
        [s["source"], s["study"], s["likelihood"], f"{s['rows']:,}", fixed(s["count"], 0)]
        + [fixed(s["deviance"]), fixed(s["pearson"])]
        for s in frame.to_dict("records")
    ]
    for header, column in (("Weight", frame["likelihood_weight"]), ("Dispersion", frame["dispersion"])):
        if (column != 1).any():
            headers.append(header)
            rows = [[*row, number(value, 4)] for row, value in zip(rows, column, strict=True)]
    return table(headers, rows, "<<<".ljust(len(headers), ">"))


def _coefficients(fit: Fit, full: bool) -> list[str]:
    frame = fit.coefficients
    smooth = set() if full else {term.name for term in fit.model.design.terms if term.penalties}
    frame = frame[~frame["term"].isin(smooth)] if smooth else frame
    layout = fit.model.layout
    ratios = layout.measure != "share" and fit.model.coding == "treatment"
    rows = list(_coefficient_rows(frame, shorten=not full and len(frame) > _SCREEN))
    headers = ["Coefficient", "Estimate", "Std. error", "exp(est.)", "χ²", "p", ""]
    if np.isfinite(fit.estimate.dispersion_df):
        headers[4] = "F"
    kept = [i for i in range(len(headers)) if ratios or i != 3]
    lines = table([headers[i] for i in kept], [[row[i] for i in kept] for row in rows], f"<{'>' * (len(kept) - 2)}<")
    return lines if rows else []


def _coefficient_rows(frame: pd.DataFrame, shorten: bool) -> Iterator[list[str]]:
    terms = frame["term"].to_numpy(dtype=object)
    starts = np.flatnonzero(np.r_[True, terms[1:] != terms[:-1]])[: len(frame)]
    columns = [frame[name].to_numpy() for name in ("name", "estimate", "se", "chi2", "p", "status")]
    for start, stop in zip(starts, [*starts[1:], len(frame)][: len(starts)], strict=True):
        last = start + 3 if shorten and stop - start > _LONG_TERM else stop
        for name, estimate, se, chi2, p, status in zip(*(column[start:last] for column in columns), strict=True):
            ratio, flag = number(float(np.exp(np.minimum(estimate, 700))), 4), "" if status == ESTIMABLE else status
            yield [name, number(estimate), number(se, 4), ratio, fixed(chi2, 1), p_value(p), flag]
        if last < stop:
            yield [f"… {stop - last:,} more of {terms[start]} (--full)", *[""] * 6]


def _smooths(fit: Fit) -> list[str]:
    if not fit.model.design.penalties:
        return []
    rows = [
        [s["penalty"], f"{s['columns']:,}", fixed(s["edf"]), number(s["lambda"], 4), number(s["sd"], 4)]
        for s in fit.smooths.to_dict("records")
    ]
    return table(["Penalty", "Columns", "Effective df", "λ", "SD of effects"], rows, "<>>>>")


def _statistics(fit: Fit) -> list[str]:
    adjusted = fit.pearson_df is not None and abs(fit.pearson_df - fit.df_resid) > 1e-6
    lines = [
        f"Deviance {fixed(fit.deviance, 3)} on {fit.df_resid:,} df; Pearson χ² {fixed(fit.pearson, 3)}"
        + (f" on {fixed(fit.pearson_df, 1)} effective df" if adjusted else "")
        + f"; rank {fit.rank:,} of {fit.n_parameters:,} columns",
        f"Log-likelihood {fixed(fit.log_likelihood, 3)}; AIC {fixed(fit.aic, 3)}; "
        + f"dispersion {number(fit.dispersion, 4)}"
        + (" (estimated)" if np.isfinite(fit.estimate.dispersion_df) else ""),
    ]
    layout = fit.model.layout
    for group in layout.same_events if fit.estimate.covariance is not None else ():
        names = ", ".join(layout.sources[i].name for i in group)
        lines.append(paragraph(f"Errors and AIC allow for these counting the same events: {names}."))
    return lines
