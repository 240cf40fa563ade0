"""An analysis from its file."""

import os

from tablecombine.api.analysis import Analysis
from tablecombine.api.analysis_file import read_settings
from tablecombine.errors import InputError


def read_analysis(path: str | os.PathLike[str]) -> Analysis:
    """Read a TOML analysis file. Its tables are read when they are first needed.

    Parameters
    ----------
    path
        The file. The paths in it are relative to its folder.

    Examples
    --------
    >>> from pathlib import Path
    >>> pd.DataFrame({"sex": ["male", "female"], "deaths": [510, 490]}).to_csv("deaths.csv", index=False)
    >>> _ = Path("analysis.toml").write_text('source = [{ file = "deaths.csv", count = "deaths" }]')
    >>> tc.read_analysis("analysis.toml").fit("sex").rank
    2
    """
    settings, text = read_settings(path)
    try:
        analysis = Analysis(**settings)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    analysis.analysis_text = text
    return analysis
