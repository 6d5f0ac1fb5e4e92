import numpy as np
import pymc as pm
import pytest
from fits import (
    DRAWS,
    around,
    arviz_loo,
    assert_close,
    fitted,
    flat_prior_regression,
    predictive,
    regression,
    score,
    surprisal,
)
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.stats.over_draws import psis
from pymc_surprisal.stats.over_draws.accumulators import LeaveOneOut
from pymc_surprisal.utils.parallel import chunks

DENSITIES = ["posterior_mean", "predictive", "mean_log", "loo"]


def expected(density, log_density, draws):
    if density == "posterior_mean":
        return -log_density({name: v.mean(axis=0, keepdims=True) for name, v in draws.items()})[0]
    reduce = {
        "predictive": predictive,
        "mean_log": lambda values: -values.mean(axis=0),
        "loo": lambda values: arviz_loo(values)[0],
    }
    return reduce[density](log_density(draws))


@pytest.mark.parametrize("density", DENSITIES)
def test_hierarchical_model_with_a_continuous_and_a_count_variable(rng, density):
    groups, x = rng.integers(4, size=50), rng.normal(size=50)
    y, counts = rng.standard_t(5, size=50), rng.poisson(2, size=50)
    with pm.Model() as model:
        effect = pm.HalfNormal("tau") * pm.Normal("z", shape=4)
        mean = effect[groups] + pm.Normal("slope") * x
        pm.StudentT("y", nu=5.0, mu=mean, sigma=pm.HalfNormal("sigma", initval=2), observed=y)
        pm.Poisson("counts", pm.Gamma("rate", 2, 1) * pm.math.exp(mean), observed=counts)
    # Skewed, so that a mean on the log scale, or a Jacobian, would show.
    draws = {name: np.exp(around(rng, 0.2, 0.1)) for name in ("tau", "sigma", "rate")}
    draws |= {"z": around(rng, [0.1, -0.2, 0, 0.3]), "slope": around(rng, 0.1)}

    def mean_of(d):
        return (d["tau"][:, None] * d["z"])[:, groups] + d["slope"][:, None] * x

    def of_y(d):
        return stats.t.logpdf(y, 5, mean_of(d), d["sigma"][:, None])

    def of_counts(d):
        return stats.poisson.logpmf(counts, d["rate"][:, None] * np.exp(mean_of(d)))

    result = ps.surprisal(fitted(model, draws), model, density=density, progressbar=False)
    assert list(result) == ["y", "counts"]
    assert_close(result["y"], expected(density, of_y, draws))
    assert_close(result["counts"], expected(density, of_counts, draws))


def test_loo_and_pareto_k_equal_arviz(rng):
    model, idata, log_density = regression(rng, n=300, draws=1600)
    scores = score(idata, model)
    loo, pareto_k = arviz_loo(log_density)
    assert_close(scores["y_surprisal"], loo)
    assert_close(scores["y_pareto_k"], pareto_k, atol=1e-8)


@pytest.mark.parametrize("spread", [0.01, 1, 5, 40])
def test_psis_equals_arviz_for_light_and_very_heavy_weights(rng, spread):
    log_density = -spread * rng.chisquare(2, size=(DRAWS, 70))
    accumulator = LeaveOneOut(DRAWS)
    result = accumulator.finish(accumulator.start(log_density.T.copy()))
    assert_close(result.T, np.array(arviz_loo(log_density)), rtol=1e-7)


def test_the_tail_is_rounded_up_where_the_versions_of_arviz_differ():
    assert [psis.tail_length(n) for n in (1, 2, 24, 100, 400, 4000)] == [0, 1, 5, 20, 60, 190]


def test_weights_with_few_distinct_values_are_left_as_they_are(rng):
    log_density = np.where(rng.random((5, DRAWS)) < [[0], [0.05], [0.1], [0.5], [1]], -6.0, -1.0)
    accumulator = LeaveOneOut(DRAWS)
    loo, pareto_k = accumulator.finish(accumulator.start(log_density.copy())).T
    assert_close(loo, np.log(np.exp(-log_density).mean(axis=1)))
    assert np.isnan(pareto_k).all()


def test_loo_is_within_one_percent_of_exact_leave_one_out(rng):
    model, idata, y, exact = flat_prior_regression(rng, n=60, draws=10_000)
    assert_close(surprisal(idata, model, density="loo"), -exact.logpdf(y), rtol=0.01, atol=0)


@pytest.mark.parametrize("density", DENSITIES)
@pytest.mark.parametrize(("tile", "block", "state"), [(64, 50, 500), (1, 1, 10**6), (3000, 400, 1)])
def test_block_sizes_and_cores_change_nothing(rng, monkeypatch, density, tile, block, state):
    model, idata, _ = regression(rng, n=12)
    whole = score(idata, model, density=density, tail="empirical", cores=1)
    for name, size in [("TILE", tile), ("BLOCK", block), ("STATE", state)]:
        monkeypatch.setattr(chunks, f"{name}_VALUES", size)
    pieces = score(idata, model, density=density, tail="empirical", cores=3)
    for name in whole:
        assert_close(pieces[name], whole[name], rtol=1e-12, atol=1e-12)


def test_a_single_point_makes_all_densities_the_same():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 3.0])
    for density in DENSITIES:
        result = surprisal({"mu": 1.0}, model, density=density)
        assert_close(result, -stats.norm.logpdf([0, 3], 1))


def test_high_pareto_k_warns_only_when_it_is_common(rng):
    y = np.zeros(30)
    y[0] = 40
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Data("data", y))
    draws = {"mu": around(rng, 0.0, 0.2)}
    assert score(fitted(model, draws), model)["y_pareto_k"][0] > 0.7
    y[:4] = 40
    model.set_data("data", y)
    with pytest.warns(ps.SurprisalWarning, match="4 of 30 .* Pareto k above 0.62"):
        score(fitted(model, draws), model)


def test_the_mean_of_chains_that_disagree_is_doubted(rng):
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", shape=2), observed=[-3.0, 3.0] * 5)
    switched = np.concatenate([around(rng, [-3, 3], draws=200), around(rng, [3, -3], draws=200)])
    with (
        pytest.warns(ps.SurprisalWarning, match="chains disagree about 'mu'"),
        pytest.warns(ps.SurprisalWarning, match="much worse than single draws"),
    ):
        surprisal(fitted(model, {"mu": switched}), model, density="posterior_mean")


def test_the_mean_of_an_angle_is_doubted(rng):
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("mu", 0, 1), 5.0, observed=[3.0, -3.1, 3.1, -2.9])
    angles = (around(rng, np.pi) + np.pi) % (2 * np.pi) - np.pi
    with pytest.warns(ps.SurprisalWarning, match="much worse than single draws"):
        surprisal(fitted(model, {"mu": angles}), model, density="posterior_mean")


def test_a_mean_that_is_no_valid_parameter_is_refused(rng):
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("a") ** 2 - 1, observed=[0.0, 1.0])
    idata = fitted(model, {"a": np.tile([-2.0, 2.0], 200)})
    with pytest.raises(ValueError, match=r"mean is no valid parameter.*'y'.*sigma > 0.*'loo'"):
        surprisal(idata, model, density="posterior_mean")
