"""Each form of leave_out names the same observations, or is refused."""

from importlib import import_module

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import around, container, fitted, group, score

from pymc_surprisal import refit
from pymc_surprisal.model.inputs.read_idata import read_fit
from pymc_surprisal.refitting.leave_out import masks_from
from pymc_surprisal.refitting.responses import left_out_group, read_responses

SITES, DAYS = ["north", "east", "west"], ["mon", "tue"]
Y = np.array([[0.1, -0.3], [8.0, 0.4], [0.2, -0.6]])
Z = np.array([0.3, 0.1, -7.0])
OUT = xr.DataArray(Y == 8, {"site": SITES, "day": DAYS})


@pytest.fixture(scope="module")
def case():
    with pm.Model(coords={"site": SITES, "day": DAYS}) as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=Y, dims=("site", "day"))
        pm.Normal("z", mu, observed=Z, dims="site")
    return fitted(model, {"mu": around(np.random.default_rng(0), 0.0, 0.01)}), model


def masks(case, leave_out, *names):
    responses = read_responses(case[1], read_fit(*case).groups)
    chosen = [responses[name] for name in names or responses]
    return masks_from(leave_out, chosen, [x for x in responses if responses[x] not in chosen])


@pytest.mark.parametrize(
    "form",
    [
        OUT.values,
        OUT.values.tolist(),
        OUT.T.isel(site=[2, 0, 1]),
        OUT.to_series()[::-1].astype("boolean"),
        OUT.to_pandas().T[::-1],
        {"y": OUT},
        OUT.to_dataset(name="y"),
        xr.DataTree(OUT.to_dataset(name="y")),
    ],
)
def test_arrays_are_matched_by_label(case, form):
    assert masks(case, form, "y")["y"].tolist() == (Y == 8).tolist()


def test_scores_give_their_flags_in_any_order(case):
    scores = score(*case).sortby("site")
    found = masks(case, scores)
    assert (found["y"].tolist(), found["z"].tolist()) == ((Y == 8).tolist(), (Z < -1).tolist())
    assert list(masks(case, scores, "z")) == ["z"]


def test_a_joint_flag_leaves_out_its_whole_series(case):
    found = masks(case, score(*case, var_names="y", joint="day", random_seed=1))
    assert found["y"].tolist() == [[False, False], [True, True], [False, False]]


def test_the_group_is_labelled_as_the_users_data_are(case):
    idata, model = case
    moved = group(idata, "observed_data").isel(site=[1, 2, 0]).transpose("day", "site")
    case = container(posterior=group(idata, "posterior"), observed_data=moved), model
    found = masks(case, (moved["y"] == 8).values, "y")
    assert found["y"].tolist() == (Y == 8).tolist()
    labelled = left_out_group(read_responses(model, read_fit(*case).groups).values(), found)
    xr.testing.assert_equal(labelled["y"], moved["y"] == 8)
    assert not labelled["z"].any()


@pytest.mark.parametrize(
    ("form", "error", "message"),
    [
        (OUT.values, ValueError, "one array, but the model observes"),
        ({"w": OUT}, ValueError, "not among the observed"),
        ({"z": [0, 0, 1]}, TypeError, "True or False"),
        ({"z": pd.array([True, None, False])}, TypeError, "none missing"),
        ({"y": OUT.values.T}, ValueError, "shape"),
        ({"y": OUT.rename(day="night")}, ValueError, "night"),
        ({"y": OUT.isel(site=[0, 1])}, ValueError, "west"),
        ({"y": OUT.sel(day="mon")}, ValueError, "selected at one label"),
        ({"y": OUT.reindex(site=[*SITES, "south"], fill_value=True)}, ValueError, "True at 2"),
        ({"y": OUT | True, "z": Z < 9}, ValueError, "nothing to fit"),
    ],
)
def test_what_would_be_a_guess_is_refused(case, form, error, message):
    with pytest.raises(error, match=message):
        masks(case, form)


def test_scores_of_other_data_are_refused(case):
    scores = score(*case)
    with pytest.raises(ValueError, match="of other data"):
        masks(case, scores.assign(y=scores["y"] + 1))


def test_a_shuffled_index_is_not_taken_for_the_numbers_of_rows():
    with pm.Model() as model:
        pm.Normal("z", pm.Normal("mu"), observed=Z)
    with pytest.raises(ValueError, match="two ways"):
        masks((None, model), pd.Series(Z < -1, [2, 0, 1]))


@pytest.mark.parametrize("index", [list("fbdaec"), [5, 1, 3, 0, 4, 2], range(6)])
def test_with_bambi_a_series_is_matched_by_the_frames_index_also_after_dropna(index, monkeypatch):
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"x": [0.1, np.nan, 2, 1, 0, 3], "y": [0.2, 7, 1, 9, 0, 2]}, index)
    model = bmb.Model("y ~ x", frame, dropna=True)
    model.build()

    def stop(fit, responses, masks, *_):
        raise StopIteration(masks["y"].tolist())

    monkeypatch.setattr(import_module("pymc_surprisal.api.refit"), "sampled_again", stop)
    whole = frame["y"] > 5
    for given in (whole, whole.sort_values(), whole[frame["x"].notna()][::-1]):
        with pytest.raises(StopIteration) as stopped:
            refit(None, model, leave_out=given)
        assert stopped.value.value == [False, False, True, False, False]
