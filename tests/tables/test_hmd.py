"""Small files with made-up numbers, in the shape of the Human Mortality Database's."""

import pytest

import tablecombine as tc
from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Population, Standard


def hmd(kind, rows):
    title = f"Utopia, {kind}, \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)"
    return "\n".join(
        [title, "", "  Year   Age    Female    Male   Total", *(f"  {row}".replace(" ", "   ") for row in rows)]
    )


def test_hmd(read, cells):
    text = hmd("Deaths (period 5x1)", ["1990 1-4 1.25 2.50 3.76", "1990 110+ 1.00 . ."])
    assert cells(read(text)) == {"1-4 Female": 1.25, "1-4 Male": 2.5, "110+ Female": 1, "110+ Male": None}
    assert cells(read(text, "age", count="Female")) == {"1-4": 1.25, "110+": 1}
    text = hmd(
        "Population size (abridged)", ["1924 0 1.00 1.00 2.00", "1925- 0 2.00 2.00 4.00", "1925+ 0 3.00 4.00 7.00"]
    )
    assert cells(read(text, "year", Population)) == {"1924": 2, "1925": 7}


def test_hmd_rates_are_no_counts(read, cells):
    text = hmd("Death rates (period 1x1)", ["1990 0 0.010000 0.030000 0.021000"])
    with pytest.raises(InputError, match="death rates, not counts"):
        read(text)
    assert cells(read(text, "age", Standard)) == {"0": 0.021}


DEATHS, EXPOSURE = "Deaths (period 1x1)", "Exposure to risk (period 1x1)"


@pytest.fixture
def fit(tmp_path):
    def fit(source, population, place="Utopia"):
        (tmp_path / "a.txt").write_text(hmd(source, ["1990 0 1.00 2.00 3.00", "1991 0 3.00 2.00 5.00"]))
        people = hmd(population, ["1990 0 40.00 60.00 100.00", "1991 0 40.00 60.00 100.00"])
        (tmp_path / "b.txt").write_text(people.replace("Utopia", place))
        return tc.Analysis([tc.Source(tmp_path / "a.txt")], populations=[tc.Population(tmp_path / "b.txt")]).fit("year")

    return fit


@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_files_of_one_kind_go_together(fit, kind):
    found = fit(DEATHS.replace("period", kind), EXPOSURE.replace("period", kind))
    assert found.predict("year")["estimate"].tolist() == pytest.approx([0.03, 0.05])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ((DEATHS, EXPOSURE.replace("period", "cohort")), "b.txt: its years are years of birth"),
        ((DEATHS.replace("period", "cohort"), EXPOSURE), "a.txt: its years are years of birth"),
        ((EXPOSURE, DEATHS), "swapped"),
        (("Population size (abridged)", DEATHS), "swapped"),
        ((DEATHS, DEATHS), "holds deaths, but is given as the population"),
        ((DEATHS, EXPOSURE, "Erewhon"), "is of Erewhon"),
    ],
)
def test_files_that_make_no_rate_are_refused(fit, files, message):
    with pytest.raises(InputError, match=message):
        fit(*files)
