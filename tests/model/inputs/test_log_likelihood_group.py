"""A stored log-likelihood is shown beside its own data, or beside none."""

import numpy as np
import pytest
import xarray as xr
from fits import container
from numpy.testing import assert_allclose
from scipy import stats

import pymc_surprisal as ps

Y = np.array([0.1, -0.2, 7.0, 0.3, 0.0, 1.0])


def numbered(values, name, start=0):
    coords = {f"{name}_dim_{n}": start + np.arange(size) for n, size in enumerate(values.shape)}
    return xr.DataArray(values, coords, name=name)


def score(data, *observed, **options):
    """Score the log-density of ``data`` beside the ``observed`` variables."""
    terms = data.copy(data=stats.norm.logpdf(data)).expand_dims(chain=1, draw=1).to_dataset()
    idata = container(log_likelihood=terms, observed_data=xr.merge(observed))
    return ps.score(idata, density="mean_log", tail="empirical", progressbar=False, **options)


def assert_paired(scores, name):
    assert scores[name].dims == scores[f"{name}_surprisal"].dims
    assert_allclose(scores[f"{name}_surprisal"], -stats.norm.logpdf(scores[name]))


@pytest.mark.parametrize(
    ("data", "observed"),
    [
        (numbered(Y[1:], "y"), numbered(Y, "y")),
        (numbered(Y[1:], "y", start=1), numbered(Y, "y", start=1)),
        (numbered(Y, "y"), numbered(Y[1:], "y")),
        (numbered(Y, "y"), numbered(Y.reshape(2, 3), "y")),
        (numbered(Y.reshape(2, 3), "y"), numbered(Y[:2], "y")),
        (numbered(Y[1:], "log_lik"), numbered(Y, "y")),
        (numbered(Y.reshape(2, 3), "y")[:, 1], numbered(Y.reshape(2, 3), "y")),
    ],
)
def test_data_of_another_shape_are_left_off(data, observed):
    with pytest.warns(ps.SurprisalWarning, match="does not hold the same observations"):
        scores = score(data, observed)
    assert data.name not in scores
    assert_allclose(scores[f"{data.name}_surprisal"], -stats.norm.logpdf(data))


@pytest.mark.parametrize("rows", [slice(1, None), slice(None, None, -1)])
def test_real_labels_say_which_data_have_a_term(rows):
    observed = xr.DataArray(Y, {"day": list("abcdef")}, name="y")
    assert_paired(score(observed[rows], observed), "y")


def test_the_only_log_likelihood_goes_with_the_only_data():
    assert_paired(score(numbered(Y, "log_lik", start=1), numbered(Y, "y")), "log_lik")


def test_var_names_says_which_of_several_data_it_goes_with():
    arrays = numbered(Y, "log_lik"), numbered(2 * Y, "x"), numbered(Y, "y")
    assert not {"log_lik", "x", "y"} & set(score(*arrays))
    assert_paired(score(*arrays, var_names="y"), "y")
    with pytest.raises(ValueError, match="not clear which belongs"):
        score(*arrays, var_names=["x", "y"])
