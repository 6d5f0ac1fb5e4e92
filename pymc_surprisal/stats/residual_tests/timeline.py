"""The order of observations in time, and the correlation of values along it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_FEWEST_PAIRS = 8


@dataclass(frozen=True, eq=False)
class Timeline:
    """The observations in order, series after series.

    Attributes
    ----------
    name : str
        The dim or coordinate that gives the order.
    rows, series : array (step,)
        The observation at each step, and the number of its series.
    is_pooled : bool
        Whether this is all the series of a panel merged, so that neighbours share a time.
    """

    name: str
    rows: np.ndarray
    series: np.ndarray
    is_pooled: bool = False

    @cached_property
    def first(self) -> np.ndarray:
        """The step at which each step's series begins."""
        return np.searchsorted(self.series, self.series)

    @cached_property
    def stop(self) -> np.ndarray:
        """The step after the last of each step's series."""
        return np.searchsorted(self.series, self.series, side="right")

    @cached_property
    def longest(self) -> int:
        """The length of the longest series."""
        return int((self.stop - self.first).max())

    def has_earlier(self, lag: int) -> np.ndarray:
        """Say for the steps from ``lag`` on whether the step that far back is in their series."""
        return self.series[lag:] == self.series[:-lag]

    def correlation(self, steps: np.ndarray, lag: int) -> tuple[float, int]:
        """Return the correlation of centred values (step,) at a lag, and the number of pairs."""
        paired = self.has_earlier(lag)
        if (n_pairs := int(np.count_nonzero(paired))) < _FEWEST_PAIRS:
            return 0, n_pairs
        later, earlier = steps[lag:] * paired, steps[:-lag] * paired
        return float(later @ earlier / np.sqrt((later @ later) * (earlier @ earlier))), n_pairs

    def centred_steps(self, values: np.ndarray) -> np.ndarray:
        """Put values (observation,) in order, and subtract their mean."""
        steps = values[self.rows]
        return steps - steps.mean()
