"""Find a core of observations that fit well together, by trimmed likelihood. Arrays only.

The observations of all variables lie along one axis, and ``kept`` is a boolean mask over it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, Protocol

import numpy as np

_COMPONENTS = 3
_RANDOM_STARTS = 50
_FIRST_STEPS = 2
_FINALISTS = 3
_MOST_STEPS = 30
# A surprisal this far above its entropy is that of a Normal value 3.6 sd out.
_OUTLYING = 6.0
# A fit is sound if the other surprisals exceed their entropies by fewer standard errors than this.
_SOUND = 1.0


@dataclass(frozen=True)
class Stratum:
    """The observations of one variable. Their surprisals are ranked among themselves."""

    span: slice
    n_least: int
    """The fewest that give a fit."""
    n_core: int


def stratum_of(span: slice, rows: np.ndarray, n_least: int, least_share: float) -> Stratum:
    """Size the core of one variable, whose observations are these rows of numbers."""
    # A core of equal values would be fitted exactly, and the rest of the data would be left out.
    n_tied = int(np.unique(rows, axis=0, return_counts=True)[1].max())
    n_core = max((len(rows) + max(n_least, n_tied + 1) + 1) // 2, ceil(least_share * len(rows)))
    return Stratum(span, min(n_least, len(rows)), min(n_core, len(rows)))


@dataclass(frozen=True)
class Mode:
    """The parameters that suit some observations best."""

    position: Any
    surprisals: np.ndarray
    """Of every observation, less an entropy that is the same for every mode."""
    penalty: float
    """Minus the log prior density."""


class Modes(Protocol):
    """A model that can be fitted quickly to any of its observations."""

    def log_likelihood(self) -> np.ndarray:
        """Return draws x observations, under the posterior of all the data."""

    def mode(self, kept: np.ndarray, near: Mode | None) -> Mode | None:
        """Fit the kept observations, or return None if that fails."""


@dataclass(frozen=True)
class _Candidate:
    mode: Mode
    core: np.ndarray
    is_settled: bool

    @property
    def cost(self) -> float:
        return self.mode.penalty + self.mode.surprisals[self.core].sum()


def best_mode(
    modes: Modes,
    strata: Sequence[Stratum],
    rng: np.random.Generator | None,
    show: Callable[[float], None],
) -> Mode | None:
    """Return the fit to the best core, or None if every start fails. Random ones need ``rng``."""
    starts = [*_principal_starts(modes.log_likelihood(), strata)]
    starts += [] if rng is None else [_random_start(strata, rng) for _ in range(_RANDOM_STARTS)]
    found: dict[bytes, _Candidate] = {}
    for done, start in enumerate(starts, 1):
        first = _step(modes, strata, start, None)
        if candidate := _concentrated(modes, strata, first, _FIRST_STEPS):
            found[candidate.core.tobytes()] = candidate
        show(done / len(starts))
    finalists = sorted(found.values(), key=lambda each: each.cost)[:_FINALISTS]
    settled = [_concentrated(modes, strata, each, _MOST_STEPS) or each for each in finalists]
    if not settled:
        return None
    best = min(settled, key=lambda each: each.cost).mode
    return _sounder(modes, strata, best, [each.mode for each in found.values()]) or best


def lowest(values: np.ndarray, strata: Sequence[Stratum]) -> np.ndarray:
    """Keep a core's worth of each variable's lowest values. NaN counts as the highest."""
    kept = np.zeros(len(values), dtype=bool)
    for stratum in strata:
        kept[stratum.span][np.argsort(values[stratum.span], kind="stable")[: stratum.n_core]] = True
    return kept


def _sounder(
    modes: Modes, strata: Sequence[Stratum], best: Mode, others: Sequence[Mode]
) -> Mode | None:
    """Return a fit that suits its own inliers, if the best core's fit does not suit its.

    A line through a cluster can fit the closest half as well as the true line does. Where the model
    fixes the spread, as for counts, the other half gives it away.
    """
    relaxed = _on_inliers(modes, best)
    if relaxed is None or _misfit(relaxed) < _SOUND:
        return None
    # The entropies are those of a fit that the cluster has bent, so even the true line looks off.
    most = max(_SOUND, _misfit(relaxed) / 2)
    fits = filter(None, (_on_inliers(modes, each) for each in others))
    sound = [
        fit
        for fit in fits
        if _inliers(fit)[lowest(fit.surprisals, strata)].all() and _misfit(fit) < most
    ]
    return max(sound, key=lambda fit: _inliers(fit).sum(), default=None)


def _inliers(mode: Mode) -> np.ndarray:
    return mode.surprisals < _OUTLYING


def _on_inliers(modes: Modes, mode: Mode | None) -> Mode | None:
    """Refit to all that a fit does not find outlying, and not just to its core."""
    for _ in range(_FIRST_STEPS):
        mode = modes.mode(_inliers(mode), mode) if mode and _inliers(mode).sum() > 1 else None
    return mode if mode and _inliers(mode).sum() > 1 else None


def _misfit(mode: Mode) -> float:
    """Return by how many standard errors the inliers' surprisals exceed their entropies."""
    excess = mode.surprisals[_inliers(mode)]
    return float(excess.sum() / np.sqrt(max(excess.var() * excess.size, 1)))


def _principal_starts(
    log_likelihood: np.ndarray, strata: Sequence[Stratum]
) -> Iterator[np.ndarray]:
    """Yield all the data, and the halves that the log-likelihoods' principal components pick out.

    Observations that pull the fit the same way rise and fall together over the draws.
    """
    yield np.ones(log_likelihood.shape[1], dtype=bool)
    centred = log_likelihood - log_likelihood.mean(axis=0)
    _, vectors = np.linalg.eigh(centred @ centred.T)
    for component in vectors.T[-_COMPONENTS:] @ centred:
        yield from (lowest(values, strata) for values in (component, -component, abs(component)))


def _random_start(strata: Sequence[Stratum], rng: np.random.Generator) -> np.ndarray:
    kept = np.zeros(strata[-1].span.stop, dtype=bool)
    for stratum in strata:
        part = kept[stratum.span]
        part[rng.choice(len(part), stratum.n_least, replace=False)] = True
    return kept


def _concentrated(
    modes: Modes, strata: Sequence[Stratum], candidate: _Candidate | None, steps: int
) -> _Candidate | None:
    """Refit on the least surprising observations, which never raises the cost."""
    for _ in range(steps):
        if candidate is None or candidate.is_settled:
            break
        candidate = _step(modes, strata, candidate.core, candidate.mode)
    return candidate


def _step(
    modes: Modes, strata: Sequence[Stratum], kept: np.ndarray, near: Mode | None
) -> _Candidate | None:
    """Fit the kept observations, and take the least surprising of all as the next core."""
    if (mode := modes.mode(kept, near)) is None:
        return None
    core = lowest(mode.surprisals, strata)
    candidate = _Candidate(mode, core, np.array_equal(core, kept))
    return candidate if np.isfinite(candidate.cost) else None
