"""What holds for every tail, on samples of many kinds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_surprisal as ps

DISTRIBUTIONS = {
    "normal": lambda rng, n: rng.normal(size=n) ** 2 / 2,
    "heavy": lambda rng, n: rng.standard_t(2, size=n) ** 2,
    "bounded": lambda rng, n: rng.uniform(-3, 0, size=n),
    "counts": lambda rng, n: -stats.poisson.logpmf(rng.poisson(60, size=n), 60),
}

pytestmark = pytest.mark.parametrize("tail", ["empirical", "gpd", "robust"])


@pytest.fixture(params=DISTRIBUTIONS)
def samples(request, rng):
    return [DISTRIBUTIONS[request.param](rng, n) for n in (150, 401, 3000)]


def test_probabilities_never_rise_with_the_surprisal(samples, tail):
    for surprisal in samples:
        prob = ps.tail_prob(np.sort(surprisal), tail=tail)
        assert 0 < prob[-1] < prob[0] <= 1
        assert (np.diff(prob) <= 0).all()


def test_nor_do_they_against_a_reference(samples, tail):
    for earlier in samples:
        new = np.sort(np.append(earlier + 1e-7, np.linspace(-5, earlier.max() + 5, 500)))
        prob = ps.tail_prob(new, tail=tail, reference=earlier)
        assert 0 < prob[-1] < prob[0] <= 1
        assert (np.diff(prob) <= 0).all()
        assert ps.tail_prob(new[-3], tail=tail, reference=earlier) == pytest.approx(prob[-3])


def test_probabilities_follow_a_permutation(samples, tail, rng):
    for surprisal in samples:
        order = rng.permutation(surprisal.size)
        expected = ps.tail_prob(surprisal, tail=tail)[order]
        assert_array_equal(ps.tail_prob(surprisal[order], tail=tail), expected)


@pytest.mark.parametrize(("factor", "shift"), [(1e-20, 0), (1e20, 0), (1, 1000), (3, -50)])
def test_units_do_not_matter(samples, tail, factor, shift):
    for surprisal in samples:
        expected = ps.tail_prob(surprisal, tail=tail)
        assert_allclose(ps.tail_prob(factor * surprisal + shift, tail=tail), expected, rtol=1e-7)


def test_nan_and_infinity_leave_the_others_alone(samples, tail):
    surprisal = samples[1]
    expected = ps.tail_prob(surprisal, tail=tail)
    given = np.append(surprisal, [np.nan, np.inf, -np.inf])
    before = given.copy()
    assert_array_equal(ps.tail_prob(given, tail=tail), [*expected, np.nan, 0, expected.max()])
    assert_array_equal(given, before)


def test_without_a_finite_surprisal_there_is_no_tail(tail):
    assert_array_equal(ps.tail_prob([np.nan, np.inf], tail=tail), [np.nan, 0])
