"""The clock, inside a measuring process."""

import cProfile
import gc
import os
import pstats
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

PROFILE = "BENCHMARK_PROFILE"  # if this variable is set, `best_of` also profiles one run
ONCE = "BENCHMARK_ONCE"  # if this one is, it runs the work no more often than it must


def again(times: Sequence[float], budget: float = 10.0) -> bool:
    """Whether to run once more: under `budget` seconds in all, or after a first run of under a minute."""
    return sum(times) < (60.0 if len(times) == 1 else budget)


def best_of(work: Callable[[], Any], least: int = 1, most: int = 5, budget: float = 10.0) -> dict:
    """Run while `again` says so. Gives the times, and the fastest run's result if it is a dict.

    A result's `compile_seconds` is left out of `seconds`, and `first_seconds` is the whole of the first run.
    """
    times: list[float] = []
    best = {"seconds": float("inf")}
    most = least if os.environ.get(ONCE) else most
    gc.collect()
    while len(times) < least or (len(times) < most and again(times, budget)):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
        result = result if isinstance(result, dict) else {}
        if (seconds := times[-1] - result.get("compile_seconds", 0.0)) < best["seconds"]:
            best = {**result, "seconds": seconds}
        if times[-1] > 0.1:
            gc.collect()
    if os.environ.get(PROFILE):
        profile = cProfile.Profile()
        profile.runcall(work)
        print_profile(profile)
    return {**best, "first_seconds": times[0], "runs": len(times)}


def print_profile(profile: cProfile.Profile | str) -> None:
    """The functions with the most time of their own, then ours with the most time in all."""
    stats = pstats.Stats(profile).stats
    for title, column, ours in (("own time", 2, False), ("time with callees", 3, True)):
        print(f"  {'own':>8} {'in all':>8} {'calls':>8}  by {title}", file=sys.stderr)
        listed = [item for item in stats.items() if not ours or f"{os.sep}tablecombine{os.sep}" in item[0][0]]
        listed.sort(key=lambda item: -item[1][column])
        for (path, line, name), (_, calls, own, total, _) in listed[: 30 if ours else 15]:
            place = "/".join(path.split(os.sep)[-2:])
            print(f"  {own:8.3f} {total:8.3f} {calls:8}  {place}:{line} {name}", file=sys.stderr)
