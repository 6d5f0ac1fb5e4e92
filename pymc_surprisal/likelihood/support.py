"""Find where a univariate likelihood puts its mass: on integers, on reals, or on single values."""

from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, SymbolicRandomVariable
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.truncated import TruncatedRV
from pymc.pytensorf import rvs_in_graph
from pytensor import scalar
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_surprisal import compat
from pymc_surprisal.symbolic.graphs import depends_on, op_of

_ROUNDINGS = scalar.Floor | scalar.Ceil | scalar.RoundHalfToEven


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
    if isinstance(op, _BaseMixtureRV):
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
