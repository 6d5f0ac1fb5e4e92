"""refit through the sampler, against closed forms."""

import logging
import signal

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import (
    OLDER_STACK,
    around,
    assert_close,
    container,
    fitted,
    group,
    predictive,
    score,
    surprisal,
)
from scipy import stats

from pymc_surprisal import RefitWarning, SurprisalWarning
from pymc_surprisal.api.refit import refit
from pymc_surprisal.refitting.run_sampler import warn_unless_converged

Y = np.array([0.3, -0.4, 9.0, 0.8, 1.1, 0.2, 8.5, -0.7])
OUT = Y > 5


def quickly(idata, model, sample_kwargs=(), **options):
    sample_kwargs = {"draws": 500, "tune": 200, "chains": 2, **dict(sample_kwargs)}
    options = {"random_seed": 1, "progressbar": False, "cores": 1} | options
    return refit(idata, model, sample_kwargs=sample_kwargs, **options)


@pytest.fixture(scope="module")
def case():
    with pm.Model(coords={"case": list("abcdefgh")}) as model:
        mu = pm.Normal("mu")
        mean = pm.Deterministic("mean", mu * pm.Data("x", np.ones(8), dims="case"), dims="case")
        y = pm.Normal("y", mean, observed=Y, dims="case")
        pm.Deterministic("residual", y - mean, dims="case")
    return fitted(model, {"mu": around(np.random.default_rng(0), Y.sum() / 9, 1 / 3)}), model


@pytest.fixture(scope="module")
def clean(case):
    return quickly(*case, leave_out=OUT)


def test_the_posterior_is_that_of_the_kept_observations(case, clean):
    centre, mu = Y[~OUT].sum() / 7, group(clean, "posterior")["mu"]
    assert_close([mu.mean(), mu.std()], [centre, 7**-0.5], atol=0.06)
    scores = score(clean, case[1])
    exact = -stats.norm.logpdf(Y, centre, np.sqrt(8 / 7))
    assert_close(scores["y_surprisal"][OUT], exact[OUT], rtol=0.05)
    assert scores["y_anomaly"].values.tolist() == OUT.tolist()


def test_the_result_keeps_the_data_and_survives_saving(case, clean, tmp_path):
    clean.to_netcdf(path := str(tmp_path / "clean.nc"))
    opened = az.from_netcdf(path) if OLDER_STACK else xr.open_datatree(path)
    assert type(clean) is type(case[0])
    for name in ("observed_data", "constant_data"):
        xr.testing.assert_equal(group(opened, name), group(case[0], name))
    observed, posterior = group(opened, "observed_data")["y"], group(opened, "posterior")
    xr.testing.assert_equal(group(opened, "left_out")["y"], observed > 5)
    assert group(opened, "left_out")["y"].dtype == bool
    assert set(posterior) == {"mu", "mean", "residual"}
    xr.testing.assert_allclose(posterior["residual"], -(posterior["mean"] - observed))


def test_the_users_model_and_posterior_are_untouched(case, clean):
    idata, model = case
    assert list(model.named_vars) == ["mu", "x", "mean", "y", "residual"]
    assert [x.name for x in model.named_vars.values()] == list(model.named_vars)
    assert_close(
        model.compile_logp(mode="FAST_COMPILE")({"mu": 0.0}), stats.norm.logpdf([0, *Y]).sum()
    )
    assert "left_out" not in idata
    assert not np.shares_memory(*(group(x, "observed_data")["y"].values for x in (idata, clean)))


def test_a_refit_of_a_refit_starts_from_all_the_data(case, clean):
    again = quickly(clean, case[1], leave_out=Y == 9)
    assert group(again, "left_out")["y"].values.tolist() == (Y == 9).tolist()
    assert_close(group(again, "posterior")["mu"].mean(), (Y.sum() - 9) / 8, atol=0.06)


def test_a_bare_posterior_gets_its_data_from_the_model_and_the_seed_is_followed(case, clean):
    options = {"idata_kwargs": {"log_likelihood": True}}
    again = quickly(group(case[0], "posterior"), case[1], options, leave_out=OUT)
    for name in ("posterior", "observed_data", "constant_data", "left_out"):
        xr.testing.assert_equal(group(again, name), group(clean, name))
    mu = group(again, "posterior")["mu"].values[..., None]
    exact = stats.norm.logpdf(Y, mu)
    assert_close(group(again, "log_likelihood")["y"][..., ~OUT], exact[..., ~OUT])
    # ArviZ gives a left-out observation its predictive density, and so do we without the model.
    held_out = predictive(exact.reshape(-1, 8))[OUT]
    loo = az.loo(again, pointwise=True)
    assert_close(-np.asarray(loo.loo_i if OLDER_STACK else loo.elpd_i)[OUT], held_out, rtol=1e-5)
    alone = container(log_likelihood=group(again, "log_likelihood"))
    for whole_or_part in (again, alone):
        assert_close(surprisal(whole_or_part, None, density="loo")[OUT], held_out, rtol=1e-6)


@pytest.mark.parametrize(
    "part",
    [
        lambda clean: clean.posterior,
        lambda clean: clean.posterior["mu"],
        az.extract,
        lambda clean: az.extract(clean, var_names="mu"),
        lambda clean: container(posterior=group(clean, "posterior")),
    ],
)
def test_a_part_of_the_result_remembers_what_was_left_out(case, clean, part):
    scores = score(part(clean), case[1])
    assert scores["y_left_out"].values.tolist() == OUT.tolist()
    assert_close(scores["y_surprisal"][OUT], score(clean, case[1])["y_surprisal"][OUT])


def test_a_part_cannot_say_which_of_other_data_were_left_out(clean):
    with pm.Model() as other:
        pm.Normal("y", pm.Normal("mu"), observed=Y[::-1])
    with pytest.warns(RefitWarning, match="left out some of 'y', but the model has other data"):
        score(clean.posterior["mu"], other, density="predictive")


def test_the_report_has_the_count_and_the_move(case, clean):
    counts, move, *_ = group(clean, "left_out").attrs["report"].splitlines()
    assert counts == "Left out 2 of the 8 observations of 'y'."
    before, after = (group(each, "posterior")["mu"] for each in (case[0], clean))
    assert move.startswith("mu moved most")
    assert f"{float(before.mean() - after.mean()) / float(after.std()):.1f} posterior sds" in move


def as_sampled(idata):
    statistics = xr.Dataset({"diverging": group(idata, "posterior")["mu"] > 99})
    groups = {name: group(idata, name) for name in ("posterior", "observed_data", "constant_data")}
    return container(**groups, sample_stats=statistics)


class Sampled(Exception):
    """Raised in place of sampling, with the sampler's options."""


@pytest.fixture
def no_sampler(monkeypatch):
    def sample(**options):
        raise Sampled(options)

    monkeypatch.setattr(pm, "sample", sample)


def test_with_nothing_left_out_the_draws_are_copied(case, no_sampler, caplog):
    idata = as_sampled(case[0])
    with caplog.at_level(logging.INFO, "pymc"):
        same = refit(idata, case[1], leave_out=Y > 99)
    assert [x.getMessage() for x in caplog.records if x.name == "pymc.surprisal"] == [
        "Left out 0 of the 8 observations of 'y'.\nThe draws are those of the first fit."
    ]
    xr.testing.assert_identical(group(same, "posterior"), group(idata, "posterior"))
    assert not np.shares_memory(*(group(x, "posterior")["mu"].values for x in (idata, same)))
    assert not group(same, "left_out")["y"].any()
    assert "left_out" not in idata


def test_anything_but_a_whole_fit_to_all_the_data_is_sampled_again(case, clean, no_sampler):
    idata, model = case
    for first, options in [(as_sampled(idata), {"draws": 9}), (idata, None), (clean, None)]:
        with pytest.raises(Sampled):
            refit(first, model, leave_out=Y > 99, sample_kwargs=options)


def test_each_chain_goes_on_from_one_of_the_first_fits(case, no_sampler):
    def options(**sample_kwargs):
        with pytest.raises(Sampled) as raised:
            refit(*case, leave_out=OUT, sample_kwargs={"nuts_sampler": "pymc", **sample_kwargs})
        return raised.value.args[0]

    ends, chosen = group(case[0], "posterior")["mu"].values[:, -1], options(chains=3)
    assert [start["mu"] for start in chosen["initvals"]] == [*ends, ends[0]]
    assert "jitter" not in chosen["init"]
    assert options(initvals={"mu": 5})["initvals"] == {"mu": 5}


def test_a_failure_after_sampling_spares_the_draws(case, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(pm, "sample", lambda **_: as_sampled(case[0]))
    monkeypatch.setattr(pm, "compute_log_likelihood", fail)
    with pytest.warns(RefitWarning, match="log_likelihood could not be computed"):
        result = quickly(*case, {"idata_kwargs": {"log_likelihood": True}}, leave_out=OUT)
    xr.testing.assert_equal(group(result, "posterior"), group(case[0], "posterior"))


def test_the_neighbours_of_a_spike_are_judged_without_it():
    y = np.array([0.3, -0.4, 9.0, 0.8, 1.1])
    with pm.Model() as model:
        pm.Normal("unused")
        pm.AR("y", [0.8], init_dist=pm.Normal.dist(), observed=y)
    clean = quickly(None, model, {"var_names": ["unused"]}, leave_out=y == 9)
    centre, variance = 0.8 * (y[1] + y[3]) / 1.64, 1 / 1.64
    exact = -stats.norm.logpdf(
        y[2:4], [0.8 * y[1], 0.8 * centre], [1, np.sqrt(1 + 0.64 * variance)]
    )
    scores = score(clean, model, density="predictive")
    assert_close(scores["y_surprisal"][2:4], exact, atol=0.05)


def test_bambi(rng):
    bmb = pytest.importorskip("bambi")
    frame = pd.DataFrame({"x": 5 + rng.normal(size=30), "w": np.arange(30) % 3 + 1.0})
    frame["y"] = 2 * frame["x"] + rng.normal(size=30) + 20 * (out := np.arange(30) < 3)
    flat = bmb.Prior("Normal", mu=0, sigma=100)
    priors = {"Intercept": flat, "x": flat, "sigma": 1.0}
    model = bmb.Model("weighted(y, w) ~ x", frame, priors=priors)
    model.build()
    inner = model.backend.model
    clean = quickly(None, model, leave_out=out)
    kept, means = frame[~out], group(clean, "posterior").mean()
    slope, intercept = np.polyfit(kept["x"], kept["y"], 1, w=np.sqrt(kept["w"]))
    assert_close(means["x"], slope, atol=0.02)
    assert_close(means["Intercept"], intercept, atol=0.1)
    assert model.backend.model is inner
    assert not model.backend.fit


def test_ctrl_c_stops_all_chains(case):
    draws = []

    def press(trace, draw):
        draws.append(draw)
        if len(draws) == 5:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        quickly(*case, {"callback": press}, leave_out=OUT)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert len(draws) == 5


@pytest.mark.parametrize("chains", [1, 2])
def test_chains_that_disagree_or_diverge_give_a_warning(rng, chains):
    def groups(values, diverging):
        arrays = [(("chain", "draw"), np.reshape(x, (chains, -1))) for x in (values, diverging)]
        names = {"posterior": "mu", "sample_stats": "diverging"}
        return {k: xr.Dataset({v: x}) for (k, v), x in zip(names.items(), arrays, strict=True)}

    noise, late = rng.normal(size=400), np.arange(400) >= 200
    warn_unless_converged(groups(noise, noise > 9), [])
    with pytest.warns(SurprisalWarning, match="R-hat is up to .* 'mu'; 50% of the draws diverged"):
        warn_unless_converged(groups(noise + 3 * late, late), [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_kwargs": {"step": "mine"}}, "holds the likelihood of all the data"),
        ({"sample_kwargs": {"return_inferencedata": False}}, "draws with their groups"),
        ({"var_names": "mu"}, "not among the observed"),
        ({"cores": 0}, "positive integer"),
    ],
)
def test_bad_options_are_refused_before_any_work(case, options, message):
    with pytest.raises(ValueError, match=message):
        quickly(*case, **options)


@pytest.mark.parametrize("labels", ["abcdefgh", "xyz"])
def test_data_that_changed_since_the_fit_are_refused(case, labels):
    idata, model = case
    pm.set_data({"x": np.zeros(len(labels))}, model, coords={"case": list(labels)})
    try:
        with pytest.raises(ValueError, match="differ from those in idata") as raised:
            quickly(idata, model, leave_out=OUT)
        assert "data=" not in str(raised.value)
    finally:
        pm.set_data({"x": np.ones(8)}, model, coords={"case": list("abcdefgh")})
