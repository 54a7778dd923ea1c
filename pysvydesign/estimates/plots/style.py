"""Applies a user's options to what one call has just drawn."""

import re
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle, StepPatch

from pysvydesign.core.errors import SurveyError
from pysvydesign.estimates.plots.axes import as_text, set_caption, show_legend, tidy_ticks

_OF_PATCHES = ("alpha", "color", "linestyle", "linewidth", "zorder")
_ABOUT_INTERVALS = re.compile(
    r"([\d.]+% (simultaneous band|(pointwise|confidence) intervals)|bars: ± 2 Monte Carlo errors)(; )?"
)


def read_style(style: dict[str, Any]) -> dict[str, Any]:
    try:
        style = cbook.normalize_kwargs(style, Line2D)
        Line2D([], [], **style)
    except (AttributeError, TypeError, ValueError) as error:
        raise SurveyError(f"plot() takes matplotlib's line styles, such as color= and linestyle=. {error}") from error
    return style


def _is_guide(artist: Any) -> bool:
    if isinstance(artist, Line2D):
        colour = artist.get_color()
        return isinstance(colour, str) and colour.startswith("0.")
    return artist.get_gid() == "guide"


def _has_label(artist: Any) -> bool:
    return not re.fullmatch(r"_(child\d+|container\d+|nolegend_)|", artist.get_label() or "")


class Drawing:
    """Made before a call draws, so that its artists can be told from those that were there."""

    def __init__(self, ax: Axes | None) -> None:
        self._earlier = set() if ax is None else set(ax.get_children())
        self._caption = "" if ax is None else ax.get_title("right")
        self._extent = np.full((2, 2), np.inf) if ax is None else ax.dataLim.get_points().copy()

    def restyle(self, ax: Axes, label: str | None, intervals: bool, style: dict[str, Any]) -> None:
        new = [artist for artist in (*ax.lines, *ax.patches, *ax.collections) if artist not in self._earlier]
        marks = [artist for artist in new if isinstance(artist, Line2D | Patch) and not _is_guide(artist)]
        spans = [
            artist for artist in new if isinstance(artist, LineCollection | PolyCollection) and not _is_guide(artist)
        ]
        for mark in marks:
            mark.set(**{key: value for key, value in style.items() if isinstance(mark, Line2D) or key in _OF_PATCHES})
        if not intervals:
            self._remove(ax, spans)
        elif "color" in style:
            for span in spans:
                span.set_color(style["color"])
        if label is not None:
            named = [mark for mark in marks if _has_label(mark) and not isinstance(mark, Rectangle)]
            for mark in named:
                mark.set_label(f"{as_text(label)}, {mark.get_label()}")
            if marks and not named:
                marks[0].set_label(as_text(label))
        box = ax.get_legend()
        if label is not None or (box is not None and style):
            handles = [artist for artist in (*ax.lines, *ax.patches, *ax.containers) if _has_label(artist)]
            show_legend(ax, handles, "" if box is None else box.get_title().get_text())

    def multiply(self, ax: Axes, factor: float) -> None:
        """Changes the units of the estimates, which run across a chart whose rows run down."""
        is_sideways = ax.yaxis_inverted()
        factors = np.array([factor, 1] if is_sideways else [1, factor])
        reached = [self._extent]
        for artist in set(ax.get_children()) - self._earlier:
            if isinstance(artist, Line2D) and artist.get_transform() is ax.transData:
                reached.append(np.asarray(artist.get_xydata()) * factors)
                artist.set_data(*reached[-1].T)
            elif isinstance(artist, LineCollection | PolyCollection):
                for path in artist.get_paths():
                    reached.append(np.asarray(path.vertices) * factors)
                    path.vertices = reached[-1]
            elif isinstance(artist, StepPatch):
                artist.set_data(artist.get_data()[0] * factor)
                reached.append(np.asarray(artist.get_path().vertices))
            elif isinstance(artist, Rectangle) and artist is not ax.patch:
                artist.set_height(artist.get_height() * factor)
                reached.append(artist.get_bbox().get_points())
        ax.dataLim.update_from_data_xy(np.vstack(reached), ignore=True)
        ax.autoscale(axis="x" if is_sideways else "y")
        axis = ax.xaxis if is_sideways else ax.yaxis
        axis.set_label_text(f"{axis.get_label_text()} × {factor:g}")
        tidy_ticks(ax)

    def _remove(self, ax: Axes, spans: list[Any]) -> None:
        for span in spans:
            span.remove()
        set_caption(ax, self._caption or _ABOUT_INTERVALS.sub("", ax.get_title("right")).strip())
        ax.relim()
        for cloud in ax.collections:
            if _is_guide(cloud):
                ax.update_datalim(cloud.get_datalim(ax.transData).get_points())
        if np.isfinite(self._extent).all():
            ax.update_datalim(self._extent)
        ax.autoscale_view()
