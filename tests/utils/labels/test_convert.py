import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_surprisal as ps

VALUES, PROBS = [3.0, 1.0, 2.0, 4.0], [0.5, 1.0, 0.75, 0.25]


def empirical(surprisal, **options):
    return ps.tail_prob(surprisal, tail="empirical", **options)


def test_an_array_keeps_its_shape_and_has_one_tail():
    prob = empirical(np.reshape(VALUES, (2, 2)).T)
    assert type(prob) is np.ndarray
    assert_array_equal(prob, np.reshape(PROBS, (2, 2)).T)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("bbac"), name="id"),
        pd.date_range("2020-01-01", periods=4, tz="Europe/Paris"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
        pd.CategoricalIndex(list("abab")),
    ],
)
def test_a_series_keeps_its_index_and_name(index):
    prob = empirical(pd.Series(VALUES, index, name="s"))
    pd.testing.assert_series_equal(prob, pd.Series(PROBS, index, name="s"))


def test_a_dataset_keeps_its_labels_and_has_a_tail_per_variable():
    data = xr.DataArray(VALUES, {"id": list("dcba")}, attrs={"units": "nat"})
    prob = empirical(xr.Dataset({"a": data, "b": 100 * data}))
    expected = xr.DataArray(PROBS, data.coords, attrs={"tail": "empirical", "n": 4})
    xr.testing.assert_identical(prob, xr.Dataset({"a": expected, "b": expected}))


def test_a_dataset_of_references_is_matched_by_name():
    earlier = xr.Dataset({"b": ("i", [10, 20, 30]), "a": ("i", [1, 2, 3])})
    prob = empirical(xr.Dataset({"a": 5.0, "b": 5.0}), reference=earlier)
    assert (prob["a"], prob["b"]) == (0.25, 1)


@pytest.mark.parametrize("dtype", ["Float64", "Float32", "Int64"])
def test_missing_values_of_pandas_are_nan(dtype):
    assert_array_equal(empirical(pd.Series([1, None, 2], dtype=dtype)), [1, np.nan, 0.5])


def test_masked_values_stay_masked_and_are_not_counted():
    prob = empirical(np.ma.masked_equal([1, 99, 2], 99))
    assert prob.tolist() == [1, None, 0.5]


@pytest.mark.parametrize(
    ("surprisal", "options", "error", "message"),
    [
        ([], {}, ValueError, "empty"),
        (xr.Dataset(), {}, ValueError, "empty"),
        (["a"], {}, TypeError, "real numbers"),
        ({"a": VALUES}, {}, TypeError, "Select one column"),
        (pd.DataFrame({"a": VALUES, "b": "text"}), {}, TypeError, r"surprisal\['b'\] must hold"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, ValueError, "several columns called 'a'"),
        (pd.Series([1.0, "2"]), {}, TypeError, "real numbers"),
        (VALUES, {"tail": "rank"}, ValueError, "'auto', 'empirical', 'gpd', 'robust'"),
        (VALUES, {"tail": "assumed"}, ValueError, "no model. Use score"),
        (VALUES, {"tail_fraction": 1}, ValueError, "tail_fraction must be.*between 0 and 1"),
        (VALUES, {"tail_fraction": np.nan}, ValueError, "tail_fraction must be"),
        (VALUES, {"reference": [np.nan]}, ValueError, "no finite surprisals"),
        (VALUES, {"reference": VALUES, "by": np.arange(4)}, ValueError, "unlabelled by"),
        (xr.Dataset({"a": 1, "b": 2}), {"reference": VALUES}, TypeError, "must be a Dataset"),
        (xr.Dataset({"a": 1}), {"reference": xr.Dataset({"b": 1})}, ValueError, "no variable 'a'"),
        (xr.Dataset({"a": 1}), {"by": {"b": "i"}}, ValueError, "entry for 'b'"),
    ],
)
def test_bad_input_is_refused(surprisal, options, error, message):
    with pytest.raises(error, match=message):
        ps.tail_prob(surprisal, **options)


def test_scores_are_not_taken_for_surprisals(rng):
    scores = ps.hampel(rng.normal(size=50), bandwidth=3)
    with pytest.raises(ValueError, match="surprisal is a scores Dataset"):
        ps.tail_prob(scores)
    with pytest.raises(ValueError, match="reference is a scores Dataset"):
        ps.tail_prob(scores["y_surprisal"], reference=scores)


def test_the_tails_stand_without_pymc_and_the_later_stages():
    # A bare stand-in for the package keeps its __init__ from importing the other stages.
    program = f"""
import sys, types
package = sys.modules["pymc_surprisal"] = types.ModuleType("pymc_surprisal")
package.__path__ = [{str(Path(ps.__file__).parent)!r}]
import pymc_surprisal.api.tail_prob
assert "pymc_surprisal.results" not in sys.modules
import pymc_surprisal.api.rescore
assert not {{"pymc", "pytensor", "arviz", "pymc_surprisal.plots"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
