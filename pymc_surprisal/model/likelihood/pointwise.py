"""Decide what counts as one observation, and build the graph of its log-density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph.basic import Variable

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import op_of
from pymc_surprisal.messages import DensityWarning, warn
from pymc_surprisal.model.likelihood.gp_conditionals import MATRICES_HELD, as_elliptical_vector
from pymc_surprisal.model.likelihood.support import atoms_of, supports_of
from pymc_surprisal.model.likelihood.timeseries import filters_gaps, steps_of
from pymc_surprisal.model.variables.left_out import imputed_name
from pymc_surprisal.model.variables.observed import Observed
from pymc_surprisal.utils.memory import require_memory


@dataclass(frozen=True)
class Pointwise:
    """One log-density for each observation, as a graph of ``value`` and the parameters."""

    value: Variable
    logp: Variable
    replicate: Variable
    """A fresh ``value``, each observation drawn from the distribution that ``logp`` describes."""
    axes: tuple[int, ...]
    """The axes of ``value`` that ``logp`` has."""
    present: np.ndarray
    """Which entries of ``logp`` belong to an observation, and not to a gap."""
    supports: Sequence[str] = ()
    atoms: Sequence[Variable] = ()

    def narrowed(self, chosen: np.ndarray) -> "Pointwise":
        """Keep only the chosen observations."""
        return replace(self, present=np.asarray(self.present & chosen))


def pointwise_density(observed: Observed, joint: Sequence[int]) -> Pointwise:
    """Build the log-density, taken jointly along the ``joint`` axes of the distribution."""
    # Only a length of one is declared, as that alone decides how the value broadcasts.
    shape = [1 if length == 1 else None for length in observed.missing.shape]
    value = pt.TensorType(observed.rv.dtype, shape)(observed.name)
    rv, kept = unwrapped(observed.rv), observed.kept
    if kept is None and (vector := as_elliptical_vector(rv)):
        n_observations = observed.data.size
        require_memory(
            8 * MATRICES_HELD * n_observations**2, f"The covariance of {observed.name!r}"
        )
        kept = ~observed.missing
        vector = vector if kept.all() else vector.restricted(kept)
        if joint:
            logp = _logp(observed.name, vector.joint(), value[kept.nonzero()])
            return Pointwise(value, logp, _spread(vector.joint(), kept), (), np.array(True))
        rv = vector.conditionals(pt.constant(observed.filled[kept]))
        kept = None if kept.all() else kept
    density = _steps(observed, rv, value, joint) or _entries(observed, rv, value, kept)
    return _summed(density, joint)


def unwrapped(rv: Variable) -> Variable:
    """Look inside a CustomDist that merely returns another distribution."""
    op = op_of(rv)
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        inner = compat.inlined(rv.owner, rv.owner.inputs)[rv.index]
        if hasattr(op_of(inner), "ndim_supp"):
            return unwrapped(inner)
    return rv


def _steps(
    observed: Observed, rv: Variable, value: Variable, joint: Sequence[int]
) -> Pointwise | None:
    if (steps := steps_of(observed, rv, value)) is None:
        return None
    if steps.logp.ndim - 1 not in joint or steps.serves_jointly:
        return _per_event(observed, value, steps.logp, steps.replicate)
    if observed.missing.any():
        raise ValueError(
            f"The time series {observed.name!r} has gaps, so its joint density over time would "
            "need them integrated out. Leave the time dim out of `joint` to score each step."
        )
    return None  # PyMC's own log-density is the joint one.


def _entries(
    observed: Observed, rv: Variable, value: Variable, kept: np.ndarray | None
) -> Pointwise:
    if kept is None:
        density = _per_event(observed, value, _logp(observed.name, rv, value), rv)
    else:
        logp = _spread(_logp(observed.name, rv, value[kept.nonzero()]), kept)
        density = _per_event(observed, value, logp, _spread(rv, kept))
    has_atoms = "reals" in density.supports and density.logp.ndim == value.ndim
    return replace(density, atoms=atoms_of(rv)) if has_atoms else density


def _logp(name: str, rv: Variable, value: Variable) -> Variable:
    try:
        logp = pm.logp(rv, value, warn_rvs=False)
    except (NotImplementedError, ValueError) as error:
        raise ValueError(
            f"PyMC gives no log-density for the data of {name!r} ({error}). Check that its "
            "distribution has a `logp` and no `shape` other than that of the full data, or leave "
            "it out with `var_names`."
        ) from error
    if isinstance(logp, tuple):  # As from pymc-extras' marginalized variables.
        [logp] = logp
    # PyMC 6 pads the logp of a CustomDist that turns rows into numbers, if it has no signature.
    while logp.type.shape[:1] == (1,) != value.type.shape[:1]:
        logp = logp[0]
    return logp


def _spread(flat: Variable, kept: np.ndarray) -> Variable:
    """Put a flat list back in its places. What lands in the gaps is never used."""
    return flat[np.maximum(np.cumsum(kept) - 1, 0).reshape(kept.shape)]


def _per_event(
    observed: Observed, value: Variable, logp: Variable, replicate: Variable
) -> Pointwise:
    event_axes = tuple(range(logp.ndim, value.ndim))
    present = ~observed.missing.any(axis=event_axes)
    if n_partial := np.sum(~present & ~observed.missing.all(axis=event_axes)):
        warn(
            f"{n_partial:,} multivariate observations of {observed.name!r} are partly missing. "
            "Their density is not comparable with that of whole ones, so their scores are NaN.",
            DensityWarning,
        )
    axes, supports = tuple(range(logp.ndim)), supports_of(observed.rv, logp, value)
    return Pointwise(value, logp, replicate, axes, np.asarray(present), supports)


def _summed(density: Pointwise, joint: Sequence[int]) -> Pointwise:
    if not (summed := tuple(axis for axis in joint if axis in density.axes)):
        return density
    terms = density.logp if density.present.all() else pt.switch(density.present, density.logp, 0)
    return replace(
        density,
        logp=terms.sum(axis=summed),
        axes=tuple(axis for axis in density.axes if axis not in summed),
        present=np.asarray(density.present.any(axis=summed)),
    )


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
