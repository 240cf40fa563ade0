"""The footer of a CDC WONDER export: the query, and the caveats that say what `Suppressed` stands for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tablecombine.tables.core.coded_column import Coded
from tablecombine.tables.core.words import clean
from tablecombine.tables.files.find_table import Sheet

_SETTINGS = re.compile(r"Dataset|Group By|Show .*|Calculate Rates Per|Rate Options|Standard Population|Title")
_NUMBERS = {"five": 5, "six": 6, "nine": 9, "ten": 10, "eleven": 11, "fifteen": 15, "sixteen": 16, "twenty": 20}
_N = rf"(\d{{1,2}}(?![\d%]|[,.]\d)|{'|'.join(_NUMBERS)})"
_UNDER = re.compile(rf"(?:fewer than|less than|<) ?{_N}(?! ?(?:percent|years?))")
_UP_TO = re.compile(rf"\b{_N} or (?:fewer|less)")
_RANGE = re.compile(r"\(([01]) ?- ?(\d{1,2})\)")
_ORIGIN = r"(?:Non-)?Hispanic"


@dataclass(frozen=True)
class Footer:
    query: dict[str, str]
    sentences: tuple[str, ...]  # those of the messages and caveats that speak of suppression

    @staticmethod
    def of(grid: Sheet) -> Footer:
        separator = grid.separator or " "
        rule = next((row for row in grid.below if "---" in row.cells), None)
        # A column that was added in a spreadsheet may have been filled down beside the footer.
        own = slice(at := rule.cells.index("---"), at + 1) if rule and len(rule.filled()) > 1 else slice(None)
        lines = [clean(separator.join(row.cells[own]).strip(separator)) for row in grid.below]
        start = int(lines[:1] == ["---"])
        end = lines.index("---", start) if "---" in lines[start:] else len(lines)
        query: dict[str, str] = {}
        key = None
        for text in lines[start:end]:  # long values run over several lines
            if found := re.fullmatch(r"([A-Z0-9][^:;()]{1,60}):(.*)", text):
                key = found[1]
                query[key] = found[2].strip()
            elif key:
                query[key] += " " + text
        sentences = re.split(r"</?(?:li|ol|ul|br/?)>|(?<=[a-z)])\. ", " ".join(lines[end:]))
        about = tuple(text for text in sentences if "suppress" in text.lower())
        return Footer({key: value for key, value in query.items() if value}, about)

    @property
    def dataset(self) -> str:
        return self.query.get("Dataset", "")

    @property
    def filters(self) -> dict[str, str]:
        return {key: value for key, value in self.query.items() if not _SETTINGS.fullmatch(key)}

    def hides(self, setting: str, seen: bool) -> bool:
        """Whether such rows are left out. A setting that is `Disabled` could not be turned on."""
        return self.query.get(setting) in ("False", "Disabled") and not seen

    def threshold(self) -> tuple[int | None, int] | None:
        """The least count that is suppressed, if that is said, and the greatest."""
        for sentence in map(str.lower, self.sentences):
            subject = sentence.partition("suppress")[0]
            if "population" in sentence or ("rate" in subject and "count" not in subject):
                continue
            if found := _RANGE.search(sentence):
                return int(found[1]), int(found[2])
            for pattern, less in ((_UNDER, 1), (_UP_TO, 0)):
                if found := pattern.search(sentence):
                    return None, (_NUMBERS.get(found[1]) or int(found[1])) - less
        return None

    def least_population(self) -> tuple[str, float] | None:
        """The sentence that suppresses some races in metropolitan areas of fewer people, and that number."""
        for sentence in self.sentences:
            if "MSA" in sentence and (found := re.search(r"population .*less than (\d[\d,]*)", sentence)):
                return sentence, float(found[1].replace(",", ""))
        return None

    def withheld(self, labels: Mapping[str, Coded], count: int) -> np.ndarray:
        """The rows of groups that a state has suppressed whatever their size.

        `labels` has whichever of state, race, origin and year are known. In a table of metropolitan areas, whose
        states are not given, it has `area`, and the groups are taken to be withheld anywhere.
        """
        result = np.zeros(count, bool)
        for sentence in self.sentences:
            groups, found, places = sentence.rpartition("residents of")
            if not found:
                continue
            here = np.full(count, "area" in labels)
            if "state" in labels:
                here = _among(labels["state"], _named(labels["state"], places))
            for clause in groups.split(" and for "):
                chosen = here & _groups(clause, labels, count)
                spans = re.findall(r"\b(\d{4})(?: ?- ?(\d{4}))?\b", clause)
                if spans and "year" in labels:
                    years = {str(year) for a, b in spans for year in range(int(a), int(b or a) + 1)}
                    chosen &= _among(labels["year"], years)
                result |= chosen
        return result


def _among(column: Coded, wanted: set[str]) -> np.ndarray:
    return column.each(lambda text: text in wanted)


def _named(column: Coded, sentence: str) -> set[str]:
    """The labels in a sentence, longest first, so that West Virginia does not name Virginia."""
    named = set()
    for text in sorted(filter(None, set(column.texts)), key=len, reverse=True):
        sentence, times = re.subn(rf"\b{re.escape(text)}\b", "", sentence)
        named |= {text} if times else set()
    return named


def _groups(clause: str, labels: Mapping[str, Coded], count: int) -> np.ndarray:
    """The rows of the races, the origins, and the races of one origin, that a clause names."""
    result = np.zeros(count, bool)

    def of_origin(origin: str) -> np.ndarray:
        return _among(labels["origin"], {origin}) if "origin" in labels else np.zeros(count, bool)

    for race in set(filter(None, labels["race"].texts)) if "race" in labels else ():
        for origin in re.findall(rf"(?:({_ORIGIN}) )?{re.escape(race)}", clause):
            result |= _among(labels["race"], {race}) & (of_origin(origin) if origin else True)
    for origin in re.findall(rf"({_ORIGIN})\b(?! (?:Asian|Black|White|American))", clause):
        result |= of_origin(origin)
    return result
