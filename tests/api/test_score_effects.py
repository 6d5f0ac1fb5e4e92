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


def normal(name):
    return pm.Normal(name, shape=6)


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
            lambda: pm.MvStudentT("a", 4, mu=np.zeros(6), scale=np.eye(6)),
            "'a'.*StudentT, makes its elements",
        ),
        (lambda: pm.Dirichlet("a", np.ones(6)), "'a'.*Dirichlet"),
        (lambda: pm.Flat("a", shape=6), "'a'.*Flat, is improper"),
        (lambda: pm.Poisson("a", 3, shape=6), "'a'.*Poisson, gives single values"),
        (lambda: pm.VonMises("a", 0, 1, shape=6), "'a'.*VonMises, has no CDF"),
        (lambda: pm.Normal("a", shape=6, transform=pm.distributions.transforms.ordered), "ordered"),
        (lambda: pm.Deterministic("a", pt.exp(pm.Normal("b", shape=6))), "shift and scale"),
        (lambda: pm.Deterministic("a", (b := pm.Normal("b", shape=6)) * b), "shift and scale"),
        (lambda: pm.Deterministic("a", abs(normal("b"))), "shift and scale"),
        (lambda: pm.Deterministic("a", normal("b") * normal("c")), "multiplies .*'[bc]', '[bc]'"),
        (lambda: pm.Deterministic("a", normal("b") + pt.exp(normal("c"))), "combines .*'b', 'c'"),
        (lambda: pm.Deterministic("a", normal("b") + pm.HalfNormal("c", shape=6)), "'b', 'c'"),
        (lambda: pm.Deterministic("a", normal("b") + pm.Laplace("c", 0, 1, shape=6)), "Laplace"),
        (lambda: pm.Deterministic("a", (b := normal("b")) + pm.Normal("c", b)), "'b' in its prior"),
        (lambda: pm.Normal("a", shape=6, transform=pm.distributions.transforms.simplex), "simplex"),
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


def centred(x):
    return x - x.mean(axis=-1, keepdims=True)


N = 30  # More than are each given a pass of their own.
SCALES = np.linspace(1, 2, N)
# Each effect as a function of tau, b ~ Normal(1, SCALES) and c ~ ZeroSumNormal(2 tau), and the mean
# and variance of its elements.
LINEAR = {
    "less its mean": (
        lambda tau, b, c: 3 + tau * centred(b),
        lambda tau: (3, tau**2 * (SCALES**2 * (1 - 2 / N) + (SCALES**2).mean() / N)),
    ),
    "a sum": (
        lambda tau, b, c: c + 0.1 * b[..., ::-1],
        lambda tau: (0.1, 4 * tau**2 * (1 - 1 / N) + 0.01 * SCALES[::-1] ** 2),
    ),
    "differences": (
        lambda tau, b, c: c[..., 1:] - c[..., :-1],
        lambda tau: (0, 8 * tau**2),
    ),
    "a scale for each": (
        lambda tau, b, c: b * tau**SCALES + c,
        lambda tau: (tau**SCALES, (SCALES * tau**SCALES) ** 2 + 4 * tau**2 * (1 - 1 / N)),
    ),
}


@pytest.mark.parametrize("form", LINEAR)
def test_a_linear_effect_is_scored_whole_under_its_marginal_prior(model, rng, tau, form):
    effect, moments = LINEAR[form]
    b, c = pm.Normal("b", 1, SCALES), pm.ZeroSumNormal("c", 2 * model["tau"], shape=N)
    pm.Deterministic("a", effect(model["tau"], b, c))
    b, c = rng.normal(rng.normal(size=(2, 1, N)), 0.4, (2, DRAWS, N)) / 3
    mean, variance = moments(tau[:, None])
    u = (effect(tau[:, None], b, centred(c)) - mean) / np.sqrt(variance)
    z = z_of(model, {"tau": tau, "b": b, "c": centred(c)})
    assert_allclose(z, auxiliary_residual(u), atol=1e-6)


@pytest.mark.parametrize("form", ["MvNormal", "z @ chol.T", "slope", "an MvNormal less its mean"])
def test_correlated_intercepts_and_slopes(model, rng, tau, form):
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    packed = np.c_[tau, rng.normal(0.6, 0.1, DRAWS), 1 / tau]
    z = rng.normal(rng.uniform(-1, 1, (6, 2)), 0.3, (DRAWS, 6, 2))
    b = np.stack([z[..., 0] * tau[:, None], np.einsum("dgk,dk->dg", z, packed[:, 1:])], axis=-1)
    sd = np.c_[tau, np.hypot(*packed[:, 1:].T)][:, None]
    draws, u = {"chol": packed, "mu": np.tile([50, 5.0], (DRAWS, 1))}, b / sd
    mu = pm.Normal("mu", 0, 100, shape=2)
    if form == "MvNormal":
        pm.MvNormal("a", mu, chol=chol, shape=(6, 2))
        draws["a"] = b + np.array([50, 5])
    elif form == "an MvNormal less its mean":
        rows = pm.MvNormal("b", mu, chol=chol, shape=(6, 2))
        pm.Deterministic("a", rows - rows.mean(axis=0))
        draws["b"], u = b, (u - u.mean(axis=1, keepdims=True)) / np.sqrt(5 / 6)
    else:
        part, draws["z"] = (..., 1) if form == "slope" else ..., z
        pm.Deterministic("a", (mu + pm.Normal("z", shape=(6, 2)) @ chol.T)[part])
        u = u[part]
    assert_allclose(z_of(model, draws), auxiliary_residual(u), atol=1e-6)


def test_a_zero_sum_with_a_scale_for_each_row(u):
    scales = np.array([[1.0], [5.0]])
    with pm.Model() as model:
        pm.Deterministic("b", pm.ZeroSumNormal("a", scales, shape=(2, 3))[:, ::-1])
    draws, z = {"a": u.reshape(-1, 2, 3) * scales * np.sqrt(2 / 3)}, auxiliary_residual(u)
    assert_allclose(z_of(model, draws), z.reshape(2, 3), atol=1e-6)
    assert_allclose(z_of(model, draws, "b"), z.reshape(2, 3)[:, ::-1], atol=1e-6)


def test_a_reference_level_is_not_unusual(model, u):
    pm.Deterministic("a", pt.concatenate([[0], pm.Normal("raw", shape=6)]))
    assert_allclose(z_of(model, {"raw": u}), np.r_[0, auxiliary_residual(u)])


def test_a_nested_effect_is_scored_given_the_level_above(model, u):
    pm.Deterministic("a", pm.Normal("region", shape=3)[[0, 0, 1, 1, 2, 2]] + normal("raw"))
    assert_allclose(z_of(model, {"raw": u, "region": u[:, 1:4]}), auxiliary_residual(u))
    with pytest.warns(ps.DensityWarning, match="'a' is scored given 'region'.* 7 sd out"):
        z_of(model, {"raw": u, "region": u[:, :3]})


@pytest.mark.parametrize(
    ("transform", "cut"),
    [
        (pm.distributions.transforms.log, stats.truncnorm(-0.5, np.inf, 1, 2)),
        (pm.distributions.transforms.Interval(-1, 2), stats.truncnorm(-1, 0.5, 1, 2)),
    ],
)
def test_a_transform_cuts_the_prior(model, u, transform, cut):
    pm.Normal("a", 1, 2, dims="site", default_transform=transform)
    u = u.clip(-5, 5)
    assert_allclose(
        z_of(model, {"a": cut.ppf(stats.norm.cdf(u))}), auxiliary_residual(u), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("prior", "distribution", "values"),
    [
        (partial(pm.Wald, mu=1, lam=4), stats.invgauss(1 / 4, scale=4), [0.04, 1, 30]),
        (partial(pm.Cauchy, alpha=0, beta=1), stats.cauchy(), [-1e25, 1, 1e25]),
    ],
)
def test_the_cdf_is_accurate_where_pymcs_is_not(model, prior, distribution, values):
    prior("a", shape=3)
    below, above = distribution.cdf(values), distribution.sf(values)
    expected = np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))
    assert_allclose(z_of(model, {"a": np.tile(values, (10, 1))}), expected, rtol=1e-5)


@pytest.mark.parametrize(("side", "sign"), [("high", 1), ("low", -1)])
def test_one_side(model, u, side, sign):
    pm.Normal("a", dims="site")
    idata, z = fitted(model, {"a": u}), sign * auxiliary_residual(u)
    scores = ps.score_effects(idata, var_names="a", side=side)
    assert_allclose(scores["a_tail_prob"], np.where(z > 0, stats.norm.sf(z), 1), rtol=1e-6, atol=0)
    xr.testing.assert_identical(
        ps.rescore(ps.score_effects(idata, var_names="a"), side=side), scores
    )


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dims_with_a_sum_and_a_transform(model, u):
    import pymc.dims as pmd

    raw = pmd.Normal("raw", dims="site")
    pmd.Deterministic("a", raw - raw.mean("site"))
    expected = auxiliary_residual(centred(u) / np.sqrt(5 / 6))
    assert_allclose(z_of(model, {"raw": u}), expected)
    pmd.Normal("cut", dims="site", default_transform=pmd.transforms.log_transform)
    values = stats.halfnorm.ppf(stats.norm.cdf(u := u.clip(-5, 5)))
    assert_allclose(z_of(model, {"cut": values}, "cut"), auxiliary_residual(u), rtol=1e-5)
