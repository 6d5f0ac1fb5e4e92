"""All the random effects of a group are integrated together."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from fits import around, arviz_loo, assert_close, fitted, score, surprisal
from pytensor.sparse import as_sparse, structured_dot
from scipy import sparse, special, stats

import pymc_surprisal as ps

pytestmark = pytest.mark.filterwarnings("ignore::pymc_surprisal.ParetoKWarning")

SUBJECT, DAY = np.repeat(np.arange(4), [5, 5, 4, 1]), np.r_[0:5, 0:5, 0:4, 0] * 1.0
DESIGN = np.c_[np.ones(DAY.size), DAY]
REACTION = np.r_[1.0, 2, 2, 4, 5, -9, -3, 4, 9, 17, 0, 0.5, -1, 0, 3]
CHOL = np.array([[1.5, 0], [0.6, 0.5]])
FORMS = ["centred", "z @ chol.T", "chol @ z", "independent"]


def slopes_model(form, likelihood, y):
    """A model with an intercept and a slope by subject, one draw, and the effects' covariance."""
    with pm.Model(coords={"subject": list("abcd")}) as model:
        code, day = pm.Data("code", SUBJECT, dims="row"), pm.Data("day", DAY, dims="row")
        model.add_coord("effect", ["level", "slope"])
        if form == "independent":
            level = pm.Normal("b", 0, 1.5, dims="subject")
            b = pm.math.stack([level, 0.5 * pm.Normal("z", dims="subject")], axis=1)
            draw, cov = {"b": np.zeros(4), "z": np.zeros(4)}, np.diag([1.5, 0.5]) ** 2
        else:
            chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
            draw, cov = {"chol": CHOL[np.tril_indices(2)], "z": np.ones((4, 2))}, CHOL @ CHOL.T
            if form == "centred":
                b = pm.MvNormal("z", np.zeros(2), chol=chol, dims=("subject", "effect"))
            elif form == "z @ chol.T":
                b = pm.Normal("z", dims=("subject", "effect")) @ chol.T
            else:
                b, draw["z"] = (chol @ pm.Normal("z", dims=("effect", "subject"))).T, draw["z"].T
        likelihood(b[code, 0] + b[code, 1] * day, observed=pm.Data("data", y, dims="row"))
    return model, fitted(model, {name: x[None] for name, x in draw.items()}, chains=1), cov


def normal(mean, observed):
    pm.Normal("y", mean, 0.7, observed=observed, dims="row")


def poisson(mean, observed):
    pm.Poisson("y", pm.math.exp(mean), observed=observed, dims="row")


def bernoulli(mean, observed):
    pm.Bernoulli("y", logit_p=mean, observed=observed, dims="row")


def gaussian_marginal(y, groups, covariance):
    """The log-density of each group, from the covariance of all the rows."""
    return [
        stats.multivariate_normal(cov=covariance[np.ix_(own, own)]).logpdf(y[own])
        for own in (groups == group for group in np.unique(groups))
    ]


def on_a_grid(cov):
    """Nodes (nodes, 2) and log weights of a plain sum over the effects' prior."""
    z = np.stack(np.meshgrid(*[np.linspace(-8, 8, 401)] * 2), axis=-1).reshape(-1, 2)
    return z @ np.linalg.cholesky(cov).T, special.log_softmax(-(z**2).sum(axis=1) / 2)


@pytest.mark.parametrize("form", FORMS)
def test_normal_subjects_have_their_gaussian_marginal(form):
    model, idata, cov = slopes_model(form, normal, REACTION)
    covariance = DESIGN @ cov @ DESIGN.T + 0.49 * np.eye(DAY.size)
    found = surprisal(idata, model, density="loo", joint="code")
    assert_close(-found, gaussian_marginal(REACTION, SUBJECT, covariance), atol=1e-4)


@pytest.mark.filterwarnings("ignore:joint scores each group")
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("family", ["Poisson", "Bernoulli"])
def test_counts_agree_with_a_sum_over_a_grid(form, family):
    if family == "Poisson":
        y, likelihood = np.r_[0, 0, 0, 0, 0, 3, 9, 30, 80, 300, 1, 0, 2, 1, 7], poisson
    else:
        y, likelihood = np.r_[1, 1, 1, 1, 1, 0, 0, 1, 1, 1, 0, 1, 0, 0, 0], bernoulli
    model, idata, cov = slopes_model(form, likelihood, y)
    nodes, log_weights = on_a_grid(cov)
    mean = nodes @ DESIGN.T
    terms = y * mean - np.logaddexp(0, mean)
    if family == "Poisson":
        terms = stats.poisson.logpmf(y, np.exp(mean))
    expected = special.logsumexp(terms @ np.eye(4)[SUBJECT] + log_weights[:, None], axis=0)
    assert_close(-surprisal(idata, model, density="loo", joint="code"), expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:joint scores each group")
@pytest.mark.parametrize(("family", "n_effects"), [("Poisson", 3), ("Bernoulli", 4)])
def test_three_and_four_effects_agree_with_a_sum_over_a_grid(rng, family, n_effects):
    design = np.c_[np.ones(6), rng.normal(size=(6, n_effects - 1))]
    y = np.array([[0, 0, 0, 0, 0, 0], [1, 0, 2, 1, 0, 4]])
    y = y if family == "Poisson" else y.clip(max=1)
    with pm.Model(coords={"unit": range(2), "time": range(6)}) as model:
        mean, options = 1.5 * pm.Normal("z", shape=(2, n_effects)) @ design.T, {"observed": y}
        if family == "Poisson":
            pm.Poisson("y", pm.math.exp(mean), dims=("unit", "time"), **options)
        else:
            pm.Bernoulli("y", logit_p=mean, dims=("unit", "time"), **options)
    axis = np.linspace(-4.5, 4.5, 71 if family == "Poisson" else 21)
    z = np.stack(np.meshgrid(*[axis] * n_effects), axis=-1).reshape(-1, n_effects)
    mean = 1.5 * z @ design.T
    constant = np.exp(mean) if family == "Poisson" else np.logaddexp(0, mean)
    terms = y @ mean.T - constant.sum(axis=1) - special.gammaln(y + 1).sum(axis=1)[:, None]
    expected = special.logsumexp(terms + special.log_softmax(-(z**2).sum(axis=1) / 2), axis=1)
    found = surprisal({"z": np.zeros((2, n_effects))}, model, density="loo", joint="time")
    assert_close(-found, expected, atol=0.02)


def test_a_subject_as_a_whole_has_intervals_and_residuals_as_a_new_one():
    y = np.r_[REACTION[:5], REACTION[:5] - 3, REACTION[10:]]
    model, idata, cov = slopes_model("z @ chol.T", normal, y)
    sd = np.sqrt(np.diag(DESIGN @ cov @ DESIGN.T) + 0.49)[:5]
    scores = score(idata, model, joint="code", interval=0.9, residuals=True, random_seed=1)
    first = scores.isel(code=0)
    assert_close(first["y_expected_upper"], stats.norm.ppf(0.95) * sd, rtol=0.1)
    assert_close(first["y_residual"], y[:5] / sd, atol=0.15)


NEW = {"code": [4, 4, 4], "day": [0.0, 2, 4]}
NEW_COORDS = {"subject": list("abcde")}


@pytest.mark.parametrize("form", ["centred", "z @ chol.T", "independent"])
def test_the_rows_of_a_new_subject_have_p_and_interval(form):
    model, idata, cov = slopes_model(form, normal, REACTION)
    y, rows = np.array([0.5, 16, -9]), DESIGN[[0, 2, 4]]
    marginal = stats.norm(0, np.sqrt(np.diag(rows @ cov @ rows.T) + 0.49))
    options = {"data": NEW | {"data": y}, "coords": NEW_COORDS, "tail": "assumed", "interval": 0.9}
    scores = score(idata, model, **options)
    assert_close(scores["y_surprisal"], -marginal.logpdf(y), atol=1e-4)
    assert_close(scores["y_tail_prob"], 2 * marginal.sf(abs(y)), rtol=3e-3, atol=0)
    assert_close(scores["y_expected_upper"], marginal.ppf(0.95), rtol=2e-3)


def test_the_counts_of_a_new_subject_need_no_simulation():
    model, idata, cov = slopes_model("z @ chol.T", poisson, np.ones(DAY.size, dtype=int))
    y, rows = np.array([40, 3, 500]), DESIGN[[0, 2, 4]]
    z = np.linspace(-9, 9, 20_001)[:, None]
    rates = np.exp(z * np.sqrt(np.diag(rows @ cov @ rows.T)))
    # The mode is at zero, so the values that are no likelier are those that are no smaller.
    expected = special.softmax(-(z[:, 0] ** 2) / 2) @ stats.poisson.sf(y - 1, rates)
    scores = score(idata, model, data=NEW | {"data": y}, coords=NEW_COORDS, tail="assumed")
    assert_close(scores["y_tail_prob"], expected, rtol=0.01, atol=0)
    assert scores["y_tail_prob"].attrs["assumed_method"] == "sum"


def test_a_subjects_own_p_is_the_chi_square_one():
    y = np.r_[REACTION[:5], REACTION[:5] - 3, REACTION[10:]]
    model, idata, cov = slopes_model("centred", normal, y)
    covariance = (DESIGN @ cov @ DESIGN.T) * (SUBJECT[:, None] == SUBJECT) + 0.49 * np.eye(15)
    squares = np.bincount(SUBJECT, y * np.linalg.solve(covariance, y))
    found = score(idata, model, joint="code", random_seed=1)["y_tail_prob"]
    assert_close(found, stats.chi2.sf(squares, np.bincount(SUBJECT)), atol=0.03)


def test_part_of_a_correlated_row_is_integrated_given_the_rest():
    cov, y = CHOL @ CHOL.T, np.array([0.3, 4.0, -1.0, 1.0])
    with pm.Model() as model:
        b = pm.MvNormal("b", np.zeros(2), cov, shape=(2, 2))
        pm.Normal("y", b[[0, 0, 1, 1], 0] + b[[0, 0, 1, 1], 1] * [0, 1, 0, 1], observed=y)
    level = np.array([2.0, -1.0])
    found = surprisal({"b": np.c_[level, [9, 9]]}, model, density="loo")
    slope = stats.norm(level * (1 + 0.6 / 1.5), np.hypot(0.5, 1))
    assert_close(found[1::2], -slope.logpdf(y[1::2]), atol=1e-4)
    assert_close(found[::2], -stats.norm.logpdf(y[::2], level))


def three_levels(centred, school_of_class, y):
    in_class = np.arange(y.size) // 2
    with pm.Model() as model:
        school = pm.Normal("school", 0, 2, shape=len(set(school_of_class)))[school_of_class]
        if centred:
            mean = pm.Normal("class", school, 0.5)
        else:
            mean = school + 0.5 * pm.Normal("class", shape=school_of_class.size)
        pm.Normal("y", mean[in_class], observed=y)
    draw = {"school": np.arange(school_of_class.max() + 1.0), "class": 0.0 * school_of_class}
    return model, draw, in_class, school_of_class[in_class]


@pytest.mark.parametrize("centred", [False, True])
def test_each_level_integrates_what_is_its_alone(rng, centred):
    y = rng.normal(0, 3, 12)
    model, draw, in_class, in_school = three_levels(centred, np.array([0, 0, 0, 1, 1, 2]), y)
    within = np.eye(12) + 0.25 * (in_class[:, None] == in_class)
    whole = gaussian_marginal(y, in_school, within + 4)
    assert_close(-surprisal(draw, model, density="loo", joint=in_school), whole, atol=1e-4)
    # The last class is all of its school.
    classes = [*gaussian_marginal(y - in_school, in_class, within)[:5], whole[2]]
    assert_close(-surprisal(draw, model, density="loo", joint=in_class), classes, atol=1e-4)


@pytest.mark.parametrize("centred", [False, True])
def test_more_than_four_effects_warn(rng, centred):
    y = rng.normal(size=10)
    model, draw, _, in_school = three_levels(centred, np.array([0, 0, 0, 0, 1]), y)
    with pytest.warns(ps.DensityWarning, match="1 scores of 'y' have more than 4 .*smaller groups"):
        surprisal(draw, model, density="loo", joint=in_school)


def test_a_mean_and_a_scale_of_each_group(rng):
    y = rng.normal([[0], [5]], [[0.3], [3]], (2, 6))
    with pm.Model(coords={"unit": range(2), "time": range(6)}) as model:
        precision = pm.Gamma("precision", 3, 2, dims="unit")
        mean = pm.Normal("z", dims="unit") / pm.math.sqrt(precision)
        pm.Normal("y", mean[:, None], tau=precision[:, None], observed=y, dims=("unit", "time"))
    found = surprisal(
        {"precision": np.ones(2), "z": np.ones(2)}, model, density="loo", joint="time"
    )
    marginal = stats.multivariate_t(shape=(np.eye(6) + 1) * 2 / 3, df=6)
    assert_close(-found, marginal.logpdf(y), atol=0.01)


def test_an_indicator_beside_two_real_effects():
    y = np.array([0.2, 9.0, -30])
    with pm.Model() as model:
        scale = 1 + 9 * pm.Bernoulli("wild", 0.01, shape=3)
        pm.Normal("y", pm.Normal("u", shape=3) + pm.Normal("v", shape=3), scale, observed=y)
    found = surprisal({"wild": np.zeros(3, int), "u": 0 * y, "v": 0 * y}, model, density="loo")
    densities = stats.norm.pdf(y[:, None], 0, np.sqrt([3, 102]))
    assert_close(-found, np.log(densities @ [0.99, 0.01]), atol=1e-4)


def test_an_integral_that_does_not_settle_warns():
    with pm.Model() as model:
        total = pm.Cauchy("u", 0, 1, shape=2) + pm.Cauchy("v", 0, 1, shape=2)
        pm.Normal("y", total, 0.1, observed=[0.5, 6.0])
    with pytest.warns(ps.DensityWarning, match="integral over .* does not settle"):
        surprisal({"u": np.zeros(2), "v": np.zeros(2)}, model, density="loo")


def test_rows_of_another_multivariate_prior_warn():
    with pm.Model() as model:
        b = pm.MvStudentT("b", 4, mu=np.zeros(2), scale=np.eye(2), shape=(4, 2))
        pm.Normal("y", (b[SUBJECT] * DESIGN).sum(axis=1), observed=REACTION)
    with pytest.warns(ps.DensityWarning, match="'b' .* not those of an MvNormal"):
        surprisal({"b": np.zeros((4, 2))}, model, density="loo", joint=SUBJECT)


def by_sparse_design(z):
    design = (np.eye(4)[SUBJECT][:, :, None] * DESIGN[:, None]).reshape(-1, 8)
    return structured_dot(as_sparse(sparse.csr_matrix(design)), z.reshape((8, 1)))[:, 0]


MEANS = {
    "einsum": lambda z: pt.einsum("nk,nk->n", z[SUBJECT], DESIGN),
    "set": lambda z: (pt.zeros((5, 2))[1:].set(z)[SUBJECT + 1] * DESIGN).sum(axis=1),
    "increment": lambda z: z[SUBJECT, 0][DAY > 0].inc((z[SUBJECT, 1] * DAY)[DAY > 0]),
    "sparse": by_sparse_design,
}


@pytest.mark.parametrize("form", MEANS)
def test_other_ways_to_hand_the_effects_to_the_rows(form):
    with pm.Model() as model:
        pm.Normal("y", MEANS[form](pm.Normal("z", shape=(4, 2))), observed=REACTION)
    found = surprisal({"z": np.ones((4, 2))}, model, density="loo", joint=SUBJECT)
    expected = gaussian_marginal(REACTION, SUBJECT, DESIGN @ DESIGN.T + np.eye(15))
    assert_close(-found, expected, atol=1e-4)


@pytest.mark.parametrize("n_effects", [2, 12])
def test_effects_that_cannot_be_followed_warn(n_effects):
    with pm.Model() as model:
        z = pm.Normal("z", shape=(4, n_effects))
        total = z.cumsum(axis=1)[:, -1] if n_effects == 2 else z.sum(axis=1)
        pm.Normal("y", total[SUBJECT], observed=REACTION)
    draw = {"z": np.ones((4, n_effects))}
    with pytest.warns(ps.DensityWarning, match="'z' belong to single scores"):
        surprisal(draw, model, density="loo", joint=SUBJECT)
    surprisal(draw, model, density="loo")  # The rows share them, so there is nothing to warn of.


@pytest.mark.parametrize("is_sparse", [False, True])
def test_bambis_intercepts_and_slopes(rng, monkeypatch, is_sparse):
    bmb = pytest.importorskip("bambi")
    monkeypatch.setattr(bmb.config, "SPARSE_DOT", is_sparse)
    frame = pd.DataFrame({"y": REACTION, "day": DAY, "who": np.array(list("abcd"))[SUBJECT]})
    model = bmb.Model("y ~ 1 + (day | who)", frame)
    model.build()
    means = {"Intercept": 0.5, "sigma": 0.7, "1|who_sigma": 1.5, "day|who_sigma": 1.0}
    draws = {name: around(rng, mean, 0.002) for name, mean in means.items()}
    posterior = xr.Dataset({name: ("draw", each) for name, each in draws.items()})
    for name in ("1|who", "day|who"):
        posterior[name] = xr.DataArray(around(rng, np.zeros(4)), dims=("draw", "who__factor_dim"))
    posterior = posterior.assign_coords(who__factor_dim=list("abcd"))
    log_density = np.array(
        [
            gaussian_marginal(
                REACTION - mean, SUBJECT, a**2 + b**2 * np.outer(DAY, DAY) + sd**2 * np.eye(15)
            )
            for mean, sd, a, b in zip(*draws.values(), strict=True)
        ]
    )
    found = surprisal(posterior, model, density="loo", joint="who")
    assert_close(found, arviz_loo(log_density)[0], atol=1e-4)
    new = surprisal(posterior, model, data=frame[SUBJECT == 1].assign(who="e"), joint="who")
    assert_close(new, [np.log(400) - special.logsumexp(log_density[:, 1])], atol=1e-4)
