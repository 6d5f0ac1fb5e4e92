"""Score the two kinds of variable for which ``score`` would take too long in every round.

A marginal GP would be compiled anew for each mask, and rows without a closed form would be
simulated far more precisely than the search needs. These compile once, and only steer the search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import MvStudentTRV
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.random.basic import MvNormalRV
from scipy import stats
from scipy.special import logsumexp

from pymc_surprisal.graph.forward_sample import with_own_generators
from pymc_surprisal.graph.rewrite import op_of, substitute
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.refitting.masked_logp import Term
from pymc_surprisal.refitting.responses import Response
from pymc_surprisal.refitting.search.nuts_chain import Chain, Point

# The rows' density is averaged over one draw in this many, and the others give a replicate each.
_DRAWS_PER_COMPONENT = 10
_MOST_COMPONENTS = 60
# With this many replicates beyond a row, their share is a better p than a fitted curve's.
_ENOUGH_BEYOND = 5
_BATCH_VALUES = 2**21


class RoughScores(NamedTuple):
    """One entry for each observation, given the other kept ones. Only a left-out one's p holds."""

    tail_prob: np.ndarray
    surprisal: np.ndarray
    entropy: np.ndarray


class VectorScorer:
    """Scores the entries of one Normal or Student-t vector, whose conditionals are of that kind."""

    def __init__(self, response: Response, term: Term, chain: Chain) -> None:
        vector, self._present = response.vector, response.present
        assert vector is not None
        self._data, kept = response.observed.filled[self._present], term.kept & self._present
        values = pt.constant(response.observed.filled)[kept.nonzero()]
        inside, outside = (
            rv.owner.op.dist_params(rv.owner)
            for rv in (
                vector.restricted(kept).conditionals(values),
                vector.predictions(kept, values),
            )
        )
        zeros = pt.zeros(self._present.shape)
        parameters = [
            pt.set_subtensor((zeros + other)[kept.nonzero()], own)
            for own, other in zip(inside, outside, strict=True)
        ]
        self._parameters = chain.compile(parameters)

    def __call__(self, draws: Sequence[Point], kept: np.ndarray) -> RoughScores:
        by_draw = np.array([self._parameters(draw) for draw in draws])[..., self._present]
        *nu, centre, scale = by_draw.swapaxes(0, 1)
        each = stats.t(*nu, centre, scale) if nu else stats.norm(centre, scale)
        below, above = each.cdf(self._data).mean(axis=0), each.sf(self._data).mean(axis=0)
        surprisal = _surprisal(each.logpdf(self._data), kept)
        entropy = np.log(scale) + stats.norm.entropy()  # Near enough, as nu exceeds their number.
        return RoughScores(2 * np.minimum(below, above), surprisal, entropy.mean(axis=0))


class RowScorer:
    """Scores independent rows, as of a Multinomial, against a few hundred replicates.

    A replicate's surprisal is about a shifted chi-square, so three moments give its far tail.
    """

    def __init__(self, response: Response, term: Term, chain: Chain) -> None:
        density = response.pointwise
        self._name, self._present = response.name, response.present
        self._data = response.observed.filled
        [logp] = substitute([density.logp], {density.value: (value := density.value.type())})
        batch = pt.tensor("rows of replicates", dtype=value.dtype, shape=(None, *value.type.shape))
        self._logp = chain.compile([vectorize_graph(logp, {value: batch})], batch)
        self._replicate = chain.compile([with_own_generators(density.replicate)])

    def __call__(self, draws: Sequence[Point], kept: np.ndarray) -> RoughScores:
        step = max(_DRAWS_PER_COMPONENT, len(draws) // _MOST_COMPONENTS)
        # A replicate from one of the components would be less surprising than the data can be.
        components, others = draws[::step], [x for i, x in enumerate(draws) if i % step]
        observed, *simulated = self._mixed(components, [self._data, *self._replicates(others)])
        finite = np.ma.masked_invalid(simulated)
        mean, sd = finite.mean(axis=0).filled(np.nan), finite.std(axis=0).filled(np.nan)
        with np.errstate(all="ignore"):
            skew = (((finite - mean) / sd) ** 3).mean(axis=0).filled(0)
            fitted = np.nan_to_num(stats.pearson3.sf(observed, skew.clip(0), mean, sd))
        n_beyond = (np.array(simulated) >= observed - 1e-7).sum(axis=0)
        tail_prob = np.where(n_beyond >= _ENOUGH_BEYOND, n_beyond / len(simulated), fitted)
        at_data = np.array([self._log_density(draw, self._data[None])[0] for draw in draws])
        return RoughScores(tail_prob, _surprisal(at_data, kept), mean)

    def _replicates(self, draws: Sequence[Point]) -> list[np.ndarray]:
        try:
            return [np.array(self._replicate(draw)[0]) for draw in draws]
        except NotImplementedError as error:
            raise AssumedUnavailable(
                f"The likelihood of {self._name!r} has no `random` function to simulate from."
            ) from error

    def _mixed(self, draws: Sequence[Point], data_sets: list[np.ndarray]) -> np.ndarray:
        """Return the predictive surprisals, as (data sets, rows)."""
        size, parts = max(_BATCH_VALUES // self._data.size, 1), []
        for start in range(0, len(data_sets), size):
            batch = np.array(data_sets[start : start + size], dtype=self._data.dtype)
            total = np.full((len(batch), self._present.sum()), -np.inf)
            for draw in draws:
                total = np.logaddexp(total, self._log_density(draw, batch))
            parts.append(np.log(len(draws)) - total)
        return np.concatenate(parts)

    def _log_density(self, draw: Point, batch: np.ndarray) -> np.ndarray:
        return self._logp({**draw, "rows of replicates": batch})[0][:, self._present]


def shortcut_for(response: Response, term: Term, chain: Chain) -> VectorScorer | RowScorer | None:
    """Return the variable's quick scorer, or None if ``score`` is quick enough."""
    if response.vector is not None:
        return VectorScorer(response, term, chain)
    has_rows = response.observed.data.size > response.present.size > 1
    has_closed_form = isinstance(op_of(response.distribution), MvNormalRV | MvStudentTRV)
    is_simulated = has_rows and not (has_closed_form or response.is_series)
    return RowScorer(response, term, chain) if is_simulated else None


def _surprisal(log_density: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Average (draws, observations) over the draws, with importance weights where ``kept``."""
    sign = np.where(kept, -1, 1)
    return -sign * (logsumexp(sign * log_density, axis=0) - np.log(len(log_density)))
