"""Read a group code of -1 as a group that the fit has not seen.

That is what pandas means by it, while indexing would take the last group. So the groups' dim gets
one more label at its end, to which the code then points.
"""

from collections.abc import Iterator
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_surprisal import compat
from pymc_surprisal.graph.rewrite import depends_on, has_dims
from pymc_surprisal.messages import listing
from pymc_surprisal.model.inputs.set_data import given_data
from pymc_surprisal.model.variables.value_graph import Data, ValueGraphs
from pymc_surprisal.utils.labels.lookup import as_index


def with_unseen_groups(data: Data, fitted: ValueGraphs, changed: list[Variable]) -> Data:
    """Return the new data with a further label on each dim that a code of -1 indexes."""
    model = fitted.model
    new, labels = ValueGraphs(model, data=data), {}
    for table, axis, index in _lookups(model):
        if not (containers := [each for each in changed if depends_on(index, each)]):
            continue
        lowest = new.array(index).min(initial=0)
        # Negative codes that were fitted are the user's own way to count from the end.
        if lowest >= 0 or fitted.array(index).min(initial=0) < 0:
            continue
        dim = _dim_of_groups(new, data, table, axis) if lowest == -1 else None
        if dim is None:
            raise ValueError(
                f"The new {listing(containers)} gives the negative group code {lowest}, which "
                "would count from the last group. For a group that the fit has not seen, give the "
                "effects a dim, add the group's label to it in `coords` and its row to any data "
                "along it, and use that position as the code."
            )
        labels[dim] = _with_one_more(new, dim)
    return given_data(model, {}, labels, data) if labels else data


def _lookups(model: Any) -> Iterator[tuple[Variable, int, Variable]]:
    """Yield each array that is indexed by codes from the data, with the axis and the codes."""
    for node in io_toposort([], model.observed_RVs):
        for axis, index in enumerate(_indices(node)):
            is_code = getattr(index, "dtype", "").startswith("int")
            if is_code and set(ancestors([index])).isdisjoint(model.free_RVs):
                yield node.inputs[0], axis, index


def _indices(node: Apply) -> list[Any]:
    """Return what stands between the brackets, if this is indexing by arrays."""
    if not has_dims(node.outputs[0]):
        return compat.advanced_indices(node, {}) or []
    # Imported late because it warns that it is experimental; a model with dims has done so.
    from pytensor.xtensor.indexing import Index

    return node.inputs[1:] if isinstance(node.op, Index) else []


def _dim_of_groups(new: ValueGraphs, data: Data, table: Variable, axis: int) -> str | None:
    """Find the one dim with which an array grows along an axis, unless data lie along it too."""
    model = new.model
    with_data = {dim for container in model.data_vars for dim in new.dims(container)}
    effects = [rv for rv in model.free_RVs if depends_on(table, rv)]
    dims = {dim for rv in effects for dim in new.dims(rv) if dim is not None} - with_data
    length, found = new.shape(table)[axis], []
    for dim in dims:
        if len(labels := _with_one_more(new, dim)) == length + 1:
            longer = ValueGraphs(model, data=given_data(model, {}, {dim: labels}, data))
            if longer.shape(table)[axis] == length + 1:
                found.append(dim)
    return found[0] if len(found) == 1 else None


def _with_one_more(new: ValueGraphs, dim: str) -> list[Any]:
    if new.coords[dim] is None:
        return list(range(int(new.array(new.model.dim_lengths[dim])) + 1))
    labels = as_index(new.coords[dim])
    if labels.dtype.kind in "iuf":
        return [*labels, labels.max() + 1]
    return [*labels, f"unseen {dim}"]
