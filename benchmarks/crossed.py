"""Two crossed `random()` factors, from a frame to coefficients with their errors."""

import time

import numpy as np
import pandas as pd

import tablecombine as tc

FORMULA = "random(clinic) + random(district)"
DEVIATIONS = {"clinic": 0.5, "district": 0.3}


def simulate(levels: int, rows_a_level: int, seed: int = 0) -> tuple[pd.DataFrame, pd.Series]:
    """A table of pairs drawn at random, which fill in a Cholesky factor most; and the true effects by their names."""
    random = np.random.default_rng(seed)
    pairs = np.divmod(np.unique(random.integers(levels**2, size=levels * rows_a_level)), levels)
    table, effects = pd.DataFrame({"years": random.gamma(4, 250, len(pairs[0]))}), []
    eta = np.log(table["years"] / 200)
    for (name, deviation), codes in zip(DEVIATIONS.items(), pairs, strict=True):
        labels, own = np.array([f"{name[0]}{i}" for i in range(levels)]), random.normal(0, deviation, levels)
        table[name], eta = labels[codes], eta + own[codes]
        effects.append(pd.Series(own, [f"random({name})[{label}]" for label in labels]))
    return table.assign(events=random.poisson(np.exp(eta))), pd.concat(effects)


def fit(levels: int, rows_a_level: int = 10) -> dict:
    table, truth = simulate(levels, rows_a_level)
    start = time.perf_counter()
    source = tc.Source(table, "events", exposure="years")
    fitted = tc.Analysis([source], dict.fromkeys(DEVIATIONS, "category")).fit(FORMULA)
    found = fitted.coefficients.set_index("name")[1:]
    seconds = time.perf_counter() - start
    covered = truth[found.index].between(found["lower"], found["upper"]).mean()
    return {"seconds": seconds, "percent_covered": 100 * covered}
