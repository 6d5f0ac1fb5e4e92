"""Take graphs out of a model, so that they depend on plain inputs and on the full data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.data import MinibatchOp
from pymc.distributions.continuous import InterpolatedRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType, random_generator_type

from pymc_surprisal.graph.dry_run import evaluate
from pymc_surprisal.graph.rewrite import as_plain, has_dims, op_of, rewritten, substitute
from pymc_surprisal.model.variables.coords import labelled


@dataclass(frozen=True)
class Parameter:
    """A free variable, as its draws have to be laid out."""

    name: str
    dims: tuple[str | None, ...]
    shape: tuple[int, ...]
    dtype: str


@dataclass(frozen=True)
class Data:
    """What takes the place of a model's own data, which stay as they are."""

    values: Mapping[Variable, np.ndarray] = field(default_factory=dict)
    """For data containers, and for the lengths of dims."""
    coords: Mapping[str, Any] = field(default_factory=dict)


class ValueGraphs:
    """Copies parts of a model's graph with each random variable replaced by its value.

    A free variable becomes an input on its natural scale, so no transform, Jacobian, prior or
    initial value is involved. So does each of ``also_given``. An observed variable becomes its
    data.
    """

    def __init__(
        self, model: Any, also_given: Sequence[Variable] = (), data: Data | None = None
    ) -> None:
        data = data or Data()
        self.model, self.coords = model, {**model.coords, **data.coords}
        self._data = {
            old: _like(old, pytensor.shared(new, old.name, shape=old.type.shape))
            for old, new in data.values.items()
        }
        self._values = self._data | {
            rv: _like(rv, TensorType(rv.dtype, rv.type.shape)(rv.name))
            for rv in (*model.free_RVs, *also_given)
        }
        for rv in model.observed_RVs:
            self._values[rv] = _like(rv, _plain(model.rvs_to_values[rv], self._data))

    def value(self, variable: Variable) -> Variable:
        """Return an expression for the variable's value in one draw."""
        return _plain(variable, self._values)

    def distribution(self, rv: Variable) -> Variable:
        """Return the variable's distribution, given all the others."""
        given = {other: v for other, v in self._values.items() if other is not rv}
        return substitute([_plain(rv, given)], {}, _with_constant_knots)[0]

    def dims(self, variable: Variable) -> tuple[str | None, ...]:
        """Return a name or None for each axis of one of the model's variables."""
        named = self.model.named_vars_to_dims.get(variable.name) or getattr(
            variable.type, "dims", ()
        )
        return (*named, *[None] * (variable.ndim - len(named)))

    def array(self, variable: Variable) -> np.ndarray:
        """Return the values of a data container, or of an expression in the data."""
        return evaluate(self.value(variable))

    def labelled(self, variable: Variable) -> xr.DataArray:
        """Return the labelled values of one of the model's data containers."""
        return labelled(variable.name, self.array(variable), self.dims(variable), self.coords)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape that a variable has with these data."""
        return shape_of(variable, self._data)

    def parameter(self, rv: Variable) -> Parameter:
        """Describe a free variable."""
        return Parameter(rv.name, self.dims(rv), self.shape(rv), rv.dtype)


def shape_of(variable: Variable, data: dict[Variable, Variable] | None = None) -> tuple[int, ...]:
    """Return the shape that a variable has with the model's present data."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    shape = rewritten(_plain(variable, data or {}).shape, "ShapeOpt", "canonicalize")
    return tuple(map(int, evaluate(shape)))


def _plain(variable: Variable, values: dict[Variable, Variable]) -> Variable:
    [variable] = substitute([variable], values, _on_other_data)
    if not any(has_dims(v) for v in ancestors([variable])):
        return variable
    containers = {
        root: _like(root, pytensor.shared(np.asarray(root.get_value()), shape=root.type.shape))
        for root in graph_inputs([variable])
        if isinstance(root, SharedVariable) and has_dims(root)
    }
    [variable] = substitute([variable], containers)
    return substitute([rewritten(as_plain(variable), "lower_xtensor")], {}, _plain_generator)[0]


def _on_other_data(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Undo minibatches, and let a sum of counts take floats, which counts with gaps are."""
    if isinstance(node.op, Sum) and inputs[0].dtype != node.inputs[0].dtype:
        return [inputs[0].sum(axis=node.op.axis)]
    return without_minibatches(node, inputs)


def _plain_generator(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Put an ordinary random generator in place of the cast from one of ``pymc.dims``."""
    is_cast = len(inputs) == 1 and isinstance(inputs[0].type, RandomType) and not inputs[0].owner
    if is_cast and node.outputs[0].type == random_generator_type != inputs[0].type:
        return [pytensor.shared(np.random.default_rng())]
    return None


def _with_constant_knots(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Make the knots of pm.Interpolated constants again after a broadcast, as its logp needs."""
    if not isinstance(node.op, InterpolatedRV):
        return None
    knots = [pt.constant(evaluate(each)) for each in inputs[2:]]
    return node.clone_with_new_inputs([*inputs[:2], *knots], strict=False).outputs


def _like(original: Variable, tensor: Variable) -> Variable:
    """Give a tensor the named dims of a ``pymc.dims`` variable, if the original is one."""
    if not has_dims(original):
        return tensor
    # Imported late because it warns that it is experimental; a model with dims has done so.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=original.type.dims)


def without_minibatches(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Rebuild a node on the full data in place of a minibatch. It is a rule for ``substitute``."""
    if isinstance(node.op, MinibatchRandomVariable):
        return inputs[:1]
    if isinstance(node.op, MinibatchOp):
        return inputs
    if isinstance(node.op, RandomVariable | SymbolicRandomVariable) and inputs != node.inputs:
        return _resized(node, inputs)
    return None


def _resized(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Resize a distribution that has the size of a minibatch built in, for the full data."""
    batches = [v for v in ancestors(node.inputs) if isinstance(op_of(v), MinibatchOp)]
    if not batches or not (rv := node.default_output()).ndim:
        return None
    if rv.type.shape[0] not in (None, batches[0].type.shape[0]):
        return None
    unchecked = Apply(node.op, inputs, [output.type() for output in node.outputs])
    other_axes = range(1, rv.ndim - node.op.ndim_supp)
    size = [batches[0].owner.inputs[0].shape[0], *(rv.type.shape[axis] for axis in other_axes)]
    resized = change_dist_size(unchecked.default_output(), size)
    return [resized if output is rv else output for output in node.outputs]
