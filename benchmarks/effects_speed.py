"""What integrating random effects and grouping by keys cost, as ratios of CPU time in one run."""

import time
import warnings

import numpy as np
import pymc as pm
import xarray as xr
from reporting import generator, print_header, print_row, print_tables
from scipy import special

import pymc_surprisal as ps

CHAINS = 4


def seconds(function, *arguments, **options):
    """Return a call's CPU time, and its result."""
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def score(draws, model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.SurprisalWarning)
        return ps.score(draws, model, progressbar=False, random_seed=1, cores=1, **options)


def posterior(**draws):
    """Label made-up draws, which run along the first axis."""
    dims = {name: ["draw", f"{name}_dim_0"][: values.ndim] for name, values in draws.items()}
    return xr.Dataset({name: (dims[name], values) for name, values in draws.items()})


def beta_rates(n_draws):
    """60 binomial groups with their own Beta rates, over the same model as a BetaBinomial."""
    rng = generator("beta rates")
    sizes = rng.integers(10, 52, 60)
    y = rng.binomial(sizes, rng.beta(2.4, 14, sizes.size))
    # The spread of the posterior is about that of the rat tumours.
    total = rng.lognormal(np.log(16), 0.35, n_draws)
    a = total * special.expit(rng.normal(-1.78, 0.11, n_draws))
    rates = rng.beta(a[:, None] + y, (total - a)[:, None] + sizes - y)
    draws = posterior(a=a, b=total - a, rate=rates)
    with pm.Model() as own_rates:
        rate = pm.Beta("rate", pm.HalfFlat("a"), pm.HalfFlat("b"), shape=sizes.size)
        pm.Binomial("y", sizes, rate, observed=y)
    with pm.Model() as marginal:
        pm.BetaBinomial("y", n=sizes, alpha=pm.HalfFlat("a"), beta=pm.HalfFlat("b"), observed=y)
    for model in (own_rates, marginal):  # Load the compiled loops.
        score(draws.isel(draw=slice(200)), model)
    print_header("call", "Beta rates, s", "BetaBinomial, s", "ratio", "largest gap in p")
    for call, options in {"default": {}, "`interval=0.9`": {"interval": 0.9}}.items():
        (slow, found), (fast, exact) = (
            seconds(score, draws, model, **options) for model in (own_rates, marginal)
        )
        gap = abs(found["y_tail_prob"] / exact["y_tail_prob"] - 1).max().item()
        print_row(call, f"{slow:.2f}", f"{fast:.2f}", f"{slow / fast:.1f}", f"{gap:.0e}")


def bym_model():
    """Counts in 7 x 8 areas, with the BYM2 prior: a spatial effect and an independent one."""
    rng, (row, column) = generator("BYM"), np.indices((7, 8)).reshape(2, -1)
    adjacent = (abs(row - row[:, None]) + abs(column - column[:, None]) == 1).astype(int)
    covariance = np.linalg.pinv(np.diag(adjacent.sum(axis=1)) - adjacent, 1e-9, hermitian=True)
    typical = np.exp(np.log(np.diag(covariance)).mean())
    spatial = rng.multivariate_normal(np.zeros(row.size), covariance / typical, method="eigh")
    exposure = rng.lognormal(1.8, 0.9, row.size)
    y = rng.poisson(exposure * np.exp(0.5 * spatial + rng.normal(0, 0.25, row.size)))
    with pm.Model() as model:
        share = pm.Beta("share", 0.5, 0.5)
        own = pm.math.sqrt(1 - share) * pm.Normal("own", shape=row.size)
        # The default constraint on the sum is tighter, and makes pm.sample far slower.
        icar = pm.ICAR("smooth", W=adjacent, zero_sum_stdev=0.05)
        smooth = pm.math.sqrt(share / typical) * icar
        log_risk = pm.Normal("level") + pm.HalfNormal("spread") * (own + smooth)
        pm.Poisson("y", pm.math.exp(np.log(exposure) + log_risk), observed=y)
    return model


def bym(n_draws):
    """A BYM model of 56 areas: the default score, over its pm.sample."""
    model = bym_model()
    options = {"chains": CHAINS, "cores": 1, "random_seed": 1, "quiet": True, "model": model}
    sampling, idata = seconds(pm.sample, n_draws // CHAINS, **options)
    scoring, _ = seconds(score, idata, model)
    print_header("score, s", "pm.sample, s", "ratio")
    print_row(f"{scoring:.1f}", f"{sampling:.1f}", f"{scoring / sampling:.2f}")


def keys(n_draws):
    """`joint` by keys: half of the rows in one group and the rest alone, over groups of two."""
    print_header("rows", "uneven, s", "pairs, s", "ratio", 'pairs with `"assumed"`, s', "ratio")
    for n in (1_000, 4_000, 16_000):
        rng, rows = generator("keys", n), np.arange(n)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=rng.normal(size=n))
        mu, log_sigma = rng.normal(0, n**-0.5, (2, n_draws))
        draws = posterior(mu=mu, sigma=np.exp(log_sigma))
        score(draws.isel(draw=slice(200)), model, joint=rows // 2)
        plans = (rows.clip(n // 2), "auto"), (rows // 2, "auto"), (rows // 2, "assumed")
        uneven, *pairs = (
            min(seconds(score, draws, model, joint=key, tail=tail)[0] for _ in range(2))
            for key, tail in plans
        )
        cells = (cell for each in pairs for cell in (f"{each:.2f}", f"{uneven / each:.1f}"))
        print_row(f"{n:,}", f"{uneven:.2f}", *cells)


if __name__ == "__main__":
    print_tables(__doc__, [beta_rates, bym, keys], 4_000)
