"""Find labels among other labels. All matching by label goes through here.

``xr.align`` would not do: saving turns some labels into text, pandas compares the levels of a
MultiIndex by their order and not by their names, and mere row numbers have to be told from labels.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

_UTC_OFFSET = r"(?:Z|[+-]\d\d:\d\d)$"


def as_index(labels: Iterable[object]) -> pd.Index:
    """Turn the labels of one dim, as a model or a user holds them, into a flat, unnamed index."""
    if isinstance(labels, pd.Index):  # xarray would take its name for that of a dim.
        return labels.to_flat_index().rename(None)
    return pd.Index(list(labels), tupleize_cols=False)


def is_numbering(labels: Iterable[object] | None, start: int = 0) -> bool:
    """Say whether a dim has no labels, or just 0, 1, 2, ..., which identify nothing."""
    if labels is None:
        return True
    index = labels if isinstance(labels, pd.Index) else as_index(labels)
    is_whole = index.dtype.kind in "iu" or not len(index)
    return is_whole and index.equals(pd.RangeIndex(start, start + len(index)))


def look_up(wanted: pd.Index, has: pd.Index) -> np.ndarray | None:
    """Return where each wanted label is, -1 if nowhere, or None if ``has`` repeats labels."""
    wanted, has = comparable(wanted, has)
    return has.get_indexer(wanted) if has.is_unique else None


def positions_of(wanted: pd.Index, has: pd.Index) -> np.ndarray | None:
    """Return where each wanted label is, or None unless each is there exactly once."""
    positions = look_up(wanted, has)
    return positions if positions is not None and (positions >= 0).all() else None


def are_same(wanted: pd.Index, has: pd.Index) -> bool:
    """Say whether two indexes hold the same labels in the same order, repeated ones too."""
    return len(wanted) == len(has) and pd.Index.equals(*comparable(wanted, has))


def have_same_labels(wanted: pd.Index, has: pd.Index) -> bool:
    """Say whether two indexes hold the same labels, in any order."""
    return are_same(wanted, has) or (
        len(wanted) == len(has) and positions_of(wanted, has) is not None
    )


def comparable(one: pd.Index, other: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return two flat indexes in which labels that mean the same are equal."""
    if not one.nlevels == other.nlevels > 1:
        return _as_text_if_one_is(one.to_flat_index(), other.to_flat_index())
    if one.names != other.names and set(one.names) == set(other.names):
        other = other.reorder_levels(one.names)
    levels = [
        _as_text_if_one_is(one.get_level_values(level), other.get_level_values(level))
        for level in range(one.nlevels)
    ]
    first, second = (pd.MultiIndex.from_arrays(each) for each in zip(*levels, strict=True))
    return first.to_flat_index(), second.to_flat_index()


def _as_text_if_one_is(one: pd.Index, other: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Spell out one side's labels if the other's are text, as those of saved results may be."""
    if (one.inferred_type == "string") == (other.inferred_type == "string"):
        return one, other
    if one.inferred_type != "string":
        return _as_text_if_one_is(other, one)[::-1]
    if isinstance(other, pd.DatetimeIndex):  # A date has several spellings.
        dates = pd.to_datetime(one, format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            if other.tz is not None and one.str.contains(_UTC_OFFSET).all():
                return dates, other.tz_convert("UTC")
            return dates.tz_localize(None), other.tz_localize(None)
    return one, pd.Index([str(label) for label in other], dtype=one.dtype)
