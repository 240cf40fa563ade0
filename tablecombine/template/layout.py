"""The tables laid on the template: each source's rows and likelihood, and each study's weights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin, product
from tablecombine.engine.families.links import LINKS, LOG, LOGIT, Link
from tablecombine.errors import InputError, suggest
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.table import Table
from tablecombine.template.array_weights import array_totals, from_array
from tablecombine.template.build import build_template
from tablecombine.template.causes import names_causes, not_at_risk, without_causes
from tablecombine.template.counted import COUNTED
from tablecombine.template.declared import STUDY
from tablecombine.template.inputs import Inputs, PopulationInput, SourceInput
from tablecombine.template.partial_counts import with_coverage
from tablecombine.template.placing import Placed, describe_cell, place_table, region
from tablecombine.template.source_rows import NoWeight, Observed, observe
from tablecombine.template.studies import one_study_each, overlap, require_stated, table_of_study
from tablecombine.template.table_parts import some_rows
from tablecombine.template.template import Template
from tablecombine.template.totals import Agreement, Difference
from tablecombine.template.unknown_rows import counting_unknown, noting_unknown, with_unknown_people, without_unknown
from tablecombine.template.weights import StudyWeights, Totals, from_populations, width_factors, with_exposures


@dataclass(frozen=True, eq=False)
class Layout:
    """All that a model needs of the data, whatever its formula."""

    inputs: Inputs
    template: Template
    sources: tuple[Observed, ...]
    weights: dict[str, StudyWeights]  # for every level of `study`
    offsets: dict[str, tuple[Factor, ...]]  # the standard table on the scale of η, for every level of `study`
    measure: str  # what a prediction is by default: count, rate, probability or share
    trials_link: Link

    @property
    def studies(self) -> tuple[str, ...]:
        return self.template.dimensions[STUDY].levels

    @property
    def link(self) -> Link:
        """The one between η and a cell's count, rate or probability."""
        return self.trials_link if self.measure == "probability" else LOG

    @property
    def outcome(self) -> tuple[str, ...]:
        """The dimensions over which some source's totals were fixed."""
        return tuple(dict.fromkeys(name for source in self.sources for name in source.input.outcome))

    @property
    def notes(self) -> list[tuple[str, str]]:
        """Each table's name, with what was summed over, left out, retyped or scaled in it."""
        inputs = self.inputs
        tables: list[Any] = [*(s.table for s in inputs.sources), *(p.table for p in inputs.populations)]
        tables += [*inputs.lookups, inputs.standard, *inputs.neighbours]
        notes = [(table.origin, note) for table in tables if table for note in table.notes]
        notes += [(source.input.table.origin, note) for source in self.sources for note in source.notes]
        return notes + [(found.origin, found.message) for found in self._differences if not found.serious]

    @property
    def contradictions(self) -> list[str]:
        """A message for each table that has less of a sum than another of its study, by over rounding and 0.5%."""
        return [found.message for found in self._differences if found.serious]

    def shortfalls(self) -> list[np.ndarray]:
        """For each source, a factor of at least 1 for each row, which scales it up to what the whole tables give.

        It makes up for undercounts, unknown levels and small differences, so that the scaled tables agree: an
        interval's two ends are scaled alike. A study that has contradictions is not scaled for small differences.
        """
        own = {study: iter(agreement.shortfalls) for study, agreement in self._agreements.items()}
        return [next(own[source.study]) for source in self.sources]

    @cached_property
    def _agreements(self) -> dict[str, Agreement]:
        studies = dict.fromkeys(source.study for source in self.sources)
        return {
            study: Agreement([s for s in self.sources if s.study == study], self.weights[study]) for study in studies
        }

    @property
    def _differences(self) -> list[Difference]:
        return [found for agreement in self._agreements.values() for found in agreement.differences]

    @cached_property
    def same_events(self) -> list[list[int]]:
        """The positions of the sources that count some events twice, one list for each study that has any."""
        groups: dict[str, set[int]] = {}
        for (i, one), (j, other) in itertools.combinations(enumerate(self.sources), 2):
            if one.study == other.study and overlap(one.rows, other.rows, self.weights[one.study].widths):
                groups.setdefault(one.study, set()).update((i, j))
        return [sorted(group) for group in groups.values()]


def lay_out(inputs: Inputs, planning: bool = False) -> Layout:
    """If `planning`, a source that has no counts yet keeps its rows."""
    progress.report("building the template")
    sources = counting_unknown(one_study_each(inputs))
    study_of = [source.study or source.name for source in sources]
    template = build_template(inputs, list(dict.fromkeys(study_of)))
    placed = [place_table(template, source.table) for source in sources]
    widths = width_factors(template)
    if STUDY not in inputs.dimensions:
        every_cell = StudyWeights(widths, widths, None, ()).for_each_cause(template, ())
        require_stated(sources, [where.rows for where in placed], every_cell.widths)
    weights = {}
    populations = _populations(inputs, template, widths)
    own_people = [
        PopulationInput(table, study)
        for source, study, where in zip(sources, study_of, placed, strict=True)
        if (table := _unlisted(source, where, populations[study])) is not None
    ]
    if own_people:
        inputs = replace(inputs, populations=(*inputs.populations, *own_people))
        populations = _populations(inputs, template, widths)
    _read_once(populations, study_of, placed)
    members = {study: [i for i, name in enumerate(study_of) if name == study] for study in populations}
    made: dict[StudyWeights, StudyWeights] = {}  # studies that share their people share one object
    for level, (study, own) in enumerate(members.items()):
        people, settled = _people(template, populations[study], [sources[i] for i in own], [placed[i] for i in own])
        for i, source in zip(own, settled, strict=True):
            sources[i] = source
        if template.causes and people not in made:
            zeros = _possible(inputs, template, level, of_causes=True)
            zeros += [zero for source in settled for zero in not_at_risk(template, source.table, "size")]
            zeros += [zero for table in _tables_of(inputs, study) for zero in not_at_risk(template, table, "count")]
            made[people] = people.for_each_cause(template, zeros)
        weights[study] = made.get(people, people)
    measure, trials_link = _meaning(sources, study_of, weights, inputs.link)
    parts: dict[int, list[Observed]] = {}
    for study, own in members.items():
        try:
            rows = [observe(sources[i], study, placed[i], weights[study], template, planning) for i in own]
        except NoWeight as error:
            tables = [population.table for population in inputs.populations]
            lost = [f" {t.origin}: {note}" for t in tables for note in t.notes if getattr(note, "code", "") == COUNTED]
            raise InputError(f"{error}{''.join(lost)}") from None
        parts.update(zip(own, with_coverage(rows, weights[study], template), strict=True))
    observed = tuple(part for i in sorted(parts) for part in parts[i])
    if any(source.table.unknown for source in sources):
        inputs = replace(inputs, sources=tuple(noting_unknown(inputs.sources, sources)))
    offset_link = trials_link if measure == "probability" else LOG
    offsets = {study: _offset(inputs.standard, template, study, offset_link) for study in weights}
    if inputs.standard is not None and STUDY not in (*inputs.standard.labels, *inputs.standard.where):
        offsets = dict.fromkeys(offsets, next(iter(offsets.values())))
    return Layout(inputs, template, observed, weights, offsets, measure, trials_link)


def _totals(table: Table, placed: Placed, values: np.ndarray, any_order: bool = False) -> Totals:
    rows, order = (placed.as_given, placed.kept) if any_order else (placed.rows, placed.order)
    values = values if order is None else values[order]
    if np.isnan(values.sum()):
        known = np.flatnonzero(~np.isnan(values))
        return Totals(rows.take(known), values[known], table, known if order is None else order[known])
    return Totals(rows, values, table, order)


def _people(
    template: Template, start: StudyWeights, sources: list[SourceInput], placed: list[Placed]
) -> tuple[StudyWeights, list[SourceInput]]:
    """A study's weights, raked to its exposures; and its sources, with the people of unknown level taken in.

    Where the exposures agree only without those people, they stay out, and so do their events.
    """

    def raked(sources: list[SourceInput]) -> tuple[StudyWeights, list[SourceInput]]:
        exposures = [_exposures(template, s.table, where) for s, where in zip(sources, placed, strict=True)]
        return with_exposures(start, list(itertools.chain(*exposures))), sources

    fuller = [with_unknown_people(source, template) for source in sources]
    try:
        return raked(fuller)
    except InputError:
        if fuller == sources:
            raise
        return raked([old if new is old else without_unknown(old) for old, new in zip(sources, fuller, strict=True)])


def _exposures(template: Template, table: Table, placed: Placed) -> list[Totals]:
    parts = [] if table.size is None else without_causes(template, table, "size")
    return [
        _totals(part, placed if part is table else place_table(template, part), part.size)
        for part in parts
        if part.size is not None
    ]


def _possible(inputs: Inputs, template: Template, study: int, of_causes: bool) -> list[Factor]:
    """A factor for each structural zero that rules out some causes, or else for each that rules out some people."""
    section = "[[structural_zero]]"
    zeros = [
        region(template, where, section)
        for where in inputs.structural_zeros
        if any(names_causes(template, name, section) for name in where) == of_causes
    ]
    return [Factor(1 - zero.values, zero.axes).at(STUDY, study) for zero in zeros]


def _tables_of(inputs: Inputs, study: str) -> list[Table]:
    """A study's populations."""
    tables = [table_of_study(p.table, study) for p in inputs.populations if p.study in (None, study)]
    return [table for table in tables if table is not None]


def _populations(inputs: Inputs, template: Template, widths: tuple[Factor, ...]) -> dict[str, StudyWeights]:
    """Each study's weights before raking. Studies with the same tables share one object, and so their margins."""
    studies = template.dimensions[STUDY].levels
    for population in inputs.populations:
        named = population.table.labels[STUDY].levels if STUDY in population.table.labels else ()
        if population.study not in (None, *studies) or (named and not set(named) & set(studies)):
            wrong = population.study or named[0]
            raise InputError(f"{population.table.origin}: no source is of study {wrong!r}.{suggest(wrong, studies)}")
    by_study = any(STUDY in where for where in inputs.structural_zeros)
    made: dict[tuple[object, ...], StudyWeights] = {}
    result = {}
    for level, study in enumerate(studies):
        tables = _tables_of(inputs, study)
        key = (level if by_study else None, *tables)
        if key not in made:
            parts = [part for table in tables for part in without_causes(template, table, "count")]
            made[key] = _population(template, widths, _possible(inputs, template, level, of_causes=False), parts)
        result[study] = made[key]
    return result


def _population(
    template: Template, widths: tuple[Factor, ...], possible: list[Factor], tables: list[Table]
) -> StudyWeights:
    if len(tables) == 1 and isinstance(tables[0], ArrayTable):
        return from_array(template, widths, possible, tables[0])
    totals = [
        array_totals(template, widths, table)
        if isinstance(table, ArrayTable)
        else _totals(table, place_table(template, table, True), table.count, True)
        for table in tables
    ]
    return from_populations(widths, possible, totals)


def _unlisted(source: SourceInput, placed: Placed, people: StudyWeights) -> Table | None:
    """The exposures or trials of rows that lie wholly outside the study's population, as a further population."""
    table, rows = source.table, placed.rows
    if table.size is None or people.given is None or not people.given.axes:
        return None
    listed = rows.total(margin([*people.widths, people.given], rows.axes)) > 0
    outside = np.sort(placed.order[~listed & (table.size[placed.order] > 0)])
    if not len(outside):
        return None
    note = f"{len(outside):,} rows are outside the population, so their own {source.size_kind} is used."
    own = Table(table.origin, table.labels, table.lines, table.size, where=table.where, notes=(note,))
    return some_rows(replace(own, divides_events=table.divides_events), outside)


def _read_once(populations: dict[str, StudyWeights], study_of: Sequence[str], placed: Sequence[Placed]) -> None:
    """A population in slabs keeps its small margins, so one pass can serve all the sources that use it."""
    for weights in dict.fromkeys(populations.values()):
        grids = [
            where.rows.axes for where, study in zip(placed, study_of, strict=True) if populations[study] is weights
        ]
        if grids and not all(isinstance(factor, Factor) for factor in weights.factors):
            dims = {axis.dim for factor in weights.factors for axis in factor.axes}
            product(weights.factors).margins([tuple(axis for axis in grid if axis.dim in dims) for grid in grids])


def _meaning(
    sources: Sequence[SourceInput], study_of: Sequence[str], weights: dict[str, StudyWeights], stated: str | None
) -> tuple[str, Link]:
    """What η stands for, and the link for trials. It must mean the same for every source."""
    if stated not in (None, *LINKS):
        raise InputError(f"[model] link: {stated!r} is not a link.{suggest(str(stated), LINKS)}")
    exposed = {study for source, study in zip(sources, study_of, strict=True) if source.size_kind == "exposure"}
    trials: list[SourceInput] = []
    rates: list[SourceInput] = []
    bare: list[SourceInput] = []
    for source, study in zip(sources, study_of, strict=True):
        if source.size_kind == "trials" and source.outcome:
            raise InputError(f"{source.table.origin}: give either trials or outcome, not both.")
        weighted = study in exposed or weights[study].has_population
        (trials if source.size_kind == "trials" else rates if weighted else bare).append(source)
    if bare and (rates or trials):
        other, kind = ((rates or trials)[0], "rates" if rates else "probabilities")
        if bare[0].outcome:
            raise InputError(
                f"{bare[0].table.origin}: source {bare[0].name!r} has fixed totals (outcome), so it cannot join the "
                f"{kind} of {other.name!r}. Count only its events, and give its totals as trials."
            )
        raise InputError(
            f"{bare[0].table.origin}: source {bare[0].name!r} has bare counts, with no exposure or population, so it "
            f"cannot join the {kind} of {other.name!r}. Give it an exposure, trials or a [[population]], or put it "
            "in the study whose exposures cover its cells."
        )
    if trials and rates and stated != "cloglog":
        raise InputError(
            f"{trials[0].table.origin}: source {trials[0].name!r} has trials and {rates[0].name!r} has rates. They "
            'join only through the complementary log-log link, where exp(η) is a hazard: set link = "cloglog" in '
            "[model]."
        )
    if stated is not None and (stated == "log") == bool(trials):
        cause = "trials take the logit or cloglog link" if trials else "no source has trials"
        raise InputError(f"[model] link = {stated!r} does not apply: {cause}.")
    if all(source.outcome for source in sources):
        return "share", LOGIT
    return "rate" if rates else "probability" if trials else "count", LINKS[stated] if trials and stated else LOGIT


def _offset(standard: Table | None, template: Template, study: str, link: Link) -> tuple[Factor, ...]:
    if standard is None:
        return ()
    table = table_of_study(standard, study)
    if table is None:
        raise InputError(f"{standard.origin}: the standard table has no rows for study {study!r}.")
    placed = place_table(template, table, ignore_outside=True)
    rows = placed.rows
    eta = link.of(table.count[placed.order])
    if not np.isfinite(eta).all():
        row = int(placed.order[np.isfinite(eta).argmin()])
        kind = "a rate above 0" if link.for_rates else "a probability between 0 and 1"
        raise InputError(f"{table.place(row)}: the standard is {table.count[row]:g}; it must be {kind}.")
    offset = rows.spread(eta, elsewhere=np.nan)
    if not rows.complete:
        cell = describe_cell(template, rows.axes, int(np.isnan(offset.values).argmax()))
        raise InputError(f"{table.origin}: the standard table has no rate for {cell}. It must cover the template.")
    return (offset,)
