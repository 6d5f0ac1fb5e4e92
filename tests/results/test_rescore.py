import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

import pymc_surprisal as ps


@pytest.mark.parametrize(
    ("first", "change", "second"),
    [
        ({"by": ["site"], "ci_prob": 0.9}, {}, {"by": ["site"], "ci_prob": 0.9}),
        ({"alpha": 0.05}, {"tail": "empirical"}, {"alpha": 0.05, "tail": "empirical"}),
        ({}, {"by": "coastal", "tail_fraction": 0.2}, {"by": "coastal", "tail_fraction": 0.2}),
        ({"by": "site", "ci_prob": 0.9}, {"by": None, "ci_prob": None}, {}),
        ({"tail": "robust", "alpha": 0.05}, {"tail": None, "alpha": None}, {}),
        ({}, {"fdr": 0.05}, {"fdr": 0.05}),
        ({"fdr": 0.05}, {"alpha": 0.02}, {"alpha": 0.02}),
        ({"fdr": 0.05}, {"fdr": None}, {}),
        ({"tail": "assumed"}, {"alpha": 0.2}, {"tail": "assumed", "alpha": 0.2}),
    ],
)
def test_equals_scoring_afresh(score, panel, first, change, second):
    scores = score(panel, **first)
    before = scores.copy(deep=True)
    assert_identical(ps.rescore(scores, **change), score(panel, **second))
    assert_identical(scores, before)


def test_keys_given_as_arrays_are_kept(score, panel, saved):
    by = ["coastal", panel["day"].dt.quarter]
    scores = saved(score(panel, by=by, tail="gpd"))
    assert_identical(ps.rescore(scores, tail="empirical"), score(panel, by=by, tail="empirical"))


def test_the_models_probabilities_survive_another_tail(score, standard_normal, panel, saved):
    scores = score(standard_normal(panel, floor=1e-4), tail="assumed")
    detour = ps.rescore(saved(ps.rescore(scores, tail="gpd")), by="site")
    assert "floor" not in detour["y_tail_prob"].attrs
    assert_identical(ps.rescore(detour, tail="assumed", by=None), scores)


def test_they_cannot_be_made_without_the_model(score, panel):
    scores = score(panel)
    with pytest.raises(ValueError, match=r"rescore has no model; call score\("):
        ps.rescore(scores, tail="assumed")
    with pytest.warns(ps.SurprisalWarning, match="rescore has no model.*uses 'empirical'"):
        ps.rescore(scores.isel(day=slice(10)))


@pytest.mark.parametrize("selection", [{"site": "Aix"}, {"site": ["Pau", "Ys"]}])
def test_a_selection_is_scored_on_its_own(score, panel, selection):
    narrowed = score(panel, by="site").sel(selection)
    assert_identical(ps.rescore(narrowed), score(panel.sel(selection), by="site"))


def test_a_subset_of_the_variables_is_enough(score, panel):
    kept = ["y", "y_surprisal", "y_tail_prob", "y_anomaly"]
    scores = score({"y": panel, "z": panel}, by="site")
    assert_identical(ps.rescore(scores[[*kept, "z_anomaly"]]), score(panel, by="site"))


def test_what_the_user_added_is_kept_and_can_group(score, panel):
    scores = score(panel).assign(note=("site", list("abc"))).assign_attrs(title="Sites")
    rescored = ps.rescore(scores.assign_coords(big=("site", [0, 1, 1])), by="big")
    assert rescored.attrs["title"] == "Sites"
    assert_array_equal(rescored["note"], list("abc"))
    assert_array_equal(rescored["y_tail_prob"], score(panel, by="coastal")["y_tail_prob"])


def test_the_new_settings_are_checked(score, panel):
    with pytest.raises(ValueError, match="fdr cannot be used with tail='gpd'"):
        ps.rescore(score(panel, tail="gpd"), fdr=0.05)


def test_a_single_score_without_dims(score, rng, saved):
    scores = saved(score(xr.DataArray(5.0), score(rng.normal(size=499))))
    assert ps.rescore(scores, tail="empirical")["y_tail_prob"] == 1 / 500
    with pytest.warns(ps.SurprisalWarning, match="With 1 new observation"):
        assert ps.rescore(scores, fdr=0.05)["y_anomaly"].values == np.True_
