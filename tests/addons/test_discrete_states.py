"""Markov chains, and models whose discrete states pymc-extras has summed out."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from fits import assert_close, score, surprisal
from refitting.test_masked import without
from scipy import stats

pmx = pytest.importorskip("pymc_extras")
Chain = pmx.distributions.DiscreteMarkovChain

MOVES, START = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4])
MEANS, Y = np.array([-2.0, 3.0]), np.array([-2.2, 2.5, 0.4, 7.0, -1.0])
POINT = {"mu": MEANS}


def test_a_chain_by_step():
    y = np.array([0, 0, 1, 1, 0])
    with pm.Model() as model:
        Chain("y", P=MOVES, init_dist=pm.Categorical.dist(START), observed=y)
    scores = score(None, model, tail="assumed")
    assert_close(scores["y_surprisal"], -np.log([0.6, 0.9, 0.1, 0.7, 0.3]))
    assert_close(scores["y_tail_prob"], [1, 1, 0.1, 1, 0.3], atol=1e-6)
    assert_close(surprisal(None, model, joint="y_dim_0"), scores["y_surprisal"].sum())


def test_new_steps_of_a_chain_are_given_the_last_fitted_state():
    with pm.Model(coords={"day": range(3)}) as model:
        seen = pm.Data("seen", [0, 0, 1], dims="day")
        Chain("y", P=MOVES, init_dist=pm.Categorical.dist(START), observed=seen, dims="day")
    found = surprisal(None, model, data={"seen": [0, 0]}, coords={"day": [3, 4]})
    assert_close(found, -np.log([0.3, 0.9]))


@pytest.mark.parametrize("varies", [False, True])
def test_chains_of_second_order_with_their_own_matrices(rng, varies):
    y, moves = rng.integers(3, size=(2, 6)), rng.dirichlet(np.ones(3), size=(2, 4, 3, 3))
    with pm.Model() as model:
        start, given = pm.Categorical.dist([0.2, 0.3, 0.5]), moves if varies else moves[:, 0]
        Chain("y", P=given, init_dist=start, n_lags=2, time_varying_P=varies, observed=y)
    later = [[moves[s, t * varies][*y[s, t : t + 3]] for t in range(4)] for s in range(2)]
    expected = np.hstack([np.array([0.2, 0.3, 0.5])[y[:, :2]], later])
    assert_close(surprisal(None, model), -np.log(expected))


@pytest.mark.parametrize(
    ("state", "weights"),
    [
        (lambda: pm.Bernoulli("z", 0.4, shape=5), START),
        (lambda: pm.Categorical("z", START, shape=5), START),
        (lambda: pm.DiscreteUniform("z", 0, 1, shape=5), [0.5, 0.5]),
    ],
)
def test_a_mixture_by_point(state, weights):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", shape=2)[state()], observed=Y)
    scores = score(POINT, pmx.marginalize(model, ["z"]), tail="assumed")
    density = stats.norm.pdf(Y[:, None], MEANS) @ weights
    grid = stats.norm.pdf(np.arange(-12, 12, 1e-4)[:, None], MEANS) @ weights
    assert_close(scores["y_surprisal"], -np.log(density))
    assert_close(scores["y_tail_prob"], [grid[grid <= f].sum() * 1e-4 for f in density], rtol=3e-3)


@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
def test_a_variable_is_given_those_that_share_its_state():
    counts = np.array([0, 9, 4, 1, 2])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=5)
        pm.Poisson("k", 1 + 5 * z, observed=counts)
        pm.Normal("y", pm.Normal("mu", shape=2)[z], observed=Y)
    weights = START * stats.poisson.pmf(counts[:, None], [1, 6])
    expected = (weights * stats.norm.pdf(Y[:, None], MEANS)).sum(1) / weights.sum(1)
    assert_close(surprisal(POINT, pmx.marginalize(model, ["z"])), -np.log(expected))


def over_all_paths(y):
    total = 0
    for path in map(np.array, product([0, 1], repeat=len(y))):
        chance = START[path[0]] * MOVES[path[:-1], path[1:]].prod()
        total += chance * stats.norm.pdf(y, MEANS[path]).prod()
    return -np.log(total)


@pytest.mark.parametrize("y", [Y, np.array([Y, Y[::-1]])])
def test_a_hidden_markov_model_by_step(y):
    with pm.Model() as model:
        z = Chain("z", P=MOVES, init_dist=pm.Categorical.dist(START), shape=y.shape)
        pm.Normal("y", pm.Normal("mu", shape=2)[z], observed=y)
    so_far = [[over_all_paths(row[: t + 1]) for t in range(5)] for row in np.atleast_2d(y)]
    expected = np.diff(so_far, prepend=0).reshape(y.shape)
    assert_close(surprisal(POINT, pmx.marginalize(model, ["z"])), expected)


def test_rows_that_share_a_state_get_one_score():
    y = np.array([Y, Y + 1]).T
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=5)
        pm.Normal("y", pm.Normal("mu", shape=2)[z][:, None], observed=y)
    expected = stats.norm.pdf(y[..., None], MEANS).prod(axis=1) @ START
    assert_close(surprisal(POINT, pmx.marginalize(model, ["z"])), -np.log(expected))


def test_columns_that_share_a_state_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.4, shape=2), observed=np.eye(2))
    with pytest.raises(ValueError, match="not the first axes"):
        surprisal(None, pmx.marginalize(model, ["z"]))


def test_a_normal_effect_that_was_integrated_out():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", 1, 3, shape=5), 4, observed=Y)
    assert_close(surprisal(None, pmx.marginalize(model, ["z"])), -stats.norm.logpdf(Y, 1, 5))


def test_a_refit_of_a_chain_imputes_the_state():
    with pm.Model() as model:
        Chain("y", P=MOVES, init_dist=pm.Categorical.dist(START), observed=[0, 1, 0])
    logp = without(model, y=np.array([False, True, False])).compile_logp()
    odds = np.exp(logp({"y_imputed": [0]}) - logp({"y_imputed": [1]}))
    assert_close(odds, 0.9 * 0.9 / (0.1 * 0.3), rtol=1e-6)
