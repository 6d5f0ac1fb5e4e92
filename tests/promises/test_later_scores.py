"""The scores with intervals, a refit, keyed groups, new data and effects that 596d698 saved."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from promises import write_saved_files as programs
from promises.test_saved_scores import opened

import pymc_surprisal as ps

# The scored variable, and the results that each kind adds.
KINDS = {
    "intervals": ("y", {"y_expected", "y_expected_lower", "y_expected_upper", "dose"}),
    "keyed_groups": ("y", {"y_group_size"}),
    "new_data": ("y", {"y_reference_surprisal"}),
    "effects": ("effect", {"effect_z"}),
    "refit": ("y", {"y_left_out", "y_expected", "y_pareto_k"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_they_open_whole_and_rescore_to_the_same(kind, tmp_path):
    saved, (name, results) = opened(kind), KINDS[kind]
    assert results <= set(saved.variables)
    xr.testing.assert_allclose(ps.rescore(saved), saved, rtol=1e-6)
    ps.save(saved, tmp_path / "again.nc")
    xr.testing.assert_identical(ps.load(tmp_path / "again.nc"), saved)
    assert ps.events(saved)["n_flagged"].sum() == saved[f"{name}_anomaly"].sum() > 0


@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        ("intervals", {"observed": 60, "direction": "high"}),
        ("keyed_groups", {"site": 0, "group_size": 60}),
        ("new_data", {"observed": 60}),
        ("effects", {"site": "south"}),
        ("refit", {"observed": 60, "left_out": True}),
    ],
)
def test_the_table_shows_the_planted_value(kind, shown):
    row = ps.summary(opened(kind)).iloc[0]
    assert row[[*shown, "anomaly"]].to_dict() == shown | {"anomaly": True}


@pytest.mark.parametrize("kind", KINDS)
def test_every_released_plot_draws(kind):
    has_fit = kind not in ("keyed_groups", "effects")
    for plot in (ps.plot_anomalies, ps.plot_scores, ps.plot_tail, *[ps.plot_threshold] * has_fit):
        assert all(ax.has_data() for ax in np.ravel(plot(opened(kind))))
        plt.close("all")


@pytest.mark.parametrize("program", programs.WITHOUT_SAMPLING)
def test_the_programs_that_wrote_them_still_give_their_results(program):
    then, now = opened(program.__name__), program()
    for name, old in then.variables.items():
        assert now[name].dims == old.dims
        if old.dtype.kind != "f":
            assert old.equals(now[name].variable), name
        elif "floor" not in old.attrs:  # a simulated p is random
            assert_allclose(now[name], old, rtol=1e-3, err_msg=name)
    assert json.loads(now.attrs["surprisal_settings"]) == json.loads(
        then.attrs["surprisal_settings"]
    )
