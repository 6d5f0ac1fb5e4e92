"""The densities of a variable that was fitted without some of its observations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_surprisal.fit.left_out import imputed_name
from pymc_surprisal.fit.observed import Observed
from pymc_surprisal.likelihood.gaussian import as_elliptical_vector
from pymc_surprisal.likelihood.pointwise import Pointwise, pointwise_density, unwrapped
from pymc_surprisal.likelihood.timeseries import filters_gaps


def kept_and_held_out(
    observed: Observed, joint: Sequence[int], hidden: np.ndarray
) -> tuple[Pointwise, Pointwise]:
    """Build the density of the fitted observations, and that of the others.

    ``hidden`` marks the values that the fit did not see. No observation is judged against them.
    """
    if not hidden.any():
        density = pointwise_density(observed, joint)
        return density, density.narrowed(np.array(False))
    kept = ~(hidden | observed.missing)
    vector = as_elliptical_vector(unwrapped(observed.rv)) if observed.kept is None else None
    if vector and not joint:
        predicted = vector.predictions(kept, pt.constant(observed.filled[kept]))
        return (
            pointwise_density(replace(observed, data=np.where(kept, observed.data, np.nan)), ()),
            pointwise_density(replace(observed, rv=predicted), ()).narrowed(hidden),
        )
    density = pointwise_density(_with_hidden_past(observed, hidden), joint)
    within = tuple(axis for axis in range(hidden.ndim) if axis not in density.axes)
    return density.narrowed(kept.any(axis=within)), density.narrowed(hidden.any(axis=within))


def _with_hidden_past(observed: Observed, hidden: np.ndarray) -> Observed:
    """Put draws in place of the hidden values, wherever those serve as the past of a series."""
    if filters_gaps(observed.rv):
        return replace(observed, completed=pt.switch(hidden, np.nan, observed.completed))
    imputed = pt.TensorType(observed.rv.dtype, [hidden.sum()])(imputed_name(observed.name))
    spread = imputed[np.maximum(np.cumsum(hidden) - 1, 0).reshape(hidden.shape)]
    return replace(observed, completed=pt.switch(hidden, spread, observed.completed))
