"""What holds for every plot."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import same_color
from matplotlib.text import Text
from numpy.testing import assert_array_equal
from plots import cases
from plots.reading import elements, legend

import pymc_surprisal as ps

PLOTS = [ps.plot_anomalies, ps.plot_scores, ps.plot_tail, ps.plot_threshold]


def drawn(axes):
    return [line.get_xydata() for ax in np.ravel(axes) for line in ax.lines]


@pytest.mark.parametrize("case", cases.FITTED + cases.ASSUMED)
def test_every_layout_is_drawn_with_named_axes_and_elements(case):
    scores = case()
    before = scores.copy(deep=True)
    plots = PLOTS if case in cases.FITTED else PLOTS[:2]
    count = len(plots) + (case in cases.FITTED)
    variables = sum(name.endswith("_anomaly") for name in scores)
    figure, axes = plt.subplots(variables, count, squeeze=False)
    for plot, own in zip(plots, np.split(axes, range(1, len(plots)), axis=1), strict=True):
        plot(scores, ax=own)
    for ax in axes.flat:
        # Matplotlib's own ticks on a log axis would take a third of the time.
        ax.yaxis.set_visible(ax.get_yscale() != "log")
        ax.xaxis.minorticks_off()
    figure.canvas.draw()
    for ax in axes.flat:
        assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title()])
        assert all(each.get_gid() for each in (*ax.lines, *ax.collections, *ax.patches, *ax.texts))
    xr.testing.assert_identical(scores, before)


def test_saved_scores_draw_the_same(tmp_path):
    scores = cases.few_series(ci_prob=0.9)
    scores.to_netcdf(tmp_path / "scores.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "scores.nc")
    assert ps.summary(loaded).to_dict() == ps.summary(scores).to_dict()
    for plot in PLOTS:
        for again, first in zip(drawn(plot(loaded)), drawn(plot(scores)), strict=True):
            assert_array_equal(again, first)


@pytest.mark.parametrize("plot", PLOTS)
def test_one_panel_is_an_axes_and_more_are_an_array(plot):
    scores, columns = cases.several(), (2,) if plot is ps.plot_threshold else ()
    assert np.shape(plot(scores, var_names="price")) == columns
    axes = plot(scores, figsize=(5, 7))
    assert axes.shape == (2, *columns)
    assert tuple(axes.flat[0].figure.get_size_inches()) == (5, 7)


@pytest.mark.parametrize("size", [(8, 4.8), (4, 3)])
def test_labels_keep_apart_and_inside_at_any_size(size):
    ax = ps.plot_scores(cases.panel(), top=40)
    ax.minorticks_off()
    ax.figure.set_size_inches(size)
    ax.figure.canvas.draw()
    shown = [label for label in elements(ax, "label") if label.get_visible()]
    boxes = [Text.get_window_extent(label) for label in shown]
    assert shown[:3] == elements(ax, "label")[:3]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_labels_can_be_hidden_or_removed_and_the_figure_pickled():
    ax = ps.plot_anomalies(cases.dated(), top=3)
    hidden, removed, _ = ax.texts
    hidden.set_visible(False)
    removed.remove()
    copy = pickle.loads(pickle.dumps(ax.figure))
    copy.canvas.draw()
    assert [label.get_visible() for label in copy.axes[0].texts] == [False, True]


def test_the_legend_lies_clear_of_the_axis_label():
    ax = ps.plot_scores(cases.few_names())
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0


def test_the_users_own_legend_entries_are_kept_as_they_are():
    _, ax = plt.subplots()
    ax.plot([0], [0], label=r"$\mu$")
    ax.plot([0], [0], label="_hidden")
    assert legend(ps.plot_anomalies(cases.unlabelled(), ax=ax)) == [r"$\mu$", "anomaly"]
    assert ax.get_legend().get_texts()[0].get_parse_math()


@pytest.mark.parametrize("plot", PLOTS)
def test_awkward_labels_are_neither_math_nor_tex(plot):
    scores = cases.awkward()
    with plt.rc_context({"text.usetex": True}):
        figure, axes = plt.subplots(1, 1 + (plot is ps.plot_threshold))
        plot(scores, ax=axes)
    awkward = [text for text in figure.findobj(Text) if set(text.get_text()) & set("$_\\")]
    ours = [text for text in awkward if "mathdefault" not in text.get_text()]
    assert "_under" in [text.get_text() for text in ours]
    assert not any(text.get_usetex() for text in ours)
    assert not any(text.get_parse_math() for text in ours if "$" in text.get_text())


def test_the_style_is_followed_and_left_alone():
    with plt.style.context("dark_background"):
        before = dict(plt.rcParams)
        ax = ps.plot_scores(cases.dated())
        assert dict(plt.rcParams) == before
        assert same_color(elements(ax, "cutoff")[0].get_color(), "white")
        assert same_color(elements(ax, "data")[0].get_color(), "#8dd3c7")


@pytest.mark.parametrize("plot", [*PLOTS, ps.plot_residuals])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": "z"}, ValueError, "Choose from 'y'"),
        ({"coords": {"place": 1}}, ValueError, "'place'.*Choose from 'obs'"),
        ({"coords": {"obs": 999}}, ValueError, "asks for 999 along 'obs'"),
        ({"coords": {"obs": []}}, ValueError, "selected"),
        ({"coords": "obs"}, TypeError, "coords takes a dict"),
        ({"ax": "left"}, TypeError, "ax takes Matplotlib axes"),
        ({"ax": []}, ValueError, "needs . axes"),
        ({"ax": [], "figsize": (1, 1)}, ValueError, "Give only one"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(plot, options, error, message):
    with pytest.raises(error, match=message):
        plot(cases.with_residuals(cases.planted(obs=400)), **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("top", [-1, 1.5, True])
def test_bad_top_is_refused(top):
    with pytest.raises(ValueError, match="top must be a whole number"):
        ps.plot_anomalies(cases.unlabelled(), top=top)


def test_masked_scores_are_not_taken_for_flags():
    scores = cases.dated()
    masked = scores.where(scores["y"] > 0)
    count = int((scores["y_anomaly"] & (scores["y"] > 0)).sum())
    assert ps.summary(masked, top=None)["anomaly"].sum() == count
    for plot in PLOTS[:3]:
        assert len(elements(plot(masked), "anomalies")[0].get_xdata()) == count


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (1.7e9 + np.arange(250), "1700000040"),
        (np.arange(250, dtype="float32") / 400, "0.1"),
        (np.arange(250).astype(bytes), "40"),
        ([f"{'long ' * 20}{n}" for n in range(250)], "long long long long…ng long long long 40"),
    ],
)
def test_labels_are_brief_but_tell_points_apart(labels, written):
    (label,) = ps.plot_anomalies(cases.scores_of(cases.planted(t=labels)), top=1).texts
    assert label.get_text() == written
