"""What a user says about each table: a source of counts, a population, a standard, a lookup or neighbours."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

from tablecombine.tables.core.spec_checks import check_keys

if TYPE_CHECKING:
    import pandas as pd

# A column's header, or side-by-side columns as {dimension: {level: header}}.
Columns = str | Mapping[str, Mapping[str, str]]


@dataclass(frozen=True, eq=False)
class TableSpec:
    """A frame or file, and how to read it."""

    data: pd.DataFrame | str | os.PathLike[str]
    _: KW_ONLY
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Any] = field(default_factory=dict)
    format: str | None = None
    sheet: str | int | None = None
    range: str | None = None  # the part of a sheet that holds the table, header included
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None  # the number of the (first) header row
    across: str | Sequence[str] = ()  # a wide table: the dimension of each header row, from the top
    down: str | Sequence[str] = ()  # a wide table's label columns
    recode: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    lower_bounds: Mapping[str, bool | float] = field(default_factory=dict)
    marks: Mapping[str, float | str] = field(default_factory=dict)
    totals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    check_totals: bool = True
    unknown: str | None = None
    shared_exposure: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_keys(self)


@dataclass(frozen=True, eq=False)
class Source(TableSpec):
    """A table of counts. The arguments are the keys of `[[source]]` in an analysis file."""

    count: Columns | None = None
    _: KW_ONLY
    name: str | None = None
    exposure: Columns | None = None
    trials: Columns | None = None
    outcome: str | Sequence[str] = ()
    study: str | None = None
    suppressed: Sequence[int] | None = None
    likelihood_weight: float = 1.0
    dispersion: float | str | None = None
    duplicates: Sequence[float] | None = None
    missing_exposure: str | None = None
    family: str | None = None
    undercount: bool | Sequence[str] = False  # with `stacked`, a list of its margins
    rounded: int | None = None
    stacked: Sequence[str] = ()  # the column that names a dimension, and the column of its levels


@dataclass(frozen=True, eq=False)
class Population(TableSpec):
    """The cells' weights, for every study or for the one named."""

    count: Columns | None = None
    _: KW_ONLY
    study: str | None = None
    counted: str | None = None  # the day of each period on which the people were counted


@dataclass(frozen=True, eq=False)
class Standard(TableSpec):
    """A standard table of rates or probabilities, which the model multiplies: actual over expected."""

    rate: Columns | None = None


@dataclass(frozen=True, eq=False)
class Lookup(TableSpec):
    """Columns that are dimensions form the key; each other column is a grouping or a numeric covariate."""

    _: KW_ONLY
    groupings: Sequence[str] = ()  # numeric columns that hold codes


@dataclass(frozen=True, eq=False)
class Neighbours(TableSpec):
    """Which levels of a dimension or grouping adjoin: a table of pairs, or a GeoJSON file of their shapes."""

    dimension: str = ""
