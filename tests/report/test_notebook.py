import tablecombine as tc


def test_displays_keep_labels_as_text(hostile, parsed):
    for shown in (hostile, hostile.check(), hostile.fit()):
        page = parsed(shown._repr_html_())
        assert not {"script", "b"} & page.tags
        assert hostile.labels[0] in page.text[""] and "place + age" in page.text[""]


def test_an_analysis_shows_without_reading_its_tables(parsed):
    source = tc.Source("absent.csv", count="deaths", exposure="years", where={"sex": ["male"]})
    page = parsed(tc.Analysis([source])._repr_html_())
    assert page.row("", "absent") == ["absent.csv", "", "deaths", "exposure years", "sex = male"]


def test_a_check_explains_what_fails(parsed):
    check = tc.example("fellingham-tolley").check("0 + status + status:(study + alcohol)")
    text = parsed(check._repr_html_()).text[""]
    explanations = [line for line in check.terms["explanation"] if line]
    assert explanations and all(line in text for line in explanations)


def test_a_fit_shows_its_coefficients_and_its_plots_show_themselves(regional, parsed):
    page = parsed(regional._repr_html_())
    assert page.row("", "(Intercept)")[0] == f"{regional.coefficients['estimate'][0]:.5g}"
    assert regional.plot("residuals", source="local")._repr_png_().startswith(b"\x89PNG")
