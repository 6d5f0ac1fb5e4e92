import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pymc_surprisal as ps


def method(surprisal, **options):
    return ps.tail_prob(pd.Series(surprisal), **options).attrs["tail"]


def with_distinct_excesses(count):
    return np.append(np.zeros(1000 - count), 1.2 ** np.arange(count))


def test_auto_fits_a_tail_from_200_finite_surprisals(rng):
    surprisal = rng.exponential(size=200)
    assert method(surprisal) == "gpd"
    surprisal[0] = np.inf
    with pytest.warns(ps.SurprisalWarning, match=r"fewer than 200.*no model.*1/199") as caught:
        assert method(surprisal) == "empirical"
    assert caught[0].filename == __file__


def test_auto_counts_the_reference(rng):
    assert method([1.0], reference=rng.exponential(size=200)) == "gpd"
    with pytest.warns(ps.SurprisalWarning, match="fewer than 200"):
        assert method(rng.exponential(size=500), reference=np.arange(50)) == "empirical"


def test_auto_needs_20_distinct_excesses():
    assert method(with_distinct_excesses(20)) == "gpd"
    assert method(with_distinct_excesses(19)) == "empirical"


@pytest.mark.parametrize("tail", ["gpd", "robust"])
def test_a_fit_needs_5_distinct_excesses(tail):
    assert method(with_distinct_excesses(5), tail=tail) == tail
    tied = with_distinct_excesses(4)
    tied[:3] = np.nextafter(tied[-3:], 99)
    with pytest.warns(ps.SurprisalWarning, match="Fewer than 5 distinct.*Raise tail_fraction"):
        prob = ps.tail_prob(tied, tail=tail)
    assert_array_equal(prob, ps.tail_prob(tied, tail="empirical"))


@pytest.mark.parametrize("surprisal", [[2.0], [2.0] * 500])
def test_constant_surprisals_are_all_ordinary(surprisal):
    with pytest.warns(ps.SurprisalWarning, match="Fewer than 5 distinct"):
        assert_array_equal(ps.tail_prob(surprisal, tail="gpd"), 1)


def test_one_warning_names_all_the_small_groups(rng):
    keys = np.repeat(["big", "small", "tiny"], [300, 20, 5])
    with pytest.warns(ps.SurprisalWarning, match="groups 'small', 'tiny',") as caught:
        assert method(rng.exponential(size=325), by=keys) == "empirical, gpd"
    assert len(caught) == 1
