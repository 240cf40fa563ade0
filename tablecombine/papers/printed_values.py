"""A paper's printed figures beside the recomputed ones, each with a verdict.

A reproduction module has `reproduce() -> Reproduction`, and may have `draw(folder) -> list[Path]`. It builds its
rows with `compare`, `misprint`, `unexplained` and `inform`:

    compare("Table 8: k", "1.58", fit.k, units=1)               # to one unit in the last printed place
    compare("Table 4: chi-square", "400", wald, relative=0.01)  # to 1%
    misprint("Bartlett", "7.6", chi2, pinned="7.39", reason="The divisor was left out.")

Printed values are text, so that their last place is known. A known difference is pinned to its recomputed value,
so a change in the code still makes it depart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from tablecombine.display.document import Document, Paragraphs, Summarised, Table
from tablecombine.display.json import plain

AGREES = "agrees"
MISPRINT = "known misprint"
UNEXPLAINED = "unexplained"
DEPARTS = "DEPARTS"
INFORMATIVE = "not printed"


@dataclass(frozen=True)
class Figure:
    """One row of a reproduction. `rule` says in words how close `computed` had to be, and to what."""

    name: str
    printed: str | None
    computed: float
    rule: str
    verdict: str
    reason: str = ""

    def shown(self) -> str:
        """The computed value, to one more place than was printed."""
        if self.printed is None or not math.isfinite(self.computed):
            return f"{self.computed:.6g}"
        if self.rule == "exact" and self.computed == round(self.computed):
            return f"{self.computed:.0f}"
        return f"{self.computed:.{max(0, 1 - _last_place(self.printed))}f}"


def _last_place(text: str) -> int:
    """The power of ten of the last printed digit: -2 for "1.50"."""
    return int(Decimal(text.replace(",", "")).as_tuple().exponent)


def _matches(text: str, computed: float, units: float, relative: float = 0.0, within: float = 0.0) -> bool:
    value = float(text.replace(",", ""))
    allowed = max(units * 10.0 ** _last_place(text), relative * abs(value), within)
    return abs(computed - value) <= allowed * (1 + 1e-9)  # false for NaN


def compare(
    name: str,
    printed: str,
    computed: float,
    *,
    units: float = 0.5,
    relative: float = 0.0,
    within: float = 0.0,
    reason: str = "",
) -> Figure:
    """A figure that should agree, to the widest of three tolerances.

    They are `units` in the last printed place (0.5: it rounds to the printed text; 0: exact), a `relative`
    share of the printed value, and the absolute `within`. `reason` says why a wider tolerance is due.
    """
    words = {0: "exact", 0.5: "rounds to it"}.get(units, f"±{units:g} in the last place")
    wider = [text for size, text in ((relative, f"±{100 * relative:g}%"), (within, f"±{within:.2g}")) if size]
    rule = " or ".join(wider + [words] * (units > 0.5)) if wider else words
    verdict = AGREES if _matches(printed, float(computed), units, relative, within) else DEPARTS
    return Figure(name, printed, float(computed), rule, verdict, reason)


def _known(verdict: str, name: str, printed: str, computed: float, pinned: str, reason: str) -> Figure:
    holds = _matches(pinned, float(computed), 0.5)
    return Figure(name, printed, float(computed), f"pinned to {pinned}", verdict if holds else DEPARTS, reason)


def misprint(name: str, printed: str, computed: float, *, pinned: str, reason: str) -> Figure:
    """A figure that is wrong in the paper for a known reason. It departs unless it rounds to `pinned`."""
    return _known(MISPRINT, name, printed, computed, pinned, reason)


def unexplained(name: str, printed: str, computed: float, *, pinned: str, reason: str = "") -> Figure:
    """A figure that differs for no known reason. It departs unless it rounds to `pinned`."""
    return _known(UNEXPLAINED, name, printed, computed, pinned, reason)


def inform(name: str, computed: float, *, reason: str = "") -> Figure:
    """A value that the paper does not print. It is shown, and not judged."""
    return Figure(name, None, float(computed), "", INFORMATIVE, reason)


@dataclass(frozen=True)
class Reproduction(Summarised):
    """A paper's figures, and free notes on them."""

    title: str
    figures: Sequence[Figure]
    notes: Sequence[str] = ()

    @property
    def departures(self) -> list[Figure]:
        """The figures that match neither the paper nor their pinned value."""
        return [figure for figure in self.figures if figure.verdict == DEPARTS]

    def counts(self) -> dict[str, int]:
        """The number of figures with each verdict."""
        verdicts = [figure.verdict for figure in self.figures]
        return {verdict: verdicts.count(verdict) for verdict in (AGREES, MISPRINT, UNEXPLAINED, DEPARTS, INFORMATIVE)}

    def _document(self) -> Document:
        """The table of figures, then the reasons and notes, then the count of each verdict."""
        reasons = list(dict.fromkeys(figure.reason for figure in self.figures if figure.reason))
        headers, rows = ("figure", "printed", "computed", "tolerance", "verdict"), []
        for figure in self.figures:
            mark = f" [{reasons.index(figure.reason) + 1}]" if figure.reason else ""
            rows.append((figure.name, figure.printed or "", figure.shown(), figure.rule, figure.verdict + mark))
        remarks = [f"[{number}] {reason}" for number, reason in enumerate(reasons, 1)]
        counts = self.counts()
        return Document(
            self.title,
            Table(headers, rows, "<>><<"),
            Paragraphs(*remarks, *(f"Note: {note}" for note in self.notes)),
            f"Agree: {counts[AGREES]}. Known misprints: {counts[MISPRINT]}. "
            f"Unexplained: {counts[UNEXPLAINED]}. Depart: {counts[DEPARTS]}.",
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for strict JSON."""
        figures = plain([vars(figure) for figure in self.figures])
        return {"title": self.title, "counts": self.counts(), "figures": figures, "notes": list(self.notes)}
