import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.bundled import datasets_folder
from tablecombine.cli.main import main
from tablecombine.report import contents, sections
from tablecombine.store.csv_text import csv_pieces

SECTIONS = "answer rates completed findings life-tables coverage "
SECTIONS += "estimability coefficients fitted residuals disagreement provenance"


def number(text):
    return float(text.replace(",", ""))


def test_sections_come_in_order_and_every_source_is_plotted(regional_page):
    assert list(regional_page.text)[1:] == SECTIONS.split()
    for source in ("national", "regional", "local"):
        assert f"Observed against fitted: {source}, by age" in regional_page.figures["fitted"]
        assert f"Residuals: {source}" in regional_page.figures["residuals"]
    assert {"Residuals: By age", "Residuals: By district"} <= set(regional_page.figures["residuals"])
    population = pd.read_csv(datasets_folder() / "regional-mortality" / "synthetic_population.csv")["person_years"]
    listed = ["district, sex, age", f"{len(population)}", f"{population.sum():,.0f}"]
    assert regional_page.row("coverage", "synthetic_population.csv") == listed
    strips = regional_page.figures["coverage"]["Coverage: district: 16 levels"]
    assert strips[-4:-1] == ["summed", "4 groups", "each level"]
    assert "count the same events" in regional_page.text["disagreement"]
    assert 'file = "synthetic_local.csv"' in regional_page.text["provenance"]
    assert f"numpy {np.__version__}" in regional_page.text["provenance"]


def test_numbers_are_the_fits(regional, regional_page):
    for row in regional.coefficients.itertuples():
        estimate, se = map(number, regional_page.row("coefficients", row.name)[:2])
        assert (estimate, se) == pytest.approx((row.estimate, row.se), rel=1e-3)
    male = regional.life_table(sex="male").iloc[0]
    listed = dict(zip(regional_page.row("life-tables", "Age"), regional_page.row("life-tables", "0"), strict=True))
    for name in ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"):
        assert number(listed[name]) == pytest.approx(male[name], rel=2e-3, abs=0.005 * (name == "ax"))
    assert f"male, {male.ex:.1f} ({male.ex_lower:.1f} to {male.ex_upper:.1f})" in regional_page.text["answer"]
    south = regional.coefficients.set_index("name").loc["district[South 1]"]
    ratio, lower, upper = np.exp(south.estimate + 1.959964 * south.se * np.array([0, -1, 1]))
    assert f"{ratio:.2f} ({lower:.2f} to {upper:.2f}) for South 1" in regional_page.text["findings"]
    assert "Relative to sex" not in regional_page.text["findings"]  # it is in an interaction


def test_warnings_disagreement_and_partial_cover(page_of, no_drawing):
    fit = tc.example("fellingham-tolley").fit()
    page = page_of(fit)
    assert fit.warnings and all(caution.message in page.text["findings"] for caution in fit.warnings)
    assert "The sources disagree" in page.text["findings"]
    assert [page.row("coverage", name)[-1] for name in ("national", "church", "cps1")] == ["100%", "25%", "82%"]
    assert number(page.row("disagreement", "church")[6]) == pytest.approx(fit.disagreement()["chi2"][1], abs=0.05)
    assert "Without church" in page.text["disagreement"]
    assert number(page.rows["residuals"][1][-1]) == pytest.approx(fit.residuals()["pearson"].max(), abs=0.05)
    assert "There are no life tables" in page.text["life-tables"] and "--probabilities" in page.text["life-tables"]


def test_what_is_not_determined_gets_no_number_and_absent_sections_say_why(page_of, no_drawing):
    table = pd.DataFrame({"a": ["x", "y", "z"], "n": [30, 50, 0]})
    page = page_of(tc.Analysis([tc.Source(table, count="n")], {"a": "category", "b": ["u", "v"]}).fit("a + b"))
    assert page.row("coefficients", "b[v]") == ["-", "-", "-", "-", "-", "not estimable"]
    assert page.row("coefficients", "a[z]") == ["-", "-", "-", "-", "-", "boundary"]
    assert "2 of the 4 coefficients; 1 is infinite; 1 is not estimable" in page.text["findings"]
    assert "only one source" in page.text["disagreement"]
    assert "There are no life tables" in page.text["life-tables"]
    assert "There is none" in page.text["provenance"]


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_fit_that_did_not_converge_shows_no_estimates(page_of, no_drawing):
    page = page_of(tc.example("fellingham-tolley").fit(max_iterations=1))
    assert "no-convergence" in page.text["findings"]
    assert "did not converge" in page.text["coefficients"] and not page.rows["coefficients"]


def test_a_large_part_left_out_in_reading_is_a_finding(page_of, no_drawing):
    table = pd.DataFrame({"a": ["x", "y", "Not Stated"], "n": [30, 50, 20]})
    assert "Not Stated" in page_of(tc.Analysis([tc.Source(table, count="n")]).fit("a")).text["findings"]


def test_many_levels_give_a_small_page(page_of, monkeypatch):
    monkeypatch.setattr(sections, "_MOST_COEFFICIENTS", 500)
    random = np.random.default_rng(0)
    table = pd.DataFrame({"county": np.repeat([f"c{i}" for i in range(800)], 5), "race": list("vwxyz") * 800})
    page = page_of(tc.Analysis([tc.Source(table.assign(n=random.poisson(90, 4000)), count="n")]).fit("county + race"))
    assert len(page.html) < 600_000
    assert "Only the first 500 are listed" in page.text["coefficients"]
    assert "799 coefficients, ranked" in page.figures["coefficients"]["Coefficients: county"]


def test_a_large_model_compares_sources_without_testing_them(page_of, no_drawing, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_TESTED", 1)
    tables = [pd.DataFrame({"a": ["x", "y"], "n": counts}) for counts in ([100, 200], [300, 600])]
    sources = [tc.Source(table, count="n", name=name, study=name) for table, name in zip(tables, "pq", strict=True)]
    page = page_of(tc.Analysis(sources).fit("a"))
    assert "not tested" in page.text["disagreement"] and "disagree" not in page.text["findings"]
    assert page.row("disagreement", "p") == ["2", "0.5000", "75.00"]


def test_labels_stay_text(hostile, hostile_page):
    assert not {"script", "b"} & hostile_page.tags
    assert "</title><script>alert(3)</script>" in hostile_page.text[""]
    assert "</pre><script>alert(2)</script>" in hostile_page.text["provenance"]
    legend = hostile_page.figures["life-tables"]["Life tables: Life expectancy"]
    ticks = hostile_page.figures["fitted"]["Observed against fitted: $x$, by place"]
    for label in hostile.labels:
        assert label in legend and f"Life table: {label}" in hostile_page.text["life-tables"]
    assert set(hostile.labels[1:]) <= set(ticks)


def test_labels_stay_text_in_csv(hostile):
    fit = hostile.fit()
    for frame in (fit.predict("place"), fit.life_table("place"), fit.residuals()):
        text = b"".join(csv_pieces(frame)).decode()
        assert "'=1+1" in text and text.count("=1+1") == text.count("'=1+1")


def test_command(regional, tmp_path, capsys, parsed, no_drawing):
    saved, output = str(tmp_path / "fit.h5"), tmp_path / "page.html"
    regional.save(saved)
    options = ["--title", "North", "--by", "region", "--where", "age=45+", "--mask-below", "0"]
    assert main(["report", saved, "-o", str(output), *options]) == 0
    page = parsed(written := output.read_text(encoding="utf-8"))
    assert "Life table: North" in page.text["life-tables"] and "at age 45" in page.text["findings"]
    assert "masked" not in page.text["findings"]
    for words, message in (
        (["-o", saved], "this is an input"),
        (["-o", str(tmp_path / "page.pdf")], "must end in .html"),
        (["-o", str(output), "--by", "regoin"], "Did you mean 'region'"),
        (["-o", str(output), "--rank-by", "age"], "does not divide the people"),
        (["-o", str(output), "--where", "sex=mael"], "Did you mean 'male'"),
        (["-o", str(output), "--standard", "esp2031"], "esp2013"),
        (["-o", str(output), "--shapes", str(tmp_path / "absent.geojson")], "absent.geojson"),
        (["-o", str(output), "--mask-below", "-1"], "mask_below must be"),
    ):
        assert main(["report", saved, *words]) == 2
        assert message in capsys.readouterr().err
    assert output.read_text(encoding="utf-8") == written
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.h5", "page.html"]


def test_a_large_fit_has_limits_at_the_first_age_only(regional, monkeypatch):
    whole = contents.Contents(regional).life_frame
    monkeypatch.setattr(contents, "_MOST_CELLS", 1)
    brief, first = contents.Contents(regional).life_frame, whole["age"] == "0"
    pd.testing.assert_frame_equal(brief[["sex", "age", "lx", "ex"]], whole[["sex", "age", "lx", "ex"]])
    np.testing.assert_allclose(brief["ex_lower"], whole["ex_lower"].where(first))
