import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from random_analyses import KINDS, random_analysis

import tablecombine as tc
from tablecombine.report.plots.observed_fitted import ObservedFitted

NUMBERS = ["fitted", "lower", "upper"]


def test_bands_of_a_complete_table_are_those_of_predict(regional):
    (frame,) = ObservedFitted(regional, 0, 0).summed([["age", "sex"]])
    expected = regional.predict(["age", "sex"])[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(frame[NUMBERS], expected, rtol=1e-7)


def test_bands_of_shares_are_those_of_predict():
    fit = tc.example("fellingham-tolley").fit()
    (frame,) = ObservedFitted(fit, 0, 0).summed([["age", "status"]])
    expected = fit.predict(["age", "status"], {"study": "national"})[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(frame[NUMBERS], expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_sums_are_of_the_residuals_rows_for_every_kind_of_source(seed):
    fit = random_analysis(seed).fit()
    for position, source in enumerate(fit.sources["source"]):
        rows, shown = fit.residuals(source), ObservedFitted(fit, position, 0)
        name = next(iter(shown.levels))
        (frame,) = shown.summed([[name]])
        sums = rows.groupby(name)[["observed", "fitted", "size"]].sum().loc[np.array(shown.levels[name])[frame[0]]]
        expected = sums[["observed", "fitted"]].div(sums["size"].replace(0, 1), axis=0)
        np.testing.assert_allclose(frame[["observed", "fitted"]], expected, rtol=1e-9)
    assert len(fit.plot().axes) >= len(fit.sources)


def test_the_plot_draws_those_numbers(regional):
    (axes,) = regional.plot(source="national").axes
    expected = regional.predict("age", {"sex": "male"})["estimate"] * 1e5
    curve = next(line for line in axes.lines if line.get_linestyle() == "-")
    np.testing.assert_allclose(curve.get_ydata(), expected, rtol=1e-7)
    assert axes.get_ylabel() == "Rate per 100,000"
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["male", "female"]


@pytest.mark.parametrize("kind", ["fitted", "residuals", "coverage", "coefficients", "life_table"])
@pytest.mark.filterwarnings("ignore:Glyph")
def test_every_kind_is_a_figure_without_mathtext(hostile, kind):
    figure = hostile.fit().plot(kind, **{"by": "place"} if kind == "life_table" else {})
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), dpi=30)  # `$\nosuch{$` would raise if it were parsed
    marked = [text for text in figure.findobj(Text) if "$x$" in text.get_text()]
    assert marked and not any(text.get_parse_math() for text in marked)


@pytest.mark.parametrize(
    "kind, options, message",
    [
        ("residual", {}, "Did you mean 'residuals'"),
        ("fitted", {"sorce": "local"}, "Did you mean 'source'"),
        ("fitted", {"source": "locl"}, "Did you mean 'local'"),
        ("fitted", {"source": "local", "x": "sex"}, "cannot be plotted by 'sex'"),
        ("fitted", {"by": "district"}, "at most 6 levels"),
        ("coefficients", {"term": "agee"}, "Did you mean 'age'"),
        ("residuals", {"mask_below": 1e9}, "nothing to show"),
    ],
)
def test_bad_options(regional, kind, options, message):
    with pytest.raises(tc.InputError, match=message):
        regional.plot(kind, **options)
