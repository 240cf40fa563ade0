"""Everything that a fit is made from, read and tidy: this is what a saved fit keeps in place of the files."""

from __future__ import annotations

from dataclasses import dataclass, field

from tablecombine.errors import InputError
from tablecombine.tables.core.neighbour_table import NeighbourTable
from tablecombine.tables.core.table import LookupTable, Table
from tablecombine.template.declared import Declared

SHARED_EVENTS = ("joint", "composite")


@dataclass(frozen=True, eq=False)
class SourceInput:
    """A table of counts, and how it was sampled."""

    name: str
    table: Table
    size_kind: str | None = None  # what `table.size` is: "exposure" or "trials"
    outcome: tuple[str, ...] = ()
    study: str | None = None
    suppressed: tuple[int, ...] | None = None
    likelihood_weight: float = 1.0
    dispersion: float | str | None = None
    family: str | None = None
    undercount: bool = False  # whether it misses an unknown share of its study's events
    rounded: int | None = None  # each count stands for all those that round to it, at this multiple


@dataclass(frozen=True, eq=False)
class PopulationInput:
    table: Table
    study: str | None = None


@dataclass(frozen=True, eq=False)
class Inputs:
    dimensions: dict[str, Declared]  # in template order; `study` is among them only if the user named it
    sources: tuple[SourceInput, ...]
    populations: tuple[PopulationInput, ...] = ()
    lookups: tuple[LookupTable, ...] = ()
    standard: Table | None = None
    groups: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)
    contrasts: dict[str, dict[str, tuple[float, ...]]] = field(default_factory=dict)
    structural_zeros: tuple[dict[str, tuple[str, ...]], ...] = ()
    link: str | None = None
    neighbours: tuple[NeighbourTable, ...] = ()
    shared_events: str | None = None  # one of SHARED_EVENTS; None leaves it to the formula

    def __post_init__(self) -> None:
        if self.shared_events not in (None, *SHARED_EVENTS):
            raise InputError(f'[model] shared_events must be "joint" or "composite", not {self.shared_events!r}.')
