import pandas as pd
import pytest

import tablecombine as tc

AGES = ["0-39", "40-64", "65+"]


def source(regions, **keys):
    table = pd.DataFrame({"region": regions, "age": AGES * (len(regions) // 3), "n": range(20, 20 + len(regions))})
    return tc.Source(table, "n", **keys)


def warned(*sources, **dimensions):
    fit = tc.Analysis(list(sources), dimensions).fit("region + age")
    return [warning.message for warning in fit.warnings if warning.code == "similar-labels"]


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("North", "North."),
        ("North", "Nroth"),
        ("North", "Norh"),
        ("North", "N\u043erth"),
        ("North East", "North-East"),
        ("St Helens", "Saint Helens"),
        ("Tyne and Wear", "Tyne & Wear"),
        ("Malmö", "MalmÃ¶"),
        ("01001", "1001"),
    ],
)
def test_one_odd_row(usual, odd):
    (message,) = warned(source([odd, usual, usual, *["South"] * 3]))
    assert f"{odd!r} looks like {usual!r}" in message


@pytest.mark.parametrize("pair", [("Iceland", "Ireland"), ("A+", "A-"), ("Region 1", "Region 2"), ("1.1", "11")])
def test_real_levels_that_look_alike(pair):
    assert not warned(source([pair[0]] * 3 + [pair[1]] * 3))


def test_a_slip_between_tables():
    one, other = (["East"] * 3 + [label] * 3 + ["West"] * 3 for label in ("North", "Nort"))
    assert warned(source(one, study="a"), source(other, study="b"))


def test_recoding_or_declaring_settles_it():
    regions = ["North.", "North", "North", *["South"] * 3]
    assert not warned(source(regions, recode={"region": {"North.": "North"}}))
    assert not warned(source(regions), region=["North", "North.", "South"])
