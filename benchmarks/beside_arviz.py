"""Score one regression with pymc_surprisal and with ArviZ 1, and print the table of docs/arviz.md.

With flat priors, the posterior and each leave-one-out distribution have closed forms.
"""

import warnings

import arviz as az
import numpy as np
import pymc as pm
from reporting import generator, print_header, print_row
from scipy import stats

import pymc_surprisal as ps

N, CHAINS, DRAWS = 60, 4, 1000
# The first row is far out in x and off the line. The second is at the mean of x, and further off.
ROWS = {"A": 0, "B": 1}


def make_data(rng):
    x = rng.normal(size=N)
    x[:2] = 6, 0
    y = 1 + 2 * x + rng.normal(size=N)
    y[:2] += -9, 10
    return np.column_stack([np.ones(N), x]), y


def least_squares(design, y):
    """Return the coefficients, the inverse of X'X and the residual sum of squares."""
    inverse = np.linalg.inv(design.T @ design)
    beta = inverse @ design.T @ y
    return beta, inverse, np.sum((y - design @ beta) ** 2)


def exact_draws(rng, design, y):
    beta, inverse, squares = least_squares(design, y)
    sigma = np.sqrt(squares / rng.chisquare(N - 2, (CHAINS, DRAWS)))
    noise = rng.multivariate_normal([0, 0], inverse, (CHAINS, DRAWS))
    return {"beta": beta + sigma[..., None] * noise, "log_sigma": np.log(sigma)}


def left_out_distribution(design, y, row):
    beta, inverse, squares = least_squares(np.delete(design, row, 0), np.delete(y, row))
    variance = squares / (N - 3) * (1 + design[row] @ inverse @ design[row])
    return stats.t(N - 3, design[row] @ beta, np.sqrt(variance))


def show(quantity, route, values, style):
    print_row(quantity, route, *(format(float(values[row]), style) for row in ROWS.values()))


def smaller_tail(probability):
    return np.minimum(probability, 1 - probability)


def main():
    rng = generator("beside ArviZ")
    design, y = make_data(rng)
    with pm.Model() as model:
        mean = design @ pm.Flat("beta", shape=2)
        pm.Normal("y", mean, pm.math.exp(pm.Flat("log_sigma")), observed=y)
    idata = az.from_dict({"posterior": exact_draws(rng, design, y), "observed_data": {"y": y}})
    quietly = {"model": model, "progressbar": False}

    scores = ps.score(idata, residuals=True, **quietly)
    refitted = {}
    for row in ROWS.values():
        clean = ps.refit(idata, leave_out=np.arange(N) == row, random_seed=1, cores=1, **quietly)
        refitted[row] = ps.surprisal(clean, **quietly)["y"][row]

    pm.compute_log_likelihood(idata, **quietly)
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, random_seed=1, **quietly)
    loo = az.loo(idata, pointwise=True)
    matched = az.loo(idata, pointwise=True, moment_match=True, model=model)
    shift, _ = az.loo_influence(idata, var_names="beta", group="posterior")
    exact = {row: left_out_distribution(design, y, row) for row in ROWS.values()}

    print_header("quantity", "route", *ROWS)
    show("surprisal", "exact", {row: -f.logpdf(y[row]) for row, f in exact.items()}, ".2f")
    show("", "`ps.score`", scores["y_surprisal"], ".2f")
    show("", "`az.loo`", -loo.elpd_i, ".2f")
    show("", "`az.loo` with moment matching", -matched.elpd_i, ".2f")
    show("", "`ps.refit` without that row", refitted, ".2f")
    show("Pareto k", "`ps.score`", scores["y_pareto_k"], ".2f")
    show("", "`az.loo`", loo.pareto_k, ".2f")
    show("", "`az.loo` with moment matching", matched.pareto_k, ".2f")
    tails = {row: min(f.cdf(y[row]), f.sf(y[row])) for row, f in exact.items()}
    show("one-sided tail", "exact", tails, ".1e")
    show("", "`ps.score`, from `y_residual`", stats.norm.sf(abs(scores["y_residual"])), ".1e")
    show("", "`az.loo_pit`", smaller_tail(az.loo_pit(idata)["y"]), ".1e")
    smoothed = az.loo_pit(idata, pareto_pit=True)["y"]
    show("", "`az.loo_pit` with `pareto_pit`", smaller_tail(smoothed), ".1e")
    show("shift of the slope, in sds", "`az.loo_influence`", shift["beta"].sel(beta_dim_0=1), ".2f")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Both report the high Pareto k that is shown.
    main()
