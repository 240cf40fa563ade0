"""How often tests of tables of the same events reject a true hypothesis: python -m benchmarks.rejections [RUNS]."""

import itertools
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

import tablecombine as tc

CELLS = pd.DataFrame(itertools.product("wxyz", "mf", "abcdef"), columns=["age", "sex", "town"])
CELLS["region"] = np.where(CELLS["town"] < "d", "north", "south")
MARGINS = (["age", "sex"], ["age", "town"], ["sex", "region"], ["age", "region"])


def _fitted(cells: pd.DataFrame, margins: Sequence[list[str]]) -> tc.Fit:
    tables = [cells.groupby(by)["deaths"].sum().reset_index() for by in margins]
    return tc.Analysis(
        [tc.Source(table, "deaths", name=f"table {i}", study="all") for i, table in enumerate(tables)],
        lookups=[tc.Lookup(cells[["town", "region"]].drop_duplicates())],
        populations=[tc.Population(cells[["age", "sex", "town", "lives"]], "lives")],
    ).fit("age + sex + town")


def p_values(seed: int) -> dict[str, float]:
    """Of town, which has no effect. Three tables repeat the contrast of regions, and one has the other four."""
    random = np.random.default_rng(seed)
    cells = CELLS.assign(lives=np.random.default_rng(0).integers(500, 3000, len(CELLS)))
    rate = np.exp(-5.5 + 0.5 * pd.factorize(cells["age"])[0] - 0.4 * (cells["sex"] == "f"))
    cells["deaths"] = random.poisson(cells["lives"] * rate)
    fit = _fitted(cells, MARGINS)
    tests = {method: fit.test("town", method) for method in ("wald", "score", "lr")}
    ratio = tests["lr"]
    unadjusted = stats.chi2.sf(ratio.chi2 * ratio.design_effect, ratio.df)
    complete = _fitted(cells, [["age", "sex", "town"]]).test("town").p
    return {method: test.p for method, test in tests.items()} | {"unadjusted lr": unadjusted, "complete": complete}


if __name__ == "__main__":
    found = pd.DataFrame(map(p_values, range(1, 1 + (int(sys.argv[1]) if sys.argv[1:] else 2000))))
    print(pd.DataFrame({f"at {level:.0%}": (found < level).mean() for level in (0.05, 0.01)}))
