"""The studies of accuracy score rightly, and the national study's files describe one set of deaths."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

sys.path.append(str(Path(__file__).resolve().parents[2]))

from benchmarks.completion import enumerated, hidden, publishing, scoring, simulated  # noqa: E402
from benchmarks.national import study  # noqa: E402


def two_by_two():
    return publishing.grid(a=["x", "y"], b=["u", "v"]).assign(count=[3, 5, 9, 4], exposure=[2.0, 1.0, 1.0, 1.5])


def test_enumeration_gives_the_noncentral_hypergeometric_law():
    mean, sd = enumerated.exact_moments(two_by_two(), ["a", "b"])
    law = stats.nchypergeom_fisher(21, 8, 12, odds=3.0)
    assert (mean[0], sd[0]) == pytest.approx((law.mean(), law.std()))


def test_a_suppressed_row_takes_each_of_its_values():
    tables = enumerated.possible_tables(two_by_two(), ["a*"])
    assert len(np.unique(tables, axis=0)) == len(tables) == sum(range(2, 11)) * 14


@pytest.mark.parametrize("law", [stats.poisson(0.7), stats.binom(6, 0.3), stats.nbinom(3, 0.4)])
def test_randomised_coverage_of_the_true_law_is_95_percent(law):
    counts = np.arange(100)
    rows = pd.DataFrame({"count": counts, "estimate": law.mean(), "se": law.std()})
    assert law.pmf(counts) @ scoring.inside_randomised(rows) == pytest.approx(0.95, abs=1e-4)


def test_raking_keeps_the_margins_and_the_odds_of_the_exposures():
    a, b, c, d = hidden.raked(two_by_two(), ["a", "b"])
    assert (a + b, a + c, a * d / (b * c)) == pytest.approx((8, 12, 3))


def test_a_table_published_whole_is_scored_as_exact():
    cells, by = simulated.register(200_000, np.random.default_rng(0)), list(simulated.DIMENSIONS)
    done = publishing.analysis(cells, [" ".join(by)], simulated.DIMENSIONS).fit("age").complete()
    rows, life = scoring.beside(done.table(), cells, by), scoring.life_expectancies(done, cells, ["sex"], 45)
    assert scoring.inside(rows).all() and scoring.deviance(rows["count"], rows["estimate"]) < 1e-4
    assert life["ex"].to_numpy() == pytest.approx(life["true"].to_numpy())


def test_the_national_tables_count_the_same_deaths(tmp_path):
    study.write_study(12, tmp_path, years=3)
    deaths = [pd.read_csv(tmp_path / f"{name}.csv", na_values="Suppressed")["deaths"] for name in study.TABLES]
    assert not any(table.between(1, 9).any() for table in deaths)
    assert max(table.fillna(1).sum() for table in deaths) <= min(table.fillna(9).sum() for table in deaths)
    truth = pd.read_csv(tmp_path / "truth.csv")
    truth.assign(ex=truth["ex"] + 0.5, ex_lower=0, ex_upper=200)[::-1].to_csv(tmp_path / "life.csv", index=False)
    assert study.score(tmp_path / "life.csv") == pytest.approx({"error_in_years": 0.5, "percent_covered": 100})
