"""The diagnostics of a fit as documents."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from tablecombine.display.document import Document, Heading, Table
from tablecombine.display.text import fixed, number, p_value

_MOST_ROWS = 60
_MOST_MAXIMA = 4


def _table(
    title: str,
    headers: Sequence[str],
    rows: Iterable[Sequence[object]],
    notes: Sequence[str] = (),
    align: str = "<",
    count: int | None = None,
) -> Document:
    """`count` is the number of rows, if only the first were made."""
    rows = list(rows)
    hidden = (count or len(rows)) - _MOST_ROWS
    more = [f"and {hidden:,} more, which --json lists"] * (hidden > 0)
    return Document(Heading(title), Table(headers, rows[:_MOST_ROWS], align, [*more, *notes]))


def _estimate(value: float, se: float, status: str) -> str:
    """With its error; or the reason why there is none."""
    if pd.isna(value):
        return "-" if status == "estimable" else status
    return f"{number(value, 4)} ({number(se, 2)})" + ("" if status == "estimable" else f" {status}")


def sources_document(frame: pd.DataFrame) -> Document:
    headers = ["Source", "Rows", "Deviance", "Pearson χ²", "df", "Shift", "p", "Own effects χ²", "df", "p"]
    rows = [
        [
            *(row["source"], f"{row['rows']:,}", fixed(row["deviance"]), fixed(row["pearson"])),
            *(fixed(row["pearson_df"], 1), number(row["shift"], 3), p_value(row["shift_p"])),
            *(fixed(row["chi2"]), fixed(row["df"], 0), p_value(row["p"])),
        ]
        for row in frame.to_dict("records")
    ]
    noted = frame[frame["note"] != ""].drop_duplicates(["study", "note"])
    notes = [f"{source}: {note}" for source, note in zip(noted["source"], noted["note"], strict=True)]
    return _table("Each source against the others", headers, rows, notes)


def leave_one_out_document(frame: pd.DataFrame, coefficients: pd.DataFrame) -> Document:
    title = "Estimates (and errors) without each source"
    if frame.empty:
        return Document(Heading(title), "There is only one source.")
    parts = {"All sources": coefficients} | {
        f"Without {name}": own for name, own in frame.groupby("without", sort=False)
    }
    columns = [map(_estimate, part["estimate"], part["se"], part["status"]) for part in parts.values()]
    rows = list(zip(coefficients["name"], *columns, strict=True))
    noted = frame[frame["note"] != ""].drop_duplicates("without")
    notes = [f"Without {name}: {note}" for name, note in zip(noted["without"], noted["note"], strict=True)]
    return _table(title, ["Coefficient", *parts], rows, notes)


def mix_document(frame: pd.DataFrame) -> Document:
    title = "The mix of levels that the fit implies inside each source's rows"
    if frame.empty:
        return Document(Heading(title), "No row mixes levels that the model tells apart.")
    rows, keys = [], ["source", "dimension", "level"]
    place = frame.groupby(keys, sort=False).ngroup()
    for labels, part in frame[place < _MOST_ROWS].groupby(keys, sort=False):
        first, *others = part.to_dict("records")
        span = "-" if pd.isna(first["lowest"]) else f"{first['lowest']:.3f} to {first['highest']:.3f}"
        rest = ", ".join(f"{other['among']} {fixed(other['share'], 3)}" for other in others)
        rows.append([*labels, first["among"], fixed(first["share"], 3), span, rest])
    headers = ["Source", "Dimension", "Level", "Among", "Share", "Range over rows", "Also among"]
    return _table(title, headers, rows, align="<" * 7, count=place.nunique())


def stated_mix_document(frame: pd.DataFrame) -> Document:
    fitted = map(_estimate, frame["estimate"], frame["se"], frame["status"])
    stated = map(_estimate, frame["stated_estimate"], frame["stated_se"], frame["stated_status"])
    rows = list(zip(frame["name"], fitted, stated, (number(change, 3) for change in frame["change"]), strict=True))
    note = (
        f"Deviance {fixed(frame.attrs['deviance'])} as fitted, {fixed(frame.attrs['stated_deviance'])} under the mix."
    )
    headers = ["Coefficient", "As fitted", "Stated mix", "Change"]
    return _table("Estimates (and errors) under the stated mix", headers, rows, [note])


def maxima_document(frame: pd.DataFrame, restarts: int) -> Document:
    ends, title = frame.drop_duplicates("maximum"), f"Maxima from {restarts:,} restarts"
    failed = restarts - int(ends["starts"].sum())
    notes = [f"{failed:,} of the restarts did not converge."] * (failed > 0)
    if len(ends) == 1:
        own = f"Only the fit's own was found, with log-likelihood {fixed(ends['log_likelihood'].iloc[0], 3)}."
        return _table(title, [], [], [own, *notes])
    if ends.loc[ends["reported"], "behind"].iloc[0] > 1e-4:
        notes.append("The fit is not at the highest maximum. Fit again with more restarts.")
    notes += [f"--json lists all {len(ends):,} maxima."] * (len(ends) > _MOST_MAXIMA)
    shown = ends.head(_MOST_MAXIMA)
    headers = [f"{n}{' (the fit)' * own}" for n, own in zip(shown["maximum"], shown["reported"], strict=True)]
    parts = [frame[frame["maximum"] == n] for n in shown["maximum"]]
    rows = [
        ["Log-likelihood", *(fixed(value, 3) for value in shown["log_likelihood"])],
        ["Restarts that ended here", *shown["starts"]],
        *zip(parts[0]["name"], *(map(number, part["estimate"]) for part in parts), strict=True),
    ]
    return _table(title, ["Maximum", *headers], rows, notes)


def profile_document(frame: pd.DataFrame, level: float) -> Document:
    table = Table.of(frame.rename(columns=lambda name: name.replace("_", " ").capitalize()), digits=5)
    return Document(Heading(f"Profile-likelihood limits, at {100 * level:g}%"), table)
