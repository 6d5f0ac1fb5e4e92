"""Scores of groups: ``score_effects`` against exact refits on a grid, and ``joint`` by size.

calibration.py prints the tables. Run on its own, this compares the grid with PyMC's sampler.
"""

import numpy as np
import pymc as pm
import xarray as xr
from reporting import generator, percent, print_header, print_row
from scipy import special, stats

import pymc_surprisal as ps

SPREAD, OUT, DRAWS, BATCH = 0.5, 5, 1_000, 50
# The distribution of a group's total, from its size and its effect.
FAMILIES = {
    "Normal": lambda size, effect: stats.norm(effect, size**-0.5),
    "binomial": lambda size, effect: stats.binom(3 * size, special.expit(effect - 1)),
    "Poisson": lambda size, effect: stats.poisson(size * np.exp(effect)),
}

EFFECTS = np.linspace(-5, 5, 201)
MU, TAU = (x.ravel() for x in np.meshgrid(np.linspace(-1.5, 1.5, 61), np.geomspace(0.05, 3, 30)))
POPULATION = special.softmax(stats.norm.logpdf(EFFECTS, MU[:, None], TAU[:, None]), axis=1)
LOG_PRIOR = stats.norm.logpdf(MU) + stats.halfnorm.logpdf(TAU) + np.log(TAU)


class Groups:
    """One data set. With ``planted``, its first group lies OUT sd above or below the mean."""

    def __init__(self, family, count, planted, rng):
        self.sizes, effects = rng.integers(2, 30, count), rng.normal(0, SPREAD, count)
        if planted:
            effects[0] = OUT * SPREAD * rng.choice([-1, 1])
        self.y = FAMILIES[family](self.sizes, effects).rvs(random_state=rng)
        self._dist = FAMILIES[family](self.sizes[:, None], EFFECTS)
        self._is_discrete = family != "Normal"
        density = self._dist.pmf if self._is_discrete else self._dist.pdf
        self._likelihood = density(self.y[:, None]) + 1e-100
        self._log_evidence = np.log(POPULATION @ self._likelihood.T)

    def draws(self, rng):
        """The mean, the spread and the effects, from their joint posterior."""
        weights = special.softmax(LOG_PRIOR + self._log_evidence.sum(axis=1))
        cells = rng.choice(MU.size, DRAWS, p=weights)
        distinct, rows = np.unique(cells, return_inverse=True)
        cdf = np.cumsum(POPULATION[distinct, None] * self._likelihood, axis=-1)
        # With each CDF raised by its own number, one search inverts them all.
        numbers = np.arange(cdf[..., 0].size).reshape(cdf.shape[:2])
        stacked = (cdf / cdf[..., -1:] + numbers[..., None]).ravel()
        found = stacked.searchsorted(numbers[rows] + rng.random((DRAWS, self.y.size)))
        return MU[cells], TAU[cells], EFFECTS[found % EFFECTS.size]

    def refit_prob(self):
        """The two-sided mid-p of the first group's total, under the fit to all the others."""
        population = special.softmax(LOG_PRIOR + self._log_evidence[:, 1:].sum(axis=1)) @ POPULATION
        below = self._dist.cdf(self.y[:, None])[0] - self._is_discrete * self._likelihood[0] / 2
        return 2 * min(population @ below, population @ (1 - below))


def z_of(samples, rng):
    """Score several data sets at once, as the rows of one effect."""
    mu, tau, effect = (
        np.stack(x, axis=1) for x in zip(*(x.draws(rng) for x in samples), strict=True)
    )
    with pm.Model(coords={"run": range(len(samples)), "group": range(effect.shape[-1])}) as model:
        mean, spread = pm.Normal("mu", dims="run"), pm.HalfNormal("tau", dims="run")
        pm.Normal("effect", mean[:, None], spread[:, None], dims=("run", "group"))
    dims = ("draw", "run", "group")
    draws = {"mu": (dims[:2], mu), "tau": (dims[:2], tau), "effect": (dims, effect)}
    scores = ps.score_effects(xr.Dataset(draws), model, var_names="effect", tail="assumed")
    return scores["effect_z"].values


def simulate(family, count, planted, runs):
    rng, z, exact = generator("effects", family, count, planted), [], []
    for _ in range(max(runs // BATCH, 1)):
        samples = [Groups(family, count, planted, rng) for _ in range(BATCH)]
        z.extend(z_of(samples, rng))
        exact.extend(each.refit_prob() for each in samples if planted)
    return np.abs(z), np.array(exact)


def effects(runs):
    """Power at 1% against a group OUT sd out, and what clean fits come to."""
    print_header("data", "groups", "found", "by a refit", "clean p < 0.05", "any clean z beyond 4")
    for count in (12, 60):
        for family in FAMILIES:
            z, exact = simulate(family, count, True, runs // 4)
            clean, _ = simulate(family, count, False, runs // 4)
            found, low = z[:, 0] > stats.norm.isf(0.005), clean > stats.norm.isf(0.025)
            cells = found, exact < 0.01, low, (clean > 4).any(axis=1)
            print_row(family, str(count), *map(percent, cells))


def group_sizes(runs):
    """The share of clean groups that `joint` flags at 5%, by their size, with exact draws."""
    classes, flags = (2, 5, 20, 200), []
    sizes = np.repeat(classes, 10)
    group = np.repeat(np.arange(sizes.size), sizes)
    for run in range(runs // 20):
        rng = generator("sizes", run)
        y = rng.normal(0, SPREAD, sizes.size)[group] + rng.normal(size=group.size)
        with pm.Model() as model:
            effect = pm.Normal("effect", pm.Flat("mu"), SPREAD, shape=sizes.size)
            pm.Normal("y", effect[group], observed=y)
        means, weights = np.bincount(group, y) / sizes, 1 / (SPREAD**2 + 1 / sizes)
        mu = rng.normal(weights @ means / weights.sum(), weights.sum() ** -0.5, (DRAWS, 1))
        precision = SPREAD**-2 + sizes
        effects = rng.normal((mu / SPREAD**2 + sizes * means) / precision, precision**-0.5)
        draws = xr.Dataset({"mu": ("draw", mu[:, 0]), "effect": (("draw", "group"), effects)})
        scores = ps.score(draws, model, joint=group, alpha=0.05, random_seed=rng, progressbar=False)
        flags.append(scores["y_anomaly"].values.reshape(len(classes), -1))
    print_header("group size", *map(str, classes))
    print_row("flagged", *map(percent, np.hstack(flags)))


def compare_with_sampler():
    rng = generator("sampler")
    sample = Groups("Poisson", 12, True, rng)
    with pm.Model():
        raw = pm.Normal("raw", shape=12)
        effect = pm.Deterministic("effect", pm.Normal("mu") + pm.HalfNormal("tau") * raw)
        pm.Poisson("y", sample.sizes * pm.math.exp(effect), observed=sample.y)
        idata = pm.sample(chains=4, cores=1, random_seed=rng, progressbar=False)
        sampled = ps.score_effects(idata, var_names="effect")["effect_z"].values
    print_header("z", *map(str, range(12)))
    for name, z in (("grid", z_of([sample], rng)[0]), ("sampler", sampled)):
        print_row(name, *(f"{each:.2f}" for each in z))


if __name__ == "__main__":
    compare_with_sampler()
