"""The user's labels as text in a picture."""

import json
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from pymc_surprisal.results.selection import Selection
from pymc_surprisal.utils.labels.align import FRAME_INDEX_ATTR, frame_index
from pymc_surprisal.utils.labels.lookup import is_numbering

_LONGEST_LABEL = 40
_SPECIAL_IN_TEX = re.compile(r"[$_\\%&#^{}~<>|]|[^\x00-\x7f]")


def keep_plain(*texts: Text) -> None:
    """Stop mathtext and TeX from reading markup into these texts.

    Harmless texts are left alone, so that they keep the style's font and can be replaced by math.
    """
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)
        if _SPECIAL_IN_TEX.search(text.get_text()):
            text.set_usetex(False)


def small_font() -> float:
    """Size legends and labels by the ticks, which ArviZ's styles enlarge unlike the base font."""
    return 0.87 * FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()


def as_text(labels: pd.Index) -> list[str]:
    """Write labels briefly: dates without a needless time, floats without a tail of digits."""
    if isinstance(labels, pd.MultiIndex):
        return join_labels([labels.get_level_values(level) for level in range(labels.nlevels)])
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None).astype(str)
    return [_write(label) for label in labels]


def join_labels(columns: Sequence[pd.Index]) -> list[str]:
    """Write one text for each row of these columns of labels."""
    return [", ".join(parts) for parts in zip(*map(as_text, columns), strict=True)]


def observation_names(selection: Selection, rows: np.ndarray) -> list[str]:
    """Name some scores by their labels, leaving out the dims that tell none of them apart."""
    shape = selection.shape(selection.dims)
    dims = [dim for dim, size in zip(selection.dims, shape, strict=True) if size > 1]
    keys = [key for dim in dims or selection.dims for key in _naming(selection, dim)]
    return join_labels([selection.labels(key, rows) for key in keys])


def _naming(selection: Selection, dim: Hashable) -> list[Hashable]:
    """List what names a place along a dim: its label and, if that is a mere number, some text.

    The rows of a Bambi model go by the index of their frame.
    """
    whole = selection.whole
    index = frame_index(whole, dim)
    if index is not None and not is_numbering(index):
        return json.loads(whole[dim].attrs[FRAME_INDEX_ATTR]) or [dim]
    if not is_numbering(whole.get_index(dim)):
        return [dim]
    beside = (key for key, coord in whole.coords.items() if coord.dims == (dim,))
    return [dim, *[key for key in beside if whole[key].dtype.kind in "OUT"][:1]]


def subject(selection: Selection) -> str:
    """Write the variable's name, with the labels that all its selected scores share."""
    whole = selection.whole
    single = [dim for dim in selection.dims if selection.shape((dim,)) == (1,)]
    scalar = [key for key, coord in whole.coords.items() if not coord.ndim]
    first = np.zeros(1, dtype=int)
    fixed = [f"{key} = {as_text(selection.labels(key, first))[0]}" for key in single + scalar]
    return f"{selection.name} ({', '.join(fixed)})" if fixed else selection.name


def _write(label: object) -> str:
    if isinstance(label, float):
        return f"{label:.15g}" if label.is_integer() else f"{label:.7g}"
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    # Cut from the middle, since long labels often differ only at one end.
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
