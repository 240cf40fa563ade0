"""Renshaw and Haberman, "Statistical analysis of life assurance lapses": what can be checked without their data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tablecombine import actuarial
from tablecombine.bundled import datasets_folder
from tablecombine.papers.drawing import new_figure, save
from tablecombine.papers.printed_values import Figure, Reproduction, compare, inform, misprint, unexplained

# For each branch of a lattice: its printed df, then the printed 5% and 1% points of F on that and infinite df.
_FIGURE_3 = {"age": ["2"], "duration": ["2"], "office": ["6"], "type": ["4"]}
_FIGURE_4 = {
    "age:duration": ["4", "2.37"],
    "age:office": ["12", "1.75"],
    "age:type": ["8", "1.94", "2.51"],
    "duration:office": ["12", "1.75"],
    "duration:type": ["8", "1.94"],
    "office:type": ["24", "1.52"],
}
_FIGURE_10A = {"type": ["5"], "duration": ["8"], "age": ["5"]}
_FIGURE_10B = {
    "age:duration": ["40", "1.39"],
    "age:type": ["25", "1.52", "1.79"],
    "duration:type": ["38", "1.40"],
    "age:duration + age:type": ["65", "1.31", "1.47"],
    "age:duration + duration:type": ["78", "1.29"],
    "age:type + duration:type": ["63", "1.31", "1.47"],
}
_MEAN_SQUARES = {  # the residual mean square, then each main effect's mean square and F
    "3": (
        0.0917,
        {"age": (7.71, "84.0"), "duration": (23.38, "255.0"), "office": (1.51, "16.5"), "type": (8.81, "96.0")},
    ),
    "10a": (0.1574, {"type": (6.56, "41.7"), "duration": (7.10, "45.1"), "age": (4.46, "28.3")}),
}
_FROM_TABLES = {  # (df, level): the right point, and the df for which the printed one is right
    (25, 0.05): ("1.506", 24),
    (25, 0.01): ("1.773", 24),
    (65, 0.01): ("1.453", 60),
    (78, 0.05): ("1.277", 70),
    (63, 0.01): ("1.460", 60),
}


def _offices(**options: Any) -> Any:
    table = datasets_folder() / "renshaw-haberman" / "synthetic-lapses.csv"
    return actuarial.lapse_model(table, "lapses", trials="policies", factors="age,duration,office,type", **options)


def _one_office() -> Any:
    table = datasets_folder() / "renshaw-haberman" / "synthetic-one-office.csv"
    return actuarial.lapse_model(table, "lapses", trials="policies", factors="age,duration,type", errors="normal")


def _cohorts() -> dict[int, Any]:
    durations = np.arange(301) / 10
    return {
        11: actuarial.mixed_cohort({"0.10": 0.10, "0.01": 0.01}, {"0.10": 0.8, "0.01": 0.2}, durations),
        12: actuarial.mixed_cohort(
            {"0.02t": lambda t: 0.02 * t, "immune": 0}, {"0.02t": 0.9, "immune": 0.1}, durations
        ),
    }


def reproduce() -> Reproduction:
    """The degrees of freedom, on synthetic tables of the paper's two designs, and the curves of section 6."""
    offices, one = _offices(errors="normal"), _one_office()
    figures = [compare("Section 2 (synthetic): cells", "312", len(offices.residuals), units=0)]
    lattice = offices.lattice()
    figures += [*_branches("3", _FIGURE_3, [lattice]), *_branches("4", _FIGURE_4, [lattice])]
    figures.append(
        compare("Section 5 (synthetic): cells", "312", len(one.residuals) + len(one.without_lapses), units=0)
    )
    lattices = [one.lattice(), one.lattice([f"{one.formula} + {terms}" for terms in _FIGURE_10B if "+" in terms])]
    figures += [*_branches("10a", _FIGURE_10A, lattices), *_branches("10b", _FIGURE_10B, lattices)]
    figures += [*_ratios(), *_curves()]
    notes = [
        "The paper's data are not printed, so its estimates and deviances cannot be recomputed. The degrees "
        "of freedom depend only on which cells are empty, and come from synthetic tables of the same designs.",
        "The text gives neither starting share of Figures 11 and 12. Both are assumed here, and were chosen to match "
        "the printed values, so those values are no independent check.",
    ]
    return Reproduction("Renshaw and Haberman: Statistical analysis of life assurance lapses", figures, notes)


def _branches(number: str, printed: dict[str, list[str]], lattices: list[Any]) -> Iterator[Figure]:
    from scipy.special import chdtri

    found = {row.term: row.df for lattice in lattices for row in lattice.table.itertuples()}
    for term, (df, *points) in printed.items():
        yield compare(f"Figure {number} (synthetic): df of {term}", df, found[term], units=0)
        for level, point in zip((0.05, 0.01), points, strict=False):
            name, value = f"  {level:.0%} point of F", chdtri(found[term], level) / found[term]
            if (int(df), level) in _FROM_TABLES:
                pinned, nearby = _FROM_TABLES[int(df), level]
                reason = f"This is the point for {nearby} degrees of freedom. No conclusion changes."
                yield misprint(name, point, value, pinned=pinned, reason=reason)
            elif (df, level) == ("65", 0.05):
                yield compare(name, point, value, within=0.0051, reason="It is within 0.0001 of rounding up.")
            else:
                yield compare(name, point, value)


def _ratios() -> Iterator[Figure]:
    reason = "The ratio of two printed mean squares, which are rounded."
    for number, (residual, terms) in _MEAN_SQUARES.items():
        for term, (square, printed) in terms.items():
            yield compare(f"Figure {number}: F for {term}", printed, square / residual, units=1, reason=reason)


def _curves() -> Iterator[Figure]:
    cohorts = _cohorts()
    force, assumed = cohorts[11].table["force"], "The starting share is assumed: 0.8, which gives 0.082."
    yield compare("Figure 11: force at duration 0", "0.082", force[0.0], reason=assumed)
    reason = "A starting share of 0.805 would round to both figures. So might a reading from the graph."
    yield unexplained("  at duration 30", "0.030", force[30.0], pinned="0.0291", reason=reason)
    assumed = "The starting share is assumed: 0.9, which puts the peak near the printed 'about 12 years'."
    yield compare("Figure 12: duration of the peak", "12", cohorts[12].peak, reason=assumed)
    yield inform("  force at the peak", cohorts[12].table["force"].max())


def draw(folder: Path) -> list[Path]:
    """Figures 11 and 12, and the paper's kinds of residual plot and lattice on the synthetic table."""
    paths = []
    for number, cohort in _cohorts().items():
        figure = new_figure()
        cohort.plot(figure.subplots())
        figure.suptitle(f"Figure {number}, with an assumed starting share of {cohort.mix.iloc[0, 0]:.1f}")
        paths.append(save(figure, Path(folder) / f"renshaw-haberman-figure-{number}.png"))
    normal = _offices(errors="normal")
    for name, title, plot in (
        ("normal-residuals", "Figure 2", normal.plot_residuals),
        ("normal-lattice", "Figures 3 and 4", normal.lattice().plot),
        ("binomial-residuals", "Figure 5", _offices(formula="age + office + duration * type").plot_residuals),
        ("binomial-lattice", "Figure 7", _offices().lattice().plot),
    ):
        plot(figure := new_figure())
        figure.suptitle(f"Synthetic data, drawn after {title}")
        paths.append(save(figure, Path(folder) / f"renshaw-haberman-synthetic-{name}.png"))
    return paths
