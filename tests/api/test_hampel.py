import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.stats import running_median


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
    monkeypatch.setattr(running_median, "_BLOCK_VALUES", block)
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
    running_median.running_median_and_mad(series, bandwidth=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 201 * series.nbytes / 10


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (20, {"bandwidth": 0}, "bandwidth must be a positive integer"),
        (20, {"bandwidth": 1, "edges": "wrap"}, "'zero', 'window'"),
        (20, {"bandwidth": 1, "interval": 90}, "interval must be"),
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


@pytest.fixture
def dated(rng):
    return pd.Series(np.arange(40) + rng.normal(size=40), pd.date_range("2020", periods=40))


def assert_z(scores, z, name="y"):
    assert_allclose(scores[f"{name}_surprisal"], -stats.norm.logpdf(z))


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days,
        lambda days: days.tz_localize("Asia/Tokyo"),
        lambda days: days.to_period("D"),
        lambda days: days - days[0],
        lambda days: days.date,
        lambda days: days.astype(str),
    ],
)
def test_dates_are_taken_in_order_and_given_back_as_they_came(rng, dated, convert):
    mixed = rng.permutation(40)
    y = dated.set_axis(convert(dated.index)).iloc[mixed]
    assert_z(ps.hampel(y, bandwidth=3), naive_z(dated.values, 3)[mixed])


def test_numbers_are_not_taken_for_times(rng, dated):
    y = dated.set_axis(rng.permutation(40))
    assert_z(ps.hampel(y, bandwidth=3), naive_z(dated.values, 3))
    with pytest.warns(ps.SurprisalWarning, match="'year' are out of order"):
        ps.hampel(y.rename_axis("year"), bandwidth=3)


def test_a_point_without_a_date_is_not_scored(dated):
    y = dated.set_axis(dated.index.where(np.arange(40) != 9))
    with pytest.warns(ps.SurprisalWarning, match="1 points .* have no date"):
        scores = ps.hampel(y, bandwidth=3)
    assert_z(scores, np.insert(naive_z(np.delete(dated.values, 9), 3), 9, np.nan))


class TestLongPanel:
    @pytest.fixture
    def frame(self, rng, dated):
        parts = {"a": dated, "b": 50 - dated[5:] ** 2}
        columns = {
            site: y.to_frame("y").assign(z=naive_z(y.values, 3), step=range(len(y)))
            for site, y in parts.items()
        }
        return (
            pd.concat(columns, names=["site", "day"]).reset_index().sample(frac=1, random_state=1)
        )

    @pytest.mark.parametrize(
        ("levels", "options"),
        [
            (["day", "site"], {}),
            (["site", "day"], {"by": "site"}),
            (["site", "step"], {}),
            (["step", "site"], {"by": "site"}),
            (["step", "site"], {"dim": "step"}),
        ],
    )
    def test_levels_tell_the_series_apart(self, frame, levels, options):
        assert_z(ps.hampel(frame.set_index(levels)["y"], bandwidth=3, **options), frame["z"])

    def test_by_tells_them_apart_where_dates_repeat(self, frame):
        by_day = frame.set_index("day")
        assert_z(ps.hampel(by_day["y"], bandwidth=3, by=by_day["site"]), frame["z"])
        columns = frame[["day", "site", "y"]]
        assert_z(ps.hampel(columns, bandwidth=3, dim="day", by="site"), frame["z"])

    def test_groups_of_distinct_dates_share_windows(self, dated):
        scores = ps.hampel(dated, bandwidth=3, by=dated.index.day_of_week)
        assert_z(scores, naive_z(dated.values, 3))

    def test_what_may_be_a_panel_gets_a_warning(self, frame):
        for y, by in (
            (frame.set_index("day")["y"], None),
            (frame.set_index(["day", "step"])["y"], None),
            (frame["y"], frame["site"]),
        ):
            with pytest.warns(ps.SurprisalWarning, match="panel"):
                ps.hampel(y, bandwidth=3, by=by)

    def test_a_series_shorter_than_a_window_is_not_scored(self, frame):
        with pytest.warns(ps.SurprisalWarning, match="1 series of 'y' are shorter"):
            scores = ps.hampel(frame.set_index(["site", "day"])["y"], bandwidth=18)
        assert_array_equal(scores["y_surprisal"].isnull(), frame["site"] == "b")


def test_each_column_of_a_frame_is_a_variable(dated):
    scores = ps.hampel(pd.DataFrame({"a": dated, 1: dated**2}), bandwidth=3)
    assert_z(scores, naive_z(dated.values, 3), "a")
    assert_z(scores, naive_z(dated.values**2, 3), "1")


def test_a_point_needs_two_neighbours(rng):
    y = np.full(40, np.nan)
    y[[5, 12, 13, 20, 21, 22]] = rng.normal(size=6)
    scored = ps.hampel(y, bandwidth=3)["y_tail_prob"].notnull()
    assert_array_equal(np.flatnonzero(scored), [20, 21, 22])


def test_edges_are_scored_against_the_nearest_window_which_gives_the_interval(dated):
    y = dated.values
    scores = ps.hampel(y, bandwidth=3, edges="window", interval=0.8)
    nearest = np.array([y[start : start + 7] for start in np.clip(np.arange(40) - 3, 0, 33)])
    centre, sd = np.median(nearest, axis=1), stats.median_abs_deviation(nearest, 1, scale="normal")
    assert_z(scores, (y - centre) / sd)
    for end, share in {"": 0.5, "_lower": 0.1, "_upper": 0.9}.items():
        assert_allclose(scores[f"y_expected{end}"], stats.norm.ppf(share, centre, sd))
    without = ps.hampel(y, bandwidth=3, interval=0.8)["y_expected"]
    assert_array_equal(np.flatnonzero(without.isnull()), [0, 1, 2, 37, 38, 39])
