"""A tail fit that outliers cannot fatten.

Outliers hide each other: left in the fit, even as censored values, they make a tail heavy enough
to explain them. So the fit starts suspicious and gives way:

1. An exponential tail, fitted with the larger half of the excesses censored, names the suspects.
2. A GPD is fitted without the suspects, with the largest of the remaining excesses censored.
3. The suspects that this GPD explains return to the fit, and step 2 is repeated until none does.

The extremes of a heavy-tailed law return a few at a time, each making the tail heavier and so
readmitting the next. Outliers that stand apart from the rest never return.
"""

import math

import numpy as np

from pymc_surprisal.tails.pareto_bayes import Posterior, exponential_posterior, pareto_posterior
from pymc_surprisal.tails.sample import Excesses, Sample

# False discovery rates of the screens. They are fixed so that p does not depend on the user's
# `fdr`. docs/calibration.md measures what these constants come to.
_RATE_TO_SUSPECT = 0.05
_RATE_TO_STAY_SUSPECT = 0.04
_CENSORED_SHARE = 0.01
# A fit to one or two of the values that counts can take would make all the others outliers.
_DISTINCT_ALWAYS_KEPT = 3
# The surprisals of small counts come in tight clusters, and a threshold inside one sees a tail of
# next to no width. Suspects must therefore also stand out on the scale of the step from the median
# to the threshold. The first fit has that much anyway on a continuous tail like the Normal's.
_LEAST_SCALE_PER_STEP = 0.75


def robust_fit(sample: Sample, excesses: Excesses) -> tuple[np.ndarray, Posterior]:
    """The excesses that are not outliers, and the posterior of their tail."""
    values = excesses.values
    always_kept = max(math.ceil(values.size / 2), int(excesses.run_ends[_DISTINCT_ALWAYS_KEPT - 1]))
    suspects = values.size - always_kept
    step = excesses.threshold - sample.ordered[sample.n // 2]
    posterior = exponential_posterior(values, suspects, _LEAST_SCALE_PER_STEP * step)
    suspects = _count_discoveries(values, suspects, posterior, _RATE_TO_SUSPECT)
    while True:
        kept = values[: values.size - suspects]
        # A tail with an end would call the points beyond it impossible, on no evidence but
        # that they were left out.
        posterior = censored_posterior(kept, negative_shape=False)
        remaining = _count_discoveries(values, suspects, posterior, _RATE_TO_STAY_SUSPECT)
        if remaining == suspects:
            return kept, posterior
        suspects = remaining


def censored_posterior(kept: np.ndarray, negative_shape: bool) -> Posterior:
    """The posterior with the very largest excesses censored, in case they are outliers too."""
    return pareto_posterior(kept, math.ceil(_CENSORED_SHARE * kept.size), negative_shape)


def _count_discoveries(values: np.ndarray, among: int, posterior: Posterior, rate: float) -> int:
    """How many of the ``among`` largest excesses Benjamini-Hochberg flags in the whole sample."""
    expected_beyond = values.size * posterior.survival(values[::-1][:among])
    ranks = np.arange(1, among + 1)
    return int(ranks[expected_beyond <= rate * ranks].max(initial=0))
