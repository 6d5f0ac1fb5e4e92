"""Read the operations that scatter elements as tables of where each one comes from.

Those are writing into ``x[...]``, and the product with a sparse design matrix.
"""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_surprisal import compat
from pymc_surprisal.graph.dry_run import PRODUCTS, DryRun
from pymc_surprisal.graph.run_node import run_node

# Padding a sparse matrix's rows to the longest may multiply its entries by this much.
_MOST_PADDING = 8


class PaddedRows(NamedTuple):
    """A sparse matrix as two (rows, longest row) arrays. Padding has the value zero."""

    columns: np.ndarray
    values: np.ndarray


def written_from(node: Apply, dry_run: DryRun) -> np.ndarray | None:
    """Return, for each element of ``x[...] = y`` or ``+= y``, the flat position in y, or -1.

    The result is None for other operations, varying indices, and several terms added in one place.
    """
    if not isinstance(node.op, compat.SETTING_OPS):
        return None
    target, written, *indices = node.inputs
    if not all(index in dry_run.known for index in indices):
        return None
    numbers = 1 + np.arange(dry_run.size(written)).reshape(dry_run.shapes[written])
    known = [dry_run.known[index] for index in indices]
    counts, origins = (
        run_node(node, [np.zeros(dry_run.shapes[target], dtype=int), values, *known])[0]
        for values in (np.ones_like(numbers), numbers)
    )
    return origins - 1 if counts.max(initial=0) <= 1 else None


def is_sparse_product(node: Apply, dry_run: DryRun) -> bool:
    """Say whether this is a matrix product of which one factor is sparse data."""
    factors = (dry_run.known.get(factor) for factor in node.inputs)
    return isinstance(node.op, PRODUCTS) and any(map(sparse.issparse, factors))


def padded_rows(node: Apply, dry_run: DryRun) -> PaddedRows | None:
    """Return a product's left factor, if it is sparse data whose rows are about equally long."""
    if not sparse.issparse(left := dry_run.known.get(node.inputs[0])):
        return None
    matrix = sparse.csr_array(left)
    lengths = np.diff(matrix.indptr)[:, None]
    if not matrix.nnz or lengths.max() > _MOST_PADDING * max(lengths.mean(), 1):
        return None
    places = np.arange(lengths.max())
    is_stored = places < lengths
    entries = np.where(is_stored, matrix.indptr[:-1, None] + places, 0)
    return PaddedRows(matrix.indices[entries], np.where(is_stored, matrix.data[entries], 0))
