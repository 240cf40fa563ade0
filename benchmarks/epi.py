"""The data sets of R's Epi package."""

import io
import shutil
import subprocess

import pandas as pd


def epi_data(name: str) -> pd.DataFrame:
    script = f'data({name}, package = "Epi"); write.csv({name}, stdout(), row.names = FALSE)'
    done = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if not done or done.returncode:
        raise RuntimeError("This needs Rscript and R's Epi package (r-cran-epi in Debian).")
    return pd.read_csv(io.StringIO(done.stdout))
