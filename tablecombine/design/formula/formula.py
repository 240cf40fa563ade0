"""A parsed formula. The grammar is closed: a formula never runs code."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from tablecombine.design.formula.parser import Parser
from tablecombine.design.formula.syntax import FormulaTerm
from tablecombine.design.formula.tokens import Span, caret_error, quoted
from tablecombine.errors import InputError

__all__ = ["Formula", "FormulaTerm", "fault", "parse"]


@dataclass(frozen=True)
class Formula:
    """A formula's text and its expanded terms, by degree and then by first appearance, as in R."""

    text: str
    response: str | None
    intercept: bool
    terms: tuple[FormulaTerm, ...]  # without the intercept
    places: Mapping[str, Span] = field(default_factory=dict, compare=False, repr=False)  # of names in the text
    auto: tuple[str, ...] | None = None  # the dimensions of auto(), which makes no term; () stands for all

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the terms and auto() use, in the order of the text."""
        used = {factor.variable for term in self.terms for factor in term.factors} | set(self.auto or ())
        return tuple(name for name in self.places if name in used)

    @property
    def scored_names(self) -> tuple[str, ...]:
        """The variables inside poly, spline or smooth, which need scores."""
        scored = {factor.variable for term in self.terms for factor in term.factors if factor.uses_scores}
        return tuple(name for name in self.places if name in scored)

    def with_terms(self, terms: Iterable[FormulaTerm], intercept: bool | None = None) -> Formula:
        """A formula with the same response and auto(), and these terms.

        It is what its new text parses to, so a term's label may change (`b + a:b` has `b:a`): match terms by `==`.
        """
        intercept = self.intercept if intercept is None else intercept
        labels = [term.label for term in dict.fromkeys(terms)]
        if self.auto is not None:
            labels.append(f"auto({', '.join(map(quoted, self.auto))})")
        left = "" if self.response is None else f"{quoted(self.response)} ~ "
        return _read(left + " + ".join((labels or ["1"]) if intercept else ["0", *labels]))

    def __str__(self) -> str:
        return self.text


def parse(text: str) -> Formula:
    """Parse and expand a formula, or raise an InputError with a caret under the fault."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'sex + poly(age, 3)', not {type(text).__name__}.")
    if not text.strip():
        raise InputError("The formula is empty. Write its terms, such as 'sex + poly(age, 3)', or '1' for a constant.")
    formula = _read(text)
    if not formula.terms and not formula.intercept and formula.auto is None:
        raise caret_error(text, (0, len(text)), "there is no term and no intercept, so nothing to fit.")
    return formula


def fault(formula: Formula, name: str, message: str) -> InputError:
    """An error with a caret under the first use of a name, or under the whole formula if it lacks the name."""
    return caret_error(formula.text, formula.places.get(name, (0, len(formula.text))), message)


def _read(text: str) -> Formula:
    parser = Parser(text)
    terms = parser.read()
    return Formula(text, parser.response, parser.intercept, terms, parser.places, parser.auto)
