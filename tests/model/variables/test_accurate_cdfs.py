"""Every distribution with a CDF, censored and truncated far out on both sides, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, surprisal
from scipy import integrate, special, stats

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood of 'y' is censored")

# PyMC's distribution, its parameters, SciPy's distribution, and values from far below to far above.
DISTRIBUTIONS = [
    (pm.Cauchy, (1, 2), stats.cauchy(1, 2), [-1e250, -3e19, 0, 1, 4, 3e19, 1e250]),
    (pm.HalfCauchy, (2,), stats.halfcauchy(0, 2), [1e-30, 1, 2, 9, 1e30]),
    (pm.StudentT, (3,), stats.t(3), [-1e30, -1e9, -2, 0, 0.001, 5, 1e9, 1e30]),
    (pm.StudentT, (300,), stats.t(300), [-30, -1, 2, 30]),
    (pm.Wald, (2, 5), stats.invgauss(0.4, scale=5), [0.01, 1, 2, 7, 200]),
    (pm.Moyal, (1, 2), stats.moyal(1, 2), [-9, 0, 5, 400]),
    (pm.Normal, (1, 2), stats.norm(1, 2), [-200, 0, 3, 200]),
    (pm.HalfNormal, (2,), stats.halfnorm(0, 2), [1e-30, 1, 60]),
    (pm.LogNormal, (0, 2), stats.lognorm(2), [1e-30, 2, 1e30]),
    (pm.Exponential, (2,), stats.expon(0, 0.5), [1e-30, 1, 900]),
    (pm.Weibull, (2, 3), stats.weibull_min(2, 0, 3), [1e-30, 1, 200]),
    (pm.Gamma, (3, 2), stats.gamma(3, 0, 0.5), [1e-30, 1, 200]),
    (pm.InverseGamma, (3, 2), stats.invgamma(3, 0, 2), [0.01, 1, 1e30]),
    (pm.Beta, (3, 40), stats.beta(3, 40), [1e-30, 0.1, 0.99]),
    (pm.Pareto, (3, 2), stats.pareto(3, 0, 2), [2.001, 3, 1e30]),
    (pm.Laplace, (1, 2), stats.laplace(1, 2), [-900, 0, 2, 900]),
    (pm.Logistic, (1, 2), stats.logistic(1, 2), [-900, 0, 2, 900]),
    (pm.Gumbel, (1, 2), stats.gumbel_r(1, 2), [-9, 0, 2, 900]),
    (pm.ExGaussian, {"mu": 1, "sigma": 2, "nu": 3}, stats.exponnorm(1.5, 1, 2), [-30, 0, 5, 300]),
    (pm.Triangular, (0, 4, 1), stats.triang(0.25, 0, 4), [1e-9, 2, 3.999]),
    (pm.Uniform, (0, 4), stats.uniform(0, 4), [1e-9, 2, 3.999]),
    (pm.TruncatedNormal, {"mu": 1, "sigma": 2, "lower": -200}, stats.norm(1, 2), [-60, 0, 60]),
    (pm.Poisson, (90,), stats.poisson(90), [0, 80, 400]),
    (pm.Binomial, (200, 0.25), stats.binom(200, 0.25), [0, 50, 190, 200]),
    (pm.NegativeBinomial, (6, 2), stats.nbinom(2, 0.25), [0, 5, 900]),
    (pm.Geometric, (0.25,), stats.geom(0.25), [1, 5, 900]),
    (pm.DiscreteUniform, (2, 6), stats.randint(2, 7), [2, 4, 6]),
    (pm.Categorical, ([0.25, 0.5, 0.25],), stats.binom(2, 0.5), [0, 1, 2]),
]


def censored(distribution, values):
    """The log-probabilities of being at most, and at least, each value."""
    y, n = np.tile(values, 2), len(values)
    lower, upper = np.r_[values, np.full(n, -np.inf)], np.r_[np.full(n, np.inf), values]
    with pm.Model() as model:
        pm.Censored("y", distribution, lower, upper, observed=y)
    return -surprisal(None, model).values.reshape(2, n)


@pytest.mark.parametrize(("distribution", "parameters", "exact", "values"), DISTRIBUTIONS)
def test_censored_tails(distribution, parameters, exact, values):
    at_least = exact.logsf(np.array(values) - issubclass(distribution, pm.distributions.Discrete))
    dist = (
        distribution.dist(**parameters)
        if isinstance(parameters, dict)
        else distribution.dist(*parameters)
    )
    found = censored(dist, values)
    assert_close(found, [exact.logcdf(values), at_least], rtol=1e-7)


def test_student_tails_beyond_the_smallest_number():
    t = np.array([1e12, 1e200])
    # So far out, the density is a power of t.
    at_one = stats.t(30).logpdf(1e9) + 31 * np.log(1e9)
    expected = at_one - 30 * np.log(t) - np.log(30)
    assert_close(censored(pm.StudentT.dist(30), t)[1], expected)
    assert_close(censored(pm.StudentT.dist(30), -t)[0], expected)


def test_skew_student_tails():
    def tail(t):
        density = stats.jf_skew_t(2, 3).pdf
        return abs(t) * integrate.quad(lambda u: density(t * u), 1, np.inf, epsabs=0)[0]

    below, above = censored(pm.SkewStudentT.dist(a=2, b=3), [-300, -1, 1, 300])
    assert_close([*below[:2], *above[2:]], np.log([tail(t) for t in (-300, -1, 1, 300)]), rtol=1e-7)


@pytest.mark.parametrize("batched", [False, True])
def test_censored_mixture(batched):
    means, values = np.array([0.0, 3.0]), np.array([-50.0, 1.0, 50.0])
    parts = pm.Normal.dist(means) if batched else [pm.Normal.dist(mean) for mean in means]
    each = stats.norm(means[:, None])
    sides = [each.logcdf(values), each.logsf(values)]
    expected = special.logsumexp(sides, axis=1, b=np.array([[0.25], [0.75]]))
    assert_close(censored(pm.Mixture.dist([0.25, 0.75], parts), values), expected)


@pytest.mark.parametrize(
    ("distribution", "exact"),
    [(pm.Normal.dist(0, 2), stats.norm(0, 2)), (pm.Weibull.dist(2, 3), stats.weibull_min(2, 0, 3))],
)
def test_late_entry_and_censoring(distribution, exact):
    values = np.array([1.5, 4.0, 90.0])
    above = exact.logsf(values) - exact.logsf(1)
    found = censored(pm.Truncated.dist(distribution, lower=1), values)
    assert_close(found, [np.log1p(-np.exp(above)), above])


@pytest.mark.parametrize(
    ("distribution", "parameters", "exact", "_"), [DISTRIBUTIONS[0], DISTRIBUTIONS[2]]
)
@pytest.mark.parametrize("bounds", [(1e19, np.inf), (1e19, 3e19), (-np.inf, -1e19), (-3e19, -1e19)])
def test_truncated_far_out(distribution, parameters, exact, _, bounds):
    y = np.sign(bounds[0]) * 2e19
    with pm.Model() as model:
        pm.Truncated("y", distribution.dist(*parameters), *bounds, observed=[y])
    mass = abs(np.diff(exact.sf(bounds) if y > 0 else exact.cdf(bounds)))
    assert_close(surprisal(None, model), np.log(mass) - exact.logpdf(y), rtol=1e-7)


def test_censoring_inside_a_custom_distribution_with_draws():
    def distribution(centre, size):
        return pm.Censored.dist(pm.Cauchy.dist(centre, 1), None, 3e19, size=size)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("t"), dist=distribution, observed=[3e19, 2.0])
    expected = [stats.cauchy(1).logsf(3e19), stats.cauchy(1).logpdf(2)]
    assert_close(-surprisal({"t": 1.0}, model), expected)


def test_an_invalid_scale_gives_no_score():
    with pm.Model() as model:
        distribution = pm.Cauchy.dist(0, pm.Normal("scale", shape=2))
        pm.Censored("y", distribution, None, 3.0, observed=[3.0, 3.0])
    with pytest.warns(UserWarning, match="invalid"):
        found = surprisal({"scale": np.array([1.0, -1.0])}, model)
    assert_close(found, [-stats.cauchy.logsf(3), np.nan])
