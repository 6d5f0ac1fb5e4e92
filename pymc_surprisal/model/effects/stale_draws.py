"""Parameters whose draws say nothing about new data, because they depend on the old ones."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot

from pymc_surprisal.graph.rewrite import depends_on
from pymc_surprisal.messages import listing
from pymc_surprisal.model.inputs.consistency import data_used_by
from pymc_surprisal.model.inputs.new_or_fitted import DataToScore
from pymc_surprisal.model.inputs.set_data import changed_containers
from pymc_surprisal.utils.labels.lookup import is_numbering

WAY_OUT = (
    "Draw it for the new rows first, with `gp.conditional` for a GP and "
    "pm.sample_posterior_predictive, and score those draws as the posterior of a model that holds "
    "the new rows."
)


def refuse_if_stale(to_score: DataToScore, name: str, stored_shape: tuple[int, ...]) -> None:
    """Refuse a variable that has an element for each row of data which have changed since."""
    model = to_score.fit.model
    if to_score.fitted is None or to_score.fitted.fit.model is not model:
        return
    variable, changed = (
        model[name],
        changed_containers(to_score.value_graphs, to_score.fitted.value_graphs),
    )
    causes = [
        container
        for container in data_used_by(model, variable)
        if container in changed
        and _shapes_rows(to_score, to_score.fitted, container, stored_shape)
        and depends_on(variable, container)
    ]
    if causes := causes or _factorised_with(model, variable, changed):
        users = [each.name for each in model.deterministics if name.startswith(each.name)]
        raise ValueError(
            f"The draws of {listing([*users, name])} belong to the fitted {listing(causes)}, which "
            f"has changed, so they say nothing about the new rows. {WAY_OUT}"
        )


def _shapes_rows(
    to_score: DataToScore, fitted: DataToScore, container: Variable, shape: tuple[int, ...]
) -> bool:
    """Say whether the changed rows of a container each shape an element of the variable.

    A prior that was merely scaled by the data, as by their mean, still has a valid posterior.
    """
    new, old = to_score.value_graphs.labelled(container), fitted.value_graphs.labelled(container)
    lengths = old.shape if old.shape == shape else old.shape[:1]
    if not any(length > 1 and length in shape for length in lengths):
        return False
    # Where labels identify the rows, only those that are in both matter.
    named = [
        dim
        for dim in new.dims
        if dim not in to_score.unlabelled
        and all(x.indexes[dim].is_unique and not is_numbering(x.indexes[dim]) for x in (new, old))
    ]
    new, old = xr.align(new, old, exclude=[dim for dim in new.dims if dim not in named])
    return not np.array_equal(new, old, equal_nan=True)


def _factorised_with(model: Any, variable: Variable, changed: list[Variable]) -> list[Variable]:
    """Find changed data whose matrix factor multiplies the variable, as in ``gp.Latent``."""
    causes: list[Variable] = []
    for product in ancestors(model.observed_RVs, model.free_RVs):
        if isinstance(core_op_of(product), Dot):
            left, right = product.owner.inputs
            for own, other in ((left, right), (right, left)):
                if variable in ancestors([own], model.free_RVs):
                    factors = filter(_is_linear_algebra, ancestors([other], model.free_RVs))
                    causes += [each for x in factors for each in changed if depends_on(x, each)]
    return list(dict.fromkeys(causes))


def core_op_of(variable: Variable) -> object:
    """Return the operation that makes a variable, or the one that it applies to each of a batch."""
    op = variable.owner.op if variable.owner else None
    return getattr(op, "core_op", op)


def _is_linear_algebra(variable: Variable) -> bool:
    """Say whether a variable is a factor, an inverse or a solve. PyTensor has no class for all."""
    packages = type(core_op_of(variable)).__module__.split(".")
    return not {"linalg", "nlinalg", "slinalg"}.isdisjoint(packages)
