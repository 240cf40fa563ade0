"""A cursor over a formula's tokens. The parser reads operators with it, and each kind of term its own arguments."""

from __future__ import annotations

from tablecombine.design.formula.tokens import Span, Token, caret_error, tokenize
from tablecombine.errors import InputError


class Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.response: str | None = None
        self.places: dict[str, Span] = {}  # where each name first appears
        self._tokens = tokenize(text)
        self._position = 0

    def variable(self, what: str) -> str:
        if self.next.kind != "name":
            raise self.expected(what)
        token = self.take()
        if token.text == self.response:
            raise self.error(token, f"{token.text!r} is the response, so it cannot be in a term too.")
        self.places.setdefault(token.text, token.span)
        return token.text

    def numbers(self, what: str, least: int, most: int) -> list[int]:
        self.take()
        numbers = [self.number(what, least, most)]
        while self.accept(","):
            numbers.append(self.number(what, least, most))
        self.expect("]", "',' or ']'")
        return numbers

    def number(self, what: str, least: int, most: int) -> int:
        token = self.take()
        is_whole = token.kind == "number" and token.text.isdecimal() and len(token.text) < 10
        if not (is_whole and least <= int(token.text) <= most):
            raise self.error(token, f"{what} must be a whole number from {least} to {most}.")
        return int(token.text)

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    @property
    def last(self) -> Token:
        return self._tokens[self._position - 1]

    @property
    def following(self) -> Token:
        return self._tokens[self._position + 1]

    def since(self, start: int) -> Span:
        return start, self.last.span[1]

    def take(self) -> Token:
        self._position += 1
        return self.last

    def at(self, symbols: str, ahead: int = 0) -> bool:
        token = self._tokens[self._position + ahead]
        return token.kind == "symbol" and token.text in symbols

    def accept(self, symbols: str) -> Token | None:
        return self.take() if self.at(symbols) else None

    def expect(self, symbol: str, what: str) -> None:
        if not self.accept(symbol):
            raise self.expected(what)

    def error(self, token: Token, message: str) -> InputError:
        return caret_error(self.text, token.span, message)

    def expected(self, what: str, advice: str = "") -> InputError:
        found = "the formula ends" if self.next.kind == "end" else f"found {self.next.text[:50]!r}"
        return self.error(self.next, f"expected {what}, but {found}.{advice}")
