"""Which further table would narrow a margin most."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.completion.table import Completion
from tablecombine.engine.arrays.axes import join, on, refines, size
from tablecombine.engine.joint.counts import Published
from tablecombine.engine.joint.tree import RowPlaces, grow
from tablecombine.errors import InputError
from tablecombine.inference import prediction
from tablecombine.template.declared import STUDY


def _candidates(done: Completion) -> list[list[str]]:
    """Crossings of up to three dimensions or groupings that no table gives, short of the whole table."""
    template = done.layout.template
    usable = {
        n: a.axes
        for n, a in template.attributes.items()
        if a.values is None and len(a.axes) == 1 and not on(a.axes, STUDY)
    }
    found, whole = [], join(*usable.values())
    for names in itertools.chain.from_iterable(itertools.combinations(usable, order) for order in (1, 2, 3)):
        axes = join(*(usable[name] for name in names))
        given = {
            s.study
            for s in done.layout.sources
            if refines(s.rows.axes, axes) and not np.isnan(s.likelihood.count).any()
        }
        if len(axes) == len(names) and axes != whole and len(given) < len(done.layout.studies):
            found.append(list(names))
    return found


def further_tables(
    done: Completion,
    by: str | Sequence[str] | None,
    where: Mapping[str, Any] | None,
    candidates: Sequence[str | Sequence[str]] | None,
) -> pd.DataFrame:
    counts, space, template = done.counts, done.counts.space, done.layout.template
    sums = done.sums(by, where)[1]
    now, rows = counts.of_sums(sums), []
    known = now > 0
    if not known.any():
        raise InputError("That margin has no error to narrow: the tables give it, or say nothing of it.")
    for names in _candidates(done) if candidates is None else map(prediction.names, candidates):
        progress.report(f"trying a table by {', '.join(names)}")
        axes = join(
            template.dimensions[STUDY].attribute({}).axes, *(template.attribute(n, "candidates").axes for n in names)
        )
        row, nothing = space.template.cells_of(axes), np.zeros(size(axes))
        places = RowPlaces([*counts.problem.tables, Published(row, nothing, nothing, nothing)], space.shape[0])
        groups = counts.joint.auto.group_of
        if groups is not None and len(np.unique(groups * len(places.alike) + places.alike)) > groups.max() + 1:
            continue  # it would cut across the groups of auto()'s tree
        problem = replace(counts.problem, tree=grow(places, counts.problem.regressors, groups))
        factor = counts.factor_of(problem, np.append(counts.factor.noise, nothing))
        rows.append((", ".join(names), size(axes), np.sqrt(counts.of_sums(sums, factor)[known] / now[known]).mean()))
    frame = pd.DataFrame(rows, columns=["table", "rows", "error_left"]).round({"error_left": 3})
    return frame.sort_values(["error_left", "rows"], kind="stable", ignore_index=True)
