"""Whatever options meet, the numbers stay the same under changes that must not matter.

``SURPRISAL_SCENARIOS=200 pytest tests/combinations`` tries more of them.
"""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from combinations.scenarios import CHOICES, N_FITTED, PLAIN, Disguise, refusal, run, scenario, table

import pymc_surprisal as ps

SEEDS = range(int(os.environ.get("SURPRISAL_SCENARIOS", "12")))
SCORED = [seed for seed in SEEDS if not refusal(scenario(seed))]
WITH_DATA = [seed for seed in SCORED if scenario(seed).data != "fitted"]
pytestmark = pytest.mark.filterwarnings("ignore::pymc_surprisal.SurprisalWarning")


def assert_same(found, expected):
    """Integrals and quantiles are good to about 0.1%."""
    assert np.isfinite(expected["_surprisal"]).any()
    pd.testing.assert_frame_equal(found, expected, check_like=True, rtol=2e-3, atol=2e-3)


def test_the_scenarios_that_are_scored_cover_every_choice():
    for name, values in CHOICES.items():
        assert {getattr(scenario(seed), name) for seed in SCORED} == set(values), name


@pytest.mark.parametrize("seed", [seed for seed in SEEDS if seed not in SCORED])
def test_a_refusal_names_its_cause(seed):
    with pytest.raises(ValueError, match=f"{refusal(scenario(seed))}|array of keys"):
        run(seed, PLAIN)


@pytest.mark.parametrize("seed", SCORED)
def test_the_order_the_labels_the_name_and_a_second_variable(seed):
    """All change at once, to save time. To find the cause of a failure, try each alone."""
    labels = ["dates", "numbers"][seed % 2]
    disguise = Disguise(shuffled=True, labels=labels, name="unequal_pay", second_variable=True)
    assert_same(table(seed, disguise), table(seed))


@pytest.mark.parametrize("seed", WITH_DATA)
def test_one_batch_or_two(seed):
    parts, whole = pd.concat([table(seed, Disguise(part=part)) for part in (0, 1)]), table(seed)
    marks = {end: 0.0 for end in ("_in_fit", "_left_out") if end in whole}
    assert_same(parts.fillna(marks).sort_index(), whole)


@pytest.mark.parametrize("seed", [seed for seed in WITH_DATA if scenario(seed).data == "mixed"])
def test_fitted_rows_that_come_along(seed):
    found, before = table(seed), table(seed, Disguise(only_fitted=True))
    is_fitted = found.index < 3 if scenario(seed).joint else found.index < N_FITTED
    is_fitted &= found["_surprisal"].notna()
    assert list(found["_in_fit"]) == list(is_fitted)
    shared = found.columns.intersection(before.columns).drop("_in_fit", errors="ignore")
    assert_same(found.loc[is_fitted, shared], before.loc[found.index[is_fitted], shared])


@pytest.mark.parametrize("seed", SCORED)
def test_saving_loading_and_rescoring(seed, tmp_path):
    scores, case = run(seed, PLAIN)[0], scenario(seed)
    ps.save(scores, tmp_path / "scores.nc")
    loaded = ps.load(tmp_path / "scores.nc")
    xr.testing.assert_identical(loaded, scores)
    grouped = xr.DataTree.from_dict({"scores": loaded})["scores"]
    xr.testing.assert_allclose(ps.rescore(grouped), scores)
    has_patterns = (case.residuals or case.side) and not case.joint
    for function in (ps.summary, ps.events, *[ps.patterns] * bool(has_patterns)):
        pd.testing.assert_frame_equal(function(grouped), function(scores))
