"""Sums of exponentials over the draws, on the log scale."""

import numpy as np

from pymc_surprisal.utils.vector_math import sum_exp_rows


def log_sum_rows(logs: np.ndarray) -> np.ndarray:
    """Return the log of each row's sum of exponentials, for (rows, columns) ``logs``.

    ``scipy.special.logsumexp`` does the same with several more passes and copies.
    """
    top = logs.max(axis=1)
    return np.where(np.isfinite(top), top + np.log(sum_exp_rows(logs, top)), top)
