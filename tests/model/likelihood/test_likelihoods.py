import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fits import DRAWS, around, assert_close, fitted, predictive, score, surprisal
from scipy import special, stats

import pymc_surprisal as ps

REALS = np.array([-2.5, -0.3, 0.0, 0.7, 4.0])
POSITIVE = np.array([0.05, 0.4, 1.0, 3.0, 9.0])
COUNTS = np.array([0, 3, 1, 0, 9])


def zero_inflated(y, psi, distribution):
    return np.log(psi * distribution.pmf(y) + (1 - psi) * (y == 0))


def ordered_logistic(y, eta):
    cumulative = special.expit(np.array([-np.inf, -1, 0.5, 2, np.inf]) - eta)
    return np.log(np.diff(cumulative))[:, y]


def normal_logp(value, mu):
    return -((value - mu) ** 2) / 2 - np.log(2 * np.pi) / 2


# Each has one parameter, a, near 1.3: the data, the likelihood, and SciPy's log-density.
ONE_PARAMETER = {
    "mixture": (
        REALS,
        lambda a, **kw: pm.Mixture(
            "y", [0.25, 0.75], [pm.Normal.dist(a, 1), pm.Laplace.dist(-a, a)], **kw
        ),
        lambda y, a: np.log(0.25 * stats.norm.pdf(y, a) + 0.75 * stats.laplace.pdf(y, -a, a)),
    ),
    "normal mixture": (
        REALS,
        lambda a, **kw: pm.NormalMixture("y", [0.25, 0.75], pt.stack([a, -a]), a, **kw),
        lambda y, a: np.log(0.25 * stats.norm.pdf(y, a, a) + 0.75 * stats.norm.pdf(y, -a, a)),
    ),
    "zero-inflated": (
        COUNTS,
        lambda a, **kw: pm.ZeroInflatedPoisson("y", 0.75, a, **kw),
        lambda y, a: zero_inflated(y, 0.75, stats.poisson(a)),
    ),
    "count hurdle": (
        COUNTS,
        lambda a, **kw: pm.HurdlePoisson("y", 0.75, a, **kw),
        lambda y, a: np.log(np.where(y, 0.75 * stats.poisson.pmf(y, a) / -np.expm1(-a), 0.25)),
    ),
    "negative binomial": (
        COUNTS,
        lambda a, **kw: pm.NegativeBinomial("y", mu=pt.exp(a), alpha=a, **kw),
        lambda y, a: stats.nbinom.logpmf(y, a, a / (a + np.exp(a))),
    ),
    "bernoulli far out": (
        COUNTS % 2,
        lambda a, **kw: pm.Bernoulli("y", logit_p=100 * a, **kw),
        lambda y, a: special.log_expit((2 * y - 1) * 100 * a),
    ),
    "ordered": (
        COUNTS % 4,
        lambda a, **kw: pm.OrderedLogistic("y", a, np.array([-1, 0.5, 2]), **kw),
        ordered_logistic,
    ),
    "categorical": (
        COUNTS % 3,
        lambda a, **kw: pm.Categorical("y", logit_p=a * np.outer(REALS, [0, 1, 2]), **kw),
        lambda y, a: special.log_softmax(a[..., None] * np.outer(REALS, [0, 1, 2]), -1)[
            :, range(5), y
        ],
    ),
    "custom logp": (
        REALS,
        lambda a, **kw: pm.CustomDist("y", a, logp=normal_logp, **kw),
        stats.norm.logpdf,
    ),
    "custom dist": (
        POSITIVE,
        lambda a, **kw: pm.CustomDist(
            "y", a, dist=lambda a, size: pt.exp(pm.Normal.dist(a, size=size)), **kw
        ),
        lambda y, a: stats.lognorm.logpdf(y, 1, scale=np.exp(a)),
    ),
    "truncated normal far out": (
        50 + POSITIVE,
        lambda a, **kw: pm.Truncated("y", pm.Normal.dist(a), lower=50, **kw),
        lambda y, a: stats.truncnorm.logpdf(y, 50 - a, np.inf, a),
    ),
    "truncated gamma far out": (
        90 + POSITIVE,
        lambda a, **kw: pm.Truncated("y", pm.Gamma.dist(a, 1), lower=90, upper=100, **kw),
        lambda y, a: (
            stats.gamma.logpdf(y, a) - np.log(stats.gamma.sf(90, a) - stats.gamma.sf(100, a))
        ),
    ),
    "truncated poisson far out": (
        40 + COUNTS,
        lambda a, **kw: pm.Truncated("y", pm.Poisson.dist(a), lower=40, **kw),
        lambda y, a: stats.poisson.logpmf(y, a) - stats.poisson.logsf(39, a),
    ),
    "censored counts far out": (
        np.array([0, 2, 40]),
        lambda a, **kw: pm.Censored("y", pm.Poisson.dist(a), lower=None, upper=40, **kw),
        lambda y, a: np.where(y < 40, stats.poisson.logpmf(y, a), stats.poisson.logsf(39, a)),
    ),
    "multinomial rows": (
        np.array([[1, 2, 3], [6, 0, 0], [2, 2, 2]]),
        lambda a, **kw: pm.Multinomial("y", 6, pt.stack([a, 1, 2]) / (a + 3), **kw),
        lambda y, a: stats.multinomial.logpmf(
            y, 6, (np.hstack([a, a * 0 + 1, a * 0 + 2]) / (a + 3))[:, None]
        ),
    ),
    "dirichlet rows": (
        np.array([[0.2, 0.3, 0.5], [0.9, 0.05, 0.05]]),
        lambda a, **kw: pm.Dirichlet("y", a * np.array([1.0, 2, 3]), **kw),
        lambda y, a: np.array([stats.dirichlet.logpdf(y.T, x * np.array([1, 2, 3])) for x in a]),
    ),
}


def one_parameter(rng, y, likelihood):
    with pm.Model() as model:
        likelihood(pm.HalfNormal("a"), observed=y)
    a = around(rng, 1.3, 0.02)
    return model, fitted(model, {"a": a}), a[:, None]


@pytest.mark.parametrize("kind", ONE_PARAMETER)
def test_likelihood(rng, kind):
    y, likelihood, log_density = ONE_PARAMETER[kind]
    model, idata, a = one_parameter(rng, y, likelihood)
    assert_close(surprisal(idata, model), predictive(log_density(y, a)))


@pytest.mark.parametrize(
    ("distribution", "scipy_distribution", "upper"),
    [
        (lambda a: pm.Normal.dist(a), stats.norm, 60.0),
        (lambda a: pm.Exponential.dist(a), lambda a: stats.expon(scale=1 / a), 900.0),
        (lambda a: pm.Weibull.dist(a, 1), stats.weibull_min, 500.0),
        (lambda a: pm.Gamma.dist(a, 1), stats.gamma, 300.0),
        (lambda a: pm.LogNormal.dist(0, a), stats.lognorm, 1e12),
        (lambda a: pm.StudentT.dist(nu=20 * a), lambda a: stats.t(20 * a), 40.0),
    ],
)
def test_censored_far_out_in_the_tail(rng, distribution, scipy_distribution, upper):
    y = np.array([0.125, 1.0, upper])
    model, idata, a = one_parameter(
        rng,
        y,
        lambda a, **kw: pm.Censored("y", distribution(a), lower=0.125, upper=np.array(upper), **kw),
    )
    exact = scipy_distribution(a)
    log_density = np.hstack([exact.logcdf(y[0]), exact.logpdf(y[1]), exact.logsf(y[2])])
    with pytest.warns(ps.SurprisalWarning, match="units of the data.*`by=`"):
        assert_close(surprisal(idata, model), predictive(log_density))


def test_continuous_hurdle_warns_unless_its_zeros_have_their_own_tail(rng):
    y = np.array([0, 0.5, 0, 4])
    model, idata, a = one_parameter(rng, y, lambda a, **kw: pm.HurdleGamma("y", 0.75, a, 1, **kw))
    with pytest.warns(ps.SurprisalWarning, match="hurdle"):
        surprisal(idata, model)
    scores = score(idata, model, density="predictive", by=y == 0)
    log_density = np.log(np.where(y, 0.75 * stats.gamma.pdf(y, a), 0.25))
    assert_close(scores["y_surprisal"], predictive(log_density))


def test_multivariate_normal_rows_with_an_lkj_prior(rng):
    y = rng.normal(size=(7, 2))
    with pm.Model(coords={"row": list("abcdefg"), "axis": ["u", "v"]}) as model:
        factor, *_ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        mu = pm.ZeroSumNormal("mu", dims="axis")
        pm.MvNormal("y", mu, chol=factor, observed=y, dims=("row", "axis"))
    packed, mu = around(rng, [1, 0.4, 0.8]), around(rng, [0.2]) * [1, -1]
    factors = np.insert(packed, 1, 0, axis=1).reshape(-1, 2, 2)
    log_density = [
        stats.multivariate_normal(m, f @ f.T).logpdf(y) for m, f in zip(mu, factors, strict=True)
    ]
    scores = score(
        fitted(model, {"packed": packed, "mu": mu}), model, density="mean_log", tail="empirical"
    )
    assert scores["y"].dims == ("row", "axis")
    assert scores["y_surprisal"].dims == ("row",)
    assert_close(scores["y_surprisal"], -np.mean(log_density, axis=0))


def test_observe_and_do(rng):
    with pm.Model() as generative:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), shape=5)
    model = pm.observe(pm.do(generative, {"sigma": np.array(2.0)}), {"y": REALS})
    mu = around(rng, 0.3)
    expected = predictive(stats.norm.logpdf(REALS, mu[:, None], 2))
    assert_close(surprisal(fitted(model, {"mu": mu}), model), expected)


def test_nested_names_and_an_observed_variable_that_feeds_another(rng):
    with pm.Model() as model, pm.Model("inner"):
        a = pm.Uniform("a", 0, 3, initval=1.0)
        x = pm.Exponential("x", a, observed=POSITIVE)
        pm.Normal("y", a * x, observed=REALS)
    a = around(rng, 1.3)
    scores = score(fitted(model, {"inner::a": a}), model, density="predictive")
    expected = predictive(stats.norm.logpdf(REALS, a[:, None] * POSITIVE))
    assert_close(scores["inner::y_surprisal"], expected)
    expected = predictive(stats.expon.logpdf(POSITIVE, scale=1 / a[:, None]))
    assert_close(scores["inner::x_surprisal"], expected)


@pytest.mark.parametrize("name", ["1|g_sigma", "c(a, b)", "double"])
def test_names_that_numpy_would_take_for_a_dtype(name):
    with pm.Model() as model:
        latent = pm.Normal.dist(shape=())
        model.register_rv(latent, name)
        model.register_rv(pm.Normal.dist(latent, shape=5), f"{name},y", observed=REALS)
    assert_close(surprisal({name: 1.0}, model, f"{name},y"), -stats.norm.logpdf(REALS, 1))


def test_a_custom_likelihood_of_rows_without_a_signature(rng):
    def survival(rows, a):
        return rows[:, 1] * pt.log(a) - a * rows[:, 0]

    y = np.column_stack([POSITIVE, COUNTS % 2])
    model, idata, a = one_parameter(
        rng, y, lambda a, **kw: pm.CustomDist("y", a, logp=survival, **kw)
    )
    distribution = stats.expon(scale=1 / a)
    log_density = np.where(COUNTS % 2, distribution.logpdf(POSITIVE), distribution.logsf(POSITIVE))
    assert_close(surprisal(idata, model), predictive(log_density))


def test_single_precision(rng):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal(
                "y", pm.Normal("mu", shape=5).cumsum(), pm.HalfNormal("sigma"), observed=REALS
            )
        draws = {"mu": around(rng, REALS / 9), "sigma": around(rng, 1.0)}
        draws = {name: values.astype("float32") for name, values in draws.items()}
        scores = score(fitted(model, draws), model, density="predictive")
    log_density = stats.norm.logpdf(REALS, draws["mu"].cumsum(axis=1), draws["sigma"][:, None])
    assert_close(scores["y_surprisal"], predictive(log_density), rtol=1e-6)
    assert scores["y_tail_prob"].attrs["assumed_method"] == "quadrature"


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_model_with_named_dims(rng):
    import pymc.dims as pmd

    y, x = rng.normal(size=(3, 4)), rng.normal(size=4)
    with pm.Model(coords={"site": list("abc"), "time": range(4), "axis": ["u", "v"]}) as model:
        effect, slope = pmd.Normal("effect", dims="site"), pmd.HalfNormal("slope")
        mean = slope * pmd.Data("x", x, dims="time") + effect
        data = pmd.Data("data", y, dims=("site", "time"))
        pmd.Normal("y", mean, slope, observed=data, dims=("site", "time"))
        shift, identity = (
            pmd.Normal("shift", dims="axis"),
            pmd.as_xtensor(np.eye(2), dims=("axis", "axis2")),
        )
        pairs = pmd.as_xtensor(y[:2], dims=("axis", "time"))
        pmd.MvNormal(
            "z", shift, identity, core_dims=("axis", "axis2"), observed=pairs, dims=("axis", "time")
        )
    draws = {
        "effect": around(rng, [0, 1, 2]),
        "slope": around(rng, 1.0),
        "shift": around(rng, [0, 1]),
    }
    result = ps.surprisal(fitted(model, draws), model, density="predictive", progressbar=False)
    slope = draws["slope"][:, None, None]
    assert (result["y"].dims, result["z"].dims) == (("site", "time"), ("time",))
    expected = predictive(stats.norm.logpdf(y, draws["effect"][..., None] + slope * x, slope))
    assert_close(result["y"], expected)
    assert_close(
        result["z"], predictive(stats.norm.logpdf(y[:2], draws["shift"][..., None]).sum(1))
    )


def test_discrete_latents_are_averaged_over_but_have_no_mean(rng):
    with pm.Model() as model:
        which = pm.Categorical("which", [0.5, 0.5], shape=5)
        pm.Normal("y", pm.Normal("mu", shape=2)[which], observed=REALS)
    draws = {"which": rng.integers(2, size=(DRAWS, 5)), "mu": around(rng, [-1, 2])}
    log_density = stats.norm.logpdf(REALS, np.take_along_axis(draws["mu"], draws["which"], 1))
    assert_close(surprisal(fitted(model, draws), model), predictive(log_density))
    with pytest.raises(ValueError, match=r"'y' depends on the discrete 'which'.*'loo'"):
        surprisal(fitted(model, draws), model, density="posterior_mean")


def test_a_shape_that_depends_on_the_draw(rng):
    with pm.Model() as model:
        change, rate = pm.DiscreteUniform("change", 1, 4), pm.HalfNormal("rate")
        rates = pt.concatenate([pt.ones(change) * rate, pt.ones(5 - change) * 2])
        pm.Poisson("y", rates, observed=COUNTS)
    draws = {"change": rng.integers(1, 5, size=DRAWS), "rate": around(rng, 1.0)}
    rates = np.where(np.arange(5) < draws["change"][:, None], draws["rate"][:, None], 2)
    expected = predictive(stats.poisson.logpmf(COUNTS, rates))
    assert_close(surprisal(fitted(model, draws), model), expected)


@pytest.mark.parametrize("distribution", ["Normal", "shape given", "mixture", "censored"])
def test_minibatch_gives_unscaled_values_for_every_row(rng, distribution):
    x, y = rng.normal(size=(50, 2)), rng.normal(size=50)
    with pm.Model() as model:
        some_x, some_y = pm.Minibatch(x, y, batch_size=8)
        mean, options = some_x @ pm.Normal("b", shape=2), {"observed": some_y, "total_size": 50}
        if distribution == "Normal":
            pm.Normal("y", mean, **options)
        elif distribution == "shape given":
            pm.Normal("y", mean, shape=8, **options)
        elif distribution == "mixture":
            pm.Mixture("y", [0.5, 0.5], [pm.Normal.dist(mean), pm.Normal.dist(mean)], **options)
        else:
            pm.Censored("y", pm.Normal.dist(mean), lower=None, upper=None, **options)
    b = around(rng, [0.3, -0.2])
    scores = score(fitted(model, {"b": b}), model, density="predictive")
    assert_close(scores["y"], y)
    assert_close(scores["y_surprisal"], predictive(stats.norm.logpdf(y, b @ x.T)))


def test_total_size_does_not_scale(rng):
    model, idata, a = one_parameter(
        rng, REALS, lambda a, **kw: pm.Normal("y", a, total_size=99, **kw)
    )
    assert_close(surprisal(idata, model), predictive(stats.norm.logpdf(REALS, a)))


def test_a_scalar_observation(rng):
    model, idata, a = one_parameter(rng, 2.0, lambda a, **kw: pm.Normal("y", a, **kw))
    scores = score(idata, model, density="predictive")
    assert scores["y_surprisal"].dims == idata["observed_data"]["y"].dims
    assert_close(scores["y_surprisal"].item(), predictive(stats.norm.logpdf(2, a[:, 0])))


@pytest.mark.parametrize("density", ["loo", "predictive", "mean_log", "posterior_mean"])
@pytest.mark.parametrize("kind", ["binomial", "checked value", "multinomial"])
def test_one_impossible_observation_spoils_no_other(rng, density, kind):
    def checked(value, p):
        logp = pm.logp(pm.Binomial.dist(5, p), pt.minimum(value, 5))
        return pm.distributions.dist_math.check_parameters(logp, value <= 5)

    def scores_of(y):
        with pm.Model() as model:
            p = pm.Beta("p", 1, 1)
            if kind == "binomial":
                pm.Binomial("y", 5, p, observed=y)
            elif kind == "checked value":
                pm.CustomDist("y", p, logp=checked, observed=y, dtype="int64")
            else:
                pm.Multinomial("y", 5, [p, 1 - p], observed=np.column_stack([y, abs(5 - y)]))
        return score(fitted(model, {"p": draws}), model, density=density, tail="empirical")

    draws, y = around(rng, 0.4, 0.02), np.arange(24) % 6
    clean, spoilt = scores_of(y), scores_of(np.append(y, 7))
    assert (spoilt["y_surprisal"][-1], spoilt["y_tail_prob"][-1]) == (np.inf, 0)
    assert spoilt["y_anomaly"][-1]
    for name in ("y_surprisal", "y_tail_prob"):
        assert_close(spoilt[name][:-1], clean[name])


def test_invalid_parameters_of_one_observation_are_reported_and_spoil_no_other(rng):
    x = np.array([1.0, 2, -1, 3, 1])
    model, idata, a = one_parameter(rng, REALS, lambda a, **kw: pm.Normal("y", 0, a * x, **kw))
    with pytest.warns(ps.SurprisalWarning, match=r"'y' is NaN at '2'.*sigma > 0"):
        result = surprisal(idata, model)
    assert_close(result, predictive(stats.norm.logpdf(REALS, 0, a * x)))


def test_a_single_joint_value_warns(rng):
    model, idata, a = one_parameter(
        rng,
        REALS,
        lambda a, **kw: pm.CustomDist("y", a, logp=lambda *x: normal_logp(*x).sum(), **kw),
    )
    with pytest.warns(ps.SurprisalWarning, match="'y' gives one joint value for all its 5"):
        assert_close(surprisal(idata, model), predictive(stats.norm.logpdf(REALS, a).sum(axis=1)))


def test_a_log_density_of_the_wrong_shape_is_refused(rng):
    model, idata, _ = one_parameter(
        rng,
        REALS,
        lambda a, **kw: pm.CustomDist("y", a, logp=lambda y, a: normal_logp(y[1:], a), **kw),
    )
    with pytest.raises(ValueError, match=r"'y' has shape \(4,\).*shape \(5,\)"):
        surprisal(idata, model)


def test_a_simulator_is_refused(rng):
    def simulate(rng, a, size):
        return rng.normal(a, size=size)

    model, idata, _ = one_parameter(
        rng, REALS, lambda a, **kw: pm.Simulator("y", simulate, a, **kw)
    )
    with pytest.raises(ValueError, match="'y' is itself random"):
        surprisal(idata, model)


def test_a_model_of_potentials_is_refused():
    with pm.Model() as model:
        pm.Potential("fit", pm.logp(pm.Normal.dist(pm.Normal("mu")), REALS))
    with pytest.raises(ValueError, match=r"no observed variable.*pm\.CustomDist"):
        surprisal({"mu": 0.0}, model)


@pytest.mark.parametrize("through", ["variable", "container", "array", "nothing"])
def test_a_potential_of_the_data_is_left_out_with_a_warning(through):
    with pm.Model() as model:
        mu, data = pm.Normal("mu"), pm.Data("data", REALS)
        y = pm.Normal("y", mu, observed=data)
        used = {"variable": y, "container": data, "array": REALS, "nothing": POSITIVE}[through]
        pm.Potential("extra", -mu * used)
    if through == "nothing":
        result = surprisal({"mu": 1.0}, model)
    else:
        with pytest.warns(ps.SurprisalWarning, match="'extra' depends on the data of 'y'"):
            result = surprisal({"mu": 1.0}, model)
    assert_close(result, -stats.norm.logpdf(REALS, 1))


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:pymc")
@pytest.mark.parametrize("shape", [(2,), (1, 2)])
def test_an_interpolated_density(shape):
    y = np.reshape([0.2, 1.5], shape)
    with pm.Model() as model:
        pm.Interpolated("y", np.array([0.0, 1, 2]), np.array([0.0, 5, 0]), observed=y)
    scores = score(None, model, random_seed=1)
    assert_close(scores["y_surprisal"], -stats.triang(0.5, 0, 2).logpdf(y))
    assert_close(scores["y_tail_prob"], np.reshape([0.04, 0.25], shape), atol=0.01)
