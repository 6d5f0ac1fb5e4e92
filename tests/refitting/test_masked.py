"""The model that a refit samples has the density of the kept observations, by SciPy."""

import numpy as np
import pymc as pm
import pytest
from fits import assert_close
from scipy import stats

from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import read_responses

pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")
Y = np.array([0.3, -0.4, 9.0, 0.8, 1.1, 0.2])
OUT = Y == 9
GAPPY = np.where(Y == -0.4, np.nan, Y)
COV = np.exp(-abs(np.arange(6.0)[:, None] - np.arange(6)) / 3)


def without(model, **masks):
    return masked_model(model, list(read_responses(model, {}).values()), masks).model


def assert_density(model, expected, *points):
    """Compare the density at two points, since flat stand-ins may add a constant."""
    logp = model.compile_logp(mode="FAST_COMPILE")
    values = [(logp({k: np.array(v) for k, v in x.items()}), expected(**x)) for x in points]
    assert_close(*np.subtract(*values), rtol=1e-7)


def test_numbers_and_the_variables_that_read_them():
    counts = np.array([[1, 4], [30, 2]])
    with pm.Model() as model:
        mu = pm.Normal("mu")
        y = pm.Normal("y", mu, observed=pm.Data("data", Y))
        pm.Normal("z", mu * y, observed=Y[::-1])
        pm.Poisson("counts", pm.math.exp(mu), observed=counts)
        pm.Potential("push", 3 * mu)

    def expected(mu):
        normals = [mu, *(Y[~OUT] - mu), *(Y[::-1] - mu * Y)]
        poissons = stats.poisson.logpmf([1, 4, 2], np.exp(mu))
        return stats.norm.logpdf(normals).sum() + poissons.sum() + 3 * mu

    assert_density(without(model, y=OUT, counts=counts == 30), expected, {"mu": 0.2}, {"mu": 1.0})


def test_rows():
    rows, out = Y.reshape(3, 2), np.array([False, True, False])
    with pm.Model() as model:
        pm.MvNormal("y", pm.Flat("mu") * np.ones(2), COV[:2, :2], observed=rows)

    def expected(mu):
        return stats.multivariate_normal([mu, mu], COV[:2, :2]).logpdf(rows[~out]).sum()

    assert_density(without(model, y=out), expected, {"mu": 0.2}, {"mu": 1.0})


@pytest.mark.parametrize("is_symbolic", [False, True])
def test_gaps_stay_imputed(is_symbolic):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        if is_symbolic:
            pm.Censored("y", pm.Normal.dist(mu), -50, 50, observed=GAPPY)
        else:
            pm.Normal("y", mu, observed=GAPPY)

    def expected(mu, y_unobserved):
        return stats.norm.logpdf([0.3, *y_unobserved, 0.8, 1.1, 0.2], mu).sum()

    points = {"mu": 0.2, "y_unobserved": [0.5]}, {"mu": 1.0, "y_unobserved": [-1.0]}
    assert_density(without(model, y=OUT), expected, *points)


@pytest.mark.parametrize("nu", [np.inf, 4.0])
@pytest.mark.parametrize("has_gap", [False, True])
def test_a_vectors_point_is_integrated_out(nu, has_gap):
    with pm.Model() as model:
        mean, data = pm.Flat("mu") * np.ones(6), GAPPY if has_gap else Y
        if np.isinf(nu):
            pm.MvNormal("y", mean, COV, observed=data)
        else:
            pm.MvStudentT("y", nu=nu, mu=mean, scale=COV, observed=data)

    def expected(mu, y_unobserved=(-0.4,)):
        distribution = stats.multivariate_t(np.full(5, mu), COV[np.ix_(~OUT, ~OUT)], nu)
        return distribution.logpdf([0.3, *y_unobserved, 0.8, 1.1, 0.2])

    gaps = [{"y_unobserved": [x]} if has_gap else {} for x in (0.5, -1.0)]
    assert_density(without(model, y=OUT), expected, {"mu": 0.2} | gaps[0], {"mu": 1.0} | gaps[1])


@pytest.mark.parametrize("has_gap", [False, True])
def test_a_series_goes_on_from_an_imputed_value(has_gap):
    with pm.Model() as model:
        rho, data = pm.Flat("rho", shape=1), GAPPY if has_gap else Y
        pm.AR("y", rho, init_dist=pm.Normal.dist(), observed=data)

    def expected(rho, y_imputed, y_unobserved=(-0.4,)):
        y = np.array([0.3, *y_unobserved, *y_imputed, 0.8, 1.1, 0.2])
        return stats.norm.logpdf(y[1:], rho * y[:-1]).sum()

    gaps = [{"y_unobserved": [x]} if has_gap else {} for x in (0.5, -1.0)]
    points = {"rho": [0.2], "y_imputed": [1.0]}, {"rho": [0.7], "y_imputed": [-0.3]}
    assert_density(without(model, y=OUT), expected, points[0] | gaps[0], points[1] | gaps[1])


def test_a_step_of_a_multivariate_walk_is_imputed_whole():
    rows = Y.reshape(3, 2)
    with pm.Model() as model:
        start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
        drift = pm.Flat("mu") * np.ones(2)
        pm.MvGaussianRandomWalk("y", drift, cov=COV[:2, :2], init_dist=start, observed=rows)

    def expected(mu, y_imputed):
        steps = np.diff([rows[0], y_imputed, rows[2]], axis=0)
        return stats.multivariate_normal([mu, mu], COV[:2, :2]).logpdf(steps).sum()

    points = {"mu": 0.2, "y_imputed": [1.0, 0.0]}, {"mu": 0.7, "y_imputed": [-0.3, 2.0]}
    assert_density(without(model, y=np.array([False, True, False])), expected, *points)


def test_a_left_out_point_no_longer_bounds_the_parameters():
    times = np.array([0.05, 1.2, 1.5, 2.0])
    with pm.Model() as model:
        shift = pm.Flat("shift")
        pm.CustomDist(
            "y",
            shift,
            dist=lambda shift, size: shift + pm.LogNormal.dist(size=size),
            observed=times,
        )
    masked = without(model, y=times < 1)
    logp, gradient = masked.logp_dlogp_function(ravel_inputs=True)([np.ones(1)], extra_vars={})
    assert_close(logp, stats.lognorm.logpdf(times[1:], 1, loc=1).sum())
    assert_close(gradient, [np.sum((1 + np.log(times[1:] - 1)) / (times[1:] - 1))])


def test_minibatches_are_undone():
    with pm.Model() as model:
        x, y = pm.Minibatch(np.arange(6.0), Y, batch_size=2)
        pm.Normal("y", pm.Flat("mu") * x, observed=y, total_size=6)

    def expected(mu):
        return stats.norm.logpdf(Y, mu * np.arange(6))[~OUT].sum()

    assert_density(without(model, y=OUT), expected, {"mu": 0.2}, {"mu": 1.0})


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dims_and_nested_models():
    import pymc.dims as pmd

    rows = Y.reshape(3, 2)
    with pm.Model(coords={"a": range(3), "b": range(2)}) as model, pm.Model("inner"):
        mu = pmd.Normal("mu", dims="b")
        pmd.Normal("y", mu, observed=pmd.Data("data", rows.T, dims=("b", "a")), dims=("b", "a"))

    def expected(**point):
        mu = np.array(point["inner::mu"])
        return stats.norm.logpdf([*mu, *(rows - mu)[rows != 9]]).sum()

    [response] = read_responses(model, {}).values()
    mask = response.unlabel(response.labels.observed == 9)
    points = {"inner::mu": [0.2, 0.4]}, {"inner::mu": [1.0, -1.0]}
    assert_density(without(model, **{"inner::y": mask}), expected, *points)


def test_the_name_of_the_imputed_values_is_not_taken_over():
    with pm.Model() as model:
        pm.GaussianRandomWalk("y", pm.Flat("y_imputed"), init_dist=pm.Normal.dist(), observed=Y)
    with pytest.raises(ValueError, match="needs that name"):
        without(model, y=OUT)


def test_named_dims_keep_their_gradient():
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(6)}) as model:
        pmd.Normal("y", 0, pmd.HalfNormal("s"), observed=pmd.Data("data", Y, dims="a"), dims="a")
    gradient = without(model, y=OUT).compile_dlogp(mode="FAST_COMPILE")({"s_log__": 0.0})
    assert_close(gradient, [np.sum(Y[~OUT] ** 2 - 1)])
