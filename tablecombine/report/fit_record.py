"""A fit as a plain dictionary."""

from __future__ import annotations

from typing import Any

from tablecombine.display.json import plain
from tablecombine.fitting.fitted import SCALARS, Fitted


def to_dict(fit: Fitted) -> dict[str, Any]:
    """What `fit --json` prints."""
    record = {name: getattr(fit, name) for name in SCALARS}
    record |= {"measure": fit.model.layout.measure, "iterations": fit.estimate.iterations}
    record |= {
        name: getattr(fit, name) for name in ("coefficients", "sources", "smooths", "interactions", "warnings", "notes")
    }
    return dict(plain(record))
