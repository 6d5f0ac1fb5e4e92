"""What differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and PyMC's private names.

When an upgrade of PyMC breaks this package, look here first.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeAlias

import arviz
import numpy as np
import pymc
import pytensor.tensor.special
import pytensor.tensor.subtensor
import xarray as xr
from numpy.typing import ArrayLike
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logccdf, _logcdf
from pymc.progress_bar import create_simple_progress
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor.elemwise import CAReduce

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
"""The operations that read ``x[...]``."""
SETTING_OPS = tuple(
    getattr(pytensor.tensor.subtensor, name)
    for name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
    if hasattr(pytensor.tensor.subtensor, name)
)
"""The operations that set or add to ``x[...]``."""

REDUCING_OPS = (CAReduce, getattr(pytensor.tensor.special, "LogSumExp", CAReduce))
"""The operations that drop the axes ``op.axis``."""
MIXTURE_OP = _BaseMixtureRV
"""The operation of mixtures, zero-inflated and hurdle distributions."""
register_logcdf, register_logccdf = _logcdf.register, _logccdf.register


class BambiModel(Protocol):
    """A ``bambi.Model``. Bambi is optional, so its class is not imported."""

    @property
    def formula(self) -> object: ...


class HoldsModel(Protocol):
    """An object that keeps its PyMC model as ``model``, as pymc-marketing's do."""

    @property
    def model(self) -> pymc.Model: ...


ModelLike: TypeAlias = pymc.Model | BambiModel | HoldsModel
Draws: TypeAlias = "arviz.InferenceData | xr.DataTree | xr.Dataset | Mapping[str, ArrayLike] | None"
"""What may be passed as ``idata``."""


def default_transform(rv: Variable) -> Any:
    """Return the transform that PyMC gives a distribution unless it is told another."""
    return _default_transform(rv.owner.op, rv)


def distribution_name(op: Any) -> str:
    """Return the name by which PyMC prints a distribution."""
    return getattr(op, "_print_name", [type(op).__name__])[0]


def without_scalar_dim(stored: np.ndarray, ndim: int) -> np.ndarray:
    """Return stored values with shape () if the model has ``ndim`` 0. PyMC 5 stores (1,)."""
    return stored.reshape(()) if stored.size == 1 and not ndim else stored


def stored_axes(axes: Sequence[int], ndim: int, stored: xr.DataArray) -> list[int]:
    """Return these axes of stored data. If the model has ``ndim`` 0, PyMC 5 stores one anyway."""
    return list(axes if ndim else range(stored.ndim))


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
    is_basic = isinstance(node.op, pytensor.tensor.subtensor.Subtensor)
    if is_basic or not isinstance(node.op, INDEXING_OPS):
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
