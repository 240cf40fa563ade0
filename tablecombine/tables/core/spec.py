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
    """A table, and how to read it. `Source`, `Population`, `Standard` and `Lookup` all take these arguments.

    Parameters
    ----------
    data
        A file's path; a pandas, Polars or Arrow frame; or an xarray array or data set.
    columns
        A dimension's column, where their names differ.
    where
        The part of the template that the table covers: a level, a group, a band or a list of them for each name.
    format
        The publisher's format, or "plain". Recognised if absent.
    sheet, range
        A workbook's sheet, by name or number, and the part of it that holds the table, header included.
    encoding, separator, decimal
        Of a text file. Recognised if absent.
    header
        The number of the first header row.
    across, down
        A wide table: the dimension of each header row, from the top, and the label columns.
    recode
        For a dimension, new labels for old.
    lower_bounds
        For a dimension, that its numbers are the lower bounds of bands.
    marks
        What text among the numbers stands for: a number, "missing" or "suppressed".
    totals
        For a column, the labels that are totals.
    check_totals
        If false, totals are left out without being compared with their parts.
    unknown
        "omit", "redistribute" or "keep" levels such as `Not Stated`.
    shared_exposure
        Summed columns whose levels have one population.
    """

    data: pd.DataFrame | str | os.PathLike[str]
    _: KW_ONLY
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Any] = field(default_factory=dict)
    format: str | None = None
    sheet: str | int | None = None
    range: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    across: str | Sequence[str] = ()
    down: str | Sequence[str] = ()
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
    """A table of counts: `[[source]]` in an analysis file. It also takes the arguments of `TableSpec`.

    Parameters
    ----------
    count
        The column of counts, or side-by-side columns: `{"status": {"dead": "Dead", "alive": "Alive"}}`.
    name
        Its name in results. By default, the file's.
    exposure, trials
        The column of person-years, or of lives at risk.
    outcome
        The dimensions over which the sampling fixed each total.
    study
        Sources of one study count the same events.
    suppressed
        The least and the greatest count that a suppressed cell stands for.
    likelihood_weight
        It multiplies this source's log-likelihood.
    dispersion
        This source's variance factor: a number, or "estimate".
    duplicates
        The shares of lives with 1, 2, … policies, which set the dispersion.
    missing_exposure
        "refuse" or "omit" rows that have events and no exposure.
    family
        Another likelihood, such as "negative-binomial".
    undercount
        The table misses an unknown share of its study's events. With `stacked`, a list of the margins that do.
    rounded
        Each count was rounded to the nearest multiple of this.
    stacked
        For several margins in one file: the column that names a dimension, and the column of its levels.

    Examples
    --------
    >>> table = pd.DataFrame({"Sex": ["M", "F"], "deaths": [510, 400], "years": [10_000, 10_000]})
    >>> source = tc.Source(table, "deaths", exposure="years", columns={"sex": "Sex"})
    >>> tc.Analysis([source]).fit("sex").predict("sex")["estimate"].round(3).tolist()
    [0.051, 0.04]
    """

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
    undercount: bool | Sequence[str] = False
    rounded: int | None = None
    stacked: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Population(TableSpec):
    """The cells' weights. It also takes the arguments of `TableSpec`.

    Parameters
    ----------
    count
        The column of people or person-years, or the array in an HDF5 or netCDF file.
    study
        The study that it is for. By default, all.
    counted
        "start", "middle" or "end": the day of each period on which the people were counted.

    Examples
    --------
    >>> deaths = tc.Source(pd.DataFrame({"sex": ["male", "female"], "deaths": [510, 400]}), "deaths")
    >>> people = tc.Population(pd.DataFrame({"sex": ["male", "female"], "n": [10_000, 20_000]}), "n")
    >>> tc.Analysis([deaths], populations=[people]).fit("sex").predict("sex")["estimate"].round(3).tolist()
    [0.051, 0.02]
    """

    count: Columns | None = None
    _: KW_ONLY
    study: str | None = None
    counted: str | None = None


@dataclass(frozen=True, eq=False)
class Standard(TableSpec):
    """A standard table, which the model multiplies: actual over expected. It also takes the arguments of `TableSpec`.

    Parameters
    ----------
    rate
        The column of rates or probabilities.

    Examples
    --------
    >>> table = pd.DataFrame({"age": [60, 61], "deaths": [12, 24], "years": [1000, 1000], "rate": [0.01, 0.02]})
    >>> source, standard = tc.Source(table, "deaths", exposure="years"), tc.Standard(table[["age", "rate"]], "rate")
    >>> fit = tc.Analysis([source], {"age": "interval"}, standard=standard).fit("1")
    >>> np.exp(fit.params).round(2).tolist()
    [1.2]
    """

    rate: Columns | None = None


@dataclass(frozen=True, eq=False)
class Lookup(TableSpec):
    """Columns that are dimensions form the key; each other column is a grouping or a numeric covariate.

    It also takes the arguments of `TableSpec`.

    Parameters
    ----------
    groupings
        Numeric columns that hold codes.

    Examples
    --------
    >>> deaths = tc.Source(pd.DataFrame({"town": ["a", "b", "c"], "deaths": [10, 20, 40]}), "deaths")
    >>> regions = tc.Lookup(pd.DataFrame({"town": ["a", "b", "c"], "region": ["north", "north", "south"]}))
    >>> fit = tc.Analysis([deaths], {"town": "category"}, lookups=[regions]).fit("region")
    >>> fit.predict("region")["estimate"].round().tolist()
    [30.0, 40.0]
    """

    _: KW_ONLY
    groupings: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Neighbours(TableSpec):
    """Which levels adjoin: a table of pairs, or GeoJSON shapes. It also takes the arguments of `TableSpec`.

    Parameters
    ----------
    dimension
        The dimension or grouping that has those levels.

    Examples
    --------
    >>> deaths = tc.Source(pd.DataFrame({"town": ["a", "b", "c"], "deaths": [10, 20, 40]}), "deaths")
    >>> pairs = tc.Neighbours(pd.DataFrame({"one": ["a", "b"], "other": ["b", "c"]}), "town")
    >>> tc.Analysis([deaths], neighbours=[pairs]).fit("spatial(town)").converged
    True
    """

    dimension: str = ""
