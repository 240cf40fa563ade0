"""Whether two fits were made from the same data, judged by the tidy tables and never by file names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tablecombine.tables.core.table import Table
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed


def difference(one: Layout, other: Layout) -> str | None:
    """What differs, as the end of a sentence; or None. The order of sources, rows and levels does not count."""
    if one is other:
        return None
    if len(one.sources) != len(other.sources):
        return f"one has {len(one.sources)} sources and the other {len(other.sources)}"
    left, pairs = list(other.sources), []
    for position, source in enumerate(one.sources):
        candidates = sorted(left, key=lambda partner: partner.name != source.name)
        partner = next((own for own in candidates if not _source_difference(source, own)), None)
        if partner is None:
            nearest = other.sources[position] if candidates[0].name != source.name else candidates[0]
            return f"source {source.name!r} {_source_difference(source, nearest) or 'has no match'}"
        left.remove(partner)
        pairs.append((source.study, partner.study))
    if not len(set(pairs)) == len(dict(pairs)) == len({study for _, study in pairs}):
        return "they disagree on which sources count the same events"
    ours, theirs = one.inputs, other.inputs
    if not _same_tables([p.table for p in ours.populations], [p.table for p in theirs.populations]):
        return "their populations differ"
    if not _same_tables([ours.standard] if ours.standard else [], [theirs.standard] if theirs.standard else []):
        return "their standard tables differ"
    if (one.measure, one.trials_link) != (other.measure, other.trials_link):
        return "their links differ"
    return None


def _source_difference(one: Observed, other: Observed) -> str | None:
    ours, theirs = one.input, other.input
    if set(ours.table.labels) != set(theirs.table.labels):
        names = (", ".join(own.table.labels) or "nothing" for own in (ours, theirs))
        return (
            f"is by {next(names)} in one and by {next(names)} in the other. A column that is no dimension is summed "
            "over: declare the dimensions in an analysis file, or run `anova` on the larger model"
        )
    if (one.kind, ours.size_kind, set(ours.outcome)) != (other.kind, theirs.size_kind, set(theirs.outcome)):
        return "has different likelihoods"
    if ours.likelihood_weight != theirs.likelihood_weight:
        return "has different likelihood weights"
    if (ours.rounded, ours.undercount) != (theirs.rounded, theirs.undercount):
        return "differs in `rounded` or `undercount`"
    if not _same_tables([ours.table], [theirs.table]):
        return "has different rows, counts or exposures"
    sums = [np.sort(source.weight_sums) for source in (one, other)]
    if sums[0].shape != sums[1].shape or not np.allclose(sums[0], sums[1], rtol=1e-7, atol=0):
        return "covers cells with different weights, because the dimensions, populations or structural zeros differ"
    return None


def _same_tables(ours: Sequence[Table], theirs: Sequence[Table]) -> bool:
    left = [_canonical(table) for table in theirs]
    for labels, numbers in map(_canonical, ours):
        same = (
            own == labels and n.shape == numbers.shape and np.allclose(n, numbers, 1e-12, 0, True) for own, n in left
        )
        if (match := next((i for i, found in enumerate(same) if found), None)) is None:
            return False
        del left[match]
    return not left


def _canonical(table: Table) -> tuple[object, np.ndarray]:
    """The table's names and levels, and its rows as numbers, both sorted."""
    names = sorted(table.labels)
    codes = [np.argsort(np.argsort(table.labels[name].levels))[table.labels[name].codes] for name in names]
    pooled = None
    if table.pool is not None and table.pool_counts is not None:
        pooled = np.append(table.pool_counts, np.nan)[table.pool]
    columns = [values for values in (table.count, table.size, table.bounds, pooled) if values is not None]
    numbers = np.column_stack([*codes, *columns])
    levels = {name: sorted(table.labels[name].levels) for name in names}
    where = {name: set(labels) for name, labels in table.where.items()}
    return (levels, where), numbers[np.lexsort(codes)] if codes else numbers
