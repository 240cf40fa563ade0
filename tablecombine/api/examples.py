"""The bundled analyses."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from tablecombine.bundled import datasets_folder
from tablecombine.errors import InputError, suggest

if TYPE_CHECKING:
    from tablecombine.api.analysis import Analysis

ANALYSIS = "analysis.toml"


def example_names() -> list[str]:
    return sorted(path.parent.name for path in datasets_folder().glob(f"*/{ANALYSIS}"))


def example_folder(name: str) -> Path:
    if name not in example_names():
        raise InputError(f"There is no example {name!r}.{suggest(name, example_names())}")
    return datasets_folder() / name


def example(name: str = "fellingham-tolley") -> Analysis:
    """A bundled analysis, ready to check or fit.

    Parameters
    ----------
    name
        One of those that `tablecombine example` lists.

    Examples
    --------
    >>> tc.example("regional-mortality").check().rank > 0
    True
    """
    from tablecombine.api.reading import read_analysis

    return read_analysis(example_folder(name) / ANALYSIS)


def write_example(name: str, folder: str | os.PathLike[str]) -> Path:
    """Copy a bundled analysis into a folder, never over a file that differs. Gives the analysis file's path."""
    target = Path(folder)
    files = [path for path in sorted(example_folder(name).iterdir()) if path.is_file()]
    for path in files:
        if (target / path.name).exists() and (target / path.name).read_bytes() != path.read_bytes():
            raise InputError(f"{target / path.name} exists and differs, so nothing was written. Choose another folder.")
    target.mkdir(parents=True, exist_ok=True)
    for path in files:
        shutil.copyfile(path, target / path.name)
    return target / ANALYSIS
