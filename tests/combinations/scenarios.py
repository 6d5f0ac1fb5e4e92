"""Small models and combinations of options, drawn from a seed.

A scenario's rows have an ``id`` that never changes, while a ``Disguise`` changes what must not
matter. To add an option, give it a line in ``CHOICES`` and use it in ``_options``.
"""

import warnings
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fits import container, fitted, group
from scipy.special import expit

import pymc_surprisal as ps
from pymc_surprisal.compat import groups_of

CHOICES = {
    "library": ["pymc", "pymc", "bambi"],
    "family": ["gaussian", "poisson", "t", "bernoulli"],
    "effects": ["none", "intercepts", "slopes", "none"],
    "gaps": [False, True],
    "refit": [False, False, True],
    "data": ["fitted", "new", "mixed"],
    "reference": [False, True],
    "by": [None, "name", "series"],
    "joint": [None, None, "name", "series"],
    "tail": ["auto", "empirical"],
    "interval": [None, 0.9],
    "residuals": [False, True],
    "side": [None, None, "high", "low"],
    "density": ["loo", "loo", "predictive"],
}
N_DRAWS, GROUP_SIZE, N_FITTED, N_NEW = 30, 4, 24, 8
SITES = [f"site {number}" for number in range(N_FITTED // GROUP_SIZE)]


@cache
def scenario(seed):
    """Draw each choice in shuffled rounds, so that a few seeds in a row cover all its values."""
    chosen = {}
    for number, (name, values) in enumerate(CHOICES.items()):
        round_, place = divmod(seed, len(values))
        chosen[name] = values[
            np.random.default_rng([number, round_]).permutation(len(values))[place]
        ]
    if chosen["joint"]:  # The model's own p of a group is simulated: slow, and never the same.
        chosen["tail"] = "empirical"
    return SimpleNamespace(seed=seed, **chosen)


@dataclass(frozen=True)
class Disguise:
    """What must not matter. ``part`` keeps only the even or the odd sites of the data to score."""

    shuffled: bool = False
    labels: str = "text"
    name: str = "y"
    second_variable: bool = False
    part: int | None = None
    only_fitted: bool = False


PLAIN = Disguise()


def _rows(case, disguise):
    """Return all rows. The new ones are of a site that is new, and of the last fitted one."""
    rng, n = np.random.default_rng(case.seed), N_FITTED + N_NEW
    number = np.r_[np.arange(N_FITTED + GROUP_SIZE) // GROUP_SIZE, [len(SITES) - 1] * GROUP_SIZE]
    x = rng.normal(size=n)
    linear = 0.5 + 0.4 * x + 4 * (np.arange(n) % 15 == 5) * (case.family != "poisson")
    y = {
        "poisson": rng.poisson(np.exp(linear)),
        "bernoulli": rng.binomial(1, expit(linear)),
    }.get(case.family, linear + rng.normal(size=n))
    rows = pd.DataFrame({"id": np.arange(n), "x": x, "number": number, "half": number % 2})
    rows["site"] = [f"site {each}" for each in number]
    rows[disguise.name] = np.where(rows["id"] % 16 == 2, np.nan, y) if case.gaps else y
    rows.index = {
        "text": [f"row {each}" for each in range(n)],
        "dates": pd.date_range("2024", periods=n)[::-1],
        "numbers": 1000 - 7 * np.arange(n),
    }[disguise.labels]
    return rows.sample(frac=1, random_state=1) if disguise.shuffled else rows


def _draws(case):
    rng = np.random.default_rng(case.seed)

    def near(centre, *shape):
        return centre + 0.1 * rng.normal(size=(N_DRAWS, *shape))

    draws = {"a": near(0.5), "b": near(0.4), "sigma": near(1.0), "nu": near(5.0)}
    for name in ("u", "v"):
        draws |= {f"{name}_sd": near(0.6), name: near(rng.normal(0, 0.3, len(SITES)), len(SITES))}
    return draws


def _pymc_fit(case, rows, disguise):
    name, values = disguise.name, rows[disguise.name].to_numpy()
    with pm.Model(coords={"row": rows.index, "group": SITES}) as model:
        x, number, _ = (pm.Data(k, rows[k].to_numpy(), dims="row") for k in ("x", "number", "half"))
        linear = pm.Normal("a") + pm.Normal("b") * x
        for effect, factor in [("u", 1), ("v", x)][: CHOICES["effects"].index(case.effects)]:
            linear += (
                factor * pm.Normal(effect, 0, pm.HalfNormal(f"{effect}_sd"), dims="group")[number]
            )
        seen = {"observed": pm.Data("seen", np.nan_to_num(values), dims="row"), "dims": "row"}
        {
            "gaussian": lambda: pm.Normal(name, linear, pm.HalfNormal("sigma"), **seen),
            "t": lambda: pm.StudentT(name, pm.HalfNormal("nu"), mu=linear, **seen),
            "poisson": lambda: pm.Poisson(name, pm.math.exp(linear), **seen),
            "bernoulli": lambda: pm.Bernoulli(name, logit_p=linear, **seen),
        }[case.family]()
        if disguise.second_variable:
            other = pm.Data("others", rows["x"].to_numpy() ** 2, dims="row")
            pm.Exponential("other", 1.0, observed=other, dims="row")
    draws = {key: each for key, each in _draws(case).items() if key in model.named_vars}
    return model, fitted(model, draws)


def _bambi_fit(case, rows, disguise):
    bambi = pytest.importorskip("bambi")
    terms = {"none": "", "intercepts": "+ (1 | site)", "slopes": "+ (x | site)"}[case.effects]
    model = bambi.Model(f"{disguise.name} ~ x {terms}", rows, family=case.family, dropna=True)
    model.build()
    names = {"a": "Intercept", "b": "x", "u": "1|site", "v": "x|site"}
    names |= {"u_sd": "1|site_sigma", "v_sd": "x|site_sigma"}
    inner = model.backend.model
    draws = {names.get(key, key): each for key, each in _draws(case).items()}
    idata = fitted(inner, {key: each for key, each in draws.items() if key in inner.named_vars})
    posterior = group(idata, "posterior").assign_attrs(modeling_interface="bambi")
    return model, container(posterior=posterior, observed_data=group(idata, "observed_data"))


def _as_refit(idata, rows, name):
    """Record that the second site was left out, as ``refit`` does."""
    groups = groups_of(idata)
    mask = groups["observed_data"][name].copy(data=(rows["number"] == 1).to_numpy())
    return container(**groups, left_out=mask.to_dataset())


def _options(case, rows):
    options = {key: getattr(case, key) for key in ("tail", "interval", "residuals", "side")}
    options |= {"density": case.density, "alpha": 0.1, "random_seed": 1, "progressbar": False}
    for key, column in (("by", "half"), ("joint", "number")):
        # A Series in another order has to be matched by its labels.
        options[key] = {None: None, "name": column, "series": rows[column][::-1]}[
            getattr(case, key)
        ]
    if case.joint and case.by:
        options["by"] = "half"
    return options


def _new_data(case, rows, disguise):
    if case.library == "bambi":
        return {"data": rows}
    data = rows[["x", "number", "half"]].assign(seen=rows[disguise.name])
    data = data.assign(others=rows["x"] ** 2) if disguise.second_variable else data
    return {"data": data, "coords": {"group": [*SITES, f"site {len(SITES)}"]}}


@cache
def run(seed, disguise):
    """Return the scores and the rows that they are of."""
    case = scenario(seed)
    rows = _rows(case, disguise)
    old = rows[rows["id"] < N_FITTED]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, idata = (_bambi_fit if case.library == "bambi" else _pymc_fit)(case, old, disguise)
        kept = old.dropna() if case.library == "bambi" else old
        idata = _as_refit(idata, kept, disguise.name) if case.refit else idata
        options = {}
        if case.reference and not disguise.only_fitted:
            options["reference"] = ps.score(idata, model, **_options(case, old))
        if case.data != "fitted" and not disguise.only_fitted:
            # Whole fitted sites come along, so that `joint` has no group that is partly new.
            old = rows[(rows["id"] >= N_FITTED) | ((case.data == "mixed") & (rows["number"] < 3))]
            old = old if disguise.part is None else old[old["half"] == disguise.part]
            options |= _new_data(case, old, disguise)
        scores = ps.score(idata, model, **options, **_options(case, old))
    return scores, old.dropna() if case.library == "bambi" else old


def table(seed, disguise=PLAIN):
    """Return each result that has a number for each row, by the row's id, or for each site."""
    scores, rows = run(seed, disguise)
    name, case = disguise.name, scenario(seed)
    like = scores[f"{name}_surprisal"]
    results = {
        str(key).removeprefix(name): values.to_numpy().astype(float)
        for key, values in scores.items()
        if str(key).startswith(name) and values.dims == like.dims and values.dtype.kind != "U"
    }
    return pd.DataFrame(results, scores["number"] if case.joint else rows["id"]).sort_index()


def refusal(case):
    """Return the words that must be in the error, if these options do not go together."""
    if case.side and case.joint:
        return "side"
    has_array = case.joint == "series" or (case.by == "series" and not case.joint)
    if has_array and case.data != "fitted" and not case.reference:
        return "array of keys"
    return None
