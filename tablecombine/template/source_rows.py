"""One source as the likelihood sees it: the rows that carry information, their counts and their scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.base import Likelihood
from tablecombine.engine.families.censored_sums import MOST_MEMBERS, WIDEST
from tablecombine.engine.families.registry import likelihood_for
from tablecombine.errors import InputError
from tablecombine.tables.core.table import Table
from tablecombine.template.inputs import SourceInput
from tablecombine.template.placing import Placed
from tablecombine.template.template import Template
from tablecombine.template.weights import StudyWeights


class NoWeight(InputError):
    """A row has events where nobody is at risk."""


class Coverage(NamedTuple):
    """For each row of a table that misses some of its cells' events."""

    share: np.ndarray  # of those events, that the row shows
    group: np.ndarray  # the shares are those that give each group the sum that is known for it


@dataclass(frozen=True, eq=False)
class Observed:
    input: SourceInput
    study: str
    rows: Rows
    order: np.ndarray  # the table's row for each of `rows`
    likelihood: Likelihood
    weight_sums: np.ndarray  # Ww, with people counted once however many causes a row covers
    size: np.ndarray | None  # exposure or trials
    notes: tuple[str, ...] = ()
    partly_populated: int | None = None  # a table row that covers cells which the population lacks
    coverage: Coverage | None = None
    closed: Observed | None = None  # its sums that take in events of unknown level, whether or not they are fitted
    summed_from: str | None = None  # the source of which these rows are such sums

    @property
    def name(self) -> str:
        return self.input.name

    @property
    def kind(self) -> str:
        """The likelihood's name."""
        return self.likelihood.name

    @property
    def scale(self) -> np.ndarray | float:
        """What turns a row's sum of cells into its mean."""
        share = 1.0 if self.coverage is None else self.coverage.share
        if self.size is None or np.allclose(self.size, self.weight_sums, rtol=1e-14, atol=0):
            return share
        return share * self.size / self.weight_sums

    @property
    def planned(self) -> bool:
        """Whether its counts only stand in for those of a table that is yet to be made."""
        return self.input.table.bounds is None and bool(np.isnan(self.input.table.count[self.order[:1]]).all())

    @property
    def rounding_slack(self) -> np.ndarray | float:
        """How far rounding may have moved each count beyond its `limits`, by ties or by errors that all go one way."""
        unit = self.input.rounded
        if unit is None:
            return 0.0
        parts = printed_numbers(self.input.table)[self.order]
        return (
            parts * unit / 2 if self.likelihood.group is not None else parts * (unit // 2) - _reach(parts, unit)[:, 1]
        )

    def limits(self, sums: np.ndarray | None = None) -> np.ndarray:
        """2 × rows: the least and greatest counts. Given each row's sum, a pool that lies in one is spread evenly."""
        count, bounds = self.likelihood.count, self.likelihood.bounds
        limits = np.stack([count, count]) if bounds is None else np.where(np.isnan(count), bounds.T, count)
        totals = self.likelihood.pool_counts
        if sums is not None and self.likelihood.pool is not None and totals is not None:
            members = np.flatnonzero(self.likelihood.pool >= 0)
            pool = self.likelihood.pool[members]
            inside = in_one_group(pool, sums[members], len(totals))[pool]
            limits[:, members[inside]] = (totals[pool] / np.bincount(pool)[pool])[inside]
        return limits

    def take(self, kept: np.ndarray) -> Observed:
        """The rows at these positions, which are in order."""
        if len(kept) == len(self.rows):
            return self
        coverage = self.coverage and Coverage(
            self.coverage.share[kept], np.unique(self.coverage.group[kept], return_inverse=True)[1]
        )
        return replace(
            self,
            rows=self.rows.take(kept),
            order=self.order[kept],
            likelihood=self.likelihood.take(kept),
            weight_sums=self.weight_sums[kept],
            size=None if self.size is None else self.size[kept],
            coverage=coverage,
        )


def in_one_group(sets: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """For each set: whether all its members are in the same group."""
    some = np.zeros(count, dtype=groups.dtype)
    some[sets] = groups
    return np.bincount(sets, groups != some[sets], count) == 0


def printed_numbers(table: Table) -> np.ndarray:
    """How many of the file's numbers were added up in each row."""
    return np.ones(len(table.count)) if table.parts is None else table.parts


def _reach(parts: np.ndarray, unit: int) -> np.ndarray:
    """Rows × 2: from a sum of so many rounded numbers to the ends of its interval.

    The errors of many numbers largely cancel. Their worst case would leave the likelihood flat, so the interval stops
    at 2.6 standard deviations of their sum.
    """
    likely = np.ceil(0.75 * unit * np.sqrt(parts))[:, None]
    return np.clip(parts[:, None] * [-(unit // 2), (unit - 1) // 2], -likely, likely)


def rounding_bounds(table: Table, unit: int | None) -> tuple[np.ndarray, np.ndarray | None]:
    """A table's counts and bounds, with each rounded count as the interval of those that round to it, halves up."""
    if unit is None:
        return table.count, table.bounds
    if (uneven := np.abs(table.count / unit - np.round(table.count / unit)) > 1e-9).any():
        row = int(uneven.argmax())
        raise InputError(f"{table.place(row)}: {table.count[row]:.12g} is not a multiple of {unit}, as `rounded` says.")
    parts = printed_numbers(table)
    bounds = np.maximum(table.count[:, None] + _reach(parts, unit), 0)
    if table.bounds is not None:  # a sum of suppressed and printed numbers has the rounding of the printed ones too
        hidden = np.maximum(table.bounds + _reach(parts - 1, unit), 0)
        bounds = np.where(np.isnan(bounds), hidden, bounds)
    return np.full(len(bounds), np.nan), bounds


def observe(
    source: SourceInput, study: str, placed: Placed, weights: StudyWeights, template: Template, planning: bool
) -> Observed:
    table, rows, order = source.table, placed.rows, placed.order
    count, bounds = rounding_bounds(table, source.rounded)
    if source.outcome:  # under fixed totals a rounded count is taken as it is printed
        count, bounds = table.count, table.bounds
    count, bounds = count[order], None if bounds is None else bounds[order]
    size = None if table.size is None else table.size[order]
    if bounds is not None and np.isnan(bounds).all():
        bounds = None
    if planning and bounds is None and np.isnan(count).all():
        count = np.ones(len(count)) if size is None else np.minimum(size / 2, 1.0)
    sums = weights.people(rows)
    least = count if bounds is None else np.where(np.isnan(count), bounds[:, 0], count)
    missing, empty = np.isnan(least), ~(sums > 0) if size is None else ~(size > 0)
    if weights.impossible:
        empty |= ~(rows.total(margin(weights.widths, rows.axes)) > 0)
    partly = _check_cover(source, rows, order, weights, ~missing)
    if (stranded := empty & (least > 0)).any():
        row = int(stranded.argmax())
        possible = rows.total(margin(weights.widths, rows.axes))[row] > 0
        cause = "no population or exposure" if possible else "only structural zeros"
        raise NoWeight(f"{table.place(int(order[row]))}: there are events, but the cells have {cause}.")
    used = ~missing & ~empty
    left_out = {"have no count": missing, "have no exposure and no events": empty & ~missing}
    if source.likelihood_weight == 0:
        left_out["have a likelihood weight of 0"], used = used, np.zeros(len(used), dtype=bool)
    remarks: tuple[str, ...] = ()
    if source.outcome:
        group = _fixed_totals(source, template)[order]
        if bounds is not None:
            row = int(order[np.isfinite(bounds[:, 0]).argmax()])
            raise InputError(
                f"{table.place(row)}: a count under a fixed total cannot be suppressed. Give trials instead."
            )
        unfilled = used & (np.bincount(group, np.where(used, count, 0))[group] == 0)
        left_out["have a fixed total of zero"], used = unfilled, used & ~unfilled
        likelihood = likelihood_for(source.family, count, origin=table.origin, group=group)
    else:
        trials = size if source.size_kind == "trials" else None
        hiding = _hiding_bounds(source, count, bounds)
        pool, remarks = _usable_pools(replace(table, pool=None) if source.rounded else table, order, used, trials)
        likelihood = likelihood_for(
            source.family,
            count,
            origin=table.origin,
            trials=trials,
            bounds=hiding,
            pool=pool,
            pool_counts=None if table.pool_counts is None else table.pool_counts.round(),
            rounded=source.rounded,
        )
        if bounds is not None and trials is not None:
            anything = used & np.isnan(count) & (pool < 0) & (bounds[:, 0] == 0) & (bounds[:, 1] >= np.floor(trials))
            left_out["are suppressed over all that their trials allow"], used = anything, used & ~anything
    notes = tuple(f"{mask.sum():,} rows {why}, and are left out." for why, mask in left_out.items() if mask.any())
    notes += remarks
    observed = Observed(source, study, rows, order, likelihood, sums, size, notes, partly)
    return observed if used.all() else observed.take(np.flatnonzero(used))


def _usable_pools(
    table: Table, order: np.ndarray, used: np.ndarray, trials: np.ndarray | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's pool, or -1; and notes on the totals that are not used, whose rows stay as intervals."""
    if table.pool is None or table.pool_counts is None or table.bounds is None:
        return np.full(len(order), -1), ()
    counts, pool, bounds = table.pool_counts, np.where(used, table.pool[order], -1), table.bounds[order]

    def summed(pools: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(pools + 1, None if values is None else np.nan_to_num(values), len(counts) + 1)[1:]

    members = summed(pool)
    at_risk = None if table.size is None else 1.0 * (table.size != 0)  # a row with nobody at risk has no events
    whole = members == summed(table.pool, at_risk)
    most = summed(pool, bounds[:, 1] if trials is None else np.minimum(bounds[:, 1], np.floor(trials)))
    if (excess := whole & (counts > most + 1e-6)).any():
        pooled = int(excess.argmax())
        raise InputError(
            f"{table.place(int((table.pool == pooled).argmax()))}: a total leaves {counts[pooled]:g} events for this "
            f"and other suppressed rows, but their exposures or trials allow at most {most[pooled]:g}. To ignore the "
            "totals, set check_totals = false."
        )
    wide = (members > 1) & (summed(pool, 1.0 * (bounds[:, 1] - bounds[:, 0] > WIDEST)) > 0)
    obstacles = {
        f"cover more than {MOST_MEMBERS} suppressed rows, or very wide intervals": (members > MOST_MEMBERS) | wide,
        "cover suppressed rows that are left out": ~whole,
        "are not whole numbers": np.abs(counts - counts.round()) > 1e-6,
    }
    unused, notes = np.zeros(len(counts), dtype=bool), []
    for why, mask in obstacles.items():
        if (fresh := mask & ~unused & (members > 0)).any():
            notes.append(f"{fresh.sum():,} totals {why}, and are not used: their suppressed rows enter as intervals.")
        unused |= mask
    return np.where(np.append(unused, True)[pool], -1, pool), tuple(notes)


def _check_cover(
    source: SourceInput, rows: Rows, order: np.ndarray, weights: StudyWeights, counted: np.ndarray
) -> int | None:
    """Refuse counts over cells that nobody gave a weight; or, if a population only lacks some, name such a row."""
    if weights.given is None or not weights.given.axes or (source.size_kind and not weights.has_population):
        return None
    lacking = rows.total(margin([*weights.widths, Factor(1 - weights.given.values, weights.given.axes)], rows.axes))
    short = counted & (lacking > 0)
    if not short.any():
        return None
    if not weights.has_population:
        raise InputError(
            f"{source.table.place(int(order[short.argmax()]))}: the row has a bare count over cells that have no "
            "population or exposure, so it cannot join rates. Give it an exposure, or give a [[population]]."
        )
    return int(order[short.argmax()])


def _fixed_totals(source: SourceInput, template: Template) -> np.ndarray:
    """Number the table's rows by their labels other than the outcome."""
    table: Table = source.table
    for name in source.outcome:
        if name not in table.labels:
            raise InputError(f"{table.origin}: the outcome {name!r} is not one of this table's dimensions.")
    outcome_dims = {axis.dim for name in source.outcome for axis in template.attributes[name].axes}
    group = np.zeros(len(table.count), dtype=np.intp)
    for name, column in table.labels.items():
        dims = {axis.dim for axis in template.attributes[name].axes}
        if name not in source.outcome and not (name not in template.dimensions and dims <= outcome_dims):
            group = np.unique(group * len(column.levels) + column.codes, return_inverse=True)[1]
    return group


def _hiding_bounds(source: SourceInput, count: np.ndarray, bounds: np.ndarray | None) -> np.ndarray | None:
    """A hidden row's interval; and for a published row, the interval in which it would have been hidden."""
    if bounds is None and source.suppressed is None:
        return None
    if bounds is None:
        bounds = np.full((len(count), 2), np.nan)
    rule = np.array(source.suppressed or bounds[np.nanargmin(bounds[:, 1])], dtype=float)
    if ((count >= rule[0]) & (count <= rule[1])).any():
        rule = np.zeros(2)
    return np.where(np.isnan(bounds), rule, bounds)
