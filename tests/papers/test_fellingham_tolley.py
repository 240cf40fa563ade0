"""What the reproduction shows but does not judge, against values computed apart from this package."""

import numpy as np
import pytest
from pytest import approx

import tablecombine as tc
from tablecombine import papers
from tablecombine.api.examples import example_names
from tablecombine.papers import fellingham_tolley


def test_the_figures_that_the_paper_does_not_print():
    figures = fellingham_tolley.reproduce().figures

    def values(name):
        return [figure.computed for figure in figures if name in figure.name]

    true = [756969, 400.2, 289.6, 741.3, 3689.6, 8413.0, 41274, 106.8, 102.1, 83.0, 64.6]
    assert values("true chi-square")[:11] == approx(true, rel=1e-5, abs=0.051)
    assert values("deviance") == approx([1442.778, 2101.108], abs=0.0005)
    assert values("degrees of freedom") == [94, 93] and values("rank") == [46, 51] and values("Ones in W") == [728]


def test_the_printed_recipe_gives_each_band_one_year_of_five():
    fit, where = tc.example().fit(), {"sex": "female", "smoking": "never", "alcohol": "no"}
    printed = fellingham_tolley.printed_recipe(fit, radix=1, **where)
    annual = fit.life_table(where=where, probabilities="annual", radix=1)
    assert printed["lx"].to_numpy() ** 5 == approx(annual["lx"].to_numpy())
    assert -np.diff(printed["lx"]) == approx((printed["lx"] * printed["qx"]).to_numpy()[:-1])


@pytest.mark.parametrize("name", ["fellingham-tolley", "renshaw-haberman"])
def test_six_drawings(name, tmp_path, monkeypatch):
    """Rendering is slow, and the commands' tests cover it."""
    module, figures = papers.paper(name), []
    monkeypatch.setattr(module, "save", lambda figure, path: figures.append(figure) or path)
    assert len(set(module.draw(tmp_path))) == 6 and all(figure.axes[0].has_data() for figure in figures)


@pytest.mark.parametrize("name", example_names())
def test_each_bundled_analysis_converges(name):
    assert tc.example(name).fit().converged
