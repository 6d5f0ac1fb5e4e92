"""Reading back what a plot has drawn."""

import numpy as np


def elements(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def points(ax, gid):
    """The x and the y of all the points of an element."""
    return np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in elements(ax, gid))]).T


def labels(ax):
    return {label.get_text(): label.xy for label in elements(ax, "label")}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks(axis):
    texts = [label.get_text() for label in axis.get_majorticklabels()]
    return dict(zip(axis.get_majorticklocs(), texts, strict=True))
