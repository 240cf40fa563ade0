"""Seeded random analyses: unequal axes, cyclic and repeated margins, misaligned bands, partial cover, fixed totals."""

import itertools

import numpy as np
import pandas as pd
from explicit import Explicit

import tablecombine as tc

KINDS = ("counts", "totals", "exposure", "population", "trials", "hazards", "counts and totals")
TERMS = (
    *("a", "b", "c", "age", "region", "income", "poly(age, 2)", "a:b", "b:c", "a:c", "a:poly(age, 1)"),
    *("region:poly(age, 1)", "b:age", "income:a", "a:b:c", "study", "study:a"),
)


def _bands(rng, ages):
    cuts = [0, *sorted(rng.choice(np.arange(1, ages), rng.integers(1, ages), replace=False)), ages]
    labels = [f"{20 + 2 * low}-{19 + 2 * high}" for low, high in itertools.pairwise(cuts)]
    return np.repeat(labels, np.diff(cuts))


def random_analysis(seed, kind=None, same_events=False):
    """An `Analysis` with its formula set. Each source is its own study unless `same_events`."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    sizes = {"a": rng.integers(2, 4), "b": rng.integers(2, 5), "c": rng.integers(4, 7)}
    levels = {name: [f"{name}{i}" for i in range(size)] for name, size in sizes.items()}
    ages = int(rng.integers(4, 8))
    cells = pd.DataFrame(itertools.product(*levels.values(), range(ages)), columns=[*levels, "step"])
    cells["age"] = [f"{20 + 2 * step}-{21 + 2 * step}" for step in cells["step"]]
    regions = rng.permutation(np.arange(sizes["c"]) % 3)
    lookup = pd.DataFrame({"c": levels["c"], "region": [f"r{i}" for i in regions]})
    lookup["income"] = rng.integers(-8, 9, sizes["c"]) / 4 + np.arange(sizes["c"]) / 64
    cells = cells.merge(lookup)
    cells["lives"] = rng.integers(200, 2000, len(cells))
    eta = (
        -3
        + 0.1 * cells["step"]
        + sum(rng.normal(0, 0.3, len(v))[cells[k].str[1:].astype(int)] for k, v in levels.items())
    )

    def events():
        return rng.binomial(cells["lives"], 1 / (1 + np.exp(-eta)))

    shared, sources = events(), []
    for number in range(rng.integers(1, 5)):
        table = cells.assign(y=shared if same_events else events())
        by = [name for name in ("a", "b", "c", "age") if rng.random() < 0.6]
        options = {"name": f"s{number}", "study": "all" if same_events else f"s{number}"}
        if kind == "totals" or (kind == "counts and totals" and number % 2 == 0):
            by, options["outcome"] = list(dict.fromkeys([*by, "a"])), "a"
        if "c" in by and rng.random() < 0.4:
            by[by.index("c")] = "region"
        if "age" in by:
            table["age"] = _bands(rng, ages)[table["step"]]
            if "a" in by and "outcome" not in options and rng.random() < 0.3:
                table["age"] = table["age"].where(table["a"] == "a0", _bands(rng, ages)[table["step"]])
        if "b" not in by and rng.random() < 0.4:
            options["where"] = {"b": list(rng.choice(levels["b"], rng.integers(1, sizes["b"]), replace=False))}
            table = table[table["b"].isin(options["where"]["b"])]
        if "b" in by and sizes["b"] > 2 and rng.random() < 0.3:
            table = table.assign(b=table["b"].replace({"b0": "first two", "b1": "first two"}))
        by = by or ["a"]
        table = table.groupby(by, sort=False)[["y", "lives"]].sum().reset_index()
        if len(table) > 6 and rng.random() < 0.5:
            table = table.sample(frac=0.85, random_state=seed)
        if kind == "exposure" or (kind == "hazards" and number % 2):
            options["exposure"] = "lives"
        elif kind in ("trials", "hazards"):
            options["trials"] = "lives"
        else:
            table = table.drop(columns="lives")
        sources.append(tc.Source(table, count="y", **options))

    populated = kind == "population" or (kind in ("exposure", "trials", "hazards") and rng.random() < 0.5)
    populated = populated or (same_events and kind in ("exposure", "trials", "hazards"))
    terms = list(rng.choice(TERMS, rng.integers(1, 5), replace=False))
    return tc.Analysis(
        sources,
        {**levels, "age": {"type": "interval", "step": 2}},
        groups={"b": {"first two": ["b0", "b1"]}},
        lookups=[tc.Lookup(lookup), tc.Lookup(cells[["age"]].drop_duplicates().assign(band="all"))],
        populations=[tc.Population(cells[[*levels, "age", "lives"]], count="lives")] if populated else [],
        formula=" + ".join(terms) if any("age" in s.data for s in sources) or populated else _without_age(terms),
        coding=rng.choice(["treatment", "orthogonal"]).item(),
        link="cloglog" if kind == "hazards" else None,
    )


def _without_age(terms):
    return " + ".join(term for term in terms if "age" not in term) or "a"


def explicit(analysis, formula=None):
    """The same likelihood on explicit W, Z and X."""
    matrices, layout = analysis.matrices(formula), analysis._model(formula).layout
    rows = matrices.rows
    kinds = rows["source"].map({source.name: source.input.size_kind or "" for source in layout.sources})
    exposure, trials = (rows["size"].where(kinds == kind).to_numpy(float) for kind in ("exposure", "trials"))
    arrays = (matrices.W, matrices.Z, matrices.X, matrices.weights, matrices.offset, rows["count"].to_numpy(float))
    return Explicit(*arrays, exposure, trials, layout.trials_link)
