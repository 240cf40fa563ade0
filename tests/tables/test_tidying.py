import numpy as np
import pandas as pd
import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Lookup, Population, Source, Standard
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, tidy_lookup
from tablecombine.tables.tidy.spellings import reconcile

SMOKING = {"smoking": Field(levels=("never", "former", "heavy"), groups={"non": ("never", "former")})}


def csv(text):
    return text.replace(" / ", "\n")


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("sex,cause,n / m,a,1 / m,b,2 / f,a,3 / f,b,", {}, {"m": 3, "f": None}),
        ("sex,cause,n / m,a,10 / m,b,* / m,c,*", {"suppressed": [1, 9]}, {"m": [12, 28]}),
        ("sex,cause,n / m,a,10 / m,b,* / m,c,* / m,All causes,15", {"suppressed": [1, 9]}, {"m": 15}),
        ("age,sex,n / 0,m, / 0,f,", {}, {"0 m": None, "0 f": None}),
        ("sex,n / m,<5 / f,0 / x,NA", {}, {"m": [0, 4], "f": 0, "x": None}),
        ("sex,cause,n / m,a,1 / m,All causes,9", {"where": {"cause": "all causes"}}, {"m": 9}),
        ("sex,cause,n / m,a,1 / m,All causes,9", {"check_totals": False}, {"m": 1}),
        (
            "age,sex,n / 0,m,1 / 0,f,2 / 0,Both sexes,3 / 1,m,4 / 1,f,5 / Total,,12",
            {"where": {"sex": "m"}},
            {"0 m": 1, "1 m": 4},
        ),
        ("age,sex,n / 0,m,1 / 0,f,2 / 1,m,4 / 1,f,5 / Total,,12", {}, {"0 m": 1, "0 f": 2, "1 m": 4, "1 f": 5}),
        ("age,n / 0-4,1 / 5-9,2 / 0-9,3 / 10+,4", {}, {"0-4": 1, "5-9": 2, "10+": 4}),
        ("age,n / 0-4, / 5-9,2 / 0-9,3", {}, {"0-9": 3}),
        ("age,sex,n / 0-9,m,1 / 0-4,f,2 / 5-9,f,3", {}, {"0-9 m": 1, "0-4 f": 2, "5-9 f": 3}),
        ("band,n / 0-4,1 / 5-9,2 / 0-9,3", {}, {"": 3}),
        ("sex,n / a,1 / b,2 / Total north,3 / c,4 / Total south,4 / Total,7", {}, {"a": 1, "b": 2, "c": 4}),
        ("sex,n / a,1 / b,2 / Subtotal,3 / c,4 / d,1 / Subtotal,5", {}, {"a": 1, "b": 2, "c": 4, "d": 1}),
        ("sex,n / a,1 / All other causes,2", {}, {"a": 1, "All other causes": 2}),
        ("sex,n / a,1 / Total hip,2", {"totals": {"sex": []}}, {"a": 1, "Total hip": 2}),
        ("sex,n / DK,3 / a,1 / b,2", {"totals": {"sex": ["DK"]}}, {"a": 1, "b": 2}),
        ("age,n / 0,10 / 1,30 / Not Stated,4 / Total,44", {}, {"0": 10, "1": 30}),
        ("age,n / 0,10 / 1,30 / UNK,4", {"unknown": "redistribute"}, {"0": 11, "1": 33}),
        ("sex,n / m,1 / Unknown,4", {"unknown": "keep"}, {"m": 1, "Unknown": 4}),
        ("sex,n / M,1 / males,2 / F,4", {"recode": {"sex": {"M": "m", "males": "m"}}}, {"m": 3, "F": 4}),
        ("age,n / 0,1 / 1,2 / 5,3 / 10,4", {}, {"0": 1, "1-4": 2, "5-9": 3, "10+": 4}),
        ("age,n / 40,1 / 45,2 / 50,3", {}, {"40": 1, "45": 2, "50": 3}),
        ("age,n / 40,1 / 45,2", {"lower_bounds": {"age": 50}}, {"40-44": 1, "45-49": 2}),
        ("age,n / 0-4,1 / 5-9,2 / 10+,3", {"where": {"age": "5+"}}, {"5-9": 2, "10+": 3}),
        ("sex,year,n / m,2001,1 / m,2002,2 / m,2003,4", {"where": {"year": [2001, 2003]}}, {"m": 5}),
        ("Age group,n / 0,1", {"columns": {"age": "Age group"}}, {"0": 1}),
        ("sex,n,E / m,0,0 / f,1.5,2", {"exposure": "E"}, {"m": (0, 0), "f": (1.5, 2)}),
        ("sex,n,E / m,1, / f,1,2", {"exposure": "E", "missing_exposure": "omit"}, {"f": (1, 2)}),
        (
            "sex,c,n,E / m,a,1,9 / m,b,2,9 / f,a,1,8 / f,b,1,8",
            {"exposure": "E", "shared_exposure": ["c"]},
            {"m": (3, 9), "f": (2, 8)},
        ),
        ("sex,c,n,E / m,a,1,9 / m,b,2,9 / m,Total,3,9", {"exposure": "E"}, {"m": (3, 9)}),
        ("sex,c,n,E / m,a,1,9 / m,b,2,8", {"exposure": "E"}, {"m": (3, 17)}),
        ("age,M,F,Total / 0,1,2,3", {"count": {"sex": {"m": "M", "f": "F"}}}, {"0 m": 1, "0 f": 2}),
        ("age,A,B,E / 0,1,2,50", {"count": {"cause": {"a": "A", "b": "B"}}, "exposure": "E"}, {"0": (3, 50)}),
        ("age,M,F / 0,1,2", {"count": {"sex": {"m": "M", "f": "F"}}, "where": {"sex": "f"}}, {"0 f": 2}),
    ],
)
def test_tidy(read, cells, text, keys, expected):
    assert cells(read(csv(text), **{"count": "n", **keys})) == expected


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("sex,n / m,1 / f,-8", {}, "row 3, column 'n': -8 is negative"),
        ("sex,n / m,1e999", {}, "not a finite number"),
        ("sex,n / m,Suppressed", {}, r"suppressed = \[1, 9\]"),
        ("sex,n / m, / f,", {"kind": Population}, "every value is missing"),
        ("sex,n,E / m,1,0", {"exposure": "E"}, "row 2, column 'E'.*exposure is zero"),
        ("sex,n,E / m,*,", {"exposure": "E", "suppressed": [1, 9]}, "exposure is missing"),
        ("sex,n,N / m,3,2", {"trials": "N"}, "3 events in only 2 trials"),
        ("sex,n,rate / m,1,0.1 / m,2,0.2", {}, "row 3: it repeats the labels of row 2"),
        ("age,sex,n / 0,m,1 / 1,,2 / 2,f,3", {}, "row 3, column 'sex': the label is empty"),
        ("age,n / 0-9,1 / 5-14,2", {}, "'5-14' overlaps '0-9' in row 2"),
        ("age,n / 0-4,1 / 5-9,2 / 0-9,4", {}, "would be 3, not 4"),
        ("age,c,n / 0-4,a,1 / 5-9,a,2 / 0-9,b,4", {"dimensions": "age"}, "overlaps"),
        ("age,c,n / 0,a,1 / 0,b,1 / 1-4,a,1 / 5-9,a,2 / 1-9,b,4", {}, "different bands"),
        ("age,n / young,1", {}, "'young' is not a band"),
        ("age,n / 45295,1 / 15-19,2", {}, "turned into a date"),
        ("sex,n / m,1 / f,2 / Total,4", {}, "row 4.*is 4, but its 2 parts add up to 3.*check_totals"),
        ("sex,n,E / m,1,10 / f,2,20 / Total,3,50", {"exposure": "E"}, "is 50, but its parts add up to 30"),
        ("sex,n / m,1 / f,* / Total,40", {"suppressed": [1, 9]}, "2 to 10"),
        ("sex,n / a,1 / b,2 / Total north,9", {}, "subtotal"),
        ("age,M,F,Total / 0,1,2,4", {"count": {"sex": {"m": "M", "f": "F"}}}, "add up to 3"),
        (
            "age,sex,n / 0,a,11 / 0,b,5 / 0,DK,16 / 1,a,3 / 1,b,9 / 1,DK,12 / 2,a,7 / 2,b,8 / 2,DK,15",
            {},
            r'totals = { sex = \["DK"\] }',
        ),
        ("sex,c,n,E / m,a,1,9 / m,b,2,9 / f,a,1,8 / f,b,1,8", {"exposure": "E"}, "shared_exposure"),
        ("sex,n / m,1", {"where": {"sx": "m"}}, "Did you mean 'sex'"),
        ("sex,n / male,1", {"where": {"sex": "mal"}}, "Did you mean 'male'"),
        ("age,n / 0-4,1 / 5-9,2", {"where": {"age": "0-6"}}, "cuts through"),
        ("smoking,n / light,1", {"dimensions": SMOKING}, "row 2.*'light' is not a declared level"),
        ("smoking,n / non,1 / never,1", {"dimensions": SMOKING}, "overlaps"),
        ("smoking,n / non,1", {"dimensions": SMOKING, "where": {"smoking": "never"}}, "only part of 'non'"),
    ],
)
def test_refusals(read, text, keys, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(csv(text), **{"count": "n", **keys})


def test_where_understands_groups_and_absent_dimensions(read, cells):
    schema = SMOKING | {"age": Field(interval=True)}
    table = read(
        csv("smoking,n / Never,1 / former,2 / heavy,3"), schema, count="n", where={"smoking": "non", "age": "30 to 34"}
    )
    assert cells(table) == {"never": 1, "former": 2}
    assert table.where == {"age": ("30-34",)}


def test_unknown_levels_report_their_share(read):
    assert "5 of 50 counted (10%)" in read(csv("age,n / 0,45 / Not Stated,5"), count="n").notes[0]


def test_pools_hold_the_true_sums_of_their_hidden_counts(read):
    rng = np.random.default_rng(6)
    pooled = 0
    for _ in range(20):
        truth = pd.DataFrame(rng.poisson(11, (5, 4)), [*"0123", "Not Stated"], [*"abcd"])
        shown = truth.assign(Total=truth.sum(axis=1))
        shown.loc["Total"] = shown.sum()
        text = shown.astype(str).mask((shown > 0) & (shown < 10), "Suppressed").rename_axis("age").to_csv()
        table = read(text, across="sex", suppressed=[1, 9])
        age, sex = (np.array(own.levels)[own.codes] for own in table.labels.values())
        true = np.array([truth.loc[a, s] for a, s in zip(age, sex, strict=True)])
        assert len(true) == 16
        assert np.array_equal(np.isnan(table.count), true < 10)
        assert np.array_equal(table.pool >= 0, true < 10)
        assert np.array_equal(np.bincount(table.pool + 1, true)[1:], table.pool_counts)
        assert (table.bounds[table.pool >= 0] == [1, 9]).all()
        pooled += len(table.pool_counts)
    assert pooled > 20


def test_sums_agree_with_pandas(read, cells):
    rng = np.random.default_rng(7)
    for _ in range(10):
        index = pd.MultiIndex.from_product(
            [range(4), [*"mf"], [*"abc"], [2001, 2002]], names=["age", "sex", "c", "year"]
        )
        frame = pd.DataFrame({"n": rng.poisson(9, 48), "E": rng.integers(10, 999, 48)}, index).sample(
            40, random_state=rng
        )
        expected = {f"{a} {s}": (n, e) for (a, s), n, e in frame.groupby(["age", "sex"]).sum().itertuples()}
        table = read(frame, count="n", exposure="E")
        assert cells(table) == expected
        assert any("Summed over column 'c'" in note for note in table.notes)


def test_populations_are_summed_and_rates_are_not(read, cells):
    text = csv("age,sex,x / 0,m,0.25 / 0,f,0.5")
    assert cells(read(text, "age", Population, count="x")) == {"0": 0.75}
    with pytest.raises(InputError, match="rates cannot be added"):
        read(text, "age", Standard, rate="x")
    assert cells(read(text + "\n0,Total,0.3", "age", Standard, rate="x")) == {"0": 0.3}


def test_lookups():
    frame = pd.DataFrame(
        {"county": ["01001", "02001"], "state": ["AL", "AK"], "fips": ["01", "02"], "zone": [1, 2], "income": [-1.5, 2]}
    )
    lookup = tidy_lookup(open_table(Lookup(frame, groupings=["zone"]), "counties"), {"county": Field()})
    assert lookup.labels["county"].levels == ("01001", "02001")
    assert {name: own.levels for name, own in lookup.groupings.items()} == {
        "state": ("AL", "AK"),
        "fips": ("01", "02"),
        "zone": ("1", "2"),
    }
    assert lookup.covariates["income"].tolist() == [-1.5, 2]
    with pytest.raises(InputError, match="repeats the labels"):
        tidy_lookup(open_table(Lookup(pd.concat([frame, frame])), "counties"), {"county": Field()})


def test_raw_tables_describe_their_columns():
    frame = pd.DataFrame({"Age": ["0-4", "Total"], "year": [2001, 2002], "city": ["a", "b"], "M": 1, "F": 2})
    raw = open_table(Source(frame, {"sex": {"m": "M", "f": "F"}}), "frame")
    assert raw.names() == ["sex", "Age", "year", "city"]
    assert [raw.looks_like_bands(name) for name in ("age", "year", "city", "sex")] == [True, None, False, False]
    assert raw.provides("sex") and not raw.provides("M")


@pytest.mark.parametrize(
    "keys", [{"count": 3}, {"suppressed": [9, 1]}, {"where": {"a": []}}, {"exposure": "a", "trials": "b"}]
)
def test_python_callers_get_type_checks(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        Source("a.csv", **keys)


def test_reconcile(read):
    def levels(*sets, field=None):
        tables = [read(pd.DataFrame({"k": own, "n": 1}), "k", count="n") for own in sets]
        return [table.labels["k"].levels for table in reconcile(tables, {"k": field or Field()})]

    assert levels(["Vejlé", "Århus"], ["VEJLE", "x"])[1] == ("Vejlé", "x")
    with pytest.raises(InputError, match='recode = { k = { "M" = "Male", "F" = "Female" } }'):
        levels(["Male", "Female"], ["M", "F"])
    with pytest.raises(InputError, match='"1001" = "01001"'):
        levels(["01001", "12001"], ["1001", "12001"])
    with pytest.raises(InputError, match="list all the levels"):
        levels(["Male", "Female"], ["1", "2"])
    assert levels(["a"], ["b"], field=Field(levels=("a", "b"))) == [("a",), ("b",)]
    assert levels(["a"], ["b"], ["a", "b"])[1] == ("b",)
