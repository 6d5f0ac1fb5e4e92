from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import Scored
from pymc_surprisal.results.reference import inherit
from pymc_surprisal.results.schema import read_settings, reference_surprisals, tail_fits


@pytest.fixture
def tomorrow():
    coords = {"day": pd.to_datetime(["2021-01-01"]), "site": ["Pau", "Ys"]}
    return xr.DataArray([[5.0, 5.0]], coords, ["day", "site"])


def test_settings_come_from_the_reference(score, panel):
    options = {"standardize": True, "tail": "robust", "tail_fraction": 0.3, "ci_prob": 0.9}
    reference = score(panel, by="site", fdr=0.1, **options)
    inherited = {"density": "predictive", "joint": None, "by": ["site"], "alpha": 0.01, "fdr": 0.1}
    assert inherit(reference, {"cores": 3}) == {"cores": 3} | options | inherited


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"alpha": 0.02}, {"alpha": 0.02, "fdr": None}),
        ({"fdr": None}, {"alpha": 0.03, "fdr": None}),
        ({"fdr": 0.01, "tail": "gpd"}, {"fdr": 0.01, "tail": "gpd"}),
        ({"density": "loo"}, {"density": "predictive"}),
        ({"density": "predictive", "tail_fraction": 0.2}, {"tail_fraction": 0.2}),
    ],
)
def test_what_may_be_overridden_or_repeated(score, panel, given, expected):
    assert expected.items() <= inherit(score(panel, alpha=0.03, fdr=0.1), given).items()


@pytest.mark.parametrize(
    "given",
    [
        {"density": "posterior_mean"},
        {"joint": "day"},
        {"standardize": True},
        {"tail_fraction": 0.2},
        {"ci_prob": 0.5},
        {"by": "coastal"},
    ],
)
def test_a_conflict_is_refused(score, panel, given):
    (key,) = given
    with pytest.raises(ValueError, match=f"{key}=.* conflicts with the reference.*Leave {key} out"):
        score(panel, score(panel, by="site", ci_prob=0.9), **given)


def test_new_points_are_judged_by_their_groups_earlier_tail(score, panel, tomorrow, saved):
    reference = score(panel, by="site")
    scores = score(tomorrow, saved(reference))
    earlier = reference["y_surprisal"]
    expected = [
        ps.tail_prob(-stats.norm.logpdf(5), reference=earlier.sel(site=site))
        for site in ("Pau", "Ys")
    ]
    assert_allclose(scores["y_tail_prob"], [expected])
    assert_array_equal(scores["y_anomaly"], [[False, True]])
    assert_array_equal(tail_fits(scores, "y")["n"], 250)
    stored = reference_surprisals(saved(scores), "y")
    assert_array_equal(stored[stored["group"] == "Aix"], earlier.sel(site="Aix"))


def test_a_group_that_the_reference_lacks_gets_nan(score, panel, tomorrow):
    with pytest.warns(ps.SurprisalWarning, match="group 'Nice'.*NaN"):
        scores = score(tomorrow.assign_coords(site=["Nice", "Ys"]), score(panel, by="site"))
    assert_array_equal(scores["y_tail_prob"].isnull(), [[True, False]])
    assert_array_equal(scores["y_anomaly"], [[False, True]])


def test_keys_given_as_an_array_must_be_given_again(score, panel, tomorrow):
    reference = score(panel, by=panel["site"])
    with pytest.raises(ValueError, match="Pass by= with the keys of the new ones"):
        score(tomorrow, reference)
    expected = score(tomorrow, score(panel, by="site"))["y_tail_prob"]
    for by in ("site", np.array([["Pau", "Ys"]])):
        assert_array_equal(score(tomorrow, reference, by=by)["y_tail_prob"], expected)


def test_fewer_variables_than_the_reference_may_be_scored_but_no_others(score, panel, tomorrow):
    reference = score({"y": panel, "z": panel}, by={"y": "site", "z": "coastal"})
    assert read_settings(score(tomorrow, reference)).by == {"y": ["site"]}
    with pytest.raises(ValueError, match=r"no scores for 'w', only for 'y', 'z'.*var_names"):
        score({"w": tomorrow}, reference)


def test_a_small_reference_leaves_new_points_to_the_model(score, rng):
    reference, new = score(rng.normal(size=49)), np.full(300, 4.0)
    scores = score(new, reference)
    assert_allclose(scores["y_tail_prob"], 2 * stats.norm.sf(4))
    assert_allclose(ps.rescore(scores, tail="empirical")["y_tail_prob"], 1 / 50)


def test_rescoring_keeps_the_references_tail(score, panel, tomorrow, saved):
    reference = score(panel, by="site")
    scores = saved(score(tomorrow, reference))
    xr.testing.assert_identical(
        ps.rescore(scores, tail="robust"), score(tomorrow, reference, tail="robust")
    )
    pooled = ps.rescore(scores, by=None)
    assert_allclose(pooled["y_tail_prob"], score(tomorrow, score(panel))["y_tail_prob"])
    with pytest.raises(ValueError, match="conflicts with the reference"):
        ps.rescore(scores, by="day")
    with pytest.raises(ValueError, match="lost the variable 'y_reference_surprisal'"):
        ps.rescore(scores.drop_vars("y_reference_surprisal"))


def test_scores_made_against_a_reference_hand_that_reference_on(score, panel, tomorrow):
    reference = score(panel, by="site")
    xr.testing.assert_identical(score(panel, score(tomorrow, reference)), score(panel, reference))


def test_joint_scores_of_another_length_are_pointed_out(score, standard_normal, panel):
    def joint(data):
        return Scored(data, standard_normal(data).surprisal.sum("site"))

    reference = score(joint(panel), joint=["site"])
    assert score(joint(panel[:5]), reference)["y_anomaly"].size == 5
    with pytest.warns(ps.SurprisalWarning, match="2 values along 'site'.*covers 3"):
        score(joint(panel[:, :2]), reference)


def test_only_a_models_scores_serve_as_a_reference(score, panel, rng):
    with pytest.raises(ValueError, match="comes from hampel"):
        score(panel, ps.hampel(rng.normal(size=50), bandwidth=3))
    with pytest.raises(TypeError, match="reference must be the Dataset that score"):
        score(panel, panel)
    with pytest.raises(ValueError, match="no finite surprisals of 'y'"):
        score(panel, score(panel * np.nan))


@pytest.mark.parametrize("tail", ["empirical", "gpd", "robust"])
def test_observations_that_were_in_the_fit_keep_their_probabilities(
    score, standard_normal, rng, tail
):
    y = rng.normal(size=400)
    reference = score(y, tail=tail, ci_prob=0.9)
    in_fit = xr.DataArray(np.arange(401) < 400, dims="obs")
    longer = replace(standard_normal(np.append(y, 2.9)), extras={"in_fit": in_fit})
    scores = ps.rescore(score(longer, reference))
    for result in ("y_tail_prob", "y_tail_prob_upper"):
        assert_array_equal(scores[result][:400], reference[result])
        assert scores[result][400] == score(np.array([2.9]), reference)[result][0]
