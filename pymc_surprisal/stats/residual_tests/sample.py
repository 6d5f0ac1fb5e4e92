"""One sample of residuals, with all that it can be tested against."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pymc_surprisal.stats.residual_tests.along_covariate import Covariate
from pymc_surprisal.stats.residual_tests.by_group import Key
from pymc_surprisal.stats.residual_tests.timeline import Timeline

FEWEST_RESIDUALS = 5


@dataclass(frozen=True)
class Sample:
    """The residuals of one variable. Arrays are (observation,), but for ``left_out``.

    Attributes
    ----------
    z : array
        The residuals, with the ranges filled.
    observed, log_mass : array
        The values, and the log of the probability of each: -inf for a density.
    left_out : array
        The residuals of the observations that a refit left out. They count only for the shape.
    outcome : str
        What the residuals are of. Those of ``"binary"`` and ``"nominal"`` data have no spread or
        shape of their own, and ``"rescaled"`` ones, from a running MAD, have no width.
    expected : Covariate or None
        The fitted values, if they vary.
    covariates : sequence of Covariate
        These include ``expected``, unless one of the others says the same.
    keys, pairs : sequence of Key
        The groups of each key, and the cells of two keys.
    zero_prob : array or None
        The probability of a 0, where that has a mass.
    """

    z: np.ndarray
    observed: np.ndarray
    log_mass: np.ndarray
    left_out: np.ndarray = field(default_factory=lambda: np.empty(0))
    outcome: Literal["continuous", "count", "binary", "nominal", "rescaled"] = "continuous"
    expected: Covariate | None = None
    covariates: Sequence[Covariate] = ()
    keys: Sequence[Key] = ()
    pairs: Sequence[Key] = ()
    timelines: Sequence[Timeline] = ()
    zero_prob: np.ndarray | None = None

    @property
    def has_shape(self) -> bool:
        return self.outcome not in ("binary", "nominal")

    @property
    def is_count(self) -> bool:
        return self.outcome == "count"
