from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from fits import fitted
from numpy.testing import assert_array_equal
from scipy import stats

import pymc_surprisal as ps

# PyMC 5 has a single-precision constant in the Normal CDF.
assert_allclose = partial(np.testing.assert_allclose, atol=1e-7)
DRAWS = 400
SITES = [f"site {i}" for i in range(6)]


def auxiliary_residual(u):
    return u.mean(axis=0) / np.sqrt(np.maximum(1 - u.var(axis=0), 0.15))


def z_of(model, draws, name="a"):
    return ps.score_effects(fitted(model, draws), model, var_names=name)[f"{name}_z"]


@pytest.fixture
def u(rng):
    return rng.normal([-7, -1, 0, 0.5, 1, 6], [0.2, 0.5, 1, 0.99, 0.3, 0.4], size=(DRAWS, 6))


@pytest.fixture
def tau(rng):
    return rng.uniform(0.5, 2, size=DRAWS)


@pytest.fixture
def model():
    with pm.Model(coords={"site": SITES}) as model:
        pm.HalfNormal("tau")
        yield model


def test_z_is_that_of_each_groups_mean_under_the_population(rng):
    errors, y = np.array([0.3, 0.5, 1, 1, 0.7, 0.2]), np.array([0.1, -2, 1, 5, 0, -4])
    with pm.Model(coords={"site": SITES}) as model:
        pm.Normal("y", pm.Normal("a", 0, 1, dims="site"), errors, observed=y)
    share = 1 / (1 + errors**2)
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    draws = share * y + np.sqrt(1 - share) * normal
    scores = ps.score_effects(fitted(model, {"a": draws}), model, var_names="a")
    z = y / np.sqrt(1 + errors**2)
    assert_allclose(scores["a_z"], z, rtol=1e-3)
    assert_allclose(scores["a"], share * y)
    assert_allclose(scores["a_surprisal"], -stats.norm.logpdf(z), rtol=1e-3)
    assert_allclose(scores["a_tail_prob"], 2 * stats.norm.sf(np.abs(z)), rtol=0.01)
    assert_array_equal(scores["site"][scores["a_anomaly"]], ["site 3", "site 5"])


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        (lambda s: pm.Normal("a", 3, s, dims="site"), lambda s: stats.norm(3, s)),
        (lambda s: pm.Laplace("a", 0, s, dims="site"), lambda s: stats.laplace(0, s)),
        (lambda s: pm.StudentT("a", 4, sigma=s, dims="site"), lambda s: stats.t(4, 0, s)),
        (lambda s: pm.Gamma("a", 3, 1 / s, dims="site"), lambda s: stats.gamma(3, scale=s)),
        (lambda s: pm.Beta("a", 2 * s, 5, dims="site"), lambda s: stats.beta(2 * s, 5)),
        (lambda s: pm.ZeroSumNormal("a", s, dims="site"), lambda s: stats.norm(0, s / 1.2**0.5)),
    ],
    ids=["Normal", "Laplace", "StudentT", "Gamma", "Beta", "ZeroSumNormal"],
)
def test_each_prior_is_undone_given_its_parents(model, u, tau, prior, distribution):
    prior(model["tau"])
    u = u.clip(-6, 6)
    values = distribution(tau[:, None]).ppf(stats.norm.cdf(u))
    assert_allclose(z_of(model, {"a": values, "tau": tau}), auxiliary_residual(u), rtol=1e-5)


def test_a_normal_effect_is_exact_however_far_out(model, u):
    pm.Normal("a", dims="site")
    assert_allclose(z_of(model, {"a": u + 50}), auxiliary_residual(u + 50))


def test_two_zero_sum_axes(u):
    with pm.Model() as model:
        pm.ZeroSumNormal("a", 2, n_zerosum_axes=2, shape=(2, 3))
    values = u.reshape(-1, 2, 3) * 2 * np.sqrt(1 / 2 * 2 / 3)
    assert_allclose(z_of(model, {"a": values}), auxiliary_residual(u).reshape(2, 3))


@pytest.mark.parametrize(
    ("form", "sign"),
    [
        (lambda raw, tau: 2 + tau * raw, 1),
        (lambda raw, tau: (np.arange(6) - raw) / tau, -1),
        (lambda raw, tau: raw * -tau, -1),
        (lambda raw, tau: 1 + (tau * raw).cumsum(axis=-1), 1),
    ],
)
def test_a_deterministic_has_its_own_mean_and_the_z_behind_it(model, u, tau, form, sign):
    pm.Deterministic("a", form(pm.Normal("raw", dims="site"), model["tau"]), dims="site")
    scores = ps.score_effects(fitted(model, {"raw": u, "tau": tau}), model, var_names="a")
    assert_allclose(scores["a_z"], sign * auxiliary_residual(u))
    assert_allclose(scores["a"], form(u, tau[:, None]).mean(axis=0))


def test_a_scale_for_each_element_is_not_taken_for_the_effect(model, u):
    pm.Deterministic("a", pm.HalfCauchy("local", 1, dims="site") * pm.Normal("raw", dims="site"))
    assert_allclose(z_of(model, {"raw": u, "local": np.exp(u)}), auxiliary_residual(u))


@pytest.mark.parametrize("start", ["Normal", "Flat"])
def test_a_walk_is_scored_by_the_step_into_each_point(model, u, tau, start):
    initial = getattr(pm, start).dist()
    pm.GaussianRandomWalk("a", 0.3, model["tau"], init_dist=initial, shape=(2, 3))
    steps = 0.3 + tau[:, None, None] * u.reshape(-1, 2, 3)
    steps[..., 0] = u[:, ::3]
    expected = auxiliary_residual(u).reshape(2, 3)
    expected[:, 0] *= start == "Normal"
    assert_allclose(z_of(model, {"a": steps.cumsum(axis=-1), "tau": tau}), expected)


def test_a_level_shift_is_found(rng):
    y = rng.normal(0, 0.1, 80).cumsum() + 2 * (np.arange(80) >= 50) + rng.normal(0, 0.15, 80)
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("a", 0, 0.1, init_dist=pm.Normal.dist(0, 5), shape=80)
        pm.Normal("y", level, 0.15, observed=y)
    prior = 25 + 0.01 * np.minimum.outer(np.arange(80), np.arange(80))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(80) / 0.15**2)
    draws = rng.multivariate_normal(covariance @ y / 0.15**2, covariance, size=1000)
    assert np.argmax(z_of(model, {"a": draws}).values) == 50


def test_a_skewed_posterior_gets_the_likelihood_ratio(model):
    distribution = stats.skewnorm(6, loc=1.4, scale=1.0)
    pm.Normal("a", shape=1)
    draws = distribution.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    shifts = np.linspace(1, 9, 33)
    log_ratio = 1.4 * shifts + np.log(2 * stats.norm.cdf(6 / 37**0.5 * shifts))
    # The ratio rises for ever here, so draws can only bound it from below.
    assert auxiliary_residual(draws) + 0.2 < z_of(model, {"a": draws}) < np.sqrt(2 * log_ratio[-1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: pm.MvNormal("a", np.zeros(6), np.eye(6)),
            "'a'.*Normal, makes its elements",
        ),
        (lambda: pm.Dirichlet("a", np.ones(6)), "'a'.*Dirichlet"),
        (lambda: pm.Flat("a", shape=6), "'a'.*Flat, is improper"),
        (lambda: pm.Poisson("a", 3, shape=6), "'a'.*Poisson, gives single values"),
        (lambda: pm.VonMises("a", 0, 1, shape=6), "'a'.*VonMises, has no CDF"),
        (lambda: pm.Normal("a", shape=6, transform=pm.distributions.transforms.ordered), "ordered"),
        (lambda: pm.Deterministic("a", pt.exp(pm.Normal("b", shape=6))), "shift and scale"),
        (lambda: pm.Deterministic("a", (b := pm.Normal("b", shape=6)) * b), "shift and scale"),
        (lambda: pm.Deterministic("a", pm.Normal("b", shape=6)[::-1]), "shift and scale"),
        (
            lambda: pm.Deterministic("a", pm.Normal("b", shape=6) + pm.Normal("c", shape=6)),
            "combines the free variables 'b', 'c'",
        ),
        (lambda: pm.Normal("a"), "'a', which is not.*with elements"),
        (lambda: pm.Normal("a", observed=np.zeros(6)), "use score"),
        (lambda: pm.Normal("a", pm.Normal("b"), shape=6), "posterior lacks 'b'"),
    ],
)
def test_what_cannot_be_scored_is_refused_by_name(model, u, make, message):
    make()
    with pytest.raises(ValueError, match=message):
        ps.score_effects(xr.Dataset({"a": (("draw", "a_dim_0"), u)}), model, var_names="a")


def test_it_needs_names_and_draws(model, u):
    pm.Normal("a", dims="site")
    with pytest.raises(ValueError, match=r"Name the effects.*Choose from 'a'"):
        ps.score_effects(fitted(model, {"a": u}))
    for idata in (None, {"a": u[0]}):
        with pytest.raises(ValueError, match="spread of the posterior"):
            ps.score_effects(idata, var_names="a")


def test_a_potential_is_pointed_out(model, u):
    pm.Potential("soft", -(pm.Normal("a", dims="site").sum() ** 2))
    with pytest.warns(ps.SurprisalWarning, match="Potential 'soft' depends on 'a'"):
        z_of(model, {"a": u})


def test_labels_follow_the_model_and_keep_the_posteriors_coordinates(model, u):
    pm.Normal("a", dims="site")
    coords = {"site": SITES, "region": ("site", list("NNNSSS"))}
    shuffled = xr.Dataset({"a": (("draw", "site"), u)}, coords).isel(site=[3, 0, 5, 1, 2, 4])
    scores = ps.score_effects(shuffled, var_names="a", by="region")
    assert_allclose(scores["a_z"], auxiliary_residual(u))
    assert_array_equal(scores["a_tail_key"], list("NNNSSS"))


def test_the_result_serves_rescore_the_table_and_the_plots(rng):
    with pm.Model() as model:
        pm.Normal("a", shape=300)
    centres = np.append(8, rng.normal(0, 0.9, 299))
    idata = fitted(model, {"a": rng.normal(centres, 0.4, size=(100, 300))})
    scores = ps.score_effects(idata, model, var_names="a")
    for change in ({"fdr": 0.05}, {"tail": "assumed"}):
        fresh = ps.score_effects(idata, model, var_names="a", **change)
        xr.testing.assert_identical(ps.rescore(scores, **change), fresh)
    assert ps.summary(scores, top=1)["observed"].item() == pytest.approx(8, abs=0.2)
    for plot in (ps.plot_anomalies, ps.plot_scores, ps.plot_tail, ps.plot_threshold):
        assert all(ax.has_data() for ax in np.ravel(plot(scores)))
    plt.close("all")


@pytest.mark.parametrize("noncentered", [True, False])
def test_bambis_group_terms_are_the_default(rng, u, tau, noncentered):
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"g": SITES * 5, "x": rng.normal(size=30), "y": rng.normal(size=30)})
    model = bmb.Model(bmb.Formula("y ~ x + (x|g)", "sigma ~ (1|g)"), frame, noncentered=noncentered)
    model.build()
    names = ["1|g", "x|g", "sigma_1|g"]
    draws = dict.fromkeys(names, (("draw", "g__factor_dim"), u * tau[:, None]))
    scales = {f"{name}_sigma": ("draw", tau) for name in names}
    posterior = xr.Dataset(draws | scales, {"g__factor_dim": SITES})
    scores = ps.score_effects(posterior, model)
    for name in names:
        assert_allclose(scores[f"{name}_z"], auxiliary_residual(u))
        assert_array_equal(scores[f"{name}_z"]["g__factor_dim"], SITES)
    assert "x|g" not in ps.score_effects(posterior, model, var_names="~x|g")


def test_a_prior_is_that_of_the_fitted_data(model, u):
    pm.Normal("a", pm.Data("x", np.zeros(6), dims="site"), dims="site")
    idata = fitted(model, {"a": u})
    pm.set_data({"x": np.ones(2)}, coords={"site": ["new", "newer"]})
    z = ps.score_effects(idata, var_names="a")["a_z"]
    assert_allclose(z, auxiliary_residual(u))
    assert_array_equal(z["site"], SITES)


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("name", ["raw", "a", "balanced"])
def test_variables_with_named_dims(model, u, tau, name):
    import pymc.dims as pmd

    scale = pmd.HalfNormal("scale")
    pmd.Deterministic("a", 1 + scale * pmd.Normal("raw", dims="site"))
    pmd.ZeroSumNormal("balanced", sigma=1.2**0.5, core_dims="site")
    z = z_of(model, {"raw": u, "scale": tau, "balanced": u}, name)
    assert_allclose(z, auxiliary_residual(u))
    assert_array_equal(z["site"], SITES)


def test_a_walk_with_heavy_tailed_steps(model, u):
    start, steps = (pm.StudentT.dist(3, sigma=0.5) for _ in range(2))
    pm.RandomWalk("a", init_dist=start, innovation_dist=steps, steps=5, dims="site")
    values = stats.t(3, 0, 0.5).ppf(stats.norm.cdf(u := u.clip(-5, 5))).cumsum(axis=1)
    assert_allclose(z_of(model, {"a": values}), auxiliary_residual(u), rtol=1e-5)
