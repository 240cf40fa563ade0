"""Read a formula and expand its operators into a list of terms, as R's `terms` does.

    formula     = [[name] "~"] sum
    sum         = ["+" | "-"] item {("+" | "-") item}
    item        = "0" | "1" | "-1" | "auto(" [name {"," name}] ")" | crossing
    crossing    = interaction {"*" interaction}
    interaction = power {":" power}
    power       = atom ["^" number]
    atom        = "(" sum ")" | name | name "[" name "]" | function "(" arguments ")"

Factors are numbered as they first appear. A term is the bit set of its factors, so a product of terms
is `|`, and an expression is a dict of terms used as an ordered set.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import or_

from tablecombine.design.formula.reader import Reader
from tablecombine.design.formula.syntax import FormulaFactor, FormulaTerm
from tablecombine.design.formula.tokens import Token, caret_error, quoted
from tablecombine.design.terms.kinds import FUNCTIONS
from tablecombine.errors import InputError, suggest

MAX_NESTING = 50
MAX_TERMS = 2_000
MAX_FACTORS_IN_TERM = 20
MAX_PRODUCTS = 5_000_000  # pairs of terms multiplied while one formula expands

_INSTEAD = {
    **dict.fromkeys(("s", "te", "ti"), "Did you mean 'smooth'?"),
    **dict.fromkeys(("ns", "bs", "cr"), "Did you mean 'spline'?"),
    **dict.fromkeys(("factor", "as.factor", "C"), "A dimension's bare name already gives one effect a level."),
    **dict.fromkeys(("I", "log", "exp", "sqrt"), "Use poly for powers, or put the values in a lookup table."),
    "offset": "Give the source an exposure instead.",
}
_AUTO_STANDS_ALONE = (
    "auto() already holds every interaction, so it can only be added, outside parentheses, as in income + auto(). "
    "To limit it, list its dimensions: auto(age, year)."
)

Terms = dict[int, None]


class Parser(Reader):
    """Reads one formula. `read` returns the terms and sets `response`, `intercept`, `auto` and `places`."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.intercept = True
        self.auto: tuple[str, ...] | None = None
        self._factors: dict[FormulaFactor, int] = {}
        self._constants: list[Token] = []
        self._removing = False
        self._depth = 0
        self._products = 0

    def read(self) -> tuple[FormulaTerm, ...]:
        """The terms by degree, then by first appearance."""
        if self.next.kind == "name" and self.at("~", ahead=1):
            response = self.take()
            self.response = response.text
            self.places[response.text] = response.span
        self.accept("~")
        terms = self._sum()
        if self.at(")"):
            raise self.error(self.next, "this ')' closes nothing.")
        if self.next.kind != "end":
            raise self._missing_operator("an operator (+ - : * ^)")
        factors = list(self._factors)
        return tuple(FormulaTerm(tuple(factors[i] for i in _bits(term))) for term in sorted(terms, key=int.bit_count))

    # Operators

    def _sum(self) -> Terms:
        terms: Terms = {}
        while True:
            first = self.next
            removing = self.accept("+-") is not None and first.text == "-"
            if not removing and self.at("-") and self.following.kind == "number":
                removing = bool(self.take())  # as in "a + -1"
            self._removing ^= removing
            if self.next.kind == "number":
                operand = self._constant()
            elif self.next.text == "auto" and self.at("(", ahead=1) and not (self._depth or removing):
                operand = self._auto()
            else:
                operand = self._crossing()
            self._removing ^= removing
            if removing:
                self._remove(terms, operand, first)
            else:
                terms.update(operand)
                self._check_count(terms, first)
            if not self.at("+-"):
                return terms

    def _constant(self) -> Terms:
        token = self.take()
        if token.text not in ("0", "1") or self.at(":*^"):
            raise self._misplaced_number(token)
        self.intercept = (token.text == "1") != self._removing
        self._constants.append(token)
        return {}

    def _auto(self) -> Terms:
        function = self.take()
        if self.auto is not None:
            raise self.error(function, "auto() may be used once. List all its dimensions, as in auto(age, year).")
        self.take()
        names: list[str] = []
        while not self.accept(")"):
            if names:
                self.expect(",", "',' or ')', as in auto(age, year)")
            names.append(self.variable("a dimension, as in auto(age, year)"))
            if names[-1] in names[:-1]:
                raise self.error(self.last, f"auto() has {names[-1]!r} twice.")
        if self.at(":*^"):
            raise self.error(function, _AUTO_STANDS_ALONE)
        self.auto = tuple(names)
        return {}

    def _remove(self, terms: Terms, unwanted: Terms, minus: Token) -> None:
        """R ignores the removal of a factor that is not there. That hides a misspelling, so it is refused."""
        if not unwanted:
            return
        present = reduce(or_, terms, 0)
        if absent := reduce(or_, unwanted) & ~present:
            factors = list(self._factors)
            label = factors[_bits(absent)[0]].label
            hint = suggest(label, (factors[i].label for i in _bits(present)))
            span = (minus.span[0], self.last.span[1])
            raise caret_error(self.text, span, f"{label!r} cannot be removed, as no term before it has it.{hint}")
        for term in unwanted:
            terms.pop(term, None)

    def _crossing(self) -> Terms:
        constants = len(self._constants)
        terms = self._interaction()
        while operator := self.accept("*"):
            right = self._interaction()
            self._refuse_constants(constants)
            terms = terms | right | self._multiply(terms, right, operator)
            self._check_count(terms, operator)
        return terms

    def _interaction(self) -> Terms:
        constants = len(self._constants)
        terms = self._power()
        while operator := self.accept(":"):
            right = self._power()
            self._refuse_constants(constants)
            terms = self._multiply(terms, right, operator)
        return terms

    def _power(self) -> Terms:
        constants = len(self._constants)
        is_group = self.at("(")
        terms = base = self._atom()
        if operator := self.accept("^"):
            self._refuse_constants(constants)
            exponent = self.number("the power", 1, MAX_FACTORS_IN_TERM)
            if not is_group:
                message = "'^' crosses the terms of a sum, as in (a + b)^2. For powers of x, write poly(x, 2)."
                raise self.error(operator, message)
            for _ in range(exponent - 1):
                terms = self._multiply(base, terms, operator)
        return terms

    def _multiply(self, left: Terms, right: Terms, operator: Token) -> Terms:
        if not (left and right):
            raise self.error(operator, "one side of this operator has no terms left.")
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise self.error(operator, f"expanding it passes the limit of {MAX_PRODUCTS:,} products of terms.")
        terms: Terms = {}
        for term in left:
            terms.update({term | other: None for other in right})
            self._check_count(terms, operator)
        if any(term.bit_count() > MAX_FACTORS_IN_TERM for term in terms):
            raise self.error(operator, f"a term passes the limit of {MAX_FACTORS_IN_TERM} factors.")
        return terms

    def _check_count(self, terms: Terms, token: Token) -> None:
        if len(terms) > MAX_TERMS:
            raise self.error(token, f"it expands past the limit of {MAX_TERMS:,} terms. Use fewer interactions.")

    def _refuse_constants(self, known: int) -> None:
        """R reads (1 + a):b as a:b, which nobody expects."""
        if len(self._constants) > known:
            raise self._misplaced_number(self._constants[known])

    # Factors

    def _atom(self) -> Terms:
        if opening := self.accept("("):
            return self._group(opening)
        if self.next.kind == "number":
            raise self._misplaced_number(self.next)
        if self.next.kind == "name" and self.at("(", ahead=1):
            return self._call()
        start = self.next.span[0]
        variable = self.variable("a term")
        if not self.accept("["):
            return self._term(FormulaFactor("name", variable, span=self.since(start)))
        if self.next.kind != "name":
            raise self.expected(f"the name of a contrast of {variable!r}")
        contrast = self.take().text
        self.expect("]", "']' (a contrast's name needs backquotes if it has spaces or signs)")
        return self._term(FormulaFactor("contrast", variable, contrast=contrast, span=self.since(start)))

    def _group(self, opening: Token) -> Terms:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(opening, f"parentheses are nested past the limit of {MAX_NESTING}.")
        terms = self._sum()
        if self.next.kind == "end":
            raise self.error(opening, "this '(' is never closed.")
        if not self.accept(")"):
            raise self._missing_operator("an operator or ')'")
        self._depth -= 1
        return terms

    def _call(self) -> Terms:
        function = self.take()
        if function.text == "auto":
            raise self.error(function, _AUTO_STANDS_ALONE)
        if function.text not in FUNCTIONS:
            known = [*FUNCTIONS, "auto"]
            hint = f" {_INSTEAD[function.text]}" if function.text in _INSTEAD else suggest(function.text, known)
            raise self.error(function, f"there is no function {function.text!r}.{hint}")
        kind = FUNCTIONS[function.text]
        self.take()
        first = FormulaFactor(kind.name, self.variable(f"a variable, as in {kind.usage}"), kind.uses_scores)
        factors = kind.read(first, self)
        self.expect(")", f"')', as in {kind.usage}")
        terms: Terms = {}
        for factor in factors:
            margin = self._term(replace(factor, span=self.since(function.span[0])))
            terms = terms | margin | {term | other: None for term in terms for other in margin}
        return terms

    def _term(self, factor: FormulaFactor) -> Terms:
        return {1 << self._factors.setdefault(factor, len(self._factors)): None}

    # Faults

    def _missing_operator(self, what: str) -> InputError:
        if self.at("~"):
            return self.error(self.next, "only one name, the column of counts, may come before '~'.")
        if self.last.kind == "name" and self.next.kind in ("name", "number"):
            joined = quoted(f"{self.last.text[:50]} {self.next.text[:50]}")
            return self.expected(what, f" A name with spaces needs backquotes: {joined}.")
        return self.expected(what)

    def _misplaced_number(self, token: Token) -> InputError:
        if token.text in ("0", "1"):
            return self.error(token, f"{token.text} sets the intercept, and cannot be part of a product or power.")
        word = token.text[:50]
        return self.error(token, f"{word} is not a term. A name that starts with a digit needs backquotes: `{word}`.")


def _bits(term: int) -> list[int]:
    """The numbers of a term's factors, ascending."""
    numbers = []
    while term:
        numbers.append((term & -term).bit_length() - 1)
        term &= term - 1
    return numbers
