"""Write the synthetic tables of this folder, and print the true life expectancies. No figure here is real.

Usage: python generate.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SEED = 2024
STARTS = np.array([0, 1, *range(5, 90, 5)])
WIDTHS = np.diff(STARTS, append=95)
REGIONS = {"North": 0.15, "East": -0.05, "South": -0.15, "West": 0.05}  # log relative risks
PERSON_YEARS = (600_000, 200_000, 80_000, 30_000)  # roughly, in each region's four districts
REGIONAL_BANDS, LOCAL_BANDS = (0, 15, 45, 55, 65, 75, 85), (0, 25, 45, 65, 80)


def bands(starts):
    """The label of each fine band's group."""
    labels = [
        f"{low}-{high - 1}" if high > low + 1 else str(low) for low, high in zip(starts, starts[1:], strict=False)
    ]
    return np.array([*labels, f"{starts[-1]}+"])[np.searchsorted(starts, STARTS, side="right") - 1]


def cells(random):
    """Each district, sex and age, with its person-years, true rate and simulated deaths."""
    middle, parts = STARTS + WIDTHS / 2, []
    for region, risk in REGIONS.items():
        for number, size in enumerate(PERSON_YEARS, 1):
            level, tilt = np.exp(risk + random.normal(0, 0.08)), random.normal(0, 0.005)
            for sex, senescent, accident in (("male", 3.2e-5, 5e-4), ("female", 2.0e-5, 1e-4)):
                rate = 0.013 * np.exp(-2.5 * middle) + 1e-4 + accident * (middle > 15)
                rate += senescent * np.exp(0.095 * middle)
                pyramid = WIDTHS * np.exp(tilt * middle - (middle / (80 if sex == "male" else 84)) ** 6)
                years = np.round(size / 2 * pyramid / pyramid.sum()).astype(int)
                labels = {"region": region, "district": f"{region} {number}", "sex": sex, "age": bands(STARTS)}
                parts.append(pd.DataFrame(labels | {"person_years": years, "rate": level * rate}))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(deaths=random.poisson(table["person_years"] * table["rate"]))


def tables(truth):
    """Three tabulations of the same deaths, the population, and the districts' regions."""

    def deaths(by, starts):
        grouped = truth.assign(age=np.tile(bands(starts), len(truth) // len(STARTS)))
        return grouped.groupby([*by, "age"], sort=False)["deaths"].sum().reset_index()

    local = deaths(["district"], LOCAL_BANDS)
    local["deaths"] = local["deaths"].astype(str).mask(local["deaths"].between(1, 9), "Suppressed")
    return {
        "national": deaths(["sex"], STARTS),
        "regional": deaths(["region", "sex"], REGIONAL_BANDS),
        "local": local,
        "population": truth[["district", "sex", "age", "person_years"]],
        "districts": truth[["district", "region"]].drop_duplicates(),
    }


def life_expectancies(truth):
    """At birth in each region, from the true rates with a constant hazard in each band."""
    sums = truth.assign(expected=truth["person_years"] * truth["rate"]).groupby(["region", "age"], sort=False).sum()
    rates = (sums["expected"] / sums["person_years"]).to_numpy().reshape(len(REGIONS), -1)
    alive = np.exp(-np.cumsum(rates[:, :-1] * WIDTHS[:-1], axis=1))
    dying = -np.diff(alive, prepend=1, append=0, axis=1)
    return pd.Series((dying / rates).sum(axis=1), index=list(REGIONS))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    truth = cells(np.random.default_rng(SEED))
    for name, table in tables(truth).items():
        table.to_csv(folder / f"synthetic_{name}.csv", index=False, lineterminator="\n")
    print(life_expectancies(truth).round(2).to_string())
