import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from plots import cases
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import assemble
from pymc_surprisal.results.settings import Settings


def test_rows_are_the_most_surprising_observations():
    scores = cases.dated()
    table = ps.summary(scores, top=3)
    assert list(table) == ["variable", "date", "observed", "surprisal", "tail_prob", "anomaly"]
    assert list(table["date"]) == list(cases.days(600)[[40, 41, 570]])
    assert list(table["observed"]) == [7, 6, -5]
    assert list(table["tail_prob"]) == list(scores["y_tail_prob"].values[[40, 41, 570]])


def test_surprisal_breaks_ties_and_unscored_rows_come_last():
    table = ps.summary(cases.gaps(), top=None)
    assert len(table) == 400
    assert table["surprisal"][:340].is_monotonic_decreasing
    assert table["tail_prob"][340:].isna().all()


def test_labels_of_a_panel_lead_back_to_the_value():
    scores = cases.panel().transpose("year", ..., "sex")
    for row in ps.summary(scores, top=20).itertuples():
        cell = scores.sel(sex=row.sex, age=row.age, year=row.year)
        assert (row.observed, row.surprisal) == (cell["y"], cell["y_surprisal"])


def test_variables_are_ranked_together_and_keep_their_label_types():
    scores = cases.several()
    table = ps.summary(scores, top=8)
    everything = np.append(scores["price_tail_prob"], scores["count_tail_prob"])
    assert list(table["tail_prob"]) == sorted(everything)[:8]
    assert list(table["date"].isna()) == list(table["variable"] == "count")
    assert table["year"].dtype == "Int64"
    assert "date" not in ps.summary(scores, var_names="~price")


def test_band_and_pareto_k_are_shown():
    scores = cases.banded_with_pareto_k()
    row = ps.summary(scores).iloc[0]
    for column in ("pareto_k", "tail_prob_lower", "tail_prob_upper"):
        assert row[column] == scores[f"y_{column}"][40]


def test_values_scored_together_are_a_tuple():
    assert ps.summary(cases.pairs()).loc[0, ["obs", "observed"]].tolist() == [7, (4, -4)]


def test_scores_without_data_have_no_observed_value():
    table = ps.summary(cases.without_data())
    assert table["observed"].isna().all()
    assert table.loc[0, "obs"] == 40


def test_a_single_score_keeps_the_label_it_was_selected_by():
    (row,) = ps.summary(cases.named().sel(player="player 41")).itertuples()
    assert (row.player, row.observed) == ("player 41", 6)


def test_time_zone_is_kept():
    assert ps.summary(cases.zoned()).loc[0, "time"] == pd.Timestamp("2020-01-01 10:00+09:00")


def test_multi_index_is_shown_by_its_levels():
    scores = cases.multi_indexed()
    row = ps.summary(scores).iloc[0]
    assert "obs" not in row
    assert row["observed"] == scores["y"].sel(site=row["site"], year=row["year"])
    assert abs(row["observed"]) == abs(scores["y"]).max()


def test_dims_named_like_columns_are_renamed():
    data = cases.noise(variable=["a", "b"], variable_label=[10], surprisal=range(200))
    data[1, 0, 17] = 9
    row = ps.summary(cases.scores_of(data)).iloc[0]
    assert row["variable"] == "y"
    assert row[["variable_label_label", "variable_label", "surprisal_label"]].tolist() == [
        "b",
        10,
        17,
    ]


def test_a_variable_named_like_a_column_is_fine():
    scores = assemble({"observed": cases.scored(xr.DataArray(2.0))}, Settings())
    assert ps.summary(scores).loc[0, ["variable", "observed"]].tolist() == ["observed", 2]


def test_an_empty_slice_gives_an_empty_table():
    assert ps.summary(cases.rows().isel(obs=slice(0))).shape == (0, 6)


@pytest.mark.parametrize("top", [0, -1, 2.5, True])
def test_bad_top_is_refused(top):
    with pytest.raises(ValueError, match="top must be a positive integer"):
        ps.summary(cases.scalar(), top=top)


def test_the_table_says_what_was_expected_and_what_was_left_out():
    scores = cases.regression()
    table = ps.summary(scores, top=None).set_index("obs").sort_index()
    for column in ("expected", "expected_lower", "expected_upper", "left_out"):
        assert list(table[column]) == list(scores[f"y_{column}"].values)
    z = (scores["y"] - scores["y_expected"]).values
    sides = pd.cut(z, [-np.inf, -1.644854, 1.644854, np.inf], labels=["low", "within", "high"])
    assert list(table["direction"]) == list(sides)
    assert list(table["county"]) == list("ABC" * 100)


def test_a_value_without_an_interval_has_no_direction():
    scores = ps.hampel(np.sin(np.arange(20.0)), bandwidth=3, interval=0.9)
    assert ps.summary(scores, top=None)["direction"].isna().sum() == 6


def test_the_component_at_fault_is_judged_by_its_own_interval():
    scores = cases.expected_rows().transpose("measure", "obs")
    wide = xr.DataArray([1, 1, 1, 1000, 1], dims="measure")
    for name in ("y", "y_expected", "y_expected_lower", "y_expected_upper"):
        scores[name] *= wide
    row = ps.summary(scores).loc[0, ["obs", "component", "observed", "expected", "direction"]]
    assert row.tolist() == [7, "b", 2, 9, "low"]


def test_a_whole_series_is_not_put_in_one_cell():
    assert ps.summary(cases.joint()).loc[0, "observed"] == "60 values"
    assert ps.summary(cases.expected_joint()).loc[0, "component"] == cases.days(60)[21]


def test_groups_are_shown_without_their_padding():
    scores = cases.uneven_groups()
    table = ps.summary(scores).set_index("school")
    assert table.loc["c", ["observed", "group_size"]].tolist() == [tuple(scores["y"][2, :5]), 5]
    assert table.loc["f", "observed"] == "9 values"


def test_a_categorical_response_shows_its_labels():
    assert list(ps.summary(cases.categorical(), top=2)["observed"]) == cases.AWKWARD[2:0:-1]


def test_a_label_gives_way_only_to_a_column_that_is_there():
    assert "direction" in ps.summary(cases.dated().rename(date="direction"))
    assert "direction_label" in ps.summary(cases.seasonal().rename(date="direction"))


def test_residuals_and_the_mean_of_counts_are_shown():
    with pm.Model():
        pm.Poisson("y", [2.5, 3.5], observed=[2, 12])
        row = ps.summary(ps.score(None, residuals=True, progressbar=False)).iloc[0]
    midpoint = stats.poisson.cdf([11, 12], 3.5).mean()
    assert row["expected_mean"] == pytest.approx(3.5, rel=1e-3)
    assert row["residual"] == pytest.approx(stats.norm.ppf(midpoint), rel=1e-3)


def test_a_row_shows_its_largest_residual():
    with pm.Model(coords={"row": [0], "part": list("abc")}):
        pm.MvNormal("y", np.zeros(3), np.eye(3), observed=[[1.0, -5, 2]], dims=("row", "part"))
        row = ps.summary(ps.score(None, residuals=True, progressbar=False)).iloc[0]
    assert (row["component"], row["observed"]) == ("b", -5)
    assert row["residual"] == pytest.approx(-5, rel=1e-3)


def test_a_censored_value_is_high_or_low_only_if_all_that_it_stands_for_is():
    y, censored = np.array([-3.0, 3, -3, 3, -3, 3]), np.array([1, 1, -1, -1, 0, 0])
    lower, upper = np.where(censored == -1, y, -np.inf), np.where(censored == 1, y, np.inf)
    with pm.Model(coords={"obs": range(6)}):
        pm.Censored("y", pm.Normal.dist(), lower, upper, observed=y, dims="obs")
        table = ps.summary(ps.score(None, interval=0.9, progressbar=False)).sort_values("obs")
    assert table["direction"].tolist() == ["within", "high", "low", "within", "low", "high"]
    assert table["censored"].tolist() == censored.tolist()
