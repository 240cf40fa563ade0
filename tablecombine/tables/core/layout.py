"""What a publisher's format settles, so that the user need not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from tablecombine.tables.core.coded_column import Coded


@dataclass(frozen=True)
class FileLayout:
    format: str = "plain"
    count: str | None = None  # the default columns
    exposure: str | None = None
    population: str | None = None
    rate: str | None = None
    no_counts: str | None = None  # what the file holds, if not counts
    subject: str | None = None  # files with the same subject are tables of one body of events
    suppressed: tuple[int, int] | None = None
    absent: tuple[int, int] | None = None  # the counts that an absent row stands for
    aliases: Mapping[str, str] = field(default_factory=dict)  # a usual name, such as age, to its header
    measures: frozenset[str] = frozenset()  # columns that are not labels
    codes: frozenset[str] = frozenset()  # columns that repeat another as codes
    filters: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the levels that the file is limited to
    shared: frozenset[str] = frozenset()  # label columns over which the population repeats
    never_summed: frozenset[str] = frozenset()  # label columns whose levels are alternatives, not parts
    unnamed_values: bool = False  # the values have no header, so any name for them will do
    people: bool = False  # the file says that its values are a population
    marks: Mapping[str, float | str] = field(default_factory=dict)  # the format's own, which the key `marks` overrides
    totals: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by header, the labels that it calls totals
    unknown: frozenset[str] = frozenset()  # the format's own labels for an unknown level
    overlapping: frozenset[str] = frozenset()  # label columns in which one event may be under several levels
    # From the label columns and their length, the rows that are suppressed whatever their size.
    withheld: Callable[[Mapping[str, Coded], int], np.ndarray] | None = None
    counted: str | None = None  # the day of each period on which a population was counted, as in the key `counted`
    place: str | None = None  # the one population that the file is about
    cohort: bool | None = None  # whether its years are years of birth, if it says
