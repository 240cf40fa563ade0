"""Write the two synthetic tables of this folder. Every number in them is made up; only the designs are the paper's."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

SEED = 1976
TYPES = {
    "with-profit endowment": 0.0,
    "non-profit endowment": 0.55,
    "with-profit whole-life": 0.15,
    "non-profit whole-life": 0.8,
    "temporary": 0.7,
}


def _cells(effects: dict[str, dict[str, float]], intercept: float) -> tuple[pd.DataFrame, pd.Series]:
    """Every combination of levels, and its additive log odds."""
    cells = pd.DataFrame(itertools.product(*effects.values()), columns=list(effects))
    return cells, intercept + sum(cells[name].map(levels) for name, levels in effects.items())


def _with_lapses(cells: pd.DataFrame, log_odds: pd.Series, typical: float, rng: np.random.Generator) -> pd.DataFrame:
    policies = np.round(typical * rng.lognormal(0, 0.5, len(cells))).astype(int)
    return cells.assign(lapses=rng.binomial(policies, 1 / (1 + np.exp(-log_odds))), policies=policies)


def seven_offices(rng: np.random.Generator) -> pd.DataFrame:
    """The design of section 2, with an interaction of duration and type."""
    effects = {
        "age": {"15-29": 0.0, "30-39": -0.25, "40-64": -0.55},
        "duration": {"1-3": 0.0, "4-8": -0.25, "9+": -0.9},
        "office": dict(zip("1234567", [0.0, 0.0, -0.2, -0.35, -0.45, 0.0, -0.15], strict=True)),
        "type": TYPES,
    }
    cells, log_odds = _cells(effects, -2.8)
    log_odds += 0.45 * ((cells["type"] == "non-profit endowment") & (cells["duration"] == "4-8"))
    table = _with_lapses(cells, log_odds, 2200, rng)
    return table[~((cells["office"] == "7") & (cells["type"] == "temporary") & (cells["duration"] == "9+"))]


def one_office(rng: np.random.Generator) -> pd.DataFrame:
    """The design of section 5, with an interaction of age and type, and six small cells that have no lapses."""
    ages = ["20-24", "25-29", "30-34", "35-39", "40-44", "45-54"]
    durations = ["1", "2", "3", "4", "5", "6-8", "9-11", "12-14", "15+"]
    effects = {
        "age": {age: -0.1 * step for step, age in enumerate(ages)},
        "duration": dict(zip(durations, [0.0, 0.3, 0.25, 0.1, 0.0, -0.2, -0.45, -0.65, -0.9], strict=True)),
        "type": {**TYPES, "unit-linked": 1.0},
    }
    cells, log_odds = _cells(effects, -3.0)
    linked = cells["type"] == "unit-linked"
    log_odds += 2 * linked * cells["age"].map(effects["age"])
    table = _with_lapses(cells, log_odds, 900, rng)
    table = table[~(linked & cells["duration"].isin(durations[-2:]))].copy()
    table.loc[rng.choice(table.index, 6, replace=False), ["lapses", "policies"]] = 0, 12
    return table


def write(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    for name, make in (("synthetic-lapses.csv", seven_offices), ("synthetic-one-office.csv", one_office)):
        make(rng).to_csv(folder / name, index=False, lineterminator="\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
