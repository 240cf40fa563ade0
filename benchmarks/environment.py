"""The hardware and library versions that a result was measured with."""

import contextlib
import os
import platform
import re
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

_LIBRARIES = ("tablecombine", "numpy", "scipy", "pandas", "pyarrow", "jax", "glum", "pyfixest", "ipfn", "dask")


def hardware() -> dict:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return {
        "processor": named[1] if named else platform.machine(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
        "system": platform.system(),
        "thread_limits": {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")},
    }


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    if shutil.which("Rscript"):
        found["R"] = subprocess.check_output(["Rscript", "-e", "cat(format(getRversion()))"], text=True)
    return found
