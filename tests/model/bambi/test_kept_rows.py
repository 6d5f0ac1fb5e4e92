"""A left-out row has no say through Bambi's default priors or its centring."""

import numpy as np
import pandas as pd
import pytest
from fits import assert_close, group, rough_fit

import pymc_surprisal as ps
from pymc_surprisal.model.bambi.kept_rows import scaled_to
from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import read_responses

bmb = pytest.importorskip("bambi")
KEPT = np.arange(24) > 0


@pytest.fixture
def frame(rng):
    x = rng.normal(10, 2, size=24)
    rows = pd.DataFrame({"x": x, "y": 4 * x + rng.normal(size=24), "g": list("abc") * 8})
    rows["count"], rows["yes"] = rng.poisson(3, 24), rng.integers(2, size=24)
    rows.loc[0, ["x", "y"]] = 9999, -500
    return rows


def log_density(model, point):
    return model.compile_fn(model.logp(), inputs=model.value_vars, mode="FAST_COMPILE")(point)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (["y ~ x * g"], {}),
        (["y ~ x + (x | g)"], {"family": "t"}),
        (["y ~ x", "sigma ~ x"], {}),
        (["y ~ 0 + x"], {}),
        (["y ~ x"], {"center_predictors": False}),
        (["y ~ x"], {"auto_scale": False}),
        (["y ~ x + g"], {"priors": {"x": bmb.Prior("Normal", mu=1, sigma=7)}}),
        (["count ~ x"], {"family": "poisson"}),
        (["yes ~ x"], {"family": "bernoulli"}),
        (["g ~ x"], {"family": "categorical"}),
    ],
)
def test_the_density_is_that_of_the_model_of_the_kept_rows(frame, rng, formula, options):
    whole, part = (bmb.Model(bmb.Formula(*formula), x, **options) for x in (frame, frame[KEPT]))
    whole.build(), part.build()
    described, inner = str(whole), whole.backend.model
    twin = scaled_to(whole, KEPT).backend.model
    responses = read_responses(twin, {})
    masked = masked_model(twin, list(responses.values()), dict.fromkeys(responses, ~KEPT)).model
    shapes = part.backend.model.eval_rv_shapes()
    point = {x.name: rng.normal(0, 0.1, shapes[x.name]) for x in part.backend.model.value_vars}
    assert_close(log_density(masked, point), log_density(part.backend.model, point))
    assert (str(whole), whole.backend.model) == (described, inner)


def test_a_level_that_is_left_out_whole_keeps_a_proper_prior(frame):
    model = bmb.Model("y ~ g", frame)
    model.build()
    twin = scaled_to(model, (frame["g"] != "c").to_numpy()).backend.model
    assert np.isfinite(log_density(twin, twin.initial_point()))


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_a_refit_without_a_wild_predictor_has_the_least_squares_line(frame):
    model = bmb.Model("y ~ x", frame)
    clean = ps.refit(
        rough_fit(model, 10, 2),
        model,
        leave_out=~KEPT,
        random_seed=1,
        progressbar=False,
        cores=1,
        sample_kwargs={"draws": 300, "tune": 300, "include_response_params": True},
    )
    means = group(clean, "posterior").mean(["chain", "draw"])
    slope, intercept = np.polyfit(frame["x"][KEPT], frame["y"][KEPT], 1)
    assert_close(means["x"], slope, atol=0.05)
    assert_close(means["Intercept"], intercept, atol=0.5)
    assert_close(means["mu"], means["Intercept"].item() + means["x"].item() * frame["x"], 1e-6)
