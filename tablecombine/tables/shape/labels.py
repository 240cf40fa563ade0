"""A label column matched to its dimension: recoded, spelt one way, and with totals and unknown levels marked."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import bands, limits
from tablecombine.tables.core.coded_column import Coded, compact
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.table import Field
from tablecombine.tables.core.words import (
    as_text,
    fold,
    is_subtotal,
    is_total,
    is_unknown,
    plural,
    quoted,
    toml_key,
    without_footnote,
)
from tablecombine.tables.core.working_table import TOTAL, LabelColumn

_MARKS = tuple("*†‡¹²³")  # of footnotes; a number in brackets may be part of a name
_MANY = 20_000  # labels


def spelling(field: Field) -> Callable[[str], str | None]:
    """A function that finds the declared level or group that a label spells."""
    declared = [*(field.levels or ()), *field.groups]
    exact = set(declared)
    folded = {fold(label): label for label in reversed(declared)}
    return lambda label: label if label in exact else folded.get(fold(label)) if folded else None


def read_axis(raw: RawTable, name: str, header: str, field: Field | None, notes: list[str]) -> LabelColumn:
    """The column's labels. `field` is None for a column that is no dimension."""
    codes, texts = compact(raw.columns[header].text()) if field is None else raw.labels_in(header)
    if field is not None and len(texts) > _MANY:
        _try_the_head(raw, name, header, Coded(codes, texts), field)
    if field is not None and len(longest := max(texts, key=len)) > limits.LABEL_LENGTH:
        place = raw.place(int(np.argmax(codes == texts.index(longest))), header)
        raise InputError(f"{place}: a label is longer than {limits.LABEL_LENGTH:,} characters. Is a quote left open?")
    if "" in texts and texts[0] and not raw.typed and header not in raw.across and raw.layout.format == "plain":
        codes, texts = fill_down(Coded(codes, texts), raw.lines, header, notes)
    labels = _recode(raw, name, header, texts, notes)
    declared = spelling(field or Field())
    named = raw.setting("totals", name, header)
    totals = {fold(as_text(label)) for label in named or ()}
    if absent := totals and header not in raw.layout.totals and totals - {fold(label) for label in [*labels, *texts]}:
        label = min(absent)
        raise InputError(
            f"{raw.origin}: `totals` names {label!r}, which column {header!r} lacks.{suggest(label, texts)}"
        )
    first: dict[str, str] = {}
    unknown, subtotals, result, respelt = set(), set(), [], []
    present = set(labels)
    usual = (TOTAL, "T") if named is None and fold(name) in ("sex", "gender") else (TOTAL,)
    for text, label in zip(texts, labels, strict=True):
        known = declared(label)
        if known is None and label.endswith(_MARKS) and len(stem := without_footnote(label)) > 2:
            known = declared(stem) or (first.setdefault(fold(stem), stem) if stem in present else None)
            known = None if is_total(stem) or is_unknown(stem) else known
        if totals and (fold(label) in totals or fold(text) in totals):
            new = TOTAL if len(totals) == 1 else label
            subtotals.add(label)
        elif known is not None or label.isdigit():
            new = known or label
        elif label in usual or (named is None and is_total(label) and not fold(label).startswith("sub")):
            new = TOTAL
        else:
            new = first.setdefault(fold(label), label)
            if named is None and (is_subtotal(new) or is_total(new)):
                subtotals.add(new)
            elif is_unknown(new, field is not None and field.interval) and (
                raw.spec.unknown != "keep" or field is None
            ):
                unknown.add(new)
        if new not in (label, TOTAL):
            respelt.append(f"{label!r} as {new!r}")
        result.append(new)
    if respelt:
        notes.append(f"In column {header!r}, read {listing(respelt, 3)}.")
    if bare := [i for i, label in enumerate(result) if label in subtotals and is_total(label)]:
        rows = np.flatnonzero(np.isin(codes, bare))  # each row marked Subtotal is a different one
        lines, which = np.unique(raw.lines[rows], return_inverse=True)
        if header not in raw.across and name != raw.side_by_side():
            codes = codes.astype(np.int32)
            codes[rows] = len(result) + which
            result += [f"Subtotal in row {line}" for line in lines]
            subtotals.update(result[-len(lines) :])
    axis = LabelColumn(codes, (), header, field is None, False, frozenset(unknown), frozenset(subtotals))
    apart = not bare and len(set(result)) == len(result)  # so the codes are still compact
    return replace(axis, levels=tuple(result)) if apart else axis.with_labels(codes, result)


def _try_the_head(raw: RawTable, name: str, header: str, coded: Coded, field: Field) -> None:
    """Refuse a wrong column, such as one of identifiers, by its first rows and before all its labels are read."""
    if raw.setting("totals", name, header) is None:
        head = raw.with_column(header, coded).take(np.arange(_MANY // 10))
        axis = read_axis(head, name, header, field, [])
        if field.interval and not any(map(bands.is_band, axis.levels)):
            as_bands(head, name, axis, field, [])
        elif not raw.spec.where and "" not in axis.levels:
            check_declared(head, name, axis, field)


def real_levels(axis: LabelColumn) -> list[str]:
    return [x for x in axis.levels if x not in (TOTAL, "") and x not in axis.unknown and x not in axis.subtotals]


def as_bands(raw: RawTable, name: str, axis: LabelColumn, field: Field, notes: list[str]) -> LabelColumn:
    """The axis with its bands in the canonical spelling."""
    labels = [label for label in real_levels(axis) if label not in field.groups]
    recovered = bands.recover_dates(labels)
    if recovered:
        changes = listing(f"{old} as {new}" for old, new in recovered.items())
        notes.append(f"In column {axis.column!r}, a spreadsheet had turned bands into dates: read {changes}.")
    written = [recovered.get(label, label) for label in labels]
    rule = raw.setting("lower_bounds", name, axis.column)
    ranges = [label for label in written if not label.isdigit() and bands.is_band(label)]
    ages = bool(ranges) and all(bands.band_limits(label)[0] < 150 for label in ranges)
    for label in written:
        serial = ages and label.isdigit() and len(label) == 5
        dashed = bool(ranges) and re.fullmatch(r"-\d+", label) and any(x[0] != "-" and "-" in x for x in ranges)
        if serial or dashed or not (bands.is_band(label) or (rule and re.fullmatch(r"\d{1,15}\.\d{1,9}", label))):
            cause = bands.not_a_band(label)
            if serial or bands.looks_like_date(label):
                cause = f"{label!r} looks like a band that a spreadsheet turned into a date."
            fix = f'recode = {{ {toml_key(name)} = {{ {quoted(label[:80])} = "5-9" }} }}'
            row = int(np.argmax(axis.has([label])))
            raise InputError(f"{raw.place(row, axis.column)}: {cause} To say what it means, use a key like {fix}.")
    if not written:
        return replace(axis, interval=True)
    if rule is None:
        rule = _lower_bounds_by_custom(name, axis.column, written, notes)
    try:
        if rule is False:
            canonical = bands.canonical_bands(written)
        else:
            canonical = bands.from_lower_bounds(written, math.inf if rule is True else rule)
    except InputError as error:
        raise InputError(f"{raw.origin}, column {axis.column!r}: {error}") from None
    if short := next((pair for pair in zip(written, canonical, strict=True) if bands.in_short_units(pair[0])), None):
        notes.append(f"In column {axis.column!r}, bands were turned into years: {short[0]} was read as {short[1]}.")
    elif rule is False:
        moved = [(a, b) for a, b in zip(written, canonical, strict=True) if a != b]
        if moved := [(a, b) for a, b in moved if bands.band_limits(a) != bands.band_limits(b)]:
            notes.append(f"In column {axis.column!r}, the bands' ends touch: {moved[0][0]} was read as {moved[0][1]}.")
    new = dict(zip(labels, canonical, strict=True))
    return replace(axis.with_labels(axis.codes, [new.get(level, level) for level in axis.levels]), interval=True)


def check_declared(raw: RawTable, name: str, axis: LabelColumn, field: Field) -> None:
    """Refuse a level that the analysis does not declare."""
    if field.levels is None or field.interval:
        return
    allowed = {*field.levels, *field.groups}
    for label in real_levels(axis):
        if label not in allowed:
            place = raw.place(int(np.argmax(axis.has([label]))), axis.column)
            fix = f"recode = {{ {toml_key(name)} = {{ {quoted(label)} = ... }} }}"
            raise InputError(
                f"{place}: {label!r} is not a declared level of {name}.{suggest(label, [*field.levels, *field.groups])}"
                f" Declare it, leave it out with `where`, or rename it with {fix}."
            )


def _lower_bounds_by_custom(name: str, header: str, labels: list[str], notes: list[str]) -> bool:
    """Whether plain numbers with gaps are surely lower bounds: ages in fives, or ending in an open band."""
    if sum(label.endswith(("-", "–")) for label in labels) > 1:  # 0-, 5-, 10-
        labels = [label.rstrip("-– ") for label in labels]
        if all(label.rstrip("+").isdigit() for label in labels):
            notes.append(f"Column {header!r} was read as the lower bounds of bands, the last of them open.")
            return True
        return False
    spans = sorted(map(bands.band_limits, labels))
    if len(spans) < 3 or any(high - low != 1 for low, high in spans[:-1]):
        return False
    lows = [low for low, _ in spans]
    steps = np.diff(lows)
    ends_open = spans[-1][1] == math.inf
    if (not ends_open and spans[-1][1] != lows[-1] + 1) or (steps[1:] == 1).any():
        return False
    key = toml_key(name)
    ages = re.search(r"\bages?\b", fold(name).replace("_", " ")) and lows[-1] < 150
    fives = ages and len(lows) > 3 and all(low % 5 == 0 or low == 1 for low in lows)
    if ends_open or fives or lows[:4] in ([0, 1, 5, 10], [0, 1, 5, 15], [0, 5, 10, 15]):
        read = listing(bands.from_lower_bounds([bands.band_label(*span) for span in spans], math.inf)[-2:])
        notes.append(
            f"Column {header!r} was read as the lower bounds of bands, ending {read}. "
            f"If they are single values, set lower_bounds = {{ {key} = false }}."
        )
        return True
    notes.append(
        f"Column {header!r} has gaps ({listing((f'{low:.0f}' for low in lows), 3)}), and each number was read as a "
        f"band of width 1. If they are lower bounds, set lower_bounds = {{ {key} = true }}."
    )
    return False


def _recode(raw: RawTable, name: str, header: str, texts: Sequence[str], notes: list[str]) -> list[str]:
    given = {as_text(old): as_text(new) for old, new in raw.setting("recode", name, header, {}).items()}
    if not given:
        return list(map(str, texts))
    folded = {fold(old): new for old, new in given.items()}
    labels = [given.get(text, folded.get(fold(text), str(text))) for text in texts]
    if changes := [f"{old!r} as {new!r}" for old, new in zip(texts, labels, strict=True) if old != new]:
        notes.append(f"In column {header!r}, recoded {listing(changes, 3)}.")
    present = set(map(fold, texts))
    if unused := [repr(old) for old in given if fold(old) not in present]:
        notes.append(f"`recode` names {listing(unused, 3)}, which column {header!r} lacks.")
    return labels


def fill_down(coded: Coded, lines: np.ndarray, header: str, notes: list[str]) -> Coded:
    """Where a label is written once at the head of each block of rows, repeat it."""
    codes, texts = coded
    blank = codes == texts.index("")
    own = np.diff(lines, prepend=-1) != 0  # a wide table's row has become several
    written = codes[own & ~blank & ~coded.each(is_total)]
    if (empty := int((blank & own).sum())) < len(written) or (written[1:] == written[:-1]).any():
        return coded
    notes.append(f"In column {header!r}, {plural(empty, 'blank cell')} took the label above.")
    return compact(Coded(codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))], texts))
