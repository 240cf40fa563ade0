"""One file that holds several margins: a column names each row's dimension, and another gives its level."""

from dataclasses import replace
from typing import Any

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core.coded_column import Coded, compact
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.words import fold_header, is_total, usual_name
from tablecombine.tables.shape.labels import fill_down
from tablecombine.tables.shape.where import wanted_labels

MARGINS = 100  # the most that a file may hold
_BY_DIMENSION = ("where", "recode", "totals", "lower_bounds")


def split_stacked(raw: RawTable) -> dict[str, RawTable]:
    """A table for each margin, by the name that the file gives it. A table that is not stacked has the name ''.

    A margin's levels are in a column headed by that name, and its keys are those that bear on it. A margin with one
    level, named as a total or as the margin is, has no such column.
    """
    spec: Any = raw.spec
    if not len(getattr(spec, "stacked", ())):
        return {"": raw}
    upper, lower = (raw.need(header, "stacked") for header in spec.stacked)
    if upper == lower:
        raise InputError(f"{raw.origin}: `stacked` needs two columns: one names the dimension, and one its level.")
    notes = list(raw.notes)
    codes, names = _margins(raw, upper, notes)
    others = {header: column for header, column in raw.columns.items() if header not in (upper, lower)}
    for name in names:
        if fold_header(name) in map(fold_header, others):
            raise InputError(f"{raw.origin}: {name!r} is both a column and a margin in column {upper!r}.")

    def margin_of(key: str) -> str | None:
        header = spec.columns.get(key, key)
        own = [name for name in names if fold_header(name) == fold_header(header)]
        own = own or [name for name in names if usual_name(name) == header and raw.find(header) is None]
        return own[0] if len(own) == 1 else None

    def named(labels: Any, key: str) -> set[str]:
        for label in wanted_labels(labels):
            if margin_of(label) is None:
                raise InputError(f"{raw.origin}: `{key}` names {label!r}, which is no margin.{suggest(label, names)}")
        return {margin_of(label) or "" for label in wanted_labels(labels)}

    short = (
        set(names)
        if spec.undercount is True
        else named(() if spec.undercount is False else spec.undercount, "undercount")
    )
    where = {key: value for key, value in spec.where.items() if raw.find(key) != upper}
    kept = set(names).intersection(*(named(spec.where[key], "where") for key in spec.where if key not in where))
    for key in where:  # the other margins are sums over all its levels, so they do not fit the part that is kept
        kept &= {margin_of(key)} if margin_of(key) else kept
    if not kept:
        raise InputError(f"{raw.origin}: no margin has all the labels that `where` names.")
    if len(kept) < len(names):
        notes.append(f"`where` left out the margins {listing(name for name in names if name not in kept)}.")
    spec = replace(spec, where=where)
    tables: dict[str, RawTable] = {}
    for code, name in enumerate(names):
        if name in kept:
            part = replace(raw, columns={name: raw.columns[lower], **others}).take(np.flatnonzero(codes == code))
            levels = compact(part.columns[name].text()).texts
            whole = len(levels) == 1 and (is_total(name) or is_total(levels[0]) or levels[0] in ("", name))
            keys = {
                key: {own: value for own, value in getattr(spec, key).items() if margin_of(own) in (None, name)}
                for key in ("columns", *_BY_DIMENSION)
            }
            keys["columns"] = {own: name if margin_of(own) else header for own, header in keys["columns"].items()}
            usual = usual_name(name)
            aliases = {usual: name} if usual and not whole and margin_of(usual) == name else {}
            tables[name] = replace(
                part,
                origin=f"{raw.origin} ({name})",
                spec=replace(spec, stacked=(), undercount=name in short, **keys),
                columns={header: column for header, column in part.columns.items() if header != name or not whole},
                notes=() if tables else tuple(notes),
                layout=replace(raw.layout, aliases={**aliases, **raw.layout.aliases}),
            )
    return tables


def guess_stacked(raw: RawTable) -> list[str] | None:
    """Two neighbouring columns, of which the first names two or more dimensions and the second is nested in it."""
    headers = raw.label_headers()
    for upper, lower in zip(headers, headers[1:], strict=False):
        codes, names = compact(raw.columns[upper].text())
        usual = [{"age", "sex", "race"}.intersection([usual_name(x) or fold_header(x)[:4]]) for x in names[:MARGINS]]
        if len(names) <= MARGINS and len(set().union(*usual)) > 1 and not raw.holds_numbers(lower):
            inner, levels = compact(raw.columns[lower].text())
            if len(np.unique(codes.astype(np.int64) * len(levels) + inner)) < len(names) * len(levels):
                return [upper, lower]
    return None


def _margins(raw: RawTable, header: str, notes: list[str]) -> Coded:
    coded = compact(raw.columns[header].text())
    if "" in coded.texts and coded.texts[0] and not raw.typed:
        coded = fill_down(coded, raw.lines, header, notes)
    if len(coded.texts) > MARGINS:
        raise InputError(f"{raw.origin}, column {header!r}: it names more than {MARGINS} margins, the limit.")
    if "" in coded.texts:
        row = int(np.argmax(coded.codes == coded.texts.index("")))
        raise InputError(f"{raw.place(row, header)}: the row does not say which margin it belongs to.")
    first: dict[str, str] = {}
    return compact(Coded(coded.codes, [first.setdefault(fold_header(name), name) for name in coded.texts]))
