"""Whether the tables of one study agree on the sums that they share, and what scales them so that they do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tablecombine.errors import listing
from tablecombine.tables.core.words import figure
from tablecombine.template.shared_sums import Side, StudyRows
from tablecombine.template.source_rows import Observed
from tablecombine.template.unknown_rows import Unknowns
from tablecombine.template.weights import StudyWeights, rounding_unit

TOLERATED = 0.005  # of a sum, beyond rounding
_SWEEPS, _EQUAL = 500, 1e-11


class Difference(NamedTuple):
    origin: str  # of the table that has less
    study: str
    more: tuple[str, ...]  # the sources on each side
    less: tuple[str, ...]
    finding: str
    serious: bool
    also: tuple[str, ...] = ()  # other sources that have more

    @property
    def message(self) -> str:
        others = [repr(name) for name in dict.fromkeys(self.also) if name not in self.more]
        finding = self.finding + (f" It also has fewer than {listing(others, 5)}." if others else "")
        if not self.serious:
            return f"Its sums differ from another table's, within rounding or {TOLERATED:.1%}. {finding}"
        return (
            f"Tables of study {self.study!r} disagree, so they cannot count the same events as they stand. {finding} "
            "If the smaller misses some events, mark it undercount = true (in a stacked file, list its margin). If "
            "counts were rounded, set `rounded`. If one covers less, say so with `where`. If they count different "
            "events, give each its own `study`."
        )


class Agreement:
    """Among the sources of one study."""

    def __init__(self, sources: Sequence[Observed], weights: StudyWeights) -> None:
        self._sources, self._weights = sources, weights

    @cached_property
    def differences(self) -> list[Difference]:
        """For each table that has less than others, the worst difference."""
        sources = [s for s in self._sources if s.summed_from is None and not s.planned]
        sources += [source.closed for source in sources if source.closed is not None]
        if len(sources) < 2:
            return []
        found: dict[frozenset[str], Difference] = {}
        for difference in _Comparison(StudyRows(sources, self._weights)).differences():
            names = frozenset([*difference.more, *difference.less])
            if len(names) > 1 and (names not in found or difference.serious > found[names].serious):
                found[names] = difference
        worst: dict[tuple[str, ...], Difference] = {}
        for difference in sorted(found.values(), key=lambda difference: not difference.serious):
            first = worst.setdefault(difference.less, difference)
            if first is not difference and first.serious == difference.serious:
                worst[difference.less] = first._replace(also=(*first.also, *difference.more))
        return list(worst.values())

    @cached_property
    def shortfalls(self) -> list[np.ndarray]:
        """The inverse of each row's share, raised further wherever its table has less of a sum than another."""
        study = StudyRows(self._sources, self._weights)
        factors = np.concatenate(
            [np.ones(len(s.rows)) if s.coverage is None else 1 / s.coverage.share for s in self._sources]
        )
        scaled = self.differences or (factors > 1).any()
        for _ in range(_SWEEPS if scaled and not any(difference.serious for difference in self.differences) else 0):
            worst = 1.0
            for one, other in study.both_ways():
                least, most = one.limits(factors)[0], other.limits(factors)[1]
                short = one.within & (least > most * (1 + _EQUAL)) & (most > 0)
                if other.undercount:  # its proportions alone are not scaled
                    short &= other.within
                if short.any():
                    step = np.divide(least, most, out=np.ones(len(most)), where=short)
                    factors[other.rows] *= step[other.sum_of]
                    worst = max(worst, step.max())
            if worst == 1:
                break
        return study.split(factors)


class _Comparison:
    def __init__(self, study: StudyRows) -> None:
        self.study, self.unknowns = study, Unknowns.of(study.sources, surely=True)
        printed = [source.input.table.count[source.order] for source in study.sources]
        self.printed = np.concatenate(printed)
        # Beside fractions, such as a publisher's shared-out deaths, every count may have lost half of its last digit.
        fractions = bool((self.printed != self.printed.round())[~np.isnan(self.printed)].any())
        self.slack = np.concatenate(
            [
                source.rounding_slack + np.full(len(own), _half_digit(own) if fractions else 0.0)
                for source, own in zip(study.sources, printed, strict=True)
            ]
        )

    def _limits(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        least, most = self.unknowns.limits(side, self.study.count)
        return side.total(side.low) + least, side.total(side.high) + most

    def differences(self) -> Iterator[Difference]:
        rounded = any(source.input.rounded for source in self.study.sources)
        for pair in self.study.pairs:
            limits = [self._limits(side) for side in pair]
            slack = sum(side.total(self.slack[side.rows]) for side in pair)
            for (more, less), (own, theirs) in ((pair, limits), (pair[::-1], limits[::-1])):
                if less.undercount:
                    continue
                compared = more.within & (less.total(np.ones(len(less.rows))) > 0)
                excess = np.where(compared, own[0] - theirs[1], 0.0)
                serious = excess - slack > TOLERATED * own[0] + 1e-6
                differ = serious if serious.any() else excess > 1e-6 + _EQUAL * own[0]
                if not differ.any() and rounded and not len(self.unknowns.row):
                    shown = [side.total(self.printed[side.rows]) for side in (more, less)]
                    own, theirs, excess = (shown[0], shown[0]), (shown[1], shown[1]), shown[0] - shown[1]
                    differ = compared & (excess > 0)
                if differ.any():
                    worst = int(np.where(differ, excess / np.sqrt(own[0] + 1), -np.inf).argmax())
                    yield self._worded(more, less, own, theirs, worst, int(differ.sum()), bool(serious.any()))

    def _worded(
        self,
        more: Side,
        less: Side,
        own: Sequence[np.ndarray],
        theirs: Sequence[np.ndarray],
        worst: int,
        number: int,
        serious: bool,
    ) -> Difference:
        parts = [self._parts(side, worst) for side in (more, less)]
        names = [tuple(dict.fromkeys(source.summed_from or source.name for source, _ in part)) for part in parts]
        one, other = (" + ".join(map(repr, each[:3])) + " + …" * (len(each) > 3) for each in names)
        least, most = own[0][worst], theirs[1][worst]
        amounts = (
            f"{one} has {'at least ' * bool(own[1][worst] > least)}{figure(least)} events"
            f"{'' if less.within[worst] else ' in a part of it'}, and {other} has "
            f"{'at most ' * bool(theirs[0][worst] < most)}{figure(most)} ({100 * (1 - most / least):.3g}% fewer)"
        )
        text = f"{_described(parts)}, {amounts}." + f" {number:,} sums differ in all." * (number > 1)
        smaller = parts[1][0][0]
        return Difference(smaller.input.table.origin, smaller.study, names[0], names[1], text, serious)

    def _parts(self, side: Side, chosen: int) -> list[tuple[Observed, np.ndarray]]:
        """The sources that have rows in one sum, with those rows of their tables."""
        rows, study = side.rows[side.sum_of == chosen], self.study
        owner = study.source_of(rows)
        return [
            (study.sources[i], study.sources[i].order[rows[owner == i] - study.starts[i]]) for i in np.unique(owner)
        ]


def _half_digit(counts: np.ndarray) -> float:
    return min(rounding_unit(counts[~np.isnan(counts)]), 1.0) / 2


def _described(sides: Sequence[Sequence[tuple[Observed, np.ndarray]]]) -> str:
    """A sum, by the dimensions of which it takes only some labels."""
    found: dict[str, list[str]] = {}
    for parts in sides:
        tables = [(source.input.table, rows) for source, rows in parts]
        for name in dict.fromkeys(name for table, _ in tables for name in (*table.labels, *table.where)):
            labels: list[str] = []
            partial = len(tables) == 1
            for table, rows in tables:
                column = table.labels.get(name)
                if column is None:
                    labels += table.where.get(name, ())
                    partial &= parts[0][0].summed_from is None
                else:
                    used = np.unique(column.codes[rows])
                    labels += [column.levels[code] for code in used]
                    partial &= len(used) < len(column.levels)
            labels = list(dict.fromkeys(labels))
            if (partial or len(labels) == 1) and (name not in found or len(labels) < len(found[name])):
                found[name] = labels
    named = "; ".join(f"{name} = {listing(labels, 3)}" for name, labels in found.items())
    return f"In the sum for {named}" if named else "In the total"
