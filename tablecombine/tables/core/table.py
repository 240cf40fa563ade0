"""The tidy, checked table that every reader ends in, and the schema that it is read against."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

UNKNOWN = "(unknown)"  # the label of every unknown level in `Table.unknown`, however it was written
SOME_CAUSES = "some-causes"  # the code of a note that a table counts only some kinds of its events
# The codes of the notes that a fit raises as warnings.
WARNING_CODES = frozenset({"similar-labels", "suppression-bounds", "overlapping-levels", "hidden-rows", "partial-year"})


class Note(str):
    """A sentence for the summary that a program can also read. A plain `str` is a note with no code.

    The codes `unknown-level` and `no-exposure` say that events were dropped. `share` is their part of its count.
    """

    code: str
    share: float | None

    def __new__(cls, text: str, code: str = "", share: float | None = None) -> Note:
        note = super().__new__(cls, text)
        note.code, note.share = code, share
        return note


def prefixed(prefix: str, note: str) -> Note:
    """A note with something, such as its file's name, put before it. It keeps its code."""
    return Note(prefix + note, getattr(note, "code", ""), getattr(note, "share", None))


@dataclass(frozen=True)
class Field:
    """What the analysis knows of a dimension or grouping before it reads a table."""

    interval: bool = False
    levels: tuple[str, ...] | None = None  # the declared levels, if any
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # labels that stand for several levels
    divides_events: bool = False  # as causes do: an unknown cause is then one more cause


Schema = Mapping[str, Field]


@dataclass(frozen=True, eq=False)
class Labels:
    """One text label a row: `levels[codes[i]]`. Every level is used, and they are in order of first appearance.

    An interval dimension's labels are spelt `30`, `30-34` or `85+`, with inclusive ends.
    """

    codes: np.ndarray
    levels: tuple[str, ...]
    column: str  # the header in the user's table, for messages

    def of_rows(self, rows: np.ndarray) -> Self:
        """Some rows, for grouping. The levels stay, though some may now be unused."""
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class Table:
    """Rows with distinct labels. All arrays have one entry a row."""

    origin: str  # the file as the user wrote it, or a name for a frame
    labels: dict[str, Labels]  # by dimension or grouping; one that the table lacks is absent
    lines: np.ndarray  # the row's number in the user's table
    count: np.ndarray  # NaN where missing, suppressed or pooled
    size: np.ndarray | None = None  # exposure or trials
    bounds: np.ndarray | None = None  # (rows, 2): a suppressed count lies within these, inclusive; NaN elsewhere
    pool: np.ndarray | None = None  # -1, or the index in `pool_counts` of the sum that this hidden count is part of
    pool_counts: np.ndarray | None = None
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the labels covered, for dimensions it lacks
    notes: tuple[str, ...] = ()  # sentences for the summary: what was summed over, left out or retyped
    publisher: str = ""  # the format that it was read as, such as "wonder"; empty for a plain table
    divides_events: tuple[str, ...] = ()  # dimensions whose levels, its publisher says, share one population
    # The rows of unknown level that were taken out of a source: the same dimensions, with the label UNKNOWN wherever
    # the level is not known, counts or bounds, and any sizes. They are not among the rows above, nor in any pool.
    unknown: Table | None = None
    omit_unknown: bool = False  # the user wrote unknown = "omit", so those rows count towards nothing
    parts: np.ndarray | None = None  # of a rounded source, how many printed counts each row adds up, if ever several
    restored_from: int | None = None  # rows from this line on stand for, or include, rows that the file hides
    unsized: Table | None = None  # rows left out for want of an exposure, until `lend_exposures` has looked for one

    def place(self, row: int) -> str:
        """The start of a message about one row."""
        return f"{self.origin}, row {int(self.lines[row])}"


@dataclass(frozen=True, eq=False)
class LookupTable:
    """Rows with distinct keys, and the groupings and covariates that they give."""

    origin: str
    labels: dict[str, Labels]  # the key
    lines: np.ndarray
    groupings: dict[str, Labels]
    covariates: dict[str, np.ndarray]
    notes: tuple[str, ...] = ()
