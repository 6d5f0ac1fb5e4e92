import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.series import windows


def naive_z(y, bandwidth):
    z = np.where(np.isnan(y), np.nan, 0.0)
    for t in range(bandwidth, len(y) - bandwidth):
        if not np.isnan(y[t]):
            window = y[t - bandwidth : t + bandwidth + 1]
            spread = stats.median_abs_deviation(window, scale="normal", nan_policy="omit")
            z[t] = (y[t] - np.nanmedian(window)) / spread
    return z


@pytest.mark.filterwarnings("ignore::UserWarning:rdata")
def test_reproduces_the_french_mortality_analysis(shared):
    rdata = pytest.importorskip("rdata")
    table = rdata.read_rda(shared / "data" / "fr_mortality.rda")["fr_mortality"]
    keys = ["Sex", "Age", "Year"]
    table = table.astype({"Sex": object, "Age": int, "Year": int, "Mortality": float})
    rates = table.set_index(keys)["Mortality"].to_xarray()
    expected = pd.read_csv(shared / "reference" / "mortality.csv.gz", index_col=keys).to_xarray()

    scores = ps.hampel(rates, bandwidth=7, dim="Year", tail="gpd", by=["Sex", "Age"])
    assert_allclose(scores["Mortality_surprisal"], expected["surprisal"], rtol=1e-8)
    flags = scores["Mortality_anomaly"]
    assert flags.sum() == 328
    assert (flags & (flags.sum("Age") >= 3)).sum() == 289


@pytest.mark.parametrize("block", [20, 500, 2**17])
def test_many_series_with_gaps_agree_with_a_plain_loop(rng, monkeypatch, block):
    monkeypatch.setattr(windows, "_BLOCK_VALUES", block)
    values = rng.normal(size=(2, 40, 3))
    values[rng.random(values.shape) < 0.15] = np.nan
    data = xr.DataArray(values, dims=["a", "time", "b"], name="level")
    scores = ps.hampel(data, bandwidth=4, dim="time", tail="assumed")
    z = np.apply_along_axis(naive_z, 1, values, 4)
    xr.testing.assert_identical(scores["level"], data)
    assert_allclose(scores["level_surprisal"], -stats.norm.logpdf(z))
    assert_allclose(scores["level_tail_prob"], 2 * stats.norm.sf(np.abs(z)))


def test_a_series_keeps_its_dates_and_an_array_is_called_y(rng):
    series = pd.Series(rng.normal(size=30), pd.date_range("2020", periods=30, name="day"), name="t")
    scores = ps.hampel(series, bandwidth=3)
    assert list(scores) == ["t", "t_surprisal", "t_tail_prob", "t_anomaly"]
    assert scores.indexes["day"].equals(series.index)
    assert_array_equal(
        ps.hampel(series.to_list(), bandwidth=3)["y_surprisal"], scores["t_surprisal"]
    )


def test_a_window_without_spread_is_counted():
    y = np.ones(12, dtype=np.uint8)
    y[5] = 0
    with pytest.warns(ps.SurprisalWarning, match="MAD is 0 in the windows of 8 points.*The 1 of"):
        scores = ps.hampel(y, bandwidth=2)
    assert_array_equal(scores["y_surprisal"], np.where(y, -stats.norm.logpdf(0), np.inf))
    assert_array_equal(scores["y_anomaly"], y == 0)


def test_an_infinite_value_is_an_outlier_like_any_other(rng):
    y = rng.normal(size=30)
    infinite, large = (
        ps.hampel(np.insert(y, 15, value), bandwidth=3)["y_tail_prob"] for value in (-np.inf, -1e9)
    )
    assert infinite[15] == 0
    assert_array_equal(infinite, large)


def test_the_classical_identifier_is_always_at_hand_but_never_with_fdr(rng):
    y = rng.normal(size=300)
    scores = ps.hampel(y, bandwidth=7)
    classical = ps.hampel(y, bandwidth=7, tail="assumed")
    assert scores["y_tail_prob"].attrs["tail"] == "gpd"
    xr.testing.assert_identical(ps.rescore(scores, tail="assumed"), classical)
    with pytest.raises(ValueError, match=r"refused with fdr.*tail='robust'"):
        ps.rescore(classical, fdr=0.05)
    with pytest.raises(ValueError, match=r"refused with fdr.*Flag by alpha"):
        ps.hampel(y[:100], bandwidth=7, fdr=0.05)


def test_memory_does_not_grow_with_the_window(rng):
    series = rng.normal(size=(1, 20_000))
    tracemalloc.start()
    windows.running_median_and_mad(series, bandwidth=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 201 * series.nbytes / 10


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (20, {"bandwidth": 0}, "bandwidth must be a positive integer"),
        (20, {"bandwidth": 2.5}, "bandwidth must be a positive integer"),
        (20, {"bandwidth": 10}, "too wide.*at most 9"),
        (2, {"bandwidth": 1}, "too wide.*a longer series"),
        (0, {"bandwidth": 1}, "empty"),
        ((), {"bandwidth": 1}, "needs a series"),
        ((20, 3), {"bandwidth": 1}, "several dims. Pass dim=.*'dim_0', 'dim_1'"),
        (20, {"bandwidth": 1, "dim": "time"}, "no dim 'time'"),
        (20, {"bandwidth": 1, "tail": "assumed", "fdr": 0.05}, "refused with fdr"),
    ],
)
def test_bad_input_is_refused(rng, shape, options, message):
    with pytest.raises(ValueError, match=message):
        ps.hampel(xr.DataArray(rng.normal(size=shape)), **options)
