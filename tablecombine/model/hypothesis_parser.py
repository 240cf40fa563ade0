"""Linear combinations of coefficients, from what a user writes. Nothing here is ever run as code.

Column names hold brackets, colons, commas and hyphens, so the text is not cut into tokens first: at each place the
longest column name that fits is taken, whatever its spacing.
"""

from __future__ import annotations

import bisect
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from tablecombine.design.blocks import Design
from tablecombine.design.level_order import term_name
from tablecombine.errors import InputError, suggest

Hypothesis = str | Mapping[str, float] | Sequence[str | Mapping[str, float]]
_Row = tuple[dict[int, float], float, str]  # weights by column, the value, the label

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_FORMS = "a term's name, text such as 'a[x] - 2*a[y] = 0.5', a mapping of column names to weights, or a list of those"


def combinations(design: Design, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """L (rows × columns), the values c in Lβ = c, and a label for each row. A term gives one row a column."""
    rows: list[_Row] = []
    for part in parts(hypothesis):
        if isinstance(part, Mapping):
            rows.append(_from_mapping(design, part))
        elif (term := term_named(design, part)) is not None:
            span = design.spans[term]
            if span.start == span.stop:
                raise InputError(f"The term {term} has no columns, since a factor in it has only one level.")
            rows += [({i: 1.0}, 0.0, design.columns[i]) for i in range(span.start, span.stop)]
        else:
            rows += _Reader(design, part).rows()
    matrix = np.zeros((len(rows), len(design.columns)))
    for row, (weights, value, label) in zip(matrix, rows, strict=True):
        row[list(weights)] = list(weights.values())
        if not np.isfinite(row).all() or not math.isfinite(value):
            raise InputError(f"Hypothesis {label!r}: its numbers must be finite.")
        if not row.any():
            raise InputError(f"Hypothesis {label!r}: it gives no coefficient a weight.")
    return matrix, np.array([value for _, value, _ in rows]), [label for _, _, label in rows]


def parts(hypothesis: Hypothesis) -> list[str | Mapping[str, float]]:
    """The hypothesis as a list of texts and mappings."""
    listed = [hypothesis] if isinstance(hypothesis, str | Mapping) else hypothesis
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(p, str | Mapping) for p in listed):
        raise InputError(f"A hypothesis is {_FORMS}.")
    return list(listed)


def term_named(design: Design, text: object) -> str | None:
    """The design's name for the term that the text names, in any spacing and order of factors."""
    if not isinstance(text, str):
        return None
    if text.strip() in design.spans:
        return text.strip()
    if text.strip() == "1" or re.search(r"[-+*^~=]", re.sub(r"`[^`]*`", "", text)):
        return None  # a number, or an expression
    return term_name(design.formula, text)


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _from_mapping(design: Design, mapping: Mapping[str, float]) -> _Row:
    places = {name: i for i, name in enumerate(design.columns)}
    for name, weight in mapping.items():
        if name not in places:
            raise InputError(f"Hypothesis: the model has no column {name!r}.{suggest(name, places)}")
        if not isinstance(weight, Real) or isinstance(weight, bool):
            raise InputError(f"Hypothesis: the weight of {name} must be a number, not {weight!r}.")
    weights = {name: float(weight) for name, weight in mapping.items()}
    signed = (f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):g}*'}{n}" for n, w in weights.items() if w)
    return {places[name]: w for name, w in weights.items()}, 0.0, " ".join(signed).removeprefix("+ ")


class _Reader:
    """sides = side ('=' side)*;  side = product (('+' | '-') product)*;  a product has at most one unknown factor."""

    _CONSTANT = -1  # the key of a side's constant among its columns' weights
    _DEEPEST = 50

    def __init__(self, design: Design, text: str) -> None:
        self.design, self.text, self.at, self.depth = design, text, 0, 0
        self.places = [i for i, letter in enumerate(text) if not letter.isspace()]
        self.letters = _squeezed(text)
        self.columns: dict[str, list[int]] = {}
        for i, name in enumerate(design.columns):
            self.columns.setdefault(_squeezed(name), []).append(i)
        self.lengths = sorted({len(name) for name in self.columns}, reverse=True)

    def rows(self) -> list[_Row]:
        sides: list[tuple[dict[int, float], str]] = []
        while not sides or self._take("==") or self._take("="):
            start = self.at
            sides.append((self._side(), self.text[self.places[start] : self.places[self.at - 1] + 1]))
        if self.at < len(self.letters):
            raise self._fault("expected +, -, *, / or = here. Give several hypotheses as a list.")
        rows = []
        last, last_text = sides.pop() if len(sides) > 1 else ({}, "")
        for side, text in sides:
            weights = _sum(side, last, -1.0)
            value = 0.0 - weights.pop(self._CONSTANT, 0.0)
            rows.append((weights, value, f"{text} = {last_text}" if last_text else text))
        return rows

    def _take(self, symbol: str) -> bool:
        found = self.letters.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def _side(self) -> dict[int, float]:
        total = self._product()
        while (minus := self._take("-")) or self._take("+"):
            total = _sum(total, self._product(), -1.0 if minus else 1.0)
        return total

    def _product(self) -> dict[int, float]:
        result = self._factor()
        while (dividing := self._take("/")) or self._take("*"):
            start, other = self.at, self._factor()
            if not dividing and set(result) == {self._CONSTANT}:
                result, other = other, result
            if set(other) != {self._CONSTANT}:
                raise self._fault("a coefficient can only be multiplied or divided by a number.", start)
            if dividing and other[self._CONSTANT] == 0:
                raise self._fault("this divides by zero.", start)
            result = _sum({}, result, 1 / other[self._CONSTANT] if dividing else other[self._CONSTANT])
        return result

    def _factor(self) -> dict[int, float]:
        sign = 1.0
        while (column := self._column()) is None and ((minus := self._take("-")) or self._take("+")):
            sign = -sign if minus else sign
        if column is not None:
            return {column: sign}
        if self.at < len(self.places) and (number := _NUMBER.match(self.text, self.places[self.at])):
            self.at = bisect.bisect_left(self.places, number.end())
            return {self._CONSTANT: sign * float(number[0])}
        logarithm = self._take("log(")
        if not logarithm and not self._take("("):
            raise self._unknown()
        self.depth += 1
        if self.depth > self._DEEPEST:
            raise self._fault("there are too many brackets.")
        start, inner = self.at, self._side()
        if not self._take(")"):
            raise self._fault("expected ) here.")
        self.depth -= 1
        if logarithm and (set(inner) != {self._CONSTANT} or not inner[self._CONSTANT] > 0):
            raise self._fault("log() takes a positive number.", start)
        return _sum({}, {self._CONSTANT: math.log(inner[self._CONSTANT])} if logarithm else inner, sign)

    def _column(self) -> int | None:
        for length in self.lengths:
            end = self.at + length
            found = self.columns.get(self.letters[self.at : end]) if end <= len(self.letters) else None
            if found and self.letters[end : end + 1] in ("", *"+-*/=)<>,;"):
                written = self.text[self.places[self.at] : self.places[end - 1] + 1]
                found = [i for i in found if self.design.columns[i] == written] or found
                if len(found) > 1:
                    raise self._fault(f"{written!r} could be more than one column.")
                self.at = end
                return found[0]
        return None

    def _unknown(self) -> InputError:
        rest = self.text[self.places[self.at] :] if self.at < len(self.places) else ""
        match = re.match(r"(\[[^\]]*\]|\([^()]*\)|[^-+*/=()])+", rest)
        if match is None:
            return self._fault("expected a column's name or a number here.")
        name, design = match[0].strip(), self.design
        if (term := term_named(design, name)) is not None and design.columns[design.spans[term]]:
            first = design.columns[design.spans[term]][0]
            return self._fault(f"{name} is a term. Name it alone, list several terms, or use columns such as {first}.")
        return self._fault(
            f"the model has no term or column {name!r}.{suggest(name, [*design.spans, *design.columns])}"
        )

    def _fault(self, message: str, at: int | None = None) -> InputError:
        at = self.at if at is None else at
        place = self.places[at] if at < len(self.places) else len(self.text)
        start = max(0, place - 60)
        shown = re.sub(r"\s", " ", self.text[start : place + 60])
        return InputError(f"Hypothesis: {message}\n  {shown}\n  {' ' * (place - start)}^")


def _sum(one: dict[int, float], other: dict[int, float], factor: float) -> dict[int, float]:
    return one | {key: one.get(key, 0.0) + factor * value for key, value in other.items()}
