"""Every container gives the same result, and nothing is paired by guess."""

from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

import pymc_surprisal as ps
from pymc_surprisal.utils.labels.groupby import find_groups

CLEAN = np.array([3, 1, np.nan, 3, 7, 1, 2, 7, 5])
LISTED = [None if np.isnan(value) else int(value) for value in CLEAN]


def polars():
    return pytest.importorskip("polars")


CONTAINERS = {
    "list": lambda: LISTED,
    "tuple": lambda: tuple(LISTED),
    "objects": lambda: pd.Series([pd.NA if v is None else v for v in LISTED], dtype=object),
    "decimals": lambda: np.array([v and Decimal(v) for v in LISTED]),
    "nullable": lambda: pd.Series(LISTED, dtype="Int8"),
    "nullable array": lambda: pd.array(LISTED, dtype="Float32"),
    "nullable in xarray": lambda: pd.Series(LISTED, dtype="Float64").to_xarray(),
    "categories": lambda: pd.Series(LISTED, dtype="category"),
    "sparse": lambda: pd.Series(CLEAN, dtype="Sparse[float]"),
    "scipy": lambda: sparse.coo_array(CLEAN),
    "masked": lambda: np.ma.masked_equal([v or -9 for v in LISTED], -9),
    "half": lambda: CLEAN.astype("float16"),
    "half series": lambda: pd.Series(CLEAN.astype("float16")),
    "long": lambda: CLEAN.astype(np.longdouble),
    "big-endian": lambda: CLEAN.astype(">f8"),
    "big-endian in xarray": lambda: xr.DataArray(CLEAN.astype(">f4")),
    "polars": lambda: polars().Series(LISTED),
    "polars floats": lambda: polars().Series(LISTED, dtype=polars().Float32),
    "frame": lambda: pd.DataFrame({"y": CLEAN}),
    "polars frame": lambda: polars().DataFrame({"y": LISTED}),
}


def empirical(surprisal, **options):
    return ps.tail_prob(surprisal, tail="empirical", **options)


@pytest.mark.filterwarnings("ignore:The MAD is 0")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_serves_as_data_keys_and_x(kind):
    given = CONTAINERS[kind]()
    prob = np.ravel(np.asarray(empirical(given)))
    assert_array_equal(8 * prob, [5, 8, np.nan, 5, 2, 8, 6, 2, 3])
    scores = ps.hampel(CLEAN, bandwidth=2)
    assert_array_equal(ps.hampel(given, bandwidth=2)["y_surprisal"], scores["y_surprisal"])
    grouped = empirical(CLEAN + np.arange(9), by=given)
    assert_array_equal(grouped, [1, 1, np.nan, 0.5, 1, 0.5, 1, 0.5, 1])
    across = [2, 0, np.nan, 2, 4, 0, 1, 4, 3] if kind == "categories" else CLEAN
    assert_array_equal(ps.plot_anomalies(scores, x=given).lines[0].get_xdata(), across)
    plt.close("all")


def test_a_frame_has_a_tail_for_each_column_and_may_hold_its_keys():
    frame = pd.DataFrame({0: [1, 2, 3, 4], "g": list("aabb"), "t": [40, 30, 20, 10]}, list("wxyz"))
    expected = pd.DataFrame({0: [1, 0.5, 1, 0.5], "t": [0.5, 1, 0.5, 1]}, frame.index)
    pd.testing.assert_frame_equal(empirical(frame, by="g"), expected)
    pd.testing.assert_frame_equal(empirical(frame[[0, "t"]], by=frame[["g"]][::-1]), expected)
    new = pd.DataFrame({"t": [35], 0: [35]})
    assert empirical(new, reference=frame[[0, "t"]]).iloc[0].tolist() == [0.4, 0.2]


def test_a_list_of_text_with_repeats_holds_keys():
    assert_array_equal(empirical([1, 2, 3, 4], by=list("abab")), [1, 1, 0.5, 0.5])


class TestSeriesOfKeys:
    numbered = xr.DataArray([1.0, 2.0, 3.0, 4.0], {"obs": range(4)})

    def test_a_filtered_one_is_matched_by_position(self):
        keys = pd.Series(list("aabb"), [7, 0, 2, 1])
        assert_array_equal(empirical(self.numbered, by=keys), [1, 0.5, 1, 0.5])

    def test_data_without_labels_are_matched_by_position(self):
        keys = pd.Series(list("aabb"), [3, 0, 2, 1])
        assert_array_equal(empirical(self.numbered.values, by=keys), [1, 0.5, 1, 0.5])

    @pytest.mark.parametrize("index", [[3, 0, 2, 1], range(5)])
    @pytest.mark.parametrize("convert", [pd.Series, pd.Series.to_xarray, pd.Series.to_frame])
    def test_a_sorted_or_longer_one_is_refused(self, index, convert):
        with pytest.raises(ValueError, match="to match by position"):
            empirical(self.numbered, by=convert(pd.Series("a", index)))

    def test_one_named_after_the_dim_is_matched_by_label(self):
        keys = pd.Series(list("aabb"), pd.Index([3, 0, 2, 1], name="obs"))
        with pytest.warns(ps.SurprisalWarning, match="its labels are used"):
            assert_array_equal(empirical(self.numbered, by=keys), [1, 1, 0.5, 0.5])
        assert_array_equal(empirical(self.numbered, by=keys.to_xarray()), [1, 1, 0.5, 0.5])

    def test_levels_are_matched_by_name(self):
        index = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["a", "b"])
        keys = pd.Series(list("xxyy"), index).swaplevel().sort_index()
        assert_array_equal(empirical(pd.Series([1, 2, 3, 4], index), by=keys), [1, 0.5, 1, 0.5])


def test_groups_give_back_their_keys_as_they_came():
    days = pd.date_range("2020", periods=2, tz="Asia/Tokyo", name="day")
    like = xr.DataArray(np.zeros((2, 3)), {"day": days, "site": [5, 6, 7]})
    kind = pd.Series(["b", "a", "b"], like.indexes["site"], "category", "kind")
    kinds, dates = find_groups([kind, "day"], like, "y").key_values()
    pd.testing.assert_index_equal(kinds, pd.CategoricalIndex(list("baba"), name="kind"))
    pd.testing.assert_index_equal(dates, days[[0, 0, 1, 1]])
