import numpy as np
import pytest
from numpy.testing import assert_array_equal
from plots import cases
from plots.reading import elements, labels, legend, points

import pymc_surprisal as ps


def test_probabilities_are_drawn_against_alpha_with_the_smallest_on_top():
    scores = cases.scores_of(cases.planted(obs=400), alpha=0.02)
    ax, prob = ps.plot_scores(scores, top=1), scores["y_tail_prob"].values
    assert_array_equal(points(ax, "data"), [np.arange(400), prob])
    assert_array_equal(points(ax, "anomalies")[1], prob[prob < 0.02])
    assert_array_equal(points(ax, "cutoff")[1], 0.02)
    assert labels(ax) == {"40": (40, prob[40])}
    bottom, top = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert top < prob.min() < prob.max() < bottom


def test_the_fdr_cutoff_is_benjamini_hochberg():
    scores = cases.by_fdr()
    ax = ps.plot_scores(scores)
    assert points(ax, "cutoff")[1, 0] == pytest.approx(0.05 * int(scores["y_anomaly"].sum()) / 600)


def test_the_cutoff_is_in_view_without_flags():
    assert ps.plot_scores(cases.no_flags()).get_ylim()[1] < 1e-6


def test_the_level_row_of_a_gpd_is_explained():
    assert "not in the tail: p ≥ 0.15" in legend(ps.plot_scores(cases.dated(tail_fraction=0.15)))
    assert not elements(ps.plot_scores(cases.dated(tail="empirical")), "below_threshold")


def test_the_other_side_does_not_stretch_the_axis_below_the_cap():
    scores = cases.with_residuals(cases.planted(obs=600), side="high", ci_prob=0.9)
    ax = ps.plot_scores(scores)
    assert 0.1 < ax.get_ylim()[0] < 0.2
    assert len(elements(ax, "band")[0].get_segments()) == (scores["y_tail_prob"] < 0.1).sum()


def test_band_and_high_pareto_k():
    scores = cases.banded_with_pareto_k()
    ax = ps.plot_scores(scores)
    bars = np.array(sorted(elements(ax, "band")[0].get_segments(), key=lambda bar: bar[0, 0]))
    uncapped = scores.isel(obs=scores["y_tail_prob"] < 0.1)
    assert_array_equal(bars[:, 0, 1], np.maximum(uncapped["y_tail_prob_lower"], 1e-30**2))
    assert_array_equal(bars[:, 1, 1], uncapped["y_tail_prob_upper"])
    assert ax.get_ylim()[0] < 0.5
    assert_array_equal(points(ax, "high_pareto_k")[0], [40, 41, 220])
    assert {"90% band", "Pareto k > 0.67"} <= set(legend(ax))


def test_a_long_band_says_that_it_is_cut():
    ax = ps.plot_scores(cases.scores_of(cases.noise(obs=2500), tail="empirical", ci_prob=0.5))
    assert "50% band of the 2,000 smallest" in legend(ax)


@pytest.mark.parametrize(("case", "key"), [(cases.infinite, "p = 0"), (cases.gross, "p < 1e-30")])
def test_vanishing_probabilities_are_at_the_top_edge(case, key):
    ax = ps.plot_scores(case())
    assert points(ax, "off_scale").T.tolist() == [[200, 1], [300, 1]]
    assert {"200", "300"} <= set(labels(ax))
    assert key in legend(ax)


def test_all_series_of_a_panel_share_the_axis():
    scores = cases.panel()
    x, y = points(ps.plot_scores(scores, x="age"), "data")
    assert_array_equal(np.sort(y[x == 20]), np.sort(scores["y_tail_prob"].sel(age=20), axis=None))


def test_x_cannot_run_within_an_event():
    with pytest.raises(ValueError, match="Choose from 'subject'"):
        ps.plot_scores(cases.joint(), x="date")
