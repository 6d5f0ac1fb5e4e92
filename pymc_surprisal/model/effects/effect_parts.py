"""Find the free variables that a Deterministic effect is made of.

In ``mu + tau * raw``, ``raw`` is the effect's one *part*, and ``mu`` and ``tau`` describe the
population, as the parents of a centred effect do. A part has about as many elements as it moves,
and the effect is linear in all its parts together. That is tested on numbers, so that it holds
whichever operations the user wrote.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import SpecifyShape

from pymc_surprisal.graph.dry_run import run_dry
from pymc_surprisal.graph.rewrite import depends_on, has_dims, op_of
from pymc_surprisal.messages import listing

# A variable is nudged by this share of itself, which keeps it within its support.
_NUDGE = 1e-3
# Linearity is tested at values of these sizes, and may fail by this share of the effect.
_TRIED_SCALES, _ROUNDING = (1.0, 30.0), 1e-7


@dataclass(frozen=True)
class EffectParts:
    """The inputs of an effect's graph, by their role."""

    own: Sequence[Variable]
    shared: Sequence[Variable]
    """Vectors that shift several elements alike, as ``region`` does in ``region[code] + raw``."""


def find_parts(
    name: str, value: Variable, example: Mapping[Variable, np.ndarray], bounded: Sequence[Variable]
) -> EffectParts:
    """Sort the inputs of the graph ``value``, or refuse an effect that is not linear in its parts.

    ``example`` has a valid value of each input. The ``bounded`` ones are taken for scales if they
    can be, as in a horseshoe.
    """
    probe = _Probe(value, example)
    moved = {x: probe.moved_by(x) for x in example if "float" in x.dtype}
    fine = _fine_grained(moved, {x: each.size for x, each in example.items()})
    own = [x for x in fine if x not in bounded and probe.is_linear([x])]
    own = own or [x for x in fine if x in bounded and probe.is_linear([x])]
    if not own:
        _refuse(name, "does not just shift and scale, or add up, free variables with elements")
    if not probe.is_linear(own):
        _refuse(name, f"multiplies the free variables {listing(own)}")
    without_own = _Probe(value, {**example, **{x: np.zeros_like(example[x]) for x in own}})
    if added := [x for x in fine if x not in own and without_own.moved_by(x).any()]:
        _refuse(name, f"combines the free variables {listing([*own, *added])}, and is not Normal")
    vectors = [x for x in moved if x not in [*fine, *bounded] and example[x].size > 2]
    return EffectParts(own, [x for x in vectors if without_own.moved_by(x).any()])


def _fine_grained(
    moved: Mapping[Variable, np.ndarray], sizes: Mapping[Variable, int]
) -> list[Variable]:
    """Return the variables that have an element for each one of the effect that they move."""
    counts = {x: np.count_nonzero(mask) for x, mask in moved.items() if mask.any()}
    # A constraint, such as a sum of zero, may take one element away.
    fine = [x for x in counts if sizes[x] > 1 and sizes[x] >= counts[x] - (sizes[x] > 2)]
    # Where none of those reaches, as in ``row[:, None] + column``, the others are all there is.
    covered = np.any([moved[x] for x in fine], axis=0)
    others = [x for x in counts if not (moved[x] & covered).any()]
    return fine + [x for x in others if sizes[x] > 1 or counts[x] == 1]


def _refuse(name: str, problem: str) -> NoReturn:
    raise ValueError(
        f"score_effects cannot score {name!r}, which {problem}. Name the free variable whose "
        "elements are in question."
    )


class _Probe:
    """Evaluates an effect with some of its inputs changed."""

    def __init__(self, value: Variable, example: Mapping[Variable, np.ndarray]) -> None:
        self._value, self._example, self._rng = value, example, np.random.default_rng(0)
        self._unchanged = self._at({})

    def moved_by(self, x: Variable) -> np.ndarray:
        """Mark the elements of the effect that change with ``x``."""
        example = self._example[x]
        share = _NUDGE * self._rng.uniform(0.5, 1, example.shape)
        nudged = np.where(example == 0, share, example * (1 - share))
        return self._at({x: nudged}) != self._unchanged

    def is_linear(self, inputs: Sequence[Variable]) -> bool:
        """Say whether halfway between random values of the inputs, the effect is halfway too."""
        for scale in _TRIED_SCALES:
            ends = {x: self._rng.normal(0, scale, (2, *self._example[x].shape)) for x in inputs}
            first, middle, last = (
                self._at({x: (1 - way) * start + way * end for x, (start, end) in ends.items()})
                for way in (0, 0.5, 1)
            )
            size = np.abs([first, last]).max()
            if not np.abs(first + last - 2 * middle).max() <= _ROUNDING * size < np.inf:
                return False
        return True

    def _at(self, changed: Mapping[Variable, np.ndarray]) -> np.ndarray:
        inputs = {**self._example, **changed}
        try:
            with np.errstate(all="ignore"):
                return np.asarray(run_dry([self._value], inputs, set(inputs)).results[0])
        except np.linalg.LinAlgError:
            return np.array(np.nan)


def slope_of(output: Variable, x: Variable) -> Variable | None:
    """Return b if the output is a + b x element by element, with a and b free of x.

    A running sum counts as its terms, since those are the steps of a random walk.
    """
    if output is x:
        return pt.ones_like(x)
    inputs = output.owner.inputs if output.owner else []
    carriers = [position for position, each in enumerate(inputs) if depends_on(each, x)]
    if len(carriers) != 1 or (slope := slope_of(inputs[carriers[0]], x)) is None:
        return None
    factors = _factors(output, carriers[0])
    return None if factors is None else pt.mul(slope, *factors)


def _factors(output: Variable, position: int) -> list[Any] | None:
    """Return what an operation multiplies one of its inputs by, or None if it does more."""
    op, inputs = op_of(output), output.owner.inputs
    others = inputs[:position] + inputs[position + 1 :]
    if isinstance(op, scalar.Mul):
        return others
    if isinstance(op, scalar.TrueDiv):
        return None if position else [1 / others[0]]
    if isinstance(op, scalar.Neg) or (isinstance(op, scalar.Sub) and position):
        return [-1]
    keeps_values = (
        isinstance(op, scalar.Add | scalar.Sub | scalar.Identity | ViewOp | SpecifyShape)
        or (isinstance(op, scalar.Cast) and op.o_type.dtype.startswith("float"))
        or has_dims(output) != has_dims(inputs[position])  # It names the axes, or drops the names.
        or (isinstance(op, CumOp) and op.mode == "add")
        or (isinstance(op, DimShuffle) and list(op.new_order) == list(range(inputs[0].ndim)))
    )
    return [1] if keeps_values else None
