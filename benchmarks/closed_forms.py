"""Regressions whose refits need no sampler, for refit's own search to work on.

The Normal one is exact under a flat prior, but for a faint ridge that keeps an emptied cell's mean
finite. The Poisson one takes its posterior for Normal, and is approximate for a kept observation.
"""

import numpy as np
from scipy import special, stats

from pymc_surprisal.refitting.search.readmit import checked, grown
from pymc_surprisal.refitting.search.strategy import LARGEST_RANDOM_START
from pymc_surprisal.refitting.search.trim import Mode, best_mode, lowest, stratum_of

DRAWS = 200
RIDGE = 1e-4
_NODES, _WEIGHTS = special.roots_hermitenorm(15)


class NormalRegression:
    def __init__(self, design, y, rng):
        self.design, self.y, self._rng = design, y, rng
        self.n_least = design.shape[1] + 1
        self._entropy = (np.log(self._fit(slice(None))[2] / (len(y) - design.shape[1])) + 1) / 2

    def _fit(self, kept):
        x, y = self.design[kept], self.y[kept]
        inverse = np.linalg.inv(x.T @ x + RIDGE * np.eye(x.shape[1]))
        beta = inverse @ x.T @ y
        return beta, inverse, np.sum((y - x @ beta) ** 2) + RIDGE * beta @ beta

    def log_likelihood(self):
        beta, inverse, squares = self._fit(slice(None))
        sigma = np.sqrt(squares / self._rng.chisquare(len(self.y) - len(beta), (DRAWS, 1)))
        beta = beta + sigma * self._rng.multivariate_normal(0 * beta, inverse, DRAWS)
        return -np.log(sigma) - ((self.y - beta @ self.design.T) / sigma) ** 2 / 2

    def mode(self, kept, near):
        beta, _, squares = self._fit(kept)
        variance = squares / kept.sum()
        surprisals = np.log(variance) / 2 + (self.y - self.design @ beta) ** 2 / variance / 2
        return Mode(beta, surprisals - self._entropy, 0)

    def predictive(self, kept):
        """Each observation's degrees of freedom, centre and scale, given the other kept ones."""
        beta, inverse, squares = self._fit(kept)
        residual = self.y - self.design @ beta
        leverage = np.einsum("ij,jk,ik->i", self.design, inverse, self.design)
        inflation = np.where(kept, 1 / (1 - leverage), 1 + leverage)
        nu = kept.sum() - len(beta) - kept
        variance = (squares - kept * residual**2 * inflation) / nu * inflation
        return nu, self.y - residual * np.where(kept, inflation, 1), np.sqrt(variance)

    def tail_probs(self, kept, carefully):
        nu, centre, scale = self.predictive(kept)
        return 2 * special.stdtr(nu, -np.abs(self.y - centre) / scale)[~kept]

    def excesses(self, kept):
        nu, centre, scale = self.predictive(kept)
        standard = (self.y - centre) / scale
        mean = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        return (nu + 1) / 2 * (np.log1p(standard**2 / nu) - mean)

    def mean_excesses(self, kept):
        beta, inverse, squares = self._fit(kept)
        leverage = np.einsum("ij,jk,ik->i", self.design, inverse, self.design)
        precision = (kept.sum() - len(beta)) / squares
        return ((self.y - self.design @ beta) ** 2 * precision + leverage - 1) / 2


class PoissonRegression:
    def __init__(self, design, y, rng):
        self.design, self.y, self._rng = design, y, rng
        self.n_least = design.shape[1]
        rate = np.exp(design @ self._fit(slice(None))[0])[:, None]
        self._log_factorial = special.gammaln(y + 1)
        self._entropy = special.entr(stats.poisson.pmf(np.arange(y.max() + 100), rate)).sum(axis=1)

    def _fit(self, kept):
        """Newton's method, under a Normal prior with an sd of 3."""
        x, y = self.design[kept], self.y[kept]
        beta = np.linalg.lstsq(x, np.log(y + 0.5))[0].clip(-5, 5)
        for _ in range(12):
            rate = np.exp((x @ beta).clip(max=20))
            inverse = np.linalg.inv(x.T * rate @ x + np.eye(len(beta)) / 9)
            step = inverse @ (x.T @ (y - rate) - beta / 9)
            beta = beta + step.clip(-1, 1)
            if step @ step < 1e-6:
                break
        return beta, inverse

    def _log_mass(self, log_rate):
        return self.y * log_rate - np.exp(log_rate) - self._log_factorial

    def log_likelihood(self):
        draws = self._rng.multivariate_normal(*self._fit(slice(None)), DRAWS)
        return self._log_mass(draws @ self.design.T)

    def mode(self, kept, near):
        beta, _ = self._fit(kept)
        return Mode(beta, -self._log_mass(self.design @ beta) - self._entropy, beta @ beta / 18)

    def predictive(self, kept):
        """The mean and sd of each observation's log rate, given the kept ones."""
        beta, inverse = self._fit(kept)
        variance = np.einsum("ij,jk,ik->i", self.design, inverse, self.design)
        return self.design @ beta, np.sqrt(variance)

    def _masses(self, kept, chosen):
        """The predictive mass of each count, as (chosen observations, counts)."""
        mean, sd = (each[chosen, None, None] for each in self.predictive(kept))
        counts, log_rate = np.arange(self.y.max() + 60)[:, None], mean + sd * _NODES
        log_mass = counts * log_rate - np.exp(log_rate) - special.gammaln(counts + 1)
        return np.exp(log_mass) @ _WEIGHTS / _WEIGHTS.sum()

    def tail_probs(self, kept, carefully):
        mass = self._masses(kept, ~kept)
        own = mass[np.arange(len(mass)), self.y[~kept], None]
        return (mass * (mass <= own)).sum(axis=1)

    def excesses(self, kept):
        mean, sd = self.predictive(kept)
        # A kept count's squared residual, had it been left out, is larger by 1 / (1 - leverage).
        leverage = np.minimum(sd**2 * np.exp(mean), 0.9)
        deviance = stats.poisson.logpmf(self.y, self.y) - self._log_mass(mean)
        excess = deviance / (1 - leverage) - 0.5
        mass = self._masses(kept, ~kept)
        own = mass[np.arange(len(mass)), self.y[~kept]].clip(1e-300)
        excess[~kept] = -np.log(own) - special.entr(mass).sum(axis=1)
        return excess

    def mean_excesses(self, kept):
        mean, sd = self.predictive(kept)
        rate = np.exp(mean + sd**2 / 2)
        entropy = np.log(2 * np.pi * np.e * (rate + 1 / 12)) / 2
        return rate - self.y * mean + self._log_factorial - entropy


def search(regression, rng, check=True):
    """Return which observations are kept. Without ``check``, stop once the core has grown."""
    n = len(regression.y)
    strata = [stratum_of(slice(0, n), regression.y[:, None], regression.n_least, 0)]
    starts = rng if regression.n_least <= LARGEST_RANDOM_START else None
    mode = best_mode(regression, strata, starts, lambda done: None)
    kept = grown(regression, lowest(mode.surprisals, strata))
    return checked(regression, kept) if check else kept
