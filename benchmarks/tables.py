"""Results as Markdown tables, for the terminal and the manual."""

from collections.abc import Sequence
from typing import Any

_HEADINGS = {"peak_mb": "peak MB", "first_seconds": "first run", "compile_seconds": "compiling"}
_ORDER = ("work", "method", "cells", "rank", "seconds", "relative", "first_seconds", "compile_seconds", "peak_mb")
_UNLISTED = ("runs", "build_seconds", "tolerance")


def figure(value: Any, key: str = "") -> str:
    """Three significant figures, except for counts and deviances."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and key == "deviance":
        return f"{abs(value):,.3f}"
    if isinstance(value, int) or (isinstance(value, float) and abs(value) >= 999.5):
        return str(value) if key in ("year", "seed") else f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, list):
        return ", ".join(map(figure, value))
    return "" if value is None else str(value).replace("|", "\\|")


def table(rows: Sequence[dict]) -> str:
    """One column for each key that any row has. Columns of numbers are set to the right."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [[_HEADINGS.get(key, key.replace("_", " ")) for key in keys]]
    lines += [[figure(row.get(key), key) for key in keys] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    right = [not any(isinstance(row.get(key), str) for row in rows) for key in keys]
    lines.insert(1, ["-" * (width - 1) + (":" if flush else "-") for width, flush in zip(widths, right, strict=True)])
    padded = [[c.rjust(w) if r else c.ljust(w) for c, w, r in zip(line, widths, right, strict=True)] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def measurements(rows: Sequence[dict]) -> str:
    """Where rows compare methods on the same work, `relative` is each one's time over the first's."""
    if not all("work" in row and "method" in row for row in rows):
        return table(rows)
    first: dict[str, dict] = {}
    listed = []
    for row in rows:
        base = first.setdefault(row["work"], row)
        if base is not row and all("seconds" in each and "failure" not in each for each in (base, row)):
            row = {**row, "relative": row["seconds"] / base["seconds"]}
        listed.append(row)
    present = dict.fromkeys(key for row in listed for key in row if key not in _UNLISTED)
    keys = [*(key for key in _ORDER if key in present), *(key for key in present if key not in _ORDER)]
    return table([{key: row.get(key) for key in keys} for row in listed])


def targets(listed: Sequence[dict]) -> str:
    def measured(target: dict) -> str:
        return "" if target["measured"] is None else figure(target["measured"]) + target["unit"]

    return table(
        [{"work": t["what"], "target": t["target"], "measured": measured(t), "verdict": t["verdict"]} for t in listed]
    )


def section(result: dict) -> str:
    """A section's measurements, and what failed."""
    parts = [measurements(result["rows"])] if result["rows"] else []
    return "\n\n".join([*parts, *(f"**Failed:** {failure}." for failure in result["failures"])]) or "Not measured."
