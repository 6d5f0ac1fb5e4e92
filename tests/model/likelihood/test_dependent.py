import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fits import around, arviz_loo, assert_close, fitted, predictive, score, surprisal
from scipy import stats

import pymc_surprisal as ps

N = 9
X = np.linspace(0, 4, N)
Y = np.array([0.3, 0.9, 1.1, 0.2, 2.5, -0.4, -0.9, -0.6, 0.1])
COORDS = {"time": np.arange(N) + 2000, "unit": ["a", "b"]}


def kernel(a):
    return np.exp(-0.5 * (X[:, None] - X) ** 2 / a**2) + (0.25 + 1e-6) * np.eye(N)


def given_the_others(distribution, y, scale):
    """The joint density over that of the other points."""
    others = [np.delete(np.arange(len(y)), i) for i in range(len(y))]
    joint = distribution(scale).logpdf(y)
    return np.array([joint - distribution(scale[np.ix_(i, i)]).logpdf(y[i]) for i in others])


def normal(scale):
    return stats.multivariate_normal(np.zeros(len(scale)), scale)


def student(scale):
    return stats.multivariate_t(np.zeros(len(scale)), scale, df=4)


def gp(y):
    with pm.Model(coords=COORDS) as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("a")))
        process.marginal_likelihood("y", X[:, None], y, sigma=0.5, dims="time")
    return model


def test_marginal_gp_scores_each_point_given_the_others(rng):
    model, a = gp(Y), around(rng, 1.0, 0.03, draws=100)
    idata = fitted(model, {"a": a})
    log_density = np.array([given_the_others(normal, Y, kernel(each)) for each in a])
    assert_close(surprisal(idata, model, density="loo"), arviz_loo(log_density)[0], rtol=1e-7)
    joint = np.array([normal(kernel(each)).logpdf(Y) for each in a])
    assert_close(surprisal(idata, model, joint="time"), predictive(joint), rtol=1e-7)


def test_assumed_probability_of_a_gp_point_is_its_conditional_z_test():
    precision = np.linalg.inv(kernel(1.0))
    z = precision @ Y / np.sqrt(np.diag(precision))
    assert_close(score({"a": 1.0}, gp(Y))["y_tail_prob"], 2 * stats.norm.sf(abs(z)), 1e-3, 0)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_gaps_in_a_gp_are_integrated_out():
    seen = np.arange(N) % 4 != 1
    model, scale = gp(np.where(seen, Y, np.nan)), kernel(1.0)[np.ix_(seen, seen)]
    result = surprisal({"a": 1.0}, model)
    assert result[~seen].isnull().all()
    assert_close(result[seen], -given_the_others(normal, Y[seen], scale), rtol=1e-7)
    assert_close(surprisal({"a": 1.0}, model, joint="time"), -normal(scale).logpdf(Y[seen]), 1e-7)


@pytest.mark.parametrize("kind", ["student", "precision", "kronecker", "custom"])
def test_other_vectors(kind):
    small = np.array([[1, 0.5, 0.2], [0.5, 1, 0.5], [0.2, 0.5, 1]])
    scale = np.kron(small, small) + 0.25 * np.eye(N)
    with pm.Model(coords=COORDS) as model:
        mean, options = pm.Normal("a") * X, {"observed": Y, "dims": "time"}
        if kind == "student":
            pm.MvStudentT("y", nu=np.array(4.0), mu=mean, scale=scale, **options)
        elif kind == "precision":
            pm.MvNormal("y", mean, tau=np.linalg.inv(scale), **options)
        elif kind == "kronecker":
            pm.KroneckerNormal("y", mean, covs=[small, small], sigma=0.5, **options)
        else:
            pm.CustomDist(
                "y",
                mean,
                dist=lambda mu, size: pm.MvNormal.dist(mu, scale),
                signature="(n)->(n)",
                **options,
            )
    distribution = student if kind == "student" else normal
    assert_close(surprisal({"a": 0.1}, model), -given_the_others(distribution, Y - 0.1 * X, scale))
    assert_close(
        surprisal({"a": 0.1}, model, joint="time"), -distribution(scale).logpdf(Y - 0.1 * X)
    )


def test_a_covariance_that_cannot_fit_in_memory_is_refused_at_once():
    x = pytensor.shared(np.linspace(0, 1, 10**6))
    with pm.Model() as model:
        covariance = pt.exp(-pm.HalfNormal("a") * abs(x[:, None] - x))
        pm.MvNormal("y", 0, covariance, observed=x)
    with pytest.raises(MemoryError, match=r"covariance of 'y' would need about 48,000\.0 GB"):
        surprisal({"a": 1.0}, model)


def autoregression(y, **options):
    with pm.Model(coords=COORDS) as model:
        rho, sigma = pm.Normal("rho", shape=3), pm.HalfNormal("sigma")
        options = {"init_dist": pm.Normal.dist(0.5, 2), "dims": "time"} | options
        pm.AR("y", rho, sigma, constant=True, observed=y, **options)
    return model


def steps_of(y, rho, sigma):
    mean = rho[..., :1] + rho[..., 1:2] * y[..., 1:-1] + rho[..., 2:] * y[..., :-2]
    later = stats.norm.logpdf(y[..., 2:], mean, sigma)
    first = np.broadcast_to(stats.norm.logpdf(y[..., :2], 0.5, 2), (*later.shape[:-1], 2))
    return np.concatenate([first, later], axis=-1)


def test_autoregression_scores_each_step_and_whole_series(rng):
    y = np.array([Y, Y[::-1]])
    model = autoregression(y, dims=("unit", "time"))
    draws = {"rho": around(rng, [0.1, 0.6, -0.2]), "sigma": around(rng, 1.0)}
    steps = steps_of(y, draws["rho"][:, None], draws["sigma"][:, None, None])
    idata = fitted(model, draws)
    assert_close(surprisal(idata, model), predictive(steps))
    assert_close(surprisal(idata, model, joint="time"), predictive(steps.sum(axis=2)))
    assert_close(surprisal(idata, model, joint="unit"), predictive(steps.sum(axis=1)))


def test_assumed_probability_of_a_step_holds_the_past_fixed():
    scores = score({"rho": np.array([0.1, 0.6, -0.2]), "sigma": 0.5}, autoregression(Y))
    z = np.concatenate([(Y[:2] - 0.5) / 2, (Y[2:] - 0.1 - 0.6 * Y[1:-1] + 0.2 * Y[:-2]) / 0.5])
    assert_close(scores["y_tail_prob"], 2 * stats.norm.sf(abs(z)), rtol=1e-3, atol=0)


def test_a_multivariate_start_is_split_by_the_chain_rule():
    covariance = np.array([[1, 0.6], [0.6, 2]])
    model = autoregression(Y, init_dist=pm.MvNormal.dist([0, 0], covariance))
    result = surprisal({"rho": np.zeros(3), "sigma": 1.0}, model)
    first = stats.norm.logpdf(Y[0])
    assert_close(result[:2], [-first, first - normal(covariance).logpdf(Y[:2])])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_step_after_a_gap_is_scored_given_the_imputed_past():
    model, rho = autoregression(np.where(np.arange(N) == 4, np.nan, Y)), np.array([0.1, 0.6, -0.2])
    point = {"rho": rho, "sigma": 1.0, "y_unobserved": np.array([0.4])}
    expected = -steps_of(np.where(np.arange(N) == 4, 0.4, Y), rho, 1)
    expected[4] = np.nan
    assert_close(surprisal(point, model), expected)
    with pytest.raises(ValueError, match=r"'y' has gaps.*out of `joint`"):
        surprisal(point, model, joint="time")


def test_random_walks(rng):
    pairs, covariance = np.column_stack([Y, Y[::-1]]), np.array([[1, 0.6], [0.6, 2]])
    with pm.Model(coords=COORDS) as model:
        a = pm.HalfNormal("a")
        start = pm.Normal.dist(0, 3)
        pm.GaussianRandomWalk(
            "y", 0.25, a, init_dist=start, observed=pairs.T, dims=("unit", "time")
        )
        start = pm.MvNormal.dist([0, 0], covariance)
        pm.MvGaussianRandomWalk(
            "z",
            mu=[0, 0],
            cov=a * covariance,
            init_dist=start,
            observed=pairs,
            dims=("time", "unit"),
        )
    result = ps.surprisal({"a": 0.7}, model, progressbar=False)
    steps = np.vstack(
        [stats.norm.logpdf(pairs[0], 0, 3), stats.norm.logpdf(np.diff(pairs, axis=0), 0.25, 0.7)]
    )
    assert_close(result["y"], -steps.T)
    later = normal(0.7 * covariance).logpdf(np.diff(pairs, axis=0))
    assert_close(result["z"], -np.append(normal(covariance).logpdf(pairs[0]), later))
    assert_close(surprisal({"a": 0.7}, model, joint="time"), -steps.sum(axis=0))


def test_garch_and_diffusion():
    with pm.Model(coords=COORDS) as model:
        a = pm.HalfNormal("a")
        pm.GARCH11("y", a, 0.25, 0.5, np.array(2.0), observed=Y, dims="time")
        start = pm.Normal.dist(0, 1)
        pm.EulerMaruyama(
            "z", 0.25, lambda x, a: (-a * x, a), (a,), init_dist=start, observed=Y, dims="time"
        )
    variances = [4.0]
    for before in Y[:-1]:
        variances.append(0.7 + 0.25 * before**2 + 0.5 * variances[-1])
    result = ps.surprisal({"a": 0.7}, model, progressbar=False)
    assert_close(result["y"], -stats.norm.logpdf(Y, 0, np.sqrt(variances)))
    later = stats.norm.logpdf(Y[1:], Y[:-1] * (1 - 0.25 * 0.7), 0.35)
    assert_close(result["z"], -np.append(stats.norm.logpdf(Y[0]), later))


def test_a_series_written_with_scan(rng):
    def series(a, size):
        def step(before, rng, a):
            next_rng, now = pm.Normal.dist(a * before, rng=rng).owner.outputs
            return now, next_rng

        start = [pt.zeros(()), pytensor.shared(np.random.default_rng())]
        return pytensor.scan(step, None, start, [a], n_steps=N, return_updates=False)[0]

    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("a"), dist=series, observed=Y)
    a = around(rng, 0.5)
    log_density = stats.norm.logpdf(Y, a[:, None] * np.append(0, Y[:-1]))
    assert_close(surprisal(fitted(model, {"a": a}), model), predictive(log_density))
