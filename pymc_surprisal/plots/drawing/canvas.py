"""The axes that a plot draws on, and what surrounds the data: title and legend."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

from pymc_surprisal.aliases import Side
from pymc_surprisal.plots.drawing.text import keep_plain, small_font, subject
from pymc_surprisal.results.selection import Selection

AxesLike = Axes | Sequence[Axes] | np.ndarray
FigureSize = tuple[float, float]
DrawnAxes = Axes | np.ndarray

_MOST_VARIABLES = 20
_BACKGROUND = ("expected", "interval", "level", "spread", "limit", "stretch")
# The width of a character, and of a key with its gaps, in units of the legend's font size.
_LETTER_WIDTH, _KEY_WIDTH = 0.53, 3.7


def panels(
    selections: list[Selection],
    ax: AxesLike | None,
    figsize: FigureSize | None,
    widths: Sequence[float] = (8,),
) -> np.ndarray:
    """Find or make the axes: a row for each variable, in columns of these widths in inches."""
    if empty := [one.name for one in selections if 0 in one.shape(one.all_dims)]:
        raise ValueError(
            f"No observation of {empty[0]!r} is selected, so there is nothing to draw. "
            "Widen the selection, or leave that variable out with var_names."
        )
    rows, each = len(selections), len(widths)
    if ax is None:
        return _new_panels(rows, widths, figsize)
    if figsize is not None:
        raise ValueError("figsize sizes a new figure, but ax has one already. Give only one.")
    axes = np.asarray(ax, dtype=object)
    if not all(isinstance(one, Axes) for one in axes.flat):
        raise TypeError(f"ax takes Matplotlib axes, one or an array of them, not {ax!r}.")
    if axes.size != rows * each:
        raise ValueError(
            f"This plot needs {rows * each} axes, {each} for each variable, but ax has "
            f"{axes.size}. Pass that many, or choose variables with var_names."
        )
    return axes.reshape(rows, each)


def _new_panels(rows: int, widths: Sequence[float], figsize: FigureSize | None) -> np.ndarray:
    if rows > _MOST_VARIABLES:
        raise ValueError(
            f"{rows} variables are too many for one figure. Choose up to {_MOST_VARIABLES} with "
            "var_names, or pass your own axes as ax."
        )
    # Imported late, so that scoring alone does not pay for it.
    import matplotlib.pyplot as plt

    if figsize is None:
        width, height = rcParams["figure.figsize"]
        figsize = (max(width, sum(widths)), height * max(1, 0.7 * rows))
    figure = plt.figure(figsize=figsize, layout="constrained")
    return figure.subplots(rows, len(widths), width_ratios=widths, squeeze=False)


def as_result(axes: np.ndarray) -> DrawnAxes:
    """Return one Axes for one panel, and otherwise an array without dims of length one."""
    return axes.item() if axes.size == 1 else axes.squeeze()


def refuse_if_all(obstacles: list[str | None]) -> None:
    """Raise if no variable can be drawn. If only some cannot, their panels ``explain`` why."""
    if all(obstacles):
        raise ValueError(obstacles[0])


def explain(ax: Axes, obstacle: str) -> None:
    """Write why a variable cannot be drawn, in place of its panel."""
    ax.set_axis_off()
    note = textwrap.fill(obstacle, 42)
    keep_plain(
        ax.text(0.5, 0.5, note, ha="center", va="center", transform=ax.transAxes, gid="note")
    )


def flag_count(selection: Selection, side: Side | None) -> str:
    """Say how many of the scores are flagged, for a title."""
    scored = np.count_nonzero(~np.isnan(selection.field("tail_prob")))
    flagged = np.count_nonzero(selection.field("anomaly"))
    return f"{flagged:,} of {scored:,} flagged" + (f" as {side}" if side else "")


def finish(ax: Axes, selection: Selection, finding: str) -> None:
    """Add the title and the legend."""
    keep_plain(ax.set_title(f"{subject(selection)}: {finding}"))
    add_legend(ax)


def add_legend(ax: Axes) -> None:
    """Put the legend below the axes where a layout engine will make room, and otherwise inside."""
    # Our artists, which have a gid, may be named after a user's label that starts with "_".
    entries: dict[str, list[Artist]] = {}
    for artist in (*ax.lines, *ax.collections, *ax.patches):
        label = str(artist.get_label())
        if not label.startswith("_child" if artist.get_gid() else "_"):
            entries.setdefault(label, []).append(artist)
    if not entries:
        return
    entries = dict(sorted(entries.items(), key=lambda entry: _place_in_legend(entry[1])))
    outside = ax.figure.figure.get_layout_engine() is not None
    legend = ax.legend(
        [artists[0] for artists in entries.values()],
        [""] * len(entries),
        fontsize=small_font(),
        handletextpad=0.5,
        columnspacing=1.4,
        **(_below(ax, list(entries)) if outside else {"loc": "best", "frameon": True}),
    )
    # Below the flags, so that a legend inside the axes cannot hide one.
    legend.set(gid="legend", zorder=3.9)
    for text, handle, label in zip(legend.get_texts(), legend.legend_handles, entries, strict=True):
        text.set_text(label)
        if entries[label][0].get_gid():
            keep_plain(text)
        if isinstance(handle, Line2D):
            _make_legible(handle, entries[label])


def _place_in_legend(artists: list[Artist]) -> tuple[int, bool]:
    """Sort the groups' names first, then what each group has one of, then the background."""
    gid = artists[0].get_gid()
    return _BACKGROUND.index(gid) if gid in _BACKGROUND else -1, len(artists) > 1


def _below(ax: Axes, labels: list[str]) -> dict[str, Any]:
    """Return the options that put a legend under the x label, in as many columns as fit."""
    figure = ax.figure.figure
    em = small_font() * figure.dpi / 72
    widths = np.array([em * (_LETTER_WIDTH * len(label) + _KEY_WIDTH) for label in labels])
    fitting = [
        count
        for count in range(1, len(labels) + 1)
        if sum(map(max, np.array_split(widths, count))) <= 1.1 * ax.bbox.width
    ]
    labelling = ax.xaxis.get_tightbbox()
    depth = max(ax.bbox.y0 - labelling.y0, 0) / figure.dpi if labelling else 0
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans),
        "borderaxespad": 0.2,
        "ncols": max(fitting, default=1),
        "frameon": False,
    }


def _make_legible(handle: Line2D, artists: list[Artist]) -> None:
    """Restyle a key so that it shows even where the points it stands for are specks."""
    if isinstance(marker := handle.get_marker(), Path):
        corners = np.asarray(marker.vertices)
        centred = Path(corners - corners[:3].mean(axis=0), marker.codes)
        handle.set(marker=MarkerStyle(centred), markersize=10)
    if len({artist.get_color() for artist in artists if isinstance(artist, Line2D)}) > 1:
        handle.set_color(rcParams["text.color"])
    handle.set(alpha=1, markersize=max(handle.get_markersize(), 5))
    if artists[0].get_gid() == "interval":
        handle.set(alpha=0.25, linewidth=7, solid_capstyle="butt")


def show_y_range(ax: Axes, bottom: float, top: float) -> None:
    """Set the y limits, without hiding what an earlier plot drew on these or shared axes."""
    sharing = ax.get_shared_y_axes().get_siblings(ax)
    if not ax.get_autoscaley_on() and any(other.has_data() for other in sharing):
        ends = sorted([bottom, top, *ax.get_ylim()], reverse=bool(bottom > top))
        bottom, top = ends[0], ends[-1]
    ax.set_ylim(bottom, top)
