"""The running median and median absolute deviation (MAD) of many series."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BLOCK_VALUES = 2**17  # sorted at once: bounds the memory, and stays in cache
# Two values are equally far from their median, however far apart they are.
_FEWEST_VALUES = 3


def running_median_and_mad(series: np.ndarray, bandwidth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and MAD of each full window, skipping NaN: each (series, windows).

    A window with fewer than three values has neither.
    SciPy's median filter cannot serve: it has no rule for NaN, and each window's deviations
    are from that window's own median.
    """
    width = 2 * bandwidth + 1
    windows = sliding_window_view(series, width, axis=1)
    median, mad = np.empty((2, *windows.shape[:2]))
    columns = min(max(_BLOCK_VALUES // width, 1), windows.shape[1])
    rows = max(_BLOCK_VALUES // (width * columns), 1)
    for row in range(0, windows.shape[0], rows):
        for column in range(0, windows.shape[1], columns):
            block = np.s_[row : row + rows, column : column + columns]
            median[block], mad[block] = _median_and_mad(windows[block])
    return median, mad


def _median_and_mad(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.array(windows, dtype=np.float64, order="C")
    values.sort()
    median = _median_of_sorted(values)
    with np.errstate(invalid="ignore"):  # infinite values around an infinite median
        values -= median[..., None]
    np.abs(values, out=values).sort()
    return median, _median_of_sorted(values)


def _median_of_sorted(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, where any NaN is last. np.nanmedian is far slower."""
    width = values.shape[-1]
    if not np.isnan(values[..., -1]).any():
        return values[..., width // 2].copy()
    counts = width - np.isnan(values).sum(axis=-1, keepdims=True)
    lower = np.take_along_axis(values, (counts - 1) // 2, axis=-1)
    upper = np.take_along_axis(values, counts // 2, axis=-1)
    with np.errstate(invalid="ignore"):  # infinities of both signs
        return np.where(counts < _FEWEST_VALUES, np.nan, lower / 2 + upper / 2)[..., 0]
