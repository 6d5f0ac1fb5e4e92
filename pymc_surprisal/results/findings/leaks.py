"""Find the coordinates and orders of rows that come from the outcome itself.

The residuals follow those under any model, so they must not be tested against them.
"""

import numpy as np
import pandas as pd

from pymc_surprisal.results.findings.read_coords import Clock, Column
from pymc_surprisal.stats.residual_tests.sample import Sample
from pymc_surprisal.stats.residual_tests.timeline import Timeline

_MOST_ROWS = 1000
# Values are sorted, perhaps within groups, if they fall less than this often for each rise.
_MOST_FALLS = 0.15


def restates_outcome(column: Column, sample: Sample, censored: np.ndarray | None) -> bool:
    """Tell whether a column is the outcome or its censoring in another form, as in a frame."""
    outcomes = [sample.observed] if censored is None else [sample.observed, censored]
    if column.is_key and any(_determines(column, each) for each in outcomes):
        return True
    if column.numbers is None or column.dates is not None:
        return False
    if sample.expected is not None and follows(sample.expected.values, column.numbers):
        return False  # The predictor of a close fit.
    is_function = not column.has_few_labels and follows(column.numbers, sample.observed)
    return is_function or follows(sample.observed, column.numbers)


def _determines(column: Column, outcome: np.ndarray) -> bool:
    """Tell whether each group has one value of the outcome, with about a group for each."""
    one_of_each = np.empty(column.key.sizes.size)
    one_of_each[column.key.codes] = outcome
    is_constant = (one_of_each[column.key.codes] == outcome).all()
    return bool(is_constant and len(column.labels) <= pd.unique(outcome).size + 1)


def follows(values: np.ndarray, by: np.ndarray) -> bool:
    """Tell whether values are a monotone function of others, judging by evenly spaced rows."""
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(by))
    known = known[:: 1 + known.size // _MOST_ROWS]
    order = known[np.argsort(by[known])]
    steps, is_tie = np.diff(values[order]), np.diff(by[order]) == 0
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_monotone and steps.any() and not steps[is_tie].any())


def is_sorted_by_outcome(clock: Clock, sample: Sample) -> bool:
    """Tell whether the rows of a table are sorted by the outcome, and not along a fitted curve."""
    if clock.time.is_time or not _sorted_steps(clock.timeline, sample.observed):
        return False
    if sample.expected is None:
        return True
    return _sorted_steps(clock.timeline, sample.expected.values) < clock.timeline.rows.size / 2


def _sorted_steps(timeline: Timeline, values: np.ndarray) -> int:
    """Count the steps that go the values' main way, or return 0 if many go the other."""
    steps = np.diff(values[timeline.rows])[timeline.has_earlier(1)]
    few, many = sorted([int(np.sum(steps > 0)), int(np.sum(steps < 0))])
    return many if few <= _MOST_FALLS * many else 0
