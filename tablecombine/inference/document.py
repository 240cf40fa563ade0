"""Tests, analyses of deviance and contrasts as documents."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from tablecombine.display.document import Document, Notes, Paragraphs, Table
from tablecombine.display.text import fixed, number, p_phrase, p_value

if TYPE_CHECKING:
    from tablecombine.inference.nested_tests import HypothesisTest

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


def results_table(frame: pd.DataFrame, missing: str = "", labels: Mapping[str, str] | None = None) -> Table:
    """With no mark for `missing`, columns that have no number are left out."""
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
    return Table(headers, list(zip(*cells, strict=True)), align)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:].rstrip('.')}."


def hypothesis_document(test: HypothesisTest) -> Document:
    lines = [f"{_METHODS[test.method]} test of {test.hypothesis}"]
    df = number(test.df if test.df_adjusted is None else test.df_adjusted, 4)
    if test.f is not None:
        lines.append(f"F = {fixed(test.f, 3)} on {df} and {number(test.df_denominator, 4)} df, {p_phrase(test.p)}")
    elif test.chi2 is not None:
        lines.append(f"χ² = {fixed(test.chi2, 3)} on {test.df:,} df, {p_phrase(test.p)}")
    else:
        lines.append("No result.")
    if test.design_effect is not None:
        lines.append(f"Rao–Scott adjustment: design effect {fixed(test.design_effect, 3)}, adjusted df {df}")
    return Document(Paragraphs(*lines, *(f"Note: {_sentence(note)}" for note in test.notes)))


def describe_anova(frame: pd.DataFrame, heading: str) -> str:
    """From `Fit.anova` or `compare`."""
    label = "term" if "term" in frame else "model"
    models = [f"{row.model}: {row.formula}" for row in frame.itertuples()] if "formula" in frame else []
    hidden = ["formula", "note", "df_denominator", "df_adjusted"]
    estimated = frame["f"].notna().any()
    plain = not ((frame["chi2"] - frame["deviance"]).abs() > 1e-3).any()
    table = results_table(frame.drop(columns=hidden + ["chi2"] * bool(estimated or plain), errors="ignore"))
    notes = []
    if estimated:
        df = number(frame["df_denominator"].max(), 4)
        notes.append(f"F uses the largest model's dispersion, which was estimated on {df} df.")
    if frame["design_effect"].notna().any():
        notes.append("Some tables count the same events, so the tests have the Rao–Scott adjustment.")
    for note, rows in frame[frame["note"] != ""].groupby("note", sort=False):
        notes.append(f"{', '.join(rows[label])}: {str(note).rstrip('.')}.")
    return Document(Paragraphs(heading, *models), table, Notes(notes)).text()


def describe_estimates(frame: pd.DataFrame) -> str:
    """From `Fit.contrast` or `Fit.ratio`."""
    if "measure" in frame and "estimable" in frame:
        labels = {name: name for name in frame.columns[: frame.columns.get_loc("measure")]}
        flags = {"estimable": True, "by_prior": False}
        usual = [name for name, value in flags.items() if name in frame and (frame[name] == value).all()]
        return Document(results_table(frame.drop(columns=usual), "-", labels | {"by_prior": "By prior"})).text()
    return Document(
        results_table(frame.drop(columns=["status"] * bool((frame["status"] == "estimable").all())), "-")
    ).text()
