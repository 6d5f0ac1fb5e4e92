import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps


@pytest.mark.parametrize("n", [7, 1000, 100_000])
def test_is_the_share_at_least_as_large(rng, n):
    surprisal = rng.exponential(size=n).round(2)
    expected = stats.rankdata(-surprisal, method="max") / n
    assert_array_equal(ps.tail_prob(surprisal, tail="empirical"), expected)


def test_a_new_point_counts_itself():
    prob = ps.tail_prob([0.0, 2.0, 2.5, 99.0], tail="empirical", reference=[1, 2, 2, 3, np.nan])
    assert_allclose(prob, [5 / 5, 4 / 5, 2 / 5, 1 / 5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_split_a_tie(dtype):
    surprisal = np.array([1, 2, 3, 3, 3.001], dtype=dtype)
    surprisal[3] = np.nextafter(surprisal[2], dtype(4))
    assert_allclose(ps.tail_prob(surprisal, tail="empirical"), [1, 0.8, 0.6, 0.6, 0.2])


def test_a_difference_that_double_precision_can_hold_is_no_tie():
    assert_allclose(ps.tail_prob([1.0, 1 + 1e-9], tail="empirical"), [1, 0.5])


def test_the_coarser_of_two_dtypes_sets_the_ties():
    earlier = np.array([0.1, 0.7], dtype=np.float32)
    assert float(earlier[1]) < 0.7
    assert_allclose(ps.tail_prob([0.7], tail="empirical", reference=earlier), [2 / 3])


def test_mirrored_binomial_counts_tie_despite_cancellation():
    surprisal = -stats.binom.logpmf(np.arange(201), 200, 0.5)
    assert (surprisal != surprisal[::-1]).any()
    prob = ps.tail_prob(surprisal, tail="empirical")
    assert_array_equal(prob, prob[::-1])


def test_one_huge_surprisal_makes_no_ties():
    assert_allclose(ps.tail_prob([1.0, 2.0, 3.0, 1e300], tail="empirical"), [1, 0.75, 0.5, 0.25])
