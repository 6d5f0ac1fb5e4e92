"""The vectorised loops, against NumPy."""

import numba.core.caching
import numpy as np
import pytest
from scipy import special

from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows
from pymc_surprisal.utils import vector_math

LARGEST = np.finfo(float).max
# Also where exp overflows, and where it passes through the subnormals to zero.
SPECIAL = [0, 1, 2, np.inf, np.nan, 5e-324, 1e-310, 1e-20, LARGEST, 709.78, 709.79, 745.13, 745.14]


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_values_are_numpys_to_two_units_in_the_last_place(rng, name):
    sizes = [10 ** rng.uniform(-323, 308, 50_000), rng.uniform(0, 750, 50_000)]
    sizes += [rng.uniform(0, 2, 50_000), 1 + rng.normal(0, 1e-9, 1000), SPECIAL]
    x = np.concatenate([np.concatenate(sizes), -np.concatenate(sizes)])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found, is_finite = getattr(vector_math, name)(x.copy()), np.isfinite(expected)
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    np.testing.assert_array_equal(found == 0, expected == 0)
    np.testing.assert_array_max_ulp(found[is_finite], expected[is_finite], 2)


def test_only_a_writable_array_is_overwritten():
    x = np.zeros((2, 3))
    shared = x.view()
    shared.flags.writeable = False
    assert vector_math.exp(shared).all()
    assert vector_math.exp(x[:, ::2]).shape == (2, 2)
    assert vector_math.exp(x.astype(int)).dtype == float
    assert not x.any()
    assert vector_math.exp(x) is x


@pytest.mark.parametrize("n_columns", [1, 7, 1001])
def test_log_sums_keep_nan_and_infinities(rng, n_columns):
    logs = rng.normal(size=(7, n_columns)) * [[1], [1000], [1], [1], [1], [1], [1]]
    logs[2, -1], logs[3, 0], logs[4, 0], logs[5], logs[6] = np.nan, np.inf, -np.inf, -np.inf, -1e300
    np.testing.assert_allclose(log_sum_rows(logs), special.logsumexp(logs, axis=1), rtol=1e-14)


def test_the_loops_compile_where_nothing_can_be_cached(monkeypatch):
    def doubled(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(doubled)
    assert vector_math.compiled(doubled)(1.5) == 3
