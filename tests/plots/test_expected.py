"""What was expected, what was left out, and groups of unequal size."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.reading import elements, labels, legend, points, ticks

import pymc_surprisal as ps


def bars(ax):
    return np.vstack([np.array(each.get_segments()) for each in elements(ax, "interval")])


def test_a_series_lies_on_its_band_whatever_its_order(rng):
    scores = cases.seasonal()
    ax = ps.plot_anomalies(scores.isel(date=rng.permutation(300)))
    days = 18262 + np.arange(300)
    assert_array_equal(points(ax, "expected"), [days, scores["y_expected"]])
    (band,) = elements(ax, "interval")
    outline = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    assert_array_equal(outline.min(), scores["y_expected_lower"])
    assert_array_equal(outline.max(), scores["y_expected_upper"])
    assert band.get_zorder() < elements(ax, "data")[0].get_zorder()
    assert legend(ax) == ["anomaly", "expected", "90% interval"]


def test_a_table_shows_observed_against_expected():
    scores = cases.regression()
    ax = ps.plot_anomalies(scores, top=1)
    assert_array_equal(points(ax, "data"), [scores["y_expected"], scores["y"]])
    assert_array_equal(*points(ax, "expected"))
    assert ax.get_xlabel() == "expected y"
    assert list(labels(ax)) == ["40, B"]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda scores: scores.rename(obs="time_step"), "time_step"),
        (lambda scores: scores.assign_coords(obs=1700 + np.arange(300)), "obs"),
        (lambda scores: scores.assign_coords(on=("obs", cases.days(300))), "on"),
        (lambda scores: scores.assign(y_expected=1e-3 * scores["y"]), "obs"),
    ],
)
def test_a_natural_x_or_a_constant_expectation_keeps_the_axis(change, name):
    assert ps.plot_anomalies(change(cases.regression())).get_xlabel() == name


def test_an_x_that_explains_only_part_gives_each_value_a_bar():
    scores = cases.regression().sortby("dose")
    drawn = bars(ps.plot_anomalies(scores, x="dose"))
    assert_array_equal(drawn[:, 0].T, [scores["dose"], scores["y_expected_lower"]])
    assert_array_equal(drawn[:, 1].T, [scores["dose"], scores["y_expected_upper"]])


def test_coords_select_by_the_values_of_a_covariate():
    scores = cases.regression()
    ax = ps.plot_anomalies(scores, x="dose", coords={"dose": slice(2, 5), "county": "B"})
    chosen = (scores["dose"] >= 2) & (scores["dose"] <= 5) & (scores["county"] == "B")
    assert_array_equal(points(ax, "data"), [scores["dose"][chosen], scores["y"][chosen]])


def test_the_most_surprising_line_gets_its_band_and_a_label_at_its_fault():
    scores = cases.expected_joint()
    ax = ps.plot_anomalies(scores)
    assert_array_equal(points(ax, "expected")[1], scores["y_expected"].sel(subject="s4"))
    assert labels(ax) == {"s4": (18262 + 21, scores["y"][4, 21])}


def test_each_component_of_a_pair_has_its_interval_where_the_other_is():
    scores = cases.expected_pairs()
    (a, b), reach = scores["y"][7].values, 1.6448536
    expected = [[[-reach, b], [reach, b]], [[a, 9 - reach], [a, 9 + reach]]]
    assert_allclose(bars(ps.plot_anomalies(scores, top=1)), expected)


def test_without_flags_the_most_surprising_points_are_marked_as_not_flagged():
    scores = cases.no_flags()
    ax = ps.plot_anomalies(scores, top=3)
    top = np.argsort(-abs(scores["y"].values))[:3]
    assert_array_equal(points(ax, "most_surprising"), [top, scores["y"][top]])
    assert list(labels(ax)) == list(map(str, top))
    assert legend(ax) == ["most surprising, not flagged"]
    assert not elements(ax, "anomalies")
    assert not elements(ps.plot_anomalies(cases.dated()), "most_surprising")


def test_every_plot_shows_what_was_left_out():
    scores = cases.regression()
    assert_array_equal(points(ps.plot_anomalies(scores), "left_out")[1], scores["y"][40:42])
    assert_array_equal(points(ps.plot_scores(scores), "left_out")[0], [40, 41])
    assert_array_equal(points(ps.plot_tail(scores), "left_out")[0], scores["y_surprisal"][[41, 40]])
    assert dict(points(ps.plot_threshold(scores)[1], "left_out").T)[0.1] == 2


@pytest.mark.parametrize("members", [2, 4, 12])
def test_groups_of_unequal_size_are_columns_of_points(members):
    scores = cases.uneven_groups().isel(y_member=slice(members))
    ax = ps.plot_anomalies(scores)
    assert_array_equal(
        points(ax, "data"), [np.repeat(range(8), members), scores["y"].values.ravel()]
    )
    assert_array_equal(points(ax, "anomalies")[1], scores["y"][2].dropna("y_member"))


def test_the_padding_of_groups_needs_no_x():
    scores = cases.uneven_groups()
    ax = ps.plot_anomalies(scores, x=2 * scores["y"])
    assert_array_equal(np.unique(points(ax, "anomalies")[1]), np.sort(scores["y"][2, :5]))


def test_a_categorical_response_shows_its_labels():
    ax = ps.plot_anomalies(cases.categorical())
    assert ticks(ax.yaxis) == dict(enumerate(cases.AWKWARD[:3]))


def test_a_users_own_variable_is_not_taken_for_ours():
    scores = cases.dated()
    ours = ("expected", "expected_lower", "expected_upper", "left_out")
    added = scores.assign({f"y_{end}": xr.ones_like(scores["y"]) for end in ours})
    assert legend(ps.plot_anomalies(added)) == ["anomaly"]
    assert list(ps.summary(added)) == list(ps.summary(scores))
