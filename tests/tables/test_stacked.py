import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, split_stacked, tidy
from tablecombine.tables.shape.stacked import guess_stacked

TEXT = """group,level,town,n
Citywide,Citywide,a,30
Age group,0-39,a,10
Age group,40+,a,20
Age group,Total,a,30
Sex,F,a,14
sex,M,a,16
Race/ethnicity,White,a,9
Race/ethnicity,Black,a,8
"""
SCHEMA = {"age": Field(interval=True), "sex": Field(), "race": Field()}


@pytest.fixture
def split(tmp_path):
    def split(text=TEXT, stacked=("group", "level"), **keys):
        (tmp_path / "t.csv").write_text(text)
        return split_stacked(open_table(Source(tmp_path / "t.csv", "n", stacked=stacked, **keys), ""))

    return split


def test_each_margin_gets_its_rows_and_keys(split, cells):
    margins = split(columns={"race": "Race/ethnicity"}, recode={"sex": {"F": "female"}}, undercount=["race"])
    assert {name: cells(tidy(raw, SCHEMA)) for name, raw in margins.items()} == {
        "Citywide": {"": 30},
        "Age group": {"0-39": 10, "40+": 20},
        "Sex": {"female": 14, "M": 16},
        "Race/ethnicity": {"White": 9, "Black": 8},
    }
    assert [raw.spec.undercount for raw in margins.values()] == [False, False, False, True]


def test_a_margin_named_once_above_its_rows(split):
    assert [len(raw.lines) for raw in split("group,level,n\nAge,0,1\n,1,2\nSex,F,1\n,M,2").values()] == [2, 2]


def test_where_chooses_margins_and_never_relabels_a_sum_over_everyone(split, cells):
    assert list(split(where={"group": ["Sex", "Age group"]})) == ["Age group", "Sex"]
    assert [cells(tidy(raw, SCHEMA)) for raw in split(where={"sex": "F"}).values()] == [{"F": 14}]


def test_faults_and_guessing(split):
    with pytest.raises(InputError, match="Did you mean 'Race/ethnicity'"):
        split(undercount=["Race/etnicity"])
    with pytest.raises(InputError, match="limit"):
        split("group,level,n\n" + "".join(f"g{i},a,1\n" for i in range(101)))
    assert guess_stacked(split(stacked=())[""]) == ["group", "level"]
    assert guess_stacked(split("sex,town,n\nm,a,1\nf,b,2", stacked=())[""]) is None
