"""Scores that a release saved open whole, and serve every function."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from promises.write_files import labelled
from scipy import stats

import pymc_surprisal as ps

KINDS = ["plain", "grouped", "referenced", "joint", "hampel"]


def opened(kind):
    return ps.load(Path(__file__).with_name("format_1") / f"{kind}.nc")


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_shows_the_planted_value(kind):
    [row] = ps.summary(opened(kind), top=1).itertuples()
    assert 60 in np.ravel(row.observed)
    assert row.anomaly


@pytest.mark.parametrize("kind", KINDS)
def test_rescoring_keeps_all_that_was_saved(kind):
    saved = opened(kind)
    again = ps.rescore(saved)
    assert set(saved.variables) <= set(again.variables)
    xr.testing.assert_equal(again[["y", "y_surprisal"]], saved[["y", "y_surprisal"]])
    xr.testing.assert_equal(again["y_anomaly"], saved["y_anomaly"])
    # "robust" is defined by what it achieves, so only its flags are promised.
    if saved["y_tail_prob"].attrs["tail"] != "robust":
        assert_allclose(again["y_tail_prob"], saved["y_tail_prob"], rtol=1e-6)
    assert ps.rescore(saved, fdr=0.05)["y_anomaly"].sum() == 1


@pytest.mark.parametrize("plot", ["anomalies", "scores", "tail", "threshold"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_draws(kind, plot):
    axes = np.ravel(getattr(ps, f"plot_{plot}")(opened(kind)))
    axes[0].figure.canvas.draw()
    assert all(ax.has_data() for ax in axes)
    plt.close("all")


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_they_serve_as_a_reference(kind):
    y = np.array([[0.1, -0.3], [0.2, 12.0]])
    with pm.Model(coords={"day": [0, 1], "site": ["north", "south"]}) as model:
        pm.Normal("y", pm.Normal("mu"), observed=y, dims=("day", "site"))
    scores = ps.score({"mu": 0.0}, model, reference=opened(kind), progressbar=False)
    expected = -stats.norm.logpdf(y)
    expected = expected.sum(axis=1) if kind == "joint" else expected
    assert_allclose(scores["y_surprisal"], expected)
    assert (scores["y_anomaly"] == (expected > 50)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_their_surprisals_serve_tail_prob(kind):
    surprisal = opened(kind)["y_surprisal"]
    ranks = stats.rankdata(-surprisal.values.ravel(), method="max")
    assert_allclose(ps.tail_prob(surprisal, tail="empirical").values.ravel(), ranks / ranks.size)


@pytest.mark.parametrize("kind", KINDS)
def test_they_load_as_xarray_reads_them_and_can_be_saved_again(kind, tmp_path):
    saved = xr.load_dataset(Path(__file__).with_name("format_1") / f"{kind}.nc")
    xr.testing.assert_identical(opened(kind), saved)
    ps.save(saved, tmp_path / "again.nc")
    xr.testing.assert_identical(ps.load(tmp_path / "again.nc"), saved)
    assert ps.events(saved)["n_flagged"].sum() == saved["y_anomaly"].sum()


def test_the_labels_in_a_file_from_save_come_back():
    xr.testing.assert_equal(opened("labels")["y"], labelled()["y"])
    assert ps.summary(opened("labels")).dtypes.equals(ps.summary(labelled()).dtypes)
