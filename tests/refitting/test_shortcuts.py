"""The scorers that the search compiles once, against SciPy."""

import numpy as np
import pymc as pm
from fits import assert_close
from scipy import stats

from pymc_surprisal.refitting.masked_model import masked_model
from pymc_surprisal.refitting.responses import read_responses
from pymc_surprisal.refitting.search.nuts_chain import Chain
from pymc_surprisal.refitting.search.shortcuts import shortcut_for


def scorer_and_mask(model, rng):
    response = read_responses(model, {})["y"]
    masked = masked_model(model, [response], {"y": response.present}, changeable=True)
    (term := masked.terms["y"]).kept.set_value(response.present)
    return shortcut_for(response, term, Chain(masked.model, {}, rng)), term.kept


def test_a_vectors_entries_are_given_the_other_kept_ones_as_the_mask_changes(rng):
    y, steps = np.array([0.3, -0.4, 4.0, 0.8, 1.1, 0.2]), np.arange(6)
    cov = np.exp(-abs(steps[:, None] - steps) / 3)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu") * np.ones(6), cov, observed=y)
    scorer, mask = scorer_and_mask(model, rng)

    def z_and_sd(i, kept):
        given = kept & (steps != i)
        gain = np.linalg.solve(cov[np.ix_(given, given)], cov[given, i])
        sd = np.sqrt(1 - gain @ cov[given, i])
        return (y[i] - 0.5 - gain @ (y[given] - 0.5)) / sd, sd

    for kept in (steps != 2, steps % 2 == 1):
        mask.set_value(kept)
        scores = scorer([{"mu": np.array(0.5)}] * 2, kept)
        z, sd = np.transpose([z_and_sd(i, kept) for i in steps])
        assert_close(scores.surprisal, -stats.norm.logpdf(z) + np.log(sd))
        assert_close(scores.surprisal - scores.entropy, (z**2 - 1) / 2)
        assert_close(scores.tail_prob, 2 * stats.norm.sf(abs(z)), atol=0)


def test_multinomial_rows_fall_on_the_right_side_of_the_bar(rng):
    rows = np.array([[20, 12, 8], [15, 14, 11], [12, 14, 14], [4, 10, 26]])
    exact = stats.multinomial(40, [0.5, 0.3, 0.2])
    with pm.Model() as model:
        pm.Multinomial("y", rows.sum(axis=1), exact.p + 0 * pm.Normal("unused"), observed=rows)
    scorer, _ = scorer_and_mask(model, rng)
    scores = scorer([{"unused": np.array(0.0)}] * 600, np.zeros(4, dtype=bool))
    masses = exact.pmf([[a, b, 40 - a - b] for a in range(41) for b in range(41 - a)])
    p = np.array([masses[masses <= own * (1 + 1e-9)].sum() for own in exact.pmf(rows)])
    assert_close(scores.surprisal, -exact.logpmf(rows))
    assert_close(scores.entropy, np.full(4, exact.entropy()), atol=0.2)
    assert_close(scores.tail_prob[:3], p[:3], atol=4 * np.sqrt(0.25 / 540))
    assert scores.tail_prob[2] > 1e-3
    assert max(scores.tail_prob[3], p[3]) < 1e-6
