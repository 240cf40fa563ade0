"""Read the tables that an analysis names, and settle its dimensions from them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from tablecombine import progress
from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.array_table import ArrayTable, RawArray, open_array
from tablecombine.tables.core.neighbour_table import NeighbourTable
from tablecombine.tables.core.spec import Lookup, Neighbours, Population, Source, Standard
from tablecombine.tables.core.spec_checks import names_in
from tablecombine.tables.core.table import Field, Schema, Table
from tablecombine.tables.files.hdf5_array import is_hdf5
from tablecombine.tables.publishers.hmd import check_together
from tablecombine.tables.read import RawTable, open_table, split_stacked, tidy, tidy_lookup
from tablecombine.tables.tidy.lending import lend_exposures
from tablecombine.tables.tidy.spellings import reconcile
from tablecombine.template.counted import as_exposure
from tablecombine.template.declared import EVENTS, STUDY, Declared
from tablecombine.template.inputs import Inputs, PopulationInput, SourceInput


class UnknownName(InputError):
    """A formula names something that no table has."""

    def __init__(self, name: str, options: Sequence[str]) -> None:
        super().__init__(f"{name!r} is not a dimension, a grouping or a column of any table.{suggest(name, options)}")
        self.name = name


@dataclass(frozen=True, eq=False)
class Request:
    """The user's description of the tables, before they are read."""

    sources: Sequence[Source]
    populations: Sequence[Population]
    lookups: Sequence[Lookup]
    standard: Standard | None
    settings: Inputs  # the declarations, with no tables
    neighbours: Sequence[Neighbours] = ()

    def source_names(self) -> list[str]:
        names = [
            source.name or (Path(source.data).name.split(".")[0] if _is_file(source) else source.study)
            for source in self.sources
        ]
        given = [source.name for source in self.sources if source.name]
        for name in given:
            if given.count(name) > 1:
                raise InputError(f"Two sources are named {name!r}. Give each its own name.")
        return [
            name if name and (source.name or names.count(name) == 1) else f"{name or 'source'} {i}"
            for i, (name, source) in enumerate(zip(names, self.sources, strict=True), 1)
        ]

    def read(self, named: Sequence[str], scored: Sequence[str], planning: bool = False) -> Inputs:
        """Read the tables. The dimensions are those declared and those named, of which the scored are intervals.

        If `planning`, a source need not have counts.
        """
        progress.report("reading the tables")
        names = self.source_names()
        groups = self.settings.groups
        stated = {name: Field() for name in named} | {
            name: Field(d.interval, d.levels, groups.get(name, {})) for name, d in self.settings.dimensions.items()
        }
        margins = [
            (name, margin, raw)
            for spec, name in zip(self.sources, names, strict=True)
            for margin, raw in split_stacked(open_table(spec, f"source {name!r}", stated)).items()
        ]
        sources = [raw for _, _, raw in margins]
        populations = [
            open_array(spec) if is_hdf5(spec.data) else open_table(spec, f"population {i}", stated)
            for i, spec in enumerate(self.populations, 1)
        ]
        labelled = [part for raw in populations for part in (raw.axes if isinstance(raw, RawArray) else [raw])]
        lookups = [open_table(spec, f"lookup {i}") for i, spec in enumerate(self.lookups, 1)]
        standard = [] if self.standard is None else [open_table(self.standard, "the standard table", stated)]
        dimensions = self._dimensions(named, scored, [*sources, *labelled], lookups, standard)
        schema = {
            name: Field(d.interval, d.levels, groups.get(name, {}), d.divides == EVENTS)
            for name, d in dimensions.items()
        }
        check_together(sources, [raw for raw in populations if isinstance(raw, RawTable)], standard, schema)
        lookup_tables = []
        for raw in lookups:
            lookup_tables.append(tidy_lookup(raw, schema))
            schema |= {name: Field(groups=groups.get(name, {})) for name in lookup_tables[-1].groupings}
        known = [*schema, *(name for table in lookup_tables for name in table.covariates)]
        for name in named:
            if name not in known:
                raise UnknownName(name, known)
        with_study = {STUDY: Field()} | schema
        tables: list[Any] = [tidy(raw, schema, planning) for raw in sources]
        tables += [raw.tidy(with_study) if isinstance(raw, RawArray) else tidy(raw, with_study) for raw in populations]
        tables += [tidy(raw, with_study) for raw in standard]
        _require_columns(dimensions, [*tables, *lookup_tables], [*sources, *populations])
        for name in (name for table in tables for name in table.divides_events):
            if name in dimensions and dimensions[name].divides is None:
                dimensions[name] = replace(dimensions[name], divides=EVENTS)
        read: Iterator[Any] = iter(reconcile([*tables, *lookup_tables], schema))
        inputs = replace(
            self.settings,
            dimensions=dimensions,
            sources=self._sources(margins, [next(read) for _ in margins], schema),
            populations=tuple(
                PopulationInput(as_exposure(next(read), spec.counted), spec.study) for spec in self.populations
            ),
            standard=next(read) if standard else None,
            lookups=tuple(read),
        )
        return replace(
            inputs,
            sources=tuple(_with_lent_exposures(source, inputs, with_study) for source in inputs.sources),
            neighbours=_read_neighbours(self.neighbours, inputs, list(schema)),
        )

    def _sources(
        self, margins: Sequence[tuple[str, str, RawTable]], tables: Sequence[Table], schema: Schema
    ) -> tuple[SourceInput, ...]:
        """The margins of a stacked file are sources of one study."""
        sources, idle = [], []
        for (name, margin, raw), table in zip(margins, tables, strict=True):
            assert isinstance(raw.spec, Source)
            source = _source(raw.spec, f"{name}: {margin}" if margin else name, table)
            alone = len(self.sources) == 1 or STUDY in schema
            if margin and alone and source.study is None and STUDY not in (*table.labels, *table.where):
                source = replace(source, study=name)
            if margin and source.undercount and margin not in (column.column for column in table.labels.values()):
                idle.append(f"{table.origin} shows only proportions, of what is no dimension, and is not used.")
            else:
                sources.append(source)
        if not sources:
            raise InputError(idle[0])
        first = replace(sources[0].table, notes=(*sources[0].table.notes, *idle))
        return (replace(sources[0], table=first), *sources[1:])

    def _dimensions(
        self,
        named: Sequence[str],
        scored: Sequence[str],
        tables: list[RawTable],
        lookups: list[RawTable],
        standard: list[RawTable],
    ) -> dict[str, Declared]:
        declared = self.settings.dimensions
        implied = [name for spec in self.sources for name in (*names_in(spec.outcome), *_side_by_side(spec))]
        wanted = [name for name in dict.fromkeys([*named, *implied]) if name not in declared]
        looked_up: set[str] = set()
        for raw in lookups:
            key = _lookup_key(raw, [*declared, *looked_up], wanted, tables)
            wanted += [name for name in key if name not in (*declared, *wanted, *looked_up)]
            looked_up |= {name for name in (*raw.names(), *wanted) if raw.provides(name) and name not in key}
        dimensions = dict(declared)
        for name in wanted:
            if name in looked_up:
                continue
            having = [raw for raw in (*tables, *standard) if raw.provides(name)]
            fixed = any(name in spec.where for spec in self.sources) or any(raw.provides(name) for raw in lookups)
            if not having and not fixed and name != STUDY:
                options = [*declared, *(option for raw in (*tables, *lookups) for option in raw.names())]
                if name in named:
                    raise UnknownName(name, options)
                raise InputError(f"The outcome {name!r} is not a column of any table.{suggest(name, options)}")
            looks = [raw.looks_like_bands(name) for raw in having]
            bands = False not in looks and (True in looks or name in scored or name.casefold().startswith("age"))
            dimensions[name] = Declared(interval=bool(having) and bands and name != STUDY)
        return dimensions


def _with_lent_exposures(source: SourceInput, inputs: Inputs, schema: Schema) -> SourceInput:
    """Keep the rows that were published with no exposure, where a population or a table of the study has one."""
    if source.table.unsized is None:
        return source
    own = [p.table for p in inputs.populations if p.study in (None, source.study or source.name)]
    lenders = [(table, table.count) for table in own if not isinstance(table, ArrayTable)]
    for other in inputs.sources:
        together = other is not source and source.study is not None and other.study == source.study
        if together and other.size_kind == "exposure" and other.table.size is not None:
            lenders.append((other.table, other.table.size))
    lenders = [lender for lender in lenders if (STUDY in lender[0].labels) == (STUDY in source.table.labels)]
    return replace(source, table=lend_exposures(source.table, lenders, schema))


def _require_columns(dimensions: Mapping[str, Declared], tables: Sequence[Any], raws: Sequence[Any]) -> None:
    """A dimension whose levels are not listed takes them from some table."""
    for name, how in dimensions.items():
        found = any(name in (*table.labels, *getattr(table, "where", ())) for table in tables)
        if how.levels is None and name != STUDY and not found:
            headers = [header for raw in raws for header in raw.names()]
            alike = [header for header in headers if name.casefold() in header.casefold()]
            raise InputError(
                f"[dimensions] {name}: no table has this column, with levels other than totals "
                f"({listing([raw.origin for raw in raws], 4)}). Name it with "
                f'`columns = {{ {name} = "{alike[0] if alike else "…"}" }}`, or list the dimension\'s levels.'
                + ("" if alike else suggest(name, headers))
            )


def _lookup_key(raw: RawTable, known: list[str], wanted: list[str], tables: list[RawTable]) -> list[str]:
    """The known dimensions that a lookup has, and as many of its other columns as it takes to tell its rows apart."""
    key = [name for name in known if raw.provides(name)]
    in_tables = [name for name in raw.names() if any(table.provides(name) for table in tables)]
    candidates = [name for name in dict.fromkeys([*wanted, *in_tables]) if raw.provides(name) and name in in_tables]
    levels = cache(lambda name: len(raw.real_labels(name)))
    for name in sorted((name for name in candidates if name not in key), key=lambda name: -levels(name)):
        if not key or math.prod(map(levels, key)) < len(raw.lines):
            key.append(name)
    return key


def _read_neighbours(specs: Sequence[Neighbours], inputs: Inputs, names: list[str]) -> tuple[NeighbourTable, ...]:
    """Each matched to the levels that the tables have."""
    if not specs:
        return ()
    from tablecombine.tables.neighbours import read_neighbours

    columns = [*(s.table.labels for s in inputs.sources), *(p.table.labels for p in inputs.populations)]
    columns += [lookup.labels | lookup.groupings for lookup in inputs.lookups]
    tables: dict[str, NeighbourTable] = {}
    for spec in specs:
        name = spec.dimension
        if name not in names:
            raise InputError(f"[[neighbours]]: {name!r} is not a dimension or a grouping.{suggest(name, names)}")
        if name in tables:
            raise InputError(f"Two [[neighbours]] are for {name}. Put their pairs or shapes in one file.")
        groups = inputs.groups.get(name, {})
        found = [label for labels in columns if name in labels for label in labels[name].levels]
        found += [label for source in inputs.sources for label in source.table.where.get(name, ())]
        levels = list(dict.fromkeys(member for label in found for member in groups.get(label, (label,))))
        tables[name] = read_neighbours(spec, inputs.dimensions.get(name, Declared()).levels or levels)
    return tuple(tables.values())


def _is_file(spec: Source) -> bool:
    return isinstance(spec.data, str | os.PathLike)


def _side_by_side(spec: Source) -> tuple[str, ...]:
    return tuple(spec.count) if isinstance(spec.count, Mapping) else ()


def _source(spec: Source, name: str, table: Table) -> SourceInput:
    dispersion = spec.dispersion
    if spec.duplicates is not None:
        if dispersion is not None:
            raise InputError(f"{table.origin}: give either dispersion or duplicates, which sets the dispersion.")
        moments = [sum(share * n**power for n, share in enumerate(spec.duplicates, 1)) for power in (1, 2)]
        if min(spec.duplicates, default=-1) < 0 or not moments[0] > 0:
            raise InputError(f"{table.origin}: duplicates must list the shares of lives with 1, 2, … policies.")
        dispersion = moments[1] / moments[0]
    return SourceInput(
        name,
        table,
        size_kind=None if table.size is None else "trials" if spec.trials is not None else "exposure",
        outcome=tuple(names_in(spec.outcome)),
        study=spec.study,
        suppressed=None if spec.suppressed is None else tuple(map(int, spec.suppressed)),
        likelihood_weight=float(spec.likelihood_weight),
        dispersion=dispersion,
        family=spec.family,
        undercount=spec.undercount is True,
        rounded=None if spec.rounded in (None, 1) else int(spec.rounded or 0),
    )
