"""Sums of exponentials over the draws, on the log scale."""

import numpy as np


def log_sum_rows(logs: np.ndarray) -> np.ndarray:
    """Return the log of each row's sum of exponentials, using ``logs`` as scratch space.

    ``scipy.special.logsumexp`` does the same with several more passes and copies.
    """
    top = logs.max(axis=1)
    with np.errstate(all="ignore"):
        logs -= np.where(np.isfinite(top), top, 0)[:, None]
        total = np.exp(logs, out=logs).sum(axis=1)
        return np.where(np.isfinite(top), top + np.log(total), top)
