"""How often 95% intervals cover the truth, in seeded simulations, beside the interval that a naive analysis gives.

Each scenario draws deaths on sex × region × age, publishes tables of them, and fits the tables. A row reports the
mean coverage of the scenario's quantities, and that of the least and the most covered one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

import tablecombine as tc

RUNS, QUICK_RUNS = 1_000, 5
SEED = 1
Z = NormalDist().inv_cdf(0.975)

FORMULA = "sex + region + poly(age, 1)"
STARTS = np.arange(50, 90, 5)
BANDS = [f"{start}-{start + 4}" for start in STARTS]
DIMENSIONS = {"sex": ["male", "female"], "region": ["north", "centre", "south"], "age": "interval"}
EFFECTS = {"male": 0.0, "female": -0.4, "north": 0.0, "centre": 0.15, "south": -0.1}
LEVEL, SLOPE = -3.6, 0.085  # the log rate at the middle age, and its rise a year
SPREAD = STARTS - STARTS.mean()
COEFFICIENTS = np.array([LEVEL, -0.4, 0.15, -0.1, SLOPE * np.linalg.norm(SPREAD)])

Covered = tuple[np.ndarray, np.ndarray | None]  # for each quantity: by our interval, and by the naive one


def _cells() -> pd.DataFrame:
    cells = pd.DataFrame(itertools.product(DIMENSIONS["sex"], DIMENSIONS["region"], BANDS), columns=list(DIMENSIONS))
    step = np.tile(np.arange(len(BANDS)), 6)
    cells["decade"] = [f"{50 + 10 * (i // 2)}-{59 + 10 * (i // 2)}" for i in step]
    cells["years"] = np.repeat([1500, 1000, 600, 1600, 1100, 700], len(BANDS)) * (1 - 0.1 * step)
    cells["rate"] = np.exp(LEVEL + cells["sex"].map(EFFECTS) + cells["region"].map(EFFECTS) + SLOPE * SPREAD[step])
    return cells


CELLS = _cells()
MEANS = (CELLS["years"] * CELLS["rate"]).to_numpy()
POPULATION = tc.Population(CELLS[[*DIMENSIONS, "years"]], count="years")
MARGINS = (["sex", "age"], ["region", "decade"], ["sex", "region"])


def _table(deaths: np.ndarray, by: list[str]) -> pd.DataFrame:
    table = CELLS.assign(deaths=deaths).groupby(by, sort=False, as_index=False)[["deaths", "years"]].sum()
    return table.rename(columns={"decade": "age"})


def _fit(sources: list[tc.Source], populated: bool = False, **options: Any) -> tc.Fit:
    return tc.Analysis(sources, DIMENSIONS, populations=[POPULATION] * populated).fit(FORMULA, **options)


def _margins(deaths: list[np.ndarray], studies: str) -> tc.Fit:
    """One of `MARGINS` from each array of deaths. Each letter of `studies` is a table's study."""
    tables = [_table(own, by).drop(columns="years") for own, by in zip(deaths, MARGINS, strict=True)]
    sources = [tc.Source(tables[i], "deaths", name=f"table {i}", study=study) for i, study in enumerate(studies)]
    return _fit(sources, populated=True)


def _covers(fit: tc.Fit, narrowed: float | None = None) -> np.ndarray:
    """Whether each coefficient's 95% interval holds the truth; or the normal one, with errors divided by `narrowed`."""
    from scipy.special import stdtrit

    found = fit.coefficients
    multiplier = Z if fit.dispersion == 1 else stdtrit(fit.pearson_df, 0.975)
    return np.abs(found["estimate"] - COEFFICIENTS).to_numpy() <= found["se"].to_numpy() * (
        Z / narrowed if narrowed else multiplier
    )


def _within(frame: pd.DataFrame, truth: np.ndarray, prefix: str = "") -> np.ndarray:
    return (frame[f"{prefix}lower"].to_numpy() <= truth) & (truth <= frame[f"{prefix}upper"].to_numpy())


def separate_studies(random: np.random.Generator) -> Covered:
    """Three studies publish one margin each. The naive analysis does not know the mix of cells inside a row."""
    deaths = [random.poisson(MEANS) for _ in MARGINS]
    pairs = enumerate(zip(deaths, MARGINS, strict=True))
    alone = [tc.Source(_table(own, by), "deaths", exposure="years", study=f"s{i}", name=f"s{i}") for i, (own, by) in pairs]
    return _covers(_margins(deaths, "abc")), _covers(_fit(alone))


def same_events(random: np.random.Generator) -> Covered:
    """Three margins of the same deaths."""
    deaths = [random.poisson(MEANS)] * len(MARGINS)
    return _covers(_margins(deaths, "aaa")), _covers(_margins(deaths, "abc"))


def _hiding(table: pd.DataFrame, **options: Any) -> tuple[tc.Source, tc.Source]:
    """The table with counts from 1 to 9 suppressed, and with those rows dropped."""
    hidden = table["deaths"].between(1, 9)
    marked = table.assign(deaths=table["deaths"].astype(str).mask(hidden, "Suppressed"))
    return tc.Source(marked, "deaths", suppressed=[1, 9], **options), tc.Source(table[~hidden], "deaths", **options)


def _share_hiding(share: float) -> float:
    """The share of the population at which this share of the cells is expected to be suppressed."""
    from scipy.optimize import brentq
    from scipy.special import pdtr

    return brentq(lambda size: np.mean(pdtr(9, size * MEANS) - pdtr(0, size * MEANS)) - share, 0.3, 3)


SMALLER = _share_hiding(0.3)


def suppressed(random: np.random.Generator) -> Covered:
    table = _table(random.poisson(SMALLER * MEANS), list(DIMENSIONS))
    ours, naive = _hiding(table.assign(years=SMALLER * table["years"]), exposure="years")
    return _covers(_fit([ours])), _covers(_fit([naive]))


def suppressed_same_events(random: np.random.Generator) -> Covered:
    """The suppressed table, and a complete margin of the same deaths."""
    deaths, fits = random.poisson(SMALLER * MEANS), []
    fine, coarse = (_table(deaths, by) for by in (list(DIMENSIONS), ["sex", "age"]))
    options: dict[str, Any] = {"exposure": "years"}
    for table in (fine, coarse):
        table["years"] *= SMALLER
    for source, study in zip(_hiding(fine, name="local", study="a", **options), "ab", strict=True):
        sources = [source, tc.Source(coarse, "deaths", name="national", study=study, **options)]
        population = tc.Population(fine.drop(columns="deaths"), count="years")
        fits.append(tc.Analysis(sources, DIMENSIONS, populations=[population]).fit(FORMULA))
    return _covers(fits[0]), _covers(fits[1])


def dispersed(random: np.random.Generator) -> Covered:
    """Negative binomial deaths, whose variance is 1.6 times their mean."""
    table = _table(random.negative_binomial(MEANS / 0.6, 1 / 1.6), list(DIMENSIONS))
    fit = _fit([tc.Source(table, "deaths", exposure="years")], dispersion="estimate")
    return _covers(fit), _covers(fit, narrowed=np.sqrt(fit.dispersion))


def life_expectancy(random: np.random.Generator) -> Covered:
    """The years lived from 50 to 90 in each sex and region, from three margins of the same deaths."""
    rates = CELLS["rate"].to_numpy().reshape(-1, len(BANDS))
    alive = np.exp(-5 * (rates.cumsum(axis=1) - rates))
    truth = (alive * -np.expm1(-5 * rates) / rates).sum(axis=1)
    deaths = [random.poisson(MEANS)] * len(MARGINS)
    ours, naive = (_margins(deaths, studies).life_table(["sex", "region"])[:: len(BANDS)] for studies in ("aaa", "abc"))
    return _within(ours, truth, "ex_"), _within(naive, truth, "ex_")


AGES = np.arange(10, 70)
CURVE = 0.0002 + 0.0006 * np.exp(-(((AGES - 22) / 6) ** 2)) + 0.00004 * np.exp(0.09 * AGES)  # with an accident hump
YEARS = pd.DataFrame({"age": AGES, "years": 40_000 - 300.0 * AGES})


def _smoothed(random: np.random.Generator, width: int) -> Covered:
    deaths = random.poisson(YEARS["years"] * CURVE).reshape(-1, width).sum(axis=1)
    labels = [f"{age}-{age + width - 1}" if width > 1 else str(age) for age in AGES[::width]]
    source = tc.Source(pd.DataFrame({"age": labels, "deaths": deaths}), "deaths")
    fit = tc.Analysis([source], {"age": "interval"}, populations=[tc.Population(YEARS, count="years")]).fit("smooth(age)")
    return _within(fit.predict("age"), CURVE), None


SCENARIOS: list[tuple[str, Callable[[np.random.Generator], Covered], str | None]] = [
    ("separate studies", separate_studies, "cells in a row weighted equally"),
    ("overlapping tables of the same events", same_events, "tables taken as independent"),
    ("30% of cells suppressed", suppressed, "suppressed rows dropped"),
    ("dispersion 1.6", dispersed, "Poisson errors"),
    ("life expectancy", life_expectancy, "tables taken as independent"),
    ("30% suppressed, with a margin of the same events", suppressed_same_events, "rows dropped, tables independent"),
    ("smooth, single ages", lambda random: _smoothed(random, 1), None),
    ("smooth, ungrouped from five-year bands", lambda random: _smoothed(random, 5), None),
]


def run(quick: bool = False) -> list[dict[str, Any]]:
    """One row a scenario, with coverages in percent. An interval that is missing does not cover."""
    rows, runs = [], QUICK_RUNS if quick else RUNS
    for number, (name, scenario, shortcut) in enumerate(SCENARIOS):
        random = np.random.default_rng([SEED, number])
        ours, naive = zip(*(scenario(random) for _ in range(runs)), strict=True)
        covered = 100 * np.mean(ours, axis=0)
        rows.append(
            {
                "scenario": name,
                "runs": runs,
                "quantities": len(covered),
                "coverage_percent": round(float(covered.mean()), 1),
                "lowest_percent": round(float(covered.min()), 1),
                "highest_percent": round(float(covered.max()), 1),
                "naive_percent": round(100 * float(np.mean(naive)), 1) if shortcut else None,
                "naive_analysis": shortcut,
            }
        )
    return rows
