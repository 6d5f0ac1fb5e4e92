"""Small tools for PyTensor graphs. None of them changes the graph that it is given."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

NodeRule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def substitute(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    rule: NodeRule | None = None,
) -> list[Variable]:
    """Rebuild the outputs with some variables replaced, even by ones of another static shape.

    ``rule`` sees each original node with its rebuilt inputs, and may return other outputs for it.
    """
    rebuilt = dict(replacements)
    for node in io_toposort(list(replacements), outputs):
        inputs = [rebuilt.get(variable, variable) for variable in node.inputs]
        results = rule(node, inputs) if rule else None
        if results is None and inputs != node.inputs:
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for output, result in zip(node.outputs, results or (), strict=False):
            rebuilt.setdefault(output, result)
    return [rebuilt.get(output, output) for output in outputs]


def rewritten(output: Variable, *passes: str) -> Variable:
    """Return a copy of the graph, on the same inputs, after some of PyTensor's rewrite passes."""
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False, copy_orphans=False)
    # That one would pack a power into a compound operation, which only compiled code can run.
    return rewrite_graph(graph, include=passes, exclude=["local_pow_to_nested_squaring"]).outputs[0]


def op_of(variable: Variable) -> Any:
    """Return the operation that makes a variable: the scalar one, if it is elementwise."""
    op = variable.owner.op if variable.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else op


def has_dims(variable: Variable) -> bool:
    """Say whether the variable has the named dims of ``pymc.dims``."""
    return hasattr(variable.type, "dims")


def as_plain(variable: Variable) -> Variable:
    """Drop the named dims of a ``pymc.dims`` variable."""
    return variable.values if has_dims(variable) else variable


def depends_on(output: Variable, variable: Variable) -> bool:
    """Say whether the output uses the variable's values, and not just its shape."""
    shapes = [v for v in ancestors([output]) if isinstance(op_of(v), Shape | Shape_i)]
    return variable in ancestors([output], shapes)
