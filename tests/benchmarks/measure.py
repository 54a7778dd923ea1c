"""The clock and the memory gauge. It needs only the standard library, so that a peer's interpreter can use it."""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor


def fastest(task, runs=7, patience=3.0):
    """The least of some runs' seconds. A slow task stops early."""
    give_up, least = time.perf_counter() + patience, float("inf")
    for _ in range(runs):
        began = time.perf_counter()
        task()
        least = min(least, time.perf_counter() - began)
        if time.perf_counter() > give_up:
            break
    return least


def allocated(task):
    """The most bytes that the task holds at once, beyond what was there before."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_gigabytes():
    """This process's largest resident size, data and interpreter included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def alone(function, *arguments):
    """Call in a new process, so that no earlier work counts towards its memory or warms its caches."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(header, rows):
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.1f}×"
