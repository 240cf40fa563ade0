"""Group real deaths by single age, ungroup them again, and compare with what was observed.

The deaths and person-years are Denmark's for 1974 to 2012, by sex and ages 0 to 98 and 99+: `M.dk` in R's Epi package,
from Statistics Denmark. They are read through Rscript. Each sex and year is a table of its own, and the population
stays in single ages. The observed rates have Poisson noise, so even a fit to the single ages differs from them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import tablecombine as tc
from benchmarks.epi import epi_data

OLDEST = 99
SINGLE = list(range(OLDEST + 1))
ABRIDGED = [0, 1, *range(5, 86, 5)]
DECADES = [0, 1, *range(5, 86, 10)]
DIMENSIONS = {"age": {"type": "interval", "open_width": 4}}  # those who reach 99 live about two more years
SMOOTH, FLAT = "infant + smooth(age)", "band"
TRIALS = [
    ("single ages", SINGLE, SMOOTH),
    ("five years, to 85+", ABRIDGED, SMOOTH),
    ("five years, to 85+", ABRIDGED, "smooth(age)"),
    ("five years, to 85+", ABRIDGED, FLAT),
    ("ten years, to 85+", DECADES, SMOOTH),
    ("ten years, to 85+", DECADES, FLAT),
    ("five years, to 70+", [0, 1, *range(5, 71, 5)], SMOOTH),
    ("five years, to 70+", [0, 1, *range(5, 71, 5)], FLAT),
]
RANGES = {"1-29": slice(1, 30), "30-84": slice(30, 85), "85+": slice(85, None)}
EXPECTANCIES = [0, 65, 90]


def danish_deaths() -> pd.DataFrame:
    """With the columns A (age), sex, P (year), D (deaths) and Y (person-years)."""
    return epi_data("M.dk").sort_values(["sex", "P", "A"])


def _bands(starts: list[int]) -> np.ndarray:
    """Each single age's band."""
    closed = [
        str(low) if high == low + 1 else f"{low}-{high - 1}" for low, high in zip(starts, starts[1:], strict=False)
    ]
    return np.repeat([*closed, f"{starts[-1]}+"], np.diff([*starts, OLDEST + 1]))


def fitted(deaths: np.ndarray, years: np.ndarray, starts: list[int], formula: str) -> tc.Fit:
    """The single-age fit to the deaths in bands that begin at `starts`."""
    ages, bands = _bands(SINGLE), _bands(starts)
    table = pd.DataFrame({"age": bands[starts], "deaths": np.add.reduceat(deaths, starts)})
    population = tc.Population(pd.DataFrame({"age": ages, "years": years}), count="years")
    lookup = tc.Lookup(pd.DataFrame({"age": ages, "infant": 1.0 * (ages == "0"), "band": np.char.add("in ", bands)}))
    return tc.Analysis([tc.Source(table, "deaths")], DIMENSIONS, populations=[population], lookups=[lookup]).fit(
        formula
    )


def run(quick: bool = False) -> list[dict[str, Any]]:
    """One row for each grouping and formula.

    A rate's error is Σ|fitted − observed deaths| over Σ observed deaths, in percent. An error in life expectancy is
    against the life table of the observed single-age rates, in years: the mean size, and the greatest.
    """
    tables = [(t["D"].to_numpy(), t["Y"].to_numpy()) for _, t in danish_deaths().groupby(["sex", "P"])]
    tables = tables[:2] if quick else tables
    observed = np.array([deaths for deaths, _ in tables])
    wanted = np.array([fitted(*table, SINGLE, "age").life_table()["ex"][EXPECTANCIES] for table in tables])
    rows = []
    for name, starts, formula in TRIALS:
        lives = [fitted(*table, starts, formula).life_table() for table in tables]
        missed = np.abs([life["mx"] * years - deaths for life, (deaths, years) in zip(lives, tables, strict=True)])
        gaps = np.abs([life["ex"][EXPECTANCIES] for life in lives] - wanted)
        row = {"bands": name, "formula": formula, "tables": len(tables)}
        row |= {f"rates_{key}_percent": 100 * missed[:, at].sum() / observed[:, at].sum() for key, at in RANGES.items()}
        for age, gap in zip(EXPECTANCIES, gaps.T, strict=True):
            row |= {f"e{age}_mean": gap.mean(), f"e{age}_greatest": gap.max()}
        rows.append(row)
    return rows
