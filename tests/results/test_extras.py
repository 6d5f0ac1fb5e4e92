"""What ``left_out`` and ``group_size`` do to the tail, and that every extra survives."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results import schema


@pytest.fixture
def with_extras(standard_normal):
    def scored(values, model=True, **extras):
        labelled = {end: xr.DataArray(each, dims="obs") for end, each in extras.items()}
        return replace(standard_normal(values, model), extras=labelled)

    return scored


def cluster(rng, n, share=0.15):
    left_out = np.arange(n) < share * n
    return rng.normal(size=n) + 8 * left_out, left_out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.15, 0.45])
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (40, {}),
        (200, {}),
        (1000, {}),
        (1000, {"tail": "empirical"}),
        (1000, {"fdr": 0.05}),
        (100, {"tail": "robust", "fdr": 0.05}),
    ],
)
def test_a_cluster_that_was_left_out_is_flagged_whole(score, with_extras, rng, n, share, options):
    values, left_out = cluster(rng, n, share)
    scores = score(with_extras(values, left_out=left_out), **options)
    assert scores["y_anomaly"][left_out].all()
    assert scores["y_anomaly"][~left_out].mean() <= 0.06
    assert (scores["y_tail_prob"] > 0).all()
    assert scores["y_tail_prob"].attrs["n"] == n


def test_the_tail_is_that_of_the_kept_points(score, with_extras, rng):
    values, left_out = cluster(rng, 1000)
    surprisal = -stats.norm.logpdf(values)
    scores = score(with_extras(values, left_out=left_out))
    assert_allclose(scores["y_tail_prob"], ps.tail_prob(surprisal, reference=surprisal[~left_out]))


def test_leaving_out_the_extremes_of_a_heavy_tail_does_not_flag_them(score, with_extras, rng):
    values = rng.standard_t(4, size=(60, 1000)).ravel()
    scored = with_extras(values, left_out=np.abs(values) > 4)
    scores = score(scored, tail="robust", by=np.repeat(np.arange(60), 1000))
    adjusted = stats.false_discovery_control(scores["y_tail_prob"].values.reshape(60, -1), axis=1)
    assert (adjusted <= 0.05).any(axis=1).mean() <= 0.12


@pytest.mark.parametrize("change", [{}, {"fdr": 0.05}, {"tail_fraction": 0.3}])
def test_rescoring_keeps_the_extras_and_their_effect(score, with_extras, rng, saved, change):
    values, left_out = cluster(rng, 400)
    scored = with_extras(values, left_out=left_out, expected=np.zeros(400))
    covariate = {"x": ("obs", rng.normal(size=400))}
    earlier = saved(score(scored).assign_coords(covariate))
    fresh = score(scored, **change).assign_coords(covariate)
    xr.testing.assert_identical(ps.rescore(earlier, **change), fresh)


def test_a_reference_hands_on_what_it_left_out(score, with_extras, rng, saved):
    values, left_out = cluster(rng, 1000)
    first = saved(score(np.array([0.0, 6.0]), score(with_extras(values, left_out=left_out))))
    for scores in (first, ps.rescore(first), score(np.array([0.0, 6.0]), first)):
        assert_array_equal(scores["y_anomaly"], [False, True])


def test_a_users_variable_of_that_name_has_no_effect(score, rng):
    values, left_out = cluster(rng, 1000)
    scores = score(values).assign(y_left_out=("obs", left_out))
    xr.testing.assert_identical(ps.rescore(scores), scores)


def test_dropping_it_from_the_scores_is_noticed(score, with_extras, rng):
    values, left_out = cluster(rng, 300)
    with pytest.raises(ValueError, match="lost the variable 'y_left_out'"):
        ps.rescore(score(with_extras(values, left_out=left_out)).drop_vars("y_left_out"))


def test_a_group_that_was_left_out_whole_has_no_tail_to_learn(score, with_extras, rng):
    values, left_out = cluster(rng, 2000)
    scores = score(with_extras(values, left_out=left_out), by=left_out)
    assert_array_equal(scores["y_tail_method"], ["assumed", "gpd"])
    with pytest.warns(ps.SurprisalWarning, match="Every point of 'y' in the group 'True'"):
        assert ps.rescore(scores, tail="gpd")["y_tail_prob"][left_out].isnull().all()


@pytest.mark.parametrize("level", [{}, {"fdr": 0.05}])
def test_groups_of_unequal_size_get_the_models_own_probability(score, with_extras, rng, level):
    values, sizes = rng.normal(size=600), np.repeat([2, 50], 300)
    scores = score(with_extras(values, group_size=sizes), **level)
    assert_allclose(ps.rescore(scores)["y_tail_prob"], 2 * stats.norm.sf(np.abs(values)))
    assert "assumed" not in ps.rescore(scores, by=sizes)["y_tail_method"]
    with pytest.warns(ps.SurprisalWarning, match="unequal numbers.*Use tail='assumed'"):
        ps.rescore(scores, tail="robust")
    with pytest.warns(ps.SurprisalWarning, match="unequal numbers.*no model"):
        score(with_extras(values, model=False, group_size=sizes), **level)


@pytest.mark.parametrize(("size", "method"), [(24, "gpd"), (5, "assumed")])
def test_new_groups_must_have_the_references_size(score, with_extras, rng, size, method):
    reference = score(with_extras(rng.normal(size=300), group_size=np.full(300, 24)))
    scores = score(with_extras(np.zeros(1), group_size=[size]), reference)
    assert ps.rescore(scores)["y_tail_prob"].attrs["tail"] == method


def test_an_optional_extra_gives_way_to_a_users_name(score, standard_normal):
    data = xr.DataArray([0.0, 1.0], dims="obs")
    scored = replace(standard_normal(data), optional_extras={"censored": data.astype("int8")})
    assert_array_equal(ps.rescore(score(scored))["y_censored"], [0, 1])
    both = score({"y": scored, "y_censored": data + 5})
    assert_array_equal(ps.rescore(both)["y_censored"], [5, 6])
    assert "censored" not in schema.extras(both, "y")
