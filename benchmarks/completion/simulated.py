"""How often the 95% limits of `auto()`'s completed table hold the counts that happened, in simulated registers.

Each run draws new effects, populations and deaths for 12 regions, two sexes and seven ages. Every two-way interaction
has independent normal effects of one size, whether a table shows it or not. They are not drawn from `auto()`'s prior.
"""

import numpy as np
import pandas as pd

from benchmarks.completion import publishing, scoring

STARTS = np.array([0, 15, 45, 55, 65, 75, 85])
RATES = np.array([0.0005, 0.001, 0.004, 0.009, 0.02, 0.055, 0.16])
SHARES = np.array([0.17, 0.39, 0.14, 0.12, 0.10, 0.06, 0.02])
SHAPE = (12, 2, len(STARTS))
SIZES = {(0,): 0.15, (0, 1): 0.08, (0, 2): 0.08, (1, 2): 0.08, (0, 1, 2): 0.03}  # of the log rate's terms, by axes
DIMENSIONS = {"region": "category", "sex": "category", "age": "interval"}
SCENARIOS = {  # a typical region's people, and the tables
    "unseen interaction": (200_000, ("sex age", "region sex")),
    "small counts": (4_000, ("sex age", "region sex")),
    "suppression": (4_000, ("sex age", "region sex*", "region band*")),
}


def register(people: float, rng: np.random.Generator) -> pd.DataFrame:
    cells = publishing.grid(region=[f"r{i:02}" for i in range(SHAPE[0])], sex=["female", "male"], start=STARTS)
    log_rate = np.log(RATES) + np.array([[-0.2], [0.2]])
    for axes, size in SIZES.items():
        log_rate = log_rate + rng.normal(0, size, [n if axis in axes else 1 for axis, n in enumerate(SHAPE)])
    exposure = people / 2 * SHARES * rng.lognormal(0, 0.5, (SHAPE[0], 1, 1)) * rng.lognormal(0, 0.1, SHAPE)
    return cells.assign(
        age=publishing.bands(cells["start"], STARTS),
        band=publishing.bands(cells["start"], [0, 45, 65, 75]),
        exposure=exposure.ravel(),
        count=rng.poisson(exposure * np.exp(log_rate)).ravel(),
    )


def _shares(cells: pd.DataFrame, tables: tuple[str, ...]) -> dict[str, float]:
    done = publishing.analysis(cells, tables, DIMENSIONS).fit("auto()").complete()
    found = {}
    for name, by in (("cells", list(DIMENSIONS)), ("margin", ["region", "age"])):
        rows = scoring.beside(done.table(by), cells, by)
        found[f"{name}_inside"] = scoring.inside(rows).mean()
        found[f"{name}_randomised"] = scoring.inside_randomised(rows).mean()
    return found | {"life_expectancy": scoring.life_expectancies(done, cells, ["region", "sex"], 0)["inside"].mean()}


def scenario(name: str, runs: int) -> dict:
    """Percentages covered. `simulation_error` is the greatest of their standard errors, from the spread of the runs."""
    people, tables = SCENARIOS[name]
    registers = [register(people, np.random.default_rng(seed)) for seed in range(runs)]
    shares = 100 * pd.DataFrame([_shares(cells, tables) for cells in registers])
    median = int(np.median([cells["count"] for cells in registers]))
    return {
        "scenario": name,
        "runs": runs,
        "median_count": median,
        **shares.mean(),
        "simulation_error": shares.sem().max(),
    }


def run(quick: bool = False) -> list[dict]:
    return [scenario(name, 2 if quick else 200) for name in SCENARIOS]
