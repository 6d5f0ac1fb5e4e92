"""Run a graph once, to learn its shapes and the values that are the same in every draw."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_surprisal.symbolic.nodes import run_node, run_node_strictly
from pymc_surprisal.symbolic.shapes import is_ragged, is_understood


@dataclass
class Survey:
    """What one run of a graph showed."""

    nodes: list[Apply]
    shapes: dict[Variable, tuple[int, ...]] = field(default_factory=dict)
    known: dict[Variable, Any] = field(default_factory=dict)
    """The values that depend on no varying input."""
    ragged: set[Variable] = field(default_factory=set)
    """The variables whose very shape may differ between draws."""
    unsure: set[Variable] = field(default_factory=set)
    """Those that come from an unknown operation, whose shape has to be read in each draw."""
    results: list[Any] = field(default_factory=list)
    """The values of the outputs in that run."""

    def size(self, variable: Variable) -> int:
        return int(np.prod(self.shapes[variable]))

    def descendants(self, *varying: Variable) -> set[Variable]:
        """Return some varying inputs, and all that is computed from their values."""
        found = set(varying)
        for node in self.nodes:
            if not found.isdisjoint(node.inputs) and node.outputs[0] not in self.known:
                found.update(node.outputs)
        return found


def survey_graph(
    outputs: Sequence[Variable],
    inputs: Mapping[Variable, Any],
    varying: Collection[Variable],
    run: Callable[[Apply, Sequence[Any]], list[Any]] = run_node,
) -> Survey:
    """Evaluate ``outputs`` at ``inputs``, of which those in ``varying`` are only examples."""
    survey = Survey(list(io_toposort([], outputs)))
    values = {root: _root_value(root, inputs) for root in graph_inputs(outputs)}
    for root, value in values.items():
        _record(survey, root, value, known=root not in varying)
    uses = Counter(variable for node in survey.nodes for variable in node.inputs)
    uses.update(outputs)
    for node in survey.nodes:
        results = run(node, [values[variable] for variable in node.inputs])
        known = _is_known(node, survey)
        for output, result in zip(node.outputs, results, strict=True):
            values[output] = result
            _record(survey, output, result, known=known)
        if not known:
            _record_doubts(node, survey)
        for variable in node.inputs:
            uses[variable] -= 1
            if not uses[variable]:
                del values[variable]
    survey.results = [values[output] for output in outputs]
    return survey


def evaluate(variable: Variable) -> np.ndarray:
    """Return the value of an expression in the model's data, without compiling anything."""
    return np.array(survey_graph([variable], {}, ()).known[variable], dtype=variable.dtype)


def evaluate_strictly(variable: Variable, inputs: Mapping[Variable, Any]) -> np.ndarray:
    """Return PyTensor's own value of an expression, without compiling anything."""
    # With every root taken as varying, no value is kept beyond its last use.
    roots = set(graph_inputs([variable]))
    return survey_graph([variable], inputs, roots, run_node_strictly).results[0]


def _root_value(root: Variable, inputs: Mapping[Variable, Any]) -> Any:
    if isinstance(root, Constant):
        return root.data
    return root.get_value(borrow=True) if isinstance(root, SharedVariable) else inputs[root]


def _record(survey: Survey, variable: Variable, value: Any, *, known: bool) -> None:
    survey.shapes[variable] = getattr(value, "shape", ())
    if known:
        survey.known[variable] = value


def _is_known(node: Apply, survey: Survey) -> bool:
    if isinstance(node.op, Shape | Shape_i):
        return node.inputs[0] not in survey.ragged and node.inputs[0] not in survey.unsure
    return all(variable in survey.known for variable in node.inputs)


def _record_doubts(node: Apply, survey: Survey) -> None:
    undeclared = [v for v in node.outputs if None in getattr(v.type, "shape", [None])]
    if not survey.ragged.isdisjoint(node.inputs) or is_ragged(node, survey.known):
        survey.ragged.update(undeclared)
    elif not (survey.unsure.isdisjoint(node.inputs) and is_understood(node)):
        survey.unsure.update(undeclared)
