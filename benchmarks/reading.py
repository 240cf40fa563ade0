"""Time and peak memory of reading and checking one table, at 1 and 10 million rows, from CSV and Parquet.

Run `python benchmarks/reading.py`. Each file is written, and then read, in a process of its own. The time leaves out
imports; the memory is the whole process's.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path


def write(path: str, rows: int) -> None:
    """County by sex by age by year, with a count and a fractional exposure."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    shape = (rows // 2000, 2, 100, 10)
    county, sex, age, year = np.indices(shape, dtype=np.int32).reshape(4, -1)
    rng = np.random.default_rng(1)
    exposure = rng.uniform(10, 5000, len(age)).round(2)
    table = pa.table(
        {
            "county": pa.array([f"{i:05}" for i in range(shape[0])]).take(county),
            "sex": pa.array(["female", "male"]).take(sex),
            "age": age,
            "year": year + 2010,
            "deaths": rng.poisson(exposure / 100),
            "exposure": exposure,
        }
    )
    (csv.write_csv if path.endswith(".csv") else parquet.write_table)(table, path)


def read(path: str) -> dict:
    import pandas  # noqa: F401  (Arrow imports it on first use)
    import pyarrow.parquet  # noqa: F401

    from tablecombine.tables.core.spec import Source
    from tablecombine.tables.core.table import Field
    from tablecombine.tables.read import open_table, tidy

    schema = {"county": Field(), "sex": Field(), "age": Field(interval=True), "year": Field(interval=True)}
    start = time.perf_counter()
    table = tidy(open_table(Source(path, "deaths", exposure="exposure"), path), schema)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"rows": len(table.count), "seconds": round(seconds, 3), "peak_mb": round(peak)}


def run(sizes: Sequence[int] = (1_000_000, 10_000_000)) -> list[dict]:
    results = []
    for kind in ("csv", "parquet"):
        for rows in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"table.{kind}")
                subprocess.run([sys.executable, __file__, "write", str(path), str(rows)], check=True)
                measured = json.loads(subprocess.check_output([sys.executable, __file__, "read", str(path)]))
                results.append({"format": kind, "file_mb": round(path.stat().st_size / 2**20), **measured})
    return results


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:
        write(sys.argv[2], int(sys.argv[3]))
    elif sys.argv[1:2] == ["read"]:
        print(json.dumps(read(sys.argv[2])))
    else:
        print(*map(json.dumps, run()), sep="\n")
