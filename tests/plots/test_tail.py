import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.reading import elements, legend, points
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import assemble
from pymc_surprisal.results.settings import Settings


def share_at_least(at, sample):
    return (np.ravel(sample) >= np.asarray(at)[:, None]).mean(axis=1)


def scipy_tail(at, sample):
    threshold = np.quantile(sample, 0.9, method="median_unbiased")
    shape, _, scale = stats.genpareto.fit(sample[sample > threshold] - threshold, floc=0)
    return 0.1 * stats.genpareto.sf(at - threshold, shape, scale=scale)


def test_empirical_and_fitted_survival():
    scores = cases.dated()
    ax, surprisal = ps.plot_tail(scores), scores["y_surprisal"].values
    x, y = points(ax, "empirical")
    assert_array_equal(x, np.sort(surprisal))
    assert_allclose(y, share_at_least(x, surprisal))
    x, y = points(ax, "fitted")
    assert_allclose(y, scipy_tail(x, surprisal), rtol=2e-3)
    threshold = np.quantile(surprisal, 0.9, method="median_unbiased")
    assert_allclose(
        [x[0], points(ax, "threshold")[0, 0], x[-1]], [threshold, threshold, surprisal.max()]
    )


def test_a_robust_line_is_the_stored_probabilities():
    scores = cases.dated(tail="robust", tail_fraction=0.2)
    x, y = points(ps.plot_tail(scores), "fitted")
    largest = scores.sortby("y_surprisal").isel(date=slice(-120, None))
    assert_array_equal([x[1:], y[1:]], [largest["y_surprisal"], largest["y_tail_prob"]])


def test_ties_share_their_survival_and_infinity_stays_out():
    data = cases.noise(obs=500).round(2)
    data[:2] = [np.inf, np.nan]
    scores = cases.scores_of(data)
    ax = ps.plot_tail(scores)
    x, y = points(ax, "empirical")
    assert_allclose(y, share_at_least(x, scores["y_surprisal"][2:]))
    assert "1 infinite, with p = 0" in legend(ax)


def test_few_groups_each_get_their_own_curves():
    scores = cases.few_series()
    ax = ps.plot_tail(scores)
    for sex, line in zip(["female", "male"], elements(ax, "fitted"), strict=True):
        x, y = line.get_xydata().T
        assert_allclose(y, scipy_tail(x, scores["y_surprisal"].sel(sex=sex).values), rtol=5e-3)
    assert legend(ax)[:2] == ["female", "male"]


def test_many_groups_share_a_diagonal():
    scores = cases.panel()
    prob = np.sort(scores["y_tail_prob"].values.reshape(120, 200))[:, :20]
    shares = np.broadcast_to(np.arange(1, 21) / 200, prob.shape)
    drawn = points(ps.plot_tail(scores), "empirical")
    assert_allclose(sorted(drawn.T.tolist()), sorted(zip(shares.flat, prob.flat, strict=True)))


def test_a_group_can_be_chosen_either_way():
    scores, where = cases.panel(), {"sex": "male", "age": 20}
    sliced, chosen = ps.plot_tail(scores.sel(where)), ps.plot_tail(scores, coords=where)
    assert_array_equal(points(sliced, "fitted"), points(chosen, "fitted"))
    assert_array_equal(points(chosen, "empirical")[0], np.sort(scores["y_surprisal"].sel(where)))


def test_part_of_a_sample_is_declared():
    ax = ps.plot_tail(cases.dated().isel(date=slice(100)))
    assert "showing 100 of its 600 surprisals" in ax.get_title()


def test_one_new_point_lies_on_the_references_tail():
    scores = cases.single_new_point()
    ax, reference = ps.plot_tail(scores), scores["y_reference_surprisal"].values
    x, y = points(ax, "empirical")
    assert x.size == 500
    assert_allclose(y, share_at_least(x, reference))
    new = [scores["y_surprisal"].item(), scores["y_tail_prob"].item()]
    assert_allclose(points(ax, "anomalies").T, [new])
    assert_allclose(points(ax, "fitted")[:, -1], new)


def test_a_side_is_drawn_alone_with_its_shares_of_all():
    scores = cases.with_residuals(cases.planted(obs=600), side="high")
    ax, high = ps.plot_tail(scores), scores.isel(obs=scores["y"] > 0).sortby("y")
    x, y = points(ax, "empirical")
    assert_array_equal(x, high["y_surprisal"])
    assert_allclose(y, np.arange(x.size, 0, -1) / 600)
    assert_allclose(points(ax, "fitted")[:, -1], [x[-1], high["y_tail_prob"][-1]])
    assert ax.get_title().endswith("high side")


def test_a_side_that_is_ranked_by_its_residuals_is_drawn_on_their_scale():
    scores = cases.one_variable(cases.drawn_from(stats.expon(scale=np.ones(800))), side="low")
    ax, below = ps.plot_tail(scores), stats.expon.cdf(scores["y"])
    assert_allclose(points(ax, "empirical")[0], np.sort(-np.log(below[below < 0.5])))
    assert ax.get_xlabel() == "surprisal of the residual"


@pytest.mark.parametrize("tail", ["gpd", "robust", "auto"])
@pytest.mark.parametrize("side", [None, "low"])
def test_new_observations_lie_on_the_references_line(tail, side):
    old, new = cases.noise(1, obs=600), cases.noise(obs=50)
    old[:30] -= 8 * (tail == "auto")
    new[:3] = [-2.5, -3, -11]
    reference = cases.with_residuals(old, tail=tail, side=side)
    scores = cases.with_residuals(new, reference=reference, tail=tail, side=side).isel(obs=range(3))
    assert scores["y_tail_prob"].attrs["tail"] == tail.replace("auto", "robust")
    x, y = points(ps.plot_tail(scores), "fitted")
    on_line = np.interp(scores["y_surprisal"], x, np.log(y))
    assert_allclose(on_line, np.log(scores["y_tail_prob"]), atol=0.02)


def test_assumed_probabilities_are_points():
    scores = cases.gross()
    ax = ps.plot_tail(scores)
    x, y = points(ax, "fitted")
    assert_allclose(y, stats.chi2(1).sf(2 * x - np.log(2 * np.pi)), rtol=1e-6)
    assert_array_equal(points(ax, "off_scale")[0], np.sort(scores["y_surprisal"])[-5:])
    assert ax.get_xscale() == "log"


def test_nothing_to_compare_is_refused():
    with pytest.raises(ValueError, match=r"no fitted tail.*rescore"):
        ps.plot_tail(cases.dated(tail="empirical"))
    with pytest.raises(ValueError, match="Fewer than two"):
        ps.plot_tail(cases.scalar())


@pytest.mark.parametrize(("plot", "gid"), [(ps.plot_tail, "fitted"), (ps.plot_threshold, "shape")])
def test_one_variable_without_a_fit_does_not_stop_the_others(plot, gid):
    data = cases.noise(obs=400)
    scores = assemble({"y": cases.scored(data), "tied": cases.scored(data.round())}, Settings())
    fitted, tied = plot(scores).reshape(2, -1)[:, 0]
    assert elements(fitted, gid)
    assert "'tied'" in elements(tied, "note")[0].get_text()
