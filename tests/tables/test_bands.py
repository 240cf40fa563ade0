import math
import random

import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core import numbers
from tablecombine.tables.core.bands import band_label, band_limits, canonical_bands, recover_dates

SPELLINGS = {
    "30-34": ["30–34", "30 to 34", "[30,35)", "[30, 34]", "(29,34]", "Y30-34", "30-34 years", "Aged 30 - 34", "30-<35"],
    "0": ["<1", "< 1 year", "Under 1", "Y_LT1", "0", "less than 1"],
    "0-4": ["under 5", "<=4", "00-04", "4 and under"],
    "85+": ["85+", "85 and over", ">= 85", "≥85", "Y_GE85", "85 years or older", "[85,Inf)", "85+ years", ">84"],
    "7": ["7", "7.0", "Y7", "7 years", "07"],
    "1968-1971": ["1968-71", "1968–1971"],
    "1998-2002": ["1998-02"],
    "[0.5,1)": ["[0.5,1)"],
    "[18.5,25)": ["18.5-24.9"],
}


@pytest.mark.parametrize("canonical", SPELLINGS)
def test_spellings(canonical):
    assert {canonical_bands([label])[0] for label in SPELLINGS[canonical]} == {canonical}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("40 to 55;55 to 60;60 to 65", "40-54;55-59;60-64"),
        ("55-60;<1;1-55;60+", "55-59;0;1-54;60+"),
        ("65-70;70-75;over 75", "65-69;70-74;75+"),
        ("70-74;>75", "70-74;75+"),
        ("71-75;>75", "71-75;76+"),
        ("40-55", "40-55"),
        ("0-5;5-9;10-14", "0-5;5-9;10-14"),
        ("0-0.5;0.5-1;1-2", "[0,0.5);[0.5,1);1"),
    ],
)
def test_the_table_settles_upper_ends(written, meant):
    assert canonical_bands(written.split(";")) == meant.split(";")


@pytest.mark.parametrize(
    "label", ["", "old", "34-30", "month 3", "A1", "1 year 6 months", "0.5", "<0", "1e400", "[3,3)"]
)
def test_other_text_is_no_band(label):
    with pytest.raises(InputError, match="not a band"):
        band_limits(label)


@pytest.mark.parametrize(
    "dates",
    [
        ["1-Apr", "5-Sep", "Oct-14"],
        ["4-Jan", "9-May", "14-Oct"],
        ["2024-01-04", "2024-05-09", "2014-10-01"],
        ["01.04.2024", "05.09.2024", "Okt 14"],
    ],
)
def test_dates_are_recovered_where_they_fill_the_gap(dates):
    assert recover_dates(["0", *dates, "15-19"]) == dict(zip(dates, ["1-4", "5-9", "10-14"], strict=True))
    assert recover_dates([dates[0], "40-44"]) == {}


def test_fuzzed_bands_give_a_band_that_reads_back_or_our_error():
    rng = random.Random(1)
    pieces = [*"0159-–+<>=[](),. Y_²٣", "to", "under ", " and over", "years", "GE", "Apr", "inf", "85", "9" * 15, "0.1"]
    read = 0
    for _ in range(6000):
        labels = ["".join(rng.choices(pieces, k=rng.randint(1, 5))) for _ in range(rng.randint(1, 2))]
        recover_dates([*labels, "15-19"])
        try:
            bands = canonical_bands(labels)
        except InputError:
            continue
        read += 1
        for band in bands:
            low, high = band_limits(band)
            assert low < high and math.isfinite(low)
            assert band_label(low, high) == band
    assert read > 100


def test_fuzzed_numbers_give_a_value_or_our_error(read):
    import pandas as pd

    rng = random.Random(2)
    pieces = [*"0123456789" * 2, *".,' -+eE<*_²٣", "000", "inf", "nan", "\u00a0"]
    accepted = 0
    for _ in range(700):
        texts = ["".join(rng.choices(pieces, k=rng.randint(1, 6))) for _ in range(2)]
        try:
            table = read(pd.DataFrame({"sex": ["m", "f"], "n": texts}), count="n")
        except InputError:
            continue
        accepted += 1
        for text, value in zip(texts, table.count, strict=True):
            assert math.isnan(value) or 0 <= value < math.inf
            assert not (text.isascii() and text.isdigit()) or value == int(text)
    assert accepted > 30


def test_formatted_numbers_read_back():
    rng = random.Random(3)
    for _ in range(500):
        value = round(rng.random() * 10 ** rng.randint(0, 9), 2)
        for thousands, decimal in [(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]:
            text = f"{value:,.2f}".translate({ord(","): thousands, ord("."): decimal})
            assert numbers.read_number(text, decimal) == value
            assert list(numbers.evidence([text])[0]) == [decimal]


@pytest.mark.parametrize(
    "written",
    [
        "unter 1 Jahr;1 bis unter 5 Jahre;5 Jahre und mehr",
        "Unter 1-Jährige;1- bis 4-Jährige;5 Jahre u. älter",
        "Moins d'un an;De 1 à 4 ans;5 ans ou plus",
        "Menores de un año;Entre 1 y 4 años;De 5 y más años",
        "Menos de 1 ano;1 - 4 anos;5 e mais anos",
        "meno di 1 anno;da 1 a 4 anni;5 anni e più",
        "Jonger dan 1 jaar;1 tot 5 jaar;5 jaar of ouder",
        "0 jaar;van 1 tot 4 jaar;5 jaar en meer",
        "yngre än 1 år;1–4 år;5+ år",
        "-0 år;1 til 4 år;5 år og derover",
        "0 år;1-4 år;5 år eller eldre",
        "A00..00;A01-A04;A05+",
        "0-11 months;12-59 months;60 months and over",
        "0-51 weeks;1-4;más de 4 años",
    ],
)
def test_bands_in_other_languages_and_units(written):
    assert canonical_bands(written.split(";")) == ["0", "1-4", "5+"]


@pytest.mark.parametrize(
    ("written", "days"),
    [
        ("< 1 day;1-6 days;7-27 days;28-364 days;1-4 years", [0, 1, 7, 28, 365, 1825]),
        ("0-27 Tage;1-11 Monate;1-Jährige", [0, 28, 365, 730]),
        ("Under 4 weeks;28 days to 1 year", [0, 28, 365]),
        ("<6 mois;6 mois à 1 an;2-4 ans", [0, 182.5, 730, 1825]),
        ("0-7 days;7-28 days;28 days to under 1 year", [0, 7, 28, 365]),
        ("<1 hour;1-23 hours;1 day", [0, 1 / 24, 1, 2]),
        ("15 tot 65 jaar", [15 * 365, 65 * 365]),
    ],
)
def test_bands_in_several_units_meet(written, days):
    lows, highs = zip(*map(band_limits, canonical_bands(written.split(";"))), strict=True)
    assert lows[1:] == highs[:-1]
    assert [365 * edge for edge in (*lows, highs[-1])] == pytest.approx(days, abs=1e-3)


def test_causes_and_stays_are_bands_only_when_declared():
    import pandas as pd

    import tablecombine as tc

    frame = pd.DataFrame({"cause": ["A00-A09", "A15-A19"] * 2, "stay": ["0-6 days"] * 2 + ["7-27 days"] * 2, "n": 5})
    table = tc.Analysis([tc.Source(frame, "n")]).fit("cause + stay").predict(by=["cause", "stay"])
    assert set(table["cause"]) == set(frame["cause"]) and set(table["stay"]) == set(frame["stay"])


@pytest.mark.parametrize(
    ("total", "unknown"),
    [
        ("Insgesamt", "Alter unbekannt"),
        ("Tous âges", "Âge inconnu"),
        ("Todas las edades", "No consta"),
        ("Todas as idades", "Idade ignorada"),
        ("Totale", "Non indicato"),
        ("Totaal leeftijd", "Leeftijd onbekend"),
        ("Alder i alt", "Uoplyst alder"),
        ("totalt ålder", "uppgift saknas"),
    ],
)
def test_totals_and_unknowns_in_other_languages(read, cells, total, unknown):
    assert cells(read(f"age;n\n0;5\n1;7\n{unknown};2\n{total};14", count="n")) == {"0": 5, "1": 7}
