"""Make several tables spell each level one way, and catch spellings that only a recoding can join."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import TypeVar, cast

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.table import Field, LookupTable, Schema, Table
from tablecombine.tables.core.words import fold_header, quoted, sex_of, toml_key, unaccented
from tablecombine.tables.tidy.similar_labels import similar_labels

AnyTable = TypeVar("AnyTable", bound=Table | LookupTable)

_SYNONYMS = ({"f", "w", "female", "females", "women"}, {"y", "yes", "true"}, {"n", "no", "false"})


def reconcile(tables: list[AnyTable], schema: Schema) -> list[AnyTable]:
    """The tables, with levels that differ only in letter case, spacing or accents spelt as they first appear.

    Lookups may be among them. Declared levels and bands are left alone.
    """
    result = list(tables)
    for name, field in schema.items():
        if field.interval or field.levels is not None:
            continue
        spelt = {_key(label): label for label in [*field.groups, *(x for own in field.groups.values() for x in own)]}
        for table in result:
            if isinstance(table, LookupTable) and name in table.groupings:
                spelt = {_key(label): label for label in table.groupings[name].levels} | spelt
        exact = set(spelt.values())
        for i, table in enumerate(result):
            if name in table.labels:
                result[i] = _respell(table, name, spelt, exact)
        for i, table in enumerate(result):
            if isinstance(table, Table) and name in table.where:
                labels = tuple(x if x in exact else spelt.get(_key(x), x) for x in table.where[name])
                result[i] = replace(table, where=table.where | {name: labels})
        if name != "study":
            having = [table for table in result if name in table.labels]
            for one, other in combinations(having, 2):
                _compare(name, one, other, having, field.groups)
            listed = [
                i for i, own in enumerate(result) if isinstance(own, Table) and name in own.labels and len(own.lines)
            ]
            for i, note in similar_labels(name, [cast(Table, result[i]) for i in listed], _stated(name, field, result)):
                result[listed[i]] = replace(result[listed[i]], notes=(*result[listed[i]].notes, note))
    return result


def _stated(name: str, field: Field, tables: list[AnyTable]) -> set[str]:
    """The labels that the user has listed as different levels: in groups, or as the keys of a lookup."""
    lookups = [table.labels[name].levels for table in tables if isinstance(table, LookupTable) and name in table.labels]
    return set().union(field.groups, *field.groups.values(), *lookups)


def _key(label: str) -> str:
    return fold_header(unaccented(label))


def _respell(table: AnyTable, name: str, spelt: dict[str, str], exact: set[str]) -> AnyTable:
    labels = table.labels[name]
    if exact.issuperset(labels.levels):
        return table
    levels = tuple(label if label in exact else spelt.get(_key(label), label) for label in labels.levels)
    if len(set(levels)) < len(levels):  # the table itself tells them apart
        levels = labels.levels
    for label in levels:
        spelt.setdefault(_key(label), label)
    exact.update(levels)
    changes = [f"{old!r} as {new!r}" for old, new in zip(labels.levels, levels, strict=True) if old != new]
    if not changes:
        return table
    note = f"In column {labels.column!r}, read {listing(changes, 3)}, as other tables spell it."
    new = dict(zip(labels.levels, levels, strict=True))
    for key in ("unknown", "unsized"):
        if (part := getattr(table, key, None)) is not None:
            own = part.labels[name]
            own = replace(own, levels=tuple(new.get(label, label) for label in own.levels))
            table = replace(table, **{key: replace(part, labels=part.labels | {name: own})})
    return replace(table, labels=table.labels | {name: replace(labels, levels=levels)}, notes=(*table.notes, note))


def _compare(
    name: str, one: AnyTable, other: AnyTable, tables: list[AnyTable], groups: Mapping[str, tuple[str, ...]]
) -> None:
    def members(table: AnyTable) -> dict[str, None]:
        return dict.fromkeys(x for label in table.labels[name].levels for x in groups.get(label, (label,)))

    first, second = members(one), members(other)
    only_first, only_second = [x for x in first if x not in second], [x for x in second if x not in first]
    if not only_first or not only_second:
        return
    if any(first.keys() | second.keys() <= members(table).keys() for table in tables):
        return  # a third table, such as the population, has both sets
    disjoint = len(only_first) == len(first)
    guesses = {new: old for new in only_second[:200] if (old := same_level(new, only_first[:200], disjoint))}
    if not guesses and not disjoint:
        return
    example = guesses or {only_second[0]: only_first[0]}
    pairs = ", ".join(f"{quoted(new)} = {quoted(old)}" for new, old in list(example.items())[:6])
    raise InputError(
        f"{other.origin}, column {other.labels[name].column!r}: it has {listing(only_second, 4)} for {name}, where "
        f"{one.origin} has {listing(only_first, 4)}. If they are the same levels, give {other.origin} "
        f"{'the key' if guesses else 'a key such as'} recode = {{ {toml_key(name)} = {{ {pairs} }} }}. "
        f"If they are different, list all the levels under [dimensions]: {toml_key(name)} = [...]."
    )


def same_level(label: str, options: list[str], disjoint: bool) -> str | None:
    """The one option that the label abbreviates, pluralises, translates or pads with zeros."""
    a = _key(label)

    def alike(b: str) -> bool:
        if a.isdigit() and b.isdigit():
            return a.lstrip("0") == b.lstrip("0")
        if sex_of(a) and sex_of(b):
            return sex_of(a) == sex_of(b)
        if a.removesuffix("s") == b.removesuffix("s") or any(a in words and b in words for words in _SYNONYMS):
            return True
        if [c for c in a if c.isalnum() or c in "<>+"] == [c for c in b if c.isalnum() or c in "<>+"]:
            return not any(c.isdigit() for c in a)
        return disjoint and (a.startswith(b) or b.startswith(a))

    found = [option for option in options if alike(_key(option))]
    return found[0] if len(found) == 1 else None
