"""Work on long arrays, shared among the machine's cores. numpy and scipy release the interpreter there."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

_Result = TypeVar("_Result")


@cache
def _usable_cores() -> int:
    import joblib  # it knows of affinity masks and of containers' quotas

    return int(joblib.cpu_count())


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so, as it does in parallel workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        return min(int(limit), _usable_cores())
    return _usable_cores()


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Kept, since a new thread shares its parent's core for its first milliseconds. A forked process has its own."""
    return ThreadPoolExecutor(threads, "pysvydesign")


def in_threads(work: Callable[[int], _Result], count: int, most_waiting: int) -> Iterator[_Result]:
    """`map(work, range(count))`, with at most about `most_waiting` results made before they are asked for."""
    threads = min(count, most_waiting + 1)
    if threads > 1:
        threads = min(threads, thread_count())
    if threads < 2:
        yield from map(work, range(count))
        return

    def results_of(share: range) -> list[_Result]:
        return [work(number) for number in share]

    batch = threads * (most_waiting // (threads - 1))
    pool = _pool(os.getpid(), thread_count() - 1)
    for start in range(0, count, batch):
        size = min(batch, count - start)
        bounds = [start + size * share // threads for share in range(threads + 1)]
        first_share, *others = map(range, bounds[:-1], bounds[1:])
        # The context carries numpy's handling of floating-point errors.
        waiting = [pool.submit(copy_context().run, results_of, share) for share in others]
        yield from map(work, first_share)
        for share in others:
            # A share that has not begun is done here, so that work which itself uses threads never waits for one.
            future = waiting.pop(0)
            yield from map(work, share) if future.cancel() else future.result()
