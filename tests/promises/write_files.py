"""Write the score files of a format version. Run it once, with the release that introduces it.

python tests/promises/write_files.py tests/promises/format_1
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_surprisal as ps


def examples():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(210, 2))
    y[17, 1] = 60
    coords = {"day": pd.date_range("2020", periods=210), "site": ["north", "south"]}
    with pm.Model(coords=coords) as model:
        data = pm.Data("data", y, dims=("day", "site"))
        pm.Normal("y", pm.Normal("mu"), observed=data, dims=("day", "site"))
    posterior = xr.Dataset({"mu": (("chain", "draw"), rng.normal(0, 0.05, (2, 200)))})

    def score(**options):
        return ps.score(posterior, model, progressbar=False, **options)

    plain = score(ci_prob=0.9)
    yield "plain", plain
    yield "grouped", score(by="site", fdr=0.05)
    yield "joint", score(joint="site")
    yield "hampel", ps.hampel(plain["y"], bandwidth=10, dim="day")
    pm.set_data({"data": y[10:20]}, model, coords={"day": pd.date_range("2021", periods=10)})
    yield "referenced", score(reference=plain)


def labelled():
    """Scores with the labels that only ``save`` can write."""
    days = pd.date_range("2020", periods=5, tz="Asia/Tokyo", unit="s")
    index = pd.MultiIndex.from_arrays([pd.Categorical(list("bbbbb"), list("ba")), days])
    y = pd.Series([1.0, 3, 2, 60, 4], index.set_names(["site", "local day"]))
    beside = {
        "month": pd.period_range("2020", periods=5, freq="M"),
        "n": pd.array(range(5), "Int8"),
    }
    scores = ps.hampel(y, bandwidth=2, interval=0.9)
    return scores.assign_coords({name: ("dim_0", labels) for name, labels in beside.items()})


if __name__ == "__main__":
    for name, scores in examples():
        scores.to_netcdf(Path(sys.argv[1], f"{name}.nc"), engine="h5netcdf")
    ps.save(labelled(), Path(sys.argv[1], "labels.nc"))
