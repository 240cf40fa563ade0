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

from collections.abc import Iterable

from tablecombine.design.formula.syntax import FormulaFactor, FormulaTerm
from tablecombine.design.formula.tokens import Span, Token, caret_error, quoted, tokenize
from tablecombine.errors import InputError, suggest

MAX_NESTING = 50
MAX_TERMS = 2_000
MAX_FACTORS_IN_TERM = 20
MAX_PRODUCTS = 5_000_000  # pairs of terms multiplied while one formula expands
MAX_DEGREE = 200
MAX_BASIS = 500

_USAGE = {
    "poly": "poly(age, 3) or poly(age, [1, 2, 5])",
    "spline": "spline(age, 8)",
    "smooth": "smooth(age), smooth(age, 30), smooth(age, year) or smooth(age, year, [20, 8])",
    "random": "random(county)",
}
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


class Parser:
    """Reads one formula. `read` returns the terms and sets `response`, `intercept`, `auto` and `places`."""

    def __init__(self, text: str) -> None:
        self.response: str | None = None
        self.intercept = True
        self.auto: tuple[str, ...] | None = None
        self.places: dict[str, Span] = {}  # where each name first appears
        self._text = text
        self._tokens = tokenize(text)
        self._position = 0
        self._factors: dict[FormulaFactor, int] = {}
        self._constants: list[Token] = []
        self._removing = False
        self._depth = 0
        self._products = 0

    def read(self) -> tuple[FormulaTerm, ...]:
        """The terms by degree, then by first appearance."""
        if self._next.kind == "name" and self._at("~", ahead=1):
            response = self._take()
            self.response = response.text
            self.places[response.text] = response.span
        self._accept("~")
        terms = self._sum()
        if self._at(")"):
            raise self._error(self._next, "this ')' closes nothing.")
        if self._next.kind != "end":
            raise self._missing_operator("an operator (+ - : * ^)")
        factors = list(self._factors)
        return tuple(FormulaTerm(tuple(factors[i] for i in _bits(term))) for term in sorted(terms, key=int.bit_count))

    # Operators

    def _sum(self) -> Terms:
        terms: Terms = {}
        while True:
            first = self._next
            removing = self._accept("+-") is not None and first.text == "-"
            if not removing and self._at("-") and self._tokens[self._position + 1].kind == "number":
                removing = bool(self._take())  # as in "a + -1"
            self._removing ^= removing
            if self._next.kind == "number":
                operand = self._constant()
            elif self._next.text == "auto" and self._at("(", ahead=1) and not (self._depth or removing):
                operand = self._auto()
            else:
                operand = self._crossing()
            self._removing ^= removing
            if removing:
                self._remove(terms, operand, first)
            else:
                terms.update(operand)
                self._check_count(terms, first)
            if not self._at("+-"):
                return terms

    def _constant(self) -> Terms:
        token = self._take()
        if token.text not in ("0", "1") or self._at(":*^"):
            raise self._misplaced_number(token)
        self.intercept = (token.text == "1") != self._removing
        self._constants.append(token)
        return {}

    def _auto(self) -> Terms:
        function = self._take()
        if self.auto is not None:
            raise self._error(function, "auto() may be used once. List all its dimensions, as in auto(age, year).")
        self._take()
        names: list[str] = []
        while not self._accept(")"):
            if names:
                self._expect(",", "',' or ')', as in auto(age, year)")
            names.append(self._variable("a dimension, as in auto(age, year)"))
            if names[-1] in names[:-1]:
                raise self._error(self._last, f"auto() has {names[-1]!r} twice.")
        if self._at(":*^"):
            raise self._error(function, _AUTO_STANDS_ALONE)
        self.auto = tuple(names)
        return {}

    def _remove(self, terms: Terms, unwanted: Terms, minus: Token) -> None:
        """R ignores the removal of a factor that is not there. That hides a misspelling, so it is refused."""
        if not unwanted:
            return
        present = _union(terms)
        if absent := _union(unwanted) & ~present:
            factors = list(self._factors)
            label = factors[_bits(absent)[0]].label
            hint = suggest(label, (factors[i].label for i in _bits(present)))
            span = (minus.span[0], self._last.span[1])
            raise caret_error(self._text, span, f"{label!r} cannot be removed, as no term before it has it.{hint}")
        for term in unwanted:
            terms.pop(term, None)

    def _crossing(self) -> Terms:
        constants = len(self._constants)
        terms = self._interaction()
        while operator := self._accept("*"):
            right = self._interaction()
            self._refuse_constants(constants)
            terms = terms | right | self._multiply(terms, right, operator)
            self._check_count(terms, operator)
        return terms

    def _interaction(self) -> Terms:
        constants = len(self._constants)
        terms = self._power()
        while operator := self._accept(":"):
            right = self._power()
            self._refuse_constants(constants)
            terms = self._multiply(terms, right, operator)
        return terms

    def _power(self) -> Terms:
        constants = len(self._constants)
        is_group = self._at("(")
        terms = base = self._atom()
        if operator := self._accept("^"):
            self._refuse_constants(constants)
            exponent = self._number("the power", 1, MAX_FACTORS_IN_TERM)
            if not is_group:
                message = "'^' crosses the terms of a sum, as in (a + b)^2. For powers of x, write poly(x, 2)."
                raise self._error(operator, message)
            for _ in range(exponent - 1):
                terms = self._multiply(base, terms, operator)
        return terms

    def _multiply(self, left: Terms, right: Terms, operator: Token) -> Terms:
        if not (left and right):
            raise self._error(operator, "one side of this operator has no terms left.")
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise self._error(operator, f"expanding it passes the limit of {MAX_PRODUCTS:,} products of terms.")
        terms: Terms = {}
        for term in left:
            terms.update({term | other: None for other in right})
            self._check_count(terms, operator)
        if any(term.bit_count() > MAX_FACTORS_IN_TERM for term in terms):
            raise self._error(operator, f"a term passes the limit of {MAX_FACTORS_IN_TERM} factors.")
        return terms

    def _check_count(self, terms: Terms, token: Token) -> None:
        if len(terms) > MAX_TERMS:
            raise self._error(token, f"it expands past the limit of {MAX_TERMS:,} terms. Use fewer interactions.")

    def _refuse_constants(self, known: int) -> None:
        """R reads (1 + a):b as a:b, which nobody expects."""
        if len(self._constants) > known:
            raise self._misplaced_number(self._constants[known])

    # Factors

    def _atom(self) -> Terms:
        if opening := self._accept("("):
            return self._group(opening)
        if self._next.kind == "number":
            raise self._misplaced_number(self._next)
        if self._next.kind == "name" and self._at("(", ahead=1):
            return self._call()
        start = self._next.span[0]
        variable = self._variable("a term")
        if not self._accept("["):
            return self._term(FormulaFactor("name", variable, span=self._since(start)))
        if self._next.kind != "name":
            raise self._expected(f"the name of a contrast of {variable!r}")
        contrast = self._take().text
        self._expect("]", "']' (a contrast's name needs backquotes if it has spaces or signs)")
        return self._term(FormulaFactor("contrast", variable, contrast=contrast, span=self._since(start)))

    def _group(self, opening: Token) -> Terms:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._error(opening, f"parentheses are nested past the limit of {MAX_NESTING}.")
        terms = self._sum()
        if self._next.kind == "end":
            raise self._error(opening, "this '(' is never closed.")
        if not self._accept(")"):
            raise self._missing_operator("an operator or ')'")
        self._depth -= 1
        return terms

    def _call(self) -> Terms:
        function = self._take()
        if function.text == "auto":
            raise self._error(function, _AUTO_STANDS_ALONE)
        if function.text not in _USAGE:
            known = [*_USAGE, "auto"]
            hint = f" {_INSTEAD[function.text]}" if function.text in _INSTEAD else suggest(function.text, known)
            raise self._error(function, f"there is no function {function.text!r}.{hint}")
        self._take()
        start, usage = function.span[0], f"as in {_USAGE[function.text]}"
        variable = self._variable(f"a variable, {usage}")
        if function.text == "smooth":
            return self._smooth(function, variable, usage)
        if function.text == "random":
            self._expect(")", f"')', {usage}")
            return self._term(FormulaFactor("random", variable, span=self._since(start)))
        self._expect(",", f"',' and a number, {usage}")
        if function.text == "spline":
            size = self._number("the number of columns", 1, MAX_BASIS)
            self._expect(")", f"')', {usage}")
            return self._term(FormulaFactor("spline", variable, size=size, span=self._since(start)))
        degrees = self._degrees()
        self._expect(")", f"')', {usage}")
        return self._term(FormulaFactor("poly", variable, degrees=degrees, span=self._since(start)))

    def _degrees(self) -> tuple[int, ...]:
        if not self._at("["):
            return tuple(range(1, self._number("a degree", 1, MAX_DEGREE) + 1))
        start = self._next.span[0]
        degrees = self._numbers("a degree", 1, MAX_DEGREE)
        if len(set(degrees)) < len(degrees):
            raise caret_error(self._text, self._since(start), "a degree is listed twice.")
        return tuple(sorted(degrees))

    def _smooth(self, function: Token, variable: str, usage: str) -> Terms:
        """smooth(a, b) is smooth(a) * smooth(b)."""
        variables = [variable]
        sizes: list[int | None] = [None, None]
        if self._at(",") and self._tokens[self._position + 1].kind == "name":
            self._take()
            variables.append(self._variable("a variable"))
            if variables[1] == variable:
                raise self._error(self._last, f"the smooth has {variable!r} twice.")
        if self._accept(","):
            start, what = self._next.span[0], "the number of B-splines"
            if self._at("["):
                sizes = [*self._numbers(what, 3, MAX_BASIS)]
                if len(sizes) != len(variables):
                    raise caret_error(self._text, self._since(start), f"give one size a variable, {usage}.")
            else:
                sizes = [self._number(what, 3, MAX_BASIS)] * len(variables)
        self._expect(")", f"')', {usage}")
        terms: Terms = {}
        for name, size in zip(variables, sizes, strict=False):
            margin = self._term(FormulaFactor("smooth", name, size=size, span=self._since(function.span[0])))
            terms = terms | margin | {term | other: None for term in terms for other in margin}
        return terms

    def _term(self, factor: FormulaFactor) -> Terms:
        return {1 << self._factors.setdefault(factor, len(self._factors)): None}

    def _variable(self, what: str) -> str:
        if self._next.kind != "name":
            raise self._expected(what)
        token = self._take()
        if token.text == self.response:
            raise self._error(token, f"{token.text!r} is the response, so it cannot be in a term too.")
        self.places.setdefault(token.text, token.span)
        return token.text

    def _numbers(self, what: str, least: int, most: int) -> list[int]:
        self._take()
        numbers = [self._number(what, least, most)]
        while self._accept(","):
            numbers.append(self._number(what, least, most))
        self._expect("]", "',' or ']'")
        return numbers

    def _number(self, what: str, least: int, most: int) -> int:
        token = self._take()
        is_whole = token.kind == "number" and token.text.isdecimal() and len(token.text) < 10
        if not (is_whole and least <= int(token.text) <= most):
            raise self._error(token, f"{what} must be a whole number from {least} to {most}.")
        return int(token.text)

    # Tokens and faults

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    @property
    def _last(self) -> Token:
        return self._tokens[self._position - 1]

    def _since(self, start: int) -> Span:
        return start, self._last.span[1]

    def _take(self) -> Token:
        self._position += 1
        return self._last

    def _at(self, symbols: str, ahead: int = 0) -> bool:
        token = self._tokens[self._position + ahead]
        return token.kind == "symbol" and token.text in symbols

    def _accept(self, symbols: str) -> Token | None:
        return self._take() if self._at(symbols) else None

    def _expect(self, symbol: str, what: str) -> None:
        if not self._accept(symbol):
            raise self._expected(what)

    def _error(self, token: Token, message: str) -> InputError:
        return caret_error(self._text, token.span, message)

    def _expected(self, what: str, advice: str = "") -> InputError:
        found = "the formula ends" if self._next.kind == "end" else f"found {self._next.text[:50]!r}"
        return self._error(self._next, f"expected {what}, but {found}.{advice}")

    def _missing_operator(self, what: str) -> InputError:
        if self._at("~"):
            return self._error(self._next, "only one name, the column of counts, may come before '~'.")
        if self._last.kind == "name" and self._next.kind in ("name", "number"):
            joined = quoted(f"{self._last.text[:50]} {self._next.text[:50]}")
            return self._expected(what, f" A name with spaces needs backquotes: {joined}.")
        return self._expected(what)

    def _misplaced_number(self, token: Token) -> InputError:
        if token.text in ("0", "1"):
            return self._error(token, f"{token.text} sets the intercept, and cannot be part of a product or power.")
        word = token.text[:50]
        return self._error(token, f"{word} is not a term. A name that starts with a digit needs backquotes: `{word}`.")


def _union(terms: Iterable[int]) -> int:
    union = 0
    for term in terms:
        union |= term
    return union


def _bits(term: int) -> list[int]:
    """The numbers of a term's factors, ascending."""
    numbers = []
    while term:
        numbers.append((term & -term).bit_length() - 1)
        term &= term - 1
    return numbers
