import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_surprisal as ps


@pytest.fixture
def panel(rng):
    values = rng.exponential(size=(300, 4)) * [1, 10, 100, 1000]
    coords = {
        "day": pd.date_range("2020-01-01", periods=300),
        "site": ["d", "a", "c", "b"],
        "region": ("site", ["north", "south", "north", "south"]),
    }
    return xr.DataArray(values, dims=["day", "site"], coords=coords, name="y")


def one_by_one(values, keys, **options):
    values, keys = np.broadcast_arrays(np.asarray(values), keys)
    expected = np.empty(values.shape)
    for key in np.unique(keys):
        expected[keys == key] = ps.tail_prob(values[keys == key], **options)
    return expected


@pytest.mark.parametrize("tail", ["empirical", "gpd", "robust"])
def test_each_group_is_scored_as_if_alone(panel, tail):
    expected = one_by_one(panel, np.arange(4), tail=tail)
    assert_allclose(ps.tail_prob(panel, tail=tail, by="site"), expected)
    assert_allclose(ps.tail_prob(panel.drop_vars("site"), tail=tail, by="site"), expected)


def test_every_way_to_give_the_keys_agrees(panel):
    expected = one_by_one(panel, panel["region"].values)
    shuffled = panel["region"].sortby("site")
    by_position = np.broadcast_to(panel["region"].values, panel.shape)
    for by in ("region", ["region"], shuffled, shuffled.to_series(), by_position):
        assert_allclose(ps.tail_prob(panel, by=by), expected)


def test_several_keys_make_a_group_of_each_combination(panel):
    odd = panel["day"].dt.day % 2
    expected = one_by_one(panel, 2 * odd.values[:, None] + [0, 1, 0, 1])
    assert_allclose(ps.tail_prob(panel, by=["region", odd]), expected)


def test_keys_that_contain_the_separator_stay_apart():
    by = [np.array(["a, b", "a"]), np.array(["c", "b, c"])]
    assert_array_equal(ps.tail_prob([1.0, 2.0], tail="empirical", by=by), [1, 1])


def test_many_groups_do_not_wrap_around(rng):
    keys = np.tile(np.arange(256), 2)
    prob = ps.tail_prob(np.arange(512), tail="empirical", by=keys)
    assert_array_equal(prob, np.repeat([1, 0.5], 256))


def test_a_series_is_grouped_by_an_index_level_or_another_series(panel):
    series = panel.to_series()
    expected = one_by_one(panel, np.arange(4)).ravel()
    sites = series.index.get_level_values("site")
    reversed_keys = pd.Series(sites, series.index, dtype="category").iloc[::-1]
    for by in ("site", sites, reversed_keys):
        assert_allclose(ps.tail_prob(series, by=by), expected)


def test_a_mapping_groups_only_the_variables_in_it(panel):
    both = xr.Dataset({"y": panel, "total": panel.sum("site")})
    prob = ps.tail_prob(both, by={"y": "site"})
    assert_array_equal(prob["y"], ps.tail_prob(panel, by="site"))
    assert_array_equal(prob["total"], ps.tail_prob(both["total"]))
    with pytest.raises(ValueError, match=r"not a dim or coordinate of 'total'.*by=\{variable"):
        ps.tail_prob(both, by="site")


def test_groups_are_matched_to_the_reference_by_label(panel):
    new = xr.DataArray([[50.0, 50.0, 50.0]], dims=["day", "site"], coords={"site": list("azd")})
    with pytest.warns(ps.SurprisalWarning, match="reference has no finite.*group 'z'"):
        prob = ps.tail_prob(new, by="site", reference=panel)
    a, d = (ps.tail_prob(50.0, reference=panel.sel(site=site)) for site in "ad")
    assert_allclose(prob, [[a, np.nan, d]])


@pytest.mark.parametrize(
    ("earlier_key", "new_key"),
    [
        (np.int32(3), 3.0),
        (np.datetime64("2020-01-01", "ns"), np.datetime64("2020-01-01", "s")),
        (np.timedelta64(60, "s"), np.timedelta64(60_000, "ms")),
        (b"a", "a"),
    ],
)
def test_keys_match_across_dtypes(earlier_key, new_key):
    earlier = xr.DataArray([1.0, 2.0, 3.0], coords={"key": earlier_key})
    new = xr.DataArray([9.0], coords={"key": new_key})
    assert ps.tail_prob(new, tail="empirical", by="key", reference=earlier) == 0.25


def test_a_key_may_be_missing_only_where_the_value_is():
    keys = np.array([1, 1, np.nan])
    prob = ps.tail_prob([1.0, 2.0, np.nan], tail="empirical", by=keys)
    assert_array_equal(prob, [1, 0.5, np.nan])
    with pytest.raises(ValueError, match=r"missing keys.*Fill them in"):
        ps.tail_prob([1.0, 2.0, 3.0], tail="empirical", by=keys)


@pytest.mark.parametrize(
    ("by", "error", "message"),
    [
        ("town", ValueError, "'town', which is not a dim or coordinate.*'day', 'site', 'region'"),
        (3, TypeError, "by takes the name"),
        (["site", 3, np.arange(4)], TypeError, "by takes the name"),
        (np.arange(4), ValueError, r"shape \(4,\).*one key per score"),
        (xr.DataArray([1, 2], dims="other"), ValueError, "dim 'other'"),
        (xr.DataArray([1, 2], dims="site"), ValueError, "2 keys along 'site'"),
        (xr.DataArray([1, 2], {"site": ["a", "b"]}), ValueError, "no key for the labels 'd', 'c'"),
        (xr.DataArray([1, 2], {"site": ["a", "a"]}), ValueError, "repeats labels"),
        (pd.Series([1, 2, 1, 2]), ValueError, "rename_axis"),
        (xr.DataArray(np.array([1, "1", 2, 2], object), dims="site"), ValueError, "one type"),
    ],
)
def test_bad_keys_are_refused(panel, by, error, message):
    with pytest.raises(error, match=message):
        ps.tail_prob(panel, by=by)
