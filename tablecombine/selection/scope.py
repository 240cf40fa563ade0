"""The terms that a search may use, and the model that it starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from tablecombine.design.blocks import variables
from tablecombine.design.formula.formula import Formula, parse
from tablecombine.design.formula.syntax import FormulaTerm
from tablecombine.errors import InputError
from tablecombine.model.builder import ModelBuilder
from tablecombine.model.marginality import covers, droppable, is_marginal, missing_margins, split
from tablecombine.model.model import Model
from tablecombine.model.nesting import outside
from tablecombine.model.priors import prior_columns

Terms = tuple[FormulaTerm, ...]


@dataclass(frozen=True, eq=False)
class Scope:
    whole: Model  # of every term, the start's too; it lends its layout, settings and priors to all the others
    terms: Terms  # those that may be added or dropped
    start: Terms
    keep: Terms
    idle: Terms  # under fixed totals, the terms without the outcome: no other term waits for them
    marginality: bool

    @staticmethod
    def of(
        builder: ModelBuilder, scope: str | None, start: str | None, keep: str | None, columns: bool, marginality: bool
    ) -> Scope:
        if scope is None and builder.formula is None:
            raise InputError(
                "There is no scope. Give a formula with every term to try, or set `formula` under [model]."
            )
        widest = parse(builder.formula or "" if scope is None else scope)
        if any(parse(text).auto is not None for text in (widest.text, start, keep) if text is not None):
            raise InputError(
                "A search cannot take auto(), which already holds every interaction and shrinks those that the tables "
                'do not need. Give a scope of terms to try, such as "(sex + age + region)^2".'
            )
        kept = () if keep is None else parse(keep).terms
        first = () if start is None else _start_terms(parse(start), widest)
        if not widest.intercept and not first and not kept:
            kept = widest.terms[:1]
        first = _unique([*first, *(term for term in kept if not any(covers(own, term) for own in first))])
        union = widest.with_terms([*first, *widest.terms])
        whole = builder.model(widest.text if set(union.terms) == set(widest.terms) else union.text)
        if builder.formula:
            # A prior may be meant for a term of the analysis's formula that this scope lacks.
            own = builder.model(widest.with_terms([*union.terms, *parse(builder.formula).terms]).text)
            if lacking := [prior for prior in whole.priors if prior_columns(whole.design, prior) is None]:
                known = all(prior_columns(own.design, prior) is not None for prior in lacking)
                whole = whole.with_formula(whole.formula) if known else whole
        terms = _unique([*widest.terms, *first])
        if columns:
            whole, terms, first, kept = _in_columns(whole, widest.terms, first, kept)
        layout = whole.layout
        outcome = {axis.dim for name in layout.outcome for axis in layout.template.attributes[name].axes}
        idle = [
            term
            for term, axes in zip(whole.formula.terms, whole.design.term_axes[whole.formula.intercept :], strict=True)
            if layout.measure == "share" and not outcome & {axis.dim for axis in axes}
        ]
        return Scope(whole, terms, first, kept, tuple(idle), marginality)

    def model(self, terms: Sequence[FormulaTerm]) -> Model:
        return self.whole.with_formula(self.whole.formula.with_terms(terms))

    def span(self, term: FormulaTerm) -> slice:
        """A term's columns in the whole model."""
        formula = self.whole.formula
        return self.whole.design.spans[formula.terms[formula.terms.index(term)].label]

    def absent(self, present: Terms) -> list[FormulaTerm]:
        return [term for term in self.terms if not any(covers(own, term) for own in present)]

    def waiting_for(self, term: FormulaTerm, present: Terms, settled: Sequence[FormulaTerm]) -> list[FormulaTerm]:
        """The margins that must come first. `settled` terms are as good as present."""
        return missing_margins(term, [own for own in self._margins[term] if own not in settled], set(present))

    @cached_property
    def _margins(self) -> dict[FormulaTerm, list[FormulaTerm]]:
        """What each term needs. A margin outside the scope is never asked for."""
        needed = [own for own in self.terms if own not in self.idle] if self.marginality else []
        return {term: [own for own in needed if is_marginal(own, term)] for term in self.terms}

    def droppable(self, present: Terms) -> list[FormulaTerm]:
        terms = droppable(present) if self.marginality else present
        lone = len(present) == 1 and not self.whole.formula.intercept
        return [term for term in terms if not lone and not any(covers(term, kept) for kept in self.keep)]


def _unique(terms: Sequence[FormulaTerm]) -> Terms:
    return tuple(dict.fromkeys(terms))


def _start_terms(start: Formula, scope: Formula) -> Terms:
    if start.intercept != scope.intercept:
        raise InputError(f"The start ({start}) and the scope must both have an intercept, or both begin with 0 +.")
    return start.terms


def _in_columns(whole: Model, scope: Terms, start: Terms, keep: Terms) -> tuple[Model, Terms, Terms, Terms]:
    """Split the terms that have no penalty or prior. The start is split only if that leaves it the same model."""
    known = variables(whole.layout.template, whole.layout.inputs.contrasts)
    shrunk = {term for term in whole.formula.terms if whole.penalised[whole.design.spans[term.label]].any()}

    def pieces(terms: Terms) -> Terms:
        return _unique([piece for term in terms for piece in ([term] if term in shrunk else split(term, known))])

    if pieces(start) != start:
        before, after = (whole.with_formula(whole.formula.with_terms(terms)) for terms in (start, pieces(start)))
        start = start if outside(before, after) or outside(after, before) else pieces(start)
    terms = _unique([*pieces(scope), *start])
    return whole.with_formula(whole.formula.with_terms(terms)), terms, start, pieces(keep)
