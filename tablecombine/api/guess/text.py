"""A guessed analysis as the text of an analysis file, and as an overview of its tables."""

import os
from pathlib import Path
from typing import Any

from tablecombine.api.guess.columns import CHECK
from tablecombine.api.guess.draft import Draft
from tablecombine.display.text import table as text_table
from tablecombine.errors import listing
from tablecombine.model.builder import DEFAULT
from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.tables.core.words import clean, plural, quoted, toml_key


def analysis_text(draft: Draft, folder: Path, formula: str = DEFAULT) -> str:
    """An analysis file to be saved in `folder`. Every guess in it is marked CHECK."""
    lines = ["# Lines marked CHECK are guesses. Paths are relative to this file.", "", "[dimensions]"]
    for name, declared in draft.dimensions.items():
        comment = CHECK + draft.doubts[name] if name in draft.doubts else _extent(draft, name)
        lines.append(_line(name, declared, comment))
    for name, groups in draft.groups.items():
        lines += ["", f"[groups.{toml_key(name)}]", *(_line(label, members) for label, members in groups.items())]
    for table in draft.tables:
        keys = table.settings(list(draft.kinds))
        keys = {key: keys[key] for key in ("name",) if key in keys} | {"file": _relative(table.path, folder)} | keys
        lines += ["", f"[[{table.role}]]", *(_line(key, value, table.comments.get(key)) for key, value in keys.items())]
        if table.summed:
            lines.append(
                _comment(f"Summed over {listing(table.summed)}. To keep one, add it to [dimensions] and `columns`.")
            )
    for path, name in draft.neighbours:
        lines += ["", "[[neighbours]]", _line("file", _relative(path, folder)), _line("dimension", name)]
    for sentence in list(draft.checks())[: len(draft.left_out)]:
        lines += ["", _comment(sentence)]
    lines += ["", "[model]", _line("formula", formula, "every interaction, shrunken" if formula == DEFAULT else None)]
    return "\n".join(lines) + "\n"


def overview(draft: Draft) -> str:
    """Which dimensions each table has, and what to check."""
    rows = [["table", "read as", *draft.kinds]]
    for table in draft.tables:
        counts = [len(table.labels(name)) for name in draft.kinds]
        cells = [
            plural(n, "band" if kind == "interval" else "level") if n else "-"
            for n, kind in zip(counts, draft.kinds.values(), strict=True)
        ]
        form = "wide" if "across" in table.keys else "stacked" if "stacked" in table.keys else table.raw.layout.format
        rows.append([table.path, table.role + f" ({form})" * (form != "plain"), *cells])
    rows += [[path, "neighbours", *[""] * len(draft.kinds)] for path, _ in draft.neighbours]
    lines = text_table(rows[0], rows[1:], "<" * len(rows[0]))
    checks = list(draft.checks())
    return "\n".join([*lines, *[""] * bool(checks), *checks])


def _extent(draft: Draft, name: str) -> str:
    """A few levels. Tables may band a scale differently, so its labels are not counted."""
    labels = draft.levels(name)
    bands = sorted(filter(is_band, labels), key=band_limits) if draft.kinds[name] == "interval" else []
    return f"from {bands[0]} to {bands[-1]}" if len(bands) > 1 else listing(labels, 4)


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).as_posix()
    except ValueError:  # another drive
        return Path(path).resolve().as_posix()


def _comment(text: str) -> str:
    return "# " + "".join(c for c in clean(text) if c.isprintable())[:160]


def _line(key: str, value: Any, comment: str | None = None) -> str:
    return f"{toml_key(key)} = {_toml(value)}" + (f"  {_comment(comment)}" if comment else "")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return quoted(value) if isinstance(value, str) else str(value).lower()
