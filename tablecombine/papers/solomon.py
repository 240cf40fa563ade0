"""Solomon, "The analysis of heterogeneous mortality data": every figure that his printed tables allow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tablecombine import actuarial
from tablecombine.bundled import datasets_folder
from tablecombine.papers.printed_values import Figure, Reproduction, compare, inform, misprint, unexplained

_ROUNDED = "The paper works from rounded intermediate figures."
_LIMITS = {  # Table 7: the rate in units of 0.00001, and its limits in units of 0.0001
    46: (544, 42, 70), 47: (493, 40, 64), 48: (621, 49, 78), 49: (491, 38, 63), 50: (703, 57, 86),
    51: (655, 53, 80), 52: (939, 80, 111), 53: (890, 76, 105), 54: (1114, 97, 128), 55: (1094, 95, 126),
}  # fmt: skip


def _table(number: str) -> pd.DataFrame:
    return pd.read_csv(datasets_folder() / "solomon" / f"table{number}.csv")


def reproduce() -> Reproduction:
    """Recompute Tables 1 to 8 and the Appendix."""
    figures = [*_regressions(), *_degrees(), *_consistency(), *_uniformity(), *_rate_limits()]
    notes = [
        "Only Table 7 holds raw data, for one of the twelve groups. The other groups enter through their printed "
        "sums of squares, so the sums in Tables 3A and 4A cannot be recomputed, only the tests on them.",
        "One cubic sum of squares in Table 1 is illegible, so the tests of Table 2B use Table 2A's totals.",
        "Table 5's weight for L.N. 1934-38 is taken as 0.35, which its totals require. Its weights are relative: "
        "they are scaled here so that the weight of L.W. 1934-38 is the one that Table 7 gives.",
    ]
    return Reproduction("Solomon: The analysis of heterogeneous mortality data", figures, notes)


def _regressions() -> Iterator[Figure]:
    fit = actuarial.variance_factor(_table("7"), "deaths", exposure="exposure")
    squares = fit.degrees["sum_of_squares"]
    reason = (
        "All three are printed 0.06 to 0.07 higher. An error of one unit in the sixth "
        "decimal of the determinant's first entry would do that, but the paper does not show its working."
    )
    for name, printed, pinned, value in zip(
        ("linear", "quadratic", "cubic"), ("19.64", "15.82", "12.71"), ("19.57", "15.75", "12.65"), squares, strict=True
    ):
        yield unexplained(f"Table 1, L.W. 1934-38: {name}", printed, value, pinned=pinned, reason=reason)
    yield compare("  k", "2.45", fit.k)
    yield compare("  degree needed", "1", fit.degree, units=0)


def _degrees() -> Iterator[Figure]:
    table = _table("1")
    first = actuarial.pool_variance_factors(table[(table["class"] == "L.W.") & (table["period"] == "1924-28")])
    yield compare("L.W. 1924-28: F for the cubic term, inverted", "39", 1 / first.degrees["F"][2])
    both = actuarial.pool_variance_factors(table[table["degree"] < 3], by=["class", "period"])
    yield compare("Table 2A: linear", "152", both.degrees["sum_of_squares"][0])
    yield compare("Table 2A: quadratic", "127", both.degrees["sum_of_squares"][1])
    yield compare("Table 2A: linear mean square", "1.58", both.degrees["k"][0])
    yield compare("Table 2A: quadratic mean square", "1.52", both.degrees["k"][1])
    totals = _table("2a")
    pooled = actuarial.pool_variance_factors(totals)
    yield compare("Table 2A: cubic mean square", "1.54", pooled.degrees["k"][2])
    yield compare("Table 2B: F for cubic terms, inverted", "1.2", 1 / pooled.degrees["F"][2])
    yield compare("Table 2B: F for quadratic terms", "1.4", pooled.degrees["F"][1])
    together = actuarial.pool_variance_factors(totals[totals["degree"] != 2])
    yield compare("Table 2B: F for both", "1.1", together.degrees["F"][1])
    yield compare("Table 2B: degree needed", "1", pooled.degree, units=0)
    ages = actuarial.pool_variance_factors(_table("3a"), by="ages").across_groups
    yield compare("Table 3A: k at ages 46-50", "1.28", ages.table["k"][0])
    yield compare("Table 3A: k at ages 51-55", "1.63", ages.table["k"][1])
    yield compare("Table 3B: F", "1.27", ages.ratio)


def _consistency() -> Iterator[Figure]:
    table = _table("8")
    table = table.assign(degree=1, sum_of_squares=table["k"] * table["df"], is_en=table["class"] == "E.N.")
    fit = actuarial.pool_variance_factors(table, by=["class", "period", "is_en"])
    yield compare("Table 8: k", "1.58", fit.k)
    yield compare("  degrees of freedom", "96", fit.df, units=0)
    yield compare("  lower 90% limit", "1.3", fit.lower)
    yield compare("  upper 90% limit", "2.0", fit.upper, units=1, reason=_ROUNDED)
    yield compare("  5% point of F on 96 and infinite df", "1.25", fit.k / fit.lower)
    yield compare("  5% point of F on infinite and 96 df", "1.29", fit.upper / fit.k)
    yield inform("  p for k = 1", fit.p)
    yield misprint(
        "Appendix: Bartlett's chi-square",
        "7.6",
        fit.across_groups.bartlett,
        pinned="7.39",
        reason="It does not follow from the paper's own steps, which give 7.67 / (1 + 1.49/33) = 7.34.",
    )
    yield compare("Appendix: F between classes", "1.7", fit.compare("class").ratio)
    yield compare("Appendix: F between periods", "1.4", fit.compare("period").ratio)
    yield compare("Appendix: F for E.N. against the rest", "1.6", fit.compare("is_en").ratio)


def _uniformity() -> Iterator[Figure]:
    # One slope is nested in twelve as one degree is in the next, so the same F test applies.
    slopes = actuarial.pool_variance_factors(_table("4a").assign(degree=[0, 1]))
    yield compare("Table 4B: F for one slope", "1.7", slopes.degrees["F"][1])
    raw = actuarial.rate_limits(_table("7"), "deaths", exposure="exposure")
    yield compare("Table 5: Y for L.W. 1934-38", "0.8590", np.sqrt(raw["rate"]).sum())
    table = _table("5")
    printed_weight = table.set_index(["class", "period"])["weight"]["L.W.", "1934-38"]
    table["weight"] *= 4 / (1 / raw["exposure"]).sum() / printed_weight
    analysis = actuarial.two_way_analysis(table, "Y", weight="weight", by=["class", "period"], k=1.58, k_df=96)
    tests = analysis.tests.set_index("term")
    squares = tests["sum_of_squares"]
    reason = "The rounding of Table 5 can move the sums for class, period and interaction by 1.56, 0.69 and 0.41."
    yield compare("Table 6: class", "81.3", squares["class"], within=1.56, reason=reason)
    yield compare("  degrees of freedom", "3", tests["df"]["class"], units=0)
    yield compare("  F", "17", tests["F"]["class"])
    yield unexplained("Table 6: period", "52.0", squares["period"], pinned="51.05", reason=reason)
    yield compare("  degrees of freedom", "2", tests["df"]["period"], units=0)
    yield compare("  F", "16", tests["F"]["period"])
    reason = "This is far beyond rounding. The interaction is still significant at 5%, but only just."
    row = tests.loc["interaction"]
    yield unexplained("Table 6: interaction", "28.4", row["sum_of_squares"], pinned="21.5", reason=reason)
    yield compare("  degrees of freedom", "6", row["df"], units=0)
    yield unexplained("  F", "3.0", row["F"], pinned="2.27", reason=reason)
    yield inform("  p", row["p"])


def _rate_limits() -> Iterator[Figure]:
    limits = actuarial.rate_limits(_table("7"), "deaths", trials="exposure", k=1.5).set_index("age")
    for age, (rate, lower, upper) in _LIMITS.items():
        row = limits.loc[age]
        yield compare(f"Table 7, age {age}: rate", f"0.{rate:05}", row["rate"])
        if age == 47:
            reason = "Age 49 has almost the same rate and more exposure, yet its lower limit is printed as 0.0038."
            yield misprint("  lower limit", f"0.{lower:04}", row["lower"], pinned="0.00379", reason=reason)
        else:
            yield compare("  lower limit", f"0.{lower:04}", row["lower"])
        yield compare("  upper limit", f"0.{upper:04}", row["upper"])
