"""Two labels of one dimension that look like one level, spelt two ways.

Labels that differ only in punctuation, accents or padding are suspect wherever they are. Labels one slip of the
keyboard apart are as often real (Iceland, Ireland), so they are suspect only where each fills the other's gaps.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from tablecombine.errors import listing
from tablecombine.tables.core.table import Labels, Note, Table
from tablecombine.tables.core.words import quoted, sex_of, toml_key, unaccented, without_footnote
from tablecombine.tables.core.working_table import group

_MOST_LABELS = 20_000  # that are searched for slips
_MOST_PAIRS = 200
_SHORTEST_WORD = 4  # in which a letter can be a slip: Region A and Region B are two regions
_LOOK_ALIKES = str.maketrans("аеорсухіјкмнтвαορτν", "aeopcyxijkmhtbaoptv")  # Cyrillic and Greek letters
_WORDS = re.compile(r"&|\b(?:saint|sankt|the)\b")
_PLAINER = {"&": "and", "saint": "st", "sankt": "st", "the": ""}
# Letters, whole numbers with their inner marks, and the signs that tell A+ from A- and <5 from 5.
_TOKENS = re.compile(r"[^\W\d_]+|\d+(?:[.,:/-]\d+)*|[+<>=≤≥%#]|(?<=\w)-$|^-(?=\d)")

Pair = tuple[str, str]


def similar_labels(name: str, tables: Sequence[Table], exempt: Iterable[str]) -> Iterator[tuple[int, Note]]:
    """A warning for each table that has a doubtful label, with the table's position. All have the dimension."""
    columns = [table.labels[name] for table in tables]
    held = [set(column.levels) for column in columns]
    everything = list(dict.fromkeys(label for column in columns for label in column.levels))
    exempt = set(exempt)
    if exempt.issuperset(everything):
        return
    pairs = [
        pair
        for pair in _sharing((_plain(label), label) for label in everything)
        if not any(_beside(table, name, pair) > 1 for table, own in zip(tables, held, strict=True) if own >= set(pair))
    ]
    for table in tables:
        pairs += _slips_within(table, name)
    for one, other in combinations(held, 2):
        odd = [label for label in everything if (label in one) != (label in other)]
        if not (one <= other or other <= one) and len(odd) <= len(one & other) + 2:
            pairs += [pair for pair in _slips(odd) if not any(own >= set(pair) for own in held)]
    pairs = [pair for pair in dict.fromkeys(pairs) if not exempt >= set(pair)]
    if not pairs:
        return
    rows: Counter[str] = Counter()
    for column in columns:
        rows.update(_rows_by_label(column))
    usual = {rare: common for pair in pairs for common, rare in [sorted(pair, key=lambda label: -rows[label])]}
    for i, column in enumerate(columns):
        if own := [label for label in usual if label in held[i]]:
            line = tables[i].lines[int(np.argmax(column.codes == column.levels.index(own[0])))]
            recode = ", ".join(f"{quoted(label)} = {quoted(usual[label])}" for label in own[:4])
            text = (
                f"In column {column.column!r}, {listing((f'{x!r} looks like {usual[x]!r}' for x in own), 4)} "
                f"(from row {line}), but each was kept as a level. If they are the same, set recode = "
                f"{{ {toml_key(name)} = {{ {recode} }} }}. If not, list the levels under [dimensions]."
            )
            yield i, Note(text, "similar-labels")


def _plain(label: str) -> str:
    if label.isdigit():
        return label.lstrip("0")
    if not label.isascii():
        try:
            label = label.encode("cp1252").decode()  # UTF-8 that was once read as Windows text
        except UnicodeError:
            label = without_footnote(label)
    text = _WORDS.sub(lambda word: _PLAINER[word[0]], unaccented(label).translate(_LOOK_ALIKES))
    tokens = _TOKENS.findall(re.sub(r"^0*(\d+)\.0+$", r"\1", text))
    return "".join(token + " " * token[0].isdigit() for token in tokens).strip() or label


def _sharing(keyed: Iterable[tuple[str, str]]) -> list[Pair]:
    """Pairs of labels that have a key in common."""
    seen: dict[str, list[str]] = {}
    pairs = []
    for key, label in keyed:
        earlier = seen.setdefault(key, [])
        if label not in earlier and len(earlier) < 8:
            pairs += [(other, label) for other in earlier]
            earlier.append(label)
    return list(dict.fromkeys(pairs))[:_MOST_PAIRS]


def _slips(labels: Sequence[str]) -> list[Pair]:
    """Pairs that are one letter added, changed or swapped apart, or two names for one sex."""

    def keys(label: str) -> Iterator[tuple[str, str]]:
        text = unaccented(label)
        yield text, label
        yield (len(labels) < 9 and sex_of(label)) or text, label
        for word in re.finditer(rf"[^\W\d_]{{{_SHORTEST_WORD},}}", text[:200]):
            yield from ((text[:i] + text[i + 1 :], label) for i in range(*word.span()))

    found = _sharing(key for label in labels for key in keys(label)) if len(labels) <= _MOST_LABELS else []
    return [(a, b) for a, b in found if _one_apart(unaccented(a), unaccented(b)) or sex_of(a) == (sex_of(b) or "")]


def _one_apart(a: str, b: str) -> bool:
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[i:], b[i:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def _slips_within(table: Table, name: str) -> list[Pair]:
    """Slips whose two labels are never beside each other, and have as many rows together as other levels have."""
    column = table.labels[name]
    if len(table.count) == math.prod(len(own.levels) for own in table.labels.values()):
        return []
    rows = _rows_by_label(column)
    usual, most = sorted(rows.values())[len(rows) // 2], max(rows.values())
    slips = _slips([label for label, count in rows.items() if count < most or len(rows) == 2])
    fill = [(a, b) for a, b in slips if len(rows) == 2 or usual <= rows[a] + rows[b] <= most]
    return [pair for pair in fill if not _beside(table, name, pair) and not _nested(table, name, pair)]


def _rows_by_label(column: Labels) -> dict[str, int]:
    return dict(zip(column.levels, np.bincount(column.codes, minlength=len(column.levels)).tolist(), strict=True))


def _rows_of(table: Table, name: str, label: str) -> np.ndarray:
    return np.flatnonzero(table.labels[name].codes == table.labels[name].levels.index(label))


def _beside(table: Table, name: str, pair: Pair) -> int:
    """How often the two labels have rows that agree on all other labels."""
    rows = np.concatenate([_rows_of(table, name, label) for label in pair])
    others = [own.of_rows(rows) for key, own in table.labels.items() if key != name]
    return len(rows) - group(others, len(rows))[1]


def _nested(table: Table, name: str, pair: Pair) -> bool:
    """Whether the two lie in different levels of a dimension that this one is nested in, as counties do in states."""
    column = table.labels[name]
    first = [_rows_of(table, name, label)[0] for label in pair]
    return len(column.levels) > 2 and any(
        other.codes[first[0]] != other.codes[first[1]]
        and group([column, other], len(table.count))[1] == len(column.levels)
        for key, other in table.labels.items()
        if key != name
    )
