"""Far modes, poles, masses beside densities, and log-densities that are none."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import assert_close, fitted, score, surprisal
from scipy import integrate, stats

import pymc_surprisal as ps


def assumed(likelihood, y):
    with pm.Model() as model:
        likelihood(observed=np.array(y))
    result = score(None, model, tail="assumed")["y_tail_prob"]
    assert "simulation" not in result.attrs["assumed_method"]
    return result


def by_hand(*terms):
    def logp(y):
        return pt.logaddexp(
            *(np.log(weight) + pm.logp(distribution, y) for weight, distribution in terms)
        )

    return lambda **kw: pm.CustomDist("y", logp=logp, **kw)


class TestFarModes:
    @pytest.mark.parametrize("weight", [5e-4, 1e-9])
    @pytest.mark.parametrize(("place", "width"), [(500, 1), (-3e4, 1e-3), (1e7, 30)])
    @pytest.mark.parametrize("is_custom", [False, True])
    def test_one_counts_however_small(self, weight, place, width, is_custom):
        weights, places, widths = np.array([[1 - weight, weight], [0, place], [1, width]])
        distributions = [pm.Normal.dist(*each) for each in zip(places, widths, strict=True)]
        y = np.array([0.5, 3.9, 6.0, 9.0])
        result = assumed(
            by_hand(*zip(weights, distributions, strict=True))
            if is_custom
            else lambda **kw: pm.NormalMixture("y", weights, places, widths, **kw),
            y,
        )
        edge = np.sqrt(np.maximum(y**2 + 2 * np.log(weight / weights[0] / width), 0))
        assert_close(result, 2 * weights @ stats.norm.sf([y, edge]), rtol=1e-3, atol=0)

    def test_a_component_without_a_location(self):
        distributions = [pm.Exponential.dist(1.0), pm.Gamma.dist(1e8, 1e5)]
        result = assumed(
            lambda **kw: pm.Mixture("y", [1 - 1e-7, 1e-7], distributions, **kw), [1.0, 12.0]
        )
        assert_close(result, np.exp([-1, -12]) + 1e-7, rtol=1e-3, atol=0)

    def test_counts(self):
        result = assumed(by_hand((1, pm.Poisson.dist(3.0)), (1e-7, pm.Poisson.dist(9e3))), [16.0])
        assert_close(result, [stats.poisson.sf(15, 3) + 1e-7], rtol=1e-3, atol=0)

    def test_a_single_stray_draw(self):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=[1.0, 3.0])
        mu, sigma = np.zeros(20_000), np.ones(20_000)
        mu[7], sigma[7] = 777.0, 0.1
        result = score(fitted(model, {"mu": mu, "sigma": sigma}), model, density="predictive")
        exact = (1 - 5e-5) * 2 * stats.norm.sf([1, 3]) + 5e-5
        assert_close(result["y_tail_prob"], exact, rtol=1e-3, atol=0)

    def test_mass_that_cannot_be_found_is_reported(self):
        with pytest.warns(ps.SurprisalWarning, match=r"adds up to only 0\.9995"):
            assumed(by_hand((0.9995, pm.Normal.dist()), (1e-300, pm.Normal.dist())), [4.0])


class TestPoles:
    @pytest.mark.parametrize(
        ("likelihood", "distribution"),
        [
            (lambda **kw: pm.Gamma("y", 0.01, 1, **kw), stats.gamma(0.01)),
            (lambda **kw: pm.Gamma("y", 0.001, 3, **kw), stats.gamma(0.001, scale=1 / 3)),
            (lambda **kw: pm.Beta("y", 0.1, 0.1, **kw), stats.beta(0.1, 0.1)),
            (lambda **kw: pm.Beta("y", 2, 0.02, **kw), stats.beta(2, 0.02)),
            (lambda **kw: pm.Beta("y", 0.4, 0.4, **kw), stats.beta(0.4, 0.4)),
            (lambda **kw: pm.Weibull("y", 0.02, 1, **kw), stats.weibull_min(0.02)),
            (
                lambda **kw: pm.CustomDist(
                    "y", logp=lambda y: pm.logp(pm.Gamma.dist(0.05, 1), y + 3), **kw
                ),
                stats.gamma(0.05, loc=-3),
            ),
        ],
    )
    def test_entropy(self, likelihood, distribution):
        y = np.array([0.2, 0.5, 0.9])
        with pm.Model() as model:
            likelihood(observed=y)
        result = surprisal(None, model, standardize=True)
        assert_close(result, -distribution.logpdf(y) - distribution.entropy(), rtol=1e-4, atol=1e-3)

    def test_probability(self):
        y = np.array([1e-200, 1e-30, 1e-3, 0.4, 1 - 1e-12])
        result = assumed(lambda **kw: pm.Beta("y", 0.1, 0.1, **kw), y)
        exact = 1 - 2 * stats.beta.cdf(np.minimum(y, 1 - y), 0.1, 0.1)
        assert_close(result, exact, rtol=1e-3, atol=0)

    def test_each_draw_has_its_own_power(self):
        shapes = np.array([0.004, 0.02])
        with pm.Model() as model:
            pm.Gamma("y", pm.HalfFlat("shape"), 1, observed=[0.5])
        idata = fitted(model, {"shape": np.tile(shapes, 200)})

        def term(log_y):
            mass = stats.loggamma.pdf(log_y, shapes).mean()
            return mass * (log_y - np.log(mass))

        exact = integrate.quad(term, -2e4, 4, points=[-3000, -500, -50, -5], limit=200)[0]
        entropy = surprisal(idata, model) - surprisal(idata, model, standardize=True)
        assert_close(entropy, [exact], rtol=1e-4)


@pytest.mark.parametrize("unit", [1.0, 365.0, 1e-4])
class TestMassesBesideDensities:
    def test_a_censored_value_stands_for_its_likeliest(self, unit):
        y, lower, upper = unit * np.array([[-3, -2, 0.5, -1, 1], [-3] * 5, [9, 9, 0.5, -1, 9]])
        distribution = pm.Normal.dist(0, np.array(unit))
        result = assumed(lambda **kw: pm.Censored("y", distribution, lower, upper, **kw), y)
        assert_close(result, 2 * stats.norm.sf([3, 2, 0.5, 0, 1]), rtol=1e-3, atol=0)

    @pytest.mark.parametrize("is_censored_inside", [False, True])
    def test_the_likeliest_may_be_a_lesser_mode(self, unit, is_censored_inside):
        def likelihood(**kw):
            parts = pm.Normal.dist(unit * np.array([0, 20.0]), np.array(unit))
            if is_censored_inside:
                return pm.Mixture("y", [0.9, 0.1], pm.Censored.dist(parts, None, bound), **kw)
            return pm.Censored("y", pm.Mixture.dist([0.9, 0.1], parts), None, bound, **kw)

        bound = np.array(10 * unit)
        exact = 0.1 + 0.9 * 2 * stats.norm.sf(np.sqrt(2 * np.log(9)))
        assert_close(assumed(likelihood, [bound]), [exact], rtol=1e-3, atol=0)

    def test_weights_come_from_the_censored_likelihood(self, unit):
        rates, y = np.array([0.8, 1.2]), np.array([0.5, 2.0])
        with pm.Model() as model:
            distribution = pm.Exponential.dist(pm.HalfFlat("rate"))
            pm.Censored("y", distribution, None, np.array(2 * unit), observed=unit * y)
        idata = fitted(model, {"rate": np.tile(rates / unit, 200)})
        survival = np.exp(-y[:, None] * rates)
        weights = 1 / (survival * [rates, [1, 1]])
        exact = (weights * survival).sum(axis=1) / weights.sum(axis=1)
        assert_close(score(idata, model)["y_tail_prob"], exact, rtol=1e-3, atol=0)

    @pytest.mark.parametrize("zero", [0.001, 0.25, 0.999])
    def test_a_hurdle_ranks_its_zero_by_mass(self, unit, zero):
        y = np.array([0, 0.1, 2, 9])
        given = np.array(1 - zero), 1.0, np.array(1 / unit)
        result = assumed(lambda **kw: pm.HurdleGamma("y", *given, **kw), unit * y)
        rank = np.where(y == 0, zero, (1 - zero) * np.exp(-y))
        assert_close(result, np.minimum(rank, 1 - zero) + zero * (zero <= rank), 1e-3, 0)


def test_a_simulation_that_depends_on_the_units_says_so():
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(), None, 1.0, observed=[[1.0, 0.0], [0.5, -1.0]])
    with pytest.warns(ps.SurprisalWarning, match="depend on the units"):
        score(None, model, joint="y_dim_1", random_seed=1)


@pytest.mark.parametrize(
    "logp", [lambda y, terms: terms, lambda y, terms: pt.switch(pt.isnan(y), 0, terms)]
)
def test_a_logp_that_ignores_its_value_has_no_tail_of_its_own(logp):
    y = np.array([0.0, 1.0, 8.0])
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            stats.norm.logpdf(y),
            logp=logp,
            random=lambda terms, rng, size: rng.normal(size=size),
            observed=y,
        )
    with pytest.raises(ValueError, match="its value, so it says nothing"):
        score(None, model, tail="assumed")


def test_a_flat_density_of_rows_is_not_taken_for_one():
    with pm.Model() as model:
        pm.Dirichlet("y", np.ones(2), observed=[[0.25, 0.75]])
    assert_close(score(None, model, random_seed=1)["y_tail_prob"], [1.0])
