"""A formula's text as tokens, and errors that put a caret under a place in it."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from typing import Literal

from tablecombine.errors import InputError

MAX_LENGTH = 100_000
_SHOWN = 50  # characters quoted on each side of a fault
_SYMBOLS = "+-:*^()[],~"
_DIGITS = "0123456789"
_ADVICE = {
    "/": "For b nested in a, write a + a:b.",
    "%": "For b nested in a, write a + a:b.",
    "|": "For a shrunken factor, write random(county).",
    "=": "Arguments go by position, as in poly(age, 3), and a response comes before '~'.",
    "'": "Put a name with spaces or signs in backquotes, as in `Age group`.",
    '"': "Put a name with spaces or signs in backquotes, as in `Age group`.",
    "\N{MINUS SIGN}": "Write a minus as '-'.",
    "\N{EN DASH}": "Write a minus as '-'.",
}

Span = tuple[int, int]


@dataclass(frozen=True)
class Token:
    """A name (without its backquotes), a number, one symbol, or the end of the text."""

    kind: Literal["name", "number", "symbol", "end"]
    text: str
    span: Span


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula, closed by an `end` token."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    tokens = []
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
        else:
            tokens.append(_token_at(text, position))
            position = tokens[-1].span[1]
    end = len(text.rstrip())
    return [*tokens, Token("end", "", (end, end + 1))]


def quoted(name: str) -> str:
    """A name as a formula must spell it."""
    is_plain = name.strip(".") and _starts_name(name[0]) and all(map(_continues_name, name))
    return name if is_plain else f"`{name}`"


def caret_error(text: str, span: Span, message: str) -> InputError:
    """The message, then the formula near the span with carets under the span."""
    start, stop = span[0], min(span[1], span[0] + _SHOWN)
    before = ("..." if start > _SHOWN else "") + text[max(0, start - _SHOWN) : start]
    after = text[stop : stop + _SHOWN] + ("..." if len(text) > stop + _SHOWN else "")
    before, marked, after = map(_one_line, (before, text[start:stop], after))
    carets = " " * _width(before) + "^" * max(1, _width(marked))
    return InputError(f"In the formula: {message}\n  {(before + marked + after).rstrip()}\n  {carets}")


def _token_at(text: str, start: int) -> Token:
    first = text[start]
    if text.startswith("**", start):
        raise caret_error(text, (start, start + 2), "'**' is not an operator. Write '^'.")
    if first in _SYMBOLS:
        return Token("symbol", first, (start, start + 1))
    if first == "`":
        close = text.find("`", start + 1)
        if close < 0:
            raise caret_error(text, (start, start + 1), "this backquote is never closed.")
        if close == start + 1:
            raise caret_error(text, (start, close + 1), "there is no name between these backquotes.")
        return Token("name", text[start + 1 : close], (start, close + 1))
    if first not in _DIGITS and not _starts_name(first):
        advice = _ADVICE.get(
            first, "The operators are + - : * ^ and parentheses; other signs need a `backquoted` name."
        )
        raise caret_error(text, (start, start + 1), f"{first!r} is not allowed. {advice}")
    stop = start + 1
    while stop < len(text) and _continues_name(text[stop]):
        stop += 1
    word = text[start:stop]
    if not word.strip("."):
        raise caret_error(text, (start, stop), "'.' does not stand for the other variables. Name each one.")
    return Token("number" if first in _DIGITS else "name", word, (start, stop))


def _starts_name(character: str) -> bool:
    return character == "." or character.isidentifier()


def _continues_name(character: str) -> bool:
    return character == "." or ("a" + character).isidentifier()


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _width(text: str) -> int:
    """Columns on a terminal: none for a combining accent, two for a wide character."""
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)
