"""The conditional distribution as a table over bins of the index and nodes of y, so that the frame costs one sort.

A sampled row is read at its bin's centre, and between the nodes, just as a unit of the frame is. So the design's
correction makes up for the table's coarseness as it does for any other fault of the model.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pysvydesign.auxiliary.conditional import ConditionalModel
from pysvydesign.auxiliary.index import Index
from pysvydesign.core.arrays import Floats, Ints, compress, offsets_of

# The sampling error falls as 1 / √n, so the table's resolution grows as √n.
_BINS_PER_ROOT = 20
_MOST_BINS = 2048
_NODES_PER_ROOT = 3
_LEAST_NODES = 24
_MOST_NODES = 200
_VALUES_PER_CELL = 16
_RESIDUALS_PER_BIN = 9
_LEAST_AT_BOUND = 3  # rows: two rounded values may tie by chance


def tail_heavy_levels(count: int) -> Floats:
    """From 0 to 1, and closer together in the tails, as a share's standard error is smaller there."""
    return np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2


class Bins:
    """The frame's index in bins. Where it has several fits, a unit counts equally under each."""

    def __init__(self, index: Index, most: int = _MOST_BINS) -> None:
        self._index = index
        fits, units = index.frame.shape
        count = int(min(_BINS_PER_ROOT * np.sqrt(index.sample.shape[1]), most))
        ranks = (tail_heavy_levels(count) * (units - 1) + 1e-6).astype(np.intp)
        quantiles = np.sort([np.sort(of_fit)[ranks] for of_fit in index.frame], axis=None)
        #: The top of each bin but the last.
        self.edges = np.unique(quantiles[fits - 1 :: fits])[:-1]
        rising = np.sort(index.frame, axis=None)
        sizes = self._sizes(rising)
        self.counts = sizes / fits
        self.centres = np.add.reduceat(rising, offsets_of(sizes)[:-1]) / sizes

    def _sizes(self, rising: Floats) -> Ints:
        bounds = np.concatenate([[0], np.searchsorted(rising, self.edges, side="right"), [len(rising)]])
        return bounds[1:] - bounds[:-1]

    def _counts(self, values: Floats) -> Floats:
        """Each bin's count of (fits, units) values, as a mean over the fits."""
        return self._sizes(np.sort(values, axis=None)) / len(values)

    def unsampled(self, rows: Ints, units: Ints | None) -> Floats:
        """How many units of each bin were not sampled, among some of the frame's units (None: all) and their rows."""
        counts = self.counts if units is None else self._counts(self._index.frame[:, units])
        return counts - self._counts(self._index.sample[:, rows])


class ConditionalTable:
    """G at the nodes. A last column of ones stands for the end of y's range."""

    def __init__(self, model: ConditionalModel, frame: Bins, most_nodes: int = _MOST_NODES) -> None:
        self.model = model
        centres = frame.centres
        count = int(np.clip(_NODES_PER_ROOT * np.sqrt(len(model.y)), _LEAST_NODES, most_nodes))
        # At the bins' edges: where y follows x closely, a node at a bin's centre would put all of it on one side.
        self.nodes, self._ends = self._place_nodes(np.append(frame.edges, centres[-1]), count)
        #: The values on which the model's mass is put.
        self.values = self._fine_values()

        # Rows that share a bin and a fold share a line of the table.
        bins = len(centres)
        self.line, used = compress(model.fold * bins + np.searchsorted(frame.edges, model.x), model.whole * bins)
        fit = np.append(np.full(bins, model.whole), used // bins)
        shares = np.ones((len(fit), len(self.nodes) + 1))
        shares[:, :-1] = model.cdf(model.targets(np.append(centres, centres[used % bins]), fit), self.nodes)
        #: (bins, nodes + 1), from the fit on all rows.
        self.in_frame = shares[:bins]
        #: (lines, nodes + 1), each from the fit without its rows' fold. `line` is each row's.
        self.held_out = shares[bins:]
        self._marginal = frame.counts @ self.in_frame[:, :-1] / frame.counts.sum()
        self._marginal += 1e-7 * np.arange(len(self.nodes))  # so that an empty cell rises too

    def locate(self, t: Floats) -> Floats:
        """The node below each point, plus the share of the cell's mass that lies below the point.

        That share follows a monotone cubic through the frame's own CDF. A straight line would move a long tail's mass
        outwards in every cell, and so bias the mean.
        """
        numbers = np.arange(len(self.nodes))
        if len(numbers) == 1:
            return np.zeros(len(t))
        return np.interp(self._cubic(np.clip(self._along(t), 0, 1)), self._marginal, numbers)

    def _along(self, t: Floats) -> Floats:
        """In units of the whole range, so that cubes neither overflow nor vanish."""
        return (t - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])

    @cached_property
    def _cubic(self) -> Callable[[Floats], Floats]:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self._along(self.nodes), self._marginal)

    def _place_nodes(self, x: Floats, count: int) -> tuple[Floats, tuple[float, float]]:
        """At quantiles of the predicted values, at even steps across any gap, and on each side of a point mass."""
        y = self.model.y
        grain = self.model.grain
        predictions = self._rounded(self.model.predictions(x, _RESIDUALS_PER_BIN).ravel())
        low, high = _range_of(y, predictions)
        # The bins are closer together in the tails, and so these quantiles are too.
        rising = np.sort(np.clip(predictions, low, high))
        quantiles = rising[np.linspace(0, len(rising) - 1, count).round().astype(np.intp)]
        sampled = np.sort(y)[np.linspace(0, len(y) - 1, count // 4).round().astype(np.intp)]
        points = self._rounded(np.concatenate([quantiles, sampled, np.linspace(low, high, count // 4)]))
        nodes = np.concatenate([points + grain.half, grain.atoms - grain.half, grain.atoms + grain.half])
        return distinct(nodes, grain.half / 2), (points.min(), points.max())

    def _rounded(self, values: Floats) -> Floats:
        """To y's own step, if it has one. A value half way between two goes up, whatever the rounding errors."""
        step = self.model.grain.step
        if not step:
            return values
        origin = self.model.y.min()
        values = origin + step * np.floor((values - origin) / step + 0.500001)
        return values.round(12 - int(np.log10(np.abs(self.model.y).max())))

    def _fine_values(self) -> Floats:
        half = self.model.grain.half
        positions = np.arange((len(self.nodes) - 1) * _VALUES_PER_CELL + 1) / _VALUES_PER_CELL
        values = np.interp(positions, np.arange(len(self.nodes)), self.nodes - half)
        return distinct(self._rounded(np.clip(values, *self._ends)), half / 2)


def distinct(values: Floats, tolerance: float) -> Floats:
    """The rising values, without any that is within `tolerance` of the one before."""
    rising = np.sort(values)
    return rising[np.diff(rising, prepend=-np.inf) > tolerance]


def _range_of(y: Floats, predictions: Floats) -> tuple[float, float]:
    """The model may go beyond the sampled values, but neither past a tied extreme, which is a bound, nor past zero."""

    def lowest(y: Floats, predictions: Floats) -> float:
        least = y.min()
        if least == 0 or np.count_nonzero(y == least) >= _LEAST_AT_BOUND:
            return least
        return predictions[(predictions > 0) | (least < 0)].min(initial=least)

    return lowest(y, predictions), -lowest(-y, -predictions)
