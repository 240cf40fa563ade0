"""Tables that show only a share of their study's events: those with rows of unknown level, and undercounts.

A row's share is set so that, scaled up by it, the table has the sums that the study's whole tables give. The row's
mean is then that share of its cells' events. An undercount's rows that are in no such sum show only their
proportions, and are multinomial.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.families.multinomial import Multinomial
from tablecombine.errors import InputError
from tablecombine.template.shared_sums import Side, StudyRows
from tablecombine.template.source_rows import Coverage, Observed
from tablecombine.template.template import Template
from tablecombine.template.unknown_rows import Unknowns, closed_groups, closed_sums, given_elsewhere
from tablecombine.template.weights import StudyWeights

_TRACE = 1e-9  # stands for a count of zero, so that raking can find events that belong there
_MATERIAL = 1e-3  # of such events
_SWEEPS, _SETTLED = 100, 1e-9


def with_coverage(sources: Sequence[Observed], weights: StudyWeights, template: Template) -> list[list[Observed]]:
    """What becomes of each of a study's sources: itself with its shares, and any further rows."""
    if not any(source.input.undercount or source.input.table.unknown for source in sources):
        return [[source] for source in sources]
    closed = [closed_sums(source, weights, template) for source in sources]
    study = StudyRows([*sources, *(sums for sums in closed if sums is not None)], weights)
    unknowns = Unknowns.of(study.sources)
    low, high = np.hstack([source.limits() for source in study.sources])
    shown = np.maximum(_middle(low, high), _TRACE)
    factors = 1 + _shared_out(study, unknowns, shown) / shown
    factors, groups, tied = _raked_to_whole(study, factors)
    blank = (high == 0) & (factors * _TRACE > _MATERIAL)
    factors[factors < 1 + _SETTLED] = 1.0
    given = iter(study.split(given_elsewhere(study, unknowns))[len(sources) :])
    results = []
    for source, sums, *own in zip(sources, closed, *map(study.split, (factors, groups, tied, blank)), strict=False):
        results.append(_covered(replace(source, closed=sums), *own))
        if sums is not None and not (known := next(given)).all() and source.input.family in (None, "poisson"):
            results[-1].append(sums.take(np.flatnonzero(~known)))
    return results


def _middle(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(high), (low + high) / 2, low)


def _shared_out(study: StudyRows, unknowns: Unknowns, shown: np.ndarray) -> np.ndarray:
    """Each row's events of unknown level: in proportion to its count, then raked so that the tables agree."""
    if not len(unknowns.row):
        return np.zeros(study.count)
    which, number = unknowns.which, len(unknowns.low)
    least = np.maximum(unknowns.low, _TRACE)
    most = np.maximum(unknowns.high, _TRACE)
    events = shown[unknowns.row] * ratio(least, np.bincount(which, shown[unknowns.row], number))[which]
    pairs = [
        (_Movable(one, other, unknowns, study.count), _Movable(other, one, unknowns, study.count))
        for one, other in sorted(study.pairs, key=_blur, reverse=True)  # so that the most exact have the last word
    ]
    pairs = [pair for pair in pairs if any(side.loose.any() for side in pair)]
    for hidden in (False, True):  # first towards the sums that one table gives exactly, then into every limit
        for _ in range(_SWEEPS if pairs else 0):
            before = events.copy()
            for one, other in pairs:
                (low, high, loose), (their_low, their_high, theirs) = (s.sums(events, hidden) for s in (one, other))
                excess = np.maximum(low - their_high, 0) * one.within - np.maximum(their_low - high, 0) * other.within
                step = ratio(excess * (hidden | one.exact | other.exact), loose + theirs)
                one.scale(events, 1 - step)
                other.scale(events, 1 + step)
            totals = np.bincount(which, events, number)
            events *= ratio(np.clip(totals, least, most), totals)[which]
            if np.abs(events - before).max() < _SETTLED:
                break
    return np.bincount(unknowns.row, events * (unknowns.high > 0)[which], study.count)


def _blur(pair: tuple[Side, Side]) -> float:
    return sum(float((_middle(side.low, side.high) - side.low).sum()) for side in pair)


class _Movable:
    """A table's events of unknown level in the sums of one pair. Those that could be in another sum are `loose`."""

    def __init__(self, side: Side, other: Side, unknowns: Unknowns, rows: int) -> None:
        self.within = side.within & (not other.undercount)  # the sums of which the other has at least as much
        self._known, self._likely = (
            (side.total(side.low), side.total(side.high)),
            side.total(_middle(side.low, side.high)),
        )
        self.exact = (self._known[0] == self._known[1]) & (not side.undercount)
        self._entries, self._sums, inside = unknowns.sums(side, rows)
        low, high = (limit[unknowns.which[self._entries]] for limit in (unknowns.low, unknowns.high))
        self.loose = (~inside | (low < high)) & (high > 0)

    def sums(self, events: np.ndarray, hidden: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sum's limits, or unless `hidden` its likeliest value twice; and its loose events."""
        own = events[self._entries]
        added, loose = (np.bincount(self._sums, part, len(self.within)) for part in (own, own * self.loose))
        low, high = self._known if hidden else (self._likely, self._likely)
        return low + added, high + added, loose

    def scale(self, events: np.ndarray, factors: np.ndarray) -> None:
        moved = self._entries[self.loose]
        events[moved] = np.maximum(events[moved] * np.maximum(factors, 1e-3)[self._sums[self.loose]], _TRACE**2)


def _raked_to_whole(study: StudyRows, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors with the undercounts scaled up; the sum within which each row's share is free, or -1; and whether a
    whole table gives that sum."""
    pairs = [(part, whole) for part, whole in study.both_ways() if part.undercount and not whole.undercount]
    pairs = [(replace(p, low=np.maximum(p.low, _TRACE), high=np.maximum(p.high, _TRACE)), whole) for p, whole in pairs]
    groups, tied, least = np.full(study.count, -1), np.zeros(study.count, dtype=bool), factors.copy()
    for exactly in (True, False):
        for part, whole in pairs:
            fresh = (part.within & (whole.within | (not exactly)))[part.sum_of] & (groups[part.rows] < 0)
            groups[part.rows[fresh]] = groups.max() + 1 + part.sum_of[fresh]
            tied[part.rows[fresh]] = exactly
    for sweep in range(_SWEEPS):
        before = factors.copy()
        for part, whole in pairs:
            own, theirs, equal = part.limits(factors), whole.limits(factors), part.within & whole.within
            share = _likely_shares(own, theirs, equal) if sweep == 0 else 1.0
            share = np.clip(share, ratio(own[0], theirs[1]), ratio(own[1], np.maximum(theirs[0], _TRACE)))
            scaled = factors[part.rows] / np.where(equal & (share > 0), share, 1.0)[part.sum_of]
            factors[part.rows] = np.maximum(scaled, least[part.rows])
        if np.abs(factors / before - 1).max(initial=0.0) < _SETTLED:
            break
    return factors, groups, tied


def _likely_shares(part: Sequence[np.ndarray], whole: Sequence[np.ndarray], equal: np.ndarray) -> np.ndarray:
    """Each sum's ratio. Where hidden counts blur it, it leans towards the ratio of the sums that they blur least."""
    own, theirs = _middle(*part), np.maximum(_middle(*whole), _TRACE)
    blur = np.minimum((part[1] - part[0]) ** 2 + (whole[1] - whole[0]) ** 2, 1e100) / 12 / theirs**2
    trust = equal / (blur + 1 / theirs + 1e-4)
    usual = min(float(trust @ (own / theirs) / (trust.sum() or 1)), 1.0)
    spread = usual * (1 - usual) / theirs + (1 - usual) ** 2 / 4 + 1e-12
    return (own / theirs * spread + usual * blur) / (spread + blur)


def _covered(
    source: Observed, factors: np.ndarray, groups: np.ndarray, tied: np.ndarray, blank: np.ndarray
) -> list[Observed]:
    described = source.input
    if not len(source.rows) or not (described.undercount or described.table.unknown):
        return [source]
    loose = ~tied & (described.undercount and not described.outcome)
    factors = np.where(loose | blank, 1.0, factors)
    notes = list(source.notes)
    if blank.any():
        notes.append(f"{blank.sum():,} rows show none of the events that their cells have, and are left out.")
    if described.undercount and tied.any():
        counts = _middle(*source.limits())[tied & ~blank]
        share = counts.sum() / (counts @ factors[tied & ~blank] or 1)
        notes.append(
            f"It shows {share:.1%} of the events that the study's whole tables give, and is used for proportions."
        )
    parts = []
    if not loose.all():
        within = groups if described.undercount else closed_groups(source)
        coverage = Coverage(1 / factors, np.unique(within, return_inverse=True)[1]) if (factors > 1).any() else None
        parts.append(replace(source, coverage=coverage, notes=tuple(notes)).take(np.flatnonzero(~loose & ~blank)))
    if loose.any():
        parts.append(_proportions(source, loose, groups))
    return parts


def _proportions(source: Observed, chosen: np.ndarray, groups: np.ndarray) -> Observed:
    """These rows, given the total of each group."""
    described, table = source.input, source.input.table
    if described.size_kind == "trials" or described.family not in (None, "poisson"):
        raise InputError(
            f"{table.place(int(source.order[chosen.argmax()]))}: no whole table of study {source.study!r} gives a sum "
            "that this row is part of. Without one, `undercount` needs Poisson counts: add such a table, or leave "
            "these rows out with `where`."
        )
    count = source.likelihood.count if described.rounded is None else table.count[source.order]
    shown = chosen & ~np.isnan(count)
    kept = np.flatnonzero(shown & (np.bincount(groups + 1, np.where(shown, count, 0))[groups + 1] > 0))
    note = f"{chosen.sum():,} rows are in no sum that a whole table gives, so only their proportions are used."
    if hidden := int(chosen.sum() - shown.sum()):
        note += f" The {hidden:,} of them that are suppressed are left out."
    name = described.name if chosen.all() else f"{described.name} (proportions only)"
    return replace(
        source.take(kept),
        input=replace(described, name=name, table=replace(table, unknown=None)),
        likelihood=Multinomial(count[kept], np.unique(groups[kept], return_inverse=True)[1]),
        notes=(*source.notes, note),
    )
