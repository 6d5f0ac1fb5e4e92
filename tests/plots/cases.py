"""Scores of every layout, made from Normal data without a model."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import pymc_surprisal as ps
from pymc_surprisal.results.assemble import Scored, assemble
from pymc_surprisal.results.settings import Settings

AWKWARD = ["$a_b$", "_under", r"back\slash", "$5 & 10% of $\\x", "a^{b"]


def noise(seed=0, **dims):
    """Standard Normal data. Each dim is given by its labels, or by its size if it has none."""
    shape = [size if isinstance(size, int) else len(size) for size in dims.values()]
    coords = {dim: labels for dim, labels in dims.items() if not isinstance(labels, int)}
    values = np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, dims=list(dims), coords=coords)


def scored(data, event=(), keep_data=True, pareto_k=None):
    """Score data as standard Normal, taking the ``event`` dims together."""
    squares = (data**2).sum(event, skipna=False) if event else data**2
    count = data.size // squares.size
    surprisal = (squares + count * np.log(2 * np.pi)) / 2
    assumed = squares.copy(data=stats.chi2(count).sf(squares.values))
    return Scored(data if keep_data else None, surprisal, pareto_k, lambda: assumed)


def scores_of(data, event=(), reference=None, **settings):
    return assemble({"y": scored(data, event)}, Settings(**settings), reference)


def with_residuals(data, event=(), reference=None, **settings):
    """Score standard Normal data, which are their own residuals."""
    variable = replace(scored(data, event), extras={"residual": data, "fitted": 0 * data})
    return assemble({"y": variable}, Settings(**settings), reference)


def days(count, **options):
    return pd.date_range("2020-01-01", periods=count, **options)


def planted(**dims):
    """One series with three outliers, the largest at position 40."""
    data = noise(**dims)
    data[[40, 41, -30]] = [7, 6, -5]
    return data


def dated(**settings):
    return scores_of(planted(date=days(600)), **settings)


def zoned():
    return scores_of(planted(time=days(240, freq="15min", tz="Asia/Tokyo")))


def named():
    return scores_of(planted(player=[f"player {number}" for number in range(300)]))


def few_names():
    data = noise(school=["Choate", "Deerfield", "Phillips Andover", "Phillips Exeter", "Hotchkiss"])
    data[2] = 4
    return scores_of(data)


def unlabelled():
    return scores_of(planted(obs=400))


def multi_indexed():
    return scores_of(noise(site=list("abcdef"), year=range(1970, 2020)).stack(obs=["site", "year"]))


def repeated_labels():
    return scores_of(planted(site=np.repeat(["north", "east", "south"], 100)))


def several():
    variables = {
        "price": scored(planted(date=days(400))),
        "count": scored(noise(1, site=list("abcdefgh"), year=range(1980, 2020))),
    }
    return assemble(variables, Settings())


def few_series(**settings):
    data = noise(sex=["female", "male"], date=days(300))
    return scores_of(data * xr.DataArray([1, 1.6], dims="sex"), by="sex", **settings)


def panel():
    return _panel().copy(deep=True)


@cache
def _panel():
    data = noise(sex=["female", "male"], age=range(60), year=range(1800, 2000))
    data.loc[:, 18:35, 1918] += 6
    return scores_of(data, by=["sex", "age"])


def pairs():
    data = noise(obs=500, measure=["duration", "waiting"])
    data[7] = [4, -4]
    return scores_of(data, ["measure"])


def rows():
    data = noise(obs=300, measure=list("abcde"))
    data[7, 3] = 7
    return scores_of(data, ["measure"])


def joint():
    data = noise(subject=[f"s{number}" for number in range(30)], date=days(60))
    data[4, 20:30] += 5
    return scores_of(data, ["date"], joint=("date",))


def scalar():
    return scores_of(xr.DataArray(3.5))


def one_vector():
    return scores_of(planted(t=80), ["t"])


def gaps():
    data = planted(date=days(400))
    data[100:160] = np.nan
    return scores_of(data)


def without_data():
    return assemble({"y": scored(planted(obs=400), keep_data=False)}, Settings())


def against_reference():
    return scores_of(planted(date=days(80)), reference=scores_of(noise(1, date=days(500))))


def single_new_point():
    new = xr.DataArray([4.5], coords={"date": days(1)})
    return scores_of(new, reference=scores_of(noise(1, date=days(500))))


def banded_with_pareto_k():
    data = planted(obs=250)
    pareto_k = (abs(data) / 6).assign_attrs(good_k=0.67)
    return assemble({"y": scored(data, pareto_k=pareto_k)}, Settings(tail="gpd", ci_prob=0.9))


def by_fdr():
    return dated(fdr=0.05, tail="assumed")


def no_flags():
    return scores_of(noise(obs=300), alpha=1e-6)


def infinite():
    data = planted(obs=400)
    data[[200, 300]] = [np.inf, -np.inf]
    return scores_of(data)


def gross():
    data = planted(obs=400)
    data[[200, 300]] = [30, 500]
    return scores_of(data, tail="assumed")


def awkward():
    data = noise(**{"$g_1$": AWKWARD[:3], r"\x_$y$": [f"{AWKWARD[n % 5]}{n}" for n in range(250)]})
    data[1, :5] = [9, 8, 7, 6, 5]
    return assemble({"$y_\\z$": scored(data)}, Settings(by="$g_1$"))


def hampel_counts():
    counts = np.random.default_rng(3).standard_t(2, size=(6, 300))
    return ps.hampel(counts, bandwidth=7, dim="dim_1")


def expecting(residuals, centre=0, event=(), extras=None, **settings):
    """Scores of ``centre + residuals``, with the 90% interval of a standard Normal around it."""
    centre = xr.zeros_like(residuals) + centre
    half_width = stats.norm.ppf(0.95)
    more = {"expected": centre.assign_attrs(interval=0.9), **(extras or {})}
    more |= {"expected_lower": centre - half_width, "expected_upper": centre + half_width}
    variable = replace(scored(residuals, event), observed=centre + residuals, extras=more)
    return assemble({"y": variable}, Settings(**settings))


def seasonal():
    return expecting(planted(date=days(300)), 4 * np.sin(np.arange(300) / 15))


def regression():
    """A long table with two predictors, whose first outliers were left out of the fit."""
    dose, county = np.random.default_rng(1).uniform(0, 9, 300), np.arange(300) % 3
    data = planted(obs=range(300))
    data = data.assign_coords(dose=("obs", dose), county=("obs", np.array(list("ABC"))[county]))
    return expecting(data, dose + 4 * county, extras={"left_out": data > 5})


def expected_rows(components="abcde"):
    data = noise(obs=300, measure=list(components))
    data[7, 1] = -7
    return expecting(data, 9.0 * np.arange(len(components)), ["measure"])


def expected_pairs():
    return expected_rows("ab")


def expected_joint():
    data = noise(subject=[f"s{number}" for number in range(6)], date=days(60))
    data[4, 20:23] += [5, 9, 6]
    centre = 3 * np.arange(6)[:, None] + np.arange(60) / 9
    return expecting(data, centre, ["date"], joint=("date",))


def uneven_groups():
    """As ``joint`` by keys lays them out."""
    data = noise(school=list("abcdefgh"), y_member=12)
    sizes = xr.DataArray([2, 12, 5, 1, 3, 9, 4, 7], {"school": data["school"]})
    data[2] += 4
    variable = scored(data.where(data["y_member"] < sizes, 0), ["y_member"])
    padded = data.where(data["y_member"] < sizes)
    return assemble(
        {"y": replace(variable, observed=padded, extras={"group_size": sizes})}, Settings()
    )


def categorical():
    codes = xr.DataArray([0, 2, 1, 0], dims="obs", attrs={"categories": json.dumps(AWKWARD[:3])})
    variable = scored(xr.DataArray([0.1, 4, 1, 0.2], dims="obs"))
    return assemble({"y": replace(variable, observed=codes)}, Settings())


def from_distribution(distribution, values, censored=None, outcome=None, **coords):
    """Score values along "obs" under a SciPy distribution, with intervals and residuals."""

    def labelled(array):
        return xr.DataArray(np.broadcast_to(array, len(values)), dims="obs").assign_coords(coords)

    is_discrete = hasattr(distribution, "pmf")
    log_f = distribution.logpmf(values) if is_discrete else distribution.logpdf(values)
    below, up_to = distribution.cdf(values - is_discrete), distribution.cdf(values)
    extras = {"expected": distribution.median(), "fitted": distribution.median()}
    extras["expected_lower"], extras["expected_upper"] = distribution.interval(0.9)
    if censored is not None:
        log_f, up_to = (
            np.where(censored, distribution.logsf(values), log_f),
            np.maximum(up_to, censored),
        )
        extras["censored"] = censored.astype("int8")
    if is_discrete:
        extras["expected_mean"] = extras["fitted"] = distribution.mean()
    if is_discrete or censored is not None:
        extras["residual_lower"], extras["residual_upper"] = stats.norm.ppf([below, up_to])
    extras["residual"] = stats.norm.ppf((below + up_to) / 2)
    extras = {suffix: labelled(array) for suffix, array in extras.items()}
    extras["expected"].attrs["interval"] = 0.9
    data = labelled(values).assign_attrs({} if outcome is None else {"outcome": outcome})
    return Scored(data, labelled(-log_f), extras=extras)


def drawn_from(distribution, **options):
    values = distribution.rvs(random_state=np.random.default_rng(2))
    return from_distribution(distribution, values, **options)


def one_variable(variable, **settings):
    return assemble({"y": variable}, Settings(**settings))


def binary():
    return one_variable(drawn_from(stats.bernoulli(special.expit(2 * noise(obs=600).values))))


def goals():
    """Two small counts on one dim, of which the second has nearly the same mean throughout."""
    strength = noise(obs=300).values
    means = {"home": 1.7 * np.exp(0.3 * strength), "away": 1.2 * np.exp(0.001 * strength)}
    variables = {name: drawn_from(stats.poisson(mean)) for name, mean in means.items()}
    return assemble(variables, Settings())


def choices(**settings):
    """Four unordered categories."""
    chance = special.expit(noise(obs=400).values)
    return one_variable(drawn_from(stats.binom(3, chance), outcome="nominal"), **settings)


def lifetimes():
    """Lifetimes that are censored at 700 days, but for one that is censored far later."""
    distribution = stats.weibull_min(1.3, scale=400 * np.exp(0.3 * noise(obs=250).values))
    values = np.minimum(distribution.rvs(random_state=np.random.default_rng(2)), 700)
    values[9] = 3500
    return one_variable(from_distribution(distribution, values, censored=values >= 700))


def weekly(count=1400):
    """A daily series that drops at weekends."""
    data = planted(date=days(count))
    return expecting(data, 9.0 * (data["date"].dt.day_of_week < 5))


def curved():
    """A straight line through a parabola, with a key and an exposure that the model lacks."""
    dose = np.linspace(-2, 2, 500)
    values = dose + 0.6 * (dose**2 - 4 / 3) + noise(obs=500).values
    site = ("obs", np.array(["north", "east", "south"])[np.arange(500) % 3])
    coords = {"site": site, "size": ("obs", np.geomspace(5, 5000, 500))}
    return one_variable(from_distribution(stats.norm(dose), values, **coords))


FITTED = [
    *(dated, zoned, named, unlabelled, multi_indexed, repeated_labels, several, few_series, panel),
    *(pairs, rows, gaps, without_data, against_reference, single_new_point),
    *(banded_with_pareto_k, no_flags, infinite, awkward, hampel_counts),
    *(seasonal, regression, expected_rows, expected_pairs),
]
ASSUMED = [few_names, joint, scalar, one_vector, by_fdr, gross]
ASSUMED += [expected_joint, uneven_groups, categorical]
