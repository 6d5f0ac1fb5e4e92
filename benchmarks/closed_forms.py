"""Regressions whose refits need no sampler, for refit's own search to work on.

The Normal one is exact under a flat prior. The Poisson one takes its posterior for Normal.
"""

import numpy as np
from scipy import special, stats

from pymc_surprisal.refitting.search.readmit import grown
from pymc_surprisal.refitting.search.trim import Mode, best_mode, lowest, stratum_of

DRAWS = 200
_NODES, _WEIGHTS = special.roots_hermitenorm(15)


class NormalRegression:
    def __init__(self, design, y, rng):
        self.design, self.y, self._rng = design, y, rng
        self.n_least = design.shape[1] + 1
        self._entropy = (np.log(self._fit(slice(None))[2] / (len(y) - design.shape[1])) + 1) / 2

    def _fit(self, kept):
        x, y = self.design[kept], self.y[kept]
        inverse = np.linalg.pinv(x.T @ x)
        beta = inverse @ x.T @ y
        return beta, inverse, np.sum((y - x @ beta) ** 2)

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
        """The degrees of freedom, centre and scale of each point, given the other kept ones."""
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


class PoissonRegression:
    def __init__(self, design, y, rng):
        self.design, self.y, self._rng = design, y, rng
        self.n_least = design.shape[1]
        rate = np.exp(design @ self._fit(slice(None))[0])[:, None]
        self._entropy = special.entr(stats.poisson.pmf(np.arange(y.max() + 100), rate)).sum(axis=1)

    def _fit(self, kept):
        """Newton's method, under a Normal prior with an sd of 3."""
        x, y = self.design[kept], self.y[kept]
        beta = np.linalg.lstsq(x, np.log(y + 0.5))[0].clip(-5, 5)
        for _ in range(12):
            rate = np.exp((x @ beta).clip(max=20))
            inverse = np.linalg.inv(x.T * rate @ x + np.eye(len(beta)) / 9)
            beta = beta + (inverse @ (x.T @ (y - rate) - beta / 9)).clip(-1, 1)
        return beta, inverse

    def _log_mass(self, log_rate):
        return self.y * log_rate - np.exp(log_rate) - special.gammaln(self.y + 1)

    def log_likelihood(self):
        draws = self._rng.multivariate_normal(*self._fit(slice(None)), DRAWS)
        return self._log_mass(draws @ self.design.T)

    def mode(self, kept, near):
        beta, _ = self._fit(kept)
        return Mode(beta, -self._log_mass(self.design @ beta) - self._entropy, beta @ beta / 18)

    def predictive(self, kept):
        """The mean and sd of each point's log rate, given the kept ones."""
        beta, inverse = self._fit(kept)
        variance = np.einsum("ij,jk,ik->i", self.design, inverse, self.design)
        return self.design @ beta, np.sqrt(variance)

    def tail_probs(self, kept, carefully):
        mean, sd = (each[~kept, None, None] for each in self.predictive(kept))
        counts, log_rate = np.arange(self.y.max() + 60)[:, None], mean + sd * _NODES
        log_mass = counts * log_rate - np.exp(log_rate) - special.gammaln(counts + 1)
        mass = np.exp(log_mass) @ _WEIGHTS / _WEIGHTS.sum()
        own = mass[np.arange(len(mass)), self.y[~kept], None]
        return 1 - (mass * (mass > own)).sum(axis=1)


def search(regression, rng):
    """Return which points are kept."""
    n = len(regression.y)
    strata = [stratum_of(slice(0, n), regression.y[:, None], regression.n_least, 0)]
    mode = best_mode(regression, strata, rng, lambda done: None)
    return grown(regression, lowest(mode.surprisals, strata), lambda done: None)
