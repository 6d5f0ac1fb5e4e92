import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import around, assert_close, fitted, flat_prior_regression, score, surprisal
from scipy import integrate, optimize, stats

import pymc_surprisal as ps


def assumed(likelihood, y, method, **options):
    with pm.Model() as model:
        likelihood("y", observed=np.array(y))
    result = score(None, model, tail="assumed", **options)["y_tail_prob"]
    assert result.attrs["assumed_method"] == method
    return result


def unimodal_mass(distribution, mode, y):
    """The mass outside the two points at which the density is that of y."""

    def gap(x):
        return distribution.logpdf(x) - distribution.logpdf(y)

    far = distribution.isf(1e-30) if y < mode else distribution.ppf(1e-100)
    other = far if gap(far) > 0 else optimize.brentq(gap, far, mode, xtol=1e-300, maxiter=2000)
    return distribution.cdf(min(y, other)) + distribution.sf(max(y, other))


@pytest.mark.parametrize(("mu", "sigma"), [(0.0, 1.0), (1e6, 1e-3), (-3e-9, 1e-10), (7.0, 1e8)])
def test_normal(mu, sigma):
    z = np.array([0, 0.01, -0.5, 1, 2, -3, 5, -8, 8, 30])
    mu, sigma = np.array(mu), np.array(sigma)
    result = assumed(lambda *a, **kw: pm.Normal(*a, mu, sigma, **kw), mu + sigma * z, "quadrature")
    assert_close(result, 2 * stats.norm.sf(abs(z)), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("kind", "parameters", "distribution", "mode"),
    [
        (pm.Gamma, (3, 2), stats.gamma(3, scale=0.5), 1),
        (pm.Gamma, (0.2, 1), stats.gamma(0.2), None),
        (pm.Exponential, (2,), stats.expon(scale=0.5), None),
        (pm.Pareto, (1.5, 2), stats.pareto(1.5, scale=2), None),
        (pm.HalfCauchy, (1,), stats.halfcauchy(), None),
        (pm.LogNormal, (0, 1), stats.lognorm(1), np.exp(-1)),
        (pm.LogNormal, (1, 4), stats.lognorm(4, scale=np.e), np.exp(-15)),
        (pm.Weibull, (2, 3), stats.weibull_min(2, scale=3), 3 * np.sqrt(0.5)),
        (pm.Beta, (2, 5), stats.beta(2, 5), 0.2),
        (pm.Gumbel, (0, 1), stats.gumbel_r(), 0),
        (pm.SkewNormal, (1,), stats.skewnorm(1), 0.506054469),
        (pm.Laplace, (1, 2), stats.laplace(1, 2), 1),
        (pm.Cauchy, (5, 1), stats.cauchy(5), 5),
        (pm.TruncatedNormal, (0, 1), stats.truncnorm(-1, 7), 0),
    ],
)
def test_continuous_distributions(kind, parameters, distribution, mode):
    y = np.append(distribution.ppf([1e-7, 1e-3, 0.1, 0.6]), distribution.isf([0.05, 1e-4, 1e-9]))
    bounds = {"lower": -1, "upper": 7} if kind is pm.TruncatedNormal else {}
    result = assumed(lambda *a, **kw: kind(*a, *parameters, **bounds, **kw), y, "quadrature")
    exact = (
        distribution.sf(y)
        if mode is None
        else [unimodal_mass(distribution, mode, each) for each in y]
    )
    assert_close(result, exact, rtol=1e-3, atol=0)


def test_a_custom_density_is_continuous_even_if_its_data_are_whole_numbers():
    def custom(*a, **kw):
        return pm.CustomDist(*a, logp=lambda y: pm.logp(pm.Normal.dist(), y), **kw)

    assert_close(assumed(custom, [1.0, 3.0], "quadrature"), 2 * stats.norm.sf([1, 3]), 1e-3, 0)


def test_a_deep_graph_is_still_integrated():
    with pm.Model() as model:
        mean, expected = pm.Normal("a"), 1.0
        for _ in range(105):
            mean, expected = pt.sin(mean), np.sin(expected)
        pm.Normal("y", mean, observed=[7.0, 0.0])
    exact = 2 * stats.norm.sf(abs(np.array([7, 0]) - expected))
    assert_close(score({"a": 1.0}, model)["y_tail_prob"], exact, rtol=1e-3, atol=0)


def test_a_mean_with_a_ragged_part_is_still_integrated():
    with pm.Model() as model:
        a = pm.Normal("a", shape=3)
        pm.Normal("y", a[a > 0].sum(), observed=[9.0, 0.0])
    result = score({"a": np.array([1.0, -4, 2])}, model)["y_tail_prob"]
    assert_close(result, 2 * stats.norm.sf([6, 3]), rtol=1e-3, atol=0)


def test_a_flat_density_surprises_only_outside_its_support():
    result = assumed(lambda *a, **kw: pm.Uniform(*a, 2, 5, **kw), [2, 3.3, 5, 6], "quadrature")
    assert_close(result, [1, 1, 1, 0])


@pytest.mark.parametrize(("n", "p"), [(10, 0.5), (265, 0.148), (10**6, 0.3)])
def test_binomial(n, p):
    y = np.clip(np.round(n * p + np.sqrt(n * p * (1 - p)) * np.array([-7, -2, 0, 1, 3, 13])), 0, n)
    result = assumed(lambda *a, **kw: pm.Binomial(*a, n, np.array(p), **kw), y.astype(int), "sum")
    assert_close(result, [stats.binomtest(int(k), n, p).pvalue for k in y], rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("likelihood", "pmf", "y"),
    [
        (lambda *a, **kw: pm.Poisson(*a, 3.0, **kw), stats.poisson(3).pmf, [0, 2, 3, 9, 40]),
        (
            lambda *a, **kw: pm.Poisson(*a, 5000.0, **kw),
            stats.poisson(5000).pmf,
            [4500, 5001, 5200],
        ),
        (
            lambda *a, **kw: pm.NegativeBinomial(*a, n=2.0, p=np.array(0.001), **kw),
            stats.nbinom(2, 0.001).pmf,
            [0, 50, 2000, 20_000],
        ),
        (
            lambda *a, **kw: pm.ZeroInflatedPoisson(*a, 0.75, 200.0, **kw),
            lambda k: 0.75 * stats.poisson.pmf(k, 200) + 0.25 * (k == 0),
            [0, 1, 120, 190, 260],
        ),
        (
            lambda *a, **kw: pm.Categorical(*a, np.array([0.5, 0.01, 0.3, 0.19]), **kw),
            stats.rv_discrete(values=(range(4), [0.5, 0.01, 0.3, 0.19])).pmf,
            [0, 1, 2, 3],
        ),
        (lambda *a, **kw: pm.Bernoulli(*a, 0.125, **kw), stats.bernoulli(0.125).pmf, [0, 1]),
        (
            lambda *a, **kw: pm.CustomDist(
                *a, logp=lambda k: k * np.log(20) - 20 - pt.gammaln(k + 1), **kw
            ),
            stats.poisson(20).pmf,
            [8.0, 21.0, 35.0],
        ),
        (
            lambda *a, **kw: pm.CustomDist(
                *a, dist=lambda size: pt.floor(pm.Exponential.dist(0.25, size=size)), **kw
            ),
            stats.geom(-np.expm1(-0.25), loc=-1).pmf,
            [0.0, 3.0, 30.0],
        ),
    ],
)
def test_counts(likelihood, pmf, y):
    masses = pmf(np.arange(100_000))
    exact = [masses[masses <= masses[int(k)] * (1 + 1e-9)].sum() for k in y]
    assert_close(assumed(likelihood, y, "sum"), exact, rtol=1e-3, atol=0)


@pytest.mark.parametrize("y", [[-9.0, -4, 0, 2, 5.5, 6, 9], [0.0]])
def test_a_mixture_is_surprised_between_its_modes(y):
    weights, means, sigmas = np.array([0.7, 0.3]), np.array([-4.0, 6]), np.array([1, 0.5])
    result = assumed(
        lambda *a, **kw: pm.NormalMixture(*a, weights, means, sigmas, **kw), y, "quadrature"
    )
    grid, step = np.linspace(-20, 20, 2_000_001, retstep=True)
    density, levels = (stats.norm.pdf(np.c_[x], means, sigmas) @ weights for x in (grid, y))
    assert_close(result, [density[density <= level].sum() * step for level in levels], 1e-3, 0)


def test_a_mixture_whose_peak_is_a_jump():
    def mixture(*a, **kw):
        return pm.Mixture(*a, [0.25, 0.75], [pm.Normal.dist(5, 0.5), pm.Exponential.dist(1)], **kw)

    y, (grid, step) = [0.5, 3.0, 9.0], np.linspace(-5, 35, 4_000_001, retstep=True)
    density, levels = (stats.norm.pdf(x, 5, 0.5) / 4 + 0.75 * stats.expon.pdf(x) for x in (grid, y))
    exact = [density[density <= level].sum() * step for level in levels]
    assert_close(assumed(mixture, y, "quadrature"), exact, rtol=1e-3, atol=0)


def test_the_probability_is_that_of_the_predictive_and_not_of_each_draw(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 3.0, 7.0])
    idata = fitted(model, {"mu": np.tile([-3.0, 3.0], 200)})
    grid, step = np.linspace(-15, 15, 1_000_001, retstep=True)
    density, levels = (stats.norm.pdf(np.c_[x], [-3, 3]).mean(axis=1) for x in (grid, [0, 3, 7]))
    exact = [density[density <= level].sum() * step for level in levels]
    assert_close(score(idata, model, density="predictive")["y_tail_prob"], exact, 1e-3, 0)


def test_loo_matches_the_externally_studentised_residual_test(rng):
    model, idata, y, exact = flat_prior_regression(rng, n=40, draws=20_000, outlier=2.5)
    scores = score(idata, model)
    assert scores["y_tail_prob"].attrs["tail"] == "assumed"
    # The Monte Carlo error of the smallest p is a few per cent with these draws.
    assert_close(scores["y_tail_prob"], 2 * np.minimum(exact.cdf(y), exact.sf(y)), rtol=0.1, atol=0)


def within_simulation_error(result, exact):
    floor = result.attrs["floor"]
    return (abs(result - exact) <= 4 * np.sqrt(exact * (1 - exact) * floor) + floor).all()


def test_multivariate_rows_are_simulated_reproducibly_and_never_reach_zero():
    def rows(*a, **kw):
        return pm.Multinomial(*a, 40, np.array([0.25, 0.75]), **kw)

    y = np.array([[10, 30], [8, 32], [15, 25], [39, 1]])
    first, again, other = (
        assumed(rows, y, "simulation", random_seed=seed, cores=cores)
        for seed, cores in [(1, 1), (1, 2), (2, 1)]
    )
    exact = np.array([stats.binomtest(int(k), 40, 0.25).pvalue for k in y[:, 0]])
    assert within_simulation_error(first, exact)
    assert first[-1] == first.attrs["floor"] > 0
    assert first.equals(again)
    assert not first.equals(other)


def test_joint_scores_are_simulated_with_each_series_own_weights(rng):
    y = rng.normal(size=(12, 3)) + np.c_[[1.5] + [0] * 11]
    with pm.Model(coords={"unit": range(12), "time": range(3)}) as model:
        pm.Normal("y", pm.Flat("mu"), observed=y, dims=("unit", "time"))
    idata = fitted(model, {"mu": y.mean() + rng.normal(size=1000) / 6})
    result = score(idata, model, joint="time", random_seed=1)["y_tail_prob"]
    residuals = y - (y.sum() - y.sum(axis=1, keepdims=True)) / 33
    distances = np.einsum("ij,jk,ik->i", residuals, np.linalg.inv(np.eye(3) + 1 / 33), residuals)
    assert within_simulation_error(result, stats.chi2.sf(distances, 3))


def test_a_likelihood_that_allows_no_way_says_so():
    with pm.Model() as model:
        pm.CustomDist("y", logp=lambda value: -(value**2), observed=[0.1, -0.4, 2.0])
    with pytest.raises(ValueError, match="'y' can be neither summed nor integrated"):
        score(None, model, tail="assumed")
    with pytest.warns(ps.SurprisalWarning, match="neither summed nor integrated"):
        assert_close(score(None, model)["y_tail_prob"], [1, 2 / 3, 1 / 3])
    with pytest.raises(ValueError, match=r"standardize=True needs the entropy.*`by`"):
        score(None, model, standardize=True)


class TestStandardize:
    @pytest.mark.parametrize(
        ("likelihood", "distribution", "y"),
        [
            (lambda s, **kw: pm.Normal("y", 3, s, **kw), lambda s: stats.norm(3, s), [1.0, 40]),
            (lambda s, **kw: pm.Gamma("y", s, 1, **kw), stats.gamma, [1.0, 40]),
            (lambda s, **kw: pm.Cauchy("y", 0, s, **kw), lambda s: stats.cauchy(0, s), [1.0, 40]),
            (lambda s, **kw: pm.Poisson("y", s, **kw), stats.poisson, [1, 40]),
        ],
    )
    def test_the_entropy_is_subtracted(self, likelihood, distribution, y):
        with pm.Model() as model:
            likelihood(np.array([0.5, 30.0]), observed=y)
        difference = surprisal(None, model) - surprisal(None, model, standardize=True)
        assert_close(difference, distribution(np.array([0.5, 30.0])).entropy(), atol=1e-4)

    def test_each_density_uses_its_own_f(self, rng):
        with pm.Model() as model:
            pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=[0.5, 2.0])
        idata, sigmas = fitted(model, {"sigma": np.tile([1.0, 4.0], 200)}), np.array([1.0, 4.0])

        def entropy(density):
            return surprisal(idata, model, density=density) - surprisal(
                idata, model, density=density, standardize=True
            )

        def term(y):
            return -(f := stats.norm.pdf(y, 0, sigmas).mean()) * np.log(f)

        assert_close(entropy("predictive"), [integrate.quad(term, -60, 60)[0]] * 2, atol=1e-4)
        assert_close(entropy("mean_log"), [stats.norm(0, sigmas).entropy().mean()] * 2, atol=1e-4)
        assert_close(entropy("posterior_mean"), [stats.norm(0, 2.5).entropy()] * 2, atol=1e-4)

    def test_joint_entropy_is_simulated(self):
        with pm.Model() as model:
            pm.Normal("y", 0, [1.0, 2.0], observed=[[1.0, 2.0]])
        # The surprisal of a bivariate Normal has a standard deviation of 1.
        result = surprisal(None, model, standardize=True, joint="y_dim_1", random_seed=1)
        assert_close(result, [0.0], atol=4 / np.sqrt(20_000))

    def test_noisy_regions_do_not_take_all_the_flags(self, rng):
        sigma = np.repeat([1.0, 10.0], 2000)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), sigma, observed=rng.normal(0, sigma))
        idata = fitted(model, {"mu": around(rng, 0.0, 0.02, draws=50)})
        options = {"density": "predictive", "alpha": 0.05}
        plain, standardized = (
            score(idata, model, standardize=s, **options)["y_anomaly"] for s in (False, True)
        )
        assert plain[2000:].sum() / plain.sum() > 0.8
        assert 0.4 < standardized[2000:].sum() / standardized.sum() < 0.6

    def test_equal_counts_stay_tied_and_assumed_stays_as_it_is(self, rng):
        y = rng.poisson(3, size=150)
        with pm.Model() as model:
            pm.Poisson("y", pm.HalfNormal("rate"), observed=y)
        idata = fitted(model, {"rate": around(rng, 3.0)})
        standardized = score(idata, model, standardize=True)
        assert_close(standardized["y_tail_prob"], score(idata, model)["y_tail_prob"])
        assert len(np.unique(ps.rescore(standardized, tail="empirical")["y_tail_prob"])) == len(
            set(y)
        )
