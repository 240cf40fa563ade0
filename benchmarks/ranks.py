"""Floating-point ranks against exact ones, and suggested margins against the analyses that they would make.

python -m benchmarks.ranks [SEEDS]
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tablecombine.engine.arrays.product import margin
from tablecombine.estimability.check import Check
from tablecombine.estimability.remedies import Mend, extended_weights
from tablecombine.model.margins import Grid
from tablecombine.model.model import ESTIMABLE, Model
from tablecombine.tables.core.table import Labels, Table
from tablecombine.template.inputs import SourceInput
from tablecombine.template.layout import lay_out


def with_table(model: Model, mend: Mend) -> Model:
    """The model of the same tables and the suggested ones, laid out and raked afresh."""
    layout, added = model.layout, []
    for study in mend.studies:
        grid = Grid.of(layout, [*mend.by, *mend.outcome], {}, "count")
        sizes = grid.rows.total(margin(extended_weights(layout.weights[study]), grid.rows.axes))
        rows = np.flatnonzero(sizes > 0)
        labels = {}
        for name, codes in grid.codes.items():
            used, own = np.unique(codes[rows], return_inverse=True)
            labels[name] = Labels(own, tuple(layout.template.attributes[name].levels[i] for i in used), name)
        kind = {"rate": "exposure", "probability": "trials"}.get(layout.measure)
        table = Table("suggested", labels, rows + 1, sizes[rows] / 10, sizes[rows] if kind else None)
        added.append(SourceInput(f"suggested for {study}", table, kind, mend.outcome, study))
    sources = tuple(replace(source.input, study=source.study) for source in layout.sources)
    return replace(model, layout=lay_out(replace(layout.inputs, sources=(*sources, *added)), planning=True))


def trial(model: Model) -> dict:
    """Both ranks, and how many of the margins suggested give their terms the columns that they promise."""
    check = Check(model, exact=True)
    assert check.exact is not None
    mended = 0
    for term, mend in check.mends.items():
        span = model.design.spans[term]
        before, after = ((own.status[span] == ESTIMABLE).sum() for own in (model, with_table(model, mend)))
        mended += bool(after == before + mend.columns)
    return {
        "formula": check.formula,
        "columns": check.n_parameters,
        "rank": check.rank,
        "exact_rank": check.exact.rank,
        "flat_rank": check.flat_rank,
        "exact_flat_rank": check.exact.flat_rank,
        "agrees": check.exact_agrees,
        "too_close": check.gap.too_close,
        "suggested": len(check.mends),
        "mended": mended,
        "not_found": int(check.terms["remedy"].str.contains("was found").sum()),
    }


def run(seeds: Iterable[int] = range(500)) -> list[dict]:
    """One record a seeded analysis. Every fourth has tables of the same events."""
    tests = str(Path(__file__).parents[1] / "tests")
    if tests not in sys.path:
        sys.path.append(tests)
    from random_analyses import random_analysis

    return [{"seed": seed} | trial(random_analysis(seed, same_events=seed % 4 == 3)._model()) for seed in seeds]


def main() -> int:
    records = run(range(int(sys.argv[1]) if len(sys.argv) > 1 else 500))
    total = {key: sum(record[key] for record in records) for key in ("agrees", "too_close", "suggested", "mended")}
    deficient = sum(record["flat_rank"] < record["columns"] for record in records)
    curved = sum(record["flat_rank"] < record["rank"] for record in records)
    print(f"{len(records)} analyses, {deficient} with aliased columns and {curved} with curvature")
    print(f"Exact arithmetic agrees on {total['agrees']}; {total['too_close']} were too close to call")
    print(f"{total['mended']} of {total['suggested']} suggested margins mend their terms")
    faults = [r for r in records if not r["agrees"] or r["mended"] < r["suggested"] or r["not_found"]]
    for record in faults:
        print(record)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
