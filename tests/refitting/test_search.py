"""The search for the observations that hide each other."""

import json
import re
import warnings

import numpy as np
import pymc as pm
import pytest
from fits import around, fitted, group, score
from refitting.test_refit import quickly

import pymc_surprisal as ps
from pymc_surprisal.refitting.search.readmit import grown
from pymc_surprisal.refitting.search.trim import Mode, Stratum, best_mode, lowest, stratum_of


def left_out(clean):
    return np.flatnonzero(group(clean, "left_out")["y"]).tolist()


def test_hawkins_bradu_kass(shared, rng):
    data = json.loads((shared / "data" / "classic.json").read_text())["hbk"]
    design, y = np.column_stack([np.ones(75), data["X"]]), np.array(data["y"])
    with pm.Model() as model:
        mean = design @ pm.Normal("beta", 0, 10, shape=4)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
    draws = {"beta": around(rng, np.linalg.lstsq(design, y)[0]), "sigma": around(rng, 2.2)}
    clean = quickly(fitted(model, draws), model)
    assert left_out(clean) == data["outliers"]
    assert np.flatnonzero(score(clean, model)["y_anomaly"]).tolist() == data["outliers"]


def test_a_cluster_of_counts_and_the_seed(rng):
    x = np.r_[np.full(6, 3.0), rng.normal(size=34)]
    y = np.r_[rng.poisson(90, 6), rng.poisson(np.exp(2 + 0.2 * x[6:]))]
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b") * x), observed=y)
    idata = fitted(model, {"a": around(rng, 2.2), "b": around(rng, 0.7)})
    first, second = (quickly(idata, model) for _ in range(2))
    assert left_out(first) == list(range(6))
    assert group(first, "posterior").equals(group(second, "posterior"))


def test_a_spike_in_a_series_goes_without_its_neighbours(rng):
    y = rng.normal(size=50)
    for step in range(1, 50):
        y[step] += 0.8 * y[step - 1]
    y[20] += 12
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", shape=1), pm.HalfNormal("sigma", 2)
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 3), observed=y)
    idata = fitted(model, {"rho": around(rng, [0.3]), "sigma": around(rng, 2.0)})
    with warnings.catch_warnings(action="error", category=ps.SurprisalWarning):
        clean = quickly(idata, model)
    assert left_out(clean) == [20]
    assert re.search("weaker than usual.*depend on each", group(clean, "left_out").attrs["report"])


def test_a_model_with_named_dims(rng):
    import pymc.dims as pmd

    y = rng.normal(size=(12, 2))
    y[:3, 0] += 12
    with pm.Model(coords={"a": range(12), "b": range(2)}) as model:
        data = pmd.Data("data", y, dims=("a", "b"))
        pmd.Normal("y", pmd.HalfNormal("mu", dims="b"), pmd.HalfNormal("s"), observed=data)
    idata = fitted(model, {"mu": around(rng, np.ones(2)), "s": around(rng, 3.0)})
    assert left_out(quickly(idata, model)) == [0, 2, 4]


def test_too_few_observations_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[0.0, 1, 9])
    with pytest.raises(ValueError, match=r"at least four observations.*leave_out"):
        quickly({"mu": 0.0}, model)


class Means:
    """Normal data with an sd of one. A fit fails if it holds the last point."""

    y = np.r_[np.linspace(-1, 1, 14), np.full(5, 9.0), 0.0]

    def log_likelihood(self):
        return -((self.y - np.linspace(1, 3, 20)[:, None]) ** 2) / 2

    def mode(self, kept, near):
        if kept[-1] and near is None:
            return None
        return Mode(centre := self.y[kept].mean(), (self.y - centre) ** 2 / 2, 0)

    def tail_probs(self, kept, carefully):
        return np.exp(-((self.y[~kept] - self.y[kept].mean()) ** 2) / 2)


def test_a_failed_start_is_skipped(rng):
    strata = [stratum_of(slice(0, 20), Means.y[:, None], 1, 0)]
    mode = best_mode(Means(), strata, rng, lambda done: None)
    kept = grown(Means(), lowest(mode.surprisals, strata), lambda done: None)
    assert kept.tolist() == (Means.y < 9).tolist()


class Slopes:
    """A line through zero with an sd of one. The last 150 points lie 8 sd above it, far out."""

    def __init__(self, rng, entropy):
        self.entropy = entropy
        self.x = np.r_[rng.normal(size=850), np.full(150, 12.0)]
        self.y = np.r_[rng.normal(size=850), rng.normal(8, 0.5, 150)]

    def log_likelihood(self):
        return -((self.y - np.linspace(0.6, 0.7, 20)[:, None] * self.x) ** 2) / 2

    def mode(self, kept, near):
        slope = self.x[kept] @ self.y[kept] / (self.x[kept] @ self.x[kept])
        return Mode(slope, (self.y - slope * self.x) ** 2 / 2 - self.entropy, 0)


@pytest.mark.parametrize("entropy", [0.5, 0.45], ids=["exact entropy", "entropy of a bent fit"])
def test_a_known_spread_gives_away_the_line_that_fits_half_best(rng, entropy):
    line, strata = Slopes(rng, entropy), [Stratum(slice(0, 1000), 1, 501)]
    true, tilted = (np.sort((line.y - slope * line.x) ** 2)[:501].sum() for slope in (0, 2 / 3))
    assert tilted < true
    assert abs(best_mode(line, strata, rng, lambda done: None).position) < 0.1


def test_tied_values_do_not_fill_the_core():
    rows = np.r_[np.zeros(14), 1:7][:, None]
    assert stratum_of(slice(0, 20), rows, 2, 0).n_core > 14
