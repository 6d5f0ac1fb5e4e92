"""Small models of the kinds in PyMC's example gallery, sampled for real and checked with SciPy.

Each model comes with its log-density written again from the draws of its free variables. The chains
are far too short for inference, but the scores must be right for whatever draws they are given.
"""

from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fits import DRAWS, arviz_loo, assert_close, group, predictive, score
from scipy import interpolate, special, stats

import pymc_surprisal as ps

N = 30
X = np.linspace(-1, 1, N)
REALS = np.sinh(np.linspace(-6, 6, 500)) / 5  # Out to 40, and closest together near zero.
COUNTS = np.arange(80)


class Example(NamedTuple):
    """The data, and a function from the draws and any values to their log-density."""

    y: np.ndarray
    log_density: Any
    support: np.ndarray | None = REALS
    integrated: Any = None
    """The log-density without each observation's own effect, if it has one."""


def weibull_survival(rng):
    time = np.minimum(np.exp(0.5 * X) * rng.weibull(1.5, N), 1.4)
    shape = pm.LogNormal("shape", 0.4, 0.3)
    scale = pt.exp(pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * X)
    pm.Censored("y", pm.Weibull.dist(shape, scale), None, 1.4, observed=time)

    def log_density(d, y):
        distribution = stats.weibull_min(d["shape"], scale=np.exp(d["a"] + d["b"] * X))
        return np.where(y == 1.4, distribution.logsf(y), distribution.logpdf(y))

    return Example(time, log_density, support=None)


def ordinal(rng):
    y = np.digitize(X + rng.logistic(size=N), [-1, 0, 1])
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 0, 1], 0.5, transform=ordered, initval=[-1, 0, 1])
    pm.OrderedLogistic("y", pm.Normal("b") * X, cuts, compute_p=False, observed=y)

    def log_density(d, y):
        edges = np.pad(d["cuts"], [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        low, high = (special.expit(edges[:, k] - d["b"] * X) for k in (y, y + 1))
        return np.log(high - low)

    return Example(y, log_density, np.arange(4))


def splines(rng):
    knots = np.r_[[-1] * 3, np.linspace(-1, 1, 4), [1] * 3]
    basis = interpolate.BSpline.design_matrix(X, knots, 3).toarray()
    y = np.sin(3 * X) + rng.normal(0, 0.5, N)
    weights = pm.Normal("steps", shape=6).cumsum()
    pm.Normal("y", pm.math.dot(basis, weights), pm.LogNormal("sigma", -0.5, 0.3), observed=y)
    return Example(
        y, lambda d, y: stats.norm.logpdf(y, d["steps"].cumsum(axis=1) @ basis.T, d["sigma"])
    )


def hilbert_space_gp(rng):
    y = np.sin(3 * X) + rng.normal(0, 0.5, N)
    kernel = pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("length", -0.7, 0.2))
    f = pm.gp.HSGP(m=[8], L=[2.0], cov_func=kernel).prior("f", X[:, None])
    pm.Normal("y", f, pm.LogNormal("sigma", -0.5, 0.3), observed=y)

    def log_density(d, y):
        frequency = np.pi * np.arange(1, 9) / 4
        basis = np.sin(frequency[:, None] * (X + 2)) / np.sqrt(2)
        power = np.sqrt(2 * np.pi) * d["length"] * np.exp(-((d["length"] * frequency) ** 2) / 2)
        return stats.norm.logpdf(y, (d["f_hsgp_coeffs"] * np.sqrt(power)) @ basis, d["sigma"])

    return Example(y, log_density)


def latent_gp(rng):
    places, place = X[::6], np.arange(N) // 6
    y = rng.poisson(np.exp(1 + np.sin(2 * places[place])))
    kernel = pm.gp.cov.Matern32(1, ls=pm.LogNormal("length", 0, 0.2))
    f = pm.gp.Latent(cov_func=kernel).prior("f", places[:, None], jitter=1e-4)
    pm.Poisson("y", pt.exp(1 + f[place]), observed=y)

    def log_density(d, y):
        # PyMC adds 1e-12 to squared distances, to keep their roots differentiable.
        r = np.sqrt(3 * (((places[:, None] - places) / d["length"][..., None]) ** 2 + 1e-12))
        factor = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-4 * np.eye(len(places)))
        f = np.einsum("sij,sj->si", factor, d["f_rotated_"])
        return stats.poisson.logpmf(y, np.exp(1 + f[:, place]))

    return Example(y, log_density, COUNTS)


def change_point(rng):
    year = np.arange(N)
    y = rng.poisson(np.where(year < 12, 4, 1.5))
    rates = pm.Gamma("rates", 3, 1, shape=2)
    switch = pm.DiscreteUniform("switch", 0, N - 1)
    pm.Poisson("y", pm.math.switch(year < switch, rates[0], rates[1]), observed=y)

    def log_density(d, y):
        return stats.poisson.logpmf(y, np.where(year < d["switch"], *d["rates"].T[..., None]))

    return Example(y, log_density, COUNTS)


def item_response(rng):
    # As many people as items, so that swapped axes would go unnoticed by any check of shapes.
    y = rng.binomial(1, special.expit(rng.normal(size=(7, 1)) - rng.normal(size=7)))
    pm.modelcontext(None).add_coords({"person": list("abcdefg"), "item": range(1, 8)})
    ability = pm.Normal("ability", dims="person")
    difficulty = pm.ZeroSumNormal("difficulty", dims="item")
    logit = pm.LogNormal("slope", 0, 0.2, dims="item") * (ability[:, None] - difficulty)
    pm.Bernoulli("y", logit_p=logit, observed=y, dims=("person", "item"))

    def log_density(d, y):
        gap = d["ability"][:, :, None] - d["difficulty"][:, None]
        return stats.bernoulli.logpmf(y, special.expit(d["slope"][:, None] * gap))

    return Example(y, log_density, np.arange(2))


def correlated_slopes(rng):
    site = np.arange(N) % 3
    y = rng.normal(size=3)[site] + rng.normal(size=3)[site] * X + rng.normal(0, 0.6, N)
    spread = pm.LogNormal.dist(0, 0.3, shape=2)
    factor, _, _ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=spread)
    effects = (factor @ pm.Normal("z", shape=(2, 3))).T
    mean = effects[site, 0] + effects[site, 1] * X
    pm.Normal("y", mean, pm.LogNormal("sigma", -0.5, 0.3), observed=y)

    def log_density(d, y):
        (a, b, c), z = d["packed"].T[..., None], d["z"][:, :, site]
        return stats.norm.logpdf(y, a * z[:, 0] + (b * z[:, 0] + c * z[:, 1]) * X, d["sigma"])

    return Example(y, log_density)


def stochastic_volatility(rng):
    y = 0.5 * np.exp(rng.normal(0, 0.15, N).cumsum()) * rng.standard_t(10, N)
    walk = pm.GaussianRandomWalk("walk", sigma=0.15, init_dist=pm.Normal.dist(-0.7, 0.2), shape=N)
    pm.StudentT("y", nu=pm.Gamma("nu", 40, 4), lam=pt.exp(-2 * walk), observed=y)
    return Example(y, lambda d, y: stats.t.logpdf(y, d["nu"], scale=np.exp(d["walk"])))


def dirichlet_multinomial(rng):
    totals = rng.integers(10, 30, 12)
    y = rng.multinomial(totals, rng.dirichlet([5, 3, 2], 12))
    alpha = pm.Dirichlet("shares", np.ones(3)) * pm.LogNormal("concentration", 2, 0.5)
    pm.DirichletMultinomial("y", totals, alpha, observed=y)

    def log_density(d, y):
        alpha = (d["shares"] * d["concentration"])[:, None]
        return stats.dirichlet_multinomial.logpmf(y, alpha, totals)

    return Example(y, log_density, support=None)


def zero_inflated_counts(rng):
    y = rng.binomial(1, 0.7, N) * rng.poisson(np.exp(1.2 + 0.5 * X))
    mean = pt.exp(pm.Normal("a", 1, 0.3) + pm.Normal("b", 0, 0.5) * X)
    psi, alpha = pm.Beta("psi", 4, 2), pm.Gamma("alpha", 20, 2)
    pm.ZeroInflatedNegativeBinomial("y", psi=psi, mu=mean, alpha=alpha, observed=y)

    def log_density(d, y):
        p = d["alpha"] / (d["alpha"] + np.exp(d["a"] + d["b"] * X))
        return np.log(d["psi"] * stats.nbinom.pmf(y, d["alpha"], p) + (1 - d["psi"]) * (y == 0))

    return Example(y, log_density, COUNTS)


def errors_in_variables(rng):
    measured, y = X + rng.normal(0, 0.1, N), 2 * X + rng.laplace(0, 0.5, N)
    y[4] += 8
    true = pm.Normal("true", measured, 0.1)
    pm.StudentT("y", nu=7, mu=pm.Normal("b", 0, 2) * true, sigma=pm.HalfNormal("s"), observed=y)

    def integrated(d, y):
        nodes, weights = special.roots_hermitenorm(60)
        terms = stats.t.pdf(y, 7, d["b"] * (measured + 0.1 * nodes[:, None, None]), d["s"])
        return np.log(np.average(terms, axis=0, weights=weights))

    return Example(
        y, lambda d, y: stats.t.logpdf(y, 7, d["b"] * d["true"], d["s"]), REALS, integrated
    )


def gaussian_mixture(rng):
    y = rng.normal(rng.choice([-3, 3], N), 0.8)
    y[0] = 0.1
    means = pm.Normal("means", [-3, 3], 0.5)
    pm.NormalMixture("y", pm.Dirichlet("w", [4, 4]), means, pm.Gamma("sigma", 9, 9), observed=y)

    def log_density(d, y):
        parts = stats.norm.logpdf(y, d["means"].T[..., None], d["sigma"])
        return special.logsumexp(parts + np.log(d["w"].T[..., None]), axis=0)

    return Example(y, log_density)


EXAMPLES = [
    weibull_survival,
    ordinal,
    splines,
    hilbert_space_gp,
    latent_gp,
    change_point,
    item_response,
    correlated_slopes,
    stochastic_volatility,
    dirichlet_multinomial,
    zero_inflated_counts,
    errors_in_variables,
    gaussian_mixture,
]


@pytest.fixture(scope="module", params=EXAMPLES, ids=lambda build: build.__name__)
def fit(request):
    # Compiling would take far longer than these few steps do in Python.
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        example = request.param(np.random.default_rng(7))
        idata = pm.sample(
            DRAWS,
            tune=100,
            chains=1,
            cores=1,
            nuts={"max_treedepth": 2},
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = {rv.name: group(idata, "posterior")[rv.name].values[0] for rv in model.free_RVs}
    draws = {name: x[:, None] if x.ndim == 1 else x for name, x in draws.items()}
    return example, model, idata, draws


def mass_no_more_likely(example, draws):
    """The predictive tail probability, by brute force over the support."""
    values = (np.full_like(example.y, value) for value in example.support)
    with np.errstate(divide="ignore"):
        surprisals = np.array([predictive(example.log_density(draws, y)) for y in values])
    if example.y.dtype.kind == "f":
        fine = np.linspace(example.support[0], example.support[-1], 400_001)
        surprisals = interpolate.CubicSpline(example.support, surprisals)(fine)
    mass = np.exp(-surprisals)
    level = predictive(example.log_density(draws, example.y)) - 1e-9
    return (mass * (surprisals >= level)).sum(axis=0) / mass.sum(axis=0)


def test_default_scores(fit):
    example, model, idata, draws = fit
    expected, pareto_k = arviz_loo((example.integrated or example.log_density)(draws, example.y))
    # Chains this short may well have poor weights, and then the warning is due.
    has_poor_weights = np.mean(pareto_k > 1 - 1 / np.log10(DRAWS)) > 0.1
    with pytest.warns(ps.SurprisalWarning, match="Pareto k") if has_poor_weights else nullcontext():
        scores = score(idata, model)
    # Repeated draws tie at the start of the smoothed tail, which the versions of ArviZ treat apart.
    assert_close(scores["y_surprisal"], expected, rtol=0.01, atol=0.001)
    assert_close(scores["y"], example.y)
    assert scores["y_tail_prob"].attrs["tail"] == "assumed"
    assert ((scores["y_tail_prob"] > 0) & (scores["y_tail_prob"] <= 1)).all()


def test_predictive_scores(fit):
    example, model, idata, draws = fit
    scores = score(idata, model, density="predictive")
    assert_close(scores["y_surprisal"], predictive(example.log_density(draws, example.y)))
    if example.support is not None:
        assert_close(scores["y_tail_prob"], mass_no_more_likely(example, draws), 0.002, 1e-6)
