"""Small data sets are simulated in NumPy, and large ones by compiled functions, to the same end."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, fitted, score
from scipy import stats

from pymc_surprisal.graph import forward_sample
from pymc_surprisal.model.likelihood import simulator

TOTAL = 12
COUNTS = np.array([[7, 4, 1], [0, 2, 10], [12, 0, 0], [5, 5, 2]])
EVERY_ROW = np.array([row for row in product(range(TOTAL + 1), repeat=3) if sum(row) == TOTAL])


def check_against_enumeration(rng, shape):
    a = np.exp(np.log([4, 2, 1]) + 0.3 * rng.normal(size=(6, *shape)))
    with pm.Model() as model:
        pm.DirichletMultinomial("y", TOTAL, pm.HalfFlat("a", shape=shape), observed=COUNTS)
    options = {"density": "predictive", "tail": "assumed", "random_seed": 0}
    scores = score(fitted(model, {"a": a}), model, **options)

    a = np.broadcast_to(a.reshape(6, -1, 3), (6, *COUNTS.shape))
    observed = stats.dirichlet_multinomial.pmf(COUNTS, a, TOTAL).mean(axis=0)
    masses = stats.dirichlet_multinomial.pmf(EVERY_ROW[:, None, None], a, TOTAL).mean(axis=1)
    exact = (masses * (masses <= observed * (1 + 1e-9))).sum(axis=0)
    assert_close(scores["y_surprisal"], -np.log(observed))
    errors = np.abs(scores["y_tail_prob"].values - exact)
    assert (errors <= 4 * np.sqrt(exact * (1 - exact) / 2000) + 1 / 2000).all()


@pytest.fixture(autouse=True)
def few_replicates(monkeypatch):
    monkeypatch.setattr("pymc_surprisal.stats.over_y.simulate._REPLICATES", (2000, 2000))


@pytest.mark.parametrize("shape", [(3,), (4, 3)], ids=["shared", "by row"])
def test_small_data_compile_nothing(rng, monkeypatch, shape):
    monkeypatch.delattr(forward_sample.Sampler, "_compiled")
    monkeypatch.delattr(simulator.ModelSimulator, "_compiled_logp")
    check_against_enumeration(rng, shape)


def test_large_data_are_compiled(rng, monkeypatch):
    monkeypatch.setattr(simulator, "_SMALL_DATA", 0)
    monkeypatch.delattr(simulator, "Interpreter")
    check_against_enumeration(rng, (3,))


def test_replicates_go_on_compiled_once_that_pays(rng, monkeypatch):
    monkeypatch.setattr(forward_sample.Sampler, "_steps_in_python", lambda *_: 400)
    used, draw_by = [], forward_sample.Sampler._draw_by
    monkeypatch.setattr(
        forward_sample.Sampler, "_draw_by", lambda *given: used.append(given[1]) or draw_by(*given)
    )
    check_against_enumeration(rng, (3,))
    assert used[0] is not used[-1]
