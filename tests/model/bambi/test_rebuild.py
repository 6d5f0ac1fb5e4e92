"""Bambi models on other rows than the fitted ones. The draws are made up, as Bambi stores them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import assert_close, group, surprisal
from scipy import stats

import pymc_surprisal as ps
from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import substitute
from pymc_surprisal.model.bambi import adapter as reading
from pymc_surprisal.model.bambi.rebuild import on_frame
from pymc_surprisal.model.variables.value_graph import ValueGraphs, shape_of

bambi = pytest.importorskip("bambi")


def table(n, seed, low=0):
    rng = np.random.default_rng(seed)
    columns = {
        "x": rng.uniform(low, 4, n),
        "y": rng.gamma(4, size=n),
        "w": rng.uniform(1, 9, n),
        "k": rng.integers(0, 6, n),
        "n": rng.integers(6, 9, n),
        "site": np.resize(list("dcba"), n),
        "kind": np.resize(list("rqp"), n),
        "answer": np.resize(["yes", "no", "no", "no", "yes"], n),
        "status": np.resize(["right", "none", "left"], n),
    }
    return pd.DataFrame(columns, index=[f"row{i}" for i in range(n)])


OLD, NEW = table(48, 0), table(7, 1, low=2)


def built(*formulas, frame=OLD, **options):
    model = bambi.Model(bambi.Formula(*formulas), frame, **options)
    model.build()
    return model


def one_draw(model):
    inner, rng, draws = model.backend.model, np.random.default_rng(0), {}
    weights = [each for each in inner.deterministics if each.name.endswith("_weights")]
    for rv in (*inner.free_RVs, *reading.stored_effects(inner), *weights):
        values = rng.uniform(0.1, 0.6, shape_of(rv))
        values = np.sort(values) if rv.name == "threshold" else values
        dims = inner.named_vars_to_dims.get(rv.name, ())
        draws[rv.name] = (("chain", "draw", *dims), values[None, None])
    draws = xr.Dataset(draws).assign_coords(chain=[0], draw=[0])
    draws = draws.assign_coords({d: list(v) for d, v in inner.coords.items() if d in draws.dims})
    [rv] = inner.observed_RVs
    observed = xr.Dataset({rv.name: ("__obs__", evaluate(inner.rvs_to_values[rv]))})
    groups = {"posterior": draws, "observed_data": observed}
    kind = compat.GROUPED_DATA[-1]
    return kind.from_dict(groups) if kind is xr.DataTree else kind(**groups)


def log_density(model, idata, frame):
    new, _ = on_frame(model, frame)
    value_graphs, draws = ValueGraphs(new, reading.stored_effects(new)), group(idata, "posterior")
    [rv] = new.observed_RVs
    logp = pm.logp(value_graphs.distribution(rv), value_graphs.value(rv), warn_rvs=False)
    values = {
        value_graphs.value(each): reading.as_sampled(
            model, each.name, lambda name: draws[name].values[0, 0][..., None]
        )[..., 0]
        for each in (*new.free_RVs, *reading.stored_effects(new))
    }
    constants = {x: x.type.filter_variable(pm.math.constant(v)) for x, v in values.items()}
    return evaluate(substitute([logp], constants)[0])


def predicted(model, idata, frame, name):
    return group(model.predict(idata, data=frame, inplace=False), "posterior")[name].values[0, 0]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, df=5) + scale(w) + poly(k, 2)",
        "y ~ x * kind + C(n) + offset(w) + (x | site) + (1 | site:answer)",
        "y ~ 0 + kind + (0 + kind | n)",
        "y ~ hsgp(x, m=5, c=1.5)",
        "y ~ w + hsgp(x, m=4, c=2, by=kind)",
        "weighted(y, w) ~ center(x)",
    ],
)
def test_new_rows_pass_through_the_fitted_transforms(formula):
    model = built(formula)
    idata, inner = one_draw(model), model.backend.model
    sigma = group(idata, "posterior")["sigma"].item()
    expected = stats.norm.logpdf(NEW["y"], predicted(model, idata, NEW, "mu"), sigma)
    assert_close(log_density(model, idata, NEW), expected)
    assert_close(log_density(model, idata, NEW[:1]), expected[:1])
    assert model.backend.model is inner
    assert len(inner.coords["__obs__"]) == len(OLD)


def _censored(distribution, frame):
    choices = [distribution.logsf(frame["y"]), distribution.logcdf(frame["y"])]
    sides = [frame["status"] == "right", frame["status"] == "left"]
    return np.select(sides, choices, distribution.logpdf(frame["y"]))


@pytest.mark.filterwarnings("ignore:The likelihood of .* is censored")
@pytest.mark.parametrize(
    ("response", "family", "density"),
    [
        ("censored(y, status)", "gaussian", _censored),
        (
            "truncated(y, lb=0.1)",
            "gaussian",
            lambda distribution, f: distribution.logpdf(f["y"]) - distribution.logsf(0.1),
        ),
        ("weighted(y, w)", "gaussian", lambda distribution, f: distribution.logpdf(f["y"])),
        ("p(k, n)", "binomial", lambda p, f: stats.binom.logpmf(f["k"], f["n"], p)),
        ("p(k, 9)", "binomial", lambda p, f: stats.binom.logpmf(f["k"], 9, p)),
        ("answer", "bernoulli", lambda p, f: stats.bernoulli.logpmf(f["answer"] == "no", p)),
        ("kind[q]", "bernoulli", lambda p, f: stats.bernoulli.logpmf(f["kind"] == "q", p)),
    ],
)
def test_kinds_of_response(response, family, density):
    model = built(f"{response} ~ x", family=family)
    idata = one_draw(model)
    draw = {name: values.item() for name, values in group(idata, "posterior").data_vars.items()}

    def expected(frame):
        linear = draw["Intercept"] + draw["x"] * frame["x"].to_numpy()
        is_normal = family == "gaussian"
        distribution = (
            stats.norm(linear, draw["sigma"]) if is_normal else stats.logistic.cdf(linear)
        )
        return density(distribution, frame)

    name = model.backend.model.observed_RVs[0].name
    assert_close(surprisal(idata, model, name), -expected(OLD))
    for frame in (NEW, NEW[:1]):
        assert_close(log_density(model, idata, frame), expected(frame), atol=1e-6)


@pytest.mark.parametrize("family", ["categorical", "cumulative"])
def test_new_rows_keep_the_codes_of_their_categories(family):
    model = built("kind ~ x", family=family)
    idata, frame = one_draw(model), NEW[NEW["kind"] == "r"]
    assert reading.categories_of(model) == ["p", "q", "r"]
    assert_close(
        log_density(model, idata, frame), np.log(predicted(model, idata, frame, "p")[:, 2])
    )


@pytest.mark.parametrize(
    ("response", "labels"),
    [("answer", ["yes", "no"]), ("answer[yes]", ["no", "yes"]), ("kind[q]", ["not q", "q"])],
)
def test_labels_of_a_binary_response(response, labels):
    assert reading.categories_of(built(f"{response} ~ x", family="bernoulli")) == labels


def test_an_unseen_group_is_a_further_label():
    model = built("y ~ (x | site)")
    with pm.Model() as enclosing:
        new, _ = on_frame(model, NEW.assign(site=list("azbzyaa")))
    assert list(new.coords["site__factor_dim"]) == list("abcdzy")
    assert not enclosing.named_vars
    assert reading.categories_of(model) is None


@pytest.mark.parametrize(
    ("formula", "frame", "message"),
    [
        ("y ~ kind", NEW.assign(kind="s"), "'kind' has the level 's'"),
        ("y ~ x", NEW.drop(columns="y"), "lack the column 'y'"),
        ("y ~ x", NEW.assign(x=np.nan), "missing values in 'x'"),
        ("y ~ x", NEW.assign(x="far"), "'x' cannot be computed"),
        ("y ~ x", NEW[:0], "no complete row"),
        ("y ~ (1 | I(x > np.median(x)))", NEW, "more than each row's own values"),
        ("y ~ I(x - np.mean(x))", NEW, "more than each row's own values"),
    ],
)
def test_unusable_frames_are_refused(formula, frame, message):
    with pytest.raises(ValueError, match=message):
        on_frame(built(formula, extra_namespace={"np": np}), frame)


def test_the_fitted_rows_are_those_that_dropna_left():
    frame = OLD.assign(x=OLD["x"].mask(OLD.index == "row2"), w=np.nan)
    model = built("y ~ x", frame=frame, dropna=True)
    for rows in (reading.frame_of(model), on_frame(model, frame)[1]):
        assert list(rows.index) == list(OLD.index.drop("row2"))
        assert "site" in rows


def test_the_fitted_rows_outlast_a_change_to_the_users_frame():
    frame = OLD[["x", "y"]].copy()
    model = built("y ~ x", frame=frame)
    frame["x"] = 0.0
    assert reading.frame_of(model)["x"].equals(OLD["x"])


def score_rebuilt(formula, frame):
    model = built(formula)
    idata, options = one_draw(model), {"density": "predictive", "progressbar": False}
    reference = ps.score(idata, model, tail="empirical", alpha=0.1, **options)
    scores = ps.score(idata, built(formula, frame=frame), reference=reference, progressbar=False)
    assert_close(scores["y_surprisal"], -log_density(model, idata, frame))


@pytest.mark.parametrize("term", ["bs(x, df=4)", "exp(scale(x))", "hsgp(x, m=4, c=2)", "kind"])
def test_a_rebuilt_model_that_has_learned_anew_is_refused(term):
    with pytest.raises(ValueError, match=r"levels of '(bs|exp|hsgp|kind).*data=frame"):
        score_rebuilt(f"y ~ {term}", NEW[NEW["kind"] != "p"])


def test_a_rebuilt_model_that_learns_nothing_is_scored():
    score_rebuilt("y ~ log(x) + bs(w, df=3, lower_bound=0, upper_bound=9) + (1 | site)", NEW[:3])
    with pytest.warns(ps.SurprisalWarning, match="first level of 'kind'"):
        score_rebuilt("y ~ kind", NEW)
