"""Beard and Perks on duplicate policies: their table, and their formulas against exact distributions."""

from collections.abc import Iterator

import pandas as pd

from tablecombine import actuarial
from tablecombine.bundled import datasets_folder
from tablecombine.papers.printed_values import Figure, Reproduction, compare, inform, misprint

_TERMS = ("1.2", "0.0", "5.6", "1.7", "2.3", "0.1", "0.7", "0.2", "3.0")
_RECOMPUTED = {"3": "5.45", "4": "1.56", "5": "2.66", "8": "0.30"}


def reproduce() -> Reproduction:
    """Recompute section 23, and check the formulas of sections 10, 13 and 20."""
    title = "Beard and Perks: The distribution of sickness and the effect of duplicates on the distribution of deaths"
    notes = [
        'The paper gives its formulas no numerical example. For them, "printed" is the value of the formula, and '
        '"computed" comes from the exact distribution of claims, with q = 0.1. Sections 10 and 20 use shares of 0.7, '
        "0.2 and 0.1 for 1, 2 and 3 policies; section 13 uses 0.75 and 0.25. Section 10 has 200 lives and 280 "
        "policies, section 13 has 160 and 200, and section 20 has 200 policies.",
        "Section 23's expected numbers are the total of twelve fits by age, whose data are not printed. "
        "One law fitted to all ages is shown for comparison.",
    ]
    return Reproduction(title, [*_section_10(), *_section_13(), *_section_20(), *_section_23()], notes)


def _section_10() -> Iterator[Figure]:
    held = actuarial.Duplicates([0.7, 0.2, 0.1])
    n, q, p = 200, 0.1, 0.9
    m1, m2, m3 = (held.moment(power) for power in (1, 2, 3))
    simple = n * q * m2 - n * q**2 * m1**2
    stratified = simple - n * q**2 * (m2 - m1**2)
    pairs = 1 * 2 * 0.7 * 0.2 + 1 * 3 * 0.7 * 0.1 + 2 * 3 * 0.2 * 0.1
    exact = {scheme: held.distribution(q, lives=n, scheme=scheme).cumulants[1] for scheme in "abcd"}
    yield compare("Equation 2: variance (a)", f"{simple:.6f}", exact["a"])
    yield compare("Equation 3: variance (b)", f"{stratified:.6f}", exact["b"])
    yield misprint(
        "Equation 4: variance (c)",
        f"{stratified - p * q * (m3 / m1 - m2**2 / m1):.6f}",
        exact["c"],
        pinned=f"{stratified - p * q * (m3 / m1 - m2**2 / m1**2):.6f}",
        reason="The last term divides by m1 where the line before it has m1 squared. The pinned value is the formula "
        "so corrected. The slip may belong to the machine-read copy of the paper.",
    )
    yield compare("Equation 5: variance (d)", f"{simple + 2 * n * q**2 * pairs:.6f}", exact["d"])
    poisson = held.distribution(q, lives=n, scheme="b", law="poisson").cumulants[1]
    yield compare("Section 10: Poisson variance", f"{n * q * m2:.6f}", poisson)


def _section_13() -> Iterator[Figure]:
    one, two, n, e, q, p = 0.75, 0.25, 160, 200, 0.1, 0.9
    first = n * q * (one + 4 * two)
    formulas = {
        "a": first - n * q**2 * (one**2 + 4 * one * two + 4 * two**2),
        "b": first - n * q**2 * (one + 4 * two),
        "c": first - n * q**2 * (one + 4 * two) - 2 * one * two * p * q / (one + 2 * two) ** 2,
        "d": first - n * q**2 * (one**2 + 4 * two**2),
        "e": p * q * (3 * e - 2 * n),
    }
    for scheme, formula in formulas.items():
        exact = actuarial.Duplicates([one, two]).distribution(q, lives=n, policies=e, scheme=scheme)
        yield compare(f"Section 13: variance ({scheme})", f"{formula:.6f}", exact.cumulants[1])


def _section_20() -> Iterator[Figure]:
    held = actuarial.Duplicates([0.7, 0.2, 0.1])
    for law in ("binomial", "poisson"):
        formulas = held.cumulants(0.1, policies=200, law=law)
        exact = held.distribution(0.1, policies=200, scheme="c", law=law).cumulants
        for order, (formula, value) in enumerate(zip(formulas, exact, strict=True), 1):
            yield compare(f"Section 20, {law}: cumulant {order}", f"{formula:.6f}", value)


def _section_23() -> Iterator[Figure]:
    table = pd.read_csv(datasets_folder() / "beard-perks" / "policies.csv", index_col="policies")
    test = actuarial.frequency_test(table, "lives", "expected", fitted=1)
    reason = (
        "Each printed term follows if actual less expected is first rounded to a whole number of lives, "
        "and the printed total adds the rounded terms."
    )
    for (label, term), printed in zip(test.table["chi_square"].items(), _TERMS, strict=True):
        name = f"Section 23: term for j = {label}"
        if label in _RECOMPUTED:
            yield misprint(name, printed, term, pinned=_RECOMPUTED[label], reason=reason)
        else:
            yield compare(name, printed, term)
    yield misprint("Section 23: chi-square", "14.8", test.chi_square, pinned="15.07", reason=reason)
    whole = ((table["lives"] - table["expected"]).round() ** 2 / table["expected"]).round(1)
    yield compare("  with the paper's rounding", "14.8", whole.sum())
    yield compare("  degrees of freedom", "7", test.df, units=0)
    yield inform("  p", test.p)
    law = actuarial.fit_pareto(table["lives"])
    yield inform("One Pareto law: exponent", law.exponent)
    yield inform(f"  chi-square on {law.test.df} df", law.test.chi_square)
    yield inform("  p", law.test.p)
