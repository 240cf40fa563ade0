"""Where the bundled data sets are, in an installed wheel and in a checkout."""

from pathlib import Path


def datasets_folder() -> Path:
    """The folder that holds one folder a data set."""
    package = Path(__file__).parent
    installed = package / "_datasets"
    return installed if installed.is_dir() else package.parent / "datasets"
