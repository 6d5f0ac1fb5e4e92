from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.results.assemble import Scored, assemble, check_request
from pymc_surprisal.results.schema import tail_fits
from pymc_surprisal.results.settings import Settings


def unavailable():
    raise AssumedUnavailable("It cannot be simulated.")


def test_a_plain_result_is_labelled_like_the_data(score, standard_normal, panel):
    pareto_k = xr.zeros_like(panel).assign_attrs(good_k=0.7)
    scores = score(replace(standard_normal(panel), pareto_k=pareto_k))
    assert list(scores) == ["y", "y_surprisal", "y_tail_prob", "y_anomaly", "y_pareto_k"]
    xr.testing.assert_identical(xr.Dataset(coords=scores.coords), xr.Dataset(coords=panel.coords))
    assert {each.dims for each in scores.values()} == {panel.dims}
    xr.testing.assert_identical(
        scores["y_tail_prob"], ps.tail_prob(scores["y_surprisal"]).rename("y_tail_prob")
    )
    assert scores["y_anomaly"].dtype == bool
    assert_array_equal(scores["y_anomaly"], scores["y_tail_prob"] < 0.01)
    assert scores["y_pareto_k"].attrs == {"good_k": 0.7}


def test_editing_the_scores_leaves_the_data_alone(score, panel):
    before = panel.copy()
    scores = score(panel)
    scores["y"][:] = 0
    scores["coastal"][:] = True
    xr.testing.assert_identical(panel, before)


def test_the_scores_lack_the_dims_of_an_event(score, standard_normal, panel):
    rows = Scored(panel, standard_normal(panel).surprisal.sum("site"))
    scores = score(rows, by=np.zeros(250))
    assert (scores["y"].dims, scores["y_anomaly"].dims) == (("day", "site"), ("day",))


def test_the_data_may_be_absent(standard_normal, panel):
    scores = assemble({"y": replace(standard_normal(panel), observed=None)}, Settings())
    assert list(scores) == ["y_surprisal", "y_tail_prob", "y_anomaly"]


def test_a_probability_equal_to_alpha_is_not_flagged(score):
    scores = score(np.arange(10.0), tail="empirical", alpha=0.2)
    assert_array_equal(np.flatnonzero(scores["y_anomaly"]), [9])


@pytest.mark.parametrize("tail", ["empirical", "gpd", "robust", "assumed"])
def test_nan_is_never_flagged_and_infinity_always(score, rng, tail):
    scores = score(np.append(rng.normal(size=300), [np.nan, np.inf]), tail=tail)
    assert_array_equal(scores["y_tail_prob"][-2:], [np.nan, 0])
    assert_array_equal(scores["y_anomaly"][-2:], [False, True])


def test_auto_uses_the_model_only_below_200(score, standard_normal, rng):
    values = rng.normal(size=200)
    small = score(values[:199])
    assert list(small) == ["y", "y_surprisal", "y_tail_prob", "y_anomaly"]
    assert small["y_tail_prob"].attrs == {
        "tail": "assumed",
        "n": 199,
        "assumed_method": "quadrature",
    }
    assert_allclose(small["y_tail_prob"], 2 * stats.norm.sf(np.abs(values[:199])))
    large = score(replace(standard_normal(values), assumed=lambda: pytest.fail("not needed")))
    assert large["y_tail_prob"].attrs["tail"] == "gpd"


def test_auto_chooses_for_each_group(score, rng):
    values, keys = rng.normal(size=330), np.repeat(["big", "small"], [300, 30])
    scores = score(values, by=keys)
    fits = tail_fits(scores, "y")
    assert fits[["tail", "n"]].to_dict("index") == {
        "big": {"tail": "gpd", "n": 300},
        "small": {"tail": "assumed", "n": 30},
    }
    assert_allclose(scores["y_tail_prob"][:300], ps.tail_prob(values[:300] ** 2))
    assert_allclose(scores["y_tail_prob"][300:], 2 * stats.norm.sf(np.abs(values[300:])))


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        ({"assumed": None}, {}, "no model"),
        ({"assumed": unavailable}, {}, "cannot be simulated"),
        ({}, {"density": "mean_log"}, "no single distribution"),
    ],
)
def test_without_the_models_own_probabilities(score, standard_normal, rng, change, options, reason):
    scored = replace(standard_normal(rng.normal(size=50)), **change)
    with pytest.warns(ps.SurprisalWarning, match=f"{reason}.*uses 'empirical'"):
        assert score(scored, **options)["y_tail_prob"].attrs["tail"] == "empirical"
    with pytest.raises(ValueError, match=f"{reason}.*Flag by alpha"):
        score(scored, fdr=0.05, **options)
    with pytest.raises(ValueError, match=reason):
        score(scored, tail="assumed", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "alpha must be a number strictly between 0 and 1"),
        ({"alpha": "0.1"}, "alpha must be"),
        ({"fdr": True}, "fdr must be"),
        ({"ci_prob": 95}, "ci_prob must be"),
        ({"tail": "pareto"}, "Choose one of 'auto'"),
        ({"tail": "gpd", "alpha": 0.11}, "above tail_fraction=0.1,.*Lower alpha"),
        ({"tail": "robust", "fdr": 0.21}, "above tail_fraction=0.2,.*Lower fdr"),
        ({"tail": "gpd", "fdr": 0.05}, "very points it judges.*'robust'"),
        ({"tail": "empirical", "fdr": 0.05}, "very points it judges.*reference"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, message):
    with pytest.raises(ValueError, match=message):
        Settings(**options)


def test_alpha_is_limited_only_where_auto_fits_a_tail(score, rng):
    assert score(rng.normal(size=100), alpha=0.3)["y_anomaly"].any()
    with pytest.raises(ValueError, match=r"alpha=0\.3 is above tail_fraction=0\.1"):
        score(rng.normal(size=300), alpha=0.3)


@pytest.mark.parametrize(
    ("names", "clash"),
    [
        (["y", "y_surprisal"], "y_surprisal"),
        (["site"], "site"),
        (["y", "y_reference"], "y_reference_surprisal"),
    ],
)
def test_a_clash_of_names_is_refused_early(panel, names, clash):
    with pytest.raises(ValueError, match=f"'{clash}', which clashes.*Rename"):
        check_request(dict.fromkeys(names, panel), Settings())


def test_empty_data_and_groups_along_a_joint_dim_are_refused_early(panel):
    with pytest.raises(ValueError, match="'y' is empty"):
        check_request({"y": panel[:0]}, Settings())
    with pytest.raises(ValueError, match="'site', which is not a dim or coordinate"):
        check_request({"y": panel}, Settings(joint=("site",), by="site"))
