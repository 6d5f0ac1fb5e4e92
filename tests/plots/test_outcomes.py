"""``plot_anomalies`` shows its points for every kind of outcome."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.reading import elements, labels, legend, points, ticks
from scipy import special, stats

import pymc_surprisal as ps
from pymc_surprisal import plot_residuals
from pymc_surprisal.utils.labels.align import FRAME_INDEX_ATTR

INTERVAL = ["y_expected", "y_expected_lower", "y_expected_upper"]
RESIDUALS = ["y_residual", "y_residual_lower", "y_residual_upper", "y_fitted"]


@pytest.mark.parametrize("dropped", [[], INTERVAL, RESIDUALS])
def test_binary_data_go_against_their_probability_of_a_one(dropped):
    scores = cases.binary().drop_vars(dropped)
    ax = ps.plot_anomalies(scores)
    x, y = points(ax, "data")
    assert_allclose(x, special.expit(2 * cases.noise(obs=600)))
    assert_array_equal(y.round(), scores["y"])
    assert np.unique(y).size == 600
    assert all(tick == round(tick) for tick in ticks(ax.yaxis))
    assert not elements(ax, "interval")


def test_flags_and_labels_follow_the_jitter_which_never_changes():
    scores = cases.binary()
    ax, top = ps.plot_anomalies(scores, top=1), int(scores["y_surprisal"].argmax("obs"))
    data = points(ax, "data")
    assert_array_equal(points(ax, "anomalies"), data[:, scores["y_anomaly"]])
    assert labels(ax) == {str(top): tuple(data[:, top])}
    assert_array_equal(points(ps.plot_anomalies(scores), "data"), data)


def test_binary_data_without_a_mean_go_against_the_probability_of_what_was_observed():
    scores = cases.binary()[["y", "y_surprisal", "y_tail_prob", "y_anomaly"]]
    chance = special.expit(2 * cases.noise(obs=600))
    x, _ = points(ps.plot_anomalies(scores), "data")
    assert_allclose(x, stats.bernoulli.pmf(scores["y"], chance))


def test_a_few_means_do_not_pile_their_points_up():
    means = np.repeat([0.2, 0.4, 0.6, 0.8], 200)
    scores = cases.one_variable(cases.drawn_from(stats.bernoulli(means)), tail="empirical")
    x, y = points(ps.plot_anomalies(scores), "data")
    assert_allclose(x, means, atol=0.03)
    assert len(set(zip(x.round(2), y.round(1), strict=True))) > 150


def test_a_matrix_of_answers_goes_against_the_mean_too():
    scores = cases.binary().assign_coords(obs=range(600)).coarsen(obs=20)
    matrix = scores.construct(obs=("person", "item"), keep_attrs=True)
    assert ps.plot_anomalies(matrix).get_xlabel() == "expected y"


def test_small_counts_lie_in_steps_that_hold_just_the_values_within_the_interval():
    scores = cases.goals()
    ax = ps.plot_anomalies(scores, var_names="home")
    (band,) = elements(ax, "interval")
    lower, upper = stats.poisson(scores["home_expected_mean"]).interval(0.9)
    within = (lower <= scores["home"]) & (scores["home"] <= upper)
    # The points at either end of x lie on the band's edge.
    inner = np.argsort(scores["home_expected_mean"].values)[1:-1]
    inside = band.get_paths()[0].contains_points(points(ax, "data").T)
    assert_array_equal(inside[inner], within[inner])
    assert_array_equal(*points(ax, "expected"))


def test_variables_on_one_dim_get_one_layout():
    scores = cases.goals()
    assert ps.plot_anomalies(scores, var_names="away").get_xlabel() == "obs"
    axes = ps.plot_anomalies(scores)
    assert [ax.get_xlabel() for ax in axes] == ["expected home", "expected away"]


def test_a_mean_that_only_leaves_its_observation_out_is_no_axis():
    scores = cases.one_variable(cases.drawn_from(stats.poisson(np.full(20, 2))), tail="empirical")
    scores["y_expected_mean"] = (scores["y"].sum() - scores["y"]) / 19
    assert ps.plot_anomalies(scores).get_xlabel() == "obs"


def test_a_series_of_counts_keeps_its_dates_and_its_exact_values():
    scores = cases.goals().assign_coords(obs=cases.days(300))
    ax = ps.plot_anomalies(scores, var_names="home")
    assert_array_equal(points(ax, "data"), [18262 + np.arange(300), scores["home"]])


@pytest.mark.parametrize("standardize", [False, True])
def test_unordered_categories_go_against_their_probability(standardize):
    scores = cases.choices(standardize=standardize)
    scores["y_surprisal"] -= 0.7 * standardize
    ax = ps.plot_anomalies(scores)
    x, y = points(ax, "data")
    assert_allclose(x, stats.binom.pmf(scores["y"], 3, special.expit(cases.noise(obs=400))))
    assert_array_equal(y.round(), scores["y"])
    assert not elements(ax, "interval") + elements(ax, "expected")


@pytest.mark.parametrize("plot", [ps.plot_anomalies, plot_residuals])
def test_expected_codes_are_written_as_the_categories(plot):
    ratings, answers = cases.choices(), cases.binary()
    ratings["y"].attrs = {"outcome": "ordinal", "categories": "[1, 2, 3, 4]"}
    assert ticks(np.ravel(plot(ratings))[0].xaxis) == {0: "1", 1: "2", 2: "3", 3: "4"}
    answers["y"].attrs = {"categories": '["no", "yes"]'}
    assert np.ravel(plot(answers))[0].get_xlabel() == "probability that y is yes"


@pytest.mark.parametrize("plot", [ps.plot_anomalies, ps.plot_scores, plot_residuals])
def test_the_rows_of_a_frame_go_by_its_index(plot):
    """As Bambi's scores have them, here after sorting and dropping rows."""
    data, index = cases.planted(obs=range(300)), np.arange(600)[::-2]
    data = data.assign_coords(index=("obs", index))
    data["obs"].attrs[FRAME_INDEX_ATTR] = '["index"]'
    dose = pd.Series(np.arange(600) / 2, name="dose")
    ax = np.ravel(plot(cases.with_residuals(data), x=dose, top=1))[0]
    assert_array_equal(points(ax, "data")[0], index / 2)
    assert list(labels(ax)) == [str(index[40])]


def test_an_impossible_category_is_not_lost_to_a_log_axis():
    scores = cases.choices()
    assert ps.plot_anomalies(scores).get_xscale() == "log"
    scores["y_surprisal"][3] = np.inf
    assert ps.plot_anomalies(scores).get_xlim()[0] <= 0


@pytest.mark.parametrize("plot", [ps.plot_anomalies, ps.plot_scores, plot_residuals])
def test_censored_values_are_marked(plot):
    scores = cases.lifetimes()
    ax = np.ravel(plot(scores))[0]
    censored = points(ax, "data")[:, scores["y"] >= 700]
    assert sorted(points(ax, "censored").T.tolist()) == sorted(censored.T.tolist())
    assert "right-censored" in legend(ax)
    scores["y_censored"] *= -1
    assert {each.get_marker() for each in elements(np.ravel(plot(scores))[0], "censored")} == {"v"}


def test_with_residuals_alone_the_data_go_against_the_fitted_values():
    scores = cases.curved().drop_vars(INTERVAL)
    ax = ps.plot_anomalies(scores)
    assert_array_equal(points(ax, "data"), [scores["y_fitted"], scores["y"]])
    assert legend(ax) == ["anomaly", "expected"]


@pytest.mark.parametrize(
    ("family", "scale"), [(stats.poisson, "symlog"), (lambda x: stats.gamma(4, scale=x / 4), "log")]
)
def test_expected_values_that_span_decades_get_log_axes_and_a_band(family, scale):
    scores = cases.one_variable(cases.drawn_from(family(np.geomspace(0.5, 5000, 250))))
    ax = ps.plot_anomalies(scores)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", scale)
    assert_array_equal(points(ax, "data")[1], scores["y"])
    assert -1 < ax.get_ylim()[0] < scores["y"].min()
    assert len(elements(ax, "interval")[0].get_paths()) == 1


def test_a_band_that_zigzags_gives_way_to_the_intervals_of_the_flags():
    scores = cases.weekly()
    ax, flagged = ps.plot_anomalies(scores), scores.isel(date=scores["y_anomaly"])
    assert_array_equal(points(ax, "data")[1], scores["y"])
    bars = np.array(sorted(elements(ax, "interval")[0].get_segments(), key=lambda bar: bar[0, 0]))
    assert_array_equal(bars[..., 1].T, [flagged["y_expected_lower"], flagged["y_expected_upper"]])
    assert "90% interval of an anomaly" in legend(ax)


def test_a_few_weeks_of_it_keep_their_band():
    scores, weeks = cases.weekly(), {"date": slice("2020-01", "2020-02")}
    ax = ps.plot_anomalies(scores, coords=weeks)
    assert_array_equal(points(ax, "expected")[1], scores["y_expected"].sel(weeks))


def test_so_do_three_weeks_of_daily_cycles():
    data = cases.planted(date=pd.date_range("2020", periods=21 * 24, freq="h"))
    scores = cases.expecting(data, 20 * np.sin(np.pi * data["date"].dt.hour / 12))
    assert_array_equal(points(ps.plot_anomalies(scores), "expected")[1], scores["y_expected"])


def test_without_flags_the_most_surprising_get_the_intervals():
    ax = ps.plot_anomalies(ps.rescore(cases.weekly(), alpha=1e-12))
    assert "90% interval of the 5 most surprising" in legend(ax)
    assert_array_equal(points(ax, "expected")[0], points(ax, "most_surprising")[0])


def test_a_line_through_the_data_that_would_be_a_blot_is_left_out():
    scores = cases.weekly().drop_vars(INTERVAL)
    assert not elements(ps.plot_anomalies(scores), "data_line")
    assert elements(ps.plot_anomalies(scores.isel(date=slice(100))), "data_line")


@pytest.mark.parametrize("case", [cases.binary, cases.choices, cases.lifetimes])
def test_scores_that_are_all_masked_draw_an_empty_picture(case):
    scores = case()
    masked = scores.where(xr.zeros_like(scores["y_anomaly"]))
    assert ps.plot_anomalies(masked).get_title() == "y: 0 of 0 flagged"
    assert plot_residuals(masked)[0].get_title() == "y: 0 of 0 flagged"
