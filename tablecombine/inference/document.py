"""Tests, analyses of deviance, contrasts and searches as text."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from tablecombine.display.text import Text, fixed, number, p_phrase, p_value, paragraph, table

if TYPE_CHECKING:
    from tablecombine.inference.constraints import ConstrainedFit
    from tablecombine.inference.nested_tests import HypothesisTest
    from tablecombine.selection.stepwise import Selection

_METHODS = {"wald": "Wald", "score": "Score", "lr": "Likelihood-ratio"}
_FORMATS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "df": ("df", "{:,}".format),
    "deviance": ("Deviance", fixed),
    "resid_df": ("Resid. df", "{:,}".format),
    "resid_deviance": ("Resid. dev.", fixed),
    "aic": ("AIC", fixed),
    "bic": ("BIC", fixed),
    "design_effect": ("Design effect", fixed),
    "chi2": ("χ²", fixed),
    "f": ("F", fixed),
    "z": ("z", fixed),
    "p": ("p", p_value),
    "se": ("Std. error", number),
    **{name: (name.capitalize(), number) for name in ("estimate", "lower", "upper", "null")},
}


def _columns(frame: pd.DataFrame, missing: str = "", labels: Mapping[str, str] | None = None) -> list[str]:
    """The frame's lines. With no mark for `missing`, columns that have no number are left out."""
    headers, cells, align = [], [], ""
    for name in frame:
        if name in _FORMATS and pd.api.types.is_numeric_dtype(frame[name]):
            header, shown = _FORMATS[name]
            texts, side = [missing if pd.isna(value) else shown(value) for value in frame[name]], ">"
        else:
            header, texts, side = (labels or {}).get(name, name.capitalize()), list(map(str, frame[name])), "<"
        if any(texts):
            headers.append(header)
            cells.append(texts)
            align += side
    return table(headers, list(zip(*cells, strict=True)), align)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."


def describe_test(test: HypothesisTest) -> str:
    lines = [paragraph(f"{_METHODS[test.method]} test of {test.hypothesis}")]
    df = number(test.df if test.df_adjusted is None else test.df_adjusted, 4)
    if test.f is not None:
        lines.append(f"F = {fixed(test.f, 3)} on {df} and {number(test.df_denominator, 4)} df, {p_phrase(test.p)}")
    elif test.chi2 is not None:
        lines.append(f"χ² = {fixed(test.chi2, 3)} on {test.df:,} df, {p_phrase(test.p)}")
    else:
        lines.append("No result.")
    if test.design_effect is not None:
        lines.append(f"Rao–Scott adjustment: design effect {fixed(test.design_effect, 3)}, adjusted df {df}")
    return "\n".join([*lines, *(paragraph(_sentence(note), "Note: ") for note in test.notes)])


def describe_anova(frame: pd.DataFrame, heading: str) -> str:
    """From `Fit.anova` or `compare`."""
    label = "term" if "term" in frame else "model"
    parts = [[paragraph(heading)]]
    if "formula" in frame:
        parts[0] += [paragraph(f"{row.model}: {row.formula}") for row in frame.itertuples()]
    hidden = ["formula", "note", "df_denominator", "df_adjusted"]
    estimated = frame["f"].notna().any()
    plain = not ((frame["chi2"] - frame["deviance"]).abs() > 1e-3).any()
    parts.append(_columns(frame.drop(columns=hidden + ["chi2"] * bool(estimated or plain), errors="ignore")))
    notes = []
    if estimated:
        df = number(frame["df_denominator"].max(), 4)
        notes.append(f"F uses the largest model's dispersion, which was estimated on {df} df.")
    if frame["design_effect"].notna().any():
        notes.append("Some tables count the same events, so the tests have the Rao–Scott adjustment.")
    for note, rows in frame[frame["note"] != ""].groupby("note", sort=False):
        notes.append(f"{', '.join(rows[label])}: {str(note).rstrip('.')}.")
    parts.append([paragraph(note, "Note: ") for note in notes])
    return Text("\n\n".join("\n".join(lines) for lines in parts if lines))


def describe_estimates(frame: pd.DataFrame) -> str:
    """From `Fit.contrast` or `Fit.ratio`."""
    if "measure" in frame and "estimable" in frame:
        labels = {name: name for name in frame.columns[: frame.columns.get_loc("measure")]}
        return "\n".join(_columns(frame.drop(columns=["estimable"] * bool(frame["estimable"].all())), "-", labels))
    return "\n".join(_columns(frame.drop(columns=["status"] * bool((frame["status"] == "estimable").all())), "-"))


def describe_constrained(fit: ConstrainedFit, warnings: bool) -> str:
    indent = " " * 12
    parts = [
        [paragraph(fit.formula, "Model       ", indent), paragraph("; ".join(fit.constraints), "Subject to  ", indent)]
    ]
    if fit.converged:
        frame = fit.coefficients.drop(columns="term")
        parts.append(_columns(frame.assign(status=frame["status"].replace("estimable", "")), "-"))
        aic = "" if fit.aic is None else f"; AIC {fixed(fit.aic)}"
        parts.append(
            [f"Deviance {fixed(fit.deviance)} on {fit.df_resid:,} df; dispersion {number(fit.dispersion)}{aic}"]
        )
    if warnings:
        parts.append([paragraph(caution.message, f"Warning ({caution.code}): ") for caution in fit.warnings])
    return Text("\n\n".join("\n".join(lines) for lines in parts if lines))


def describe_selection(selection: Selection) -> str:
    criterion, steps = selection.criterion, selection.steps.copy()
    start, steps.loc[0, "term"] = steps.loc[0, "term"], ""
    name = "p-value" if criterion == "p" else criterion.upper()
    fits = "1 fit" if selection.n_fits == 1 else f"{selection.n_fits:,} fits"
    parts = [[f"Search by {name}, with {fits}", paragraph(start, "Start   ", " " * 8)]]
    parts.append(_columns(steps.drop(columns=["chi2", "aic" if criterion == "bic" else "bic"])))
    if len(selection.skipped):
        skipped = selection.skipped.sort_values("reason", kind="stable")
        parts.append(_columns(skipped, labels={"term": "Left out"}))
    parts.append([paragraph(selection.formula, "Chosen  ", " " * 8)])
    notes = [*selection.notes, "The p-values and errors of a model that a search chose do not allow for the search."]
    if criterion != "p" and selection.fit.aic is None:
        notes.insert(0, f"The dispersion is estimated, so each step compared quasi-{name}s with the larger model's.")
    parts.append([paragraph(note, "Note: ") for note in notes])
    return Text("\n\n".join("\n".join(lines) for lines in parts))
