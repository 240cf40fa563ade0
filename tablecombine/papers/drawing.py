"""Make and save a matplotlib figure, with no pyplot state."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tablecombine.errors import InputError
from tablecombine.store.atomic import replacing


def new_figure(width: float = 7.0, height: float = 4.6) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def checked_path(name: str | Path) -> Path:
    """Refuse a name that `save` could not write."""
    path = Path(name)
    if path.suffix.lower() not in (".svg", ".png", ".pdf"):
        raise InputError(f"{path}: a plot's name must end in .svg, .png or .pdf.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written, because the folder {path.parent} does not exist.")
    return path


def save(figure: Any, name: str | Path) -> Path:
    with replacing(checked_path(name)) as scratch:
        figure.savefig(scratch, dpi=130)
    return Path(name)
