"""All that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import arviz
import pymc
import pytensor.tensor.subtensor
import xarray as xr
from pymc.progress_bar import create_simple_progress
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace

_OLDER = pymc.__version__.startswith("5.")

if _OLDER:
    from pytensor.tensor.rewriting.ofg import inline_ofg_node

    MODEL_CLASS = pymc.Model
    GROUPED_DATA: tuple[type, ...] = (xr.DataTree, arviz.InferenceData)
else:
    from pytensor.compile.rewriting import inline_ofg_node

    MODEL_CLASS = getattr(pymc.model.core, "BaseModel", pymc.Model)
    GROUPED_DATA = (xr.DataTree,)

INDEXING_OPS = tuple(
    getattr(pytensor.tensor.subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(pytensor.tensor.subtensor, name)
)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree, as Datasets."""
    if not isinstance(idata, xr.DataTree):
        return {name: idata[name] for name in idata.groups()}
    if idata.data_vars:  # One group, taken out of its tree, as `idata.posterior` is.
        return {
            "log_likelihood" if idata.name == "log_likelihood" else "posterior": idata.to_dataset()
        }
    return {name: node.to_dataset() for name, node in idata.children.items()}


def inlined(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Return the inner graph of an operation that wraps one, on these inputs."""
    return inline_ofg_node(node.clone_with_new_inputs(inputs, strict=False))


def inner_graph(op: Any, inputs: list[Variable]) -> list[Variable]:
    """Return the outputs of a loop's body, on these inputs."""
    if hasattr(op.fgraph, "bind"):  # Newer inner graphs are frozen.
        return op.fgraph.bind(inputs)
    return clone_replace(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))


def join_parts(node: Apply, known: Mapping[Variable, Any]) -> tuple[int, list[Variable]]:
    """Return the axis of a concatenation and the parts that it joins."""
    if hasattr(node.op, "axis"):
        return node.op.axis, node.inputs
    axis, *parts = node.inputs
    return int(known[axis]) % parts[0].ndim, parts


def advanced_indices(node: Apply, known: Mapping[Variable, Any]) -> list[Variable | slice] | None:
    """Return what stands between the brackets, if this is indexing by arrays."""
    if not type(node.op).__name__.startswith("AdvancedSubtensor"):
        return None
    indices = node.inputs[1:]
    if _OLDER:
        return [known[i] if isinstance(known.get(i), slice) else i for i in indices]
    return [entry if isinstance(entry, slice) else indices[entry] for entry in node.op.idx_list]


@contextmanager
def progress_bar(show: bool, description: str) -> Iterator[Callable[[float], None]]:
    """Show PyMC's progress bar, and yield a function that sets the share done."""
    progress = create_simple_progress(progressbar=show)
    with progress:
        task = progress.add_task(description, completed=0, total=100)
        yield partial(_set_progress, progress, task)


def _set_progress(progress: Any, task: Any, share: float) -> None:
    progress.update(task, completed=round(100 * share), refresh=share == 1)
