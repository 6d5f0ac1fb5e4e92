"""Grow a core by the observations that its posterior predicts well, and check the answer.

Arrays only. The observations of all variables lie along one axis, and ``kept`` is a mask over it.
An observation's *excess* is its surprisal less its entropy: (z**2 - 1) / 2 for a Normal value.
"""

from collections.abc import Callable
from math import ceil
from typing import Protocol

import numpy as np

# A rough p decides only if it is this many times the bar, or this share of it.
_CLEARLY_ABOVE = 4
_CLEARLY_BELOW = 1e-6
# Bounds on the posteriors that the checks may cost.
_MOST_EVICTIONS, _MOST_EXCHANGES, _MOST_SUSPECTS = 5, 2, 6
# The excess of a Normal value 1.7 sd out.
_NOTABLE = 1.0


class Posteriors(Protocol):
    """A model whose posterior can be found for any of its observations."""

    def tail_probs(self, kept: np.ndarray, *, carefully: bool) -> np.ndarray:
        """Return the model's own p of each observation that is not kept, given those that are."""

    def excesses(self, kept: np.ndarray) -> np.ndarray:
        """Return the excess of every observation, given the other kept ones."""


def grown(
    posteriors: Posteriors, core: np.ndarray, show: Callable[[float], None] = lambda share: None
) -> np.ndarray:
    """Admit the likeliest of the other observations, round by round, until none enters."""
    kept, carefully = core.copy(), False
    while not kept.all():
        others = np.flatnonzero(~kept)
        margin = _margins(posteriors, kept, carefully)
        # The posterior is vague at first, and a cluster that got in would hold its place.
        most = max(ceil(len(others) / 3), np.count_nonzero(kept) // 10)
        likeliest = np.argsort(-margin, kind="stable")[:most]
        entering = likeliest[margin[likeliest] >= (1 if carefully else _CLEARLY_ABOVE)]
        if not entering.size:
            if carefully or not (margin > _CLEARLY_BELOW).any():
                break
            carefully = True
        kept[others[entering]] = True
        show(np.count_nonzero(kept & ~core) / np.count_nonzero(~core))
    return kept


def checked(posteriors: Posteriors, kept: np.ndarray) -> np.ndarray:
    """Correct the two errors that growing cannot, as nothing ever leaves the core."""
    kept = _without_doubtful(posteriors, kept)
    for _ in range(_MOST_EXCHANGES):  # An exchange may let an outlier in with its neighbours.
        if kept.all() or np.array_equal(other := _exchanged(posteriors, kept), kept):
            break
        kept = _without_doubtful(posteriors, other)
    return kept


def _without_doubtful(posteriors: Posteriors, kept: np.ndarray) -> np.ndarray:
    """Take out the kept observations that may be beyond the bar, and let them earn their place."""
    is_tried = np.zeros_like(kept)
    # A Normal value with this excess has a p of about 0.25 / n, a few times the bar.
    doubtful = np.log(len(kept)) - 0.5
    for _ in range(_MOST_EVICTIONS):
        excess = np.nan_to_num(np.where(kept & ~is_tried, posteriors.excesses(kept), 0))
        # An outlier makes its neighbours look bad too, but less than half as bad.
        evicted = excess > max(doubtful, excess.max() / 2)
        if not evicted.any():
            break
        kept, is_tried = grown(posteriors, kept & ~evicted), is_tried | evicted
    return kept


def _exchanged(posteriors: Posteriors, kept: np.ndarray) -> np.ndarray:
    """Leave out what the plain scores point to, wherever that lets as many back in, or more.

    An outlier that is alone in its cell fits perfectly, and keeps its good neighbours out. Only one
    observation is exchanged at a time: the plain scores also point to the good observations that a
    hidden cluster has pulled the fit away from, and there may be fewer of those than of it.
    """
    plain = posteriors.excesses(np.ones_like(kept))
    is_suspect = kept & (plain > max(plain[~kept].min(), _NOTABLE))
    suspects = [x for x in np.argsort(-plain) if is_suspect[x]][:_MOST_SUSPECTS]
    # As a rule, one posterior without them all shows that none stands in the way.
    while suspects and _freed(posteriors, kept, suspects).size:
        suspect = suspects.pop(0)
        if (freed := _freed(posteriors, kept, [suspect])).size:
            other = kept.copy()
            other[freed], other[suspect] = True, False
            other = grown(posteriors, other)
            # Fewer left out, or else as many, but more surprising under the plain fit.
            old, new = ((each.sum(), plain[~each].sum()) for each in (kept, other))
            if not other[suspect] and new > old:
                kept = other
    return kept


def _freed(posteriors: Posteriors, kept: np.ndarray, suspects: list[int]) -> np.ndarray:
    """Return the left-out observations that would be admitted if the suspects were left out."""
    fewer = kept.copy()
    fewer[suspects] = False
    admitted = np.flatnonzero(~fewer)[_margins(posteriors, fewer, False) >= _CLEARLY_ABOVE]
    return admitted[~kept[admitted]]


def _margins(posteriors: Posteriors, kept: np.ndarray, carefully: bool) -> np.ndarray:
    """Return the p of each observation that is not kept, over the bar."""
    n_kept = int(kept.sum())
    return posteriors.tail_probs(kept, carefully=carefully) / _bar(n_kept, len(kept) - n_kept)


def _bar(n_kept: int, n_others: int) -> float:
    """Return the least p that admits one more: a level, shared among those then in the fit.

    Several extreme observations are rarer in clean data than one, so each need be less extreme. But
    a core that lacks a quarter of the data was picked for its close fit, so all look extreme.
    """
    is_picked = 3 * n_others > n_kept
    return (0.01 if is_picked else 0.025 * min(n_others, 4)) / (n_kept + 1)
