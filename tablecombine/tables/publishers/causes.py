"""Lists of causes of death in which some causes hold others, told from their ICD-10 codes."""

import re
from collections.abc import Sequence

Span = tuple[str, str]  # the first and last code, padded to four characters

_PART = re.compile(r"([A-Z])(\d{0,3})(?:-([A-Z])?(\d{0,3}))?")
_NAMED = {"ACC": "V01-X59_Y85_Y86", "TOXICO": "F11-F16_F18_F19", "U_COV19": "U07"}  # Eurostat's


def overlapping(labels: Sequence[str]) -> list[tuple[str, str]] | None:
    """Pairs of causes that share codes, the wider first; or None if some label does not show its codes.

    A label is a code such as `I20-I25` or `J45_J46`, or text that ends with codes in brackets. A remainder (`I_OTH`)
    is a part of its chapter that none of the chapter's other parts overlap.
    """
    read = {label: _read(label) for label in labels}
    if not all(spans for spans, _ in read.values()):
        return None
    width = {
        label: (sum(_number(b) - _number(a) + 1 for a, b in spans), not rest) for label, (spans, rest) in read.items()
    }
    ordered = sorted(labels, key=width.__getitem__, reverse=True)
    return [
        (wide, narrow)
        for i, wide in enumerate(ordered)
        for narrow in ordered[i + 1 :]
        if not read[wide][1] and any(a <= d and c <= b for a, b in read[wide][0] for c, d in read[narrow][0])
    ]


def _number(code: str) -> int:
    return 1000 * ord(code[0]) + int(code[1:])


def _read(label: str) -> tuple[list[Span], bool]:
    """A cause's spans of codes, and whether it is what remains of them."""
    found = re.search(r"\(([^()]*)\)$", label)
    text = found[1] if found else label
    rest = text.endswith("_OTH") or text.startswith("remainder of ")
    text = text.removesuffix("_OTH").removeprefix("remainder of ")
    parts = [_PART.fullmatch(part) for part in re.split(r"[_,]", re.sub(r"[*. ]", "", _NAMED.get(text, text)))]
    if not all(parts):
        return [], False
    spans = []
    for letter, first, last_letter, last in (part.groups() for part in parts if part):
        spans.append(
            (letter + first.ljust(3, "0"), (last_letter or letter) + (first if last is None else last).ljust(3, "9"))
        )
    return spans, rest
