"""A left-out row has no say: the density and its gradient are those of a model of the kept rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import assert_close
from pytensor.compile.mode import Mode

from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import read_responses

# In rows 0 and 3 exp(b * x) overflows, 2 + b * x is negative, and x may be no number at all.
OUT = np.array([True, False, False, True, False, False])
X = np.array([-1e4, 0.0, 0.5, 1e4, -0.4, 1.0])
REALS = np.array([1e200, 0.4, -1.0, 0.3, 0.0, 2.0])
POSITIVE = np.array([-1.0, 0.4, 1.5, 0.0, 0.2, 2.0])
SHARES = np.array([1.0, 0.4, 0.9, 0.0, 0.2, 0.5])
COUNTS = np.array([900, 0, 3, -1, 2, 1])
CHOICES = np.array([2, 0, 2, 1, 1, 0])
PAIRS = np.column_stack([REALS, POSITIVE])
TALLIES = np.array([[5, 0, 0], [1, 2, 2], [0, 1, 4], [0, 0, 5], [3, 1, 1], [2, 2, 1]])
CUTS = np.array([-0.5, 0.8])


def three(eta):
    return pt.stack([pt.zeros_like(eta), eta, -0.5 * eta], axis=-1)


def shifted(eta, size):
    return pt.exp(eta) + pm.Normal.dist(size=size)


# Each likelihood's data, its class, and its parameters as a function of eta = b * x.
LIKELIHOODS = {
    "Normal, with a linear sd": (REALS, pm.Normal, lambda eta: {"mu": eta, "sigma": 2 + eta}),
    "StudentT": (REALS, pm.StudentT, lambda eta: {"nu": 4, "mu": eta, "sigma": pt.exp(eta)}),
    "SkewNormal": (REALS, pm.SkewNormal, lambda eta: {"mu": pt.exp(eta), "sigma": 1, "alpha": 2}),
    "LogNormal": (POSITIVE, pm.LogNormal, lambda eta: {"mu": pt.log(2 + eta), "sigma": 1}),
    "Gamma": (POSITIVE, pm.Gamma, lambda eta: {"alpha": 2, "beta": pt.exp(-eta)}),
    "Weibull": (POSITIVE, pm.Weibull, lambda eta: {"alpha": 2, "beta": pt.exp(eta)}),
    "Beta": (SHARES, pm.Beta, lambda eta: {"mu": pt.sigmoid(eta), "nu": 5}),
    "Poisson": (COUNTS, pm.Poisson, lambda eta: {"mu": pt.exp(eta)}),
    "NegativeBinomial": (COUNTS, pm.NegativeBinomial, lambda eta: {"mu": pt.exp(eta), "alpha": 2}),
    "Binomial": (COUNTS, pm.Binomial, lambda eta: {"n": 5, "p": 0.4 + eta / 2}),
    "Bernoulli": (CHOICES % 2, pm.Bernoulli, lambda eta: {"p": pm.math.invprobit(eta)}),
    "zero-inflated": (COUNTS, pm.ZeroInflatedPoisson, lambda eta: {"psi": 0.7, "mu": pt.exp(eta)}),
    "hurdle": (
        POSITIVE * (POSITIVE != 0.2),
        pm.HurdleLogNormal,
        lambda eta: {"psi": pt.sigmoid(eta), "mu": eta, "sigma": pt.exp(eta)},
    ),
    "Categorical": (
        CHOICES,
        pm.Categorical,
        lambda eta: {"p": pt.exp(three(eta)) / pt.exp(three(eta)).sum(axis=-1, keepdims=True)},
    ),
    "OrderedLogistic": (
        CHOICES,
        pm.OrderedLogistic,
        lambda eta: {"eta": pt.exp(eta), "cutpoints": CUTS, "compute_p": False},
    ),
    "a mixture": (
        REALS,
        pm.NormalMixture,
        lambda eta: {"w": [0.2, 0.3, 0.5], "mu": three(eta), "sigma": pt.exp(three(eta))},
    ),
    "a mixture of two kinds": (
        REALS,
        pm.Mixture,
        lambda eta: {
            "w": [0.2, 0.8],
            "comp_dists": [pm.Normal.dist(pt.exp(eta)), pm.Laplace.dist(eta, 2 + eta)],
        },
    ),
    "censored": (
        REALS,
        pm.Censored,
        lambda eta: {"dist": pm.Normal.dist(eta, pt.exp(eta)), "lower": -1, "upper": 2},
    ),
    "truncated, with its centre at the bound": (
        POSITIVE,
        pm.Truncated,
        lambda eta: {"dist": pm.StudentT.dist(4, mu=eta, sigma=pt.exp(eta)), "lower": 0},
    ),
    "censored, with its centre at the bound": (
        POSITIVE * (X != 0),
        pm.Censored,
        lambda eta: {
            "dist": pm.StudentT.dist(4, mu=eta, sigma=pt.exp(eta)),
            "lower": 0,
            "upper": 9,
        },
    ),
    "TruncatedNormal": (POSITIVE, pm.TruncatedNormal, lambda eta: {"mu": pt.exp(eta), "lower": 0}),
    "a mixture with one bound each": (
        POSITIVE,
        pm.Mixture,
        lambda eta: {
            "w": [0.2, 0.8],
            "comp_dists": [
                pm.TruncatedNormal.dist(eta, lower=0),
                pm.TruncatedNormal.dist(pt.exp(eta), upper=3),
            ],
        },
    ),
    "censored on one side": (
        POSITIVE,
        pm.Censored,
        lambda eta: {"dist": pm.Weibull.dist(2, pt.exp(eta)), "lower": None, "upper": 2},
    ),
    "Multinomial": (
        TALLIES,
        pm.Multinomial,
        lambda eta: {"n": 5, "p": pt.special.softmax(three(pt.exp(eta)), axis=-1)},
    ),
    "DirichletMultinomial": (
        TALLIES,
        pm.DirichletMultinomial,
        lambda eta: {"n": 5, "a": pt.exp(three(eta))},
    ),
    "MvNormal rows": (
        PAIRS,
        pm.MvNormal,
        lambda eta: {"mu": pt.exp(three(eta)[:, 1:]), "cov": np.eye(2) + 0.5},
    ),
    "one MvNormal vector": (
        REALS,
        pm.MvNormal,
        lambda eta: {"mu": pt.exp(eta), "cov": np.eye(eta.type.shape[0]) + 0.5},
    ),
    "CustomDist": (
        REALS,
        lambda name, eta, observed: pm.CustomDist(name, eta, dist=shifted, observed=observed),
        lambda eta: {"eta": eta},
    ),
}


def built(kind, x, rows, predictor=lambda b, x: b * x, gap=None):
    data, distribution, parameters = LIKELIHOODS[kind]
    if gap is not None:
        data = np.ma.masked_array(data, copy=True)
        data[gap] = np.ma.masked
    with pm.Model() as model:
        eta = pt.specify_shape(predictor(pm.Normal("b"), x[rows]), data[rows].shape[:1])
        distribution("y", **parameters(eta), observed=data[rows])
    return model


def density_and_gradient(model):
    # A uniform stand-in for an imputed count adds a constant, which no sampler sees.
    uniform = [x for x in model.free_RVs if isinstance(x.owner.op, pm.DiscreteUniform)]
    constant = model.logp(uniform) if uniform else 0
    graphs, mode = [model.logp() - constant, model.dlogp()], Mode("py", "minimum_compile")
    ones = {x.name: np.ones([n or 1 for n in x.type.shape], x.dtype) for x in model.value_vars}
    point = ones | {"b": 0.3}
    with np.errstate(all="ignore"):
        logp, gradient = model.compile_fn(graphs, inputs=model.value_vars, mode=mode)(point)
    return [logp, *gradient]


def assert_no_say(build, changeable=False):
    model = build(slice(None))
    responses = list(read_responses(model, {}).values())
    masked = masked_model(model, responses, {"y": OUT}, changeable=changeable).model
    expected = density_and_gradient(build(~OUT))
    assert np.isfinite(expected).all()
    assert_close(density_and_gradient(masked), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_each_likelihood(kind):
    assert_no_say(lambda rows: built(kind, X, rows))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "kind", [kind for kind, (data, *_) in LIKELIHOODS.items() if data.ndim == 1]
)
def test_each_likelihood_beside_an_imputed_value(kind):
    assert_no_say(lambda rows: built(kind, X, rows, gap=2))


@pytest.mark.parametrize("changeable", [False, True], ids=["in the refit", "in the search"])
@pytest.mark.parametrize(
    "predictor",
    [
        lambda b, x: b * pm.Data("x", x),
        lambda b, x: np.column_stack([x, x**2]) @ pt.stack([b, b**2]),
        lambda b, x: (np.column_stack([x, -x]) * pt.stack([b, b**2])).sum(axis=1),
        lambda b, x: pm.Deterministic("eta", pt.stack([b, -b])[(x > 0).astype(int)] * x),
    ],
    ids=["a container", "a product", "a sum", "a slope by group"],
)
def test_each_way_in_of_an_infinite_predictor(predictor, changeable):
    x = np.where(OUT, np.inf, X)
    assert_no_say(lambda rows: built("Poisson", x, rows, predictor), changeable)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("changeable", [False, True], ids=["in the refit", "in the search"])
@pytest.mark.parametrize("kind", ["StudentT", "MvNormal rows"])
def test_a_wild_value_beside_an_imputed_row(kind, changeable):
    assert_no_say(lambda rows: built(kind, X, rows, gap=2), changeable)
