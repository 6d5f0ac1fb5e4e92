"""Measure how often ``patterns`` speaks up under the right model, and names a fault's cause.

Every sample has the same coordinates, whether or not they matter: the time t, the predictor x of
the model, a second number w, and the keys site (4 values) and shift (3).
"""

import time
import warnings
from functools import partial

import numpy as np
import pymc as pm
import residual_fits as fits
import xarray as xr
from arviz_stats.base import array_stats
from reporting import generator, percent, print_header, print_row, print_tables
from scipy import signal, special

import pymc_surprisal as ps


class Study:
    """The coordinates of one sample, and the models that can be fitted to an outcome on them."""

    def __init__(self, rng, n):
        self.rng, self.n, self.x, self.w = rng, n, rng.normal(size=n), rng.normal(size=n)
        self.noise, self.design = rng.normal(size=n), fits.with_intercept(self.x)
        site, shift = np.divmod(rng.permutation(n) % 12, 3)
        self.site = np.array(["north", "east", "south", "west"])[site]
        self.shift = np.array(["night", "early", "late"])[shift]

    def scores(self, y, results, **more):
        coords = {"x": self.x, "w": self.w, "site": self.site, "shift": self.shift}
        return fits.as_scores(y, results, coords | more)

    def normal(self, errors):
        y = 1 + self.x + errors
        return self.scores(y, fits.normal(y, self.design))

    def poisson(self, y):
        return self.scores(y, fits.poisson(y, self.design, self.rng))

    def bernoulli(self, logit):
        y = (self.rng.random(self.n) < special.expit(logit)).astype(int)
        return self.scores(y, fits.bernoulli(y, self.design, self.rng))

    def rate(self):
        return np.exp(1 + 0.5 * self.x)

    def window(self, length):
        start = self.rng.integers(self.n - length + 1)
        return (np.arange(self.n) >= start) & (np.arange(self.n) < start + length)

    def autoregressive(self, rho):
        return signal.lfilter([1], [1, -rho], self.rng.normal(size=self.n + 100))[100:]


def student_t(study):
    y = 1 + study.x + study.rng.standard_t(4, study.n)
    return study.scores(y, fits.student_t(y, study.design, study.rng))


def censored(study):
    y = np.minimum(1 + study.x + study.noise, 1.75)
    return study.scores(y, fits.censored(y, study.design, 1.75, study.rng))


def three_means(study):
    design = (study.shift[:, None] == np.unique(study.shift)).astype(float)
    y = design @ [0, 1, 3] + study.noise
    return study.scores(y, fits.normal(y, design))


def varying_intercepts(study):
    groups = np.arange(study.n) // 5
    y = 1 + study.x + study.rng.normal(size=groups[-1] + 1)[groups] + study.noise
    return study.scores(y, fits.varying_intercepts(y, study.design, groups), group=groups)


def autoregression(study):
    y = study.autoregressive(0.8)
    return study.scores(y, fits.normal(y, fits.with_intercept(np.append(0, y[:-1]))))


def with_outliers(study):
    rows = study.rng.choice(study.n, round(0.02 * study.n), replace=False)
    errors = study.noise.copy()
    errors[rows] = study.rng.choice([-1, 1], rows.size) * study.rng.uniform(5, 8, rows.size)
    return study.normal(errors)


def stuck(study):
    y, rows = 1 + study.x + study.noise, study.window(20)
    y[rows] = y[rows][0]
    return study.scores(y, fits.normal(y, study.design))


def in_cell(study):
    return (study.site == "north") & (study.shift == "night")


RIGHT_MODELS = {
    "Normal": lambda s: s.normal(s.noise),
    "Student-t": student_t,
    "Poisson": lambda s: s.poisson(s.rng.poisson(s.rate())),
    "Bernoulli": lambda s: s.bernoulli(s.x),
    "censored, 30%": censored,
    "three group means": three_means,
    "varying intercepts, groups of 5": varying_intercepts,
    "AR(0.8)": autoregression,
}
# The fault, the row that names its cause as (pattern, where), and the sample.
FAULTS = {
    "curvature, Normal: 0.25 x²": (("trend", "x"), lambda s: s.normal(0.25 * s.x**2 + s.noise)),
    "curvature, logistic: 0.6 x²": (
        ("trend", "x"),
        lambda s: s.bernoulli(s.x + 0.6 * s.x**2 - 0.6),
    ),
    "a missing predictor: 0.35 w": (("trend", "w"), lambda s: s.normal(0.35 * s.w + s.noise)),
    "growing spread: exp(0.3 x)": (
        ("spread", "x"),
        lambda s: s.normal(np.exp(0.3 * s.x) * s.noise),
    ),
    "AR(0.35) errors": (("autocorrelation", "t"), lambda s: s.normal(s.autoregressive(0.35))),
    "30 in a row, shifted by 1.2 sd": (
        ("stretch", "t"),
        lambda s: s.normal(s.noise + 1.2 * s.window(30)),
    ),
    "a cell of 25, shifted by 1.2 sd": (
        ("subgroup", "site=north, shift=night"),
        lambda s: s.normal(s.noise + 1.2 * in_cell(s)),
    ),
    "2% of outliers, at 5 to 8 sd": (("outliers", ""), with_outliers),
    "t(3) errors": (("tails", ""), lambda s: s.normal(s.rng.standard_t(3, s.n))),
    "skew: Gamma(4) errors": (("skew", ""), lambda s: s.normal(s.rng.gamma(4, 0.5, s.n))),
    "overdispersion: negative binomial, alpha = 3": (
        ("width", ""),
        lambda s: s.poisson(s.rng.poisson(s.rate() * s.rng.gamma(3, 1 / 3, s.n))),
    ),
    "15% of extra zeros": (
        ("zeros", ""),
        lambda s: s.poisson(s.rng.poisson(s.rate()) * (s.rng.random(s.n) > 0.15)),
    ),
    "20 in a row stuck": (("stretch", "t"), stuck),
    "30 in a row, 2.5 times as noisy": (
        ("stretch", "t"),
        lambda s: s.normal(s.noise * (1 + 1.5 * s.window(30))),
    ),
}


def samples(label, make, n, runs):
    """Yield the table of ``patterns`` for each sample, and whether ArviZ's test rejects it."""
    rng = generator("patterns", label, n)
    for _ in range(runs):
        scores = make(Study(rng, n))
        lower, upper = (
            special.ndtr(scores.get(f"y_residual_{end}", scores["y_residual"]).values)
            for end in ("lower", "upper")
        )
        pit = (lower + rng.random(n) * (upper - lower)).clip(1e-12, 1 - 1e-12)
        yield ps.patterns(scores), array_stats.uniformity_test(pit)[0] < 0.05


def right(runs):
    """Under the right model: % of samples with any row, and in brackets % that ArviZ rejects."""
    sizes = {50: runs, 300: runs, 2000: runs // 4, 10_000: runs // 8}
    print_header("model", *(f"n = {n:,}" for n in sizes))
    for label, make in RIGHT_MODELS.items():
        cells = []
        for n, count in sizes.items():
            tables, rejected = zip(*samples(label, make, n, count), strict=True)
            cells.append(f"{percent([len(each) > 0 for each in tables])} ({percent(rejected)})")
        print_row(label, *cells)


def faults(runs):
    """One fault at n = 300: % of samples in which its cause is listed, and is first."""
    print_header("fault", "listed", "first", "rows", "ArviZ rejects")
    results = []
    for label, (cause, make) in FAULTS.items():
        outcomes = []
        for table, rejected in samples(label, make, 300, runs // 2):
            found = list(zip(table["pattern"], table["where"], strict=True))
            outcomes.append([cause in found, found[:1] == [cause], len(found), rejected])
        results.append(np.mean(outcomes, axis=0))
        _print_fault(label, *results[-1])
    _print_fault("mean", *np.mean(results, axis=0))


def _print_fault(label, listed, first, rows, rejected):
    print_row(label, percent(listed), percent(first), f"{rows:.2f}", percent(rejected))


def echoes(runs):
    """A Normal regression with other errors: % of samples with a stretch or a subgroup."""
    errors = {
        "AR(0.8)": lambda s: s.normal(s.autoregressive(0.8)),
        "t(4)": lambda s: s.normal(s.rng.standard_t(4, s.n)),
    }
    sizes = {100: runs // 2, 300: runs // 2, 2000: runs // 4, 10_000: runs // 8}
    print_header("errors", *(f"n = {n:,}" for n in sizes))
    for label, make in errors.items():
        cells = []
        for n, count in sizes.items():
            tables = [table for table, _ in samples(label, make, n, count)]
            cells.append(
                percent([x["pattern"].isin(["stretch", "subgroup"]).any() for x in tables])
            )
        print_row(label, *cells)


def _seconds(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _large(rng, n, draws=400):
    """Return a call that scores a regression on ten predictors, one of them bent."""
    x, slopes = rng.normal(size=(10, n)), np.full(10, 0.3)
    y = slopes @ x + 0.2 * (x[0] ** 2 - 1) + rng.normal(size=n)
    with pm.Model(coords={"t": np.arange(n)}) as model:
        beta = pm.Normal("beta", shape=10)
        mean = sum(beta[i] * pm.Data(f"x{i}", column, dims="t") for i, column in enumerate(x))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y, dims="t")
    noise = rng.normal(size=(draws, 11)) / np.sqrt(n)
    posterior = {
        "beta": (("draw", "i"), slopes + noise[:, 1:]),
        "sigma": ("draw", 1.04 + noise[:, 0]),
    }
    options = {"residuals": True, "covariates": True, "progressbar": False, "cores": 1}
    return partial(ps.score, xr.Dataset(posterior), model, **options)


def speed(runs):
    """CPU seconds for ten covariates and 400 draws. The million rows repeat the 100,000."""
    rng = generator("patterns", "speed")
    _large(rng, 1000)()
    scoring, scores = _seconds(_large(rng, 100_000))
    keys = {f"key{size}": ("t", rng.integers(size, size=100_000)) for size in (4, 12, 2000, 5000)}
    million = scores.isel(t=rng.integers(100_000, size=1_000_000)).assign_coords(t=np.arange(10**6))
    print_header("rows", "seconds", "over score")
    print_row("score(residuals=True), 100,000", f"{scoring:.2f}", "1")
    for label, each in {
        "patterns, 100,000": scores,
        "with four keys, of up to 5,000 values": scores.assign_coords(keys),
        "patterns, 1,000,000": million,
    }.items():
        seconds, _ = _seconds(partial(ps.patterns, each))
        print_row(label, f"{seconds:.2f}", f"{seconds / scoring:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.SurprisalWarning)
    print_tables(__doc__, [right, faults, echoes, speed], runs=200)
