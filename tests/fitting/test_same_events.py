"""The warning that sources in different studies look like the same events."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc

LEVELS = {"g": list("abcd"), "s": list("mf"), "k": list("uvwxyz")}
CELLS = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS)).assign(n=100)


def source(name, counts, by, kind="counts", study=None, edit=None, **options):
    table = CELLS.assign(y=counts).groupby(list(by), as_index=False)[["y", "n"]].sum()
    table, options = edit(table) if edit else table, options | {"name": name, "study": study or name}
    if kind == "totals":
        table = table.eval("alive = n - y").drop(columns="n")
        return tc.Source(table, {"status": {"alive": "alive", "dead": "y"}}, outcome="status", **options)
    return tc.Source(table, "y", trials="n", **options) if kind == "trials" else tc.Source(table, "y", **options)


def warned(*sources, dimensions=LEVELS):
    fit = tc.Analysis(sources, dimensions).fit("status" if sources[0].outcome else "1")
    return [warning.message for warning in fit.warnings if warning.code == "same-events"]


def draws(risk, number=2, seed=0):
    return np.random.default_rng(seed).binomial(100, risk, (number, len(CELLS)))


@pytest.mark.parametrize("kind", ["counts", "trials", "totals"])
@pytest.mark.parametrize(("one", "other"), [("gk", "sk"), ("g", "s"), ("gsk", "k")])
def test_it_fires_on_two_margins_of_one_table(kind, one, other):
    counts = draws(0.1)[0]
    (message,) = warned(source("one", counts, one, kind), source("other", counts, other, kind))
    assert "'one' and 'other'" in message and 'study = "one"' in message
    assert not warned(source("one", counts, one, kind, "all"), source("other", counts, other, kind, "all"))


@pytest.mark.parametrize(("kind", "risk"), [("counts", 0.1), ("trials", 0.97), ("totals", 0.03)])
def test_it_is_quiet_on_independent_studies_of_the_same_size(kind, risk):
    """Twelve studies make 66 pairs. Binomial counts near their trials vary far less than Poisson ones."""
    assert not warned(*(source(f"s{i}", counts, "gk", kind) for i, counts in enumerate(draws(risk, 12))))


def test_it_is_quiet_on_the_paper():
    assert "same-events" not in [warning.code for warning in tc.example("fellingham-tolley").fit().warnings]


def test_a_small_total_that_agrees_is_no_evidence():
    counts = (np.arange(len(CELLS)) < 5).astype(int)
    assert not warned(source("one", counts, "g"), source("other", counts, "s"))


@pytest.mark.parametrize(
    ("risk", "by", "edit", "options"),
    [
        (0.3, "gsk", lambda table: table.assign(y=(table["y"] / 5).round() * 5), {}),
        (0.15, "gsk", lambda table: table.assign(y=table["y"].mask(table["y"] < 10, "*")), {"suppressed": [0, 9]}),
        (0.3, "gk", lambda table: table[table["k"] != "u"], {}),
    ],
    ids=["rounded", "suppressed", "part"],
)
def test_it_sees_through_publication(risk, by, edit, options):
    same, different = draws(risk)
    first = source("one", same, "gk")
    assert warned(first, source("other", same, by, edit=edit, **options))
    assert not warned(first, source("other", different, by, edit=edit, **options))


def test_a_table_that_omits_its_zeros():
    same, different = draws(0.01)
    for counts, expected in ((same, 1), (different, 0)):
        sparse = source("other", counts, "gsk", edit=lambda table: table[table["y"] > 0])
        assert len(warned(source("one", same, "k"), sparse)) == expected


def test_bands_that_do_not_nest():
    def banded(name, counts, width):
        ages = [f"{age}-{age + width - 1}" for age in range(0, 60, width)]
        table = pd.DataFrame({"age": ages, "y": counts.reshape(-1, width).sum(axis=1)})
        return tc.Source(table, "y", name=name, study=name)

    same, different = np.random.default_rng(0).poisson(20, (2, 60))
    assert warned(banded("one", same, 4), banded("other", same, 6), dimensions={"age": "interval"})
    assert not warned(banded("one", same, 4), banded("other", different, 6), dimensions={"age": "interval"})
