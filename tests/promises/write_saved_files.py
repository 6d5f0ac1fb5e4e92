"""Write, with ``save``, the kinds of scores that the release 596d698 added. Run it with that one.

python tests/promises/write_saved_files.py tests/promises/format_1
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_surprisal as ps

QUIET = {"progressbar": False, "random_seed": 1}
SITES = ["north", "south", "east", "west"]
SITE = np.repeat(np.arange(4), [60, 60, 50, 40])


def regression():
    """Daily data from four sites of unequal size, with a planted 60, and made-up draws."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=SITE.size)
    y = x + rng.normal(size=SITE.size)
    y[17] = 60
    with pm.Model(coords={"day": pd.date_range("2020", periods=SITE.size)}) as model:
        dose = pm.Data("dose", x, dims="day")
        pm.Data("site", SITE, dims="day")
        pm.Normal(
            "y", pm.Normal("slope") * dose, observed=pm.Data("seen", y, dims="day"), dims="day"
        )
    return xr.Dataset({"slope": (("chain", "draw"), rng.normal(1, 0.01, (2, 200)))}), model


def intervals():
    return ps.score(*regression(), interval=0.9, covariates="dose", **QUIET)


def keyed_groups():
    return ps.score(*regression(), joint="site", density="predictive", **QUIET)


def new_data():
    data, coords = {"dose": [0.0, 1], "seen": [0.5, 60], "site": [0, 1]}, ["2021-01", "2021-02"]
    return ps.score(*regression(), data=data, coords={"day": pd.to_datetime(coords)}, **QUIET)


def effects():
    y = np.array([0.5, 60, -1, 0.2])
    with pm.Model(coords={"site": SITES}) as model:
        pm.Normal("y", pm.Normal("effect", 0, 10, dims="site"), observed=y)
    draws = np.random.default_rng(3).normal(y / 1.01, 1.01**-0.5, (400, 4))
    posterior = xr.Dataset({"effect": (("draw", "site"), draws)}, {"site": SITES})
    return ps.score_effects(posterior, model, var_names="effect")


def refit():
    posterior, model = regression()
    sampling = {"draws": 200, "tune": 200, "chains": 2, "cores": 1}
    clean = ps.refit(
        posterior, model, leave_out=np.arange(SITE.size) == 17, sample_kwargs=sampling, **QUIET
    )
    return ps.score(clean, model, interval=0.9, **QUIET)


WITHOUT_SAMPLING = (intervals, keyed_groups, new_data, effects)

if __name__ == "__main__":
    for make in (*WITHOUT_SAMPLING, refit):
        ps.save(make(), Path(sys.argv[1], f"{make.__name__}.nc"))
