from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from plots import cases

import pymc_surprisal as ps

DAYS = cases.days(12, tz="Asia/Tokyo")
SPIKES = [[5, 0, 0, 6, 9, 0, 4, 0, 0, 0, 0, 7], [8, 0, 0, 0, 0, 0, 0, 0, 0, 4, np.nan, 4.5]]


@pytest.fixture
def data():
    return xr.DataArray(SPIKES, {"site": ["a", "b"], "day": DAYS})


def runs(table):
    days = (DAYS.get_indexer(table[column]) for column in ("start", "end", "peak"))
    return list(zip(table["site"], *days, table["n_flagged"], strict=True))


MERGED = [("a", 3, 6, 4, 3), ("b", 0, 0, 0, 1), ("a", 11, 11, 11, 1), ("a", 0, 0, 0, 1)]
MERGED += [("b", 9, 11, 11, 2)]


def test_runs_are_ranked_by_their_peaks(data):
    scores = cases.scores_of(data)
    table = ps.events(scores, gap=1)
    assert " ".join(table) == "variable site start end n_flagged peak surprisal tail_prob"
    assert runs(table) == MERGED
    assert table.loc[0, "surprisal"] == pytest.approx(81 / 2 + np.log(2 * np.pi) / 2)
    assert table.loc[0, "tail_prob"] == scores["y_tail_prob"][0, 4]
    assert list(ps.events(scores)["n_flagged"]) == [2, 1, 1, 1, 1, 1, 1]
    assert runs(ps.events(scores, gap=99)) == [("a", 0, 11, 4, 5), ("b", 0, 11, 0, 3)]


def test_the_layout_and_the_order_of_dates_do_not_matter(data, rng):
    long = data.stack(obs=["day", "site"]).isel(obs=rng.permutation(24))
    index = long.indexes["obs"]
    beside = {key: ("obs", index.get_level_values(key)) for key in index.names}
    for scores, dim in (
        (cases.scores_of(data.T.isel(day=rng.permutation(12))), None),
        (cases.scores_of(long), None),
        (cases.scores_of(xr.DataArray(long.values, beside, "obs"), by="site"), "day"),
    ):
        assert runs(ps.events(scores, dim=dim, gap=1)) == MERGED


def test_groups_given_as_an_array_are_named_by_their_keys(data):
    y = data.to_series()
    scores = cases.scores_of(xr.DataArray(y.droplevel("site")), by=np.repeat(["a", "b"], 12))
    assert runs(ps.events(scores, gap=1).rename(columns={"tail_key": "site"})) == MERGED


def test_another_dim_can_be_chosen(data):
    table = ps.events(cases.scores_of(data), dim="site")
    assert table.loc[1, ["day", "start", "end", "peak"]].tolist() == [DAYS[0], "a", "b", "b"]


@pytest.mark.parametrize("case", [cases.several, cases.scalar, cases.rows, cases.no_flags])
def test_every_flag_is_in_one_event(case):
    scores = case()
    assert ps.events(scores)["n_flagged"].sum() == ps.summary(scores, top=None)["anomaly"].sum()


def test_an_empty_slice_has_no_events(data):
    assert ps.events(cases.scores_of(data, by="site").isel(day=slice(0))).shape == (0, 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": -1}, "gap must be"),
        ({"gap": "3"}, "gap must be"),
        ({"gap": "soon"}, "gap must be"),
        ({"gap": "-1D"}, "gap must be"),
        ({"gap": pd.Timedelta("1D"), "dim": "site"}, "number of points"),
        ({"dim": "time"}, "Choose from 'site', 'day'"),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        ps.events(cases.scores_of(data), **options)


def test_numbered_rows_follow_the_dates_beside_them():
    y, days = np.sin(np.arange(60.0)), pd.date_range("2020", periods=60)
    y[[30, 31]] = [9, 12]
    scores = ps.hampel(y, bandwidth=9).assign_coords(day=("dim_0", days[::-1].to_numpy()))
    [event] = ps.events(scores).itertuples()
    assert (event.start, event.end) == (days[28], days[29])


def sizes_of_events(times, flagged, **options):
    y = xr.DataArray(np.isin(np.arange(len(times)), flagged) * 9.0, {"day": times})
    return list(ps.events(cases.scores_of(y), **options)["n_flagged"])


SEASONS = pd.date_range("2020-06-01", periods=20).append(pd.date_range("2020-12-01", periods=20))
WORKDAYS = pd.bdate_range("2024-03-04", periods=40)


@pytest.mark.parametrize(
    "times",
    [
        SEASONS,
        SEASONS.tz_localize("Europe/Paris"),
        SEASONS.to_period("D"),
        SEASONS.strftime("%Y-%m-%d"),
        SEASONS - SEASONS[0],
        np.r_[1894:1914, 1946:1966],
    ],
)
def test_flags_are_not_joined_across_a_hole(times):
    assert sizes_of_events(times, [18, 19, 20]) == [2, 1]
    assert sizes_of_events(times, [18, 19, 20], gap=5) == [2, 1]
    assert sizes_of_events(times, [18, 19, 20], gap=200) == [3]


@pytest.mark.parametrize(
    "times",
    [
        WORKDAYS,
        WORKDAYS.delete([19, 20]),  # Easter.
        pd.date_range("2024-03-08 09:00", periods=40, freq="bh"),
        pd.date_range("2020", periods=40, freq="MS"),
    ],
)
def test_weekends_holidays_and_nights_are_no_holes(times):
    assert sizes_of_events(times, range(3, 25)) == [22]


def test_each_series_of_a_panel_has_its_own_usual_step():
    times = pd.date_range("2020", periods=30).append(pd.date_range("2020", periods=6, freq="MS"))
    index = pd.MultiIndex.from_arrays([["a"] * 30 + ["b"] * 6, times], names=["site", "day"])
    y = xr.DataArray(pd.Series(np.r_[np.zeros(34), 9, 9], index))
    assert list(ps.events(cases.scores_of(y))["n_flagged"]) == [2]


@pytest.mark.parametrize("gap", ["3D", pd.Timedelta(days=3), timedelta(3), np.timedelta64(72, "h")])
def test_gap_as_a_duration(gap):
    # Friday, Monday, Thursday, and the Monday after.
    assert sizes_of_events(WORKDAYS, [4, 5, 8, 10], gap=gap) == [3, 1]


def test_scores_in_a_datatree(data):
    tree = xr.DataTree.from_dict({"scores": cases.scores_of(data)})
    assert runs(ps.events(tree["scores"], gap=1)) == MERGED
