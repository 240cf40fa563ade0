"""A lattice of hypotheses: one model, its neighbours with a term less or more, and the test on each branch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from tablecombine.design.formula.formula import Formula, parse
from tablecombine.design.formula.tokens import quoted
from tablecombine.display.document import Document, Heading, Summarised, Table
from tablecombine.errors import InputError
from tablecombine.fitting.tails import tail

Term = frozenset[str]


@dataclass(frozen=True)
class Node:
    """One fitted model. `scale` divides its deviance, and is `estimated` from its residuals or else given."""

    formula: str
    deviance: float
    df: int
    scale: float
    estimated: bool


@dataclass(frozen=True, eq=False)
class Lattice(Summarised):
    """`table` has one row a neighbour: `change` (drop or add), `term`, `formula`, its own `deviance` and `df_resid`,
    and the branch's `difference`, `df`, `F` or `chi2`, and `p`."""

    formula: str
    deviance: float
    df: int
    table: pd.DataFrame

    def _document(self) -> Document:
        title = f"Hypotheses around {self.formula} (deviance {self.deviance:.5g} on {self.df:,} df)"
        return Document(Heading(title), Table.of(self.table.drop(columns="formula")))

    def plot(self, figure: Any) -> None:
        """Draw the lattice on a matplotlib figure: smaller models to the left, and larger ones to the right."""
        from tablecombine.actuarial.lapses.plots import draw_lattice

        draw_lattice(figure, self)


def lattice_around(
    centre: Node, factors: Sequence[str], others: Sequence[Formula] | None, fit: Callable[[str], Node]
) -> Lattice:
    """An F test divides by the larger model's scale, as in Renshaw and Haberman's Appendix A."""

    def spelt(terms: set[Term], between: str = " + ") -> str:
        places = sorted((len(term), sorted(map(factors.index, term))) for term in terms)
        return between.join(":".join(quoted(factors[place]) for place in term) for _, term in places) or "1"

    own = _spanned(parse(centre.formula))
    if others is None:
        droppable = [term for term in own if not any(term < other for other in own)]
        wider = {term | {name} for term in [Term(), *own] for name in factors} - own
        addable = [term for term in wider if all(term - {name} in own | {Term()} for name in term)]
        order = {term: (len(term), sorted(map(factors.index, term))) for term in [*droppable, *addable]}
        neighbours = [own ^ {term} for part in (droppable, addable) for term in sorted(part, key=order.__getitem__)]
    else:
        neighbours = [_spanned(formula) for formula in others]
    rows = []
    for terms in neighbours:
        if not (terms < own or terms > own):
            raise InputError(
                f"{spelt(terms)} cannot be tested against {centre.formula}: one must add terms to the other."
            )
        node = fit(spelt(terms))
        small, large = (node, centre) if terms < own else (centre, node)
        df = small.df - large.df
        difference = max(small.deviance - large.deviance, 0.0) if df else 0.0
        scaled = difference / large.scale if df else math.nan
        test = (scaled / (df or 1), tail(scaled, df, large.df)) if centre.estimated else (scaled, tail(scaled, df))
        change = ("drop" if terms < own else "add", spelt(terms ^ own), node.formula)
        rows.append((*change, node.deviance, node.df, difference, df, *test))
    names = ["change", "term", "formula", "deviance", "df_resid", "difference", "df"]
    table = pd.DataFrame(rows, columns=[*names, "F" if centre.estimated else "chi2", "p"])
    return Lattice(centre.formula, centre.deviance, centre.df, table)


def _spanned(formula: Formula) -> set[Term]:
    """Its terms and all their margins, which treatment coding spans whether they are written or not."""
    written = [[factor.variable for factor in term.factors] for term in formula.terms]
    return {Term(part) for term in written for size in range(len(term)) for part in combinations(term, size + 1)}
