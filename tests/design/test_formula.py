"""The grammar, its faults and its limits."""

import pytest

from tablecombine.design.formula.formula import fault, parse
from tablecombine.errors import InputError


def labels(text):
    return [term.label for term in parse(text).terms]


def marked(error):
    """The text above the carets."""
    *_, line, carets = str(error).splitlines()
    return line[carets.index("^") : len(carets)]


def test_a_formula_knows_its_response_and_names():
    formula = parse("`all deaths` ~ 0 + sex:smooth(year) + poly(age, 2) + c[k] + gone - gone")
    assert (formula.response, formula.intercept) == ("all deaths", False)
    assert formula.names == ("sex", "year", "age", "c")
    assert formula.scored_names == ("year", "age")
    assert formula.terms[-1].variables == ("sex", "year")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("~ `Age group` + `sex` + år + 性別 + आयु + age.grp", ["`Age group`", "sex", "år", "性別", "आयु", "age.grp"]),
        ("poly(a,[2,1]) + poly(a, 2) + poly(a,[5,1])", ["poly(a, 2)", "poly(a, [1, 5])"]),
        ("poly + smooth:random", ["poly", "smooth:random"]),
        ("s[`a-b`]\n + `1`", ["s[`a-b`]", "`1`"]),
        ("smooth(a) + smooth(a, y)", ["smooth(a)", "smooth(y)", "smooth(a):smooth(y)"]),
        ("smooth(a, y, [9, 5])", ["smooth(a, 9)", "smooth(y, 5)", "smooth(a, 9):smooth(y, 5)"]),
        ("s:smooth(a, y, 6)", ["s:smooth(a, 6)", "s:smooth(y, 6)", "s:smooth(a, 6):smooth(y, 6)"]),
    ],
)
def test_labels(text, expected):
    assert labels(text) == expected


def test_terms_are_equal_in_any_order():
    a, b, ab = parse("a*b").terms
    (ba,) = parse("b:a").terms
    assert ab == ba and len({ab, ba}) == 1 and a != b


def test_with_terms():
    formula = parse("y ~ a*b")
    assert formula.with_terms(formula.terms[:2]).text == "y ~ a + b"
    assert formula.with_terms(formula.terms[1:], intercept=False) == parse("y ~ 0 + b + a:b")
    assert formula.with_terms([]).text == "y ~ 1"
    assert formula.with_terms([], intercept=False).text == "y ~ 0"


@pytest.mark.parametrize(
    ("text", "under", "says"),
    [
        ("age + len(city)", "len", "no function 'len'"),
        ("ploy(age, 2)", "ploy", "Did you mean 'poly'"),
        ("s(age)", "s", "'smooth'"),
        ("__import__('os')", "'", "not allowed"),
        ("a / b", "/", "a + a:b"),
        ("(a + b)**2", "**", "'^'"),
        ("age + age^2", "^", "poly"),
        ("(a + b)^0", "0", "whole number"),
        ("a + (b", "(", "never closed"),
        ("a + b)", ")", "closes nothing"),
        ("a + `b", "`", "never closed"),
        ("a +", "", "the formula ends"),
        ("a + * b", "*", "expected a term"),
        ("Age group", "group", "`Age group`"),
        ("a + 2020", "2020", "backquotes"),
        ("(1 + a):b", "1", "intercept"),
        ("a:0", "0", "intercept"),
        ("a*b - a:bb", "- a:bb", "Did you mean 'b'"),
        ("(a - a)*b", "*", "no terms left"),
        ("poly(age)", ")", "poly(age, 3)"),
        ("poly(age, 2.5)", "2.5", "whole number"),
        ("poly(age, degree=2)", "=", "by position"),
        ("poly(age, [1, 1])", "[1, 1]", "twice"),
        ("smooth(a, a)", "a", "twice"),
        ("smooth(a, b, [5])", "[5]", "one size a variable"),
        ("c[1]", "1", "name of a contrast"),
        ("y ~ .", ".", "Name each"),
        ("y ~ a + y", "y", "response"),
        ("y + z ~ a", "~", "only one name"),
        ("0", "0", "nothing to fit"),
        ("a +\n\tb + $", "$", "not allowed"),
        ("a + " * 200 + "b ? " + "c + " * 200, "?", "not allowed"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_get_a_caret(text, under, says):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert marked(caught.value) == under
    assert says in str(caught.value) and len(str(caught.value)) < 400


def test_fault_marks_the_name_and_not_a_longer_one():
    error = fault(parse("stage + poly(age, 2)"), "age", "no.")
    assert str(error) == "In the formula: no.\n  stage + poly(age, 2)\n               ^^^"
    assert str(fault(parse("性別 + b"), "b", "no.")).endswith("\n" + " " * 9 + "^")


NAMES = [f"v{i}" for i in range(60)]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("a + " * 30_000, "characters"),
        ("(" * 5_000 + "a" + ")" * 5_000, "nested"),
        ("*".join(NAMES), "2,000 terms"),
        (f"({' + '.join(NAMES)})^9", "2,000 terms"),
        (":".join(NAMES), "20 factors"),
        (":".join([f"({'*'.join(NAMES[:10])})"] * 100), "products"),
        ("poly(a, " + "9" * 9_000 + ")", "whole number"),
        (" ", "empty"),
        (None, "is text"),
    ],
    ids=range(9),
)
def test_limits(text, says):
    with pytest.raises(InputError, match=says):
        parse(text)


def test_auto_makes_no_term_and_survives_a_change_of_terms():
    assert parse("a + auto").auto is None
    assert parse("auto()").auto == ()
    formula = parse("deaths ~ income + auto(age, `the year`) + sex")
    assert [term.label for term in formula.terms] == ["income", "sex"]
    assert formula.names == ("income", "age", "the year", "sex")
    assert formula.with_terms(formula.terms[:1]).text == "deaths ~ income + auto(age, `the year`)"
    assert formula.with_terms([]).auto == ("age", "the year")


@pytest.mark.parametrize(
    "text", ["a:auto()", "auto() * a", "(auto())", "a - auto()", "auto() + auto(a)", "auto(a, a)", "auto(a,)", "auto(a"]
)
def test_auto_is_added_once_at_the_top_level(text):
    with pytest.raises(InputError, match=r"(?s)auto\(.*\^"):
        parse(text)
