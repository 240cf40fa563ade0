"""How often 95% intervals cover the truth, in seeded simulations, beside the interval that a naive analysis gives.

Each scenario draws deaths on sex × region × age, publishes tables of them, and fits the tables. A row reports the
mean coverage of the scenario's quantities, and that of the least and the most covered one. It also reports the mean
of Pearson's χ² over its degrees of freedom, which should be the true dispersion.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import pdtr

import tablecombine as tc
from tablecombine.inference.prediction import quantile

RUNS, QUICK_RUNS = 1_000, 2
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


class Outcome(NamedTuple):
    """One run of one scenario: for each quantity, whether our interval covers it, and whether the naive one does."""

    scenario: str
    fit: tc.Fit
    ours: np.ndarray
    naive: np.ndarray | None = None
    naive_analysis: str | None = None


def _cells() -> pd.DataFrame:
    cells = pd.DataFrame(itertools.product(DIMENSIONS["sex"], DIMENSIONS["region"], BANDS), columns=list(DIMENSIONS))
    step = np.tile(np.arange(len(BANDS)), 6)
    cells["decade"] = [f"{50 + 10 * (i // 2)}-{59 + 10 * (i // 2)}" for i in step]
    cells["years"] = np.repeat([1500, 1000, 600, 1600, 1100, 700], len(BANDS)) * (1 - 0.1 * step)
    cells["rate"] = np.exp(LEVEL + cells["sex"].map(EFFECTS) + cells["region"].map(EFFECTS) + SLOPE * SPREAD[step])
    return cells


CELLS = _cells()
YEARS, RATES = CELLS["years"].to_numpy(), CELLS["rate"].to_numpy()
MEANS = YEARS * RATES
EVERY_CELL, MARGINS = tuple(DIMENSIONS), (("sex", "age"), ("region", "decade"), ("sex", "region"))
SMALLER = brentq(lambda size: np.mean(pdtr(9, size * MEANS) - pdtr(0, size * MEANS)) - 0.3, 0.3, 3)  # hides 30%


@cache
def _rows(by: tuple[str, ...]) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Each cell's row in a margin, and the rows' labels."""
    row, labels = pd.MultiIndex.from_frame(CELLS[list(by)]).factorize()
    return row, {name.replace("decade", "age"): list(labels.get_level_values(i)) for i, name in enumerate(by)}


def _table(by: tuple[str, ...], **values: np.ndarray) -> pd.DataFrame:
    row, labels = _rows(by)
    return pd.DataFrame(labels | {name: np.bincount(row, cells) for name, cells in values.items()})


def _fit(sources: list[tc.Source], years: np.ndarray | None = None, **options: Any) -> tc.Fit:
    populations = [] if years is None else [tc.Population(_table(EVERY_CELL, years=years), count="years")]
    return tc.Analysis(sources, DIMENSIONS, populations=populations).fit(FORMULA, **options)


def _margins(deaths: list[np.ndarray], studies: str, populated: bool = True) -> tc.Fit:
    """One of `MARGINS` from each array of deaths. Each letter of `studies` is a table's study."""
    own, exposure = ({}, None) if populated else ({"years": YEARS}, "years")
    sources = [
        tc.Source(_table(by, deaths=counts, **own), "deaths", exposure=exposure, name=" by ".join(by), study=study)
        for by, counts, study in zip(MARGINS, deaths, studies, strict=True)
    ]
    return _fit(sources, YEARS if populated else None)


def _covers(fit: tc.Fit) -> np.ndarray:
    """Whether each coefficient's 95% interval holds the truth."""

    found, multiplier = fit.coefficients, quantile(0.95, fit.estimate.dispersion_df)
    return np.abs(found["estimate"].to_numpy() - COEFFICIENTS) <= multiplier * found["se"].to_numpy()


def _within(frame: pd.DataFrame, truth: np.ndarray, prefix: str = "") -> np.ndarray:
    return (frame[f"{prefix}lower"].to_numpy() <= truth) & (truth <= frame[f"{prefix}upper"].to_numpy())


def separate_studies(random: np.random.Generator) -> Iterator[Outcome]:
    """Three studies publish one margin each. The naive analysis does not know the mix of cells inside a row."""
    deaths = [random.poisson(MEANS) for _ in MARGINS]
    ours, naive = _margins(deaths, "abc"), _margins(deaths, "abc", populated=False)
    yield Outcome("separate studies", ours, _covers(ours), _covers(naive), "cells in a row weighted equally")


def same_events(random: np.random.Generator) -> Iterator[Outcome]:
    """Three margins of the same deaths: the coefficients, and the years lived from 50 to 90 in each sex and region."""
    deaths, shortcut = [random.poisson(MEANS)] * len(MARGINS), "tables taken as independent"
    ours, naive = _margins(deaths, "aaa"), _margins(deaths, "abc")
    yield Outcome("overlapping tables of the same events", ours, _covers(ours), _covers(naive), shortcut)
    rates = RATES.reshape(-1, len(BANDS))
    alive = np.exp(-5 * (rates.cumsum(axis=1) - rates))
    truth = (alive * -np.expm1(-5 * rates) / rates).sum(axis=1)
    covered = [_within(fit.life_table(["sex", "region"])[:: len(BANDS)], truth, "ex_") for fit in (ours, naive)]
    yield Outcome("life expectancy", ours, covered[0], covered[1], shortcut)


def _hiding(table: pd.DataFrame, **keys: Any) -> tc.Source:
    marked = np.where(table["deaths"].between(1, 9), "Suppressed", table["deaths"].astype(int).astype(str))
    return tc.Source(table.assign(deaths=marked), "deaths", suppressed=[1, 9], **keys)


def suppressed(random: np.random.Generator) -> Iterator[Outcome]:
    """Counts from 1 to 9 are hidden. Then a complete margin of the same deaths is added."""
    deaths, years = random.poisson(SMALLER * MEANS), SMALLER * YEARS
    table = _table(EVERY_CELL, deaths=deaths)
    bounded = _hiding(table, name="local", study="a")
    dropped = tc.Source(table[~table["deaths"].between(1, 9)], "deaths", name="local", study="b")
    ours, naive = _fit([bounded], years), _fit([dropped], years)
    yield Outcome("30% of cells suppressed", ours, _covers(ours), _covers(naive), "suppressed rows dropped")
    national = tc.Source(_table(MARGINS[0], deaths=deaths), "deaths", name="national", study="a")
    ours, naive = _fit([bounded, national], years), _fit([dropped, national], years)
    name = "30% suppressed, with a margin of the same events"
    yield Outcome(name, ours, _covers(ours), _covers(naive), "rows dropped, tables independent")


def suppressed_twice(random: np.random.Generator) -> Iterator[Outcome]:
    """A quarter of that population, in two tables that both hide counts from 1 to 9: by sex, and with sexes summed."""
    deaths, years = random.poisson(SMALLER / 4 * MEANS), SMALLER / 4 * YEARS
    by_sex, summed = _table(EVERY_CELL, deaths=deaths), _table(("region", "age"), deaths=deaths)
    first = _hiding(by_sex, name="by sex", study="a")
    ours, naive = (_fit([first, _hiding(summed, name="summed", study=study)], years) for study in "ab")
    name = "two suppressed tables of the same events"
    yield Outcome(name, ours, _covers(ours), _covers(naive), "tables taken as independent")


def dispersed(random: np.random.Generator) -> Iterator[Outcome]:
    """Negative binomial deaths, whose variance is 1.6 times their mean."""
    table = _table(EVERY_CELL, deaths=random.negative_binomial(MEANS / 0.6, 1 / 1.6), years=YEARS)
    fit = _fit([tc.Source(table, "deaths", exposure="years")], dispersion="estimate")
    found = fit.coefficients
    naive = np.abs(found["estimate"] - COEFFICIENTS) <= Z * found["se"] / np.sqrt(fit.dispersion or np.nan)
    yield Outcome("dispersion 1.6", fit, _covers(fit), naive.to_numpy(), "Poisson errors")


AGES = np.arange(10, 70)
CURVE = 0.0002 + 0.0006 * np.exp(-(((AGES - 22) / 6) ** 2)) + 0.00004 * np.exp(0.09 * AGES)  # with an accident hump
LIVING = pd.DataFrame({"age": AGES, "years": 40_000 - 300.0 * AGES})


def smooth(random: np.random.Generator) -> Iterator[Outcome]:
    """The rate at each single age, from deaths by single age and from the same deaths in five-year bands."""
    deaths, population = random.poisson(LIVING["years"] * CURVE), tc.Population(LIVING, count="years")
    for name, width in (("smooth, single ages", 1), ("smooth, ungrouped from five-year bands", 5)):
        labels = [f"{age}-{age + width - 1}" if width > 1 else str(age) for age in AGES[::width]]
        source = tc.Source(pd.DataFrame({"age": labels, "deaths": deaths.reshape(-1, width).sum(axis=1)}), "deaths")
        fit = tc.Analysis([source], {"age": "interval"}, populations=[population]).fit("smooth(age)")
        yield Outcome(name, fit, _within(fit.predict("age"), CURVE))


SIMULATIONS: list[Callable[[np.random.Generator], Iterator[Outcome]]] = [
    separate_studies,
    same_events,
    suppressed,
    dispersed,
    smooth,
    suppressed_twice,
]


def simulate(number: int, runs: int) -> Iterator[dict[str, Any]]:
    """One row for each scenario of one simulation, with coverages in percent. A missing interval does not cover."""
    random, scenarios = np.random.default_rng([SEED, number]), {}
    for _ in range(runs):
        for name, fit, ours, naive, shortcut in SIMULATIONS[number](random):
            scenarios.setdefault((name, shortcut), []).append((ours, naive, fit.pearson / (fit.pearson_df or np.nan)))
    for (name, shortcut), results in scenarios.items():
        each, naives, ratios = zip(*results, strict=True)
        covered = 100 * np.mean(each, axis=0)
        yield {
            "scenario": name,
            "runs": runs,
            "quantities": len(covered),
            "coverage_percent": round(float(covered.mean()), 1),
            "lowest_percent": round(float(covered.min()), 1),
            "highest_percent": round(float(covered.max()), 1),
            "pearson_over_df": round(float(np.mean(ratios)), 2),
            "naive_percent": round(100 * float(np.mean(naives)), 1) if shortcut else None,
            "naive_analysis": shortcut,
        }


def run(quick: bool = False) -> list[dict[str, Any]]:
    return [row for number in range(len(SIMULATIONS)) for row in simulate(number, QUICK_RUNS if quick else RUNS)]
