import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from pymc_surprisal.results.assemble import Scored, assemble, check_request
from pymc_surprisal.results.reference import inherit
from pymc_surprisal.results.settings import Settings


def _standard_normal(values, model=True, **assumed_attrs):
    observed = values if isinstance(values, xr.DataArray) else xr.DataArray(values, dims="obs")

    def like_observed(array, attrs=None):
        return xr.DataArray(array, observed.coords, observed.dims, attrs=attrs)

    def assumed():
        attrs = {"assumed_method": "quadrature"} | assumed_attrs
        return like_observed(2 * stats.norm.sf(np.abs(observed.values)), attrs)

    surprisal = like_observed(-stats.norm.logpdf(observed.values))
    return Scored(observed, surprisal, assumed=assumed if model else None)


def _score(variables, reference=None, **options):
    if not isinstance(variables, dict):
        variables = {"y": variables}
    variables = {
        name: each if isinstance(each, Scored) else _standard_normal(each)
        for name, each in variables.items()
    }
    if reference is not None:
        options = inherit(reference, options)
    options["joint"] = tuple(options.get("joint") or ())
    settings = Settings(**options, referenced=reference is not None)
    observed = {name: each.observed for name, each in variables.items()}
    check_request(observed, settings, reference)
    return assemble(variables, settings, reference)


@pytest.fixture
def standard_normal():
    """What the model stage hands over for data under N(0, 1), computed with SciPy."""
    return _standard_normal


@pytest.fixture
def score():
    """The steps of ``ps.score`` after the model, for data under N(0, 1)."""
    return _score


@pytest.fixture
def panel(rng):
    coords = {
        "day": pd.date_range("2020-01-01", periods=250),
        "site": ["Ys", "Aix", "Pau"],
        "coastal": ("site", [True, False, False]),
    }
    return xr.DataArray(rng.normal(size=(250, 3)) * [1, 2, 3], coords, ["day", "site"])


@pytest.fixture
def saved(tmp_path):
    def save_and_load(scores, engine="h5netcdf"):
        scores.to_netcdf(tmp_path / "scores.nc", engine=engine)
        return xr.load_dataset(tmp_path / "scores.nc", engine=engine)

    return save_and_load
