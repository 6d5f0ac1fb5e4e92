import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal
from plots import cases
from plots.reading import elements, labels, legend, points, ticks

import pymc_surprisal as ps


def test_a_series_shows_its_data_flags_and_top_labels():
    scores = cases.dated()
    ax = ps.plot_anomalies(scores, top=2)
    days, flagged = 18262 + np.arange(600), scores["y_anomaly"].values
    assert_array_equal(points(ax, "data"), [days, scores["y"]])
    assert_array_equal(points(ax, "anomalies"), [days[flagged], scores["y"][flagged]])
    assert labels(ax) == {"2020-02-10": (days[40], 7), "2020-02-11": (days[41], 6)}
    assert ax.get_title() == f"y: {flagged.sum()} of 600 flagged"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "y")


def test_times_are_written_in_their_own_zone():
    ax = ps.plot_anomalies(cases.zoned(), top=1)
    x, _ = labels(ax)["2020-01-01 10:00:00"]
    assert x == pytest.approx(date2num(np.datetime64("2020-01-01T01:00")), abs=1e-6)
    noon = date2num(np.datetime64("2020-01-01T03:00"))
    assert ticks(ax.xaxis)[noon] == "12:00"


def test_thinned_ticks_name_the_points_above_them():
    shown = ticks(ps.plot_anomalies(cases.named()).xaxis)
    assert 3 <= len(shown) <= 10
    assert all(text == f"player {position}" for position, text in shown.items())


def test_repeated_labels_share_a_position():
    ax = ps.plot_anomalies(cases.repeated_labels())
    assert ticks(ax.xaxis) == {0: "north", 1: "east", 2: "south"}
    assert_array_equal(points(ax, "data")[0], np.repeat([0, 1, 2], 100))


def test_few_series_differ_in_marker():
    scores = cases.few_series()
    ax = ps.plot_anomalies(scores)
    female, male = elements(ax, "data")
    assert_array_equal(male.get_ydata(), scores["y"].sel(sex="male"))
    assert female.get_marker() != male.get_marker()
    assert legend(ax) == ["female", "male", "anomaly"]


@pytest.mark.parametrize("order", [("sex", "age", "year"), ("sex", "year", "age")])
def test_a_panel_is_a_heat_map(order):
    scores = cases.panel().transpose(*order, ...)
    ax = ps.plot_anomalies(scores, top=1)
    stacked = scores[["y", "y_anomaly"]].stack(row=["sex", "age"]).transpose("row", "year")
    assert_array_equal(elements(ax, "heat_map")[0].get_array(), stacked["y"])
    row, column = np.nonzero(stacked["y_anomaly"].values)
    assert set(zip(*points(ax, "anomalies"), strict=True)) == set(
        zip(1800 + column, row, strict=True)
    )
    assert ticks(ax.yaxis)[60] == "male, 0"
    top = ps.summary(scores).iloc[0]
    assert list(labels(ax).values()) == [(top["year"], top["age"] + 60 * (top["sex"] == "male"))]


def test_heat_map_cells_are_not_stretched_over_gaps_or_reordered():
    years = [*range(1900, 1930), *range(2010, 1990, -1)]
    ax = ps.plot_anomalies(cases.scores_of(cases.noise(site=6, year=years)))
    assert_array_equal(elements(ax, "heat_map")[0].get_coordinates()[0, :, 0], np.arange(51) - 0.5)
    assert all(text == str(years[position]) for position, text in ticks(ax.xaxis).items())


def test_a_heat_map_keeps_infinite_values_and_leaves_gaps_blank():
    data = cases.noise(site=6, day=50)
    data[2, 3:5] = [np.inf, np.nan]
    ax = ps.plot_anomalies(cases.scores_of(data))
    (cells,) = elements(ax, "heat_map")
    assert cells.get_array()[2, 3] > cells.norm.vmax
    assert np.argwhere(cells.get_array().mask).tolist() == [[2, 4]]
    assert labels(ax)["2, 3"] == (3, 2)


def test_two_components_are_drawn_against_each_other():
    scores = cases.pairs()
    ax = ps.plot_anomalies(scores, top=1)
    assert_array_equal(points(ax, "data"), scores["y"].T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y[duration]", "y[waiting]")
    assert labels(ax) == {"7": (4, -4)}


def test_a_pair_with_an_infinite_half_is_not_lost():
    data = cases.noise(obs=300, part=2)
    data[5, 0] = np.inf
    ax = ps.plot_anomalies(cases.scores_of(data, ["part"]))
    assert points(ax, "off_scale").T.tolist() == [[0, 1]]


def test_longer_rows_are_lines_labelled_where_they_stand_out():
    scores = cases.rows().transpose("measure", "obs")
    ax = ps.plot_anomalies(scores, top=1)
    for gid, rows in {"anomaly_lines": scores["y_anomaly"], "data": ~scores["y_anomaly"]}.items():
        lines = np.array(elements(ax, gid)[0].get_segments())
        assert_array_equal(lines[..., 1], scores["y"].isel(obs=rows).T)
    assert labels(ax) == {"7": (3, 7)}


def test_rows_along_their_own_dim_are_flagged_in_every_component():
    scores = cases.pairs()
    x, y = points(ps.plot_anomalies(scores, x="obs"), "anomalies")
    assert list(y[x == 7]) == [4, -4]


def test_a_joint_series_is_flagged_as_a_whole():
    scores = cases.joint()
    ax = ps.plot_anomalies(scores)
    (line,) = elements(ax, "anomaly_lines")[0].get_segments()
    assert_array_equal(line.T, [date2num(scores["date"]), scores["y"].sel(subject="s4")])
    assert not elements(ax, "anomalies")


def test_the_legend_says_when_lines_are_left_out():
    scores = cases.scores_of(cases.noise(subject=300, t=400), ["t"], joint=("t",))
    ax = ps.plot_anomalies(scores)
    drawn = len(elements(ax, "data")[0].get_segments())
    assert f"not flagged ({drawn} of {int((~scores['y_anomaly']).sum())})" in legend(ax)


def test_surprisals_stand_in_for_missing_data():
    scores = cases.without_data()
    ax = ps.plot_anomalies(scores)
    assert_array_equal(points(ax, "data")[1], scores["y_surprisal"])
    assert ax.get_ylabel() == "surprisal of y"


def test_infinite_values_stay_at_the_edges():
    ax = ps.plot_anomalies(cases.infinite())
    ax.set_ylim(-100, 100)
    pixels = [
        line.get_transform().transform(line.get_xydata())[0] for line in elements(ax, "off_scale")
    ]
    assert_allclose(ax.transData.inverted().transform(pixels), [[300, -100], [200, 100]])


def test_values_without_a_tail_probability_are_crossed():
    reference = cases.scores_of(cases.noise(site=["old"], t=300), by="site")
    new = cases.noise(site=["old", "new"], t=5)
    with pytest.warns(ps.SurprisalWarning, match="no finite surprisals"):
        scores = cases.scores_of(new, reference=reference, by="site")
    assert_array_equal(points(ps.plot_anomalies(scores), "unscored")[1], new[1])


def test_coords_keep_the_numbers_of_an_unlabelled_dim():
    ax = ps.plot_anomalies(cases.unlabelled(), coords={"obs": slice(30, 49)})
    assert_array_equal(points(ax, "data")[0], np.arange(30, 50))
    assert list(labels(ax)) == ["40", "41"]


def test_coords_apply_to_the_variables_that_have_them():
    scores = cases.several()
    price, count = ps.plot_anomalies(scores, coords={"site": "c"})
    assert points(price, "data").shape == (2, 400)
    assert_array_equal(points(count, "data"), [scores["year"], scores["count"].sel(site="c")])
    assert count.get_title().startswith("count (site = c): ")


@pytest.mark.parametrize(
    ("case", "coords", "positions"),
    [
        (cases.repeated_labels, {"site": ["east"]}, range(100, 200)),
        (cases.multi_indexed, {"site": "b", "year": [1971, 1973]}, [51, 53]),
        (cases.dated, {"date": "2020-02"}, range(31, 60)),
    ],
)
def test_coords_select_by_label(case, coords, positions):
    scores = case()
    ax = ps.plot_anomalies(scores, coords=coords)
    assert_array_equal(points(ax, "data")[1], scores["y"].values[positions])


class TestX:
    scores = cases.named()
    height = pd.Series(np.arange(300.0) ** 2, scores.get_index("player"), name="height")

    @pytest.mark.parametrize(
        "x",
        [
            height.to_numpy(),
            list(height),
            height[::-1],
            height.reset_index(drop=True),
            height[::-1].to_xarray(),
            xr.DataArray(height.to_numpy(), dims="player"),
            xr.DataArray(height.to_numpy(), dims="x_dim_0"),
            "height",
        ],
    )
    def test_every_form_lines_up_with_the_observations(self, x):
        scores = self.scores.assign_coords(height=("player", self.height))
        ax = ps.plot_anomalies(scores, x=x, coords={"player": ["player 41", "player 3"]})
        assert_array_equal(points(ax, "data"), [[41**2, 3**2], scores["y"][[41, 3]]])

    @pytest.mark.parametrize(
        ("x", "message"),
        [
            ("weight", "Choose from 'player'"),
            (np.arange(299), r"shape \(299,\), which fits none"),
            (height[1:], "one value for each label"),
            (height[1:].to_xarray(), "one value for each label"),
            (xr.DataArray(np.ones((300, 2)), dims=["player", "z"]), "x has the dim 'z'"),
        ],
    )
    def test_a_mismatch_is_refused(self, x, message):
        with pytest.raises(ValueError, match=message):
            ps.plot_anomalies(self.scores, x=x)

    def test_a_series_is_not_guessed_onto_numbered_observations(self):
        scores, x = cases.unlabelled(), pd.Series(np.arange(410.0))
        with pytest.raises(ValueError, match="matched in two ways"):
            ps.plot_anomalies(scores, x=x[:400][::-1])
        with pytest.raises(ValueError, match="one value for each label"):
            ps.plot_anomalies(scores, x=x)
        assert_array_equal(points(ps.plot_anomalies(scores, x=x[10:]), "data")[0], x[10:])

    def test_an_array_that_fits_two_dims_is_refused(self):
        with pytest.raises(ValueError, match="fits several"):
            ps.plot_anomalies(cases.scores_of(cases.noise(a=20, b=20)), x=np.arange(20))

    def test_a_covariate_of_two_dims_gives_a_scatter(self):
        scores = cases.several()
        ax = ps.plot_anomalies(scores, var_names="count", x=2 * scores["count"].T)
        x, y = points(ax, "data")
        assert x.size == 320
        assert_array_equal(x, 2 * y)

    def test_a_variable_without_the_name_keeps_its_own_dim(self):
        axes = ps.plot_anomalies(cases.several(), x="site")
        assert [ax.get_xlabel() for ax in axes] == ["date", "site"]

    def test_durations_get_a_unit(self):
        ax = ps.plot_anomalies(self.scores, x=pd.to_timedelta(np.arange(300), "min"))
        assert ax.get_xlabel() == "x (hours)"
        assert_allclose(points(ax, "data")[0], np.arange(300) / 60)

    def test_points_without_an_x_are_reported(self):
        x = self.height.where(~np.isin(np.arange(300), [0, 40]))
        with pytest.warns(ps.SurprisalWarning, match="for 2 scored .* 1 of them flagged"):
            ps.plot_anomalies(self.scores, x=x)
