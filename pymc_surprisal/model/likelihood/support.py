"""Find where a univariate likelihood puts its mass: on integers, on reals, or on single values."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, SymbolicRandomVariable, support_point
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pymc.pytensorf import rvs_in_graph
from pytensor import scalar
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import depends_on, op_of

_ROUNDINGS = scalar.Floor | scalar.Ceil | scalar.RoundHalfToEven
_CDFS = scalar.Sigmoid | scalar.Erf | scalar.Erfc | scalar.Erfcx | scalar.Expm1


def supports_of(rv: Variable, logp: Variable, value: Variable) -> list[str]:
    """Say whether the density may be one of "integers" or of "reals", the likelier first."""
    op = op_of(rv)
    if isinstance(op, CensoredRV):  # An infinite bound gives censored counts a float dtype.
        return supports_of(rv.owner.inputs[0], logp, value)
    if isinstance(op, CustomSymbolicDistRV):
        return supports_of(compat.inlined(rv.owner, rv.owner.inputs)[rv.index], logp, value)
    if not rv.dtype.startswith("float") or isinstance(op, _ROUNDINGS):
        return ["integers"]
    if not isinstance(op, CustomDistRV):
        return ["reals"]
    # A CustomDist is float unless told otherwise, and a wide density adds up to one either way.
    # What gives a distribution of counts away is a factorial of the value.
    gammas = [term for term in ancestors([logp]) if isinstance(op_of(term), scalar.GammaLn)]
    has_factorial = any(depends_on(term, value) for term in gammas)
    return ["integers", "reals"] if has_factorial else ["reals", "integers"]


def atoms_of(rv: Variable) -> list[Variable]:
    """Return the censoring bounds and point masses of a distribution, finite or not.

    Each has the axes of the data, and then one for the atoms of a single observation.
    """
    op = op_of(rv)
    if isinstance(op, DiracDeltaRV):
        return [atom[..., None] for atom in op.dist_params(rv.owner)]
    if isinstance(op, compat.MIXTURE_OP):
        components = rv.owner.inputs[2:]
        atoms = [atom for component in components for atom in atoms_of(component)]
        # A single distribution has the components along its last axis.
        return atoms if len(components) > 1 else [a.flatten(max(a.ndim - 1, 1)) for a in atoms]
    if isinstance(op, scalar.Clip | scalar.Maximum | scalar.Minimum):
        inputs = dict.fromkeys(rv.owner.inputs)
        return [a for x in inputs for a in (atoms_of(x) if rvs_in_graph(x) else [x[..., None]])]
    if isinstance(op, SymbolicRandomVariable) and not isinstance(op, TruncatedRV):
        return atoms_of(compat.inlined(rv.owner, rv.owner.inputs)[rv.index])
    return []


def uncensored(rv: Variable) -> tuple[Variable, Variable, Variable] | None:
    """Return what a censored distribution was before, and its lower and upper bounds."""
    op = op_of(rv)
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        return uncensored(compat.inlined(rv.owner, rv.owner.inputs)[rv.index])
    if isinstance(op, MixtureRV):
        return _uncensored_mixture(*rv.owner.inputs[1:])
    if not isinstance(op, CensoredRV | scalar.Clip):
        return None
    base, lower, upper = rv.owner.inputs
    # pt.clip says "no bound" by repeating its first argument.
    lower = pt.constant(-np.inf) if lower is base else lower
    upper = pt.constant(np.inf) if upper is base else upper
    if (inner := uncensored(base)) is None:
        return base, lower, upper
    return inner[0], pt.maximum(lower, inner[1]), pt.minimum(upper, inner[2])


def _uncensored_mixture(
    weights: Variable, *components: Variable
) -> tuple[Variable, Variable, Variable] | None:
    """Components that are all censored alike make a censored mixture."""
    parts = [part for component in components if (part := uncensored(component))]
    if len(parts) < len(components):
        return None
    bases, bounds = [part[0] for part in parts], list(parts[0][1:])
    if not all(equal_computations(list(part[1:]), bounds) for part in parts):
        return None
    if len(parts) > 1:
        return pm.Mixture.dist(weights, bases), bounds[0], bounds[1]
    if any(bound.type.shape[-1:] not in [(), (1,)] for bound in bounds):
        return None
    lower, upper = (bound[..., 0] if bound.ndim else bound for bound in bounds)
    return pm.Mixture.dist(weights, bases[0]), lower, upper


def category_order(rv: Variable) -> str | None:
    """Say whether the categories of a Categorical are "ordinal" or "nominal".

    PyMC's and Bambi's ordered distributions are plain Categoricals. What gives them away is that
    their probabilities are joined from pieces of a CDF, with no softmax after that.
    """
    if not isinstance(op_of(rv), CategoricalRV):
        return None
    nodes = list(ancestors([rv.owner.inputs[-1]]))
    has_softmax = any(isinstance(op_of(node), Softmax | LogSoftmax) for node in nodes)
    joined = ancestors([node for node in nodes if isinstance(op_of(node), Join)])
    is_from_cdf = any(isinstance(op_of(node), _CDFS) for node in joined)
    return "ordinal" if is_from_cdf and not has_softmax else "nominal"


def mode_hints_of(rv: Variable, logp: Variable, value: Variable) -> list[Variable]:
    """Return values near which a density of several parts may have a mode.

    Each has the axes of the data, and then any number of others.
    """
    ops = [op_of(variable) for variable in ancestors([rv])]
    if not any(
        isinstance(op, compat.MIXTURE_OP | CustomDistRV | CustomSymbolicDistRV) for op in ops
    ):
        return []
    return _components_centres(rv) + _subtracted_from(value, logp)


def _components_centres(rv: Variable) -> list[Variable]:
    op, found = op_of(rv), []
    if isinstance(op, CensoredRV | TruncatedRV):
        return _components_centres(rv.owner.inputs[0])
    if isinstance(op, CustomSymbolicDistRV):
        return _components_centres(compat.inlined(rv.owner, rv.owner.inputs)[rv.index])
    for component in rv.owner.inputs[2:] if isinstance(op, compat.MIXTURE_OP) else ():
        found += _components_centres(component)
        with suppress(NotImplementedError):
            found.append(support_point(component))
    return [centre for centre in found if not rvs_in_graph(centre)]


def _subtracted_from(value: Variable, logp: Variable) -> list[Variable]:
    """Return each x of a ``value - x``, which is how any location enters a log-density."""
    found = []
    for term in ancestors([logp]):
        if isinstance(op := op_of(term), scalar.Sub | scalar.Add) and len(term.owner.inputs) == 2:
            for own, other in (term.owner.inputs, term.owner.inputs[::-1]):
                if _is_with_more_axes(own, value) and not depends_on(other, value):
                    found.append(other if isinstance(op, scalar.Sub) else -other)
    return found


def _is_with_more_axes(variable: Variable, value: Variable) -> bool:
    if not isinstance(op := op_of(variable), DimShuffle):
        return variable is value
    are_appended = tuple(op.new_order[: op.input_ndim]) == tuple(range(op.input_ndim))
    return are_appended and _is_with_more_axes(variable.owner.inputs[0], value)
