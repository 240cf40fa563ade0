"""Which body of events each source tabulates, and which sources cover the same cells."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.errors import InputError, suggest
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.table import Table
from tablecombine.template.declared import STUDY
from tablecombine.template.inputs import Inputs, SourceInput
from tablecombine.template.table_parts import some_rows


def table_of_study(table: Table, study: str) -> Table | None:
    """The rows that hold for a study, without their `study` labels. None if there are none."""
    if STUDY in table.where:
        where = {name: labels for name, labels in table.where.items() if name != STUDY}
        return replace(table, where=where) if study in table.where[STUDY] else None
    if STUDY not in table.labels:
        return table
    column = table.labels[STUDY]
    if study not in column.levels:
        return None
    if isinstance(table, ArrayTable):
        return table.at(STUDY, study)
    part = some_rows(table, np.flatnonzero(column.codes == column.levels.index(study)), without=[STUDY])
    return replace(part, unknown=table.unknown and table_of_study(table.unknown, study))


def one_study_each(inputs: Inputs) -> list[SourceInput]:
    """The sources, with one whose table has a `study` column split into one for each study."""
    sources = []
    for source in inputs.sources:
        table = source.table
        studies = table.labels[STUDY].levels if STUDY in table.labels else table.where.get(STUDY)
        if studies is None:
            sources.append(source)
            continue
        if STUDY in table.where and len(studies) > 1:
            raise InputError(f"{table.origin}: a source belongs to one study, so `where` cannot list several.")
        if source.study is not None and studies != (source.study,):
            raise InputError(f"{table.origin}: the table gives its own studies, so leave out study = {source.study!r}.")
        for study in studies:
            part = table_of_study(table, study)
            assert part is not None
            name = source.name if len(studies) == 1 else f"{source.name}[{study}]"
            sources.append(replace(source, name=name, table=part, study=study))
    declared = inputs.dimensions[STUDY].levels if STUDY in inputs.dimensions else None
    for source in sources:
        study = source.study or source.name
        if declared is not None and study not in declared:
            raise InputError(
                f"{source.table.origin}: its study, {study!r}, is not a declared level of study."
                + suggest(study, declared)
            )
    return sources


def overlap(one: Rows, other: Rows, weights: Weights) -> bool:
    """Whether some cell that has weight is in a row of each."""
    if not len(one) or not len(other):
        return False
    covers = [rows.spread(1.0) for rows in (one, other) if not rows.complete]
    return not covers or bool(margin([*weights, *covers], ()).values > 0)


def require_stated(sources: Sequence[SourceInput], rows: Sequence[Rows], widths: tuple[Factor, ...]) -> None:
    """Whether two tables count the same events cannot be guessed."""
    for i, j in itertools.combinations(range(len(sources)), 2):
        if (sources[i].study is None or sources[j].study is None) and overlap(rows[i], rows[j], widths):
            one, other = sources[i].name, sources[j].name
            raise InputError(
                f"Sources {one!r} and {other!r} cover the same cells, so say whether they count the same events; "
                "every standard error depends on it.\n"
                '  The same events, tabulated twice: give both the same study, such as study = "all" (--same-events).\n'
                f'  Different events: give each its own, study = "{one}" and study = "{other}" (--separate-studies).'
            )
