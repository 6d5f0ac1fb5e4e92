import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from xarray.testing import assert_identical

import pymc_surprisal as ps
from pymc_surprisal.results import schema
from pymc_surprisal.results.settings import Settings


@pytest.fixture
def version_1():
    """Scores as format version 1 saves them. Never edit this: users have such files."""
    settings = """{"format_version": 1, "density": "predictive", "joint": [], "standardize": false,
        "tail": "empirical", "tail_fraction": null, "by": ["site"], "alpha": 0.3, "fdr": null,
        "ci_prob": null, "referenced": true, "bandwidth": null, "variables": ["y"],
        "cutoff": 0.3}"""
    nothing_fitted = ("y_tail_group", [np.nan, np.nan])
    variables = {
        "y": ("site", [7.0, 0.5]),
        "y_surprisal": ("site", [9.0, 1.5]),
        "y_tail_prob": ("site", [0.25, 2 / 3], {"tail": "empirical"}),
        "y_anomaly": ("site", [True, False]),
        "y_assumed_prob": ("site", [0.001, 0.5], {"assumed_method": "sum"}),
        "y_tail_key": ("site", ["a", "b"]),
        "y_tail_method": ("y_tail_group", ["empirical", "empirical"]),
        "y_tail_threshold": nothing_fitted,
        "y_tail_scale": nothing_fitted,
        "y_tail_shape": nothing_fitted,
        "y_tail_share": nothing_fitted,
        "y_tail_n": ("y_tail_group", [3, 2]),
        "y_reference_surprisal": ("y_reference_point", [1.0, 1.0, 2.0, 2.0, 3.0]),
        "y_reference_key": ("y_reference_point", ["a", "b", "a", "b", "a"]),
    }
    coords = {"site": ["a", "b"], "y_tail_group": ["a", "b"]}
    return xr.Dataset(variables, coords, {"surprisal_settings": settings})


def test_version_1_is_read(version_1):
    assert schema.scored_names(version_1) == ["y"]
    assert schema.flag_cutoff(version_1) == 0.3
    assert schema.read_settings(version_1) == Settings(
        density="predictive", tail="empirical", by=["site"], alpha=0.3, referenced=True
    )
    assert schema.tail_fits(version_1, "y")["n"].to_dict() == {"a": 3, "b": 2}
    xr.testing.assert_equal(ps.rescore(version_1), version_1)
    assert_allclose(ps.rescore(version_1, tail="assumed")["y_tail_prob"], [0.001, 0.5])


def test_version_1_is_written(version_1):
    written = ps.rescore(version_1).attrs["surprisal_settings"]
    assert json.loads(written) == json.loads(version_1.attrs["surprisal_settings"])


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"surprisal_settings": '{"format_version": 3}'}, "version 3, newer.*Upgrade"),
        ({"surprisal_settings": "{"}, "damaged"),
        ({}, "not a result of score"),
    ],
)
def test_an_unknown_format_is_refused(version_1, attrs, message):
    version_1.attrs = attrs
    with pytest.raises(ValueError, match=message):
        ps.rescore(version_1)


def test_incomplete_scores_are_refused(version_1):
    with pytest.raises(ValueError, match="keep at least 'y_surprisal', 'y_tail_prob', 'y_anomaly'"):
        schema.scored_names(version_1[["y", "y_anomaly"]])
    with pytest.raises(TypeError, match="not a DataArray"):
        schema.scored_names(version_1["y"])


def test_a_reference_spread_by_where_is_not_counted_many_times(version_1):
    with pytest.raises(ValueError, match=r"spread along 'site'.*\.sel"):
        ps.rescore(version_1.where(version_1["y"] > 0))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    "options", [{}, {"by": ["coastal", "site"], "ci_prob": 0.9}, {"fdr": np.float32(0.125)}]
)
def test_scores_survive_netcdf(score, panel, saved, engine, options):
    scores = score({"sub::y": panel.where(panel < 6)}, **options)
    loaded = saved(scores, engine)
    assert_identical(loaded, scores)
    assert loaded["sub::y_anomaly"].dtype == bool
    assert_identical(saved(ps.rescore(loaded), engine), scores)


def test_a_multiindex_is_kept_and_is_saved_once_reset(score, panel, saved):
    stacked = panel.stack(obs=["site", "day"])
    scores = ps.rescore(score(stacked), by="site")
    assert scores.indexes["obs"].equals(stacked.indexes["obs"])
    assert_array_equal(
        scores["y_tail_prob"], score(panel, by="site")["y_tail_prob"].T.values.ravel()
    )
    flat = scores.reset_index("obs")
    assert_identical(ps.rescore(saved(flat)), flat)


def test_groups_are_read_by_their_text_labels(score, panel):
    scores = score(panel, by=["coastal", "site"])
    keys = schema.group_keys(scores, "y")
    assert keys.dims == panel.dims
    assert_array_equal(keys[7], ["True, Ys", "False, Aix", "False, Pau"])
    alone = schema.tail_fits(score(panel.sel(site="Aix")), "y")
    pd.testing.assert_series_equal(
        schema.tail_fits(scores, "y").loc["False, Aix"], alone.iloc[0], check_names=False
    )
    assert schema.group_keys(score(panel), "y") is None
    assert schema.reference_surprisals(scores, "y") is None


def test_a_group_of_a_tree_keeps_the_labels_it_uses_and_no_others(score, panel):
    scores = score(panel)
    root = xr.Dataset(coords={"site": panel["site"].values, "chain": [0, 1]})
    tree = xr.DataTree.from_dict({"/": root, "checks/scores": scores})
    assert_identical(schema.as_scores(tree["checks/scores"]), scores)
    with pytest.raises(ValueError, match=r"whole DataTree.*tree\['checks/scores'\]"):
        schema.as_scores(tree)
