"""Numbers as people write them, and the marks that stand in for them.

`1.234` is a thousand and more in Copenhagen and little more than one in London. Each cell is read both ways; a cell
that only one convention can read settles its column.
"""

import re
from collections.abc import Iterable

from tablecombine.tables.core.coded_column import Number
from tablecombine.tables.core.words import fold

_GROUPED = {
    ".": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:(?:,\d{3})+|(?:,\d\d)+,\d{3}|(?:[ '’]\d{3})+))(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:(?:\.\d{3})+|(?:[ '’]\d{3})+))(?:,\d*)?", re.ASCII),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII) for mark in _GROUPED
}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", ".", "..", "...", "…", ":", "missing"}
_MISSING |= {"not applicable", "not available"}
_SUPPRESSED = {"suppressed", "supp", "supp.", "confidential"}
_SUPPRESSED |= {"*", "**", "***", "x", "[x]", "c", "[c]", "(c)", "s", "(s)"}
_LESS_THAN = re.compile(r"(<=|≤|<) ?([1-9]\d{0,3})", re.ASCII)
DASHES = {"-", "–", "—", "−", "--"}


def read_number(text: str, decimal: str) -> float | None:
    """The number that the text spells with this decimal mark, if any."""
    if isinstance(text, Number):
        return float(text) if text else None
    if len(text) > 400:
        return None
    if text.isascii() and text.isdigit():
        return float(text)
    text = text.replace("−", "-")
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^\d{decimal}-]", "", text).replace(",", "."))
    return None


def is_number(text: str) -> bool:
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def is_missing(text: str) -> bool:
    return fold(text) in _MISSING


def is_suppressed(text: str) -> bool:
    return fold(text) in _SUPPRESSED or _LESS_THAN.fullmatch(text) is not None


def is_value(text: str) -> bool:
    """Whether a cell could be in a column of counts."""
    return is_number(text) or is_missing(text) or is_suppressed(text) or text in DASHES


def own_bounds(text: str) -> tuple[float, float] | None:
    """The counts that a mark such as `<5` stands for."""
    found = _LESS_THAN.fullmatch(text)
    return (0.0, float(found[2]) - (found[1] == "<")) if found else None


def evidence(texts: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """A cell that proves each decimal mark, and the cells that read differently under the two."""
    proof: dict[str, str] = {}
    doubtful = []
    ungrouped = None
    for text in texts:
        if isinstance(text, Number):
            continue
        if "." not in text and "," not in text:
            if len(text) > 3 and text.isdigit():
                ungrouped = text
            continue
        if "." in proof and "," not in text and text[-4:-3] != ".":  # it can neither be grouped nor prove more
            continue
        point, comma = read_number(text, "."), read_number(text, ",")
        if point is not None and comma is not None:
            doubtful.append(text)
        elif point is not None or comma is not None:
            proof.setdefault("." if point is not None else ",", text)
    marks = {"." if "." in text else "," for text in doubtful}
    if not proof and ungrouped and len(marks) == 1:  # thousands are not grouped here, so the mark is a decimal one
        proof[marks.pop()] = ungrouped
    return proof, doubtful


def by_custom(texts: Iterable[str], doubtful: list[str], separator: str, whole: bool) -> str | None:
    """The decimal mark of a column that proves neither, where the file's separator leaves one sensible reading."""
    marks = {"." if "." in text else "," for text in doubtful}
    if len(marks) > 1:
        return None
    small = any(text.isdigit() for text in texts)  # 800 beside 1.083: the others have no decimals
    if marks == {","}:
        return "." if separator == "," or (separator != ";" and small) else None
    if separator == ";":
        return "," if small else None
    return "." if separator == "," and not small and not whole else None
