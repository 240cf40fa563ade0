import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.report.contents import Contents


def revealing(hidden, places=("A", "B", "C"), rule=(1, 9)):
    """The hidden count of B is the total of one table less the rest of the other."""
    counts = {"A": 300, "B": "Suppressed", "C": 500}
    local = pd.DataFrame({"place": places, "deaths": [str(counts[place]) for place in places]})
    total = pd.DataFrame({"deaths": [800 + hidden]})
    sources = [
        tc.Source(local, count="deaths", name="local", study="all", suppressed=rule),
        tc.Source(total, count="deaths", name="total", study="all"),
    ]
    return tc.Analysis(sources).fit("place")


@pytest.mark.parametrize("places", [("A", "B", "C"), ("B", "A", "C")])
def test_a_level_that_is_a_small_count_withholds_its_term_and_the_intercept(places):
    contents = Contents(revealing(4, places))
    assert contents.withheld == ["(Intercept)", "place"] and contents.coefficients.empty
    assert len(Contents(revealing(4, places), mask_below=0).coefficients) == 3


def test_the_page_shows_no_estimate_or_total_that_gives_the_count(page_of):
    page = page_of(revealing(4))
    assert not page.rows["coefficients"] and "Masked: (Intercept), place" in page.text["coefficients"]
    assert page.row("coverage", "local")[-2] == page.row("coverage", "total")[-2] == "masked"
    assert "B" not in page.figures["fitted"]["Observed against fitted: local, by place"]
    assert "under 10 events are masked" in page.text["findings"]
    # The total is shown, so the next smallest place is masked with B.
    assert "804" in page.text["answer"] and "300" not in page.text["answer"]


def test_a_point_with_masked_rows_is_drawn_at_the_rate_of_all_its_people(regional):
    (axes,) = regional.plot("fitted", source="local", x="district").axes
    fitted, observed = (next(line for line in axes.lines if line.get_marker() == mark).get_ydata() for mark in "_o")
    rows = regional.residuals("local")
    assert rows["observed"].isna().any()
    sums = rows.fillna({"observed": 5}).groupby("district", sort=False)[["observed", "size"]].sum()
    assert fitted == pytest.approx(1e5 * regional.predict("district")["estimate"].to_numpy())
    assert observed == pytest.approx(1e5 * (sums["observed"] / sums["size"]).to_numpy())


def test_a_place_with_few_events_has_no_figure_anywhere(regional, shapes, page_of, no_drawing):
    events = regional.predict("district", measure="count").set_index("district")["estimate"].sort_values()
    page = page_of(regional, mask_below=events.iloc[0] + 1, shapes=shapes)
    assert page.row("answer", events.index[0]) == ["-", *["masked"] * 4]
    assert f"{events.index[0]}: no figure" in page.text["answer"]
    assert page.row("answer", events.index[1])[1] != "masked"


def test_the_threshold_is_the_sources_own():
    assert Contents(revealing(4, rule=(1, 19))).below == 20
    assert Contents(tc.example("andersen").fit()).below == 0


def test_plots_leave_out_small_rows(regional):
    def fitted_counts(**options):
        (axes,) = regional.plot("residuals", source="local", **options).axes
        return sorted(x for line in axes.lines if line.get_marker() == "o" for x in line.get_xdata())

    rows = regional.residuals("local")
    assert fitted_counts(mask_below=0) == pytest.approx(sorted(rows["fitted"]))
    assert fitted_counts() == pytest.approx(sorted(rows.query("not observed < 10 and fitted >= 10")["fitted"]))


def test_only_terms_with_small_levels_are_withheld():
    analysis = tc.example("regional-mortality")
    assert Contents(analysis.fit("sex * age + district")).withheld == []
    assert Contents(analysis.fit("sex + poly(age, 3) + district"), 100).withheld == []
    assert Contents(analysis.fit("sex + age + district"), 100).withheld == ["(Intercept)", "age"]


def test_a_fixed_total_is_masked_whole():
    table = pd.DataFrame({"a": list("xxyy"), "status": ["dead", "alive"] * 2, "n": [3, 97, 40, 60]})
    fit = tc.Analysis([tc.Source(table, count="n", outcome="status")]).fit("status + a:status")
    (rows,) = Contents(fit, 10).comparisons
    assert sorted(rows.observed[rows.unmasked]) == [40, 60]
    assert rows.summed([["a", "status"]])[0]["masked"].tolist() == [True, True, False, False]


def test_life_tables_are_masked(regional):
    frame = Contents(regional, life={"by": "district"}).life_frame
    assert frame["masked"].any() and frame.loc[frame["masked"], "ex"].isna().all()
