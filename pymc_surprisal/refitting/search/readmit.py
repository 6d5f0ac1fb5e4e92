"""Grow a core by the observations that its posterior predicts well enough. Arrays only."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

# A rough p decides only if it is this many times the bar, or this share of it.
_CLEARLY_ABOVE = 4
_CLEARLY_BELOW = 1e-6


class Posteriors(Protocol):
    """A model whose posterior can be found for any of its observations."""

    def tail_probs(self, kept: np.ndarray, *, carefully: bool) -> np.ndarray:
        """Return the model's own p of each observation that is not kept, given those that are."""


def grown(posteriors: Posteriors, core: np.ndarray, show: Callable[[float], None]) -> np.ndarray:
    """Admit the likeliest of the other observations, round by round, until none enters."""
    kept, carefully = core.copy(), False
    while (others := np.flatnonzero(~kept)).size:
        n_kept = len(kept) - len(others)
        margin = posteriors.tail_probs(kept, carefully=carefully) / _bar(n_kept, len(others))
        # The posterior is vague at first, and a cluster that got in would hold its place.
        likeliest = np.argsort(-margin, kind="stable")[: max(-(-len(others) // 3), n_kept // 10)]
        entering = likeliest[margin[likeliest] >= (1 if carefully else _CLEARLY_ABOVE)]
        if not entering.size and (carefully or not (margin > _CLEARLY_BELOW).any()):
            break
        kept[others[entering]], carefully = True, carefully or not entering.size
        show(np.count_nonzero(kept & ~core) / np.count_nonzero(~core))
    return kept


def _bar(n_kept: int, n_others: int) -> float:
    """Return the least p that admits one more: a level, shared among those then in the fit.

    Several extreme observations are rarer in clean data than one, so each need be less extreme. But
    a core that lacks a quarter of the data was picked for its close fit, so all look extreme.
    """
    is_picked = 3 * n_others > n_kept
    return (0.01 if is_picked else 0.025 * min(n_others, 4)) / (n_kept + 1)
