"""Which days were anomalous for Google's share price, under a Student-t model of its returns?"""

import numpy as np
import pymc as pm
from matplotlib.cbook import get_sample_data

import pymc_surprisal as ps

prices = get_sample_data("goog.npz")["price_data"]
returns = np.diff(np.log(prices["close"]))

with pm.Model(coords={"date": prices["date"][1:]}) as model:
    mu = pm.Normal("mu", 0, 0.01)
    sigma = pm.HalfNormal("sigma", 0.05)
    nu = pm.Gamma("nu", 2, 0.1)
    pm.StudentT("log_return", nu=nu, mu=mu, sigma=sigma, observed=returns, dims="date")
    # One process, so that this script needs no `__main__` guard on macOS and Windows.
    idata = pm.sample(chains=4, cores=1, random_seed=1)

scores = ps.score(idata, model, interval=0.9, residuals=True)
columns = ["date", "observed", "expected", "direction", "surprisal", "tail_prob", "anomaly"]
print(ps.summary(scores, top=3)[columns].to_string())
ps.plot_anomalies(scores).figure.savefig("quickstart.png", dpi=120)
print(*ps.patterns(scores).loc[0, ["detail", "advice"]], sep="\n")
