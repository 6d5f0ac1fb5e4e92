"""The model's own tail probability, entropy and quantiles, where no sum or integral serves."""

from dataclasses import dataclass

import numpy as np

from pymc_surprisal.aliases import Density
from pymc_surprisal.messages import AssumedUnavailable
from pymc_surprisal.protocols import Modelled, Simulator
from pymc_surprisal.stats.over_draws.densities import DENSITIES
from pymc_surprisal.stats.over_draws.log_sums import log_sum_rows
from pymc_surprisal.stats.over_draws.weights import log_weights
from pymc_surprisal.stats.over_y.replicates import Replicates
from pymc_surprisal.utils import vector_math
from pymc_surprisal.utils.memory import require_memory
from pymc_surprisal.utils.parallel.chunks import batches, whole_block
from pymc_surprisal.utils.parallel.workers import Workers

# Each replicate is evaluated under each draw. Both counts shrink, down to their least, so that
# replicates x draws x the size of the data stays near the budget.
_BUDGET = 10**8
_REPLICATES = (2_000, 20_000)
_LEAST_DRAWS = 100
_BATCH_VALUES = 2**20
_TIED = 1e-7
# Quantiles need the replicates all at once, but no density of them.
_QUANTILE_DRAWS = 1000
_QUANTILE_VALUES = 2**23
_QUANTILE_REPLICATES = (1_000, 10_000)


@dataclass(frozen=True)
class Simulated:
    """One entry for each chosen observation."""

    probability: np.ndarray
    entropy: np.ndarray
    floor: float


def simulate(
    likelihood: Modelled,
    density: Density,
    chosen: np.ndarray,
    seed: int,
    workers: Workers,
) -> Simulated:
    """Compare each observation with replicates drawn from its own f, on a thinned posterior."""
    size = 1 if likelihood.observed is None else likelihood.observed.size
    likelihood = likelihood.thinned(max(_BUDGET // (_REPLICATES[0] * size), _LEAST_DRAWS))
    n_replicates = int(np.clip(_BUDGET // (likelihood.n_draws * size), *_REPLICATES))
    require_memory(40 * size * likelihood.n_draws, f"Simulating {likelihood.name!r}")
    simulator, observations = likelihood.simulator(seed), likelihood.observations[chosen]
    draws = range(likelihood.n_draws)
    observed = np.array(
        [simulator.log_density(d, simulator.data[None])[0, observations] for d in draws]
    ).T
    weights = log_weights(density, observed)
    level = log_sum_rows(np.where(np.isneginf(weights), 0, observed) + weights) + _TIED

    rng = np.random.default_rng(seed)
    n_below, n_tied, total_surprisal = np.zeros((3, len(observations)))
    with workers.progress_bar(f"Simulating {likelihood.name}") as show_progress:
        for batch in batches(range(n_replicates), max(_BATCH_VALUES // size, 1)):
            replicates, origins = _replicates(simulator, observations, weights, len(batch), rng)
            mixed, own = _log_densities(simulator, observations, weights, replicates, origins)
            n_below += (mixed <= level).sum(axis=0)
            n_tied += (np.abs(mixed - level) <= 2 * _TIED).sum(axis=0)
            total_surprisal -= (mixed if DENSITIES[density].has_single_f else own).sum(axis=0)
            show_progress(batch.stop / n_replicates)
    if (is_flat := n_tied == n_replicates).any():
        _require_dependence(likelihood.name, simulator, observations[is_flat])
    # The observation counts as one of the replicates, which keeps p valid and above zero.
    floor = 1 / (1 + n_replicates)
    return Simulated((1 + n_below) * floor, total_surprisal / n_replicates, floor)


def simulated_values(
    likelihood: Modelled,
    source: Modelled,
    density: Density,
    chosen: np.ndarray,
    seed: int,
    with_unweighted: bool,
) -> Replicates:
    """Simulate each chosen observation from ``source``, with the weights of the likelihood's f."""
    likelihood = likelihood.thinned(_QUANTILE_DRAWS)
    simulator = source.thinned(_QUANTILE_DRAWS).simulator(seed)
    observations, rng = likelihood.observations[chosen], np.random.default_rng(seed)
    observed, size = simulator.data[observations], simulator.data.size
    count = int(np.clip(_QUANTILE_VALUES // size, *_QUANTILE_REPLICATES))
    require_memory(48 * size * count, f"Simulating {likelihood.name!r}")

    def sample(weights: np.ndarray, count: int) -> np.ndarray:
        data_sets = _replicates(simulator, observations, weights, count, rng)[0]
        return data_sets[:, observations].reshape(count, -1).T.astype(float)

    values = unweighted = np.empty((0, count))
    if observations.size:
        weights = log_weights(density, _at_observed(likelihood, observations))
        values = unweighted = sample(weights, count)
        if with_unweighted and DENSITIES[density].leaves_out:
            unweighted = sample(np.zeros_like(weights), _QUANTILE_REPLICATES[0])
    is_used, on_integers = np.ones(observed.shape, bool), source.supports()[:1] == ["integers"]
    return Replicates(
        likelihood.name, is_used, observed.ravel(), values, None, unweighted, on_integers
    )


def _at_observed(likelihood: Modelled, observations: np.ndarray) -> np.ndarray:
    density = likelihood.log_density()
    return whole_block(density, observations, range(density.n_draws))


def _require_dependence(name: str, simulator: Simulator, observations: np.ndarray) -> None:
    """Tell a flat density, which ends somewhere, from a `logp` that ignores its value."""
    data = simulator.data
    far = np.stack([data, np.full_like(data, -100), 2 * np.abs(data) + 100])
    if (np.ptp(simulator.log_density(0, far)[:, observations], axis=0) == 0).any():
        raise AssumedUnavailable(
            f"The `logp` of {name!r} gives the same result whatever its value, so it says nothing "
            "of how likely other values would have been."
        )


def _replicates(
    simulator: Simulator,
    observations: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return data sets in which each observation comes from a draw picked by its own weights."""
    shares = np.cumsum(np.exp(weights), axis=1)
    ends = np.floor(shares / shares[:, -1:] * count + rng.random()).astype(int)
    counts = np.diff(ends, axis=1, prepend=0)
    replicates = np.repeat(simulator.data[None], count, axis=0)
    origins = np.empty((count, len(observations)), dtype=int)
    for draw in np.flatnonzero(counts.any(axis=0)):
        simulated = simulator.replicates(int(draw), counts[:, draw].max())
        number, row = (np.arange(len(simulated))[:, None] < counts[:, draw]).nonzero()
        slot = ends[row, draw] - 1 - number
        replicates[slot, observations[row]], origins[slot, row] = (
            simulated[number, observations[row]],
            draw,
        )
    return replicates, origins


def _log_densities(
    simulator: Simulator,
    observations: np.ndarray,
    weights: np.ndarray,
    replicates: np.ndarray,
    origins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each replicate's log-density under f, and under the draw that it came from."""
    top, total = np.full(origins.shape, np.finfo(float).min), np.zeros(origins.shape)
    own = np.empty(origins.shape)
    with np.errstate(all="ignore"):
        for draw, weight in enumerate(weights.T):
            term = simulator.log_density(draw, replicates)[:, observations]
            np.copyto(own, term, where=origins == draw)
            term[:, np.isneginf(weight)] = 0
            term += weight
            new_top = np.maximum(top, term)
            total *= vector_math.exp(top - new_top)
            total += vector_math.exp(term - new_top)
            top = new_top
        return top + np.log(total), own
