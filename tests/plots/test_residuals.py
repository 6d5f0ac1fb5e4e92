from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.cases import with_residuals
from plots.reading import elements, labels, legend, points, ticks
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal import plot_residuals
from pymc_surprisal.plots.views.residual_curves import qq_band


def test_residuals_go_against_the_fitted_values_between_normal_limits():
    scores = cases.curved()
    ax, _ = plot_residuals(scores, top=1)
    dose, flagged = np.linspace(-2, 2, 500), scores["y_anomaly"].values
    assert_allclose(points(ax, "data"), [dose, scores["y"] - dose], atol=1e-9)
    assert_array_equal(points(ax, "anomalies"), points(ax, "data")[:, flagged])
    assert_allclose(np.unique(points(ax, "limit")[1]), stats.norm.interval(0.99))
    assert list(labels(ax)) == ["303, north"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("expected y", "residual")


def test_the_smooth_follows_a_trend_in_level_and_in_spread(rng):
    x = rng.exponential(size=20_000) - 0.01
    data = cases.noise(obs=x.size) * (0.6 + 0.2 * x) + 0.5 * x
    ax, _ = plot_residuals(with_residuals(data), x=x)
    at, level = points(ax, "level")
    below, above = (line.get_ydata() for line in elements(ax, "spread"))
    assert_allclose(level, 0.5 * at, atol=0.07)
    assert_allclose((above - below)[at < 2] / 2, 0.6 + 0.2 * at[at < 2], atol=0.05)


def test_a_gross_outlier_neither_bends_the_smooth_nor_flattens_the_rest():
    data = cases.noise(obs=400)
    data[[100, 200]] = [3000, -np.inf]
    ax, qq = plot_residuals(with_residuals(data, tail="assumed"))
    assert np.abs(points(ax, "level")[1]).max() < 0.4
    assert ax.get_yscale() == qq.get_yscale() == "symlog"
    assert points(ax, "off_scale").T.tolist() == [[200, 0]]


def test_a_key_shows_each_group():
    scores = cases.curved()
    ax, _ = plot_residuals(scores, x="site")
    assert ticks(ax.xaxis) == {0: "north", 1: "east", 2: "south"}
    assert_array_equal(points(ax, "data")[0].round(), np.arange(500) % 3)
    groups = [scores["y_residual"].values[start::3] for start in range(3)]
    assert_allclose(points(ax, "level")[1], [each.mean() for each in groups])
    bars = np.array(elements(ax, "spread")[0].get_segments())
    assert_allclose(np.diff(bars[..., 1]).ravel() / 2, [each.std(ddof=1) for each in groups])


def test_numbers_that_name_many_groups_are_a_key():
    subject = np.repeat(300 + np.arange(18) ** 2 // 4 + np.arange(18), 10)
    data = cases.noise(obs=180)
    ax, _ = plot_residuals(with_residuals(data), x=subject)
    means = data.values.reshape(18, 10).mean(axis=1)
    assert_allclose(points(ax, "level"), [subject[::10], means])


def test_the_edges_where_hampel_has_no_window_are_left_out():
    scores = ps.hampel(cases.noise(t=300), bandwidth=20, residuals=True)
    _, qq = plot_residuals(scores)
    assert_array_equal(points(qq, "data")[1], np.sort(scores["y_residual"][20:-20]))


def test_an_exposure_that_spans_decades_gets_a_log_axis():
    scores = cases.curved()
    ax, _ = plot_residuals(scores, x="size")
    assert ax.get_xscale() == "log"
    assert_array_equal(points(ax, "data")[0], scores["size"])
    ax.figure.canvas.draw()
    assert {"10", "100", "1000"} <= set(ticks(ax.xaxis).values())


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda scores: scores.assign_coords(obs=cases.days(500)), "obs"),
        (lambda scores: scores.rename(obs="year"), "year"),
        (lambda scores: scores.assign_coords(on=("obs", cases.days(500))), "on"),
        (lambda scores: scores.assign(y_fitted=0 * scores["y"]), "obs"),
        (lambda scores: scores.rename(obs="days_dim_0"), "expected y"),
        (lambda scores: scores.drop_vars("y"), "expected y"),
    ],
)
def test_the_default_x_is_time_or_else_fitted_values_that_vary(change, name):
    assert plot_residuals(change(cases.curved()))[0].get_xlabel() == name


def test_a_range_is_filled_at_random_except_where_it_stands_out():
    scores = cases.binary()
    _, y = points(plot_residuals(scores)[0], "data")
    flagged = scores["y_anomaly"].values
    assert ((scores["y_residual_lower"] <= y) & (y <= scores["y_residual_upper"])).all()
    assert_array_equal(y[flagged], scores["y_residual"][flagged])
    assert stats.kstest(y, "norm").pvalue > 0.01
    _, other = points(plot_residuals(scores, random_seed=1)[0], "data")
    assert (y == other)[flagged].all()
    assert (y != other).mean() > 0.95
    beyond = np.abs(y) > stats.norm.isf(0.005)
    assert_array_equal(beyond, np.abs(scores["y_residual"]) > stats.norm.isf(0.005))
    _, some = points(plot_residuals(scores, coords={"obs": slice(50, 99)}, top=0)[0], "data")
    assert_array_equal(some, y[50:100])


def test_the_qq_plot_orders_the_residuals_against_normal_quantiles():
    scores = with_residuals(cases.planted(obs=300))
    _, qq = plot_residuals(scores)
    typical, ordered = stats.probplot(scores["y"], fit=False)
    assert_array_equal(points(qq, "data")[1], ordered)
    assert_allclose(points(qq, "data")[0], typical, atol=0.04)
    assert_array_equal(points(qq, "anomalies")[1], np.sort(scores["y"][scores["y_anomaly"]]))
    assert legend(qq) == ["95% band"]


@pytest.mark.parametrize("n", [1, 2, 3, 8, 50, 1000])
def test_the_qq_band_holds_the_whole_of_most_normal_samples(rng, n):
    ranks, lower, upper = qq_band(n)
    ordered = np.sort(rng.normal(size=(4000, n)))
    lower, upper = (np.interp(np.arange(n), ranks, limits) for limits in (lower, upper))
    held = ((lower <= ordered) & (ordered <= upper)).all(axis=1)
    assert held.mean() == pytest.approx(0.95, abs=0.012)


def test_of_a_flagged_row_the_furthest_component_is_marked():
    data = cases.noise(obs=300, measure=list("abc"))
    data[7] = [3, -8, 1]
    scores = with_residuals(data, ["measure"])
    ax, _ = plot_residuals(scores, top=1)
    assert points(ax, "data").shape == (2, 900)
    assert points(ax, "anomalies").shape == (2, scores["y_anomaly"].sum())
    assert labels(ax) == {"7": (7, -8)}
    assert legend(ax)[:3] == list("abc")


def test_an_effects_z_is_its_residual():
    z = cases.noise(school=list("abcdefgh"))
    variable = replace(cases.scored(z), observed=0.5 * z, extras={"z": z})
    ax, _ = plot_residuals(cases.one_variable(variable, density=None))
    assert_array_equal(points(ax, "data"), [np.arange(8), z])
    assert not elements(ax, "level")


@pytest.mark.parametrize("shape", [{}, {"obs": 1}, {"obs": 2}, {"site": 9, "year": 30}])
def test_any_shape_is_drawn(shape):
    data = cases.noise(**shape)
    ax, qq = plot_residuals(with_residuals(data))
    ax.figure.canvas.draw()
    assert_array_equal(points(qq, "data")[1], np.sort(data.values, axis=None))


@pytest.mark.parametrize(("side", "sign"), [("high", 1), ("low", -1)])
def test_a_side_has_one_limit_at_all_of_alpha(side, sign):
    ax, _ = plot_residuals(with_residuals(cases.planted(obs=300), side=side, tail="assumed"))
    limit = stats.norm.isf(0.01)
    assert_allclose(points(ax, "limit")[1], sign * limit)
    _, y = points(ax, "data")
    assert_array_equal(points(ax, "anomalies")[1], y[sign * y > limit])
    assert ax.get_title().endswith(f"flagged as {side}")


def test_without_flags_the_most_surprising_on_the_side_are_pointed_out():
    data = cases.noise(obs=8).copy(data=[-9, -1, -0.5, -0.2, -0.1, 0.3, 1.2, -2])
    ax, _ = plot_residuals(with_residuals(data, side="high"))
    assert labels(ax) == {"6": (6, 1.2), "5": (5, 0.3)}
    assert points(ax, "most_surprising").shape == (2, 2)


def test_saved_scores_and_a_group_of_a_tree_draw_the_same(tmp_path):
    scores = ps.rescore(cases.lifetimes(), side="high")
    ps.save(scores, tmp_path / "scores.nc")
    first = points(plot_residuals(scores)[0], "data")
    for again in ps.load(tmp_path / "scores.nc"), xr.DataTree.from_dict({"s": scores})["s"]:
        assert_array_equal(points(plot_residuals(again)[0], "data"), first)


def shaded(ax):
    return [(span.get_x(), span.get_x() + span.get_width()) for span in elements(ax, "stretch")]


def test_a_stretch_is_shaded_where_x_runs_along_it():
    data = cases.noise(t=range(300))
    data[120:150] += 4
    scores = with_residuals(data)
    assert ps.patterns(scores).loc[0, ["start", "end"]].tolist() == [120, 149]
    ax, _ = plot_residuals(scores)
    assert shaded(ax) == [(119.5, 149.5)]
    assert not elements(ax, "stretch_line")
    assert shaded(plot_residuals(scores, x=-2.0 * np.arange(300))[0]) == [(-299, -239)]
    assert shaded(plot_residuals(scores, coords={"t": slice(140, 200)})[0]) == [(139.5, 149.5)]
    assert not shaded(plot_residuals(scores, x=cases.noise(1, t=300).values)[0])


def test_the_stretch_of_one_series_in_a_panel_is_traced():
    data = cases.noise(site=list("abcdef"), year=range(1950, 2020))
    data[3, 30:45] += 4
    scores = with_residuals(data)
    ax, _ = plot_residuals(scores)
    assert shaded(ax) == [(1979.5, 1994.5)]
    assert_array_equal(points(ax, "stretch_line"), [data["year"][30:45], data[3, 30:45]])
    assert not shaded(plot_residuals(scores, coords={"site": "a"})[0])
    assert not shaded(plot_residuals(scores, x="site")[0])


def test_scores_without_residuals_are_refused_before_a_figure_opens():
    with pytest.raises(ValueError, match="residuals=True"):
        plot_residuals(cases.dated())
    assert not plt.get_fignums()
