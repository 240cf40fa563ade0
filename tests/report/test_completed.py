"""The heat maps hold the published and the completed numbers, and auto()'s interactions are listed."""

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.bundled import datasets_folder
from tablecombine.report import completed, contents
from tablecombine.report.published import population


@pytest.fixture(scope="module")
def automatic():
    return tc.example("regional-mortality").fit("auto()")


@pytest.fixture
def heat_maps(monkeypatch, no_drawing):
    def drawn(fit, mask_below=None):
        found, real = [], completed.heat_chart

        def recording(title, values, *scale, **options):
            found.append((values, options))
            return real(title, values, *scale, **options)

        monkeypatch.setattr(completed, "heat_chart", recording)
        list(completed.section(contents.Contents(fit, mask_below)))
        return found

    return drawn


@pytest.mark.parametrize(("most_cells", "tolerance"), [(10**6, 1e-9), (1, 0.01)])
def test_the_heat_maps_hold_the_tables_rates(automatic, heat_maps, monkeypatch, most_cells, tolerance):
    monkeypatch.setattr(contents, "_MOST_CELLS", most_cells)
    (given, about_given), (filled, about_filled) = heat_maps(automatic)
    folder = datasets_folder() / "regional-mortality"
    people = pd.read_csv(folder / "synthetic_population.csv").groupby(["district", "age"])["person_years"].sum()
    people = people.unstack().loc[filled.index, filled.columns]
    counts = automatic.complete().table(["district", "age"]).set_index(["district", "age"])["estimate"]
    counts = counts.unstack().loc[filled.index, filled.columns]
    np.testing.assert_allclose(filled, 1e5 * counts / people, rtol=tolerance)
    assert (about_filled["hidden"] == (counts < 10)).all(axis=None) and not about_filled["dots"].any()
    local = pd.read_csv(folder / "synthetic_local.csv").query("age == '0-24'").set_index("district")["deaths"]
    young = pd.to_numeric(local, errors="coerce")[given.index] / people.iloc[:, :6].sum(axis=1)
    assert (about_given["hidden"][:, 0] == young.isna()).all() and young.isna().any()
    np.testing.assert_allclose(given["20-24"][young.notna()], 1e5 * young.dropna())


def test_dots_mark_the_cells_that_a_table_gives(heat_maps):
    coarse = pd.DataFrame({"place": list("ppqq"), "age": ["0-19", "20-59"] * 2, "n": [30, 90, 40, 70]})
    fine = pd.DataFrame({"age": ["0-19", "20-39", "40-59"], "n": [70, 60, 100]})
    fit = tc.Analysis([tc.Source(t, "n", study="all") for t in (coarse, fine)], {"age": "interval"}).fit("place + age")
    counts, about = heat_maps(fit)[1]
    assert about["dots"].tolist() == [[True, False, False]] * 2
    assert counts.loc["p"].tolist() == pytest.approx([30, 90 * 60 / 160, 90 * 100 / 160])


def test_tables_that_contradict_each_other_are_not_completed(page_of, no_drawing):
    tables = [pd.DataFrame({name: ["x", "y"], "n": counts}) for name, counts in (("a", [50, 50]), ("b", [90, 110]))]
    page = page_of(tc.Analysis([tc.Source(table, "n", study="all") for table in tables]).fit("a + b"))
    assert "cannot be completed" in page.text["completed"] and not page.figures["completed"]
    assert "disagree on totals" in page.text["answer"]


def test_interactions_are_listed_with_what_rests_on_the_prior(automatic, page_of, no_drawing):
    page, lines = page_of(automatic), [line.split() for line in automatic.summary().splitlines()]
    assert {"shown", "coarse bands"} <= set(automatic.interactions["evidence"])
    for row in automatic.interactions.itertuples():
        cells = [f"{row.size:.3f}", f"{row.lower:.3f} to {row.upper:.3f}", row.evidence]
        assert page.row("findings", row.term) == cells and " ".join([row.term, *cells]).split() in lines
    assert "rests on the prior" in automatic.summary() and "rest partly on the prior" in page.text["findings"]
    assert f"{automatic.effective_parameters:.1f} effective parameters" in automatic.summary()
    assert "lack of fit" not in page.text["findings"]
    assert automatic.to_dict()["interactions"] == automatic.interactions.to_dict("records")
    assert "coefficient" not in page.text["findings"] and "coefficients" not in page.text


def test_people_who_cannot_have_a_cause_still_count_in_full():
    deaths = pd.DataFrame({"sex": list("mmff"), "cause": list("abab"), "n": [200, 0, 120, 60], "people": 1e4})
    analysis = tc.Analysis(
        [tc.Source(deaths, "n", exposure="people", study="s")],
        {"sex": ["m", "f"], "cause": {"type": "category", "divides": "events"}},
        structural_zeros=[{"sex": "m", "cause": "b"}],
    )
    assert population(analysis.fit("sex + cause").model.layout, "s", ["sex"], {}).tolist() == [1e4, 1e4]
