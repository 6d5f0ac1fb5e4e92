"""What refit says it did, and when it warns."""

import warnings

import numpy as np
import pymc as pm
import pytest
from fits import around, fitted, group
from scipy import stats

from pymc_surprisal import RefitWarning
from pymc_surprisal.model.inputs.read_idata import read_fit
from pymc_surprisal.refitting import report
from pymc_surprisal.refitting.responses import read_responses
from pymc_surprisal.refitting.search.misfit import sign_of_misfit

Y = np.array([0.3, -0.4, 9.0, 0.8, 1.1, 0.2])
OUT = Y == 9


def quantiles(distribution, n):
    return distribution.ppf((np.arange(n) + 0.5) / n)


def cut(z, at=3.8):
    """The mask and the excesses of standard Normal residuals."""
    return abs(z) < at, (z**2 - 1) / 2


@pytest.mark.parametrize(("n", "at"), [(100, 3.6), (1000, 4.2), (20_000, 4.9)])
@pytest.mark.parametrize("errors", [stats.t(3), stats.lognorm(1, -1), stats.norm(0, 2.5)])
def test_a_tail_that_was_cut_off_is_a_sign_of_misfit(errors, n, at):
    assert "no clear gap" in sign_of_misfit(*cut(quantiles(errors, n), at))


@pytest.mark.parametrize(
    "outliers",
    [[], [3.9], [7.0], [6, -30, 200], [np.inf, np.nan, 9], quantiles(stats.norm(5.5, 0.7), 20)],
    ids=["none", "one by chance", "one", "scattered", "impossible", "a cluster nearby"],
)
def test_outliers_are_no_sign_of_it(outliers):
    assert sign_of_misfit(*cut(np.r_[quantiles(stats.norm, 100), outliers])) is None


def test_a_tail_is_no_cluster_for_a_chance_heap_in_it():
    epilepsy = [3.9, 4.4, 5.5, 6.5, 6.5, 6.6, 6.6, 6.8, 8.0, 10.3, 17.4, 33.4]
    assert "no clear gap" in sign_of_misfit(*cut(np.r_[quantiles(stats.norm, 47), epilepsy]))


def test_many_are_a_sign_however_far_out():
    assert "a quarter" in sign_of_misfit(*cut(np.r_[quantiles(stats.norm, 70), np.full(30, 20)]))


@pytest.mark.parametrize(
    ("observe", "advice"),
    [
        (lambda y: pm.Poisson("y", 3, observed=y.round().astype(int)), "pm.NegativeBinomial"),
        (lambda y: pm.Binomial("y", 99, 0.1, observed=y.round().astype(int)), "pm.BetaBinomial"),
        (lambda y: pm.Normal("y", observed=y), "pm.StudentT"),
        (lambda y: pm.Normal("y", observed=y.clip(1)), "pm.Censored"),
        (lambda y: pm.Gumbel("y", 0, 1, observed=y), "heavier tails"),
    ],
)
def test_the_warning_names_a_likelihood(observe, advice):
    y = quantiles(stats.expon(0, 2), 100)
    with pm.Model() as model:
        observe(y)
    with pytest.warns(RefitWarning, match=f"left out 15 of the 100 .*{advice}.*ps.patterns"):
        report.warn_of_misfit(read_responses(model, {})["y"], *cut(y))


def test_the_largest_move_is_in_sds_of_the_refit_and_has_its_label(rng):
    with pm.Model(coords={"site": ["north", "east"]}) as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b", dims="site").sum(), observed=Y)
    unit = np.resize([-1.0, 1], 400)
    before = fitted(model, {"a": around(rng, 0.0), "b": np.outer(unit, [1, 1]) + np.array([0, 2])})
    after = fitted(model, {"a": 50 + 100 * unit, "b": np.outer(unit, [1, 0.25]) + np.array([3, 1])})
    said = report.largest_move(read_fit(before, model), group(after, "posterior"))
    assert said == "b[east] moved most: from 2 to 1, or 4.0 posterior sds."


def predictor_warnings(predictor, **masks):
    with pm.Model() as model:
        y = pm.Normal("y", pm.Normal("mu"), observed=(data := pm.Data("data", Y)))
        pm.Normal("z", predictor(y, data) * pm.Normal("b"), observed=np.arange(6.0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        report.warn_of_predictors(model, read_responses(model, {}), {"y": OUT, **masks})
    return [str(each.message) for each in caught if each.category is RefitWarning]


@pytest.mark.parametrize(
    "predictor",
    [
        lambda y, data: y,
        lambda y, data: pm.math.exp(data),
        lambda y, data: Y,
        lambda y, data: np.column_stack([np.ones(6), Y]) @ pm.Normal("c", shape=2),
    ],
    ids=["the variable", "its container", "a copy", "a column"],
)
def test_a_left_out_value_that_is_still_a_predictor(predictor):
    [message] = predictor_warnings(predictor)
    assert "of 'y' still serve as predictors of 'z'" in message
    assert not predictor_warnings(predictor, z=OUT)


def test_other_predictors_and_a_shape_give_no_warning():
    assert not predictor_warnings(lambda y, data: Y[::-1])
    assert not predictor_warnings(lambda y, data: pm.Normal("u", shape=data.shape))
