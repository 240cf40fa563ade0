"""A column of counts, exposures or rates as numbers. Missing, suppressed and zero stay distinct."""

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core import numbers
from tablecombine.tables.core.coded_column import compact, look_up
from tablecombine.tables.core.packing import FLOAT_FILL
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.words import figure, fold, quoted

_NOUNS = {"count": "a count", "exposure": "an exposure", "trials": "a number of trials", "rate": "a rate"}


def read_values(raw: RawTable, header: str, key: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The column's numbers, NaN where there is none, and the bounds of any suppressed counts."""
    values, bounds = raw.columns[header].numbers(), None
    if values is None or raw.spec.marks:
        values, bounds = _from_text(raw, header, key, notes)
    low, high = np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)
    signed = key not in _NOUNS
    most = 1e100 if signed else FLOAT_FILL
    if (low < 0 and not signed) or max(high, -low) > most:
        row = int(np.argmax((np.abs(values) > most) | ((values < 0) & (not signed))))
        cause = (
            "is not a finite number" if np.isinf(values[row]) else "is negative" if values[row] < 0 else "is too large"
        )
        cause = "is netCDF's fill value for a missing cell" if FLOAT_FILL < values[row] < 1e37 else cause
        raise InputError(
            f"{raw.place(row, header)}: {values[row]:.12g} {cause}, so it cannot be {_NOUNS.get(key, 'a covariate')}."
        )
    return values, bounds


def _from_text(raw: RawTable, header: str, key: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    codes, texts = compact(raw.columns[header].text())
    counts = key == "count" and isinstance(raw.spec, Source)
    declared = getattr(raw.spec, "suppressed", None)
    declared = raw.layout.suppressed if declared is None else tuple(declared)
    marks = {fold(mark): meaning for mark, meaning in {**raw.layout.marks, **raw.spec.marks}.items()}
    if counts and declared:  # the range itself, written in place of the count
        marks = {f"{declared[0]}{dash}{declared[1]}": "suppressed" for dash in "-–"} | marks

    def place(text: str) -> str:
        return raw.place(int(np.argmax(codes == texts.index(text))), header)

    decimal = raw.spec.decimal or raw.decimal
    if decimal is None:
        proof, doubtful = numbers.evidence(texts)
        if len(proof) == 2:
            raise InputError(
                f"{place(proof[','])}: {proof[',']!r} has a decimal comma, but {proof['.']!r} in the same column has "
                "a decimal point. Write them one way."
            )
        decimal = next(iter(proof), None) or (_settle(raw, header, list(texts), doubtful, counts) if doubtful else ".")
        if decimal is None:
            both = [figure(numbers.read_number(doubtful[0], mark) or 0).replace(",", "") for mark in ".,"]
            raise InputError(
                f"{place(doubtful[0])}: {doubtful[0]!r} could be {both[0]} or {both[1]}, and nothing in the column "
                'settles it. Give the decimal mark: decimal = "." or decimal = ",".'
            )
        if doubtful and (decimal == "," or "," in doubtful[0] or not proof):
            shown = figure(numbers.read_number(doubtful[0], decimal) or 0).replace(",", "")
            notes.append(f"In column {header!r}, {doubtful[0]} was read as {shown}.")
    values = np.full(len(texts), np.nan)
    bounds = np.full((len(texts), 2), np.nan)
    for i, text in enumerate(texts):
        said = marks.get(fold(text)) if marks else None
        value = numbers.read_number(text, decimal) if said is None else said
        if value is not None and not isinstance(value, str):
            values[i] = value
            if said is not None and text in raw.layout.marks and text not in raw.spec.marks:
                notes.append(f"In column {header!r}, {text} was read as {value:g}, as the format defines it.")
        elif value == "suppressed" or (value is None and numbers.is_suppressed(text)):
            limits = declared or numbers.own_bounds(text)
            if counts and limits is None and raw.layout.format == "plain":
                raise InputError(
                    f"{place(text)}: {text!r} is not a count. If it marks a suppressed one, say which counts it stands "
                    f'for, such as suppressed = [1, 9]; or leave it out with marks = {{ {quoted(text)} = "missing" }}.'
                )
            if counts and limits is not None:
                bounds[i] = limits
                if declared is None:
                    notes.append(f"In column {header!r}, {text} was read as a count from 0 to {limits[1]:.0f}.")
        elif value is None and not numbers.is_missing(text):
            if text.startswith("="):
                raise InputError(
                    f"{place(text)}: the formula {text[:80]} has no value. Open the file in a spreadsheet and save it."
                )
            mark = quoted(text[:80])
            raise InputError(
                f"{place(text)}: {text[:80]!r} is not a number. If it is a mark, say what it means: "
                f'marks = {{ {mark} = 0 }}, "missing" or "suppressed".'
            )
    return look_up(values, codes), None if np.isnan(bounds).all() else bounds[codes]


def _settle(raw: RawTable, header: str, texts: list[str], doubtful: list[str], whole: bool) -> str | None:
    """The decimal mark that the other columns of values prove, or else the one customary for this column or them."""
    proved: set[str] = set()
    customary: set[str | None] = set()
    for other in raw.value_headers() - {header}:
        others = raw.columns[other].text().texts
        proof, unsettled = numbers.evidence(others)
        proved |= {mark for mark, cell in proof.items() if not cell.isdigit()}
        if unsettled and not proof:
            customary.add(numbers.by_custom(others, unsettled, raw.separator, whole=True))
    if len(proved) == 1:
        return proved.pop()
    customary.discard(None)
    own = numbers.by_custom(texts, doubtful, raw.separator, whole)
    if own is None and len(customary) == 1 and not proved:
        mark = customary.pop() or ""
        return None if any(mark in text for text in doubtful) else mark  # only as the same thousands separator
    return own
