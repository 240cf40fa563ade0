import json
import tomllib
from pathlib import Path

import pytest

import tablecombine as tc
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


def by_age(header, *columns):
    return "\n".join(
        [header, *(",".join(map(str, [10 * i, *row])) for i, row in enumerate(zip(*columns, strict=True)))]
    )


def counts(by):
    """Those of the analysis that `init` wrote, in the order of their labels."""
    found = tc.read_analysis("analysis.toml").fit(by).predict(by, measure="count")
    return found.sort_values(by, key=lambda labels: labels.astype(str))["estimate"].tolist()


@pytest.mark.parametrize(
    "header",
    [
        "Altersgruppe;Geschlecht;Jahr;Gestorbene",
        "Âge;Sexe;Année;Décès",
        "Edad de los fallecidos;Sexo;Periodo;Defunciones",
        "Idade;Sexo;Ano;Óbitos",
        "Età;Sesso;Anno;Decessi",
        "Leeftijd;Geslacht;Jaar;Overledenen",
        "Alder;Køn;År;Døde",
        "Age at death;Who;Year of death;Deaths",
    ],
)
def test_the_usual_names(init, header):
    rows = [f"{age};{sex};{year};7" for age in ("0-4", "5+") for sex in "MF" for year in (2001, 2002)]
    dimensions = init(a="\n".join([header, *rows]))["dimensions"]
    assert dimensions == {"age": "interval", "sex": "category", "year": "interval"}


@pytest.mark.parametrize(("total", "unchecked"), [(2003, True), (2000, False)])
def test_totals_that_just_miss(init, total, unchecked):
    source = init(a=f"sex,deaths\nMale,1201\nFemale,799\nTotal,{total}\n")["source"][0]
    assert ("check_totals" in source) == unchecked
    assert ("check_totals = false  # CHECK" in Path("analysis.toml").read_text()) == unchecked


def test_totals_that_miss_by_more_are_left_to_the_user(init, capsys):
    Path("a.csv").write_text("sex,deaths\nMale,1201\nFemale,799\nTotal,2100\n")
    assert main(["init", "a.csv"]) == 0
    assert "needs a change" in capsys.readouterr().err and "check_totals" not in Path("analysis.toml").read_text()


@pytest.mark.parametrize(
    ("text", "rounded"),
    [
        (by_age("age,deaths", range(15, 70, 5)), 5),
        (by_age("age,deaths", [*range(15, 70, 5), 71]), None),
        ("region,deaths\na,15\nb,25\nc,40\n", None),
        ("region,deaths\na,15\nb,25\nc,45\nTotal,80\n", 5),
    ],
)
def test_rounded_counts(init, text, rounded):
    assert init(a=text)["source"][0].get("rounded") == rounded


def test_a_column_for_each_sex(init):
    source = init(a="age,deaths_male,deaths_female,pop_male,pop_female\n0-4,3,2,90,80\n5+,9,8,70,75\n")["source"][0]
    assert source["count"] == {"sex": {"male": "deaths_male", "female": "deaths_female"}}
    assert source["exposure"] == {"sex": {"male": "pop_male", "female": "pop_female"}}
    assert counts("sex") == pytest.approx([10, 12])


def test_a_stacked_file(init):
    rows = [
        "Age,0-64,31,22",
        "Age,65+,70,81",
        "Sex,Female,41,50",
        "Sex,Male,60,53",
        "Race,Black,31,33",
        "Race,White,52,47",
    ]
    analysis = init(deaths_by_town="\n".join(["group,subgroup,N_DEATH_COUNT,S_DEATH_COUNT", *rows]))
    assert set(analysis["dimensions"]) == {"town", "age", "sex", "race"}
    assert (analysis["source"][0]["stacked"], analysis["source"][0]["undercount"]) == (["group", "subgroup"], ["Race"])
    assert counts("town") == pytest.approx([101, 103], rel=0.01)


@pytest.mark.parametrize(
    "files",
    [
        {"a": "age,kind,deaths,population\n0-4,x,3,900\n0-4,y,2,900\n5+,x,9,700\n5+,y,8,700\n"},
        {"a": "age,Todesursache,deaths\n0-4,x,3\n0-4,y,2\n5+,x,9\n5+,y,8\n", "b": "age,population\n0-4,900\n5+,700\n"},
    ],
)
def test_causes_divide_the_events(init, files):
    assert list(init(**files)["dimensions"].values())[1] == {"type": "category", "divides": "events"}
    rates = tc.read_analysis("analysis.toml").fit("age").predict("age")["estimate"]
    assert rates.tolist() == pytest.approx([5 / 900, 17 / 700])


@pytest.mark.parametrize(
    ("header", "rates"),
    [("Population on 1 January", [22 / 1100, 46 / 1150]), ("Bevölkerung am 31.12.", [22 / 950, 46 / 1100])],
)
def test_a_dated_population_and_the_years_that_it_covers(init, header, rates):
    people = f"year,{header}\n2010,500\n2011,600\n2018,900\n2019,1000\n2020,1200\n2021,1100\n"
    init(a="year,deaths\n2005,9\n2019,22\n2020,46\n", b=people)
    found = tc.read_analysis("analysis.toml").fit("year").predict("year")
    assert found["estimate"].tolist() == pytest.approx(rates)


def test_a_table_by_state_beside_one_by_county(init):
    rows = [f"{state},{state}{i},{age},{5 + i}" for state in "AB" for i in (1, 2) for age in ("0-4", "5+")]
    analysis = init(
        a="\n".join(["state,county,age,deaths", *rows]), b="state,sex,deaths\nA,M,9\nA,F,17\nB,M,14\nB,F,12"
    )
    assert analysis["groups"] == {"county": {"A": ["A1", "A2"], "B": ["B1", "B2"]}}
    assert counts("county") == pytest.approx([12, 14, 12, 14])


def export(column, rows, *limits):
    lines = [f"Notes\t{column}\t{column} Code\tDeaths\tPopulation", *("\t" + row.replace("|", "\t") for row in rows)]
    return "\n".join([*lines, '"---"', '"Dataset: Underlying Cause of Death"', *(f'"{x}"' for x in limits)])


def test_three_wonder_exports_of_one_database(init):
    analysis = init(
        a=export(
            "County", ["Ada County, ID|16001|30|900", "Gem County, ID|16045|20|500", "Kent County, DE|10001|60|700"]
        ),
        b=export("State", ["Delaware|10|60|700", "Idaho|16|50|1400"]),
        c=export("Ten-Year Age Groups", ["75-84 years|75-84|25|800", "85+ years|85+|35|200"], "Gender: Female"),
    )
    assert analysis["dimensions"] == {"county": "category", "age": "interval", "sex": ["Female", "Male"]}
    assert analysis["groups"]["county"]["Idaho"] == ["Ada County, ID", "Gem County, ID"]
    assert len({source["study"] for source in analysis["source"]}) == 1
    assert counts("sex") == pytest.approx([60, 50], rel=0.05)


def test_hmd_files_of_two_countries(init):
    files = {}
    for place, zeros in (("Utopia", "00"), ("Erewhon", "0")):
        files[f"{place}_d"] = HMD.replace("KIND", "Deaths").replace("Utopia", place)
        files[f"{place}_e"] = HMD.replace("KIND", "Exposure").replace("Utopia", place).replace(".00", f"{zeros}.00")
    init(**files)
    rates = tc.read_analysis("analysis.toml").fit("country").predict("country")
    assert dict(zip(rates["country"], rates["estimate"], strict=True)) == pytest.approx(
        {"Utopia": 0.01, "Erewhon": 0.1}
    )


def test_covariates_and_neighbours(init):
    analysis = init(
        deaths="county,deaths\na,5\nb,7\nc,4\n", scores="county,score\na,-1.5\nb,0.2\nc,1\n", pairs="x,y\na,b\nb,c\n"
    )
    assert analysis["lookup"] == [{"file": "scores.csv"}]
    assert analysis["neighbours"] == [{"file": "pairs.csv", "dimension": "county"}]


def test_parts_of_one_table_are_one_study(init):
    first, second = init(a="year,sex,deaths\n2001,M,4\n2001,F,5\n", b="year,sex,deaths\n2002,M,40\n2002,F,7\n")[
        "source"
    ]
    assert first["study"] == second["study"]


def test_eurostat_deaths_and_population(init):
    def tsv(years, rows):
        return "\n".join(["freq,unit,geo\\TIME_PERIOD\t" + years, *(f"A,NR,{row}" for row in rows)]).replace("|", "\t")

    init(
        demo_magec=tsv("2019|2020", ["AT|22|30", "BE|46|50", "DK|5|6"]),
        demo_pjan=tsv("2019|2020", ["AT1|400|500", "AT2|600|700", "BE|1100|1200", "CH|9|9"]),
    )
    fit = tc.read_analysis("analysis.toml").fit("geo")
    assert fit.predict("geo", {"geo": "BE"})["estimate"].tolist() == pytest.approx([46 / 1150])
    assert set(fit.predict("geo")["geo"]) == {"AT1", "AT2", "BE"}


def test_deaths_are_added_up_to_the_open_band_of_the_population(init):
    init(a="age,deaths\n0-84,50\n85-89,30\n90+,20\n", b="age,population\n0-84,9000\n85+,400\n")
    rates = tc.read_analysis("analysis.toml").fit("age").predict("age")["estimate"]
    assert rates.tolist() == pytest.approx([50 / 9000, 50 / 400])


@pytest.mark.parametrize(("last", "zeros"), [('12 12 ".."', True), ('15 12 ".."', False), ('".." ".." ".."', False)])
def test_an_offices_mark_for_which_the_totals_leave_nothing(init, last, zeros):
    head = 'CHARSET="ANSI";\nCONTENTS="Deaths";\nSTUB="year";\nHEADING="sex";\nVALUES("year")="2001","2002";\n'
    source = init(a=f'{head}VALUES("sex")="Total","Men","Women";\nDATA=\n31 20 11\n{last};\n')["source"][0]
    assert source.get("marks") == ({"..": 0} if zeros else None)


def test_a_scale_that_tables_band_differently_is_described_by_its_ends(init):
    init(fine="age,deaths\n0-4,3\n5-9,4\n10-14,5\n15+,6\n", coarse="age,deaths\n10+,11\n0-9,7\n")
    assert 'age = "interval"  # from 0-4 to 15+\n' in Path("analysis.toml").read_text(encoding="utf-8")
