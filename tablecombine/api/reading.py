"""An analysis from its file."""

import os

from tablecombine.api.analysis import Analysis
from tablecombine.api.analysis_file import read_settings
from tablecombine.errors import InputError


def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    """Read a TOML analysis file. Its tables are read when they are first needed."""
    settings, text = read_settings(path)
    try:
        analysis = Analysis(**settings)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    analysis._text = text
    return analysis
