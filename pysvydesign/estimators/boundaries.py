"""Where to cut a population's auxiliary variable into poststrata, and how to pool those with too few rows."""

from collections.abc import Callable

import numpy as np

from pysvydesign.arrays import Floats, Ints
from pysvydesign.errors import SurveyError


def _equal_shares(values: Floats, amounts: Floats, classes: int) -> Floats:
    running = np.cumsum(amounts)
    return values[np.searchsorted(running, running[-1] * (np.arange(1, classes) / classes - 1e-12))]


def _non_negative(values: Floats) -> Floats:
    if values[0] < 0 or values[-1] <= 0:
        raise SurveyError('This scheme measures size, so aux must not be negative or all zero. Use scheme="equal".')
    return values


#: From the population's sorted values and a number of classes to the cut points. Classes are (a, b].
SCHEMES: dict[str, Callable[[Floats, int], Floats]] = {
    "equal": lambda values, classes: values[-(-len(values) * np.arange(1, classes) // classes) - 1],
    "sqrt": lambda values, classes: _equal_shares(values, np.sqrt(_non_negative(values)), classes),
    "total": lambda values, classes: _equal_shares(values, _non_negative(values), classes),
}


def pool(sampled: Ints, least: int) -> Ints:
    """The pool of each class, once every class of fewer than `least` rows has joined its smaller neighbour."""
    sizes, spans = sampled.tolist(), [1] * len(sampled)
    while len(sizes) > 1 and min(sizes) < least:
        small = sizes.index(min(sizes))
        joins_left = small == len(sizes) - 1 or (small > 0 and sizes[small - 1] <= sizes[small + 1])
        pair = slice(small - 1, small + 1) if joins_left else slice(small, small + 2)
        sizes[pair], spans[pair] = [sum(sizes[pair])], [sum(spans[pair])]
    return np.repeat(np.arange(len(spans)), spans)
