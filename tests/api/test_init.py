import json
import tomllib
from pathlib import Path

import pytest

from tablecombine.cli.main import main

LONG = """Age group,Sex,Deaths,Person-years,Rate
0-4,Male,3,900,0.3
0-4,Female,2,800,0.2
5+,Male,9,700,1.2
5+,Female,8,750,1.1
"""
WONDER = """"Notes"\t"Ten-Year Age Groups"\t"Ten-Year Age Groups Code"\t"Gender"\t"Gender Code"\tDeaths\tPopulation
\t"< 1 year"\t"1"\t"Female"\t"F"\t20\t1000
\t"< 1 year"\t"1"\t"Male"\t"M"\tSuppressed\t1100
\t"1-4 years"\t"1-4"\t"Female"\t"F"\t12\t4000
\t"1-4 years"\t"1-4"\t"Male"\t"M"\t15\t4100
"---"
"Dataset: Underlying Cause of Death, 1999-2020"
"Year/Month: YEAR"
"""
HMD = """Utopia, KIND (period 1x1) Last modified: 2020

 Year Age Female Male Total
 1990 0 1.00 2.00 3.00
 1990 1+ 3.00 5.00 8.00
"""


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    """Write the files, run `init`, check that its analysis fits, and return the analysis."""
    monkeypatch.chdir(tmp_path)

    def init(*options, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text, encoding="utf-8")
        assert main(["init", *(f"{name}.csv" for name in files), *options]) == 0
        shown = capsys.readouterr()
        assert shown.err == "" and all(f"{name}.csv" in shown.out for name in files)
        assert main(["fit", "analysis.toml", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["converged"]
        return tomllib.loads(Path("analysis.toml").read_text(encoding="utf-8"))

    return init


def test_a_long_table(init):
    analysis = init(a=LONG)
    assert analysis["dimensions"] == {"age": "interval", "sex": "category"}
    assert analysis["source"] == [
        {"name": "a", "file": "a.csv", "count": "Deaths", "exposure": "Person-years", "columns": {"age": "Age group"}}
    ]


def test_other_spellings_are_recoded_and_equal_totals_share_a_study(init):
    first, second = init(a=LONG, b="sex,deaths\nM,12\nF,10\n")["source"]
    assert second["recode"] == {"sex": {"M": "Male", "F": "Female"}}
    assert first["study"] == second["study"]


def test_studies_can_be_stated(init):
    analysis = init("--separate-studies", a=LONG, b=LONG)
    assert [source["study"] for source in analysis["source"]] == ["a", "b"]


def test_wide_tables_populations_and_lookups(init):
    analysis = init(
        deaths="county,2001,2002\n01,5,6\n02,7,9\n03,4,4\n",
        people="county,population\n01,500\n02,600\n03,700\n",
        counties="county,state\n01,x\n02,x\n03,y\n",
    )
    assert analysis["dimensions"] == {"county": "category", "year": "interval"}
    assert analysis["source"][0]["across"] == ["year"]
    assert analysis["population"][0]["count"] == "population"
    assert analysis["lookup"] == [{"file": "counties.csv"}]


def test_two_header_rows(init):
    source = init(a=",Male,,Female,\nage,dead,alive,dead,alive\n30-34,1,90,2,80\n35-39,3,70,4,60\n")["source"][0]
    assert source["across"] == ["sex", "status"] and source["outcome"] == ["status"]


def test_wonder_exports_of_different_years(init):
    analysis = init(a=WONDER.replace("YEAR", "2018"), b=WONDER.replace("YEAR", "2019"))
    assert analysis["dimensions"] == {"age": "interval", "sex": "category", "year": "interval"}


def test_hmd_deaths_and_exposures(init):
    analysis = init(d=HMD.replace("KIND", "Deaths"), e=HMD.replace("KIND", "Exposure to risk").replace(".00", "00.00"))
    assert [entry["file"] for entry in analysis["source"] + analysis["population"]] == ["d.csv", "e.csv"]


def test_odd_labels_stay_text(init):
    analysis = init(a='"a ""b"" \\ c",deaths\n"x\n[model]",1\n=1+1,2\n')
    assert analysis["source"][0]["columns"] == {"a_b_c": 'a "b" \\ c'}


def test_nothing_is_overwritten(init, capsys):
    init(a=LONG)
    Path("analysis.toml").write_text("mine")
    assert main(["init", "a.csv"]) == 2
    assert "--force" in capsys.readouterr().err
    assert main(["init", "a.csv", "-o", "a.csv", "--force"]) == 2
    assert Path("analysis.toml").read_text() == "mine" and Path("a.csv").read_text() == LONG


def test_bare_counts_of_another_study_are_left_out_and_named(init):
    analysis = init(a=LONG, b="sex,deaths\nMale,120\nFemale,100\n")
    assert [source["file"] for source in analysis["source"]] == ["a.csv"]
    assert "Left out b.csv" in Path("analysis.toml").read_text()


def test_columns_of_a_like_size_are_levels(init):
    assert init(a="age,North,South,West\n0-4,3,4,5\n5+,6,7,9\n")["source"][0]["across"] == ["group"]
