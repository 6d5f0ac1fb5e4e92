"""Measure whether tail probabilities mean what they say, and print docs/calibration.md's tables.

python benchmarks/calibration.py                    # every table
python benchmarks/calibration.py power --runs 200   # one table, more roughly
"""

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
ALPHA, FDR, CI_PROB = 0.01, 0.05, 0.9


def standardised(family, *shapes):
    law = family(*shapes)
    return family(*shapes, loc=-law.mean() / law.std(), scale=1 / law.std())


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

    def law(n):
        return stats.bernoulli(rate * np.linspace(0.5, 1.5, n))

    def draw(size, random_state):
        return law(size[1]).rvs(size, random_state)

    return draw, lambda y: law(y.shape[1]).logpmf(y)


def scored_as(law, log_density=stats.norm.logpdf):
    return law.rvs, log_density


def poisson(mean):
    return scored_as(stats.poisson(mean), stats.poisson(mean).logpmf)


# How to draw the data, and the log-density that scores them.
CASES = {
    "Normal": scored_as(stats.norm()),
    "Normal, unequal variances": scored_as(stats.norm(), unequal_variances),
    "Normal rows of five": scored_as(stats.chi(5), lambda radius: -(radius**2) / 2),
    "Bernoulli(0.05)": rare_events(0.05),
    "Bernoulli(0.005)": rare_events(0.005),
    "Poisson(0.05)": poisson(0.05),
    "Poisson(3)": poisson(3),
    "Poisson(20)": poisson(20),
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
CASES["Normal, fitted"] = scored_as(stats.norm(), fitted_normal)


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
    """``amount`` is a number of outliers, or a share of the sample."""
    planted = amount if amount >= 1 else max(round(amount * n), 1)
    y = draw(("power", amount, sds), name, n, runs if amount >= 1 else runs // 4)
    rng = generator("outliers", name, amount, sds, n)
    mean, sd = (20, 20**0.5) if name == "Poisson(20)" else (0, 1)
    # Counts are rounded down by the assignment. Positions matter where the variances differ.
    rows, columns = np.arange(len(y))[:, None], rng.random(y.shape).argsort(axis=1)[:, :planted]
    y[rows, columns] = mean + sd * rng.uniform(*sds, columns.shape)
    return discoveries(y, name)[rows, columns]


def coverage(runs):
    """How often the band at CI_PROB holds the true probability of the largest surprisal."""
    print_header("data", "tail", *HEADINGS[2:])
    for name, law in (("Normal", stats.norm()), ("t(4)", standardised(stats.t, 4))):
        samples = [np.sort(np.abs(draw("bands", name, n, runs))[: runs // 4]) for n in SIZES[2:]]
        for tail in ("gpd", "robust"):
            print_row(name, tail, *(percent(holds_truth(y, name, law, tail)) for y in samples))


def holds_truth(y, name, law, tail):
    largest = scores_of(y, name, tail=tail, ci_prob=CI_PROB).isel(obs=-1)
    lower, upper = largest["y_tail_prob_lower"].values, largest["y_tail_prob_upper"].values
    truth = 2 * law.sf(y[:, -1])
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
    warnings.filterwarnings("ignore", "Fewer than 5 distinct|.*too narrow", ps.SurprisalWarning)
    tables = [flag_rate, false_alarms, power, coverage, effects, group_sizes, hampel_rate]
    print_tables(__doc__, tables, runs=1_000)
