"""A design's replicates as a rows × replicates table, if that fits in memory."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.design.state import State
from pysvydesign.errors import SurveyError
from pysvydesign.progress import progress
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.replicated import ReplicatedDesign

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_memory() -> float:
    """The most bytes that a new array could have, as far as the system tells."""
    limits = [np.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def export_replicates(state: State, prefix: str, chosen: Any) -> pd.DataFrame:
    if not isinstance(state.design, ReplicatedDesign):
        raise SurveyError("This design has no replicates. Make them with design.as_replicate().")
    replicates = state.design.replicates
    every = range(replicates.count)
    if chosen is not None and (not isinstance(chosen, slice) or not every[chosen]):
        raise SurveyError(f"replicates must be a slice of the {len(every):,}, such as slice(0, 100), not {chosen!r}.")
    numbers = every if chosen is None else every[chosen]
    rows = Rows(None if state.subset is None else np.flatnonzero(state.subset))
    index = rows.take(state.frame.index)
    size = 8 * len(index) * len(numbers)
    refusal = SurveyError(
        f"{len(index):,} rows × {len(numbers):,} replicates take {size / 1e9:,.1f} GB, more than the memory that is "
        "free. Estimates need no export. For other software, write a few at a time with replicates=slice(0, 50), "
        'or make fewer with as_replicate("bootstrap", replicates=200).'
    )
    if size > usable_memory():
        raise refusal
    try:
        matrix = np.empty((len(index), len(numbers)), order="F")
    except MemoryError as error:
        raise refusal from error
    for position, replicate in enumerate(progress(numbers, "Replicates")):
        matrix[:, position] = rows.take(replicates.weights(replicate))
    return pd.DataFrame(matrix, index, [f"{prefix}{number + 1}" for number in numbers], copy=False)
