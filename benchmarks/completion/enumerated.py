"""Small completed tables against the exact law of the counts, given what was published.

A table's probability is proportional to the product of exposure^count / count!. The published rows are sufficient for
each formula's coefficients, so no estimate enters that law.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.completion import publishing, scoring

LEAST_MEAN = 5
CASES = {  # the shape, a typical count, the tables and the formula
    "2 × 2, both margins": ((2, 2), 8, ("a", "b"), "a + b"),
    "3 × 3, both margins": ((3, 3), 7, ("a", "b"), "a + b"),
    "2 × 3 × 3, two-way margins": ((2, 3, 3), 8, ("a b", "a c", "b c"), "(a + b + c)^2"),
    "5 × 2, suppressed rows": ((5, 2), 4.5, ("a*", "b"), "1"),
}


def possible_tables(cells: pd.DataFrame, tables: Sequence[str]) -> np.ndarray:
    """Every table of whole counts that would be published alike, as a row. They are built a cell at a time."""
    sums = []
    for table in tables:
        rows, row_of = publishing.margin(cells, table)
        for row, (count, suppressed) in enumerate(zip(rows["count"], rows["suppressed"], strict=True)):
            sums.append((np.flatnonzero(row_of == row), *(publishing.SUPPRESSED if suppressed else (count, count))))
    found = np.zeros((1, len(cells)), np.int16)
    for cell in range(len(cells)):
        own = [(found[:, part].sum(axis=1), part[-1] == cell, low, high) for part, low, high in sums if cell in part]
        least = np.max([last * (low - so_far) for so_far, last, low, _ in own], axis=0).clip(0)
        choices = (np.min([high - so_far for so_far, *_, high in own], axis=0) - least + 1).clip(0)
        found = found.repeat(choices, axis=0)
        found[:, cell] = np.arange(len(found)) - (choices.cumsum() - choices - least).repeat(choices)
    return found


def exact_moments(cells: pd.DataFrame, tables: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and standard deviation."""
    counts = possible_tables(cells, tables)
    chance = special.softmax(counts @ np.log(cells["exposure"].to_numpy()) - special.gammaln(counts + 1.0).sum(axis=1))
    mean = chance @ counts
    return mean, np.sqrt(chance @ (counts - mean) ** 2)


def case(name: str, runs: int) -> dict:
    """The gaps, in percent of the exact figure, over the cells that expect five or more and are not determined."""
    shape, typical, tables, formula = CASES[name]
    levels = {axis: [f"{axis}{i}" for i in range(n)] for axis, n in zip("abc", shape, strict=False)}
    gaps = []
    for seed in range(runs):
        rng, cells = np.random.default_rng(seed), publishing.grid(**levels)
        cells["exposure"] = 1000 * rng.lognormal(0, 0.4, len(cells))
        cells["count"] = rng.poisson(typical * cells["exposure"] / 1000)
        done = publishing.analysis(cells, tables, dict.fromkeys(levels, "category")).fit(formula).complete()
        rows, (mean, sd) = scoring.beside(done.table(), cells, list(levels)), exact_moments(cells, tables)
        judged = (mean >= LEAST_MEAN) & (sd > 1e-6)
        gaps.append(rows[["estimate", "se"]].to_numpy()[judged] / np.column_stack([mean, sd])[judged] - 1)
    sizes = 100 * np.abs(np.concatenate(gaps))
    row = {"table": name, "formula": f"`{formula}`", "tables": runs, "cells": len(sizes)}
    for what, size in zip(("mean", "error"), sizes.T, strict=True):
        row |= {f"{what}:_average_gap": size.mean(), f"{what}:_greatest_gap": size.max()}
    return row


def run(quick: bool = False) -> list[dict]:
    return [case(name, 1 if quick else 20) for name in CASES]
