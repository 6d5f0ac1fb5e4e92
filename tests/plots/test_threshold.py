import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.reading import elements, points
from scipy import stats

import pymc_surprisal as ps


def test_shapes_and_flags_match_scipy():
    scores = cases.dated(tail="gpd", tail_fraction=0.12, alpha=0.04)
    left, right = ps.plot_threshold(scores)
    fractions, shapes = points(left, "shape")
    assert list(fractions) == [0.05, 0.075, 0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.4]
    assert points(left, "current")[0, 0] == 0.12
    surprisal, expected = scores["y_surprisal"].values, []
    for fraction in fractions:
        excess = surprisal - np.quantile(surprisal, 1 - fraction, method="median_unbiased")
        shape, _, scale = stats.genpareto.fit(excess[excess > 0], floc=0)
        flagged = fraction * stats.genpareto.sf(excess, shape, scale=scale) < 0.04
        expected.append([shape, flagged.sum(), (flagged & scores["y_anomaly"].values).sum()])
    drawn = [shapes, points(right, "flagged")[1], points(right, "kept")[1]]
    assert_allclose(drawn, np.transpose(expected), atol=2e-3)


def test_fractions_too_small_to_fit_are_ringed():
    left, right = ps.plot_threshold(cases.named())
    fractions, shapes = points(left, "shape")
    assert_array_equal(points(right, "unfitted")[0], [0.02, 0.035, 0.05])
    assert_array_equal(fractions[np.isnan(shapes)], [0.02, 0.035, 0.05])


def test_with_fdr_the_current_fraction_gives_the_stored_flags():
    scores = cases.several()
    scores["price_surprisal"][:3] = 1e4
    scores = ps.rescore(scores, fdr=0.1)
    _, right = ps.plot_threshold(scores, var_names="price")
    current = points(right, "current")[0, 0]
    assert current == pytest.approx(scores["price_tail_prob"].attrs["share"], abs=1 / 400)
    assert dict(points(right, "flagged").T)[current] == scores["price_anomaly"].sum() > 0


def test_coords_choose_groups_and_flags_but_do_not_change_the_fit():
    scores, where = cases.few_series(), {"sex": "male", "date": slice("2020-01", "2020-06")}
    left, right = ps.plot_threshold(scores, coords=where)
    assert dict(points(left, "shape").T)[0.1] == scores["y_tail_shape"].sel(y_tail_group="male")
    assert dict(points(right, "flagged").T)[0.1] == scores["y_anomaly"].sel(where).sum()
    assert "slice" not in left.get_title()


def test_a_default_tail_that_is_robust_in_one_group_is_drawn_as_rescore_gives_it():
    data = cases.noise(sex=["female", "male"], obs=600)
    data[0, ::15] += 8
    scores = cases.scores_of(data, by="sex")
    assert list(scores["y_tail_method"].values) == ["robust", "gpd"]
    shapes = [dict(line.get_xydata()) for line in elements(ps.plot_threshold(scores)[0], "shape")]
    expected = ps.rescore(scores, tail_fraction=0.1)["y_tail_shape"]
    assert_array_equal([shape[0.1] for shape in shapes], expected)


def test_a_slice_is_declared():
    left, _ = ps.plot_threshold(cases.dated().isel(date=slice(300)))
    assert "refitted to a slice" in left.get_title()


def test_many_groups_get_a_median():
    scores = cases.panel()
    left, _ = ps.plot_threshold(scores)
    assert len(elements(left, "shape")[0].get_segments()) == 120
    assert dict(points(left, "median_shape").T)[0.1] == np.median(scores["y_tail_shape"])


@pytest.mark.parametrize("tail", ["empirical", "assumed"])
def test_a_tail_without_a_fraction_is_refused(tail):
    with pytest.raises(ValueError, match="tail_fraction has no effect"):
        ps.plot_threshold(cases.dated(tail=tail))
