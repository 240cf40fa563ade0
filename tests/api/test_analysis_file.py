import random
from dataclasses import fields

import pytest

from tablecombine.api.analysis_file import read_settings
from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Source

TEXT = """[dimensions]
city = ["Århus", "Vejle"]
[groups.city]
both = ["Århus", "Vejle"]
[[source]]
file = "data/a.csv"
count = { status = { dead = "D", alive = "A" } }
suppressed = [1, 9]
[[population]]
file = "p.h5"
[standard]
file = "s.csv"
rate = "mx"
[[structural_zero]]
city = "Vejle"
[model]
formula = "city"
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return read_settings(tmp_path / "a.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings(read, tmp_path, encoding):
    settings, text = read(TEXT.replace("\n", "\r\n"), encoding)
    assert text == TEXT
    assert settings["dimensions"] == {"city": ["Århus", "Vejle"]}
    assert settings["sources"][0].data == str(tmp_path / "data" / "a.csv")
    assert settings["standard"].rate == "mx"
    assert settings["structural_zeros"] == [{"city": "Vejle"}]
    assert settings["formula"] == "city"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("suppressed", "supressed", r"\[\[source\]\] 1. Did you mean 'suppressed'"),
        ("[[source]]", "[[sources]]", "Did you mean 'source'"),
        ("[[source]]", "[source]", "double brackets"),
        ("[1, 9]", '"1-9"', r"data/a.csv.*`suppressed` must be"),
        ("[1, 9]", "[10, inf]", r"data/a.csv.*`suppressed` must be"),
        ('file = "s.csv"', "", "needs the table's path"),
        ("[model]\n", "[[lookup]]\n", r"belongs under \[model\]"),
        ('formula = "city"', "formula = 3", "must be text"),
        ('"mx"', "“mx”", "line 13.*straight quotes"),
        ("data/a.csv", r"C:\Users\a.csv", "single quotes"),
        ("[1, 9]", "[" * 5000, "nested|valid"),
    ],
    ids=lambda value: value[:20],
)
def test_faults(read, old, new, message):
    with pytest.raises(InputError, match=rf"a\.toml: .*({message})"):
        read(TEXT.replace(old, new))


def test_a_legacy_encoding_is_named(read):
    with pytest.raises(InputError, match="line 2.*UTF-8"):
        read(TEXT, "cp1252")


def test_fuzzed_files_give_settings_or_our_error(read):
    rng = random.Random(8)
    values = [
        "1",
        "-1.5",
        "nan",
        "true",
        '"x"',
        '""',
        "[]",
        "[1, 9]",
        '["a"]',
        "{}",
        "{a = 1}",
        "{a = {b = []}}",
        "1979-05-27",
    ]
    values += ["9" * 400, "[1, inf]", "[[1]]"]
    keys = [field.name for field in fields(Source)] + ["file", "source", "model", "groups", "standard"]
    outcomes = set()
    for _ in range(1000):
        lines = TEXT.split("\n")
        at = rng.choice([6, rng.randrange(len(lines))])
        if rng.random() < 0.7:
            lines.insert(at, f"{rng.choice(keys)} = {rng.choice(values)}")
        else:
            cut = rng.randint(0, len(lines[at]))
            lines[at] = lines[at][:cut] + rng.choice([*'[]{}"=.\\\0', *values]) + lines[at][cut + rng.randint(0, 9) :]
        try:
            outcomes.add(bool(read("\n".join(lines))[0]["sources"]))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
