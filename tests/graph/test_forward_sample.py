"""Drawing from a graph in NumPy, and by a compiled function where that pays."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_surprisal.graph import forward_sample


@pytest.mark.compiled
@pytest.mark.parametrize("budget", [0, 10**6], ids=["compiled", "in NumPy"])
def test_each_draw_has_its_own_parameters_and_the_seed_decides(monkeypatch, budget):
    monkeypatch.setattr(forward_sample, "_STEPS_OF_A_COMPILATION", budget)
    if budget:
        monkeypatch.delattr(forward_sample.Sampler, "_compiled")
    mean, means = pt.dscalar(), np.arange(500.0)
    rv = pm.Normal.dist(mean, 2, shape=3)
    first, other, again = (forward_sample.sample(rv, {mean: means}, 500, s) for s in (1, 2, 1))
    assert first.shape == (3, 500)
    assert stats.kstest((first - means).ravel(), stats.norm(0, 2).cdf).pvalue > 0.001
    assert (first == again).all()
    assert (first != other).all()
