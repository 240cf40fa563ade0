"""Fellingham and Tolley, "Combining life table data": the matrices, Tables 4 and 5, and Figures 2 to 7."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tablecombine as tc
from tablecombine.papers.drawing import new_figure, save
from tablecombine.papers.printed_values import Figure, Reproduction, compare, inform

FORMULAS = {
    4: "0 + status + status:(alcohol + smoking + sex + poly(age, [1, 2, 3, 5]) + alcohol:poly(age, 1))",
    5: "0 + status + status:(smoking + sex + poly(age, [1, 2, 3, 5]) + alcohol:poly(age, 3))",
}
CANDIDATES = "0 + status + status:(study + alcohol + smoking + sex + poly(age, 5))^2"

_PRINTED = {  # each column's coefficient, standard error and chi-square, in the order of the formula
    4: [
        ("status", "-4.59", "0.00540", "721,000"),
        ("alcohol", "0.00275", "0.000141", "380"),
        ("smoking, former", "0.000180", "0.00001", "320"),
        ("smoking, heavy", "0.000256", "0.000009", "758"),
        ("smoking, current", "0.000450", "0.000008", "3,494"),
        ("sex", "-0.000588", "0.000006", "8,563"),
        ("age, linear", "0.411", "0.00206", "39,600"),
        ("age, quadratic", "0.0171", "0.00164", "109"),
        ("age, cubic", "-0.0116", "0.00115", "102"),
        ("age, quintic", "-0.00701", "0.000769", "83.2"),
        ("alcohol by age, linear", "-0.000305", "0.0000371", "67.9"),
    ],
    5: [
        ("status", "-4.61", "0.00506", "830,000"),
        ("smoking, former", "0.000163", "0.000011", "238"),
        ("smoking, heavy", "0.000263", "0.000009", "784"),
        ("smoking, current", "0.000473", "0.000007", "4,150"),
        ("sex", "-0.000578", "0.000006", "8,180"),
        ("age, linear", "0.418", "0.00193", "46,800"),
        ("age, quadratic", "0.0123", "0.00161", "58.6"),
        ("age, cubic", "-0.0102", "0.0011", "81.3"),
        ("age, quintic", "-0.00746", "0.00077", "94.8"),
        ("alcohol by age, linear", "0.000218", "0.000016", "185"),
        ("alcohol by age, quadratic", "-0.000177", "0.000017", "108"),
        ("alcohol by age, cubic", "-0.000033", "0.000017", "3.91"),
    ],
}
_INEXACT = (
    "From the paper's inexact Hessian, which has (WX)' diag(rho) W diag(m) X where the true one has "
    "X' diag(m W'rho) X. Fits use the true Hessian."
)
_NONSMOKER = ["never", "former"]


def reproduce() -> Reproduction:
    """Fit both of the paper's models to its three tables."""
    analysis = tc.example("fellingham-tolley")
    fits = {number: analysis.fit(formula) for number, formula in FORMULAS.items()}
    figures = list(_sizes(analysis))
    for number, fit in fits.items():
        figures += _table(number, fit, analysis.matrices(fit.formula))
    figures += _life_tables(fits[4])
    notes = [
        "Coefficients are on the paper's scale: status is coded as plus or minus 1/2, each other contrast is "
        "multiplied by 528, and the orthonormal polynomials in age by 11. Every term is an interaction with status.",
        "The paper prints no deviance. Both models fit badly, so even the true errors are too small.",
        "No table shows the mix of drinkers within a row. The model fixes it, and the alcohol effect depends on it.",
    ]
    return Reproduction("Fellingham and Tolley: Combining life table data", figures, notes)


def _sizes(analysis: tc.Analysis) -> Iterator[Figure]:
    matrices = analysis.matrices(CANDIDATES)
    for name, matrix, rows, columns in (
        ("W", matrices.W, "210", "1,056"),
        ("Z", matrices.Z, "105", "210"),
        ("X inverse", matrices.contrast_operator(), "1,056", "1,056"),
        ("X of the candidate terms", matrices.X, "1,056", "65"),
    ):
        yield compare(f"{name}: rows", rows, matrix.shape[0], units=0)
        yield compare("  columns", columns, matrix.shape[1], units=0)
    found = analysis.check(CANDIDATES)
    yield inform("  rank where all effects are zero", found.flat_rank)
    yield inform("  rank at a generic point", found.rank)
    yield inform("Ones in W", matrices.W.sum())
    first = np.flatnonzero(matrices.W[[0]].toarray()) + 1
    for name, printed, cell in (("first", "12", first[0]), ("second", "34", first[1]), ("last", "342", first[-1])):
        yield compare(f"  {name} cell of its first row", printed, cell, units=0)


def inexact_covariance(matrices: Any, beta: np.ndarray) -> np.ndarray:
    """The inverse of the information that the paper's errors come from. It is not the covariance of the estimates."""
    W, Z, X = matrices.W.toarray(), matrices.Z.toarray(), matrices.X.toarray()
    n, m = matrices.rows["count"].to_numpy(), np.exp(X @ beta)
    mean, slopes = W @ m, W @ (m[:, None] * X)
    rho = n / mean - Z.T @ (Z @ n / (Z @ mean))
    of_rows = slopes.T @ ((n / mean**2)[:, None] * slopes)
    of_totals = (Z @ slopes).T @ ((Z @ n / (Z @ mean) ** 2)[:, None] * (Z @ slopes))
    return np.linalg.inv(of_rows - of_totals - (W @ X).T @ (rho[:, None] * slopes))


def _to_paper_scale(term: str) -> float:
    """What turns a coefficient of ±1 contrasts and orthonormal polynomials into the paper's."""
    return float(2 / np.prod([11 if "poly" in factor else 528 for factor in term.split(":") if factor != "status"]))


def _table(number: int, fit: tc.Fit, matrices: Any) -> Iterator[Figure]:
    found = fit.coefficients
    found["inexact"] = np.sqrt(np.diag(inexact_covariance(matrices, found["estimate"].to_numpy())))
    for (name, beta, se, chi2), row in zip(_PRINTED[number], found.itertuples(), strict=True):
        scale = _to_paper_scale(row.term)
        yield compare(f"Table {number}: {name}", beta, scale * row.estimate, units=1)
        yield compare("  standard error", se, scale * row.inexact, reason=_INEXACT)
        yield compare("  chi-square", chi2, (row.estimate / row.inexact) ** 2, units=0, relative=0.01, reason=_INEXACT)
        yield inform("  true chi-square", row.chi2)
    if number == 5:  # its last term has the only p-value that is not printed as 0.00
        yield compare("  p", "0.048", math.erfc(abs(row.estimate / row.inexact) / math.sqrt(2)), reason=_INEXACT)
        yield inform("  true p", row.p)
    yield inform(f"Table {number}: deviance", fit.deviance)
    yield inform("  degrees of freedom", fit.df_resid)


def printed_recipe(fit: tc.Fit, radix: float = 100_000, **where: Any) -> pd.DataFrame:
    """The life table of section 5: each band's `qx`, and the `lx` who enter it and `survivors` who leave it.

    It applies one year's probability of death to a whole band of five years, so it overstates survival.
    `Fit.life_table` gives the right table.
    """
    shares = fit.predict("age", where)
    dead = shares[shares["status"] == "dead"]
    qx = dead["estimate"].to_numpy()
    lx = radix * np.cumprod([1, *(1 - qx)])
    return pd.DataFrame({"age": dead["age"].to_numpy(), "qx": qx, "lx": lx[:-1], "survivors": lx[1:]})


def _life_tables(fit: tc.Fit) -> Iterator[Figure]:
    where: dict[str, Any] = {"study": "church", "sex": "male", "smoking": _NONSMOKER, "alcohol": "no"}
    printed = printed_recipe(fit, **where).set_index("age")["lx"]
    annual = fit.life_table(where=where, probabilities="annual").set_index("age")["lx"]
    reason = (
        "Of 100,000 nonsmoking, nondrinking men aged 30, under Table 4. Section 5 applies each annual probability "
        "once to a band of five years; `lifetable` applies it in each of the five."
    )
    for band in ("50-54", "65-69", "80-84"):
        yield inform(f"Alive at {band[:2]}: the paper's recipe", printed[band], reason=reason)
        yield inform("  annual life table", annual[band], reason=reason)


_DRAWINGS: list[tuple[str, dict[str, Any], dict[str, dict[str, Any]]]] = [  # the actual rows, and the fitted curves
    (
        "Church men",
        {"source": "church", "sex": "male"},
        {f"{level} smoker, no alcohol": {"sex": "male", "smoking": level, "alcohol": "no"} for level in _NONSMOKER},
    ),
    (
        "CPS1 women who used to smoke",
        {"source": "cps1", "sex": "female", "smoking": "former"},
        {f"alcohol: {level}": {"sex": "female", "smoking": "former", "alcohol": level} for level in ("no", "yes")},
    ),
    (
        "National table",
        {"source": "national"},
        {
            f"{sex}, {smoking} smoker, alcohol: {level}": {"sex": sex, "smoking": smoking, "alcohol": level}
            for sex, smoking in (("female", "never"), ("male", "heavy"))
            for level in ("no", "yes")
        },
    ),
]


def draw(folder: Path) -> list[Path]:
    """Figures 2 to 7: fitted and actual mortality, as annual probabilities and as survivors by the paper's recipe."""
    analysis = tc.example("fellingham-tolley")
    paths: list[Path] = []
    for table, formula in FORMULAS.items():
        fit = analysis.fit(formula)
        for title, actual, curves in _DRAWINGS:
            number, figure = len(paths) + 2, new_figure(11, 4.6)
            figure.suptitle(f"Figure {number}. {title}, and the model of Table {table}")
            _compare_curves(figure, fit, actual, curves)
            paths.append(save(figure, Path(folder) / f"fellingham-tolley-figure-{number}.png"))
    return paths


def _compare_curves(figure: Any, fit: tc.Fit, actual: dict[str, Any], curves: dict[str, dict[str, Any]]) -> None:
    rows = fit.residuals()
    rows = rows[(rows[[*actual, "status"]] == [*actual.values(), "dead"]).all(axis=1)]
    starts = np.array([int(band[:2]) for band in rows["age"]])
    rates, survivors = figure.subplots(1, 2)

    def show(qx: np.ndarray, label: str, **style: Any) -> None:
        rates.plot(starts + 2.5, qx, label=label, **style)
        survivors.plot([starts[0], *(starts + 5)], 100_000 * np.cumprod([1, *(1 - qx)]), **style)

    show((rows["observed"] / rows["size"]).to_numpy(), "actual", color="black", marker="o", linestyle="", zorder=3)
    for label, where in curves.items():
        table = printed_recipe(fit, study=actual["source"], **where).set_index("age")
        show(table["qx"][rows["age"]].to_numpy(), label, linestyle="--" if where["alcohol"] == "yes" else "-")
    rates.set(xlabel="Age", ylabel="Annual probability of death", yscale="log")
    survivors.set(xlabel="Age", ylabel="Survivors by the paper's recipe (one year a band)")
    survivors.legend(*rates.get_legend_handles_labels(), frameon=False, loc="lower left")
