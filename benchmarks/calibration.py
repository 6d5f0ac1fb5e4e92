"""Measure whether tail probabilities mean what they say, and print docs/calibration.md's tables.

python benchmarks/calibration.py                    # every table
python benchmarks/calibration.py power --runs 200   # one table, more roughly
"""

import time
import timeit
import warnings
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from effects import effects, group_sizes
from reporting import generator, percent, print_header, print_row, print_tables
from scipy import stats

import pymc_surprisal as ps

SIZES = (50, 100, 200, 500, 10_000)
HEADINGS = [f"n = {n:,}" for n in SIZES]
LEARNED_SIZES = (200, 500, 2_000, 10_000)
ALPHA, FDR, CI_PROB = 0.01, 0.05, 0.9


def standardised(family, *shapes):
    dist = family(*shapes)
    return family(*shapes, loc=-dist.mean() / dist.std(), scale=1 / dist.std())


def fitted_normal(y):
    """Each point's exact leave-one-out log-density, with its row's mean and sd fitted."""
    n, residual = y.shape[1], y - y.mean(axis=1, keepdims=True)
    variance = ((residual**2).sum(axis=1, keepdims=True) - residual**2 * n / (n - 1)) / (n - 2)
    return stats.t.logpdf(residual * n / (n - 1), n - 2, scale=np.sqrt(variance * n / (n - 1)))


def unequal_variances(z):
    """The log-density of data with these standardised residuals, whose sds span 1 to 100."""
    return stats.norm.logpdf(z) - np.log(np.geomspace(1, 100, z.shape[1]))


def rare_events(rate):
    """Chances that vary along a sample, as in a logistic regression."""

    def dist(n):
        return stats.bernoulli(rate * np.linspace(0.5, 1.5, n))

    def draw(size, random_state):
        return dist(size[1]).rvs(size, random_state)

    return draw, lambda y: dist(y.shape[1]).logpmf(y)


def scored_as(dist, log_density=stats.norm.logpdf):
    return dist.rvs, log_density


def poisson(mean):
    return scored_as(stats.poisson(mean), stats.poisson(mean).logpmf)


RATES = {f"Poisson({rate})": rate for rate in (0.05, 0.5, 3, 20)}

# How to draw the data, and the log-density that scores them.
CASES = {
    "Normal": scored_as(stats.norm()),
    "Normal, unequal variances": scored_as(stats.norm(), unequal_variances),
    "Normal rows of five": scored_as(stats.chi(5), lambda radius: -(radius**2) / 2),
    "Bernoulli(0.05)": rare_events(0.05),
    "Bernoulli(0.005)": rare_events(0.005),
    **{name: poisson(rate) for name, rate in RATES.items()},
    "Laplace": scored_as(standardised(stats.laplace)),
    "t(8)": scored_as(standardised(stats.t, 8)),
    "t(4)": scored_as(standardised(stats.t, 4)),
    "t(4), fitted": scored_as(stats.t(4), fitted_normal),
    "t(2)": scored_as(stats.t(2)),
    "exponential": scored_as(standardised(stats.expon)),
    "log-normal": scored_as(standardised(stats.lognorm, 1)),
    "negative binomial": scored_as(stats.nbinom(20, 0.5), stats.poisson(20).logpmf),
}
CLEAN = list(CASES)
BOTH_SIDES = "Normal, fitted, on both sides"
CASES["Normal, fitted"] = CASES[BOTH_SIDES] = scored_as(stats.norm(), fitted_normal)


def draw(table, name, n, runs):
    size = runs if n <= 1_000 else max(runs // 4, 1), n
    return CASES[name][0](size=size, random_state=generator(table, name, n))


def scores_of(y, name, **options):
    """Score each row of ``y`` as a sample of its own."""
    dims = ("run", "obs")
    groups = {
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", *dims), [[CASES[name][1](y)]])}),
        "observed_data": xr.Dataset({"y": (dims, y)}),
    }
    idata = xr.DataTree.from_dict(groups)
    return ps.score(idata, density="predictive", by="run", progressbar=False, **options)


def discoveries(y, name, bare=False):
    if bare:
        prob = ps.tail_prob(-CASES[name][1](y), tail="robust", by="dim_0")
    else:
        prob = scores_of(y, name, tail="robust")["y_tail_prob"].values
    return stats.false_discovery_control(prob, axis=1) <= FDR


def flag_rate(runs):
    """The share of clean observations with p < ALPHA, at n = 1,000."""
    tails = ("empirical", "gpd", "robust")
    counts = partial(pm.Poisson, mu=20)
    print_header("data", *tails, "assumed")
    for name, model in (("Normal", pm.Normal), ("t(4)", pm.Normal), ("negative binomial", counts)):
        y = draw("rate", name, 1_000, runs // 5)
        scores = [scores_of(y, name, tail=tail, alpha=ALPHA) for tail in tails]
        with pm.Model():
            model("y", observed=y)
            scores.append(ps.score(None, tail="assumed", alpha=ALPHA, progressbar=False))
        print_row(name, *(percent(each["y_anomaly"].values) for each in scores))


def default_rate(runs):
    """The share of clean observations that the default flags, and that "gpd" does."""
    print_header("data", *(f"n = {n:,}" for n in LEARNED_SIZES))
    for name in CLEAN:
        cells = []
        for n in LEARNED_SIZES:
            y = draw("default rate", name, n, runs // 5)
            flags = (scores_of(y, name, tail=tail)["y_anomaly"].values for tail in ("auto", "gpd"))
            cells.append("{} ({})".format(*map(percent, flags)))
        print_row(name, *cells)


def default_power(runs):
    """The share of gross outliers that the default flags, and that "gpd" does."""
    names = ["Normal", "Normal, unequal variances", "Poisson(20)", "Poisson(3)", "Poisson(0.5)"]
    plans = [(name, share, (6, 9)) for name in names for share in (0.02, 0.05, 0.2)]
    plans += [("Normal", 0.05, (4, 20)), ("Normal", 0.05, (4, 8))]
    plans += [("Normal, fitted", share, (6, 9)) for share in (0.02, 0.05, 0.1, 0.2)]
    plans += [(BOTH_SIDES, share, (6, 9)) for share in (0.1, 0.2)]
    print_header("data", "outliers", "at (sd)", *(f"n = {n:,}" for n in LEARNED_SIZES))
    for name, share, sds in plans:
        cells = []
        for n in LEARNED_SIZES:
            y, at = with_outliers(name, share, sds, n, runs // 5, rounding=np.ceil)
            flags = (scores_of(y, name, tail=tail)["y_anomaly"].values for tail in ("auto", "gpd"))
            cells.append("{} ({})".format(*(percent(each[at]) for each in flags)))
        print_row(name, f"{share:.0%}", "{} to {}".format(*sds), *cells)


def default_cost(runs):
    """The CPU time that the default's rule adds to a plain call with 4,000 draws, in percent."""
    print_header("data", *(f"n = {n:,}" for n in LEARNED_SIZES))
    for name, share in (("Normal", 0), ("t(4)", 0), ("t(2)", 0), ("Normal", 0.05)):
        cells = []
        for n in LEARNED_SIZES:
            y, _ = with_outliers(name, share, (6, 9), n, 20)
            added = [
                least_time(ps.rescore, scores, tail="auto")
                - least_time(ps.rescore, scores, tail="gpd")
                for scores in (scores_of(row[None], name, tail="gpd") for row in y)
            ]
            cells.append(percent(np.mean(added) / time_of_plain_call(y[0])))
        print_row(name + f", {share:.0%} outliers" * bool(share), *cells)


def least_time(function, *args, **options):
    call = partial(function, *args, **options)
    return min(timeit.repeat(call, timer=time.process_time, repeat=3, number=1))


def time_of_plain_call(y):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=y)
    noise = generator("cost").normal(size=(2, 4, 1_000)) / np.sqrt(y.size)
    dims = ("chain", "draw")
    draws = xr.Dataset({"mu": (dims, noise[0]), "sigma": (dims, np.exp(noise[1]))})
    return least_time(ps.score, draws, model, tail="gpd", progressbar=False)


def sides(runs):
    """The share of clean observations flagged high / low at ALPHA, at n = 1,000."""
    tails = ("auto", "empirical", "gpd", "robust", "assumed")
    models = {
        "Normal": (stats.norm(), pm.Normal),
        "t(4) as Normal": (standardised(stats.t, 4), pm.Normal),
        "Exponential": (stats.expon(), partial(pm.Exponential, lam=1)),
        "LogNormal": (stats.lognorm(1), pm.LogNormal),
        "Poisson(20)": (stats.poisson(20), partial(pm.Poisson, mu=20)),
        "Poisson(3)": (stats.poisson(3), partial(pm.Poisson, mu=3)),
        "Bernoulli(0.05)": (stats.bernoulli(0.05), partial(pm.Bernoulli, p=0.05)),
    }
    print_header("data", *tails)
    for name, (dist, likelihood) in models.items():
        y = dist.rvs((runs // 10, 1_000), random_state=generator("sides", name))
        with pm.Model(coords={"run": range(len(y)), "obs": range(y.shape[1])}):
            likelihood("y", observed=y, dims=("run", "obs"))
            scores = ps.score(None, by="run", residuals=True, progressbar=False)
        cells = []
        for tail in tails:
            both = (ps.rescore(scores, tail=tail, side=side) for side in ("high", "low"))
            cells.append(" / ".join(percent(each["y_anomaly"].values) for each in both))
        print_row(name, *cells)


def false_alarms(runs):
    """The share of clean samples in which FDR flags anything."""
    print_header("data", *HEADINGS)
    plans = [(name, False) for name in CLEAN] + [("Bernoulli(0.05)", True)]
    for name, bare in plans:
        flags = (discoveries(draw("alarms", name, n, runs), name, bare) for n in SIZES)
        print_row(name + ", bare" * bare, *(percent(each.any(axis=1)) for each in flags))


def power(runs):
    """The share of planted outliers that FDR flags."""
    plans = [("Normal", 1, (6, 7)), ("Normal", 2, (7, 9))]
    plans += [("Normal", share, (6, 7)) for share in (0.03, 0.12, 0.2)]
    plans += [("Normal", 0.01, (4, 5)), ("t(4)", 0.01, (6, 7))]
    plans += [(name, 1, (6, 7)) for name in ("Normal, unequal variances", "Poisson(20)")]
    plans += [("Normal, fitted", amount, (6, 7)) for amount in (1, 0.05, 0.12)]
    print_header("data", "outliers", "at (sd)", *HEADINGS)
    for name, amount, sds in plans:
        cells = [percent(found(name, amount, sds, n, runs)) for n in SIZES]
        label = f"{amount:.0%}" if amount < 1 else str(amount)
        print_row(name, label, "{} to {}".format(*sds), *cells)


def found(name, amount, sds, n, runs):
    y, at = with_outliers(name, amount, sds, n, runs if amount >= 1 else runs // 4)
    return discoveries(y, name)[at]


def with_outliers(name, amount, sds, n, runs, rounding=np.floor):
    """Return samples, and where their outliers are. ``amount`` is their number or their share."""
    planted = amount if amount >= 1 else max(round(amount * n), int(amount > 0))
    y = draw(("power", amount, sds), name, n, runs)
    rng = generator("outliers", name, amount, sds, n)
    mean, sd = (RATES[name], RATES[name] ** 0.5) if name in RATES else (0, 1)
    # Positions matter where the variances differ.
    rows, columns = np.arange(len(y))[:, None], rng.random(y.shape).argsort(axis=1)[:, :planted]
    outliers = mean + sd * rng.uniform(*sds, columns.shape)
    if name == BOTH_SIDES:
        outliers[:, ::2] *= -1
    y[rows, columns] = rounding(outliers) if name in RATES else outliers
    return y, (rows, columns)


def coverage(runs):
    """How often the band at CI_PROB holds the true probability of the largest surprisal."""
    print_header("data", "tail", *HEADINGS[2:])
    for name, dist in (("Normal", stats.norm()), ("t(4)", standardised(stats.t, 4))):
        samples = [np.sort(np.abs(draw("bands", name, n, runs))[: runs // 4]) for n in SIZES[2:]]
        for tail in ("gpd", "robust"):
            print_row(name, tail, *(percent(holds_truth(y, name, dist, tail)) for y in samples))


def holds_truth(y, name, dist, tail):
    largest = scores_of(y, name, tail=tail, ci_prob=CI_PROB).isel(obs=-1)
    lower, upper = largest["y_tail_prob_lower"].values, largest["y_tail_prob_upper"].values
    truth = 2 * dist.sf(y[:, -1])
    return (lower <= truth) & (truth <= upper)


def hampel_rate(runs):
    """The share of Normal noise that the classical identifier flags at ALPHA."""
    bandwidths, rates = (3, 7, 25, 100), []
    for bandwidth in bandwidths:
        y = generator("hampel", bandwidth).normal(size=(runs // 5, 1_000 + 2 * bandwidth))
        scores = ps.hampel(y, bandwidth=bandwidth, dim="dim_1", tail="assumed", alpha=ALPHA)
        rates.append(percent(scores["y_anomaly"].values[:, bandwidth:-bandwidth]))
    print_header("bandwidth", *map(str, bandwidths))
    print_row("flagged", *rates)


if __name__ == "__main__":
    # Falling back on tied counts, and a model that is too narrow, are part of what is measured.
    for category in (ps.TailWarning, ps.MisfitWarning):
        warnings.simplefilter("ignore", category)
    tables = [flag_rate, default_rate, default_power, default_cost, sides, false_alarms, power]
    tables += [coverage, effects, group_sizes, hampel_rate]
    print_tables(__doc__, tables, runs=500)
